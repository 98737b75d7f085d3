"""Seeds and limits from the outlines, then seeded region growing on the scan's own voxels."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ovb.base._types import Array
from ovb.kernels._growing import grow_regions
from ovb.knee.segmentation._cartilage import Coat, find_coat
from ovb.knee.segmentation._knee import Knee
from ovb.knee.segmentation._labels import CARTILAGE, FEMUR, OTHER, TIBIA
from ovb.knee.segmentation._outline import Outline
from ovb.knee.segmentation._planting import DEEP_EDGE, plant_seeds
from ovb.knee.segmentation._prepare import intensity_range, normalised
from ovb.knee.segmentation._volume import Volume, largest_part

_SEED_REACH = 2.0  # mm that a region may grow beyond a user's seed
_LIGHT_BLUR, _HEAVY_BLUR = 0.3, 0.45  # mm
_FAR = 4.0  # mm; depths are cut off here.


def _depth(outlines: list[Outline], grid: Volume) -> Volume:
    depth = np.full(grid.values.shape, -_FAR, "f")
    for outline in outlines:
        box = grid.box(outline.surface()[0], _FAR)
        if depth[box].size:
            np.maximum(depth[box], outline.depth(grid.cropped(box)), out=depth[box])
    if depth.ndim == 3:  # A slice may cut a bone in two.
        inside = depth > 0
        depth[inside & ~largest_part(inside)] = -_FAR
    return grid.holding(np.minimum(depth, _FAR, out=depth))


def _least_blur(scan: Volume, knee: Knee) -> float:
    """The light blur if it leaves the femur's marrow with little noise beside muscle, else the heavy one.

    Blur thickens thin cartilage. Marrow's own mottling is no reason for more, so it is taken out first.
    """
    marrow = scan.cropped(scan.box(knee.outlines[FEMUR][0].capsule.centre[None], 6))
    if not marrow.values.size:
        return _LIGHT_BLUR
    noise = (marrow.smoothed(_LIGHT_BLUR).values - marrow.smoothed(1.0).values).std()
    low, high = intensity_range(scan.values)
    return _LIGHT_BLUR if noise < (high - low) / 30 else _HEAVY_BLUR


class _Regions(NamedTuple):
    """Intensities from marrow (0) to cartilage (1), seeds, and as bits the regions that may take a voxel."""

    values: Array
    labels: Array
    allowed: Array

    def grown(self) -> Array:
        values, labels, allowed = map(_solid, self)
        grow_regions(values, labels, allowed, 2.0)
        return np.multiply(self.labels, self.labels <= CARTILAGE, out=self.labels)


def _solid(array: Array) -> Array:
    """A view with three axes."""
    return array.reshape((1, *array.shape)[-3:])


def _automatic_seeds(image: Volume, marrow: float, coat: Coat, depths: dict[int, Volume]) -> _Regions:
    """The `image`'s own array is rescaled, to save a copy of the scan."""
    grid = depths[FEMUR]
    level = np.maximum(coat.level.on(grid).values - marrow, 0.1 * coat.typical)
    maps = (level, coat.room.on(grid).values, depths[FEMUR].values, depths[TIBIA].values)
    places = [np.zeros(1, "f")] + [index.astype("f") for index in grid.indices_of(image)]
    reach = np.r_[0, np.round(1 / image.spacing)].astype(int)
    regions = _Regions(image.values, *np.empty((2, *image.values.shape), np.uint8))
    values, labels, allowed = map(_solid, regions)
    plant_seeds(values, tuple(map(_solid, maps)), tuple(places[-3:]), marrow, reach[-3:], labels, allowed)
    return regions


def _add_given_seeds(regions: _Regions, seeds: Array, spacing: Array) -> None:
    dark = regions.values < DEEP_EDGE
    window = 2 * np.round(_SEED_REACH / spacing).astype(int) + 1
    for kind, alike in ((OTHER, True), (FEMUR, dark), (TIBIA, dark), (CARTILAGE, ~dark)):
        given = seeds == kind
        if given.any():
            limit = given | (ndimage.maximum_filter(given, window) & alike & (seeds == 0))
            regions.labels[limit & (regions.labels >= OTHER)] = 0
            regions.labels[given] = kind
            regions.allowed[limit] |= 1 << kind


def label_voxels(scan: Volume, knee: Knee, seeds: Array | None) -> Array:
    """Labels for every voxel of a scan. A user's `seeds` may grow a little beyond the outlines."""
    labels = np.zeros(scan.values.shape, np.uint8)
    ends = [outline.surface()[0] for outlines in knee.outlines.values() for outline in outlines]
    box = scan.box(np.concatenate(ends), 6)
    image = normalised(scan.cropped(box).smoothed(_least_blur(scan, knee)), scan)
    grid = image.isotropic(0.45 if labels.ndim == 2 else 0.9)
    depths = {kind: _depth(outlines, grid) for kind, outlines in knee.outlines.items()}
    near = grid.box(knee.joint + np.where(knee.up, knee.up * [[-24], [52]], [[-200], [200]]), 0)
    coat = find_coat(image, {kind: depth.cropped(near) for kind, depth in depths.items()}, knee)
    if coat is None:
        return labels

    marrow = np.median(grid.values[near][np.maximum(depths[FEMUR].values, depths[TIBIA].values)[near] > 0])
    regions = _automatic_seeds(image, float(marrow), coat, depths)
    if seeds is not None:
        _add_given_seeds(regions, seeds[box], image.spacing)
    labels[box] = regions.grown()
    return labels
