"""K random walks: the temporal model's latent term."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, logsumexp

from ovb.base._errors import InputError
from ovb.base._options import PriorOptions
from ovb.base._types import Array
from ovb.kernels._small import eliminate_all, generalised_inverse
from ovb.kernels._walks import smooth_series, step_grams
from ovb.models._cells import Cells, cells_of, column_counts, series_summaries, single_summary
from ovb.models._context import Context
from ovb.models._evidence import (
    NO_NOISE,
    Belief,
    Coefficients,
    Cohort,
    Evidence,
    Findings,
    Forms,
    Scale,
    step_gaps,
)
from ovb.models._least_squares import ROUNDING, design_times
from ovb.models._model import Predictive, Surface
from ovb.models._noise import noise_range
from ovb.models._outliers import (
    Visits,
    kept_visits,
    value_fences,
    visit_ranges,
    with_residual_fence,
    within_reach,
)
from ovb.models._parameters import NOISE, Shared
from ovb.models._pooled import Fences, NoiseLaw, Pooled
from ovb.models._priors import Priors
from ovb.models._quadratic import Quadratic
from ovb.models._series import Block, SeriesEvidence, blocks, by_gaps, summarise_series
from ovb.models._summaries import Ragged, Summaries, Summary
from ovb.models._terms import Latent
from ovb.study._sources import SeriesBlock
from ovb.study._subject import Design, Subject


class Walks(Latent):
    has_walks = True
    ragged = ("series", "times", "roles")
    centred_ragged = ("series", "roles", "departures", "copies", "visits")
    clusters_move_shared = True  # s and theta trade off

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
        return summarise_walks(subject)

    def centred_series(self, block: SeriesBlock) -> Summaries | None:
        return None if block.design.size or block.fixed.size else bare_walks(block)

    def centred_pool(self, summaries: Summaries, cohort: Cohort) -> Pooled:
        return pool_walks(summaries, cohort, self.options.priors)

    def centred_evidence(self, summaries: Summaries, pooled: Pooled) -> Evidence:
        return WalkEvidence(summaries, pooled)

    def centred_posterior(
        self, subject: Subject, belief: Belief, law: Coefficients, context: Context, *, with_variance: bool
    ) -> tuple[Surface, Predictive]:
        assert context.pooled is not None
        return walk_outlook(subject, belief, law, context.pooled, 1 / context.shared["noise_precision"])


_LAGS = range(2, 8)
_PRIOR_PAIRS = 10  # a subject with so many pairs of steps gets a dispersion halfway to its own
_SIGNIFICANT = 3.0
_CLEAR = 1.25  # a smaller dispersion is ignored


def step_echoes(residuals: Array) -> Array:
    """The sum over pairs of steps of a square whose mean is 1 for independent locations, and their number."""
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


def common_dispersion(echoes: Array, discounts: Array) -> float:
    """K over the number of independent series; 1 unless it is clearly more."""
    total, pairs = discounts @ echoes
    if not pairs:
        return 1.0
    error = np.sqrt(4 / pairs)  # a square has the variance 2, and neighbouring pairs share steps
    return float(total / pairs) if total / pairs > max(1 + _SIGNIFICANT * error, _CLEAR) else 1.0


def dispersions(echoes: Array, common: float) -> Array:
    """Each subject's own, shrunk towards the `common` one."""
    if common == 1:
        return np.ones(len(echoes))
    return np.maximum((echoes[:, 0] + _PRIOR_PAIRS * common) / (echoes[:, 1] + _PRIOR_PAIRS), 1)


RAGGED = ("series", "roles", "departures", "copies", "visits")
# The rows of `roles`: a series' multiple of a level that all locations share; the number of locations behind
# it; its kind; and whose columns can give it any constant.
LEVEL, SIZE, KIND, SPANNED = range(4)
MEAN, CONTRAST, SLOPE, KINDS = range(4)  # of all locations, between classes, and of a covariate
BY_NONE, BY_FIXED, BY_OWN = range(3)

_NO_DEPARTURES = {"departures": np.empty((0, 1, 0)), "copies": np.empty((1, 0)), "echoes": np.zeros(2)}


