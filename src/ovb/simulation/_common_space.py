"""What the subjects of a simulated study share at each location: an anatomy, and a patch."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from ovb.base._types import Array

_CENTRE = (0.35, 0.6, 0.5)  # as shares of x, y and z: off the middle, so that a flipped map shows
_RADIUS = 1 / 6  # of the longest side
_SMOOTHING = 1 / 12  # the anatomy's, likewise


class Patch(NamedTuple):
    """A ball, in voxels counted from 0."""

    centre: tuple[int, ...]  # (x, y, z)
    radius: float
    inside: Array  # with the grid's axes reversed, as a mask has them

    @classmethod
    def of(cls, grid: tuple[int, ...], mask: Array) -> Patch:
        centre = tuple(int(share * side) for share, side in zip(_CENTRE, grid, strict=False))
        axes: tuple[Array, ...] = np.indices(mask.shape, sparse=True)
        squares = sum((axis - middle) ** 2 for axis, middle in zip(axes, centre[::-1], strict=True))
        radius = _RADIUS * max(grid)
        return cls(centre, radius, mask & (squares <= radius**2))


def anatomy(mask: Array, rng: np.random.Generator) -> Array:
    """A smooth image at the mask's locations, with mean 0 and SD 1 there."""
    values = gaussian_filter(rng.standard_normal(mask.shape), _SMOOTHING * max(mask.shape))[mask]
    return (values - values.mean()) / (values.std() or 1)
