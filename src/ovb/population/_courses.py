"""Mean courses over time: the design rows at which a fitted one is drawn, and the one that was observed."""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from ovb.base._types import Array
from ovb.posterior._effects import Course

_MAX_TIMES = 24
_BINS = 12
_ENOUGH = 5  # subjects for a point of an observed course; the band of fewer would dwarf the rest


def course_designs(visits: Array) -> Array:
    """The mean row of `visits` (time first) at each distinct time, or in bins of time where they are many."""
    visits = visits[np.isfinite(visits).all(axis=1)]
    starts = np.unique(visits[:, 0])
    if len(starts) > _MAX_TIMES:
        # Equally wide, and with the first and the last time on their own, so that the course spans the study.
        inner = np.linspace(starts[1], starts[-1], _BINS + 1)
        starts = np.concatenate([starts[:1], inner])
    bins = np.searchsorted(starts, visits[:, 0], side="right") - 1
    counts = np.bincount(bins, minlength=len(starts))
    totals = np.stack([np.bincount(bins, column, len(starts)) for column in visits.T], axis=1)
    return totals[counts > 0] / counts[counts > 0, None]


def observed_course(name: str, times: Array, values: Array, owners: Array) -> Course | None:
    """The mean of the visits' `values` by time, with their `owners` as the replicates."""
    if not len(times):
        return None
    grid, owners = course_designs(times[:, None])[:, 0], np.unique(owners, return_inverse=True)[1]
    bins, least = np.searchsorted((grid[1:] + grid[:-1]) / 2, times), np.clip(owners.max() / 2, 2, _ENOUGH)
    points = []
    for place, time in enumerate(grid):
        counts, sums = (np.bincount(owners[bins == place], each) for each in (None, values[bins == place]))
        means = sums[counts > 0] / counts[counts > 0]
        if len(means) >= least:
            half = stdtrit(len(means) - 1, 0.975) * means.std(ddof=1) / np.sqrt(len(means))
            points.append((time, means.mean(), means.mean() - half, means.mean() + half))
    table = np.array(points).T
    return Course(name, table[0], table[1], table[2:]) if points else None


def observed_courses(
    times: Array, values: Array, owners: Array, groups: Sequence[str | None], most: int
) -> tuple[Course, ...]:
    """`observed_course` of the first `most` named groups, or of everyone where there are none."""
    named = sorted({group for group in groups if group is not None})
    labels = np.array(groups, object)[owners]
    chosen = {name: labels == name for name in named[:most]} or {"all": np.ones(len(owners), bool)}
    found = (observed_course(name, times[own], values[own], owners[own]) for name, own in chosen.items())
    return tuple(filter(None, found))
