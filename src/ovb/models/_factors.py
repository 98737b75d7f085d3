"""m CAR fields times m random walks: the factor model's latent term.

    L_itk = sum_j eta_ijk mu_ijt,   eta_ij as in `_field.py`,   mu_ijt - mu_ij,t-1 ~ N(0, gap / theta).

The product has no Gaussian integral, so a subject is summarised by coordinate ascent on q(eta, beta) q(mu).
Only tau times theta is well determined, so the work is done on eta tau^1/2 and mu tau^-1/2: the fields then
have tau = 1, and tau and theta enter through the walks' prior alone. Each round rotates the factors so that
sum_t E[mu_t mu_t'] is diagonal. Without gaps the m fields are then independent; with gaps q makes them so.

The summary keeps a Gaussian *site* for each mu_t, so that each cluster can integrate the walks under its own
theta. By default the factors explain what the cells leave, and the walks start at the first visit.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ovb.base._options import FitOptions
from ovb.base._types import Array
from ovb.fields._layout import layout_of
from ovb.fields._traces import NO_TRACES, Traces, TraceSums
from ovb.kernels._factors import (
    best_rescaling,
    fit_fields,
    log_sizes,
    overlaps,
    principal_axes,
    relative_change,
    secant_jump,
    site_precision,
    transformed,
)
from ovb.kernels._reduce import weighted_columns, weighted_visits
from ovb.kernels._small import generalised_inverse
from ovb.kernels._solver import neighbour_sum
from ovb.kernels._walks import factor_evidence, smooth_factors
from ovb.models._cells import NOISE_SUMS, RAGGED, Cells, cells_of
from ovb.models._context import Context
from ovb.models._evidence import Belief, Evidence, Scale, step_gaps
from ovb.models._field import (
    LIKELIHOOD,
    AnchoredEvidence,
    CarField,
    FieldEvidence,
    adjusted_cells,
    own_anchor,
    profile,
    with_roughness,
)
from ovb.models._least_squares import design_arrays, design_times, least_squares
from ovb.models._model import Surface
from ovb.models._parameters import FIELD_PARAMETERS, NOISE, RHO, TAU, Shared
from ovb.models._pooled import Pooled
from ovb.models._priors import Priors
from ovb.models._quadratic import Quadratic
from ovb.models._summaries import Summaries, Summary
from ovb.models._terms import CellEvidence, Latent, LatentPart, Screened, SumOfSquares
from ovb.study._subject import Design, Subject

_TAU, _NOISE, _RHO = map(FIELD_PARAMETERS.index, (TAU, NOISE, RHO))
_MAX_ROUNDS = 200
_MAX_SWEEPS = 20  # over the fields, which gaps couple
_MAX_FILLS = 50  # of the gaps, in a low-rank fit
_WEAK_SHARE = 0.25  # of the subjects may have a factor too weak to see, without a warning
_REMEMBERED = 8  # evaluations of the walks' evidence


_LEAST_SHARE = 0.1  # a walk that starts near zero would stay there
_NO_BETA = Belief(np.zeros(0), np.zeros((0, 0)), np.ones(1), np.ones(1))


class Factors(CarField):
    anchored = (NOISE, RHO)  # tau acts only through the walks' prior
    has_walks = True
    ragged = ("sites",)
    centred_ragged = (*RAGGED, "sites")

    def structure(self, subject: Subject) -> str:
        return whole_structure(subject, self.options)

    def summarise(self, subject: Subject, context: Context) -> Summary:
        return Ascent(subject, context, context.shared).run()[0]

    def evidence(self, summaries: Summaries, pooled: Pooled | None) -> Evidence:
        return FactorEvidence(summaries)

    def surface(self, subject: Subject, belief: Belief, context: Context) -> Surface:
        """The strongest factor comes first."""
        ascent = Ascent(subject, context, context.shared)
        _, of_columns, walks, _ = ascent.run()
        root = math.sqrt(ascent.tau)
        fields = np.tensordot(np.append(ascent.fit.beta - belief.beta_mean, 1.0), of_columns, 1) / root
        means = walks.means * root
        return Surface(design_times(subject, belief.beta_mean) + means @ fields, fields, means)

    def latent_variance(self, subject: Subject, belief: Belief, context: Context) -> Array:
        ascent = Ascent(subject, context, context.shared)
        _, of_columns, walks, variances = ascent.run()
        return walks.variance(
            np.tensordot(np.append(ascent.fit.beta - belief.beta_mean, 1.0), of_columns, 1), variances
        )

    def noise_sums(self, subject: Subject, cells: Cells) -> tuple[SumOfSquares, SumOfSquares]:
        """The noise is what the best m factors leave."""
        return low_rank_noise(
            _residuals(subject, cells), self.options.factors, cells.residuals.rank
        ), cells.within

    def cell_summary(self, subject: Subject, cells: Cells) -> Summary:
        """The fields' part that stays the same is an error in the slopes that no number of visits removes."""
        if (size := len(cells.residuals.gram)) > cells.basis.classes and cells.within[1]:
            lasting = (
                cells.residuals.between / cells.residuals.locations / (cells.within[0] / cells.within[1])
            )
            cells = adjusted_cells(
                cells, np.zeros(size), lasting * generalised_inverse(cells.residuals.gram)[0]
            )
        return super().cell_summary(subject, cells)

    def _cells_and_summary(self, subject: Subject) -> tuple[Cells, Summary]:
        cells = cells_of(subject)
        return cells, with_roughness(self.cell_summary(subject, cells), subject, cells)

    def centred_summary(self, subject: Subject, context: Context) -> Summary:
        cells, summary = context.kept(self._cells_and_summary, subject)
        anchor = own_anchor(context, subject.y.shape[1], *summary["residuals"][NOISE_SUMS])
        found = _ascent(subject, cells, summary, anchor, context).run()[0]
        likelihood = {name: found[name] for name in (*LIKELIHOOD, "sites", "settled")}
        return summary | likelihood | {"structure": self.structure(subject)}

    def centred_evidence(self, study: Screened, pooled: Pooled) -> Evidence:
        return CentredFactorEvidence(study, pooled)

    def centred_part(
        self, subject: Subject, cells: Cells, noise: float, context: Context, *, with_variance: bool
    ) -> LatentPart:
        """The factors' surface, from an ascent at the subject's own noise level."""
        anchor = context.shared.with_values(noise_precision=1 / noise)
        ascent = _ascent(subject, cells, self.cell_summary(subject, cells), anchor, context)
        _, (fields,), walks, variances = ascent.run()
        root = math.sqrt(anchor["tau"])
        variance = walks.variance(fields, variances) if with_variance else 0.0
        return LatentPart(cells, walks.means @ fields, variance, fields / root, walks.means * root)


