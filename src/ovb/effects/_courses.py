"""The times at which a mean course is drawn, and the average design row at each."""

import numpy as np

from ovb._types import Array

_MAX_TIMES = 24
_BINS = 12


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
