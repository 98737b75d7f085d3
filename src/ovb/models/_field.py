"""A conditional autoregressive (CAR) field, in which neighbours are alike: the spatial model's latent term.

    L_itk = eta_ik,   eta_i ~ N(0, (tau Q)^-1),   Q = D+ - rho D.

D holds the neighbours' weights and D+ their row sums. By default eta is centred within each class of
locations, and what the cells leave tells tau and rho by its restricted likelihood.

Deviations from a location's mean over visits do not involve eta. The means z, of N values each, do through
min over x of s (z - x)' N (z - x) + tau x' Q x. That takes one solve for y and one for each independent
column of the design (`field_forms`), and the traces of `fields/`. Both depend on (s, tau, rho), so a summary
holds them at an *anchor* (`profile`), and `AnchoredLikelihood` extends it to the neighbourhood.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ovb.base._options import FitOptions
from ovb.base._types import Array
from ovb.fields._accuracy import ScoreScatter
from ovb.fields._layout import GraphLayout, layout_of, squared
from ovb.fields._traces import Traces
from ovb.fields._work import FieldWork, Smoother, digest
from ovb.kernels._reduce import residual_means, weighted_columns
from ovb.kernels._small import RANK_TOLERANCE, generalised_inverse, profile_forms, restricted_terms
from ovb.kernels._solver import neighbour_sum, reciprocal
from ovb.kernels._spectra import pair_sums
from ovb.models._cells import NOISE_SUMS, Cells, cells_of
from ovb.models._context import Context
from ovb.models._evidence import Belief, Evidence, Scale
from ovb.models._least_squares import LeastSquares, design_arrays, design_times, least_squares, residual_scale
from ovb.models._model import Surface, checked_scale
from ovb.models._parameters import FIELD_PARAMETERS, MAX_RHO_COORDINATE, NOISE, RHO, TAU, Parameter, Shared
from ovb.models._pooled import Pooled
from ovb.models._priors import Priors
from ovb.models._quadratic import COLLINEAR, Quadratic, column_scales
from ovb.models._summaries import Summaries, Summary
from ovb.models._terms import CellEvidence, Latent, LatentPart, LeastSquaresEvidence, Screened, SumOfSquares
from ovb.study._subject import Subject

_NOISE, _TAU, _RHO = map(FIELD_PARAMETERS.index, (NOISE, TAU, RHO))
LIKELIHOOD = (
    "anchor",
    "value",
    "slope",
    "misfit",
    "direction",
    "curvature",
    "lean",
    "freedom",
    "field_values",
    "solved",
    "exact",
)


_PLATEAU = 5.0  # a whole study with less information than this about rho's coordinate only bounds it below
_STRETCHED = 0.25  # the root mean square distance from their anchors at which summaries stop being reliable
_TRUSTED_DEGREES = 100  # where the subjects so far have had equal noise, the next may still differ
_LEAST_NOISE = 0.01  # of the roughness: the noise variance in images that are too smooth to show theirs
_RHO_RANGE = 0.1, 1 - 1e-4  # of a starting value


class CarField(Latent):
    parameters = FIELD_PARAMETERS
    anchored: tuple[Parameter, ...] = FIELD_PARAMETERS
    has_field = True
    noise_rate = 1e-7  # a field can dwarf the noise
    _last_pooled: tuple[str, Pooled] | None = None

    def __init__(self, options: FitOptions) -> None:
        super().__init__(options)
        # Centred, a field leaves the coefficients to the cells, so the clusters cannot sway it.
        self.anchor_needs_clusters = options.plain or self.has_walks

    def start(self, scale: Scale, degree: float = 4.0) -> tuple[Shared, float]:
        """The variance is split evenly between the noise and a field whose locations have this `degree`."""
        noise = 2 / scale.variance
        values = {"noise_precision": noise, "tau": noise / degree, "rho": 0.5}
        return Shared.of(self.parameters, values), 1 / scale.step_variance

    def structure(self, subject: Subject) -> str:
        return structure_of(subject, least_squares(subject))

    def summarise(self, subject: Subject, context: Context) -> Summary:
        fit = least_squares(subject)
        structure = structure_of(subject, fit)
        forms, traces, solved = field_forms(subject, fit, structure, context.shared, context.fields)
        summary = profile(forms, fit, context.shared, [traces], subject.y.shape[1], solved)
        return summary | {"structure": structure}

    def evidence(self, summaries: Summaries, pooled: Pooled | None) -> Evidence:
        return AnchoredEvidence(summaries)

    def surface(self, subject: Subject, belief: Belief, context: Context) -> Surface:
        # The field comes first, so that the solve's vectors are gone before the surface takes its memory.
        fields = posterior_field(subject, belief.beta_mean, context.shared, context.fields)[None]
        fitted = design_times(subject, belief.beta_mean)
        fitted += fields
        return Surface(fitted, fields)

    def latent_variance(self, subject: Subject, belief: Belief, context: Context) -> Array:
        counts = np.count_nonzero(~np.isnan(subject.y), axis=0).astype(np.float32)
        return field_variance(subject, counts, context.shared, context.fields)

    def noise_sums(self, subject: Subject, cells: Cells) -> tuple[SumOfSquares, SumOfSquares]:
        """Only differences between visits show the noise: real noise is smooth too, so roughness does not."""
        return cells.within, cells.within

    def centred_summary(self, subject: Subject, context: Context) -> Summary:
        cells = context.kept(cells_of, subject)
        likelihood, cells, _ = _given_cells(
            subject, cells, own_anchor(context, subject.y.shape[1], *cells.within), context
        )
        return with_roughness(self.cell_summary(subject, cells), subject, cells) | likelihood

    def centred_pool(self, study: Screened, discounts: Array) -> Pooled:
        """An anchor moves only the cells of voxel covariates, so the passes of a warm-up often pool alike."""
        summaries = study.summaries
        key = digest(summaries["cells"].values, summaries["covs"].values, summaries["slots"].values)
        key += digest(summaries["residuals"], study.kept, discounts)
        if self._last_pooled is None or self._last_pooled[0] != key:
            self._last_pooled = key, super().centred_pool(study, discounts)
        return self._last_pooled[1]

    def centred_evidence(self, study: Screened, pooled: Pooled) -> Evidence:
        return FieldEvidence(study, pooled)

    def centred_part(
        self, subject: Subject, cells: Cells, noise: float, context: Context, *, with_variance: bool
    ) -> LatentPart:
        """Kriging: the residual means, less their generalised least squares on W, are smoothed."""
        anchor = context.shared.with_values(noise_precision=1 / noise)
        basis = cells.basis
        residuals = cells.residuals
        _, adjusted, shift = _given_cells(subject, cells, anchor, context)
        rows, index = mean_design(basis.as_design_of(subject), residuals)
        layout = context.fields.layout(subject.graph)
        unit = 1 / math.sqrt(noise)
        smoother = context.fields.smoother(layout, residuals.counts, anchor["tau"] * noise)
        target = residuals.means - (rows @ shift)[slice(None) if index is None else index]
        field = smoother(target, unit)[1][layout.positions].astype(float) / unit
        # The levels stay the classes' means, so the rest of their shift returns to the field and centres it.
        returned = shift - (adjusted.estimates - cells.estimates)[0]
        levels = returned[: basis.classes]
        field += levels[0 if basis.design.labels is None else basis.design.labels]
        if subject.design and subject.design.basis:
            field += returned[basis.images] @ subject.design.basis.images
        variance = field_variance(subject, residuals.counts, anchor, context.fields) if with_variance else 0.0
        return LatentPart(adjusted, field, variance, field[None])

    def first_look(self, subject: Subject, context: Context) -> tuple[SumOfSquares, Array, int] | None:
        if self.options.plain:
            return None
        cells = context.kept(cells_of, subject)
        moments = _neighbour_moments(subject, cells.residuals)
        moments *= cells.residuals.between > COLLINEAR * cells.residuals.squares  # or they are rounding error
        return self.noise_sums(subject, cells)[0], moments, cells.residuals.locations

    def first_anchor(self, subjects: Sequence[Subject], looks: Sequence[Any]) -> Shared:
        """By moments, or else by `start`."""
        if not self.options.plain:
            sums, moments, locations = zip(*looks, strict=True)
            own = [squares / freedom for squares, freedom in sums if freedom]
            if found := _moment_estimates(moments, sum(locations), float(np.median(own)) if own else 0.0):
                return Shared.of(self.parameters, found)
        summaries = Summaries.of([least_squares(subject).summary() for subject in subjects])
        layout = layout_of(subjects[0].graph)
        scale = checked_scale(LeastSquaresEvidence(summaries))
        return self.start(scale, float(layout.degree.sum()) / layout.size)[0]

    def score_scatter(self, summaries: Summaries, shared: Shared, pooled: Pooled | None) -> ScoreScatter:
        """How widely these subjects' scores scatter, which says how exact the next traces must be."""
        if self.options.plain:
            return ScoreScatter()
        own = summaries["anchor"][:, _NOISE] if pooled and pooled.settled else None
        likelihood = AnchoredLikelihood(summaries, exact_in_tau=self.has_walks, noise=own)
        noise = shared[NOISE.name] if own is None else math.exp(np.median(own))
        return ScoreScatter.of(
            likelihood.scores(shared)[:, 1:],
            likelihood.fisher().diagonal()[1:] / len(summaries),
            math.inf if self.has_walks else shared[TAU.name] / noise,
            at_limit=shared.coordinates[-1] > MAX_RHO_COORDINATE - 0.01,
        )


