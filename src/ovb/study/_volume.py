"""The voxels of a grid.

Whatever a file's order, they come as (z, y, x), C-contiguous, with the axes nearest to right, anterior and
superior.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.study._domain import INTENTS, NIFTI1_SIDE, Domain, ImageDomain
from ovb.study._graph import Graph
from ovb.study._surface import Surface

_PEAK_WINDOW = 5  # voxels along each axis, in which a peak is the largest
_MILLIMETRES = {
    1: 1e3,
    2: 1.0,
    3: 1e-3,
}  # in a metre, millimetre and micron, by the last 3 bits of xyzt_units
_MISPLACED = 0.02  # of the smallest voxel side: grids whose corners lie closer than this are the same


@dataclass(frozen=True, eq=False, kw_only=True)
class Volume(ImageDomain):
    """Voxels in space. `Volume.of` makes a whole grid."""

    noun = "voxels"
    affine: Array | None  # in the file's own unit; None where it has no geometry
    oriented: bool  # Analyze files and bare NIfTI headers have voxel sides, but no directions
    axes: tuple[int, ...]  # the stored axis behind each of (z, y, x)
    flips: tuple[slice, ...]
    header: Mapping[str, Any]  # the NIfTI fields that place the voxels, which written images repeat
    neighbours: str = "face"  # with `decay`, as in `Graph.grid`
    decay: float = 2.0

    @staticmethod
    def of(
        stored: tuple[int, ...], affine: Array | None, oriented: bool, header: Mapping[str, Any]
    ) -> Volume:
        """The whole grid of a file. Equal headers give the same object."""
        affine_bytes = None if affine is None else np.asarray(affine, float).tobytes()
        return _whole(stored, affine_bytes, oriented, json.dumps(header))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored[axis] for axis in self.axes)

    @property
    def kind(self) -> str:
        return "images"

    @property
    def suffix(self) -> str:
        return ".nii.gz"

    @property
    def spacing(self) -> tuple[float, ...]:
        """A voxel's sides along (z, y, x)."""
        if self.affine is None:
            return (1.0, 1.0, 1.0)
        # Rounding removes the noise of a single-precision rotation, so that equal grids share a graph.
        return tuple(float(f"{np.linalg.norm(self.affine[:3, axis]):.5g}") for axis in self.axes)

    @property
    def _unit(self) -> float | None:
        """The affine's unit in millimetres, where the header gives it."""
        return _MILLIMETRES.get(self.header.get("xyzt_units", 0) & 7)

    @property
    def touching(self) -> Graph:
        """Voxels that share a face."""
        return Graph.grid(self.shape if self.mask is None else self.mask)

    @cached_property
    def graph(self) -> Graph:
        inside = self.shape if self.mask is None else self.mask
        return Graph.grid(inside, spacing=self.spacing, neighbours=self.neighbours, decay=self.decay)

    @property
    def in_order(self) -> bool:
        return self.axes == (2, 1, 0) and all(flip.step == 1 for flip in self.flips)

    def ordered(self, stored: Array) -> Array:
        return stored.transpose(self.axes)[self.flips]

    def _indices(self, sites: Array) -> Array:
        """(sites, 3) the file's (i, j, k)."""
        indices = np.empty((len(sites), 3), int)
        for axis, flip, steps in zip(self.axes, self.flips, np.unravel_index(sites, self.shape), strict=True):
            indices[:, axis] = np.arange(self.stored[axis])[flip][steps]
        return indices

    def in_file(self, site: int) -> str:
        return f"voxel {tuple(self._indices(np.array([site]))[0].tolist())}"

    def columns(self, places: Array) -> dict[str, Any]:
        """Millimetres are blank where the file does not place its voxels. No unit is taken for mm."""
        indices = self._indices(self.sites[places])
        millimetres = np.full(indices.shape, np.nan)
        if self.affine is not None and self.oriented:
            unit = self._unit or 1.0
            positions = indices @ self.affine[:3, :3].T + self.affine[:3, 3]
            millimetres = (positions * unit).round(6 if unit < 1 else 3)
        return dict(zip(("x_mm", "y_mm", "z_mm", "i", "j", "k"), [*millimetres.T, *indices.T], strict=True))

    def named(self, place: int) -> str:
        x, y, z, i, j, k = (column[0] for column in self.columns(np.array([place])).values())
        if np.isnan(x):
            return f"voxel {i}, {j}, {k}"
        side = min(self.spacing) * (self._unit or 1.0) or 1.0
        digits = max(1, -int(np.floor(np.log10(side))))  # enough to tell neighbouring voxels apart
        return ", ".join(f"{along + 0:.{digits}f}" for along in (x, y, z)) + " mm"

    def local_maxima(self, values: Array) -> Array:
        from scipy.ndimage import maximum_filter

        volume = self.filled(values, -np.inf)
        return (volume == maximum_filter(volume, _PEAK_WINDOW, mode="nearest")).ravel()[self.sites]

    def _corners(self) -> Array:
        assert self.affine is not None
        ends = np.stack(np.meshgrid(*([0, side - 1] for side in self.stored), [1], indexing="ij"))[..., 0]
        return np.tensordot(self.affine[:3], [self.ordered(end) for end in ends], 1)

    def difference(self, other: ImageDomain) -> str | None:
        if not isinstance(other, Volume):
            return f"it has {other.noun}, not voxels"
        placed = self.oriented and other.oriented
        if self.shape != other.shape if placed else self.stored != other.stored:
            return f"its shape is {other.stored}, not {self.stored}"
        if self.affine is None or other.affine is None or self is other:
            return None
        # A file that states no unit is taken to have the other's.
        unit, other_unit = self._unit or other._unit or 1.0, other._unit or self._unit or 1.0
        sides = [
            np.linalg.norm(self.affine[:3, :3], axis=0) * unit,
            np.linalg.norm(other.affine[:3, :3], axis=0) * other_unit,
        ]
        used = np.array(self.stored) > 1
        if not placed:
            same = np.allclose(sides[0][used], sides[1][used], 1e-3)
            return None if same else f"its voxel sides are {sides[1].tolist()}, not {sides[0].tolist()}"
        gap = np.linalg.norm(self._corners() * unit - other._corners() * other_unit, axis=0).max()
        if gap <= _MISPLACED * sides[0][used].min(initial=sides[0].max()):
            return None
        if unit != other_unit:
            return (
                f"its header's unit is {other_unit:g} mm, not {unit:g} mm, which puts voxels up to "
                f"{gap:.3g} mm away; mend its xyzt_units, or resample it"
            )
        return f"its affine puts voxels up to {gap:.3g} mm away; register and resample it first"

    def _require_frame(self, other: Self, whose: str) -> None:
        cause = self.difference(other)
        if not cause and not (self.oriented and other.oriented):
            alike = (self.axes, self.flips) == (other.axes, other.flips)
            cause = None if alike else "only one of the two says which way its axes point"
        if cause:
            raise InputError(
                f"is not on the grid of {whose}: {cause}. --common-space needs one grid for all. Register "
                "every subject's images to one template and resample them to its grid, for example with "
                "nilearn.image.resample_to_img"
            )

    def _took_for_voxels(self, other: Domain) -> bool:
        """Whether this is a stored fit of format 2, which read these overlays as a row of voxels."""
        return isinstance(other, Surface) and other.stored == self.stored and not self.header

    def require_common(self, other: Domain, name: str | None, whose: str = "the fit") -> None:
        if not self._took_for_voxels(other):
            super().require_common(other, name, whose)

    def places(self, other: Self) -> Array | slice:
        if not self._took_for_voxels(other):
            return super().places(other)
        by_vertex = np.full(np.prod(self.stored), -1)
        vertices = np.ravel_multi_index(tuple(self._indices(self.sites).T), self.stored, order="F")
        by_vertex[vertices] = np.arange(len(self))
        return by_vertex[other.sites]

    def image(self, values: Array, *, outside: float = np.nan, quantity: str | None = None) -> Any:
        import nibabel

        stored = self._stored_rows(values, outside)
        kind = nibabel.Nifti1Image if max(stored.shape) < NIFTI1_SIDE else nibabel.Nifti2Image
        image = kind(stored, np.eye(4) if self.affine is None else self.affine)
        header = image.header
        for name, value in self.header.items():
            header[name] = value
        if quantity != "walks":  # only their fourth axis is the input's time
            header["xyzt_units"] &= 7
            header["pixdim"][4:] = 1
        header.set_intent(INTENTS.get(quantity, "none"))
        return kind(stored, header.get_best_affine(), header)


@lru_cache(64)
def _whole(stored: tuple[int, ...], affine_bytes: bytes | None, oriented: bool, header: str) -> Volume:
    affine = None if affine_bytes is None else np.frombuffer(affine_bytes).reshape(4, 4)
    directions = np.array([[0, 1], [1, 1], [2, 1]])
    if affine is not None and not np.isfinite(affine).all():
        raise InputError("its affine is not finite")
    if oriented:
        from nibabel.orientations import io_orientation

        found = io_orientation(affine)
        oriented = bool(np.isfinite(found).all())
        directions = found if oriented else directions
    axes = tuple(np.argsort(-directions[:, 0]).tolist())
    flips = tuple(slice(None, None, int(directions[axis, 1])) for axis in axes)
    return Volume(
        stored=stored, affine=affine, oriented=oriented, axes=axes, flips=flips, header=json.loads(header)
    )
