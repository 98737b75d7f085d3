"""One subject of the factor model, by coordinate ascent on q(eta, beta) q(mu).

Only tau times theta is well determined, so the work is done on eta tau^1/2 and mu tau^-1/2: the fields then
have tau = 1, and tau and theta enter through the walks' prior alone. Each round rotates the factors so that
sum_t E[mu_t mu_t'] is diagonal. Without gaps the m fields are then independent; with gaps q makes them so.
"""

import math
from typing import NamedTuple

import numpy as np

from ovb.base._options import FitOptions
from ovb.base._types import Array
from ovb.fields._layout import field_of
from ovb.fields._work import NO_TRACES, Traces
from ovb.kernels._factors import (
    best_rescaling,
    fit_fields,
    overlaps,
    principal_axes,
    relative_change,
    site_precision,
    transformed,
)
from ovb.kernels._reduce import weighted_columns, weighted_visits
from ovb.kernels._walks import smooth_factors
from ovb.models._anchored import profile, without_tau
from ovb.models._context import Context
from ovb.models._evidence import Belief, step_gaps
from ovb.models._factor_evidence import FactorEvidence, packed_sites
from ovb.models._least_squares import design_arrays, design_times, least_squares
from ovb.models._parameters import Shared
from ovb.models._summaries import Summaries, Summary
from ovb.study._subject import Subject

_MAX_ROUNDS = 200
_MAX_SWEEPS = 20  # over the fields, which gaps couple


class Walks(NamedTuple):
    """q(mu)."""

    means: Array  # (T, m)
    covs: Array  # (T, m, m)
    steps: Array  # (T, m, m): each step's second moment, the first being from zero

    @property
    def moments(self) -> Array:
        return self.covs + self.means[:, :, None] * self.means[:, None]

    def variance(self, fields: Array, variances: Array) -> Array:
        """Of eta mu_t, as (T, K), for fields with these means and variances, (m, K)."""
        return (
            np.einsum("ak,tab,bk->tk", fields, self.covs, fields)
            + np.einsum("tjj->tj", self.moments) @ variances
        )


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


def whole_structure(subject: Subject, options: FitOptions) -> str:
    """Subjects with one graph and no gaps within a visit share their traces. Plain fits probe for each."""
    assert subject.graph is not None
    missing = np.isnan(subject.y)
    ragged = missing.any() and (missing != missing[:, :1]).any()
    return "" if options.plain or ragged else f"{subject.graph._key}:whole"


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
        missing = np.isnan(subject.y)
        self.seen = (~missing).astype(float)
        self.residuals = np.where(missing, 0.0, subject.y - design_times(subject, self.fit.beta))
        self.gaps = step_gaps(subject.times)
        self.shortest_gap = self.gaps.min()
        self.tracer = context.fields.tracer(
            self.layout, whole_structure(subject, context.options), subject.name
        )
        self.walk_variance = context.priors.walk_variance if context.priors else 1.0
        self.solved = True

    def first_means(self) -> Array:
        found = leading_walks(self.residuals, self.context.options.factors, 1e-2 / self.noise)
        return found * math.sqrt(self.layout.degree.max())

    def start(self) -> Walks:
        factors, means = self.context.options.factors, self.first_means()
        # A smoother that trusts these means turns them into a q with some variance.
        precision = np.tile(np.eye(factors) * self.noise * self.layout.size, (len(means), 1, 1))
        links = 1e-3 * self.noise / self.gaps * self.shortest_gap
        return Walks(*smooth_factors(precision, means * precision[0, 0, 0], links)[:3])

    def update_fields(self, walks: Walks) -> tuple[Array, Array, Array]:
        """The fields (g + 1, m, K) of X's columns and y, their forms, and sum_t E[mu_j^2] by location."""
        layout, pulls = self.layout, (walks.means.T @ self.residuals)[None]
        if len(self.fit.beta):
            of_design = weighted_columns(self.subject.y, *design_arrays(self.subject), walks.means)
            pulls = np.concatenate([of_design, pulls])
        fields, self._smoothness, counts, forms, self.solved = fit_fields(
            (layout.links, layout.degree, layout.positions),
            (1 / self.noise, self.rho),
            self.context.fields.limits(layout),
            1 if self.fit.whole_visits else _MAX_SWEEPS,
            pulls,
            overlaps(self.seen, walks.means, walks.covs),
        )
        forms[0, :-1, :-1] += self.fit.gram
        forms[0, -1, -1] += self.fit.squares
        return fields, forms, counts

    def field_variances(self, counts: Array) -> Array:
        """(m, length): the diagonal of each field's covariance."""
        found = [self.tracer.variances(n, 1 / self.noise) for n in counts]
        self.solved &= all(solved for _, solved in found)
        return np.array([variances for variances, _ in found]) / self.noise

    def site(self, fields: Array, variances: Array, belief: Belief) -> Site:
        mixed, of_design = fields, np.zeros(())
        if len(self.fit.beta):
            residual = np.append(self.fit.beta - belief.beta_mean, 1.0)
            moment = np.outer(residual, residual)
            moment[:-1, :-1] += belief.beta_cov
            mixed = (moment @ fields.reshape(len(fields), -1)).reshape(fields.shape)
            of_design = weighted_visits(self.subject.y, *design_arrays(self.subject), mixed[:-1])
        linear = self.residuals @ mixed[-1].T + of_design
        precision = site_precision(self.seen, fields, mixed, variances, self.layout.positions)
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
        walks = Walks(*smooth_factors(precision, linear, links)[:3])
        field_moment = np.einsum("cik,cjk->ij", self._smoothness, mixed) + np.diag(np.maximum(hidden, 1e-9))
        walk_moment = np.einsum("t,tab->ab", links, walks.steps)
        matrix = best_rescaling(field_moment, walk_moment, self.layout.size - len(links))
        return Walks(*transformed(*walks, matrix))

    def rotated(self, walks: Walks) -> Walks:
        axes = principal_axes(walks.means, walks.covs, self.fit.visit_counts.astype(float))
        return Walks(*transformed(*walks, axes))

    def ahead(self, before: Walks, after: Walks) -> Walks:
        """Where the next round starts."""
        return after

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
            change = relative_change(before.means, before.covs, walks.means, walks.covs)
            walks = walks if change < tolerance else self.ahead(before, walks)
        if context.earlier is not None:
            context.earlier[self.subject.name] = walks
        summary = self.with_walks(self.summary(forms, [self.traces(n) for n in counts]), walks, site)
        return (
            summary | {"settled": bool(change < tolerance)},
            fields,
            walks,
            variances[:, self.layout.positions],
        )