def own_anchor(context: Context, locations: int, squares: float, freedom: float) -> Shared:
    """The context's anchor, at the noise level that a subject with these sums will be given, or near it."""
    pooled = context.pooled
    if pooled is not None and not pooled.settled:
        return context.shared
    centre = pooled.noise.mean if pooled else 1 / context.shared["noise_precision"]
    if pooled and (pooled.noise.weight or context.with_bound):
        variance = float(pooled.noise.variances(np.array(squares), np.array(freedom)))
    else:
        variance = (_TRUSTED_DEGREES * centre + squares) / (_TRUSTED_DEGREES + freedom)
    if not context.with_bound:
        # Subjects anchored at one point of a grid share their work.
        spacing = context.fields.anchor_spacing(locations)
        variance = centre * math.exp(spacing * round(math.log(variance / centre) / spacing))
    return context.shared.with_values(noise_precision=1 / variance)


def with_roughness(summary: Summary, subject: Subject, cells: Cells) -> Summary:
    """Only a subject whose visits do not show its noise needs it."""
    known = summary["residuals"][NOISE_SUMS, 1] > 0
    return summary | {"roughness": np.nan if known else _roughness(layout_of(subject.graph), cells.residuals)}


def _given_cells(
    subject: Subject, cells: Cells, anchor: Shared, context: Context
) -> tuple[Summary, Cells, Array]:
    """The likelihood of the locations' means; the cells adjusted for the field; and its shift of them."""
    on_cells = cells.basis.as_design_of(subject)
    residuals = cells.residuals
    structure = structure_of(subject, residuals)
    # The differences between visits have told the noise, and must not count again.
    means = replace(residuals, squares=residuals.between)
    forms, traces, solved = field_forms(on_cells, means, structure, anchor, context.fields)
    counted = replace(means, visit_counts=np.array([residuals.locations]))
    summary = profile(forms, counted, anchor, [traces], subject.y.shape[1], solved)
    likelihood, cov = restricted(summary, anchor, residuals.kept)
    cells = adjusted_cells(cells, summary["origin"], cov * anchor["noise_precision"])
    return likelihood | {"structure": structure}, cells, summary["origin"]


