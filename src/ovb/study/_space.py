"""Locations that are the same place in every subject: the voxels of one grid, or units of one name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.data._manifest import Manifest
from ovb.data._names import natural_key
from ovb.data.images._images import Grid, _grid
from ovb.study._layout import Layout
from ovb.study._subject import Subject

_RESAMPLE = (
    "--common-space needs one grid for all. Register every subject's images to one template and resample "
    "them to its grid, for example with nilearn.image.resample_to_img"
)


def _require_grid(grid: Grid, whose: str, name: str | None, other: Grid) -> None:
    cause = grid.difference(other)
    if not cause and not (grid.oriented and other.oriented):
        alike = (grid.axes, grid.flips) == (other.axes, other.flips)
        cause = None if alike else "only one of the two says which way its axes point"
    if cause:
        raise InputError(f"subject {name!r} is not on the grid of {whose}: {cause}. {_RESAMPLE}")


def require_one_grid(study: object) -> None:
    """Refuse a manifest whose subjects' grids differ, from the headers alone."""
    if isinstance(study, Manifest):
        first = study.grid(0)
        for index, name in enumerate(study.names):
            _require_grid(first, f"subject {study.names[0]!r}", name, study.grid(index))


def _voxels(layout: Layout) -> Array:
    return np.arange(layout.size) if layout.mask is None else np.flatnonzero(layout.mask)


def _units(subject: Subject) -> list[str]:
    """Locations without names are matched by their place, counted from 1."""
    given = range(1, subject.y.shape[1] + 1) if subject.locations is None else subject.locations
    assert not isinstance(given, Layout)
    names = list(map(str, given))
    if len(set(names)) < len(names):
        raise InputError(f"subject {subject.name!r}: two of its locations have the same name")
    return names


def _kind(subject: Subject) -> str:
    if isinstance(subject.locations, Layout):
        return "images"
    return "named units" if subject.locations is not None else f"{subject.y.shape[1]:,} unnamed locations"


def _require_kind(kind: str, subject: Subject) -> None:
    if _kind(subject) != kind:
        raise InputError(
            f"subject {subject.name!r} has {_kind(subject)}, but the common space has {kind}; give every "
            "subject images on one grid, or name each one's units (`locations` in Python)"
        )


@dataclass(frozen=True, eq=False)
class Space:
    """The K locations that any subject of a study has: `voxels` of a `grid`, or `units`."""

    kind: str
    grid: Grid | None = None
    voxels: Array | None = None  # rising places in the grid's common order
    units: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.units if self.voxels is None else self.voxels)

    @cached_property
    def _unit_places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.units)}

    def places(self, subject: Subject) -> Array | slice:
        """Where each of the subject's locations is among the K, with -1 for one that is not."""
        _require_kind(self.kind, subject)
        if subject.locations is None:
            return slice(None)
        if not isinstance(subject.locations, Layout):
            return np.array([self._unit_places.get(name, -1) for name in _units(subject)])
        assert self.grid is not None
        assert self.voxels is not None
        _require_grid(self.grid, "the fit", subject.name, subject.locations.grid)
        own = _voxels(subject.locations)
        if np.array_equal(own, self.voxels):
            return slice(None)
        places = np.searchsorted(self.voxels, own)
        return np.where(self.voxels.take(places, mode="clip") == own, places, -1)

    def volume(self, values: Array) -> Array:
        """K values as a (z, y, x) volume whose axes point up, forwards and right, with NaN elsewhere."""
        if self.grid is None:
            raise InputError("the locations are units, not voxels, so there is no image")
        volume = np.full(self.grid.shape, np.nan, np.float32)
        volume.ravel()[self.voxels] = values
        return volume

    def image(self, values: Array) -> Any:
        """K values as a NIfTI image, stored like the first subject's."""
        import nibabel

        volume, grid = self.volume(values), self.grid
        assert grid is not None
        stored = np.empty(grid.stored, np.float32, order="F")
        grid.ordered(stored)[...] = volume
        kind = nibabel.Nifti1Image if max(grid.stored) < 2**15 else nibabel.Nifti2Image
        return kind(stored, np.eye(4) if grid.affine is None else grid.affine)

    def document(self) -> dict[str, Any]:
        grid = self.grid and {
            "shape": list(self.grid.stored),
            "affine": self.grid.affine,
            "oriented": self.grid.oriented,
        }
        return {"kind": self.kind, "grid": grid, "voxels": self.voxels, "units": list(self.units)}

    @classmethod
    def parse(cls, document: Mapping[str, Any]) -> Space:
        grid = document["grid"]
        if grid:
            affine = None if grid["affine"] is None else grid["affine"].tobytes()
            grid = _grid(tuple(grid["shape"]), affine, grid["oriented"])
        return cls(document["kind"], grid, document["voxels"], document["units"])


class Numbering:
    """Numbers a study's locations as they first appear, so that no pass is needed to list them."""

    def __init__(self, first: Subject) -> None:
        self.count, self._kind, self._name, self._graph = 0, _kind(first), first.name, first.graph
        self._grid = first.locations.grid if isinstance(first.locations, Layout) else None
        self._by_voxel = np.full(self._grid.shape if self._grid else 0, -1, np.int32).ravel()
        self._by_unit: dict[str, int] = {}
        self._first_size = first.y.shape[1]
        self._last: tuple[object, Array] | None = None  # most subjects have the locations of the one before

    def numbers(self, subject: Subject) -> Array:
        _require_kind(self._kind, subject)
        locations, graphs = subject.locations, (self._graph, subject.graph)
        if locations is None and len({graph._key for graph in graphs if graph}) > 1:
            raise InputError(
                f"subject {subject.name!r} has another graph than subject {self._name!r}, so its columns "
                "are other places; name them with `locations`"
            )
        if self._last and self._last[0] is locations:
            return self._last[1]
        if isinstance(locations, Layout):
            assert self._grid is not None
            _require_grid(self._grid, f"subject {self._name!r}", subject.name, locations.grid)
            own = _voxels(locations)
            new = own[self._by_voxel[own] < 0]
            self._by_voxel[new] = np.arange(self.count, self.count + len(new))
            numbers, self.count = self._by_voxel[own], self.count + len(new)
        else:
            known = self._by_unit
            numbers = np.array([known.setdefault(name, len(known)) for name in _units(subject)])
            self.count = len(known)
        self._last = locations, numbers
        return numbers

    def space(self) -> tuple[Space, Array]:
        """The locations in their natural order, and the number of each."""
        if self._grid:
            voxels = np.flatnonzero(self._by_voxel >= 0).astype(np.int32)
            return Space(self._kind, self._grid, voxels), self._by_voxel[voxels]
        units = sorted(self._by_unit, key=natural_key) if self.count > self._first_size else [*self._by_unit]
        return Space(self._kind, units=units), np.array([self._by_unit[name] for name in units])