@dataclass(frozen=True, eq=False)
class Frame:
    """`forward` (S, p) takes the cells to orthonormal series, the first of which is the mean's."""

    forward: Array
    roles: Array

    @classmethod
    def of(cls, cells: Cells) -> "Frame":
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


SINGLE_ROLES = np.array([[1.0], [0], [MEAN], [BY_NONE]])  # a size of 0 leaves no room for a visit effect


def summarise_walks(subject: Subject) -> Summary:
    """`origin` covers the fixed columns too, and `stepped` is the number of own ones that the steps tell."""
    columns = column_counts(subject)
    if subject.y.shape[1] == 1:
        single = single_summary(subject)
        common = {name: single[name] for name in ("visits", "observations", "columns")}
        return (
            common | _NO_DEPARTURES | _about_origin(single["cells"].swapaxes(1, 2), SINGLE_ROLES, columns[0])
        )
    cells = cells_of(subject)
    locations = subject.y.shape[1]
    frame = Frame.of(cells)
    rest = cells.residuals
    summary = {
        "visits": visit_ranges(subject, cells.means()),
        "observations": rest.observations,
        "columns": columns,
    }
    summary |= _about_origin(cell_series(cells, frame), frame.roles, columns[0])
    if rest.locations <= rest.rank:
        return summary | _NO_DEPARTURES
    residuals = Subject(
        subject.y - cells.basis.expand(cells.estimates, locations),
        Design((), np.empty((len(subject.y), 1, 0))),
    )
    values, roles = (np.concatenate(parts, axis=-1) for parts in zip(*by_gaps(residuals), strict=True))
    copies = roles[1:] * (1 - rest.rank / rest.locations)
    return summary | {"departures": values, "copies": copies, "echoes": step_echoes(residuals.y)}


def bare_walks(block: SeriesBlock) -> Summaries:
    """`summarise_walks` for each of many series that have no design."""
    single = series_summaries(block)
    count = len(single)
    alike = _NO_DEPARTURES | {"roles": SINGLE_ROLES}
    return Summaries(
        {name: single[name] for name in ("visits", "observations", "columns")}
        | {name: Ragged.repeated(array, count) for name, array in alike.items() if name in RAGGED}
        | {"echoes": np.zeros((count, 2))}
        | {"series": single["cells"], "origin": np.empty((count, 0)), "stepped": np.zeros(count, np.int64)}
    )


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