def adjusted_cells(cells: Cells, shift: Array, cov: Array) -> Cells:
    """The cells, given a field's generalised least squares: its `shift` of them, and `cov` in noise units.

    The field moves the slopes, and adds an error to them that all visits share. The levels follow, so that
    they stay the classes' means.
    """
    classes = cells.basis.classes
    gram = cells.residuals.gram
    if len(shift) == classes:
        return cells
    class_means = gram[:classes, classes:] / np.maximum(gram.diagonal()[:classes, None], 1)
    loadings = np.vstack([-class_means, np.eye(len(shift) - classes)])
    loadings[:, np.arange(len(shift))[cells.basis.images] - classes] = 0  # the field is centred on those too
    added = (cov - generalised_inverse(gram)[0])[classes:, classes:]
    units = column_scales(gram)[classes:]
    sizes, vectors = np.linalg.eigh(added * np.outer(units, units))
    offsets = loadings @ (vectors / units[:, None] * np.sqrt(np.maximum(sizes, 0)))
    return replace(cells, estimates=cells.estimates + loadings @ shift[classes:], offsets=offsets)


@dataclass(frozen=True, eq=False)
class _SmoothedDesign:
    """The mean design as basis @ loadings, with each column of the basis smoothed."""

    smoother: Smoother
    between: Array  # mean design' N mean design
    loadings: Array  # (p, g)
    targets: Array  # (p, length)
    fields: Array
    forms: Array  # (3, p, p)
    solved: bool


