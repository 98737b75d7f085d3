"""Taking in many short series at once, where an object for each would cost more than the fit."""

from collections.abc import Sequence

import numpy as np

from ovb.base._types import LARGEST_VALUE
from ovb.inference._reading import Entry, Roster
from ovb.models._model import Model
from ovb.models._summaries import Summaries
from ovb.study._sources import places_in_study
from ovb.study._subject import Source


def in_bulk(sources: Sequence[Source], model: Model, roster: Roster) -> Summaries | None:
    """The subjects' summaries, exactly as they are one by one. The subjects join the roster.

    With None, nothing has changed: they cannot be taken together, or one has a fault. Reading them one by one
    then names it.
    """
    if not (found := places_in_study(sources)) or not (block := found[0].series(found[1])):
        return None
    study, places = found
    names, groups = [study.names[place] for place in places], [study.groups[place] for place in places]
    seen = np.add.reduceat(~np.isnan(block.y), block.starts[:-1], dtype=np.int64)
    longest = int(np.diff(block.starts).max())
    first = Entry(names[0], groups[0], study.coefficients, study.fixed_names, longest, 1)
    if not (
        seen.all() and np.nansum(np.abs(block.y)) < LARGEST_VALUE and roster.admits(first, names, groups)
    ):
        return None
    if (summaries := model.summarise_series(block)) is not None:
        roster.add(first)
        roster.groups.update(zip(names, groups, strict=True))
        if study.nests:
            roster.nests.update((study.names[place], study.nests[place]) for place in places)
    return summaries
