"""Each value less its visit's image-wide part, which the population's fit has already dealt with.

That part is the visit's cells: its mean level in each label, and its slope on each voxel covariate. Least
squares at each location cannot allow for subjects who drop out because their levels fell, but the mixed model
of the cells does. So a map is its row of effects.csv plus least squares on these departures.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ovb.base._types import Array
from ovb.models._cells import cells_of
from ovb.population._sample import Sample
from ovb.population.maps._survey import Survey
from ovb.study._subject import Design, Subject

Offset = Callable[[Array], Array]  # times -> (times or 1, K): what came off the values before the fit
Screen = Callable[[Subject], Subject]  # makes NaN of the values that the fit set aside


def _subject(survey: Survey, index: int, rows: Array, first: int, offset: Array) -> Subject:
    """The subject as the model saw it, from the spool's `rows`, which begin with row number `first`."""
    visits = survey.visits.of(index)
    y_rows, label_rows, covariate_rows = survey.spooled
    starts = survey.table_rows[visits]
    end = survey.table_rows[visits.stop] if visits.stop < survey.visits.size else len(survey.table)
    table = survey.table[starts[0] : end].reshape(len(starts), (end - starts[0]) // len(starts), -1)
    cut = table.shape[2] - len(survey.fixed)
    labels = None
    if (place := np.searchsorted(survey.labelled, index)) < len(label_rows) and survey.labelled[
        place
    ] == index:
        labels = np.nan_to_num(rows[label_rows[place] - first]).astype(np.int32)
    design = Design(
        survey.own,
        np.ascontiguousarray(table[..., :cut]),
        labels,
        np.nan_to_num(rows[covariate_rows[:, visits] - first]) if len(covariate_rows) else None,
        survey.fixed,
        np.ascontiguousarray(table[..., cut:]) if survey.fixed else None,
    )
    y = rows[y_rows[visits] - first] - offset.astype(rows.dtype)
    return Subject(y, design, times=survey.times[visits], name=survey.names[index])


def keep_departures(survey: Survey, sample: Sample, offset: Offset, screen: Screen) -> Array:
    """Overwrite the spool's values. Returns (G, K): whether a group's values differ at all at a location."""
    starts = survey.spooled[0][survey.visits.starts]
    places = np.argsort(survey.order)
    low = np.full((len(sample.names), len(places)), np.inf, survey.spool.dtype)
    high = -low

    def edit(first: int, rows: Array) -> None:
        count = rows.shape[1]
        for index in range(*np.searchsorted(starts, [first, first + len(rows)])):
            times = survey.times[survey.visits.of(index)]
            y = rows[starts[index] - first :][: len(times)]
            subject = screen(_subject(survey, index, rows, first, offset(times).take(places[:count], axis=1)))
            gaps = np.isnan(subject.y) if sample.weights[index] else np.ones(y.shape, bool)
            y[gaps] = np.nan
            if gaps.all():
                continue
            group = sample.groups[index]
            np.fmin(low[group, :count], np.fmin.reduce(y), out=low[group, :count])
            np.fmax(high[group, :count], np.fmax.reduce(y), out=high[group, :count])
            cells = cells_of(subject)
            y -= cells.basis.expand(cells.estimates, count)

    survey.spool.rewrite(edit)
    return np.asarray(high > low)