def _residuals(subject: Subject, cells: Cells) -> Array:
    return subject.y - cells.basis.expand(cells.estimates, subject.y.shape[1])


def _believed(evidence: OneSubject, context: Context, sites: Array) -> Belief:
    assert context.believe is not None
    evidence.sites = sites
    return context.believe(evidence)


def _ascent(
    subject: Subject, cells: Cells, summary: Summary, anchor: Shared, context: Context
) -> CentredAscent:
    """The subject's ascent, under its own cluster's theta once there is a mixture."""
    believe = None
    if context.believe and context.pooled:
        believe = partial(
            _believed, OneSubject(Latent(context.options).unscreened(summary), context.pooled), context
        )
    return CentredAscent(subject, _residuals(subject, cells), anchor, context, believe)


def _fitted(values: Array, factors: int) -> tuple[Array, Array]:
    """The best approximation of that rank, and its squared singular values."""
    if len(values) > values.shape[1]:
        fitted, sizes = _fitted(values.T, factors)
        return fitted.T, sizes
    sizes, axes = (part[..., -factors:] for part in np.linalg.eigh(values @ values.T))
    return axes @ (axes.T @ values), sizes


def _overfit(sizes: Array, rows: int, columns: int) -> float:
    """The degrees of freedom that weak factors take, beyond their count of parameters.

    In unit noise a factor of strength x shows as x + rows + columns + rows columns / x, by the
    theory of spiked random matrices. The last term is the smaller root of a quadratic.
    """
    excess = np.maximum(sizes - rows - columns, 0)
    return float(np.sum(excess - np.sqrt(np.maximum(excess**2 - 4 * rows * columns, 0))) / 2)