def structure_of(subject: Subject, fit: LeastSquares) -> str:
    """A key that is equal where the graph and the counts of observations are."""
    assert subject.graph is not None
    gaps = str(np.count_nonzero(fit.visit_counts)) if fit.whole_visits else digest(fit.counts)
    return f"{subject.graph._key}:{gaps}"


def mean_design(subject: Subject, fit: LeastSquares) -> tuple[Array, Array | None]:
    """Each location's design averaged over its observed visits, as rows and each location's row.

    With no index there is one row for all the locations, or one for each.
    """
    labels, table, voxel = design_arrays(subject)
    if fit.whole_visits and not len(voxel):
        seen = fit.visit_counts > 0
        return table[seen].sum(axis=0) / np.count_nonzero(seen), labels if labels.size else None
    sums = weighted_columns(subject.y, labels, table, voxel, np.ones((len(table), 1)))[:, 0]
    return (sums / np.maximum(fit.counts, 1)).T, None


def sum_by_row(values: Array, rows: Array, index: Array | None) -> Array:
    """The values' sum over the locations that have each row of `mean_design`."""
    if index is not None:
        return np.bincount(index, values, len(rows))
    return values.sum(dtype=float, keepdims=True) if len(rows) == 1 else values


def _smooth_design(
    smoother: Smoother, fit: LeastSquares, rows: Array, index: Array | None
) -> _SmoothedDesign:
    """One solve for each independent column of the locations' mean design."""
    layout = smoother.layout
    between = (rows.T * sum_by_row(fit.counts, rows, index)) @ rows
    units = column_scales(between)
    values, vectors = np.linalg.eigh(between / np.outer(units, units))
    vectors = vectors[:, values > RANK_TOLERANCE]
    count = vectors.shape[1]
    solved = True
    targets: Array = np.empty((count, layout.length), layout.dtype)
    fields = np.empty_like(targets)
    forms = np.zeros((3, count, count))
    for j, vector in enumerate(vectors.T):
        column = rows @ (vector / units)
        column = np.full(layout.size, column) if index is None else column[index]
        targets[j], fields[j], row, converged = smoother(column, earlier=(targets[:j], fields[:j]))
        forms[:, j, : j + 1] = forms[:, : j + 1, j] = row
        solved &= converged
    return _SmoothedDesign(smoother, between, vectors.T * units, targets, fields, forms, solved)


def field_forms(
    subject: Subject, fit: LeastSquares, structure: str, anchor: Shared, work: FieldWork
) -> tuple[Array, Traces, bool]:
    """The forms that `profile` takes, the traces, and whether the solves converged."""
    layout = work.layout(subject.graph)
    ratio = anchor["tau"] / anchor["noise_precision"]
    rows, index = mean_design(subject, fit)
    design = work.once(
        structure,
        digest(rows, "" if index is None else index, repr(ratio)),
        lambda: _smooth_design(work.score_smoother(layout, fit.counts, ratio), fit, rows, index),
        size=layout.degree.nbytes * (3 + 2 * min(rows.shape)),
    )
    smoother = design.smoother
    traces = work.traces(layout, structure, subject.name, smoother.counts, ratio)
    # In units of the noise, so that single precision neither overflows nor underflows.
    unit = math.sqrt(anchor["noise_precision"])
    *_, last, solved = smoother(fit.means, unit, (design.targets, design.fields))
    last /= unit

    size = len(fit.beta)
    forms = np.empty((3, size + 1, size + 1))
    forms[:, :size, :size] = design.loadings.T @ design.forms @ design.loadings
    forms[:, :size, size] = last[:, :-1] @ design.loadings
    forms[:, size, size] = last[:, -1] / unit
    within = fit.gram - design.between
    forms[0, :size, :size] += np.where(np.abs(within) > 1e-13 * np.abs(fit.gram), within, 0)
    if len(rows) > 1:
        forms[0, :size, size] -= sum_by_row(fit.counts * fit.means, rows, index) @ rows
    else:
        forms[0, :size, size] -= fit.total * rows[0]
    forms[0, size, size] += fit.squares - fit.between
    forms[:, size, :size] = forms[:, :size, size]
    return forms, traces, solved and design.solved