class SeriesTable:
    def __init__(self, summaries: Summaries) -> None:
        self.summaries = summaries
        self.origin = summaries["origin"]
        self.own, self.fixed = (int(count) for count in summaries["columns"][0])
        series = summaries["series"]
        roles = summaries["roles"]
        lengths = series.shapes[:, 0]
        residuals = _of_first_series(series, self.own + self.fixed)
        # Each visit's mean, less what the subject's own rough fit explains.
        self._levels = residuals / np.repeat(roles.values[roles.starts[:-1]], lengths)
        values = self._levels.copy()
        for column, coefficients in enumerate(self.origin.T):
            values += _of_first_series(series, column) * np.repeat(coefficients, lengths)
        single = np.repeat(summaries["visits"].shapes[:, 1] == 1, lengths)
        self.visits = Visits.of(summaries["visits"], values[single])
        self.kept = self.visits.seen
        self.dispersions = np.ones(len(self))

    def __len__(self) -> int:
        return len(self.origin)

    def spikes(self, kept: Array, subjects: Array) -> Array:
        """How far each visit of these subjects juts out from both its neighbours, or from its only one."""
        chosen = np.zeros(len(self), bool)
        chosen[subjects] = True
        owners = np.repeat(np.arange(len(self)), np.diff(self.visits.starts))
        rows = np.flatnonzero(kept & chosen[owners] & ~np.isnan(self._levels))
        sizes = np.zeros(len(kept))
        if len(rows) > 1:
            steps = np.diff(self._levels[rows]) / np.sqrt(
                1 + np.abs(np.diff(self.visits.times[rows])) / self.visits.mean_gap()
            )
            steps[np.diff(owners[rows]) != 0] = np.nan
            before = np.append(np.nan, steps)
            after = np.append(steps, np.nan)
            sizes[rows] = np.where(
                before * after > 0, 0, np.nan_to_num(np.fmin(np.abs(before), np.abs(after)))
            )
        return sizes

    def screen(self, fences: Fences, dispersion: float, sizes: Array | None = None) -> None:
        """Set the outliers aside, and count the departures for what they are worth, before any filtering."""
        self.dispersions = dispersions(self.summaries["echoes"], dispersion)
        self.kept = kept_visits(self.visits, fences, self.spikes, sizes)

    def _blocks(self, name: str, roles: str) -> Iterator[Block]:
        times = Ragged(self.visits.times, self.summaries["series"].shapes[:, :1])
        dropped = self.visits.seen & ~self.kept
        for block in blocks(self.summaries[name], self.summaries[roles], times, 0.0):
            if dropped.any():
                gone = dropped[self.visits.starts[block.owners] + np.arange(len(block.values))[:, None]]
                if gone.any():
                    wide = block.widened
                    block = replace(wide, values=wide.values * ~gone[:, None], seen=wide.seen * ~gone)
            yield block

    @cached_property
    def cells(self) -> list[Block]:
        return list(self._blocks("series", "roles"))

    @cached_property
    def departures(self) -> list[Block]:
        return [
            replace(block, values=block.values * np.sqrt(share), roles=block.roles * share)
            for block in self._blocks("departures", "copies")
            for share in [1 / self.dispersions[block.owners]]
        ]

    def effective_freedom(self) -> Array:
        """(n,) the subjects' observations, as independent ones."""
        total = self.summaries["observations"].astype(float)
        for block in self.departures:
            lost = block.seen.sum(axis=0) * block.roles[0] * (self.dispersions[block.owners] - 1)
            total -= np.bincount(block.owners, lost, len(self))
        return total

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

    def filter_departures(self, variances: Variances) -> tuple[Array, Array]:
        gram = np.zeros((len(self), 1, 1))
        log_det = np.zeros(len(self))
        for block in self.departures:
            noise = _of(variances.noise, block.owners)
            step = _of(variances.step, block.owners)
            block.filter(0.0, block.roles[0], variances.starts[-1], noise, step, gram, log_det)
        return gram[:, 0, 0], log_det

    def step_counts(self, some: list[Block], *, copied: bool = False) -> Array:
        """(n,) the steps between observed values."""
        total = np.zeros(len(self))
        for block in some:
            steps = np.maximum(block.seen.sum(axis=0) - 1, 0) * (
                block.roles[0] if copied else np.ones(len(block.owners))
            )
            total += np.bincount(block.owners, steps, len(self))
        return total


# The ratios w / v, for all or for each subject -> each one's y' V^-1 y and log det V at v = 1, with the
# starts and its coefficients integrated out.
Restricted = Callable[[Array | float], tuple[Array, Array]]

_STEP = 0.05
_RANGE = 1e4  # of the working ratio, either side of 1 for the mean gap
_TRUSTED_STEPS = 20  # a subject with this many gets a working ratio halfway to its own
_PLAIN = 0.4  # the least scatter of the subjects' variances, over chance's, that is not the approximation's


class OwnNoise(NamedTuple):
    variances: Array  # (n,) unbiased, and so at times negative
    freedom: Array  # what each is worth
    noise: float  # of all subjects together
    step: float


def _equations(restricted: Restricted, ratios: Array | float, counts: Array) -> tuple[Array, Array]:
    """(n, 2, 2) and (n, 2), whose solution is (v, w)."""
    (low, low_det), (squares, log_det), (high, high_det) = (
        restricted(ratios * np.exp(x)) for x in (-_STEP, 0, _STEP)
    )
    of_steps = (low - high) / (2 * _STEP)
    first = (high_det - low_det) / (2 * _STEP)
    mixed = (high_det - 2 * log_det + low_det) / _STEP**2
    traces = np.array(
        [[counts - first - mixed, mixed * ratios**-1], [mixed / ratios, (first - mixed) / ratios**2]]
    )
    forms = np.array([squares - of_steps, of_steps / ratios])
    return np.moveaxis(traces * (counts > 0), -1, 0), (forms * (counts > 0)).T


