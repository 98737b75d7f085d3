"""One subject of the factor model, by coordinate ascent on q(eta, beta) q(mu).

Only tau times theta is well determined, so the work is done on eta tau^1/2 and mu tau^-1/2: the fields then
have tau = 1, and tau and theta enter through the walks' prior alone. Each round rotates the factors so that
sum_t E[mu_t mu_t'] is diagonal. Without gaps the m fields are then independent; with gaps q makes them so.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ovb._options import FitOptions
from ovb._types import Array
from ovb.data._subject import Subject
from ovb.fields._layout import field_of
from ovb.fields._work import NO_TRACES, Traces
from ovb.kernels._reduce import weighted_columns, weighted_visits
from ovb.kernels._solver import neighbour_sum, reciprocal, solve
from ovb.kernels._walks import smooth_factors
from ovb.models._anchored import profile, without_tau
from ovb.models._context import Context
from ovb.models._evidence import Belief, step_gaps
from ovb.models._factor_evidence import FactorEvidence, packed_sites
from ovb.models._least_squares import design_arrays, design_times, least_squares
from ovb.models._parameters import Shared
from ovb.models._summaries import Summaries, Summary

_MAX_ROUNDS = 200
_MAX_SWEEPS = 20  # over the fields, which gaps couple


@dataclass(frozen=True, eq=False)
class Walks:
    """q(mu)."""

    means: Array  # (T, m)
    covs: Array  # (T, m, m)
    steps: Array  # (T, m, m): each step's second moment, the first being from zero
    log_det: float  # of the joint precision

    @property
    def moments(self) -> Array:
        return self.covs + self.means[:, :, None] * self.means[:, None]

    def variance(self, fields: Array, variances: Array) -> Array:
        """Of eta mu_t, as (T, K), for fields with these means and variances, (m, K)."""
        return (
            np.einsum("ak,tab,bk->tk", fields, self.covs, fields)
            + np.einsum("tjj->tj", self.moments) @ variances
        )

    def transformed(self, matrix: Array) -> "Walks":
        log_det = self.log_det - 2 * len(self.means) * np.linalg.slogdet(matrix)[1]
        covs, steps = matrix @ self.covs @ matrix.T, matrix @ self.steps @ matrix.T
        return Walks(self.means @ matrix.T, covs, steps, log_det)


def leading_walks(residuals: Array, factors: int, floor: float) -> Array:
    """(T, m) from the SVD of zero-filled residuals, for fields of unit variance. Zero is a fixed point."""
    visits, locations = residuals.shape
    if visits <= locations:
        sizes, vectors = np.linalg.eigh(residuals @ residuals.T)
        sizes, vectors = np.maximum(sizes[::-1], 0), vectors[:, ::-1]
    else:
        vectors, roots, _ = np.linalg.svd(residuals, full_matrices=False)
        sizes = roots**2
    found = min(factors, len(sizes))
    walks = np.zeros((visits, factors))
    walks[:, :found] = vectors[:, :found] * np.sqrt(np.maximum(sizes[:found] / locations, floor))
    return walks


def best_rescaling(field_moment: Array, walk_moment: Array, excess: int) -> Array:
    """The B for which (eta B^-1, B mu), with the same fit, has the highest bound. `excess` is K - T.

    Coordinate ascent alone would creep along this ridge. The moments are under each side's prior precision.
    """
    root = np.linalg.cholesky(field_moment)
    sizes, vectors = np.linalg.eigh(root.T @ walk_moment @ root)
    radius = np.sqrt(excess**2 + 4 * sizes)
    squares = 2 / (radius + excess) if excess >= 0 else (radius - excess) / (2 * sizes)
    return np.sqrt(squares)[:, None] * (root @ vectors).T


def whole_structure(subject: Subject, options: FitOptions) -> str:
    """Subjects with one graph and no gaps within a visit share their traces. Plain fits probe for each."""
    assert subject.graph is not None
    missing = np.isnan(subject.y)
    return "" if options.plain or (missing != missing[:, :1]).any() else f"{subject.graph._key}:whole"


class Site(NamedTuple):
    """What q(eta, beta) says about each mu_t, and the fields mixed by E[b b']."""

    precision: Array
    linear: Array
    mixed: Array

    def gradient(self, walks: Walks) -> Array:
        return self.linear - np.einsum("tab,tb->ta", self.precision, walks.means)


class Ascent:
    first_gap = 1.0  # between mu_0 and the first visit
    leeway = 1e-2  # the last round's change, in units of the noise in the subject's score

    def __init__(self, subject: Subject, context: Context, anchor: Shared) -> None:
        self.subject, self.context, self.anchor = subject, context, anchor
        self.fit, self.layout = least_squares(subject), field_of(subject.graph, double=True)
        self.noise, self.tau, self.rho = anchor.values()
        self.seen = (~np.isnan(subject.y)).astype(float)
        self.residuals = np.nan_to_num(subject.y - design_times(subject, self.fit.beta))
        self.gaps = step_gaps(subject.times)
        self.shortest_gap = self.gaps.min()
        self.tracer = context.fields.tracer(
            self.layout, whole_structure(subject, context.options), subject.name
        )
        self.walk_variance = context.priors.walk_variance if context.priors else 1.0
        self.solved = True

    def start(self) -> Walks:
        factors = self.context.options.factors
        means = leading_walks(self.residuals, factors, 1e-2 / self.noise) * math.sqrt(
            self.layout.degree.max()
        )
        # A smoother that trusts these means turns them into a q with some variance.
        precision = np.tile(np.eye(factors) * self.noise * self.layout.size, (len(means), 1, 1))
        links = 1e-3 * self.noise / self.gaps * self.shortest_gap
        return Walks(*smooth_factors(precision, means * precision[0, 0, 0], links))

    def update_fields(self, walks: Walks) -> tuple[Array, Array, Array]:
        """The fields (g + 1, m, K) of X's columns and y, their forms, and sum_t E[mu_j^2] by location."""
        layout, ratio = self.layout, 1 / self.noise
        of_design = weighted_columns(
            self.subject.y, *design_arrays(self.subject), np.ascontiguousarray(walks.means)
        )
        pulls = np.concatenate([of_design, (walks.means.T @ self.residuals)[None]])
        overlap = np.tensordot(walks.moments, self.seen, (0, 0))  # (m, m, K)
        counts = np.array([layout.embed(overlap[j, j]) for j in range(len(overlap))])
        systems = [(layout.links, d, reciprocal(d), ratio * self.rho) for d in ratio * layout.degree + counts]
        fields, sums = np.zeros_like(pulls), np.zeros_like(pulls)
        limits, self.solved = self.context.fields.limits(layout), True
        for column, pull in enumerate(pulls):
            for _ in range(1 if self.fit.whole_visits else _MAX_SWEEPS):
                before = fields[column].copy()
                for j, system in enumerate(systems):
                    fields[column, j] = 0
                    rest = pull[j] - np.einsum("jk,jk->k", overlap[j], fields[column])
                    x, _, solved = solve(*system, layout.embed(rest), *limits)
                    fields[column, j], sums[column, j] = (
                        x[layout.positions],
                        neighbour_sum(layout.links, x)[layout.positions],
                    )
                    self.solved &= solved
                if np.abs(fields[column] - before).max() <= 1e-5 * np.abs(before).max():
                    break
        flat = fields.reshape(len(fields), -1)
        explained = flat @ (np.einsum("ijk,cjk->cik", overlap, fields) - 2 * pulls).reshape(flat.shape).T
        weighted = fields * layout.degree[layout.positions]
        forms = np.array(
            [explained, flat @ weighted.reshape(flat.shape).T, flat @ sums.reshape(flat.shape).T]
        )
        forms[0, :-1, :-1] += self.fit.gram
        forms[0, -1, -1] += self.fit.squares
        self._smoothness = weighted - self.rho * sums  # Q times each field
        return fields, (forms + forms.transpose(0, 2, 1)) / 2, counts

    def field_variances(self, counts: Array) -> Array:
        """(m, length): the diagonal of each field's covariance."""
        found = [self.tracer.variances(n, 1 / self.noise) for n in counts]
        self.solved &= all(solved for _, solved in found)
        return np.array([variances for variances, _ in found]) / self.noise

    def site(self, fields: Array, variances: Array, belief: Belief) -> Site:
        residual = np.append(self.fit.beta - belief.beta_mean, 1.0)
        moment = np.outer(residual, residual)
        moment[:-1, :-1] += belief.beta_cov
        mixed = (moment @ fields.reshape(len(fields), -1)).reshape(fields.shape)
        linear = self.residuals @ mixed[-1].T
        linear += weighted_visits(self.subject.y, *design_arrays(self.subject), mixed[:-1])
        products = np.einsum("cik,cjk->ijk", fields, mixed)
        for j, variance in enumerate(variances):
            products[j, j] += variance[self.layout.positions]
        precision = (self.seen @ products.reshape(-1, self.layout.size).T).reshape(-1, *products.shape[:2])
        return Site(self.noise * precision, self.noise * linear, mixed)

    def with_walks(self, summary: Summary, walks: Walks, site: Site) -> Summary:
        """Let each cluster integrate the walks under its own theta, in place of the q(mu) in the forms."""
        value = summary["value"] + float((site.precision * walks.covs).sum()) / 2
        sites = packed_sites(site.precision, site.gradient(walks), walks.means, self.gaps)
        return summary | {"value": value, "sites": sites}

    def summary(self, forms: Array, traces: list[Traces]) -> Summary:
        anchor = self.anchor.with_values(tau=1.0)
        return without_tau(profile(forms, self.fit, anchor, traces, self.layout.size, self.solved))

    def own_belief(self, beta: Array, walks: Walks) -> Belief:
        """The subject's own estimates, for want of a mixture."""
        theta = walks.means.size / (np.einsum("tjj->t", walks.steps) / self.gaps).sum() / self.tau
        return Belief(beta, np.zeros((len(beta),) * 2), np.ones(1), np.array([theta]))

    def believed(
        self, fields: Array, forms: Array, variances: Array, walks: Walks, belief: Belief | None
    ) -> tuple[Site, Belief]:
        """The site and the belief, which depend on each other, a round on from the last `belief`."""
        rough, believe = self.summary(forms, [NO_TRACES]), self.context.believe
        belief = belief if belief and believe else self.own_belief(rough["origin"], walks)
        site = self.site(fields, variances, belief)
        if believe:
            belief = believe(FactorEvidence(Summaries.of([self.with_walks(rough, walks, site)], ["sites"])))
            site = self.site(fields, variances, belief)
        return site, belief

    def traces(self, counts: Array) -> Traces:
        return self.tracer.traces(counts, 1 / self.noise)

    def update_walks(self, site: Site, hidden: Array, belief: Belief) -> Walks:
        """q(mu), at its best scale. `hidden` is each field's tr(Q Cov[eta])."""
        precision, linear, mixed = site
        links = self.tau * (belief.membership @ belief.thetas) / self.gaps
        links[0] = self.tau * belief.membership @ (1 / (self.walk_variance + self.first_gap / belief.thetas))
        walks = Walks(*smooth_factors(precision, linear, links))
        field_moment = np.einsum("cik,cjk->ij", self._smoothness, mixed) + np.diag(np.maximum(hidden, 1e-9))
        walk_moment = np.einsum("t,tab->ab", links, walks.steps)
        return walks.transformed(best_rescaling(field_moment, walk_moment, self.layout.size - len(links)))

    def rotated(self, walks: Walks) -> Walks:
        vectors = np.linalg.eigh(np.tensordot(self.fit.visit_counts, walks.moments, 1))[1][:, ::-1]
        signs = np.where(walks.means.sum(axis=0) @ vectors < 0, -1.0, 1.0)
        return walks.transformed((vectors * signs).T)

    def run(self) -> tuple[Summary, Array, Walks, Array]:
        """The summary, the fields of X's columns and y, the walks, and the fields' variances."""
        context, change, belief = self.context, math.inf, None
        walks = (context.earlier or {}).get(self.subject.name) or self.rotated(self.start())
        # The scale of the walks carries the score for rho, whose noise is about 1 / sqrt(K).
        tolerance = (1e-4 if context.with_bound else self.leeway) / math.sqrt(self.layout.size)
        for remaining in range(_MAX_ROUNDS, -1, -1):
            fields, forms, counts = self.update_fields(walks)
            variances = self.field_variances(counts)
            site, belief = self.believed(fields, forms, variances, walks, belief)
            if change < tolerance or not remaining:
                break
            hidden = self.layout.size - self.noise * (variances * counts).sum(axis=1)
            before, walks = walks, self.rotated(self.update_walks(site, hidden, belief))
            change = _relative_change(before, walks)
        if context.earlier is not None:
            context.earlier[self.subject.name] = walks
        summary = self.with_walks(self.summary(forms, [self.traces(n) for n in counts]), walks, site)
        return (
            summary | {"settled": bool(change < tolerance)},
            fields,
            walks,
            variances[:, self.layout.positions],
        )


def _relative_change(before: Walks, after: Walks) -> float:
    """A distance that rotating the factors leaves alone."""
    old, new = (np.linalg.eigvalsh(walks.moments.sum(axis=0)) for walks in (before, after))
    old_lengths, new_lengths = (np.einsum("tjj->t", walks.moments) for walks in (before, after))
    return max(np.abs(new / old - 1).max(), np.abs(new_lengths - old_lengths).sum() / new_lengths.sum())
