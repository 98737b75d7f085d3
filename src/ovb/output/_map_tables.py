"""The tables of a fit in a common space."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ovb.base._types import Array
from ovb.population.maps._map import QUANTITIES, EffectMap
from ovb.study._domain import ImageDomain

if TYPE_CHECKING:
    from ovb.common_space._common_space import CommonSpace

FOLDER = "effect-maps"


def map_rows(found: EffectMap, places: Array) -> pd.DataFrame:
    """A row for each of these locations."""
    where = found.space.columns(places)
    return pd.DataFrame({"term": found.term, "group": found.group} | where | found.at(places))


def _stacked(parts: Sequence[pd.DataFrame], where: Sequence[str]) -> pd.DataFrame:
    return (
        pd.concat(parts, ignore_index=True)
        if parts
        else pd.DataFrame(columns=["term", "group", *where, *QUANTITIES])
    )


def map_tables(common: CommonSpace) -> dict[str, pd.DataFrame]:
    """By path in the result folder."""
    if isinstance(common.space, ImageDomain):
        where = list(common.space.columns(np.arange(0)))
        return {f"{FOLDER}/peaks.csv": _stacked([map_rows(each, each.peaks) for each in common.maps], where)}
    everywhere = np.arange(len(common.space))
    units = common.space.columns(everywhere)
    image = common.mean_image
    mean = {"subjects": image.subjects.astype(int), "mean_image": image.pattern, "average": image.average}
    return {
        f"{FOLDER}/units.csv": _stacked([map_rows(each, everywhere) for each in common.maps], ["unit"]),
        f"{FOLDER}/mean-image.csv": pd.DataFrame(units | mean),
    }