def posterior_field(subject: Subject, beta: Array, shared: Shared, work: FieldWork) -> Array:
    """E[eta], (K,), given beta."""
    layout = layout_of(subject.graph)
    (labels, table, voxel) = design_arrays(subject)
    columns = table.shape[2]
    means, counts, _, _ = residual_means(subject.y, labels, table @ beta[:columns], voxel, beta[columns:])
    unit = math.sqrt(shared["noise_precision"])
    smoother = work.smoother(layout, counts, shared["tau"] / shared["noise_precision"])
    return smoother(means, unit)[1][layout.positions].astype(float) / unit


def field_variance(subject: Subject, counts: Array, shared: Shared, work: FieldWork) -> Array:
    """Var[eta], (K,), given beta and each location's count of observations."""
    layout = layout_of(subject.graph)
    noise = shared["noise_precision"]
    counts = layout.embed(counts)
    ratio = shared["tau"] / noise
    variances = work.tracer(layout, "", subject.name).variances(counts, ratio)[0][layout.positions]
    # An estimate by probing may fall below the variance that the neighbours, if known, would leave.
    return np.maximum(variances, 1 / (ratio * layout.degree + counts)[layout.positions]).astype(float) / noise


def _rates(anchor: Shared) -> Array:
    """The derivatives of (s, tau, -tau rho) in each coordinate, a row for each."""
    noise, tau, rho = anchor.values()
    return np.array([[noise, 0, 0], [0, tau, -tau * rho], [0, 0, -tau * (1 - rho)]])


def profile(
    forms: Array, fit: LeastSquares, anchor: Shared, traces: Sequence[Traces], locations: int, solved: bool
) -> Summary:
    """The likelihood at the best beta, which is `origin`, and the `parts` of its quadratic in beta.

    `forms` (3, g + 1, g + 1) are in (X, y - X fit.beta). They and the parts multiply (s, tau, -tau rho).
    """
    noise = anchor[NOISE.name]
    count = fit.observations
    rates = _rates(anchor)
    # Rounding leaves tiny values in columns that the subject lacks. Inverted, it would pass for information.
    shift, parts, squares, first, second, rank = profile_forms(
        forms, rates, fit.gram.diagonal() > 0, fit.kept
    )
    misfit = max(squares[_NOISE] + squares[_TAU], 0.0)
    # What beta's own directions tell comes through its message, and must not count twice.
    slope = np.array([count / 2, 0, 0])
    information = -0.5 * second
    information[_NOISE, _NOISE] += count / 2
    for part in traces:
        slope += part.slope
        information += part.information
    informative = count > rank and misfit > 1e-12
    curvature = np.zeros((3, 3))
    if count > rank:
        along_scale = information[_NOISE] + information[_TAU]
        curvature = information - along_scale[:, None] * along_scale / (0.5 * (count - rank))
    return fit.summary() | {
        "origin": fit.beta + shift,
        "freedom": float(count - rank),
        "parts": parts,
        "anchor": anchor.coordinates,
        "value": 0.5 * count * math.log(noise / (2 * math.pi)) + sum(part.value for part in traces),
        "slope": slope,
        "misfit": misfit,
        "direction": squares / misfit if informative else np.array([1.0, 0.0, 0.0]),
        "curvature": curvature,
        "lean": slope[_RHO] - 0.5 * (squares[_RHO] + first[_RHO]),
        "field_values": locations * len(traces),
        "solved": solved and all(part.solved for part in traces),
        "exact": all(part.exact for part in traces),
    }


