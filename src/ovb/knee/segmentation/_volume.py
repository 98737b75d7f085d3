"""Arrays that know their size in millimetres. A single slice is 2-D throughout."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ovb.base._types import Array
from ovb.kernels._sampling import sample_lines
from ovb.knee.segmentation._filters import block_means, filtered, gaussian, linear

_SCANNER_TYPES = (np.uint16, np.int16)  # sampled as they are, to save a copy of a whole scan


class Volume(NamedTuple):
    """Values on a grid whose axes are those of the array. Points are in mm, with coordinates last."""

    values: Array
    spacing: Array
    origin: Array

    def holding(self, values: Array) -> "Volume":
        return Volume(values, self.spacing, self.origin)

    @property
    def extent(self) -> Array:
        return self.spacing * self.values.shape

    def coordinates(self) -> list[Array]:
        """One array for each axis; together they broadcast to the grid."""
        ticks = zip(self.origin, self.spacing, self.values.shape, strict=True)
        return list(np.ix_(*((start + step * np.arange(size)).astype("f") for start, step, size in ticks)))

    def points(self, mask: Array) -> Array:
        index = np.unravel_index(np.flatnonzero(mask), mask.shape)  # faster than `np.argwhere`
        return self.origin + self.spacing * np.column_stack(index)

    def height(self, start: Array, direction: Array) -> Array:
        """How far each voxel lies from `start` along `direction`."""
        terms = zip(self.coordinates(), start.tolist(), direction.tolist(), strict=True)
        return np.asarray(sum((x - x0) * weight for x, x0, weight in terms))

    def contains(self, points: Array) -> Array:
        middle = self.origin + (self.extent - self.spacing) / 2
        sides = zip(middle.tolist(), (self.extent / 2).tolist(), strict=True)
        return np.logical_and.reduce(
            [np.abs(points[..., axis] - centre) <= half for axis, (centre, half) in enumerate(sides)]
        )

    def exit(self, starts: Array, directions: Array) -> Array:
        """How far each line runs until it has left the grid for good; negative if it already has."""
        walls = self.origin - self.spacing / 2 + self.extent * (directions >= 0)
        return ((walls - starts) / np.where(directions == 0, 1e-12, directions)).min(-1)

    def cells(self, points: Array) -> Array:
        """The flat index of the voxel nearest to each point."""
        cells = np.zeros(points.shape[:-1], np.intp)
        for axis, size in enumerate(self.values.shape):
            index = np.rint((points[..., axis] - float(self.origin[axis])) / float(self.spacing[axis]))
            cells *= size
            cells += index.clip(0, size - 1).astype(np.intp)
        return cells

    def along(self, starts: Array, directions: Array, offsets: Array, *, nearest: bool = False) -> Array:
        """Interpolate at `starts + offset * directions`, with the offsets on a new last axis.

        Beyond the border the outermost voxels go on, as a shaft does. `nearest` takes the nearest voxel.
        """
        starts, directions = np.broadcast_arrays(starts, directions)
        axes = self.values.ndim
        lines = np.zeros((2, starts.size // axes, 3), "f")
        lines[0, :, -axes:] = ((starts - self.origin) / self.spacing).reshape(-1, axes)
        lines[1, :, -axes:] = (directions / self.spacing).reshape(-1, axes)
        kind = self.values.dtype if self.values.dtype in _SCANNER_TYPES else np.float32
        values = np.ascontiguousarray(self.values, kind).reshape((1, *self.values.shape)[-3:])
        values.flags.writeable = False  # as SimpleITK's views are, so that the kernel is compiled once
        out = np.empty((lines.shape[1], len(offsets)), "f")
        sample_lines(values, lines[0], lines[1], offsets.astype("f"), nearest, out)
        return out.reshape(*starts.shape[:-1], len(offsets))

    def at(self, points: Array) -> Array:
        """Interpolate at some points."""
        return self.along(points, np.zeros(1), np.zeros(1))[..., 0]

    def _blurs(self, width: float | Array) -> list[Array]:
        return list(map(gaussian, self.values.shape, (width / self.spacing).tolist()))

    def smoothed(self, width: float | Array) -> "Volume":
        """Blur by a Gaussian with this standard deviation in mm."""
        return self.holding(filtered(self.values, self._blurs(width)))

    def binned(self, step: float, blur: Array | float = 0.0, rims: Array | float = 0.0) -> "Volume":
        """Average blocks of at most `step` mm, cut `rims` mm from each end, and smooth by `blur` mm."""
        factors = np.clip((step / self.spacing + 1e-6).astype(int), 1, self.values.shape)
        spacing = self.spacing * factors
        cuts = np.round(rims / spacing).astype(int)
        matrices = []
        for size, factor, cut, sigma in zip(self.values.shape, factors, cuts, blur / spacing, strict=True):
            means = block_means(size, factor)[cut : size // factor - cut]
            matrices.append(gaussian(len(means), float(sigma)) @ means)
        origin = self.origin + self.spacing * (factors - 1) / 2 + spacing * cuts
        return Volume(filtered(self.values, matrices), spacing, origin)

    def indices_of(self, grid: "Volume") -> list[Array]:
        """For each axis, where another grid's voxels lie among these, or else the nearest end."""
        axes = zip(self.values.shape, grid.coordinates(), self.origin, self.spacing, strict=True)
        return [((x.ravel() - start) / step).clip(0, size - 1) for size, x, start, step in axes]

    def on(self, grid: "Volume", blur: float = 0.0) -> "Volume":
        """Smooth by `blur` mm, and interpolate linearly onto another grid."""
        axes = zip(self.values.shape, self.indices_of(grid), self._blurs(blur), strict=True)
        return grid.holding(filtered(self.values, [linear(size, at) @ smooth for size, at, smooth in axes]))

    def isotropic(self, step: float, blur: float = 0.0) -> "Volume":
        """Smooth by `blur` mm, and resample to cubes `step` mm wide, about the same centre."""
        shape = np.maximum(np.round(self.extent / step).astype(int), 1)
        origin = self.origin + (self.extent - self.spacing - step * (shape - 1)) / 2
        return self.on(Volume(np.empty(shape, bool), np.full(len(shape), step), origin), blur)

    def box(self, points: Array, margin: float) -> tuple[slice, ...]:
        """The indices within `margin` mm of the points' bounding box."""
        low = np.floor((points.min(0) - margin - self.origin) / self.spacing).astype(int)
        high = np.ceil((points.max(0) + margin - self.origin) / self.spacing).astype(int) + 1
        return tuple(slice(max(a, 0), max(b, 0)) for a, b in zip(low, high, strict=True))

    def cropped(self, box: tuple[slice, ...]) -> "Volume":
        return Volume(
            self.values[box], self.spacing, self.origin + self.spacing * [side.start for side in box]
        )