def low_rank_noise(residuals: Array, factors: int, cells: int) -> tuple[float, float]:
    """Its sum of squares and degrees of freedom. `cells` coefficients of each visit are already taken out."""
    missing = np.isnan(residuals)
    if missing.any():
        rows = ~missing.all(axis=1)
        columns = ~missing.all(axis=0)
        residuals = residuals[rows][:, columns]
        missing = missing[rows][:, columns]
    visits = residuals.shape[0] - factors
    locations = residuals.shape[1] - cells - factors
    freedom = float(visits * locations - np.count_nonzero(missing))
    if min(visits, locations, freedom) <= 0:
        return 0.0, 0.0
    values = np.where(missing, 0, residuals)
    squares = np.inf
    for _ in range(_MAX_FILLS if missing.any() else 1):  # EM: the gaps are filled with the fit
        level = values.mean(axis=1, keepdims=True)
        fitted, sizes = _fitted(values - level, factors)
        fitted += level
        np.copyto(values, fitted, where=missing)
        fitted -= values
        before = squares
        squares = float(np.vdot(fitted, fitted))
        if before - squares < 0.1 * squares / freedom:
            break
    if not squares > 1e-20 * np.vdot(values, values):
        return 0.0, 0.0
    return squares, max(freedom - _overfit(sizes * freedom / squares, visits, locations), freedom / 2)


def without_tau(summary: Summary) -> Summary:
    """Profile out tau, for a field whose scale the subject's own walks can take over."""
    misfit = summary["misfit"]
    direction = summary["direction"]
    score = summary["slope"] - 0.5 * misfit * direction
    information = summary["curvature"] + 0.5 * misfit * np.outer(direction, direction)
    sizes, vectors = np.linalg.eigh(information)  # a tiny subject's need not be positive definite
    information = vectors * np.maximum(sizes, 1e-3) @ vectors.T
    information -= np.outer(information[_TAU], information[_TAU]) / information[_TAU, _TAU]
    of_noise = information[_NOISE, _NOISE]
    direction = np.array([1.0, 0.0, np.clip(information[_NOISE, _RHO] / of_noise, -1, 1)])
    curvature = np.zeros((3, 3))
    curvature[_RHO, _RHO] = information[_RHO, _RHO] - of_noise * direction[_RHO] ** 2
    half = max(of_noise - score[_NOISE], of_noise / 10)
    return summary | {
        "value": summary["value"] + half - 0.5 * misfit,
        "slope": score * [1, 0, 1] + half * direction,
        "misfit": 2 * half,
        "direction": direction,
        "curvature": curvature,
        "freedom": 2 * of_noise,
    }


class WalkMoments(NamedTuple):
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
        sizes = np.maximum(sizes[::-1], 0)
        vectors = vectors[:, ::-1]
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

    def gradient(self, walks: WalkMoments) -> Array:
        return self.linear - np.einsum("tab,tb->ta", self.precision, walks.means)


