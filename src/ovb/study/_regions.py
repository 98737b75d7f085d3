"""Locations that are matched between subjects by name: the units of a long table, or the columns of `y`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
from scipy import sparse

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.study._domain import Domain
from ovb.study._graph import Graph


def natural_key(name: str) -> tuple[list[str], str]:
    """Sorts l2 before l10."""
    return [part.rjust(20, "0") if part.isdecimal() else part for part in re.split(r"(\d+)", name)], name


@lru_cache(1)
def _counted(count: int) -> list[str]:
    return [str(place + 1) for place in range(count)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Regions(Domain):
    """Named units. The first three attributes are of the whole frame."""

    noun = "units"
    names: Sequence[str]
    neighbours: Graph | None = None
    points: Array | None = None  # (names, 2) where each is drawn
    headers: tuple[str, ...] = ("unit", "unit_x", "unit_y")  # the user's names for these columns
    numbered: bool = False  # locations without names are matched by their place, counted from 1

    @classmethod
    def counted(cls, count: int, neighbours: Graph | None = None) -> Regions:
        """Locations that have no names."""
        return cls(names=_counted(count), neighbours=neighbours, numbered=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.names),)

    @property
    def kind(self) -> str:
        return f"{len(self):,} unnamed locations" if self.numbered else "named units"

    @cached_property
    def units(self) -> Sequence[str]:
        """The names of the K locations."""
        return self.names if self.mask is None else [self.names[site] for site in self.sites]

    @cached_property
    def graph(self) -> Graph | None:
        return self.neighbours and self.neighbours._among(self.mask)

    @property
    def coordinates(self) -> Array | None:
        """(K, 2)"""
        return None if self.points is None else self.points[self.sites]

    @cached_property
    def _unit_places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.units)}

    def columns(self, places: Array) -> dict[str, Any]:
        return {"unit": [self.units[place] for place in places]}

    def named(self, place: int) -> str:
        return self.units[place]

    def _require_frame(self, other: Self, whose: str) -> None:
        if not other.numbered and len(other._unit_places) < len(other):
            raise InputError("has two locations of the same name")
        if self.numbered and len({each.graph._key for each in (self, other) if each.graph}) > 1:
            raise InputError(
                f"has another graph than {whose}, so its columns are other places; name them with `locations`"
            )

    def _same_frame(self, other: Regions) -> bool:
        return self.names is other.names or self.names == other.names

    def places(self, other: Self) -> Array | slice:
        if self._same_frame(other):
            return super().places(other)
        return np.array([self._unit_places.get(name, -1) for name in other.units])

    def union(self, other: Self) -> Self:
        """Of two frames, it has the units in their natural order, and the neighbours that either gives."""
        if self._same_frame(other):
            return super().union(other)
        if other._unit_places.keys() <= self._unit_places.keys():
            return self
        names = sorted({*self.units, *other.units}, key=natural_key)
        joined = type(self)(names=names)
        weights = sparse.csr_array((len(names), len(names)))
        for each in (self, other):
            if each.graph is None:
                return joined
            places = joined.sites[joined.places(each)]
            own = each.graph.adjacency().tocoo()
            weights = weights.maximum(
                sparse.csr_array((own.data, (places[own.row], places[own.col])), shape=weights.shape)
            )
        return type(self)(names=names, neighbours=Graph.from_adjacency(weights))