def restricted(summary: Summary, anchor: Shared, kept: Array) -> tuple[Summary, Array]:
    """A `profile` with beta integrated out under a flat prior, as in REML, and beta's covariance."""
    cov, log_det, shares = restricted_terms(summary["parts"], _rates(anchor), kept)
    found = {"value": summary["value"] + 0.5 * log_det, "slope": summary["slope"] - 0.5 * shares}
    return {name: summary[name] for name in LIKELIHOOD} | found, cov


def _linear_share(score: float, information: float) -> float:
    """How much of the likelihood's term in rho itself to keep, given rho's score and Fisher information.

    Under the model the score is noise, and the likelihood is better taken as quadratic in rho's coordinate.
    It is kept where it stands clear of that noise, by four standard deviations, or where there is next to no
    other curvature.
    """
    if score <= 0:
        return 0.0
    return max(1 - 4**2 * max(information, 0) / score**2, 1 / (1 + (information / _PLATEAU) ** 2))


class AnchoredLikelihood:
    """The likelihoods for (s, tau, rho) of n subjects, or of those that are `used`.

    At a step d from the anchor, in the coordinates (log s, log tau, -log(1 - rho)), a log-likelihood is

        value + slope' d - misfit / 2 * exp(direction' d) - d' curvature d / 2 + score (1 - e^-u - u).

    It has the right gradient and Fisher information at the anchor. `misfit` is the sum of squared
    standardised residuals and `direction` the gradient of its logarithm, so the form is exact when s and tau
    change by one factor. `value` has the log-determinants only where a bound was asked for.

    u is the step in rho's coordinate, and `score` (stored as `lean`) the score in it. That term has no value
    or gradient at the anchor. It turns the line score * u into score * (1 - e^-u), which is linear in rho
    itself. Images smoother than any rho can explain have such a likelihood, and next to no Fisher
    information.

    `exact_in_tau` holds where tau acts only through the walks' prior. `noise` holds each subject's log s at a
    value of its own.
    """

    def __init__(
        self,
        summaries: Summaries,
        *,
        exact_in_tau: bool = False,
        noise: Array | None = None,
        used: Array | bool = True,
    ) -> None:
        self._exact_in_tau = exact_in_tau
        self._noise = noise
        self._used = used
        self._anchor = summaries["anchor"]
        self._direction = summaries["direction"]
        self._value, self._slope, self._misfit, self._curvature, rho_score = (
            (summaries[name].T * used).T for name in ("value", "slope", "misfit", "curvature", "lean")
        )
        self._rho_score = rho_score * _linear_share(
            float(rho_score.sum()), float(self._curvature[:, _RHO, _RHO].sum())
        )

    def _step(self, shared: Shared) -> Array:
        step = shared.coordinates - self._anchor
        if self._noise is not None:
            step[:, _NOISE] = self._noise - self._anchor[:, _NOISE]
        return step * np.reshape(self._used, (-1, 1))

    def _misfits(self, step: Array) -> Array:
        return self._misfit * np.exp(np.einsum("ia,ia->i", self._direction, step))

    def misfits(self, shared: Shared) -> Array:
        return self._misfits(self._step(shared))

    def __call__(self, shared: Shared) -> Array:
        step = self._step(shared)
        gradient = self._slope - 0.5 * np.einsum("iab,ib->ia", self._curvature, step)
        total = self._value + np.einsum("ia,ia->i", gradient, step) - 0.5 * self._misfits(step)
        return total - self._rho_score * (np.expm1(-step[:, _RHO]) + step[:, _RHO])

    def scores(self, shared: Shared) -> Array:
        """(n, 3): the gradient of each subject's log-likelihood."""
        step = self._step(shared)
        scores = self._slope - np.einsum("iab,ib->ia", self._curvature, step)
        scores -= 0.5 * self._misfits(step)[:, None] * self._direction
        scores[:, _RHO] += self._rho_score * np.expm1(-step[:, _RHO])
        return scores

    def fisher(self, weights: Array | float = 1.0) -> Array:
        """Fisher's information, summed over the subjects, each at its own anchor."""
        total: Array = (self._curvature.T * weights).T.sum(axis=0)
        return total + (self._direction.T * self._misfit * weights / 2) @ self._direction

    def information(self, weights: Array | float = 1.0) -> Array:
        total = self.fisher(weights)
        total[_RHO, _RHO] += max(self._rho_score.sum(), 0)
        return total

    def stretched(self, shared: Shared, weights: Array) -> bool:
        """Whether `shared` is too far from most anchors for the expansion to hold."""
        step = self._step(shared)
        distances = np.array([step[:, _NOISE] - step[:, _TAU] * (not self._exact_in_tau), step[:, _RHO]])
        # Near rho = 1 its coordinate can move far and change nothing that the data can tell.
        allowed = _STRETCHED, max(_STRETCHED, 4 / math.sqrt(abs(self.information()[_RHO, _RHO]) + 1e-9))
        return bool((np.average(distances**2, axis=1, weights=weights) > np.square(allowed)).any())


