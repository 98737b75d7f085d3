"""The factor model, y_t = eta mu_t + X_t beta + noise, by coordinate ascent on q(eta, beta) q(mu).

Only tau times theta is well determined, so the work is done on eta tau^1/2 and mu tau^-1/2: the fields then
have tau = 1, and tau and theta enter through the walks' prior alone. Each round rotates the factors so that
sum_t E[mu_t mu_t'] is diagonal. Without gaps the m fields are then independent; with gaps q makes them so.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ovb._types import Array
from ovb.data._subject import Subject
from ovb.kernels._probing import inverse_diagonal
from ovb.kernels._reduce import weighted_columns, weighted_visits
from ovb.kernels._solver import neighbour_sum, reciprocal, solve
from ovb.kernels._walks import smooth_factors
from ovb.models._context import Context, Traces
from ovb.models._evidence import Belief, step_gaps
from ovb.models._field import field_of
from ovb.models._least_squares import design_arrays, design_times, least_squares
from ovb.models._profile import profile, without_tau
from ovb.models._shared import pack, unpack
from ovb.models._summary import Summary

_MAX_ROUNDS = 200
_MAX_SWEEPS = 20  # over the fields, which gaps couple
_NO_TRACES = Traces(0.0, np.zeros(3), np.zeros((3, 3)), solved=True, exact=True)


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

    def transformed(self, matrix: Array) -> "Walks":
        log_det = self.log_det - 2 * len(self.means) * np.linalg.slogdet(matrix)[1]
        covs, steps = matrix @ self.covs @ matrix.T, matrix @ self.steps @ matrix.T
        return Walks(self.means @ matrix.T, covs, steps, log_det)


def leading_walks(residuals: Array, factors: int, floor: float) -> Array:
    """(T, m) from the SVD of the zero-filled residuals, for fields of unit variance. Zero is a fixed point."""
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


class _Ascent:
    def __init__(self, subject: Subject, context: Context) -> None:
        self.subject, self.context = subject, context
        self.fit, self.layout = least_squares(subject), field_of(subject.graph, double=True)
        self.noise, self.tau, self.rho = unpack(context.shared)
        self.seen = (~np.isnan(subject.y)).astype(float)
        self.residuals = np.nan_to_num(subject.y - design_times(subject, self.fit.beta))
        self.gaps = step_gaps(subject.times)
        self.probes = context.probes(self.layout, "", subject)
        self.solved = True

    def start(self) -> Walks:
        factors = self.context.options.factors
        means = leading_walks(self.residuals, factors, 1e-2 / self.noise) * math.sqrt(
            self.layout.degree.max()
        )
        # A smoother that trusts these means turns them into a q with some variance.
        precision = np.tile(np.eye(factors) * self.noise * self.layout.size, (len(means), 1, 1))
        links = 1e-3 * self.noise / self.gaps * min(1.0, self.gaps.min())
        return Walks(*smooth_factors(precision, means * precision[0, 0, 0], links))

    def update_fields(self, walks: Walks) -> tuple[Array, Array, Array]:
        """Each column of (X, y)'s fields (g + 1, m, K), the quadratic forms, and sum_t E[mu_j^2] by location."""
        layout, ratio = self.layout, 1 / self.noise
        of_design = weighted_columns(
            self.subject.y, *design_arrays(self.subject), np.ascontiguousarray(walks.means)
        )
        pulls = np.concatenate([of_design, (walks.means.T @ self.residuals)[None]])
        overlap = np.tensordot(walks.moments, self.seen, (0, 0))  # (m, m, K)
        counts = np.array([layout.embed(overlap[j, j]) for j in range(len(overlap))])
        systems = [(layout.links, d, reciprocal(d), ratio * self.rho) for d in ratio * layout.degree + counts]
        fields, sums = np.zeros_like(pulls), np.zeros_like(pulls)
        limits, self.solved = self.context.limits(layout), True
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

    def summary(self, forms: Array, walks: Walks, traces: list[Traces]) -> Summary:
        anchor = pack(self.noise, 1.0, self.rho)
        summary = without_tau(profile(forms, self.fit, anchor, traces, self.layout.size, "", self.solved))
        visits, factors = walks.means.shape
        squares = np.einsum("tjj->t", walks.steps) / self.gaps
        entropy = 0.5 * (visits * factors - walks.log_det - factors * np.log(self.gaps).sum())
        moments = np.array([factors, visits, squares[0], squares[1:].sum()])
        return replace(summary, value=summary.value + entropy, walks=moments)

    def belief(self, summary: Summary) -> Belief:
        if self.context.believe is not None:
            return self.context.believe(summary)
        assert summary.walks is not None  # no mixture yet: the subject's own estimates
        factors, visits, first, steps = summary.walks
        theta = factors * visits / (first + steps) / self.tau
        return Belief(summary.origin, np.zeros((len(summary.origin),) * 2), np.ones(1), np.array([theta]))

    def update_walks(self, fields: Array, counts: Array, belief: Belief) -> Walks:
        """q(mu), at its best scale."""
        layout, ratio = self.layout, 1 / self.noise
        limits = self.context.limits(layout, self.probes)
        system = [
            (layout.links, ratio * layout.degree + n, ratio * self.rho, self.probes, *limits) for n in counts
        ]
        variances = ratio * np.array([inverse_diagonal(*arguments) for arguments in system])
        residual = np.append(self.fit.beta - belief.beta_mean, 1.0)
        moment = np.outer(residual, residual)
        moment[:-1, :-1] += belief.beta_cov
        mixed = np.tensordot(moment, fields, 1)
        linear = self.residuals @ mixed[-1].T
        linear += weighted_visits(self.subject.y, *design_arrays(self.subject), mixed[:-1])
        products = np.einsum("cik,cjk->ijk", fields, mixed)
        products[np.diag_indices(len(products))] += variances[:, layout.positions]
        precision = np.ascontiguousarray(np.tensordot(self.seen, products, (1, 2)))
        links = self.tau * (belief.membership @ belief.thetas) / self.gaps
        links[0] = self.tau * belief.membership @ (1 / (self.context.walk_variance + 1 / belief.thetas))
        walks = Walks(*smooth_factors(self.noise * precision, self.noise * linear, links))
        hidden = np.maximum(
            layout.size - self.noise * (variances * counts).sum(axis=1), 0
        )  # tr(Q Cov[eta_j])
        field_moment = np.einsum("cik,cjk->ij", self._smoothness, mixed) + np.diag(hidden + 1e-9)
        walk_moment = np.tensordot(links, walks.steps, 1)
        return walks.transformed(best_rescaling(field_moment, walk_moment, layout.size - len(links)))

    def rotated(self, walks: Walks) -> Walks:
        vectors = np.linalg.eigh(np.tensordot(self.fit.visit_counts, walks.moments, 1))[1][:, ::-1]
        signs = np.where(walks.means.sum(axis=0) @ vectors < 0, -1.0, 1.0)
        return walks.transformed((vectors * signs).T)

    def run(self) -> tuple[Summary, Array, Walks]:
        walks, change = self.rotated(self.start()), math.inf
        # The scale of the walks carries the score for rho, whose noise is about 1 / sqrt(K).
        tolerance = (
            self.context.options.tolerance if self.context.with_bound else 1e-3 / self.layout.size**0.5
        )
        for remaining in range(_MAX_ROUNDS, -1, -1):
            fields, forms, counts = self.update_fields(walks)
            if change < tolerance or not remaining:
                break
            updated = self.update_walks(fields, counts, self.belief(self.summary(forms, walks, [_NO_TRACES])))
            before, walks = walks, self.rotated(updated)
            change = _relative_change(before, walks)
        traces = [self.context.traces(self.layout, n, 1 / self.noise, self.probes) for n in counts]
        return self.summary(forms, walks, traces), fields, walks


def _relative_change(before: Walks, after: Walks) -> float:
    """A distance that rotating the factors leaves alone."""
    old, new = (np.linalg.eigvalsh(walks.moments.sum(axis=0)) for walks in (before, after))
    old_lengths, new_lengths = (np.einsum("tjj->t", walks.moments) for walks in (before, after))
    return max(np.abs(new / old - 1).max(), np.abs(new_lengths - old_lengths).sum() / new_lengths.sum())


def summarise(subject: Subject, context: Context) -> Summary:
    return _Ascent(subject, context).run()[0]


def posterior_factors(subject: Subject, beta: Array, context: Context) -> tuple[Array, Array]:
    """E[eta] (m, K) and E[mu] (T, m), the strongest factor first."""
    ascent = _Ascent(subject, context)
    _, fields, walks = ascent.run()
    root = math.sqrt(ascent.tau)
    return np.tensordot(np.append(ascent.fit.beta - beta, 1.0), fields, 1) / root, walks.means * root