def _solved(traces: Array, forms: Array) -> tuple[Array, Array, Array]:
    """v, w and v's degrees of freedom, which are 0 where the two cannot be told apart."""
    (a, b), (_, c) = np.moveaxis(traces, (-2, -1), (0, 1))
    determinant = a * c - b * b
    told = (determinant > 1e-3 * a * c) & (a > 0) & (c > 0)
    inverse = told / np.where(told, determinant, 1)
    noise = c * forms[..., 0] - b * forms[..., 1]
    step = a * forms[..., 1] - b * forms[..., 0]
    return noise * inverse, step * inverse, np.where(told, determinant / np.where(told, c, 1), 0)


def _common(restricted: Restricted, counts: Array, gap: float) -> tuple[float, float]:
    """One v and w for all the subjects, each positive unless both are 0."""
    noise = 1.0
    step = 1 / gap
    for _ in range(3):
        ratio = step / noise
        traces, forms = (part.sum(axis=0) for part in _equations(restricted, ratio, counts))
        noise, step, told = map(float, _solved(traces, forms))
        whole = float(forms[0] + forms[1] * ratio) / max(float(counts.sum()), 1)
        if not told:
            noise = whole
            step = whole / gap
        elif noise <= 0:
            noise = 0.0
            step = forms[1] / traces[1, 1]
        elif step <= 0:
            noise = whole
            step = 0.0
        if not max(noise, step) > 0:
            return 0.0, 0.0
        noise, step = max(noise, step * gap / _RANGE), max(step, noise / gap / _RANGE)
    return noise, step


def own_noise(
    restricted: Restricted, counts: Array, gap: float, common: tuple[float, float] | None
) -> OwnNoise:
    """`counts` are the subjects' free steps. `common` is the population's (v, w), where that is known."""
    noise, step = common or _common(restricted, counts, gap)
    if not noise:
        return OwnNoise(0 * counts, 0 * counts, 0.0, 0.0)
    ratio = step / noise
    ratios: Array | float = ratio
    for last in (False, False, True):
        variances, steps, freedom = _solved(*_equations(restricted, ratios, counts))
        if last or not freedom.any():
            break
        total = np.maximum(variances, 0) + np.maximum(steps, 0) * gap
        trust = counts / (counts + _TRUSTED_STEPS)
        own = np.where(total > 0, np.maximum(steps, 0) * gap / np.where(total > 0, total, 1), 0.5)
        share = np.clip(
            trust * own + (1 - trust) * ratio * gap / (1 + ratio * gap), 1 / _RANGE, 1 - 1 / _RANGE
        )
        ratios = share / (1 - share) / gap
    return OwnNoise(variances, freedom, noise, step)


class LogNoise(NamedTuple):
    """A Gaussian law of the log noise variance.

    An inverse chi-square law would leave no room for quiet subjects, and so take their steps for noise.
    """

    mean: Array
    variance: Array

    @classmethod
    def of(cls, law: NoiseLaw) -> "LogNoise":
        variance = np.log1p(law.scatter)
        return cls(np.log(law.mean) - variance / 2, variance)


def log_noise(law: NoiseLaw, own: Array, freedom: Array) -> LogNoise:
    """Laplace's approximation of each subject's posterior, as if its `own` estimate were a mean square."""
    prior = LogNoise.of(law)
    rough = law.variances(np.maximum(own, 0) * freedom, freedom)
    own = np.maximum(own, rough / 4)  # an estimate near 0 says only that the noise is small
    mode = np.log(rough)
    for _ in range(8):  # Newton's steps
        squares = freedom / 2 * own * np.exp(-mode)
        precision = squares + 1 / prior.variance
        mode += np.clip((squares - freedom / 2 - (mode - prior.mean) / prior.variance) / precision, -1, 1)
    return LogNoise(mode, 1 / precision)


def _like_lognormal(mean: float, scatter: float) -> NoiseLaw:
    """The law whose logarithm has the mean and variance of `LogNoise.of`."""
    spread = math.log1p(scatter)
    half = 1 / spread + 0.5  # at which the trigamma function is about `spread`
    return NoiseLaw(mean, mean * math.exp(digamma(half) - spread / 2) / half, 0.5 / half, scatter)


