"""What the subjects of a simulated study share at each location: an anatomy, a patch, and subtypes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from ovb.base._types import Array

_CENTRE = (0.35, 0.6, 0.5)  # as shares of x, y and z: off the middle, so that a flipped map shows
_RADIUS = 1 / 6  # of the longest side
_SMOOTHING = 1 / 12  # the anatomy's, likewise
_REGION = 1 / 8  # a subtype's share of the locations
_ORBIT = 0.27  # the distance of its centre from the middle, as a share of the mask's extent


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


def subtype_regions(mask: Array, count: int) -> Array:
    """(count, K) flags: for each subtype, the locations nearest to one of `count` points around the middle.

    They do not overlap, and have equally many locations, so that the subtypes' images have one mean.
    """
    places = np.argwhere(mask)[:, ::-1]  # (x, y, z)
    low = places.min(axis=0)
    extent = places.max(axis=0) - low
    size = max(round(len(places) * min(_REGION, 1 / (2 * count))), 1)
    regions = np.zeros((count, len(places)), bool)
    for number, region in enumerate(regions):
        angle = 2 * np.pi * number / count
        direction = np.array([np.cos(angle), np.sin(angle), 0])[: mask.ndim]
        if np.count_nonzero(extent) == 1:  # along a line
            direction = np.full(mask.ndim, 1 - 2 * number / (count - 1))
        centre = low + extent * (0.5 - _ORBIT * direction)
        distances = np.where(regions.any(axis=0), np.inf, ((places - centre) ** 2).sum(axis=1))
        region[np.argsort(distances, kind="stable")[:size]] = True
    return regions


def anatomy(mask: Array, rng: np.random.Generator) -> Array:
    """A smooth image at the mask's locations, with mean 0 and SD 1 there."""
    values = gaussian_filter(rng.standard_normal(mask.shape), _SMOOTHING * max(mask.shape))[mask]
    return (values - values.mean()) / (values.std() or 1)
