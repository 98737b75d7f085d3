"""Every row's map, a block of locations at a time."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from ovb.base._options import FitOptions
from ovb.base._types import Array
from ovb.population._sample import listed
from ovb.population.maps._bootstrap import Signs, resampled_maxima, squared_z
from ovb.population.maps._local import LocalEffect, LocalFit
from ovb.population.maps._map import EffectMap
from ovb.population.maps._rows import Regression, Row
from ovb.population.maps._survey import BLOCK_VALUES, Block, Survey
from ovb.population.maps._tfce import Enhancement
from ovb.study._domain import ImageDomain

MIN_SUBJECTS = 3  # at a location, in each group that a row compares

_SHARED = 32  # fewer locations with one design are quicker in a batch of many designs
_PILOT = 200  # locations from which the working variances are taken
_MAX_RATIO = 1000.0
_MAX_THREADS = 8  # each holds a block
# A smaller group with this many times another's variance is said to make a map's tests rough.
_SMALL_GROUP = 15
_UNEQUAL = 4.0


def _batches(block: Block, parameters: int) -> Iterator[Array]:
    """(P, L) places in the block, where the L of a row have the same design and the same gaps."""
    alone = np.arange(len(block.y))
    if not block.covariates.size:
        gaps = np.packbits(np.isnan(block.y), axis=1)
        keys = np.ascontiguousarray(np.hstack([gaps, np.ascontiguousarray(block.labels).view(np.uint8)]))
        _, kinds, counts = np.unique(
            keys.view(f"V{keys.shape[1]}").ravel(), return_inverse=True, return_counts=True
        )
        shared = counts >= min(_SHARED, len(alone))
        yield from (np.flatnonzero(kinds == kind)[None] for kind in np.flatnonzero(shared))
        alone = alone[~shared[kinds]]
    step = max(BLOCK_VALUES // (block.y.shape[1] * parameters), 1)
    yield from (alone[start : start + step, None] for start in range(0, len(alone), step))


def _fits(
    survey: Survey, block: Block, regression: Regression, ratio: float
) -> Iterator[tuple[Array, Array, LocalFit]]:
    """Each batch's places, the survey's columns there, and their fit."""
    for places in _batches(block, len(regression.places)):
        columns = survey.designs(block.take(places[:, 0]))
        y = block.y[None] if places.shape[1] == len(block.y) else block.y[places]
        yield places, columns, LocalFit(regression.design(columns), y, regression, ratio)


def _pilot(survey: Survey) -> Block:
    """Some locations, evenly spread over the space."""
    count = min(_PILOT, len(survey.order), 1 + BLOCK_VALUES // survey.spool.rows)
    numbers = survey.order[np.linspace(0, len(survey.order) - 1, count).astype(int)]
    blocks = (survey.block(number, number + 1) for number in numbers)
    return Block(*map(np.concatenate, zip(*blocks, strict=True)))


def _working_ratio(survey: Survey, pilot: Block, regression: Regression) -> float:
    """The variance of a subject's level over that of the noise, at the median location."""
    ratio = 0.0
    # A trend between subjects adds to the residuals of the first, unweighted round.
    for _ in range(2 * survey.visits.repeated):
        ratios = np.concatenate(
            [fit.variance_ratios() for *_, fit in _fits(survey, pilot, regression, ratio)]
        )
        ratio = float(np.median(np.clip(ratios, 0, _MAX_RATIO))) if len(ratios) else 0.0
    return ratio


def _typical_variances(fits: Sequence[LocalFit], row: Row) -> Array:
    """(strata,) each one's mean relative variance in the pilot; NaN where it has no part in the row."""
    strata = fits[0].regression.strata.shape[1]
    able = [fit for fit in fits if strata > 1 and fit.identifies(row.contrast).any()]
    found = np.vstack([np.empty((0, strata)), *(LocalEffect(fit, row).relative_variances() for fit in able)])
    counts = np.isfinite(found).sum(axis=0)
    return np.asarray(np.nansum(found, axis=0) / np.where(counts > 0, counts, np.nan))


def _between_groups(row: Row, fit: LocalFit) -> Array | float:
    """The groups' sizes would differ in another sample, which adds to the variance of their overall mean."""
    population = fit.regression.population
    if len(population.groups) == 1 or not row.multiples.any():
        return 0.0
    linear = population.between_groups(row.multiples, np.eye(len(population.parameters)))
    local = fit.parameters @ linear[fit.regression.places[fit.used]] + population.parameters @ linear
    return np.asarray(np.einsum("plk,plk->pl", local @ population.size_cov, local))


def _nest_names(survey: Survey, regression: Regression) -> list[str]:
    """Each nest goes by the first of its subjects' names in sorted order."""
    names: dict[int, str] = {}
    for name, nest in sorted(zip(survey.names, regression.sample.nests.tolist(), strict=True)):
        names.setdefault(nest, name)
    return [names[nest] for nest in range(len(names))]