class AnchoredEvidence(Evidence):
    """The paper's model, from the summaries of `profile`."""

    def __init__(self, summaries: Summaries, *, exact_in_tau: bool = False) -> None:
        super().__init__(summaries["origin"], summaries["observations"])
        self.governed[TAU.name] = summaries["field_values"]
        self.solved = summaries["solved"]
        self.exact = bool(summaries["exact"].all())
        self._summaries = summaries
        self._exact_in_tau = exact_in_tau
        self._likelihood = AnchoredLikelihood(summaries, exact_in_tau=exact_in_tau)
        parts = np.moveaxis(summaries["parts"], 1, 0)
        self._precision = parts[..., :-1].copy()
        self._linear = parts[..., -1].copy()

    def messages(self, shared: Shared, thetas: Array, priors: Priors) -> Quadratic:
        noise, tau, rho = shared.values()
        tau = 1.0 if self._exact_in_tau else tau
        # Plain sums, not a matrix product, so that subjects with equal parts get equal bits.
        linear, precision = (
            noise * parts[0] + tau * parts[1] + -tau * rho * parts[2]
            for parts in (self._linear, self._precision)
        )
        return Quadratic(self._likelihood(shared)[None], linear[None], precision[None])

    def scale(self) -> Scale:
        return Scale(residual_scale(self._summaries))

    def misfit(self, shared: Shared, thetas: Array, priors: Priors, membership: Array) -> tuple[Array, Array]:
        return self._likelihood.misfits(shared), self._summaries["freedom"]

    def information(self) -> Array:
        return self._likelihood.information()

    def stretched(self, shared: Shared, discounts: Array) -> bool:
        return self._likelihood.stretched(shared, discounts * self.observations)


class FieldEvidence(CellEvidence):
    """The cells' likelihood, times the anchored one of what they leave."""

    def __init__(self, study: Screened, pooled: Pooled, *, exact_in_tau: bool = False) -> None:
        super().__init__(study, pooled)
        summaries = study.summaries
        held = -np.log(self.noise_variances) if pooled.settled else None
        intact = study.intact
        self._field = AnchoredLikelihood(summaries, exact_in_tau=exact_in_tau, noise=held, used=intact)
        self.governed[TAU.name] = summaries["field_values"] * intact
        if not pooled.settled:
            self.governed[NOISE.name] = self.observations * intact
            rough = summaries["roughness"][intact & (summaries["roughness"] > 0)]
            self.ceilings = {NOISE.name: 1 / (_LEAST_NOISE * float(np.median(rough)))} if len(rough) else {}
        self.solved = summaries["solved"]
        self.exact = bool(summaries["exact"].all())

    def messages(self, shared: Shared, thetas: Array, priors: Priors) -> Quadratic:
        cells = super().messages(shared, thetas, priors)
        return cells._replace(constant=cells.constant + self._field(shared))

    def misfit(self, shared: Shared, thetas: Array, priors: Priors, membership: Array) -> tuple[Array, Array]:
        if self.pooled.settled:
            return super().misfit(shared, thetas, priors, membership)
        return self._field.misfits(shared), self._study.summaries["freedom"] * self._study.intact

    def information(self) -> Array:
        """Where the noise is settled, the field tells nothing more about s."""
        total = self._field.information()
        if self.pooled.settled:
            total[_NOISE] = 0
            total[:, _NOISE] = 0
        total[_NOISE, _NOISE] += self._freedom.sum() / 2
        return total

    def coupling(self, discounts: Array) -> Array | None:
        """A subject's noise level is shrunk to the population's, as far as its own visits do not show it."""
        if not self.pooled.settled:
            return None
        total = np.zeros((len(FIELD_PARAMETERS),) * 2)
        total[:, _NOISE] = self._field.information(
            discounts / (1 + self.pooled.noise.weight * self._freedom)
        )[_NOISE]
        total[_NOISE] = 0
        return total

    def stretched(self, shared: Shared, discounts: Array) -> bool:
        return self._field.stretched(shared, discounts * self.observations)

    def warnings(self, shared: Shared) -> list[str]:
        found = super().warnings(shared)
        if shared[NOISE.name] >= 0.999 * self.ceilings.get(NOISE.name, np.inf):
            found.append(
                "the noise cannot be told from the field: the images are smooth, and have too few visits to "
                "show it. Its variance is set to a hundredth of that between neighbours. Effects and "
                "clusters hold; to estimate the noise, give repeated visits or unsmoothed images"
            )
        if not self._study.summaries["freedom"].any():
            found.append(
                "the design has a coefficient for every location, which leaves nothing to tell tau and rho; "
                "for a mean that all subjects share at each location, use common_space"
            )
        return found


