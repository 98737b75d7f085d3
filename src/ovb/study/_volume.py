"""The voxels of a grid.

Whatever a file's order, they come as (z, y, x), C-contiguous, with the axes nearest to right, anterior and
superior.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.study._domain import ImageDomain
from ovb.study._graph import Graph

_PEAK_WINDOW = 5  # voxels along each axis, in which a peak is the largest
_NIFTI1_SIDE = 2**15  # its header holds a side in 16 signed bits
_MISPLACED = 0.02  # of the smallest voxel side: grids whose corners lie closer than this are the same


@dataclass(frozen=True, eq=False, kw_only=True)
class Volume(ImageDomain):
    """Voxels in space. `Volume.of` makes a whole grid."""

    noun = "voxels"
    affine: Array | None  # None where the file has no geometry
    oriented: bool  # Analyze files and bare NIfTI headers have voxel sides, but no directions
    axes: tuple[int, ...]  # the stored axis behind each of (z, y, x)
    flips: tuple[slice, ...]
    neighbours: str = "face"  # with `decay`, as in `Graph.grid`
    decay: float = 2.0

    @staticmethod
    def of(stored: tuple[int, ...], affine: Array | None, oriented: bool) -> Volume:
        """The whole grid of a file. Equal headers give the same object."""
        return _whole(stored, None if affine is None else np.asarray(affine, float).tobytes(), oriented)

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
        indices = self._indices(self.sites[places])
        millimetres = np.full(indices.shape, np.nan)
        if self.affine is not None:
            millimetres = (indices @ self.affine[:3, :3].T + self.affine[:3, 3]).round(3)
        return dict(zip(("x_mm", "y_mm", "z_mm", "i", "j", "k"), [*millimetres.T, *indices.T], strict=True))

    def named(self, place: int) -> str:
        x, y, z, i, j, k = (column[0] for column in self.columns(np.array([place])).values())
        return f"voxel {i}, {j}, {k}" if np.isnan(x) else f"{x + 0:.1f}, {y + 0:.1f}, {z + 0:.1f} mm"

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
        if self.affine is None or other.affine is None or self.affine is other.affine:
            return None
        sides = [np.linalg.norm(affine[:3, :3], axis=0) for affine in (self.affine, other.affine)]
        used = np.array(self.stored) > 1
        if not placed:
            same = np.allclose(sides[0][used], sides[1][used], 1e-3)
            return None if same else f"its voxel sides are {sides[1].tolist()}, not {sides[0].tolist()}"
        gap = np.linalg.norm(self._corners() - other._corners(), axis=0).max()
        if gap <= _MISPLACED * sides[0][used].min(initial=sides[0].max()):
            return None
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

    def image(self, values: Array, *, outside: float = np.nan, quantity: str | None = None) -> Any:
        import nibabel

        stored = self._stored_rows(values, outside)
        kind = nibabel.Nifti1Image if max(stored.shape) < _NIFTI1_SIDE else nibabel.Nifti2Image
        return kind(stored, np.eye(4) if self.affine is None else self.affine)


@lru_cache(64)
def _whole(stored: tuple[int, ...], affine_bytes: bytes | None, oriented: bool) -> Volume:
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
    return Volume(stored=stored, affine=affine, oriented=oriented, axes=axes, flips=flips)