class Maps:
    """The maps of some rows, from a survey that holds departures.

    `varies` (G, K) says where each group's values differ at all, by the locations' numbers.
    """

    def __init__(
        self,
        survey: Survey,
        regression: Regression,
        rows: Sequence[Row],
        varies: Array,
        options: FitOptions,
        scratch: Path | None = None,
    ) -> None:
        self._survey = survey
        self._regression = regression
        self._rows = rows
        self._varies = varies
        self._signs = Signs(_nest_names(survey, regression), options.resamples, options.seed)
        self._lock = threading.Lock()
        pilot = _pilot(survey)
        self._ratio = _working_ratio(survey, pilot, regression)
        fits = [fit for *_, fit in _fits(survey, pilot, regression, self._ratio)]
        self._typical = [_typical_variances(fits, row) for row in rows]
        shape = len(rows), len(survey.space)
        self._subjects = np.zeros(shape, np.int32)
        self._maxima = np.zeros((len(rows), options.resamples))
        precision = np.float32 if isinstance(survey.space, ImageDomain) else float
        self._values = np.full((3, *shape), np.nan, precision)  # estimate, se and df
        self._enhancements = [
            Enhancement(survey.space, survey.order, options.resamples, scratch) for _ in rows if options.tfce
        ]

    def _add_row(self, index: int, numbers: Array, columns: Array, fit: LocalFit) -> None:
        """For one batch, whose locations have these (P, L) numbers."""
        row = self._rows[index]
        informs = fit.seen[:, 0] & (columns[:, row.columns].any(axis=1) if len(row.columns) else True)
        subjects = (self._survey.visits.total(informs) > 0).astype(float) @ self._regression.members.T
        involved = row.groups.any(axis=0)
        self._subjects[index, numbers] = subjects[:, involved].sum(axis=1, keepdims=True)
        enough = (subjects @ row.groups.T >= MIN_SUBJECTS).all(axis=1) & fit.identifies(row.contrast)
        if not enough.any():
            return
        effect = LocalEffect(fit, row)
        varies = self._varies[np.flatnonzero(involved)[:, None, None], numbers].any(axis=0)
        valid = effect.valid & enough[:, None] & varies
        if not valid.any():
            return
        se = np.sqrt(effect.se**2 + row.unmeasured + _between_groups(row, fit))
        freedom = effect.freedom(np.nan_to_num(self._typical[index], nan=1))[valid]
        numbers = numbers[valid]
        for values, found in zip(self._values, (effect.estimate[valid], se[valid], freedom), strict=True):
            values[index, numbers] = found

        def enhance(some: slice, t: Array) -> None:
            z = np.sqrt(squared_z(t**2, freedom[some, None].astype(t.dtype)))
            self._enhancements[index].add(numbers[some], np.copysign(z, t))

        collect = enhance if self._enhancements else None
        maxima = resampled_maxima(effect, valid, freedom, self._signs, self._maxima[index], collect)
        with self._lock:
            np.maximum(self._maxima[index], maxima, out=self._maxima[index])

    def _add_block(self, span: tuple[int, int]) -> int:
        block = self._survey.block(*span)
        for places, columns, fit in _fits(self._survey, block, self._regression, self._ratio):
            for index in range(len(self._rows)):
                self._add_row(index, span[0] + places, columns, fit)
        return span[1]

    def made(self, threads: int, advance: Callable[[int], object]) -> Iterator[EffectMap]:
        """A map for each row. `advance` is told how many locations are done."""
        with ThreadPoolExecutor(min(threads, _MAX_THREADS)) as pool:
            for done in (pool.map if threads > 1 else map)(self._add_block, self._survey.spans):
                advance(done)
        for index, row in enumerate(self._rows):
            subjects = self._subjects[index]
            estimate, se, df = self._values[:, index]
            for values in (subjects, estimate, se, df):
                values[:] = values[self._survey.order]
            maxima = np.sort(self._maxima[index])
            found = EffectMap(row.term, row.group, self._survey.space, subjects, estimate, se, df, maxima)
            yield self._enhancements[index].finished(found, threads) if self._enhancements else found

    def warnings(self) -> list[str]:
        """Name the small groups that vary far more than those that they are compared with."""
        sample = self._regression.sample
        groups = np.unique(sample.nest_groups)
        small = self._regression.strata.sum(axis=0) < _SMALL_GROUP
        noisy: dict[str, float] = {}
        for row, typical in zip(self._rows, self._typical, strict=True):
            compared = np.append(row.groups.any(axis=0), False)[groups] & (typical > 0)
            if len(row.groups) < 2 or not compared.any():
                continue
            ratios = typical / typical[compared].min()
            for stratum in np.flatnonzero(compared & small & (ratios > _UNEQUAL)):
                name = str(sample.names[groups[stratum]])
                noisy[name] = max(noisy.get(name, 0), ratios[stratum])
        if not noisy:
            return []
        return [
            f"the maps compare groups of unequal variances: {listed(noisy)} has under {_SMALL_GROUP} "
            f"subjects, with up to {max(noisy.values()) ** 0.5:.1f} times another group's standard "
            "deviation. The degrees of freedom allow for that, but very small p-values are then rough, so "
            "prefer the family-wise ones to the false discovery rate"
        ]