def _dot(left: Array, right: Array) -> float:
    return float(np.einsum("k,k->", left, right, dtype=float))


def _roughness(layout: GraphLayout, residuals: LeastSquares) -> float:
    """Half the mean squared difference between neighbours, which bounds the noise's variance from above."""
    unit = np.sqrt(residuals.between / residuals.observations) or 1.0
    z = layout.embed(residuals.means / unit)
    seen = layout.embed((residuals.counts > 0).astype(np.float32))
    around = neighbour_sum(layout.links, seen)
    pairs = _dot(seen, around)
    return unit**2 * max(_dot(z, z * around - neighbour_sum(layout.links, z)), 0) / pairs if pairs else 0.0


def _neighbour_moments(subject: Subject, residuals: LeastSquares) -> Array:
    """Per location: z' D+ z, z' D z and |D z|^2 over D+; what unit noise adds to those; the roughness."""
    layout = layout_of(subject.graph, double=True)
    z = layout.embed(residuals.means)
    inverse = reciprocal(layout.degree)
    errors = layout.embed(1 / np.maximum(residuals.counts, 1))
    around = neighbour_sum(layout.links, z)
    own = _dot(z, z * layout.degree), _dot(z, around), _dot(around, around * inverse)
    of_noise = _dot(errors, layout.degree), 0.0, pair_sums(squared(layout.links), errors, inverse)[1]
    return np.array([*own, *of_noise, _roughness(layout, residuals) * layout.size]) / layout.size


def _moment_estimates(moments: Sequence[Array], locations: int, noise: float) -> dict[str, float]:
    """Values of s, tau and rho to start from, for one field. `noise` is its variance, or 0 if unknown.

    Under a CAR law, rho is the regression of a value on its neighbours' mean (Besag, 1975). It exceeds 1 only
    in images that are smoother than the model can be, even without noise.
    """
    *typical, rough = np.median(moments, axis=0)
    seen, of_noise = np.reshape(typical, (2, 3))
    noise = noise or rough * (_LEAST_NOISE if seen[1] > seen[2] else 0.5)
    own, cross, around = np.maximum(seen - noise * of_noise, 0.1 * seen * [1, 0, 1] + 1e-3 * noise * of_noise)
    rho = float(np.clip(cross / around if around else 0, *_RHO_RANGE))
    if cross > around * (1 + 3 / math.sqrt(locations)):  # by no mere chance
        rho = RHO.value(MAX_RHO_COORDINATE)
    if not noise:
        return {}
    # The conditional variance of a value given its neighbours, kept from 0 where the noise was overstated.
    conditional = max(own - rho * cross, 0.1 * (seen[0] - seen[1]), 1e-3 * noise)
    return {"noise_precision": 1 / noise, "tau": 1 / conditional, "rho": rho}
