"""The tables of a fit in a common space."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ovb.population.maps._map import QUANTITIES, EffectMap
from ovb.study._domain import ImageDomain

if TYPE_CHECKING:
    from ovb.common_space._common_space import CommonSpace

FOLDER = "effect-maps"


def map_rows(found: EffectMap) -> pd.DataFrame:
    """A row for each peak of an image, or for each unit."""
    places = found.peaks if isinstance(found.space, ImageDomain) else np.arange(len(found.space))
    where = found.space.columns(places)
    return pd.DataFrame({"term": found.term, "group": found.group} | where | found.at(places))


def _stacked(parts: Sequence[pd.DataFrame], where: Sequence[str]) -> pd.DataFrame:
    return (
        pd.concat(parts, ignore_index=True)
        if parts
        else pd.DataFrame(columns=["term", "group", *where, *QUANTITIES])
    )


def map_tables(common: CommonSpace, rows: Sequence[pd.DataFrame] | None = None) -> dict[str, pd.DataFrame]:
    """By path in the result folder. `rows` are the maps' `map_rows`, where those are at hand."""
    rows = [map_rows(found) for found in common.maps] if rows is None else rows
    stacked = _stacked(rows, list(common.space.columns(np.arange(0))))
    if isinstance(common.space, ImageDomain):
        return {f"{FOLDER}/peaks.csv": stacked}
    units = common.space.columns(np.arange(len(common.space)))
    image = common.mean_image
    mean = {"subjects": image.subjects.astype(int), "mean_image": image.pattern, "average": image.average}
    return {f"{FOLDER}/units.csv": stacked, f"{FOLDER}/mean-image.csv": pd.DataFrame(units | mean)}