def moment_law(found: OwnNoise, discounts: Array) -> NoiseLaw:
    """The subjects' noise levels, which differ only where their scatter is clearly beyond chance."""
    used = (found.freedom >= 1) & (discounts > 0)
    variances = found.variances[used]
    freedom = found.freedom[used]
    law = NoiseLaw(found.noise)
    if used.sum() < 3:
        return law
    for _ in range(3):
        weights = discounts[used] * law.effective_freedom(freedom)
        mean = float(np.average(variances, weights=weights))
        if not mean > 0:
            return NoiseLaw(found.noise)
        chance = float(np.average(2 / freedom, weights=weights))
        scatter = (float(np.average((variances / mean - 1) ** 2, weights=weights)) - chance) / (1 + chance)
        error = float(np.sqrt(weights**2 @ ((8 + 48 / freedom) / freedom**2)) / weights.sum())
        if not law.weight and scatter < max(_SIGNIFICANT * error, _PLAIN * chance) / (1 + chance):
            return law
        law = _like_lognormal(mean, float(np.clip(scatter, 1e-6, 10)))
    return law


_DIFFUSE = 1e8  # a start's variance, over the noise's, that leaves it free


def variances_of(pooled: Pooled, noise: Array | float, step: Array | float) -> Variances:
    factor = noise / pooled.noise.mean if pooled.noise.weight else 1.0
    shifts = pooled.variances if len(pooled.variances) else np.zeros(KINDS)
    return Variances(
        noise, step, pooled.starts[-KINDS - 1 :], shifts, factor, everywhere=len(pooled.starts) == 1
    )


def subjects_noise(table: SeriesTable, cells: list[Block], pooled: Pooled | None) -> OwnNoise:
    """From a subject's departures, which have no visit effects, or from its one series."""
    counts = table.step_counts(table.departures, copied=True)
    gap = table.visits.mean_gap()
    lone = counts == 0
    counts[lone] = np.maximum(table.step_counts(cells) - table.summaries["stepped"], 0)[lone]
    cells = [block for block in cells if lone[block.owners].any()]

    def restricted(ratios: Array | float) -> tuple[Array, Array]:
        variances = Variances(1.0, ratios, np.array([_DIFFUSE]), everywhere=True)
        gram, log_det = table.filter_cells(cells, variances)
        log_det += eliminate_all(gram, table.own)
        squares, of_departures = table.filter_departures(variances)
        return np.where(lone, gram[:, -1, -1], squares), np.where(lone, log_det, of_departures)

    return own_noise(
        restricted,
        counts,
        pooled.gap if pooled else gap,
        (pooled.noise.mean, pooled.step) if pooled else None,
    )


def _first_values(block: Block) -> tuple[Array, Array]:
    """Each series' first value, and whether it has any."""
    seen = block.widened.seen
    return block.values[seen.argmax(axis=0), -1, np.arange(seen.shape[1])], seen.sum(axis=0) > 0


def _with_starts(table: SeriesTable, pooled: Pooled, given: PriorOptions) -> Pooled:
    """The laws of the walks' first values, by moments. They are widened where the series are few."""
    values = []
    roles = []
    for block in table.about(pooled.fixed, 0.0):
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
    squares = copies = 0.0
    for block in table.departures:
        first, found = _first_values(block)
        squares = squares + first @ first
        copies = copies + block.roles[0] @ found
    starts[-1] = max(squares / max(copies, 1e-9) - pooled.noise.mean, pooled.noise.mean / 100)
    return replace(pooled, start=mean, starts=starts)


def _with_shifts(table: SeriesTable, pooled: Pooled, noise: Array | float, discounts: Array) -> Pooled:
    """The visit effects' variances, by the restricted likelihood on a grid and then a finer one."""
    cells = [block for block in table.about(pooled.fixed, pooled.start) if block.roles[SIZE].any()]
    counts = table.step_counts(cells)
    if not table.departures or not (counts > table.summaries["stepped"]).any():
        return pooled
    roles = np.concatenate([block.roles for block in cells], axis=1)
    shifts = np.zeros(KINDS)
    least = pooled.noise.mean / roles[SIZE].max() / 10
    most = max(
        float(np.max([np.ptp(block.values[:, -1]) for block in cells])) ** 2 / roles[SIZE].min(), 10 * least
    )

    def deviance(kind: int, shift: float) -> float:
        shifts[kind] = shift
        gram, log_det = table.filter_cells(
            cells, variances_of(replace(pooled, variances=shifts), noise, pooled.step)
        )
        return float(discounts @ (log_det + eliminate_all(gram, table.own) + gram[:, -1, -1]))

    for kind in np.unique(roles[KIND]).astype(int):
        grid = np.geomspace(least, most, 12)
        best = min(grid, key=partial(deviance, kind))
        shifts[kind] = min(
            [0, *best * (grid[1] / grid[0]) ** np.linspace(-0.8, 0.8, 13)], key=partial(deviance, kind)
        )
    return replace(pooled, variances=shifts, power=1.0)