class Ascent:
    """Coordinate ascent for one subject, in the paper's model."""

    first_gap = 1.0  # between mu_0 and the first visit
    tolerance = 1e-2  # the last round's change, in units of the noise in the subject's score

    def __init__(self, subject: Subject, context: Context, anchor: Shared) -> None:
        self.subject = subject
        self.context = context
        self.anchor = anchor
        self.fit = least_squares(subject)
        self.layout = layout_of(subject.graph, double=True)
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
        """The walks of the residuals' SVD."""
        found = leading_walks(self.residuals, self.context.options.factors, 1e-2 / self.noise)
        return found * math.sqrt(self.layout.degree.max())

    def start(self) -> WalkMoments:
        factors = self.context.options.factors
        means = self.first_means()
        # A smoother that trusts these means turns them into a q with some variance.
        precision = np.tile(np.eye(factors) * self.noise * self.layout.size, (len(means), 1, 1))
        step_precisions = 1e-3 * self.noise / self.gaps * self.shortest_gap
        return WalkMoments(*smooth_factors(precision, means * precision[0, 0, 0], step_precisions)[:3])

    def update_fields(self, walks: WalkMoments) -> tuple[Array, Array, Array]:
        """The fields (g + 1, m, K) of X's columns and y, their forms, and sum_t E[mu_j^2] by location."""
        layout = self.layout
        linear_terms = (walks.means.T @ self.residuals)[None]
        if len(self.fit.beta):
            of_design = weighted_columns(self.subject.y, *design_arrays(self.subject), walks.means)
            linear_terms = np.concatenate([of_design, linear_terms])
        fields, self._smoothness, counts, forms, self.solved = fit_fields(
            (layout.links, layout.degree, layout.positions),
            (1 / self.noise, self.rho),
            self.context.fields.limits(),
            1 if self.fit.whole_visits else _MAX_SWEEPS,
            linear_terms,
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
        """The Gaussian evidence about each mu_t, given q(eta, beta)."""
        mixed = fields
        of_design = np.zeros(())
        if len(self.fit.beta):
            residual = np.append(self.fit.beta - belief.beta_mean, 1.0)
            moment = np.outer(residual, residual)
            moment[:-1, :-1] += belief.beta_cov
            mixed = (moment @ fields.reshape(len(fields), -1)).reshape(fields.shape)
            of_design = weighted_visits(self.subject.y, *design_arrays(self.subject), mixed[:-1])
        linear = self.residuals @ mixed[-1].T + of_design
        precision = site_precision(self.seen, fields, mixed, variances, self.layout.positions)
        return Site(self.noise * precision, self.noise * linear, mixed)

    def with_walks(self, summary: Summary, walks: WalkMoments, site: Site) -> Summary:
        """Let each cluster integrate the walks under its own theta, in place of the q(mu) in the forms."""
        value = summary["value"] + float((site.precision * walks.covs).sum()) / 2
        sites = packed_sites(site.precision, site.gradient(walks), walks.means, self.gaps)
        return summary | {"value": value, "sites": sites}

    def summary(self, forms: Array, traces: list[Traces]) -> Summary:
        anchor = self.anchor.with_values(tau=1.0)
        return without_tau(profile(forms, self.fit, anchor, traces, self.layout.size, self.solved))

    def own_belief(self, beta: Array, walks: WalkMoments) -> Belief:
        """The subject's own estimates, for want of a mixture."""
        theta = walks.means.size / (np.einsum("tjj->t", walks.steps) / self.gaps).sum() / self.tau
        return Belief(beta, np.zeros((len(beta),) * 2), np.ones(1), np.array([theta]))

    def site_and_belief(
        self, fields: Array, forms: Array, variances: Array, walks: WalkMoments, belief: Belief | None
    ) -> tuple[Site, Belief]:
        """The site and the belief, which depend on each other, a round on from the last `belief`."""
        rough = self.summary(forms, [NO_TRACES])
        believe = self.context.believe
        belief = belief if belief and believe else self.own_belief(rough["origin"], walks)
        site = self.site(fields, variances, belief)
        if believe:
            belief = believe(FactorEvidence(Summaries.of([self.with_walks(rough, walks, site)], ["sites"])))
            site = self.site(fields, variances, belief)
        return site, belief

    def traces(self, counts: Array) -> Traces:
        return self.tracer.traces(counts, 1 / self.noise)

    def update_walks(self, site: Site, field_traces: Array, belief: Belief) -> WalkMoments:
        """q(mu), at its best scale. `field_traces` is each field's tr(Q Cov[eta])."""
        precision, linear, mixed = site
        step_precisions = self.tau * (belief.membership @ belief.thetas) / self.gaps
        step_precisions[0] = (
            self.tau * belief.membership @ (1 / (self.walk_variance + self.first_gap / belief.thetas))
        )
        walks = WalkMoments(*smooth_factors(precision, linear, step_precisions)[:3])
        field_moment = np.einsum("cik,cjk->ij", self._smoothness, mixed) + np.diag(
            np.maximum(field_traces, 1e-9)
        )
        walk_moment = np.einsum("t,tab->ab", step_precisions, walks.steps)
        matrix = best_rescaling(field_moment, walk_moment, self.layout.size - len(step_precisions))
        return WalkMoments(*transformed(*walks, matrix))

    def rotated(self, walks: WalkMoments) -> WalkMoments:
        """With sum_t E[mu_t mu_t'] diagonal, and the strongest factor first."""
        axes = principal_axes(walks.means, walks.covs, self.fit.visit_counts.astype(float))
        return WalkMoments(*transformed(*walks, axes))

    def extrapolated(self, before: WalkMoments, after: WalkMoments) -> WalkMoments:
        """Where the next round starts."""
        return after

    def run(self) -> tuple[Summary, Array, WalkMoments, Array]:
        """The summary, the fields of X's columns and y, the walks, and the fields' variances."""
        context = self.context
        change = math.inf
        belief = None
        walks = (context.earlier or {}).get(self.subject.name) or self.rotated(self.start())
        # The scale of the walks carries the score for rho, whose noise is about 1 / sqrt(K).
        tolerance = (1e-4 if context.with_bound else self.tolerance) / math.sqrt(self.layout.size)
        for remaining in range(_MAX_ROUNDS, -1, -1):
            fields, forms, counts = self.update_fields(walks)
            variances = self.field_variances(counts)
            site, belief = self.site_and_belief(fields, forms, variances, walks, belief)
            if change < tolerance or not remaining:
                break
            field_traces = self.layout.size - self.noise * (variances * counts).sum(axis=1)
            before = walks
            walks = self.rotated(self.update_walks(site, field_traces, belief))
            change = relative_change(before.means, before.covs, walks.means, walks.covs)
            walks = walks if change < tolerance else self.extrapolated(before, walks)
        if context.earlier is not None:
            context.earlier[self.subject.name] = walks
        summary = self.with_walks(self.summary(forms, [self.traces(n) for n in counts]), walks, site)
        return (
            summary | {"settled": bool(change < tolerance)},
            fields,
            walks,
            variances[:, self.layout.positions],
        )


class CentredAscent(Ascent):
    """The ascent on what a subject's cells leave, so that its fields have no level.

    `believe` gives the mixture's view of the subject, from its walks' packed sites.
    """

    first_gap = 0.0
    _sizes: tuple[Array, Array] | None = None  # of the factors, before and after the last round

    def __init__(
        self,
        subject: Subject,
        residuals: Array,
        anchor: Shared,
        context: Context,
        believe: Callable[[Array], Belief] | None,
    ) -> None:
        design = Design((), np.empty((len(residuals), 1, 0)))
        centred = Subject(residuals, design, times=subject.times, graph=subject.graph, name=subject.name)
        super().__init__(centred, context, anchor)
        self._believe = believe
        self.tolerance = context.options.trace_error * (3 if context.rough else 0.5)
        # The first gap now serves only to start from, and must have the unit of the others.
        self.gaps[0] = self.gaps[1:].mean() if len(self.gaps) > 1 else 1.0
        self.shortest_gap = self.gaps.min()

    def first_means(self) -> Array:
        """Shrunk to the size that each field's roughness shows, which saves a round.

        Along a walk of length l the residuals are l eta + noise. Their form in Q is about l^2 K + tr Q / s.
        """
        means = super().first_means()
        layout = self.layout
        for walk in means.T:
            if size := walk @ walk:
                along = layout.embed(walk @ self.residuals)
                form = along @ (layout.degree * along - self.rho * neighbour_sum(layout.links, along)) / size
                share = (form - layout.total_degree / self.noise) / layout.size / size
                walk *= math.sqrt(min(max(share, _LEAST_SHARE), 1))
        return means

    def site_and_belief(
        self, fields: Array, forms: Array, variances: Array, walks: WalkMoments, belief: Belief | None
    ) -> tuple[Site, Belief]:
        site = self.site(fields, variances, _NO_BETA)
        if self._believe is None:
            return site, self.own_belief(_NO_BETA.beta_mean, walks)
        if belief is not None and belief.membership.max() > 1 - 1e-9:  # no later round will change it
            return site, belief
        return site, self._believe(packed_sites(site.precision, site.gradient(walks), walks.means, self.gaps))

    def extrapolated(self, before: WalkMoments, after: WalkMoments) -> WalkMoments:
        """A weak factor's size settles geometrically. The last two rounds show the rate, and so the limit."""
        sizes = log_sizes(before.means, before.covs), log_sizes(after.means, after.covs)
        last = self._sizes
        self._sizes = sizes
        return after if last is None else WalkMoments(*transformed(*after, secant_jump(*last, *sizes)))

    def traces(self, counts: Array) -> Traces:
        """Less the constant field's share. Its mean is zero by construction, which says nothing about rho."""
        whole = super().traces(counts)
        gap = 1 - self.rho
        seen = float(counts.sum()) * self.noise / (gap * self.layout.total_degree)
        share = seen / (1 + seen)
        sums = TraceSums(share, share / gap, share**2, share**2 / gap, (share / gap) ** 2)
        own = Traces.of(math.log1p(seen), sums, self.rho, solved=True, exact=True)
        left = whole.value - own.value, whole.slope - own.slope, whole.information - own.information
        return Traces(*left, whole.solved, whole.exact)


def packed_sites(precision: Array, gradient: Array, means: Array, gaps: Array) -> Array:
    """(T, m, m + 3): the Gaussian evidence about each mu_t tau^-1/2, as `factor_evidence` takes it."""
    spans = np.broadcast_to(gaps[:, None], gradient.shape)
    return np.concatenate([precision, np.stack([gradient, means, spans], axis=2)], axis=2)


class WalkSites:
    """What the summaries say about theta."""

    def __init__(self, summaries: Summaries, first_gap: float) -> None:
        self._sites = summaries["sites"]
        self._summaries = summaries
        self._first_gap = first_gap
        self.steps = self._sites.shapes[:, :2].prod(axis=1).astype(float)
        self._known: dict[tuple[bytes, bytes], Array] = {}

    def log_evidence(self, tau: float, thetas: Array, priors: Priors) -> Array:
        """(clusters, n)."""
        first = tau / (priors.walk_variance + self._first_gap / thetas)
        # Differences in the other parameters ask for the same few again and again.
        if (key := (first.tobytes(), (tau * thetas).tobytes())) not in self._known:
            if len(self._known) >= _REMEMBERED:
                del self._known[next(iter(self._known))]
            self._known[key] = factor_evidence(self._sites.rows, self._sites.row_starts, first, tau * thetas)
        return self._known[key]

    def _has_weak_factor(self, index: int) -> bool:
        """q holds still the walk of a factor that the data barely show, which inflates theta."""
        sites = self._sites[index]
        factors = sites.shape[1]
        precision = sites[..., :factors].mean(axis=0)
        means = sites[..., factors + 1]
        # A factor fitted to the noise of a T x K matrix reaches a strength of about sqrt(T K).
        chance = np.sqrt(len(means) * self._summaries["field_values"][index] / factors)
        return bool(np.linalg.eigvals(precision @ means.T @ means).real.min() < 1.5 * chance)

    def warnings(self) -> list[str]:
        count = len(self._sites)
        found = []
        if (weak := sum(map(self._has_weak_factor, range(count)))) > _WEAK_SHARE * count:
            found.append(
                f"in {weak} of {count} subjects a factor is too weak to tell from noise, so theta is "
                "overestimated; use fewer factors, or method mcmc"
            )
        if unsettled := np.count_nonzero(~self._summaries["settled"]):
            found.append(
                f"the factors of {unsettled} of {count} subjects were still changing when their rounds ran "
                "out, so theta and rho are less sure than stated; use fewer factors, or method mcmc"
            )
        return found


class FactorEvidence(AnchoredEvidence):
    """The paper's model."""

    def __init__(self, summaries: Summaries) -> None:
        super().__init__(summaries, exact_in_tau=True)
        self._walks = WalkSites(summaries, 1.0)
        self.walk_steps = self._walks.steps

    def messages(self, shared: Shared, thetas: Array, priors: Priors) -> Quadratic:
        rest = super().messages(shared, thetas, priors)
        return rest._replace(constant=rest.constant + self._walks.log_evidence(shared["tau"], thetas, priors))

    def warnings(self, shared: Shared) -> list[str]:
        return self._walks.warnings()


class CentredFactorEvidence(FieldEvidence):
    """The default model."""

    def __init__(self, study: Screened, pooled: Pooled) -> None:
        super().__init__(study, pooled, exact_in_tau=True)
        summaries = study.summaries
        self._walks = WalkSites(summaries, 0.0)
        shapes = summaries["sites"].shapes
        self.walk_steps = (self._walks.steps - shapes[:, 1]) * study.intact

    def messages(self, shared: Shared, thetas: Array, priors: Priors) -> Quadratic:
        rest = super().messages(shared, thetas, priors)
        walks = self._walks.log_evidence(shared["tau"], thetas, priors)
        return rest._replace(constant=rest.constant + np.where(self._study.intact, walks, 0))

    def scale(self) -> Scale:
        return Scale(self.pooled.unexplained, 1 / self._table.visits.mean_gap())

    def warnings(self, shared: Shared) -> list[str]:
        return super().warnings(shared) + self._walks.warnings()


class OneSubject(CellEvidence):
    """As much of one subject's evidence as tells its cluster, while its `sites` still change."""

    sites: Array

    def messages(self, shared: Shared, thetas: Array, priors: Priors) -> Quadratic:
        rest = super().messages(shared, thetas, priors)
        starts = np.array([0, len(self.sites)])
        first = np.full(len(thetas), shared["tau"] / priors.walk_variance)
        self.walk_steps[:] = (len(self.sites) - 1) * self.sites.shape[1]
        return rest._replace(constant=factor_evidence(self.sites, starts, first, shared["tau"] * thetas))
