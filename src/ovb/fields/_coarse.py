"""The coarse grid that speeds up solves with a smooth field's prior precision."""

import math

import numpy as np
from scipy.linalg import cholesky_banded

from ovb.base._types import Array
from ovb.fields._layout import GraphLayout
from ovb.kernels._coarse import Coarse, box_precision

_LEAST_RHO = 0.9995  # below these two, the plain solver is as fast
_LEAST_LOCATIONS = 2_000
_LARGEST_FACTOR = 1 << 22  # entries
_SHORTEST_ROW = 100
_ISLAND = 100  # locations


def _mainland(layout: GraphLayout, mask: Array) -> Array:
    """The mask without its small islands, whose values have nothing to do with the rest of their box."""
    if mask.all():
        return mask
    from scipy import ndimage

    reached = ndimage.maximum_filter(mask, layout.reach, mode="constant")
    parts = ndimage.label(reached, np.ones((3,) * mask.ndim) if layout.corners else None)[0]
    return mask & (np.bincount(parts[mask], minlength=parts.max() + 1) > _ISLAND)[parts]


def _boxes(mask: Array, spreads: Array, budget: int) -> tuple[list[int], Array]:
    """The sides of the smallest boxes whose factor has about `budget` entries, and the occupied ones.

    Sides follow the reach of the neighbours' weights along each axis, so thick slices are seldom joined.
    """
    size = 3.0
    while True:
        sides = [max(round(size * math.sqrt(spread / spreads.max() + 1e-6)), 1) for spread in spreads]
        occupied = mask
        for axis, side in enumerate(sides):
            occupied = np.logical_or.reduceat(occupied, np.arange(0, mask.shape[axis], side), axis)
        if int(occupied.sum()) ** 2 <= budget * max(occupied.shape):
            return sides, occupied
        size *= 1.25


def _rows(numbers: Array, places: list[Array]) -> tuple[Array, Array]:
    """A padded grid's `groups` and `boxes`. A row takes in the last axes, until it is worth vectorising."""
    split = len(places) - 1
    while split and math.prod(map(len, places[split:])) < _SHORTEST_ROW:
        split -= 1
    count = math.prod(numbers.shape[:split])
    groups = np.arange(count).reshape(numbers.shape[:split])[np.ix_(*places[:split])]
    boxes = numbers.reshape(count, *numbers.shape[split:])[np.ix_(np.arange(count), *places[split:])]
    return groups.ravel(), boxes.reshape(count, -1)


def coarse_grid(layout: GraphLayout, rho: float) -> Coarse | None:
    """The preconditioner for Q. None where it would not pay, and for a graph that is no grid."""
    mask = layout.box
    if mask is None or rho < _LEAST_RHO or layout.size < _LEAST_LOCATIONS:
        return None
    kept = _mainland(layout, mask)
    if not kept.any():
        return None
    covered = np.zeros(layout.length, bool)
    covered[layout.positions] = kept[mask]
    sides, occupied = _boxes(kept, layout.spreads, min(layout.length // 2, _LARGEST_FACTOR))
    # Numbering the boxes slab by slab along the longest axis keeps the band narrow.
    longest = int(np.argmax(occupied.shape))
    slabs = np.moveaxis(occupied, longest, 0)
    numbers = np.moveaxis((slabs.cumsum(dtype=np.int32).reshape(slabs.shape) - 1).clip(0), 0, longest)
    stencil = bool(layout.links[0].size)
    places = [
        np.arange(length + layout.reach * stencil).clip(max=length - 1) // side
        for length, side in zip(mask.shape, sides, strict=True)
    ]
    if stencil:
        start = int(layout.links[0][-1])
        groups, boxes = _rows(numbers, places)
    else:
        start = 0
        groups = np.zeros(1, int)
        boxes = numbers[np.ix_(*places)][mask][None]
    boxes = np.ascontiguousarray(boxes, np.uint32)
    widest = int(slabs.reshape(len(slabs), -1).sum(axis=1).max())
    band = np.zeros((int(occupied.sum()), widest * (math.ceil(layout.reach / sides[longest]) + 1)))
    owners = np.pad(boxes[groups].ravel(), start).view(np.int32)
    box_precision(layout.links, layout.degree * covered, rho, owners, band)
    used = band[:, : np.flatnonzero(band.any(axis=0))[-1] + 1]
    factor = cholesky_banded(used.T, lower=True, check_finite=False)
    return start, covered, groups, boxes, np.ascontiguousarray(factor.T, layout.dtype)