def equal_noise_forms(table: SeriesTable, pooled: Pooled, noise: float, step: float) -> Forms:
    cells = table.about(np.zeros(table.fixed), pooled.start, with_fixed=True)
    variances = variances_of(pooled, noise, step)._replace(factor=1.0)
    return Forms(table.origin[:, : table.own], table.filter_cells(cells, variances)[0])


def _fixed_from_steps(table: SeriesTable) -> Array:
    """Gamma from the changes within subjects alone."""
    if not table.fixed:
        return np.zeros(0)
    cells = table.about(np.zeros(table.fixed), 0.0, with_fixed=True)
    gram = table.filter_cells(
        cells, Variances(1.0, 1 / table.visits.mean_gap(), np.array([_DIFFUSE]), everywhere=True)
    )[0]
    eliminate_all(gram, table.own)
    total = gram.sum(axis=0)[table.own :, table.own :]
    return generalised_inverse(total[:-1, :-1].copy())[0] @ total[:-1, -1]


def pool_walks(summaries: Summaries, cohort: Cohort, given: PriorOptions) -> Pooled:
    table = SeriesTable(summaries)
    fences = value_fences(visits := table.visits)
    sizes = table.spikes(within_reach(visits, fences), np.arange(len(table)))
    fences = with_residual_fence(visits, fences, sizes, lambda _: sizes)
    dispersion = common_dispersion(summaries["echoes"], cohort.discounts)
    table.screen(fences, dispersion, sizes)
    fixed = _fixed_from_steps(table)
    gap = visits.mean_gap()
    found = subjects_noise(table, table.about(fixed, fences.centre * (not table.fixed)), None)
    if found.noise <= ROUNDING * np.mean(visits.means[table.kept] ** 2):
        # Without steps only the differences between subjects show the units.
        stepped = table.step_counts(table.cells + table.departures).sum() > summaries["stepped"].sum()
        spread = np.var([visits.low[table.kept], visits.high[table.kept]])
        if stepped or not spread > ROUNDING * fences.centre**2:
            raise InputError(NO_NOISE)
        found = found._replace(noise=float(spread) / 3, step=float(spread) / 3 / gap)
    law = moment_law(found, cohort.discounts)
    noise = (
        law.variances(np.maximum(found.variances, 0) * found.freedom, found.freedom)
        if law.weight
        else law.mean
    )
    pooled = Pooled(
        law, law.weight > 0, law, fences, fixed=fixed, step=found.step, gap=gap, dispersion=dispersion
    )
    for _ in range(2 if table.fixed else 1):
        pooled = _with_shifts(table, _with_starts(table, pooled, given), noise, cohort.discounts)
        if table.fixed:
            pooled = cohort.with_fixed(pooled, equal_noise_forms(table, pooled, law.mean, pooled.step))
    return pooled


_NODES = np.array([0, -1, 1]) * math.sqrt(3)  # Gauss and Hermite's
_WEIGHTS = np.array([4, 1, 1]) / 6


