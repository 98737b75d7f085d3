"""Seeds and limits from the outlines, then seeded region growing on the scan's own voxels."""

import numpy as np
from scipy import ndimage

from ovb.base._types import Array
from ovb.kernels._growing import grow_regions
from ovb.knee.segmentation._cartilage import find_coat
from ovb.knee.segmentation._knee import Knee
from ovb.knee.segmentation._labels import CARTILAGE, FEMUR, OTHER, TIBIA
from ovb.knee.segmentation._outline import Outline
from ovb.knee.segmentation._volume import Volume, largest_part

_MUSCLE, _FLUID = 5, 6  # With OTHER, which is dark, these rivals hold the three tissues back.
# How far, in mm, a region may grow beyond its outline, and beyond a user's seed.
_BONE_REACH, _CARTILAGE_REACH, _SEED_REACH = 1.2, 0.4, 2.0
# A blurred edge lies halfway between the tissues on its two sides. From marrow (0) to cartilage (1), that is
# under a half on the layer's deep side, where the cortex is darker than marrow, and a half on its free side.
_DEEP_EDGE, _FREE_EDGE = 0.35, 0.5
_LIGHT_BLUR, _HEAVY_BLUR = 0.3, 0.45  # mm
_FAR = 4.0  # mm; depths are cut off here.


def _depth(outlines: list[Outline], grid: Volume) -> Volume:
    depth = np.full(grid.values.shape, -_FAR, "f")
    for outline in outlines:
        box = grid.box(outline.surface()[0], _FAR)
        if depth[box].size:
            depth[box] = np.maximum(depth[box], outline.depth(grid.cropped(box)))
    if depth.ndim == 3:  # A slice may cut a bone in two.
        depth[(depth > 0) & ~largest_part(depth > 0)] = -_FAR
    return grid.holding(np.minimum(depth, _FAR))


def _least_blur(scan: Volume, knee: Knee) -> float:
    """The light blur if it leaves the femur's marrow with little noise beside muscle, else the heavy one.

    Blur thickens thin cartilage. Marrow's own mottling is no reason for more, so it is taken out first.
    """
    marrow = scan.cropped(scan.box(knee.outlines[FEMUR][0].capsule.centre[None], 6))
    if not marrow.values.size:
        return _LIGHT_BLUR
    noise = (marrow.smoothed(_LIGHT_BLUR).values - marrow.smoothed(1.0).values).std()
    return _LIGHT_BLUR if noise < 1 / 30 else _HEAVY_BLUR


class _Regions:
    """Seeds, and for each voxel the regions that may take it."""

    def __init__(self, values: Array) -> None:
        self.values = np.ascontiguousarray(values, "f")
        self.labels, self.allowed = np.zeros(values.shape, np.uint8), np.zeros(values.shape, np.uint8)

    def plant(self, label: int, seeds: Array, limit: Array) -> None:
        self.labels[seeds & limit] = label
        np.bitwise_or(self.allowed, 1 << label, out=self.allowed, where=limit)

    def grown(self) -> Array:
        shape = (1, *self.values.shape)[-3:]
        grow_regions(self.values.reshape(shape), self.labels.reshape(shape), self.allowed.reshape(shape), 2.0)
        return self.labels * (self.labels <= CARTILAGE)


def _near(mask: Array, distance: float, spacing: Array) -> Array:
    return ndimage.maximum_filter(mask, 2 * np.round(distance / spacing).astype(int) + 1)


def _automatic_seeds(image: Volume, room: Array, femur: Array, tibia: Array) -> _Regions:
    """`image` runs from 0 in marrow to 1 in cartilage; the rest are depths inside the outlines, in mm."""
    values, regions, depth = image.values, _Regions(image.values), np.maximum(femur, tibia)
    dark = values < _DEEP_EDGE
    clear = (room < -_CARTILAGE_REACH) & (depth < -_BONE_REACH)
    rival = (depth < 0) & ((room < 0.7) | (values > 1.3) | (dark & (depth < -2)))
    regions.plant(OTHER, clear, rival & dark)
    regions.plant(_MUSCLE, clear, rival & ~dark & (values < 1.15))
    regions.plant(_FLUID, clear | (values > 1.6), rival & (values >= 1.15))
    layer = (room > -_CARTILAGE_REACH) & (depth < 0.5) & ~dark
    peak = np.minimum(_near(values, 1.0, image.spacing)[layer], 1.1)  # Brighter than that is fluid.
    layer[layer] = values[layer] >= peak * np.interp(-depth[layer], (1, 2), (_DEEP_EDGE, _FREE_EDGE))
    regions.plant(CARTILAGE, (room > 0.5) & (depth < 0) & (np.abs(values - 1) < 0.25), layer)

    # Against dark fat the intensities say nothing, so there a bone stops at its outline.
    margin = dark & _near(~dark, 1.0, image.spacing)
    for kind, own in ((FEMUR, femur), (TIBIA, tibia)):
        limit = (own >= depth) & ((own > 0) | ((own > -_BONE_REACH) & margin))
        regions.plant(kind, (own > 0.5) | ((own > -0.3) & (values < 0.2)), limit)
    return regions


def _add_given_seeds(regions: _Regions, seeds: Array, spacing: Array) -> None:
    dark = regions.values < _DEEP_EDGE
    for kind, alike in ((OTHER, True), (FEMUR, dark), (TIBIA, dark), (CARTILAGE, ~dark)):
        given = seeds == kind
        if given.any():
            limit = given | (_near(given, _SEED_REACH, spacing) & alike & (seeds == 0))
            regions.labels[limit & (regions.labels >= OTHER)] = 0
            regions.plant(kind, given, limit)


def label_voxels(scan: Volume, knee: Knee, seeds: Array | None) -> Array:
    """Labels for every voxel of a normalised scan. A user's `seeds` may grow a little beyond the outlines."""
    labels = np.zeros(scan.values.shape, np.uint8)
    ends = [outline.surface()[0] for outlines in knee.outlines.values() for outline in outlines]
    box = scan.box(np.concatenate(ends), 6)
    image = scan.cropped(box).smoothed(_least_blur(scan, knee))
    grid = image.isotropic(0.45 if labels.ndim == 2 else 0.9)
    depths = {kind: _depth(outlines, grid) for kind, outlines in knee.outlines.items()}
    near = grid.box(knee.joint + np.where(knee.up, knee.up * [[-24], [52]], [[-200], [200]]), 0)
    coat = find_coat(image, {kind: depth.cropped(near) for kind, depth in depths.items()}, knee)
    if coat is None:
        return labels

    # Measuring against the cartilage nearby takes out most of a bias field.
    marrow = np.median(grid.values[near][np.maximum(depths[FEMUR].values, depths[TIBIA].values)[near] > 0])
    values = (image.values - marrow) / np.maximum(coat.level.on(image).values - marrow, 0.1 * coat.typical)
    room, femur, tibia = (field.on(image).values for field in (coat.room, depths[FEMUR], depths[TIBIA]))
    regions = _automatic_seeds(image.holding(values), room, femur, tibia)
    if seeds is not None:
        _add_given_seeds(regions, seeds[box], image.spacing)
    labels[box] = regions.grown()
    return labels
