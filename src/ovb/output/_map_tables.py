"""The tables of a fit in a common space."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ovb.base._types import Array
from ovb.population.maps._map import QUANTITIES, EffectMap
from ovb.population.maps._peaks import peaks
from ovb.study._domain import ImageDomain

if TYPE_CHECKING:
    from ovb.common_space._common_space import CommonSpace

FOLDER = "effect-maps"


def _rows(found: EffectMap, where: dict[str, Any], places: Array | slice) -> pd.DataFrame:
    values = {name: getattr(found, name)[places] for name in QUANTITIES}
    return pd.DataFrame({"term": found.term, "group": found.group} | where | values)


def peak_rows(found: EffectMap) -> pd.DataFrame:
    places = peaks(found)
    return _rows(found, found.space.columns(places), places)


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
        return {f"{FOLDER}/peaks.csv": _stacked([peak_rows(each) for each in common.maps], where)}
    units = common.space.columns(np.arange(len(common.space)))
    image = common.mean_image
    mean = {"subjects": image.subjects.astype(int), "mean_image": image.pattern, "average": image.average}
    return {
        f"{FOLDER}/units.csv": _stacked([_rows(each, units, slice(None)) for each in common.maps], ["unit"]),
        f"{FOLDER}/mean-image.csv": pd.DataFrame(units | mean),
    }