class WalkEvidence(Evidence):
    pooled: Pooled

    def __init__(self, summaries: Summaries, pooled: Pooled) -> None:
        self._table = table = SeriesTable(summaries)
        table.screen(pooled.fences, pooled.dispersion)
        self.kept = table.kept
        super().__init__(table.origin[:, : table.own].copy(), table.effective_freedom())
        self.pooled = pooled
        self._cells = table.about(pooled.fixed, pooled.start)
        self.walk_steps = table.step_counts(table.cells) + table.step_counts(table.departures, copied=True)
        self._latest: dict[float, tuple[Array, Array]] = {}
        if pooled.settled:
            found = subjects_noise(table, self._cells, pooled)
            self.freedom = found.freedom
            self._own = found.variances
            self.governed[NOISE.name] = pooled.noise.effective_freedom(found.freedom)

    @cached_property
    def noise_variances(self) -> Array:
        """Only where the noise is settled, as is `freedom`."""
        return np.exp(self._logs.mean + self._logs.variance / 2)

    @cached_property
    def _logs(self) -> LogNoise:
        return log_noise(self.pooled.noise, self._own, self.freedom)

    @cached_property
    def _nodes(self) -> tuple[Array, Array]:
        """(3, n) noise variances, and log weights with which they stand for the population's law."""
        law = LogNoise.of(self.pooled.noise)
        (mean, variance) = self._logs
        logs = mean + _NODES[:, None] * np.sqrt(variance)
        ratios = (
            _NODES[:, None] ** 2 - (logs - law.mean) ** 2 / law.variance + np.log(variance / law.variance)
        )
        return np.exp(logs), np.log(_WEIGHTS)[:, None] + ratios / 2

    def _filter(self, noise: Array | float, theta: float) -> tuple[Array, Array]:
        """The cells' forms, and each subject's log-likelihood at its origin."""
        variances = variances_of(self.pooled, noise, 1 / theta)
        gram, log_det = self._table.filter_cells(self._cells, variances)
        value = gram[:, -1, -1] + log_det + self.observations * math.log(2 * math.pi)
        return gram, -0.5 * (value + sum(self._table.filter_departures(variances)))

    def _summed(self, theta: float) -> tuple[Array, Array]:
        """`_filter` over a subject's noise levels, which s does not move."""
        if theta not in self._latest:
            noise, weights = self._nodes
            grams, values = zip(*(self._filter(each, theta) for each in noise), strict=True)
            self._latest = dict(list(self._latest.items())[-32:]) if len(self) < 10_000 else {}
            self._latest[theta] = grams[0], logsumexp(np.array(values) + weights, axis=0)
        return self._latest[theta]

    def messages(self, shared: Shared, thetas: Array, priors: Priors) -> Quadratic:
        noise = shared[NOISE.name]
        found = [
            self._summed(theta) if self.pooled.settled else self._filter(1 / noise, theta) for theta in thetas
        ]
        gram, constant = (np.array(part) for part in zip(*found, strict=True))
        if self.pooled.settled:
            constant += 0.5 * self.governed[NOISE.name] * (math.log(noise) - noise * self._own)
        return Quadratic(constant, gram[..., :-1, -1].copy(), gram[..., :-1, :-1].copy())

    def scale(self) -> Scale:
        pooled = self.pooled
        variance = 2 * pooled.noise.mean + pooled.step * pooled.gap
        return Scale(variance, variance / pooled.gap, pooled.start, pooled.starts[MEAN] or variance)

    def misfit(self, shared: Shared, thetas: Array, priors: Priors, membership: Array) -> tuple[Array, Array]:
        noise = 1 / shared[NOISE.name]
        variances = 1 / (thetas @ membership)
        gram = self._table.filter_cells(self._cells, found := variances_of(self.pooled, noise, variances))[0]
        eliminate_all(gram, self._table.own)
        squares = gram[:, -1, -1] + self._table.filter_departures(found)[0]
        return np.maximum(squares, 0), self.observations - self._table.summaries["stepped"]

    def forms(self, shared: Shared, messages: Quadratic, membership: Array, priors: Priors) -> Forms:
        return equal_noise_forms(self._table, self.pooled, 1 / shared[NOISE.name], self.pooled.step)

    def _mean_rows(self, subjects: Array) -> Array:
        summaries = self._table.summaries
        return np.concatenate(
            [summaries["series"][i][:, :-1, 0] / summaries["roles"][i][0, 0] for i in subjects]
        )

    def findings(self, shared: Shared) -> Findings:
        pooled = self.pooled
        table = self._table
        variation = noise_range(pooled.noise) if pooled.settled else {}
        if len(pooled.variances):
            variation["visit_sd"] = math.sqrt(pooled.variances[MEAN])
        levelled = all((block.roles[SPANNED, block.roles[0] > 0] != BY_NONE).all() for block in table.cells)
        noise_sd = np.sqrt(self.noise_variances) if pooled.settled else None
        return Findings(table.visits, table.kept, self._mean_rows if levelled else None, noise_sd, variation)