def ramp(values: Array | float, zero: Array | float, one: Array | float) -> Array:
    """A soft threshold: 0 at `zero`, 1 at `one`, and constant beyond them."""
    scaled = np.asarray(values - zero)
    if scaled.dtype.kind != "f":
        scaled = scaled.astype(float)
    scaled /= one - zero
    return scaled.clip(0, 1, out=scaled)


def largest_part(mask: Array) -> Array:
    box = bounds(mask)
    parts, count = ndimage.label(mask[box])
    if count <= 1:
        return mask
    largest = np.zeros_like(mask)
    largest[box] = parts == np.bincount(parts[mask[box]]).argmax()
    return largest


def bounds(mask: Array, margin: int = 0) -> tuple[slice, ...]:
    """The smallest box that holds a mask and `margin` voxels around it. An empty mask gets the whole."""
    box: tuple[slice, ...] = ()
    for _ in range(mask.ndim):
        held = np.flatnonzero(mask.any(tuple(range(1, mask.ndim))))
        box += (slice(max(held[0] - margin, 0), held[-1] + margin + 1) if held.size else slice(0, None),)
        mask = np.asarray(mask[box[-1]].any(0))
    return box


def distance_inside(mask: Array, spacing: Array | float) -> Array:
    """How many mm each voxel of a mask lies from the nearest voxel outside it."""
    distance = np.zeros(mask.shape)
    box = bounds(mask, 1)
    if mask.any():
        distance[box] = ndimage.distance_transform_edt(mask[box], spacing)
    return distance
