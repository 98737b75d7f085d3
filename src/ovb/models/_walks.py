"""A random walk at each location: the temporal model's latent term.

    L_itk = mu_itk,   mu_itk - mu_i,t-1,k ~ N(0, gap_t / theta),   with one theta for each cluster.

A Kalman filter integrates the walks out, so a summary is exact at every (s, theta). `_series.py` has the
filter's blocks, and the paper's model.

Any rotation of K independent walks gives K independent walks. So by default they are split into those of the
cells, scaled to unit length, and the locations' *departures* from them. The cells' series alone hold the
design and the visit effects, and start where the design puts them. The departures' likelihood is kept as a
table.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ovb.base._errors import InputError
from ovb.base._options import FitOptions, PriorOptions
from ovb.base._types import Array
from ovb.kernels._restricted import restricted_sums
from ovb.kernels._small import eliminate_all, generalised_inverse
from ovb.kernels._walks import smooth_series, step_grams
from ovb.models._cells import Cells, cells_of, column_counts, series_summaries, single_summary
from ovb.models._context import Context
from ovb.models._evidence import NO_NOISE, Belief, Coefficients, Evidence, Findings, Forms, Scale, step_gaps
from ovb.models._least_squares import ROUNDING, design_times
from ovb.models._model import Predictive, Surface
from ovb.models._noise import NoiseLaw, Profile, fit_law
from ovb.models._outliers import GOLDEN, TIME, Visits, visit_ranges
from ovb.models._parameters import NOISE, Shared
from ovb.models._pooled import Pooled
from ovb.models._priors import Priors
from ovb.models._quadratic import Quadratic
from ovb.models._series import Block, SeriesEvidence, blocks, by_gaps, summarise_series
from ovb.models._summaries import Ragged, Summaries, Summary
from ovb.models._terms import Latent, Screened
from ovb.models._variances import Restricted, fit_term, is_present
from ovb.study._sources import SeriesBlock
from ovb.study._subject import Design, Subject

# The rows of `roles`: a series' multiple of a level that all locations share; the number of locations behind
# it; its kind; and whose columns can give it any constant.
LEVEL, SIZE, KIND, SPANNED = range(4)
MEAN, CONTRAST, SLOPE, KINDS = range(4)  # of all locations, between classes, and of a covariate
BY_NONE, BY_FIXED, BY_OWN = range(3)
_SINGLE_ROLES = np.array([[1.0], [0], [MEAN], [BY_NONE]])  # a size of 0 leaves no room for a visit effect

_TERMS = 40  # of a table's Chebyshev series, which are then right to 1e-7 for 1,000 visits
# `echoes` is the stored name of the steps' autocorrelations.
_NO_DEPARTURES = {"tables": np.empty((0, 4, _TERMS)), "table_sizes": np.empty((0, 4)), "echoes": np.zeros(2)}
_LAGS = range(2, 8)  # between steps that share no noise
_PRIOR_PAIRS = 10  # a subject with so many pairs of steps gets a dispersion halfway to its own
_CLEAR_DISPERSION = 1.25  # a smaller one would widen the intervals by under 12%, and is ignored
_LAW_SUBJECTS = 2000  # who show the law of the noise
_CHUNK = 4096  # subjects whose profiles are in memory at once
_LARGEST_RATIO = 1e5  # of a step's variance to the noise's
_SEARCH_NODES = 12  # in the log of that ratio
_PROFILE_NODES = 48
_NEGLIGIBLE = 12.0  # a fall in the log-likelihood
_VAGUE_STEPS = 3.0  # the standard deviation of a subject's log step variance, before its cluster is known
_START_DEGREES = 4  # of the law by which the variance of the departures' starts differs between subjects
_DIFFUSE = 1e8  # a start's variance, over the noise's, that leaves it free
# A subject's noise level is integrated over this many posterior standard deviations either way. Its
# likelihood is filtered at five Chebyshev points, and interpolated between them.
_FILTERED = -3.25 * np.cos(np.pi * np.arange(5) / 4)
_SUMMED = np.linspace(_FILTERED[0], _FILTERED[-1], 17)
_INTERPOLATION = np.vander(_SUMMED, 5) @ np.linalg.inv(np.vander(_FILTERED))


class Walks(Latent):
    has_walks = True
    ragged = ("series", "times", "roles")
    centred_ragged = ("series", "roles", "tables", "table_sizes", "visits")
    clusters_move_shared = True  # s and theta trade off

    def __init__(self, options: FitOptions) -> None:
        super().__init__(options)
        self.table_of = SeriesTable

    def start(self, scale: Scale) -> tuple[Shared, float]:
        """A step's variance is split evenly between the walk and the noise at its two ends."""
        return Shared.of(self.parameters, {"noise_precision": 3 / scale.variance}), 3 / scale.step_variance

    def summarise(self, subject: Subject, context: Context) -> Summary:
        return summarise_series(subject)

    def evidence(self, summaries: Summaries, pooled: Pooled | None) -> Evidence:
        return SeriesEvidence(summaries)

    def _walks(self, subject: Subject, belief: Belief, context: Context) -> tuple[Array, Array, Array]:
        """X beta, and the walks' means and variances."""
        assert context.priors is not None
        fitted = design_times(subject, belief.beta_mean)
        start = context.priors.walk_mean, context.priors.walk_variance
        series = subject.y - fitted, step_gaps(subject.times), *start, 1 / context.shared["noise_precision"]
        walks, squares = np.zeros((2, *fitted.shape))
        for probability, theta in zip(belief.membership, belief.thetas, strict=True):
            if probability > 1e-12:
                means, variances = smooth_series(*series, 1 / theta)
                walks += probability * means
                squares += probability * (variances + (means - start[0]) ** 2)
        return fitted, walks, np.maximum(squares - (walks - start[0]) ** 2, 0)

    def surface(self, subject: Subject, belief: Belief, context: Context) -> Surface:
        fitted, walks, _ = self._walks(subject, belief, context)
        return Surface(fitted + walks, walks=walks)

    def latent_variance(self, subject: Subject, belief: Belief, context: Context) -> Array:
        return self._walks(subject, belief, context)[2]

    def centred_summary(self, subject: Subject, context: Context) -> Summary:
        """`origin` covers the fixed columns too. `stepped` counts the own ones that the steps determine."""
        columns = column_counts(subject)
        if subject.y.shape[1] == 1:
            single = single_summary(subject)
            common = {name: single[name] for name in ("visits", "observations", "columns")}
            return (
                common
                | _NO_DEPARTURES
                | _about_origin(single["cells"].swapaxes(1, 2), _SINGLE_ROLES, columns[0])
            )
        cells = cells_of(subject)
        frame = Frame.of(cells)
        summary = {
            "visits": visit_ranges(subject, cells.means()),
            "observations": cells.residuals.observations,
            "columns": columns,
        }
        summary |= _about_origin(cell_series(cells, frame), frame.roles, columns[0])
        free_share = 1 - cells.residuals.rank / cells.residuals.locations
        if free_share <= 0 or not cells.residuals.squares:
            return summary | _NO_DEPARTURES
        residuals = subject.y - cells.basis.expand(cells.estimates, subject.y.shape[1])
        values = residuals[:, None]
        copies = np.ones(residuals.shape[1])
        if len(residuals) < _TERMS:  # then it is quicker to compress the locations that have the same gaps
            parts = zip(
                *by_gaps(Subject(residuals, Design((), np.empty((len(residuals), 1, 0))))), strict=True
            )
            values, (_, copies) = (np.concatenate(part, axis=-1) for part in parts)
        tables = _tabulated(values, copies * free_share, subject.times)
        return summary | tables | {"echoes": _step_autocorrelations(residuals)}

    def centred_series(self, block: SeriesBlock) -> Summaries | None:
        if block.design.size or block.fixed.size:
            return None
        single = series_summaries(block)
        columns = {name: single[name] for name in ("visits", "observations", "columns")}
        alike = _NO_DEPARTURES | {"roles": _SINGLE_ROLES, "origin": np.empty(0), "stepped": np.array(0)}
        return Summaries(columns | {"series": single["cells"]}).with_all(alike, self.centred_ragged)

    def upgraded(self, summaries: Summaries) -> Summaries:
        """Format 2 kept the departures themselves."""
        if "departures" not in summaries.columns:
            return summaries
        columns = dict(summaries.columns)
        departures = columns.pop("departures")
        copies = columns.pop("copies")
        rows = [_NO_DEPARTURES] * len(summaries)
        for i in np.flatnonzero(departures.shapes[:, 0]):
            rows[i] = _tabulated(departures[i], copies[i][0], summaries["visits"][i][:, TIME])
        return Summaries(
            columns | {name: Ragged.of([row[name] for row in rows]) for name in ("tables", "table_sizes")}
        )

    def centred_pool(self, study: Screened, discounts: Array) -> Pooled:
        """The dispersion, the noise levels, and then the starts and the visit effects."""
        visits = study.table.visits
        dispersion = _common_dispersion(study.summaries["echoes"] * study.intact[:, None], discounts)
        series = Series(study, dispersion)
        gap = visits.mean_gap()
        fixed = series.fixed_from_steps(gap)
        restricted = _Restricted(series, series.about(fixed, 0.0), gap)
        informed = np.flatnonzero(restricted.informative & (discounts > 0))
        if len(informed):
            sample = informed[:: 1 + len(informed) // _LAW_SUBJECTS]
            profile = restricted.profile(sample)
            law = fit_law(profile, discounts[sample])
            step = float(np.average(_own_variances(profile, law, None)[2], weights=discounts[sample]))
            wanders = restricted.shows_walks(sample, discounts[sample])
        else:  # without steps only the differences between subjects show the units
            ends = np.array([visits.low[study.kept], visits.high[study.kept]])
            if restricted.freedom.any() or not np.var(ends) > ROUNDING * np.mean(ends**2):
                raise InputError(NO_NOISE)
            law = NoiseLaw(float(np.var(ends)) / 3)
            step = law.mean / gap
            wanders = True
        pooled = Pooled(
            law, law.weight > 0, law, fixed=fixed, step=step, gap=gap, dispersion=dispersion, wanders=wanders
        )
        return self._with_starts_and_shifts(series, discounts, pooled)

    def _with_starts_and_shifts(self, series: Series, discounts: Array, pooled: Pooled) -> Pooled:
        """Given the law of the noise."""
        noise = np.full(len(series), pooled.noise.mean)
        step = np.full(len(series), pooled.step)
        if len(images := series.departures.owners):  # whose departures show their own variances well
            location, variance, step[images] = _Restricted.of(series, pooled).own_variances(images, pooled)
            noise[images] = np.exp(location + variance / 2)
        pooled = _with_starts(series, pooled, noise, step, self.options.priors)
        return _with_shifts(series, pooled, noise, step, discounts)

    def centred_given_fixed(self, study: Screened, discounts: Array, pooled: Pooled) -> Pooled:
        """The walks start from what the fixed terms leave."""
        return self._with_starts_and_shifts(Series(study, pooled.dispersion), discounts, pooled)

    def centred_forms(self, study: Screened, pooled: Pooled) -> Forms:
        return Series(study, pooled.dispersion).equal_noise_forms(pooled, pooled.noise.mean)

    def centred_evidence(self, study: Screened, pooled: Pooled) -> Evidence:
        return WalkEvidence(study, pooled)

    def centred_posterior(
        self, subject: Subject, belief: Belief, law: Coefficients, context: Context, *, with_variance: bool
    ) -> tuple[Surface, Predictive]:
        """Kalman smoothing, at the subject's own noise level."""
        pooled = context.pooled
        assert pooled is not None
        noise = 1 / context.shared["noise_precision"]
        degrees = float(pooled.noise.degrees(np.array(0.0)))
        if pooled.settled and not np.isnan(subject.y).all():
            evidence = WalkEvidence(self.unscreened(self.centred_summary(subject, context)), pooled)
            noise = float(evidence.noise_variances[0])
            degrees = 1 + 2 / float(evidence.log_noise[1][0])  # as in `NoiseLaw.lognormal`
        surface, variance = _smoothed(subject, belief, law, pooled, noise)
        return surface, Predictive(surface.fitted, variance + noise, noise, degrees)


@dataclass(frozen=True, eq=False)
class Frame:
    """`forward` (S, p) takes the cells to orthonormal series, the first of which is the mean's."""

    forward: Array
    roles: Array

    @classmethod
    def of(cls, cells: Cells) -> Frame:
        """By Cholesky's factor of the cells' mean Gram matrix, rotated so that the constant comes first."""
        visits = np.count_nonzero(cells.residuals.visit_counts)
        kept = cells.residuals.kept
        gram = cells.residuals.gram / visits
        level = cells.basis.is_level
        forward = np.linalg.solve(np.linalg.cholesky(gram[np.ix_(kept, kept)]), gram[kept])
        axes = np.linalg.qr((forward @ level)[:, None], mode="complete")[0]
        forward = axes.T @ forward * np.sign(axes[:, 0] @ forward @ level)
        roles = np.zeros((SPANNED + 1, len(forward)))
        size = cells.residuals.observations / visits
        roles[LEVEL, 0] = math.sqrt(size)
        roles[SIZE] = size
        roles[KIND, 1:] = np.where(level[kept][1:], CONTRAST, SLOPE)
        return cls(forward, roles)


def spanned(design: Array, own: int) -> Array:
    """For each series of `design` (T, q, S), whose columns can make it constant and the others zero."""
    found = np.full(design.shape[2], float(BY_NONE))
    flat = design.swapaxes(1, 2).reshape(-1, design.shape[1])
    for count, whose in ((design.shape[1], BY_FIXED), (own, BY_OWN)):
        columns = flat[:, :count]
        sums = design[:, :count].sum(axis=0)
        explained = (sums * (generalised_inverse(columns.T @ columns)[0] @ sums)).sum(axis=0)
        found[explained > (1 - 1e-8) * len(design)] = whose
    return found


def cell_series(cells: Cells, frame: Frame) -> Array:
    """(T, q + 1, S), with y last, which is NaN at a visit that lacks a cell."""
    whole = (np.einsum("tjj->tj", cells.covs) > 0)[:, cells.residuals.kept].all(axis=1)
    estimates = np.where(whole[:, None], cells.estimates, np.nan)
    return np.concatenate([cells.basis.rows, estimates[..., None]], axis=2).swapaxes(1, 2) @ frame.forward.T


def _about_origin(series: Array, roles: Array, own: int) -> Summary:
    """The steps say what they can about the coefficients; the first values settle the rest."""
    if series.shape[1] == 1:
        return {"series": series, "roles": roles, "origin": np.empty(0), "stepped": 0}
    series = np.ascontiguousarray(series)
    roles = roles.copy()
    roles[SPANNED] = spanned(series[:, :-1], own)
    of_steps, of_starts = step_grams(series)
    gram = of_steps + 1e-6 * of_starts
    origin = generalised_inverse(np.ascontiguousarray(gram[:-1, :-1]))[0] @ gram[:-1, -1]
    series[:, -1] -= origin @ series[:, :-1]
    stepped = generalised_inverse(np.ascontiguousarray(of_steps[:own, :own]))[1]
    return {"series": series, "roles": roles, "origin": origin, "stepped": stepped}


def _tabulated(values: Array, copies: Array, times: Array) -> Summary:
    """The `restricted_sums` of series (T, 1, S), as Chebyshev series that hold at all variances v and w.

    They scale with v + w / high, and otherwise depend on x = log((w + low v) / (w + high v)), which is
    bounded. `low` and `high` bracket the ratios w / v at which the steps' covariance would be singular if w
    were negative, so every singularity lies pi away from the real x, and the series converge quickly.
    """
    gaps = step_gaps(times, 0.0)
    low, high = (1 / (len(times) * gaps.sum()), 4 / gaps[1:].min()) if len(times) > 1 else (1.0, 4.0)
    angles = np.pi * (np.arange(_TERMS) + 0.5) / _TERMS
    noise = -np.expm1(math.log(low / high) * (1 + np.cos(angles)) / 2) / (1 - low / high)
    seen = ~np.isnan(values[:, 0])
    out = np.zeros((1, 1, 1, _TERMS)), np.zeros((1, 3, _TERMS))
    series = np.ascontiguousarray(values, float), seen.astype(float), gaps[:, None].copy()
    restricted_sums(
        series, copies, np.zeros(len(copies), np.int64), noise[None], (1 - noise[None]) * high, out
    )
    table = np.vstack([out[0][0, 0], out[1][0]]) @ np.cos(np.outer(angles, np.arange(_TERMS))) * 2 / _TERMS
    table[:, 0] /= 2
    starts = copies @ seen.any(axis=0)
    return {
        "tables": table[None],
        "table_sizes": np.array([[copies @ seen.sum(axis=0) - starts, starts, low, high]]),
    }


class Departures(NamedTuple):
    """The tables of the subjects who have them, each weighted down by its dispersion."""

    owners: Array
    tables: Array  # (m, 4, terms)
    steps: Array  # (m,) the effective numbers of steps
    starts: Array  # and of series
    low: Array
    high: Array

    def sums(self, noise: Array, step: Array, rows: Array | slice = slice(None)) -> Array:
        """(4, rows, M) at variances (rows, M): y' V^-1 y and log det V of the steps, and the sums over the
        series of the estimated start's square and of its variance.
        """
        low = self.low[rows, None]
        high = self.high[rows, None]
        x = 2 * np.log((step + low * noise) / (step + high * noise)) / np.log(low / high) - 1
        polynomials = np.cos(np.arccos(x.clip(-1, 1))[:, None] * np.arange(_TERMS)[:, None])
        sums = (self.tables[rows] @ polynomials).swapaxes(0, 1)
        scale = noise + step / high
        sums[0] /= scale
        sums[1] += self.steps[rows, None] * np.log(scale)
        sums[3] *= scale
        return sums

    def deviances(self, variances: Variances, subjects: int) -> Array:
        """(2, subjects): y' V^-1 y and log det V, with the starts under their law."""
        found = np.zeros((2, subjects))
        if len(self.owners):
            noise, step = (np.reshape(_of(x, self.owners), (-1, 1)) for x in variances[:2])
            squares, log_det, start_squares, errors = self.sums(noise, step)[..., 0]
            total = variances.starts[-1] + errors / self.starts  # exact where the locations have equal gaps
            found[:, self.owners] = squares, log_det + self.starts * np.log(total)
            if variances.everywhere:
                found[0, self.owners] += start_squares / total
            else:  # Student's t, or a first image rougher than most would pass for noise
                found[0, self.owners] += (self.starts + _START_DEGREES) * np.log1p(
                    start_squares / total / _START_DEGREES
                )
        return found


def _step_autocorrelations(residuals: Array) -> Array:
    """The sum over pairs of steps of a square whose mean is 1 for independent locations, and their number.

    Real locations move together, so chance makes a subject's steps look far more like a walk, or less, than K
    independent series could, which would make clusters. Steps two or more visits apart are uncorrelated
    whatever theta and the noise, so the size of their correlations shows how many independent series there
    are.
    """
    steps = np.diff(residuals, axis=0)
    seen = ~np.isnan(steps)
    steps = np.nan_to_num(steps).astype(float, copy=False)
    variances = np.einsum("tk,tk->t", steps, steps) / np.maximum(seen.sum(axis=1), 1)
    total = np.zeros(2)
    for lag in _LAGS:
        products = np.einsum("tk,tk->t", steps[lag:], steps[:-lag])
        freedom = np.count_nonzero(seen[lag:] & seen[:-lag], axis=1) - 1
        expected = variances[lag:] * variances[:-lag] * (freedom + 1) ** 2 / np.maximum(freedom, 1)
        usable = (freedom > 0) & (expected > 0)
        total += np.sum(products[usable] ** 2 / expected[usable]), usable.sum()
    return total


def _common_dispersion(autocorrelations: Array, discounts: Array) -> float:
    """K over the number of independent series; 1 unless it is clearly more."""
    total, pairs = discounts @ autocorrelations
    if not pairs:
        return 1.0
    error = np.sqrt(4 / pairs)  # a square has the variance 2, and neighbouring pairs share steps
    return float(total / pairs) if total / pairs > max(1 + 3 * error, _CLEAR_DISPERSION) else 1.0


class Variances(NamedTuple):
    """`noise`, `step` and `factor` are numbers, or arrays with one for each subject."""

    noise: Array | float
    step: Array | float
    starts: Array  # for each kind and then for a departure; the former are those of a mean over the locations
    shifts: Array = np.zeros(KINDS)  # of the visit effects
    factor: Array | float = 1.0  # on the shifts
    everywhere: bool = False  # every walk has the last of the `starts`, whatever the design


def _of(values: Array | float, owners: Array) -> Array | float:
    return values[owners] if isinstance(values, np.ndarray) else values


def start_variances(roles: Array, variances: Variances) -> Array | float:
    """A series to which its subject's own columns can add any constant starts at zero."""
    if variances.everywhere:
        return float(variances.starts[-1])
    return np.maximum(roles[SIZE], 1) * variances.starts[roles[KIND].astype(int)] * (roles[SPANNED] != BY_OWN)


def _of_first_series(series: Ragged, column: int) -> Array:
    """`series[i][:, column, 0]` for all the subjects, end to end."""
    lengths, columns, widths = series.shapes.T.astype(np.int64)
    visits = np.arange(series.row_starts[-1]) - np.repeat(series.row_starts[:-1], lengths)
    firsts = np.repeat(series.starts[:-1] + column * widths, lengths)
    return series.values[firsts + visits * np.repeat(columns * widths, lengths)]


def variances_of(pooled: Pooled, noise: Array | float, step: Array | float) -> Variances:
    """A subject's visit effects grow with its noise variance."""
    factor = noise / pooled.noise.mean if pooled.noise.weight else 1.0
    shifts = pooled.variances if len(pooled.variances) else np.zeros(KINDS)
    return Variances(
        noise, step, pooled.starts[-KINDS - 1 :], shifts, factor, everywhere=len(pooled.starts) == 1
    )


class SeriesTable:
    """The visits of many subjects. The designs have `own` columns, and then `fixed` ones."""

    def __init__(self, summaries: Summaries) -> None:
        self.own, self.fixed = (int(count) for count in summaries["columns"][0])
        self._series = series = summaries["series"]
        self._roles = summaries["roles"]
        lengths = series.shapes[:, 0]
        values = _of_first_series(series, self.own + self.fixed)
        for column, coefficients in enumerate(summaries["origin"].T):
            values += _of_first_series(series, column) * np.repeat(coefficients, lengths)
        single = np.repeat(summaries["visits"].shapes[:, 1] == 1, lengths)
        self.visits = Visits.of(summaries["visits"], values[single], self.mean_rows)

    def mean_rows(self, subjects: Array) -> Array:
        """(visits, q): the design's mean row over the locations, for each visit of these subjects."""
        series = self._series.take(subjects)
        levels = np.repeat(self._roles.values[self._roles.starts[subjects]], series.shapes[:, 0])
        columns = [_of_first_series(series, column) / levels for column in range(self.own + self.fixed)]
        return np.reshape(columns, (-1, len(levels))).T


class Series:
    """A study's series, in blocks for the filter, without the visits that were set aside."""

    def __init__(self, study: Screened, dispersion: float) -> None:
        summaries = study.summaries
        visits = study.table.visits
        self.own = study.table.own
        self.fixed = study.table.fixed
        self.origin = summaries["origin"]
        self.stepped = summaries["stepped"]
        self.visits = visits
        self.cells = []
        times = Ragged(visits.times, summaries["series"].shapes[:, :1])
        for block in blocks(summaries["series"], summaries["roles"], times, 0.0):
            if not study.intact[block.owners].all():
                kept = study.kept[visits.starts[block.owners] + np.arange(len(block.values))[:, None]]
                block = replace(
                    block.widened, values=block.values * kept[:, None], seen=block.widened.seen * kept
                )
            self.cells.append(block)
        self.images = owners = np.flatnonzero(summaries["tables"].shapes[:, 0])
        used = study.intact[owners]
        weights = np.ones(len(owners))
        if dispersion > 1:  # each subject's own, shrunk towards the common one
            total, pairs = summaries["echoes"][owners].T
            weights = np.minimum((pairs + _PRIOR_PAIRS) / (total + _PRIOR_PAIRS * dispersion), 1)
        steps, starts, low, high = summaries["table_sizes"].rows.T
        whole = (
            owners,
            summaries["tables"].rows * weights[:, None, None],
            steps * weights,
            starts * weights,
            low,
            high,
        )
        self.departures = Departures(*(part[used] for part in whole))
        self.cell_steps = np.zeros(len(self))
        self.observations = np.bincount(
            self.departures.owners, self.departures.steps + self.departures.starts, len(self)
        ).astype(float)
        for block in self.cells:
            counts = np.broadcast_to(block.seen.sum(axis=0), len(block.owners))
            np.add.at(self.cell_steps, block.owners, np.maximum(counts - 1, 0))
            np.add.at(self.observations, block.owners, counts)

    def __len__(self) -> int:
        return len(self.origin)

    def about(self, fixed: Array, start: float, *, with_fixed: bool = False) -> list[Block]:
        """The cells' blocks, with y less the own origin, the fixed terms at `fixed`, and the mean `start`."""
        found = []
        for block in self.cells:
            values = block.values.copy()
            own = self.own
            values[:, -1] += np.einsum(
                "tcs,sc->ts", values[:, own:-1], self.origin[block.owners, own:] - fixed
            )
            values[:, -1] -= start * block.roles[LEVEL] * (block.roles[SPANNED] != BY_OWN) * block.seen
            columns = slice(None) if with_fixed else [*range(own), -1]
            found.append(replace(block, values=np.ascontiguousarray(values[:, columns])))
        return found

    def filter_cells(self, cells: list[Block], variances: Variances) -> tuple[Array, Array]:
        """Each subject's Z' V^-1 Z and log det V."""
        columns = cells[0].values.shape[1] if cells else self.own + 1
        gram = np.zeros((len(self), columns, columns))
        log_det = np.zeros(len(self))
        for block in cells:
            roles = block.alike_roles
            owners = block.owners
            noise = _of(variances.noise, owners)
            if variances.shifts.any():
                noise = (
                    noise
                    + _of(variances.factor, owners) * roles[SIZE] * variances.shifts[roles[KIND].astype(int)]
                )
            block.filter(
                0.0, 1.0, start_variances(roles, variances), noise, _of(variances.step, owners), gram, log_det
            )
        return gram, log_det

    def equal_noise_forms(self, pooled: Pooled, noise: float) -> Forms:
        """Averages over the population must not favour the subjects who happen to have little noise."""
        cells = self.about(np.zeros(self.fixed), pooled.start, with_fixed=True)
        variances = variances_of(pooled, noise, pooled.step)._replace(factor=1.0)
        return Forms(self.origin[:, : self.own], self.filter_cells(cells, variances)[0])

    def fixed_from_steps(self, gap: float) -> Array:
        """Gamma from the changes within subjects alone."""
        if not self.fixed:
            return np.zeros(0)
        cells = self.about(np.zeros(self.fixed), 0.0, with_fixed=True)
        gram = self.filter_cells(cells, Variances(1.0, 1 / gap, np.array([_DIFFUSE]), everywhere=True))[0]
        eliminate_all(gram, self.own)
        total = gram.sum(axis=0)[self.own :, self.own :]
        return generalised_inverse(total[:-1, :-1].copy())[0] @ total[:-1, -1]


class _Restricted:
    """What each subject's steps say about its noise and step variances, with starts and coefficients free.

    They are the steps of its departures, which have no visit effects, or else of its cells.
    """

    def __init__(self, series: Series, cells: list[Block], gap: float) -> None:
        self._series = series
        self._cells = cells
        self._gap = gap
        departures = series.departures
        self._rows = np.full(len(series), -1)
        self._rows[departures.owners] = np.arange(len(departures.owners))
        self.freedom = np.maximum(series.cell_steps - series.stepped, 0)
        self.freedom[series.images] = 0  # also where a visit that was set aside has spoilt the departures
        self.freedom[departures.owners] = departures.steps
        # The least ratio is one that no subject could tell from 0.
        least = 0.05 / max((self.freedom * np.diff(series.visits.starts)).max(), 1)
        self._range = math.log(least / gap), math.log(_LARGEST_RATIO / gap)

    @classmethod
    def of(cls, series: Series, pooled: Pooled) -> _Restricted:
        return cls(series, series.about(pooled.fixed, 0.0), pooled.gap)

    @cached_property
    def informative(self) -> Array:
        """(n,) whether a subject has steps that are not all zero."""
        visits = self._series.visits
        squares = self(np.arange(len(self.freedom)), np.full((len(self.freedom), 1), 1 / self._gap))[0][:, 0]
        sizes = np.fmax.reduceat(np.abs(visits.means), visits.starts[:-1])
        return (self.freedom > 0) & (squares > ROUNDING * self.freedom * sizes**2)

    def __call__(self, subjects: Array, ratios: Array) -> Array:
        """(2, subjects, M): y' V^-1 y and log det V at v = 1, for ratios (subjects, M) of w to v."""
        found = np.zeros((2, *ratios.shape))
        rows = self._rows[subjects]
        if (images := rows >= 0).any():
            found[:, images] = self._series.departures.sums(np.ones(1), ratios[images], rows[images])[:2]
        if images.all():
            return found
        ratios = ratios[~images]
        places = np.full(len(self._series), -1)
        places[subjects[~images]] = np.arange(len(ratios))
        size = self._series.own + 1
        grams = np.zeros((len(ratios), size, size, ratios.shape[1]))
        sums = np.zeros((len(ratios), 3, ratios.shape[1]))
        for block in self._cells:
            owners = places[block.owners]
            if len(chosen := np.flatnonzero(owners >= 0)):
                values, seen, gaps = (
                    x if x.shape[-1] == 1 else x.take(chosen, axis=-1)
                    for x in (block.values, block.seen, block.gaps)
                )
                restricted_sums(
                    (values, seen, gaps),
                    np.ones(len(chosen)),
                    owners[chosen],
                    np.ones_like(ratios),
                    ratios,
                    (grams, sums),
                )
        grams = np.ascontiguousarray(np.moveaxis(grams, -1, 1)).reshape(-1, size, size)
        of_own = eliminate_all(grams, size - 1).reshape(ratios.shape)
        found[:, ~images] = grams[:, -1, -1].reshape(ratios.shape), sums[:, 0] + of_own
        return found

    def _profiled(self, subjects: Array, log_ratios: Array) -> Array:
        """The log-likelihood at each subject's best v."""
        squares, log_det = self(subjects, np.exp(log_ratios))
        return -(self.freedom[subjects, None] * np.log(np.maximum(squares, 1e-300)) + log_det) / 2

    def profile(self, subjects: Array) -> Profile:
        """With each subject's nodes in the window of ratios that its likelihood does not rule out."""
        low, high = np.repeat(self._range, len(subjects)).reshape(2, -1)
        searching = np.arange(len(subjects))
        while len(searching):
            nodes = np.linspace(low[searching], high[searching], _SEARCH_NODES, axis=1)
            values = self._profiled(subjects[searching], nodes)
            likely = values >= values.max(axis=1, keepdims=True) - _NEGLIGIBLE
            first = np.maximum(likely.argmax(axis=1) - 1, 0)
            last = np.minimum(_SEARCH_NODES - likely[:, ::-1].argmax(axis=1), _SEARCH_NODES - 1)
            low[searching] = nodes[np.arange(len(nodes)), first]
            high[searching] = nodes[np.arange(len(nodes)), last]
            searching = searching[(last - first < _SEARCH_NODES / 2) & (nodes[:, 1] - nodes[:, 0] > 1e-6)]
        # Nodes that all subjects shared could be fitted by the step variances' law, so each gets its own
        # phase.
        phases = (0.5 + np.arange(len(subjects))[:, None] * GOLDEN) % 1
        spacing = ((high - low) / _PROFILE_NODES)[:, None]
        log_ratios = low[:, None] + spacing * (np.arange(_PROFILE_NODES) + phases)
        squares, log_det = self(subjects, np.exp(log_ratios))
        return Profile(
            self.freedom[subjects, None],
            np.maximum(squares, 1e-300),
            np.log(spacing) - log_det / 2,
            log_ratios,
        )

    def shows_walks(self, subjects: Array, discounts: Array) -> bool:
        """Whether one ratio for these subjects, each with its own noise, fits clearly better than none."""
        values = discounts @ self._profiled(
            subjects, np.tile(np.linspace(*self._range, _PROFILE_NODES), (len(subjects), 1))
        )
        return is_present(values.max() - values[0])

    def own_variances(self, subjects: Array, pooled: Pooled) -> Array:
        """`_own_variances` of these subjects, or the population's where a subject's steps say nothing."""
        found = np.tile([[pooled.noise.location], [pooled.noise.spread], [pooled.step]], len(subjects))
        informed = np.flatnonzero(self.informative[subjects])
        for start in range(0, len(informed), _CHUNK):
            chunk = informed[start : start + _CHUNK]
            found[:, chunk] = _own_variances(self.profile(subjects[chunk]), pooled.noise, pooled.step)
        return found


def _own_variances(profile: Profile, law: NoiseLaw, step: float | None) -> Array:
    """(3, n): the posterior mean and variance of log v, and the mean of w, whose law is vague."""
    logs, weights = profile.nodes(law.location, law.spread)
    assert profile.log_ratios is not None
    log_steps = logs + profile.log_ratios[..., None]
    if step is not None:
        weights -= ((log_steps - math.log(step)) / _VAGUE_STEPS) ** 2 / 2
    weights = np.exp(weights - logsumexp(weights, axis=(1, 2), keepdims=True))
    mean = np.einsum("imj,imj->i", weights, logs)
    variance = np.einsum("imj,imj->i", weights, (logs - mean[:, None, None]) ** 2)
    return np.array([mean, variance, np.einsum("imj,imj->i", weights, np.exp(log_steps))])


def _first_values(block: Block) -> tuple[Array, Array]:
    """Each series' first value, and whether it has any."""
    seen = block.widened.seen
    return block.values[seen.argmax(axis=0), -1, np.arange(seen.shape[1])], seen.sum(axis=0) > 0


def _with_starts(series: Series, pooled: Pooled, noise: Array, step: Array, given: PriorOptions) -> Pooled:
    """The laws of the walks' first values, by moments. They are widened where the series are few."""
    values = []
    roles = []
    for block in series.about(pooled.fixed, 0.0):
        first, found = _first_values(block)
        values.append(first[found] / np.sqrt(np.maximum(block.roles[SIZE, found], 1)))
        roles.append(block.roles[:, found])
    first = np.concatenate(values)
    role = np.concatenate(roles, axis=1)
    free = (role[KIND] == MEAN) & (role[SPANNED] == BY_NONE)
    mean = (
        given.walk_mean if given.walk_mean is not None else float(first[free].mean()) if free.any() else 0.0
    )
    if given.walk_variance:
        return replace(pooled, start=mean, starts=np.array([given.walk_variance]))
    starts = np.zeros(KINDS + 1)
    least = 2 * pooled.noise.mean + pooled.step * pooled.gap
    for kind in range(KINDS):
        if (chosen := (role[KIND] == kind) & (role[SPANNED] != BY_OWN)).any():
            size = np.maximum(role[SIZE, chosen], 1).mean()
            spread = np.mean((first[chosen] - mean * (kind == MEAN)) ** 2) - pooled.noise.mean / size
            starts[kind] = max(spread, least / size) * (1 + 25 / chosen.sum() ** 2)
    starts[-1] = pooled.noise.mean / 100
    if len(owners := series.departures.owners):
        *_, squares, errors = series.departures.sums(noise[owners, None], step[owners, None])
        starts[-1] = max((squares - errors).sum() / series.departures.starts.sum(), starts[-1])
    return replace(pooled, start=mean, starts=starts)


def _with_shifts(series: Series, pooled: Pooled, noise: Array, step: Array, discounts: Array) -> Pooled:
    """The visit effects' variances, one for each kind of cell. They add to those cells' noise."""
    cells = [block for block in series.about(pooled.fixed, pooled.start) if block.roles[SIZE].any()]
    images = series.departures.owners
    if not (series.cell_steps > series.stepped)[images].any():
        return pooled
    roles = np.concatenate([block.roles for block in cells], axis=1)
    of_noise = pooled.noise.mean / roles[SIZE].mean()

    def deviances(shifts: Array) -> Array:
        gram, log_det = series.filter_cells(
            cells, variances_of(replace(pooled, variances=shifts), noise, step)
        )
        log_det += eliminate_all(gram, series.own)
        return np.array([gram[:, -1, -1], log_det])[:, images] @ discounts[images]

    def restricted(shifts: Array) -> Restricted:
        """By differences. V is linear in the variances, so the information is the curvature of log det V."""
        here = deviances(shifts)
        score, information = np.zeros((2, KINDS))
        for kind in np.unique(roles[KIND]).astype(int):
            change = 1e-2 * (shifts[kind] + of_noise)
            behind, ahead = (
                deviances(shifts + side * change * (np.arange(KINDS) == kind)) for side in (-1, 1)
            )
            score[kind] = (behind - ahead).sum() / (4 * change)
            information[kind] = (2 * here - behind - ahead)[1] / (2 * change**2)
        return Restricted(-here.sum() / 2, score, np.diag(information))

    return replace(pooled, variances=fit_term(restricted, np.ones(KINDS, bool))[0], power=1.0)


class WalkEvidence(Evidence):
    """The subjects' likelihoods in the default model.

    Where noise levels differ, a subject's is integrated out under their law, for each theta. Were it held at
    its estimate, the error would show as a difference in theta, and make clusters of its own.

    A series that never changes, as at a ceiling, would drive the noise and the steps to zero. It is read at
    the pooled variances, and says nothing about them.
    """

    pooled: Pooled

    def __init__(self, study: Screened, pooled: Pooled) -> None:
        self._study = study
        self._series = series = Series(study, pooled.dispersion)
        super().__init__(series.origin[:, : series.own].copy(), series.observations)
        self.pooled = pooled
        self._cells = series.about(pooled.fixed, pooled.start)
        self._restricted = restricted = _Restricted(series, self._cells, pooled.gap)
        visits = series.visits
        at_end = np.isin(
            np.fmax.reduceat(visits.means, visits.starts[:-1]),
            [np.fmin.reduce(visits.means), np.fmax.reduce(visits.means)],
        )
        # One or two ties are common in rounded data, and leaving them out would overstate the noise.
        self._flat = ~restricted.informative & (restricted.freedom >= np.where(at_end, 1, 3))
        self.walk_steps = series.cell_steps * ~self._flat
        self.walk_steps[series.departures.owners] += series.departures.steps
        self.governed[NOISE.name] = self.observations * ~self._flat
        self._filtered: dict[float, tuple[Array, Array]] = {}
        if pooled.settled:
            self.log_noise = restricted.own_variances(np.arange(len(self)), pooled)[:2]
            self.noise_variances = np.exp(self.log_noise[0] + self.log_noise[1] / 2)
            self._reliability = max(1 - float(self.log_noise[1].mean()) / pooled.noise.spread, 0)
        elif (restricted.freedom > 0)[~restricted.informative].any():
            # Values rounded to a unit have noise of at least a twelfth of its square.
            steps = np.abs(visits.steps(visits.means)[1])
            if visits.places is None and (steps > 0).any():
                self.ceilings[NOISE.name] = 12 / float(steps[steps > 0].min()) ** 2

    def _filter(self, noise: Array | float, step: Array | float) -> tuple[Array, Array]:
        """The cells' forms, and the y' V^-1 y and log det V of each subject at its origin."""
        if self._flat.any():
            noise = np.where(self._flat, self.pooled.noise.mean, noise)
            step = np.where(self._flat, self.pooled.step, step)
        variances = variances_of(self.pooled, noise, step)
        gram, log_det = self._series.filter_cells(self._cells, variances)
        deviances = self._series.departures.deviances(variances, len(self))
        deviances[0] += gram[:, -1, -1]
        deviances[1] += log_det
        return gram, deviances

    def _at_one_level(self, noise: Array | float, theta: float) -> tuple[Array, Array]:
        """The cells' forms, and each subject's log-likelihood at its origin."""
        gram, deviances = self._filter(noise, 1 / theta)
        return gram, -(deviances[0] + deviances[1] + self.observations * math.log(2 * math.pi)) / 2

    def _log_weights(self, noise: float) -> Array:
        """(nodes, n): the law of the noise levels, given their mean `noise`.

        Their spread is not known either. It follows the mean as their estimates covary, so that the interval
        for s allows for it.
        """
        law = self.pooled.noise
        spread = law.spread * (noise / law.mean) ** (self._reliability / (1 + law.spread / 2))
        mean, variance = self.log_noise
        offsets = mean + _SUMMED[:, None] * np.sqrt(variance) - math.log(noise) + spread / 2
        return np.log(np.diff(_SUMMED)[0] * np.sqrt(variance / (2 * math.pi * spread))) - offsets**2 / (
            2 * spread
        )

    def _over_levels(self, log_weights: Array, theta: float) -> tuple[Array, Array]:
        """The cells' forms at each subject's central noise level, and its likelihood over all levels."""
        if theta not in self._filtered:
            levels = np.exp(self.log_noise[0] + _FILTERED[:, None] * np.sqrt(self.log_noise[1]))
            grams, values = zip(*(self._at_one_level(each, theta) for each in levels), strict=True)
            self._filtered = dict(list(self._filtered.items())[-32:]) if len(self) < 10_000 else {}
            self._filtered[theta] = grams[len(grams) // 2], np.array(values)
        gram, filtered = self._filtered[theta]
        terms = _INTERPOLATION @ filtered + log_weights
        top = terms.max(axis=0)
        return gram, np.where(self._flat, filtered[0], top + np.log(np.exp(terms - top).sum(axis=0)))

    def messages(self, shared: Shared, thetas: Array, priors: Priors) -> Quadratic:
        noise = 1 / shared[NOISE.name]
        if self.pooled.settled:
            log_weights = self._log_weights(noise)
            found = [self._over_levels(log_weights, theta) for theta in thetas]
        else:
            found = [self._at_one_level(noise, theta) for theta in thetas]
        grams, constants = (np.array(part) for part in zip(*found, strict=True))
        return Quadratic.of_gram(grams)._replace(constant=constants)

    def scale(self) -> Scale:
        pooled = self.pooled
        variance = 2 * pooled.noise.mean + pooled.step * pooled.gap
        return Scale(variance, variance / pooled.gap, pooled.start, pooled.starts[MEAN] or variance)

    def misfit(self, shared: Shared, thetas: Array, priors: Priors, membership: Array) -> tuple[Array, Array]:
        gram, (squares, _) = self._filter(1 / shared[NOISE.name], 1 / (thetas @ membership))
        squares -= gram[:, -1, -1]
        eliminate_all(gram, self._series.own)
        return np.maximum(squares + gram[:, -1, -1], 0), self.observations - self._series.stepped

    def forms(self, shared: Shared, messages: Quadratic, membership: Array, priors: Priors) -> Forms:
        return self._series.equal_noise_forms(self.pooled, 1 / shared[NOISE.name])

    def findings(self, shared: Shared) -> Findings:
        pooled = self.pooled
        variation = pooled.noise.percentiles() if pooled.settled else {}
        if len(pooled.variances):
            variation["visit_sd"] = math.sqrt(pooled.variances[MEAN])
        has_level = all(
            (block.roles[SPANNED, block.roles[LEVEL] > 0] != BY_NONE).all() for block in self._cells
        )
        noise_sd = np.sqrt(self.noise_variances) if pooled.settled else None
        return self._study.findings(self._study.table.mean_rows if has_level else None, noise_sd, variation)

    def warnings(self, shared: Shared) -> list[str]:
        found = self._study.warnings()
        if not self.pooled.wanders:
            found.append(
                "the data show no random walk that is clearly more than noise, so do not rely on theta, and "
                "groups are not compared in it; the regression or the spatial model may serve better"
            )
        return found


def _smooth_cells(series: Array, roles: Array, gaps: Array, variances: Variances, law: Coefficients) -> Array:
    """(3, T, S): each cell's walk, that plus its visit effect, and the variance of the whole cell."""
    found = np.empty((3, len(series), series.shape[2]))
    starts = np.broadcast_to(start_variances(roles, variances), len(roles.T))
    for j, (columns, role) in enumerate(zip(np.moveaxis(series, 2, 0), roles.T, strict=True)):
        seen = ~np.isnan(columns[:, -1:])
        shift = variances.factor * role[SIZE] * variances.shifts[int(role[KIND])]
        noise = float(variances.noise + shift)
        walks, cell_variances = smooth_series(
            np.where(seen, columns, np.nan), gaps, 0.0, starts[j], noise, float(variances.step)
        )
        share = seen * shift / noise  # of what the walk leaves, the visit effect's
        with_shifts = walks + share * np.nan_to_num(columns - walks)
        residual = np.append(-law.mean, 1.0)
        jacobian = columns[:, :-1] - with_shifts[:, :-1]
        found[:2, :, j] = walks @ residual, with_shifts @ residual
        found[2, :, j] = (1 - share[:, 0]) ** 2 * cell_variances[:, -1] + (1 - share[:, 0]) * shift
        found[2, :, j] += np.einsum("ta,ab,tb->t", jacobian, law.cov, jacobian)
    return found


def _smoothed(
    subject: Subject, belief: Belief, law: Coefficients, pooled: Pooled, noise: float
) -> tuple[Surface, Array]:
    """The posterior mean and variance of y less its noise, over the subject's clusters."""
    locations = subject.y.shape[1]
    gaps = step_gaps(subject.times, 0.0)
    unseen = np.isnan(subject.y).all()
    filled = copy.copy(subject)
    filled.y = np.zeros_like(subject.y) if unseen else subject.y
    cells = cells_of(filled)
    basis = cells.basis
    frame = Frame.of(cells)
    series = cell_series(cells, frame)
    roles = frame.roles
    to_cells = np.linalg.pinv(frame.forward)
    roles[SIZE] *= locations > 1
    roles[SPANNED] = spanned(series[:, :-1], column_counts(subject)[0]) if len(law.mean) else 0
    start = pooled.start * (roles[SPANNED, 0] != BY_OWN)
    series[:, -1] -= np.nan if unseen else start * roles[LEVEL]
    residuals = subject.y - basis.expand(cells.estimates, locations)
    free = max(1 - len(to_cells.T) / locations, 0)
    design = basis.expand(basis.rows @ law.mean, locations)
    walks, means, squares = np.zeros((3, *subject.y.shape))
    for probability, theta in zip(belief.membership, belief.thetas, strict=True):
        if probability > 1e-12:
            variances = variances_of(pooled, noise, 1 / theta)
            own, with_shifts, cell_variances = _smooth_cells(series, roles, gaps, variances, law)
            departures, departure_variances = smooth_series(
                residuals, gaps, 0.0, variances.starts[-1], noise, 1 / theta
            )
            mean = basis.expand(with_shifts @ to_cells.T, locations) + departures
            walks += probability * (basis.expand(own @ to_cells.T, locations) + departures)
            means += probability * mean
            squares += probability * (
                mean**2
                + free * departure_variances
                + basis.variances(to_cells * cell_variances[:, None] @ to_cells.T, locations)
            )
    fitted = design + start + means
    return Surface(fitted, walks=start + walks), np.maximum(squares - means**2, 0)
