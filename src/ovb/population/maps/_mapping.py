"""Every row's map, a block of locations at a time."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ovb.base._types import Array
from ovb.population._population import ALL
from ovb.population.maps._bootstrap import Signs, resampled_maxima
from ovb.population.maps._local import LocalEffect, LocalFit
from ovb.population.maps._map import EffectMap
from ovb.population.maps._rows import Regression, Row
from ovb.population.maps._survey import BLOCK_VALUES, Block, Survey
from ovb.study._volume import Volume

MIN_SUBJECTS = 3  # at a location, in each group that a row compares

_SHARED = 32  # fewer locations with one design are quicker in a batch of many designs
_SAMPLE = 200  # locations from which the working variance ratio is taken
_MAX_RATIO = 1000.0
_MAX_THREADS = 8  # each holds a block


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
    for places in _batches(block, regression.size):
        columns = survey.designs(block.take(places[:, 0]))
        y = block.y[None] if places.shape[1] == len(block.y) else block.y[places]
        yield places, columns, LocalFit(regression.design(columns, survey.visits), y, survey.visits, ratio)


def _working_ratio(survey: Survey, regression: Regression) -> float:
    """The variance of a subject's level over that of the noise, at the median location."""
    if not survey.visits.repeated:
        return 0.0
    count = min(_SAMPLE, len(survey.order), 1 + BLOCK_VALUES // survey.spool.rows)
    sample = survey.order[np.linspace(0, len(survey.order) - 1, count).astype(int)]
    block = Block(
        *map(np.concatenate, zip(*(survey.block(place, place + 1) for place in sample), strict=True))
    )
    ratio = 0.0
    for _ in range(2):  # a trend between subjects adds to the residuals of the first, unweighted round
        ratios = np.concatenate(
            [fit.variance_ratios() for *_, fit in _fits(survey, block, regression, ratio)]
        )
        ratio = float(np.median(np.clip(ratios, 0, _MAX_RATIO))) if len(ratios) else 0.0
    return ratio


def _between_groups(row: Row, effect: LocalEffect) -> Array | float:
    """The groups' sizes would differ in another sample, which adds to the variance of their overall mean."""
    if row.group != ALL or np.count_nonzero(row.contrast) < 2:
        return 0.0
    fit = effect.fit
    return (fit.parameters - effect.estimate[..., None]) ** 2 @ row.contrast[fit.used] / row.members.sum()


class _Maps:
    """The maps of one regression, filled in as blocks come."""

    def __init__(self, survey: Survey, regression: Regression, signs: Signs) -> None:
        self._survey, self._regression, self._signs = survey, regression, signs
        self._ratio, self._lock = _working_ratio(survey, regression), threading.Lock()
        shape = len(regression.rows), len(survey.space)
        self._subjects, self._maxima = np.zeros(shape, np.int32), np.zeros((shape[0], signs.resamples))
        self._values = np.full((3, *shape), np.nan, np.float32 if isinstance(survey.space, Volume) else float)

    def add(self, start: int, block: Block) -> None:
        total = self._survey.visits.total
        for places, columns, fit in _fits(self._survey, block, self._regression, self._ratio):
            for index, row in enumerate(self._regression.rows):
                informs = fit.seen[:, 0] & (True if row.column is None else columns[:, row.column] != 0)
                counts = (total(informs) > 0).astype(float) @ row.members.T
                self._subjects[index, start + places] = counts.sum(axis=1, keepdims=True)
                enough = (counts >= MIN_SUBJECTS).all(axis=1) & fit.identifies(row.contrast)
                if not enough.any():
                    continue
                effect = LocalEffect(fit, row.contrast)
                valid = effect.valid & enough[:, None]
                if not valid.any():
                    continue
                se = np.sqrt(effect.se**2 + _between_groups(row, effect))
                found = np.stack(np.broadcast_arrays(effect.estimate, se, effect.freedom))
                self._values[:, index, start + places[valid]] = found[:, valid]
                maxima = resampled_maxima(effect, valid, self._signs, self._maxima[index])
                with self._lock:
                    np.maximum(self._maxima[index], maxima, out=self._maxima[index])

    def finished(self) -> Iterator[EffectMap]:
        space, order = self._survey.space, self._survey.order
        for index, row in enumerate(self._regression.rows):
            subjects, (estimate, se, df) = self._subjects[index], self._values[:, index]
            for values in (subjects, estimate, se, df):
                values[:] = values[order]
            yield EffectMap(
                row.term, row.group, space, subjects, estimate, se, df, np.sort(self._maxima[index])
            )


def effect_maps(
    survey: Survey,
    regressions: Sequence[Regression],
    *,
    resamples: int,
    seed: int,
    threads: int = 1,
    advance: Callable[[int], object] = lambda done: None,
) -> list[EffectMap]:
    """A map for each row. `advance` is told how many locations are done."""
    signs = Signs(survey.names, resamples, seed)
    parts = [_Maps(survey, each, signs) for each in regressions if each.rows]

    def work(span: tuple[int, int]) -> int:
        block = survey.block(*span)
        for part in parts:
            part.add(span[0], block)
        return span[1]

    with ThreadPoolExecutor(min(threads, _MAX_THREADS)) as pool:
        for done in (pool.map if threads > 1 else map)(work, survey.spans if parts else []):
            advance(done)
    return [each for part in parts for each in part.finished()]
