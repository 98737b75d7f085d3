"""Arrays that know their size in millimetres. A single slice is 2-D throughout."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ovb.base._types import Array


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
        return self.origin + self.spacing * np.argwhere(mask)

    def height(self, start: Array, direction: Array) -> Array:
        """How far each voxel lies from `start` along `direction`."""
        terms = zip(self.coordinates(), start.tolist(), direction.tolist(), strict=True)
        return np.asarray(sum((x - x0) * weight for x, x0, weight in terms))

    def contains(self, points: Array) -> Array:
        middle = self.origin + (self.extent - self.spacing) / 2
        return np.logical_and.reduce(
            [np.abs(points[..., axis] - middle[axis]) <= half for axis, half in enumerate(self.extent / 2)]
        )

    def cells(self, points: Array) -> Array:
        """The flat index of the voxel nearest to each point."""
        index = [
            np.rint((points[..., axis] - start) / step).astype(int)
            for axis, (start, step) in enumerate(
                zip(self.origin.tolist(), self.spacing.tolist(), strict=True)
            )
        ]
        return np.asarray(np.ravel_multi_index(index, self.values.shape, mode="clip"))

    def at(self, points: Array) -> Array:
        """Interpolate. Beyond the border the outermost voxels go on, as a shaft does."""
        index = np.moveaxis((points - self.origin) / self.spacing, -1, 0)
        return ndimage.map_coordinates(self.values, index, np.float32, order=1, mode="nearest")

    def smoothed(self, width: float | Array) -> "Volume":
        """Blur by a Gaussian with this standard deviation in mm."""
        sigma = np.where(width / self.spacing < 0.3, 0, width / self.spacing)
        values = self.values.astype("f", copy=False)
        return self.holding(ndimage.gaussian_filter(values, sigma, mode="nearest", truncate=3))

    def binned(self, step: float) -> "Volume":
        """Average blocks of voxels that are at most `step` mm wide."""
        factors = np.clip((step / self.spacing + 1e-6).astype(int), 1, self.values.shape)
        values = self.values
        for axis, factor in enumerate(factors):
            if factor > 1:
                rows = np.moveaxis(values, axis, 0)
                end = len(rows) // factor * factor
                values = np.moveaxis(
                    np.asarray(sum(rows[i:end:factor] for i in range(factor))) / np.float32(factor), 0, axis
                )
        return Volume(values, self.spacing * factors, self.origin + self.spacing * (factors - 1) / 2)

    def on(self, grid: "Volume") -> "Volume":
        """Interpolate linearly onto another grid, an axis at a time."""
        values = self.values.astype("f", copy=False)
        for axis, x in enumerate(grid.coordinates()):
            size = values.shape[axis]
            index = np.clip((x - self.origin[axis]) / self.spacing[axis], 0, size - 1).astype("f")
            below = index.astype(int).ravel()
            lower, values = values.take(below, axis), values.take(np.minimum(below + 1, size - 1), axis)
            values -= lower
            values *= index % 1
            values += lower
        return grid.holding(values)

    def isotropic(self, step: float) -> "Volume":
        """Resample to cubes `step` mm wide, about the same centre."""
        shape = np.maximum(np.round(self.extent / step).astype(int), 1)
        origin = self.origin + (self.extent - self.spacing - step * (shape - 1)) / 2
        return self.on(Volume(np.empty(shape, bool), np.full(len(shape), step), origin))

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
    return np.clip((values - zero) / (one - zero), 0, 1)


def largest_part(mask: Array) -> Array:
    parts, count = ndimage.label(mask)
    return parts == np.bincount(parts[mask]).argmax() if count > 1 else mask