def _screened(subject: Subject, pooled: Pooled, noise: float) -> tuple[Subject, float, float]:
    """The subject without its outliers, its noise variance, and that estimate's degrees of freedom."""
    if np.isnan(subject.y).all():
        return subject, noise, float(pooled.noise.degrees(np.array(0.0)))
    evidence = WalkEvidence(Summaries.of([summarise_walks(subject)], RAGGED), pooled)
    subject = copy.copy(subject)
    subject.y = np.where(evidence.kept[:, None], subject.y, np.nan)
    if not pooled.settled:
        return subject, noise, np.inf
    return subject, float(evidence.noise_variances[0]), float(pooled.noise.degrees(evidence.freedom)[0])


def _smooth_cells(series: Array, roles: Array, gaps: Array, variances: Variances, law: Coefficients) -> Array:
    """(3, T, S): each cell's walk, that plus its visit effect, and the variance of the whole cell."""
    found = np.empty((3, len(series), series.shape[2]))
    starts = np.broadcast_to(start_variances(roles, variances), len(roles.T))
    for j, (columns, role) in enumerate(zip(np.moveaxis(series, 2, 0), roles.T, strict=True)):
        seen = ~np.isnan(columns[:, -1:])
        shift = variances.factor * role[SIZE] * variances.shifts[int(role[KIND])]
        noise = float(variances.noise + shift)
        walks, doubt = smooth_series(
            np.where(seen, columns, np.nan), gaps, 0.0, starts[j], noise, float(variances.step)
        )
        share = seen * shift / noise  # of what the walk leaves, the visit effect's
        both = walks + share * np.nan_to_num(columns - walks)
        residual = np.append(-law.mean, 1.0)
        through = columns[:, :-1] - both[:, :-1]
        found[:2, :, j] = walks @ residual, both @ residual
        found[2, :, j] = (1 - share[:, 0]) ** 2 * doubt[:, -1] + (1 - share[:, 0]) * shift
        found[2, :, j] += np.einsum("ta,ab,tb->t", through, law.cov, through)
    return found


def walk_outlook(
    subject: Subject, belief: Belief, law: Coefficients, pooled: Pooled, noise: float
) -> tuple[Surface, Predictive]:
    """`noise` is the population's variance."""
    subject, noise, degrees = _screened(subject, pooled, noise)
    locations = subject.y.shape[1]
    gaps = step_gaps(subject.times, 0.0)
    unseen = np.isnan(subject.y).all()
    stand_in = copy.copy(subject)
    stand_in.y = np.zeros_like(subject.y) if unseen else subject.y
    cells = cells_of(stand_in)
    basis = cells.basis
    frame = Frame.of(cells)
    series = cell_series(cells, frame)
    roles = frame.roles
    back = np.linalg.pinv(frame.forward)
    roles[SIZE] *= locations > 1
    roles[SPANNED] = spanned(series[:, :-1], column_counts(subject)[0]) if len(law.mean) else 0
    start = pooled.start * (roles[SPANNED, 0] != BY_OWN)
    series[:, -1] -= np.nan if unseen else start * roles[LEVEL]
    residuals = subject.y - basis.expand(cells.estimates, locations)
    free = max(1 - len(back.T) / locations, 0)
    design = basis.expand(basis.rows @ law.mean, locations)
    walks, means, squares = np.zeros((3, *subject.y.shape))
    for probability, theta in zip(belief.membership, belief.thetas, strict=True):
        if probability > 1e-12:
            variances = variances_of(pooled, noise, 1 / theta)
            own, both, doubt = _smooth_cells(series, roles, gaps, variances, law)
            departures, unsure = smooth_series(residuals, gaps, 0.0, variances.starts[-1], noise, 1 / theta)
            mean = basis.expand(both @ back.T, locations) + departures
            walks += probability * (basis.expand(own @ back.T, locations) + departures)
            means += probability * mean
            squares += probability * (
                mean**2 + free * unsure + basis.variances(back * doubt[:, None] @ back.T, locations)
            )
    fitted = design + start + means
    return Surface(fitted, walks=start + walks), Predictive(
        fitted, np.maximum(squares - means**2, 0) + noise, noise, degrees
    )
