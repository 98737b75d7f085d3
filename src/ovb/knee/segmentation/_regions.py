"""Seeds and limits from the outlines, then seeded region growing on the scan's own voxels."""

import numpy as np
from scipy import ndimage

from ovb._types import Array
from ovb.kernels._growing import grow_regions
from ovb.knee.segmentation._cartilage import find_coat
from ovb.knee.segmentation._knee import Knee
from ovb.knee.segmentation._labels import CARTILAGE, FEMUR, OTHER, TIBIA
from ovb.knee.segmentation._outline import Outline
from ovb.knee.segmentation._volume import Volume, largest_part

_MUSCLE, _FLUID = 5, 6  # With OTHER, which is dark, these rivals hold the three tissues back.
_SEED_REACH = 2.0  # mm
_FAR = 4.0  # mm; depths are cut off here.
R = dict(out=1.2, grow=0.5, near=1.0, top=0.42)


def _depth(outlines: list[Outline], grid: Volume) -> Volume:
    depth = np.full(grid.values.shape, -_FAR, "f")
    for outline in outlines:
        box = grid.box(outline.surface()[0], _FAR)
        if depth[box].size:
            depth[box] = np.maximum(depth[box], outline.depth(grid.cropped(box)))
    depth[(depth > 0) & ~largest_part(depth > 0)] = -_FAR
    return grid.holding(np.minimum(depth, _FAR))


def _least_blur(scan: Volume, knee: Knee) -> float:
    """The least blur, in mm, that makes the noise in the femur's marrow small beside muscle."""
    marrow = scan.cropped(scan.box(knee.outlines[FEMUR][0].capsule.centre[None], 6))
    quiet = (
        blur
        for blur in (0.3, 0.4, 0.5)
        if not marrow.values.size or marrow.smoothed(blur).values.std() < 0.05
    )
    return next(quiet, 0.6)


def label_voxels(scan: Volume, knee: Knee, seeds: Array | None) -> Array:
    """Labels for every voxel of a normalised scan. A user's `seeds` may grow a little beyond the outlines."""
    result = np.zeros(scan.values.shape, np.uint8)
    box = scan.box(
        np.concatenate([o.surface()[0] for outlines in knee.outlines.values() for o in outlines]), 6
    )
    image = scan.cropped(box).smoothed(_least_blur(scan, knee))
    grid = image.isotropic(0.45 if result.ndim == 2 else 0.9)
    depths = {kind: _depth(outlines, grid) for kind, outlines in knee.outlines.items()}
    near = grid.box(knee.joint + knee.up * [[-24], [52]] + (1 - np.abs(knee.up)) * [[-200], [200]], 0)
    coat = find_coat(image, {kind: depth.cropped(near) for kind, depth in depths.items()}, knee)
    if coat is None:
        return result

    # Intensities from 0 in marrow to 1 in the cartilage nearby, which takes out most of a bias field.
    marrow = np.median(grid.values[near][np.maximum(*(depth.values[near] for depth in depths.values())) > 0])
    values = (image.values - marrow) / np.maximum(coat.level.on(image).values - marrow, 0.1 * coat.typical)
    room = coat.room.on(image).values
    femur, tibia = (depths[kind].on(image).values for kind in (FEMUR, TIBIA))
    depth = np.maximum(femur, tibia)

    sharp = ndimage.maximum_filter(values > 0.4, 2 * np.round(R["near"] / image.spacing).astype(int) + 1)
    labels, allowed = np.zeros(values.shape, np.uint8), np.zeros(values.shape, np.uint8)

    def plant(label: int, seed: Array, limit: Array) -> None:
        labels[seed & limit] = label
        np.bitwise_or(allowed, 1 << label, out=allowed, where=limit)

    clear = (room < -R["grow"]) & (depth < -R["out"])
    rival = (depth < 0) & ((room < 0.7) | (values > 1.3) | ((values < 0.4) & (depth < -2)))
    plant(OTHER, clear, rival & (values < 0.4))
    plant(_MUSCLE, clear, rival & (values >= 0.4) & (values < 1.15))
    plant(_FLUID, clear | (values > 1.6), rival & (values >= 1.15))
    layer = (room > -R["grow"]) & (depth < 0.5) & (values > 0.25)
    plant(CARTILAGE, (room > 0.5) & (depth < 0) & (np.abs(values - 1) < 0.25), layer)
    for kind, own in ((FEMUR, femur), (TIBIA, tibia)):
        limit = (own >= depth) & ((own > 0) | ((own > -R["out"]) & (values < R["top"]) & sharp))
        plant(kind, (own > 0.5) | ((own > -0.3) & (values < 0.2)), limit)
    if seeds is not None:
        around = 2 * np.round(_SEED_REACH / image.spacing).astype(int) + 1
        for kind, alike in (
            (OTHER, True),
            (FEMUR, values < 0.4),
            (TIBIA, values < 0.4),
            (CARTILAGE, values > 0.4),
        ):
            given = seeds[box] == kind
            if given.any():
                limit = given | (ndimage.maximum_filter(given, around) & alike)
                labels[limit & (labels >= OTHER)] = 0
                plant(kind, given, limit)
    shape = (1, *values.shape)[-3:]
    grow_regions(
        np.ascontiguousarray(values, "f").reshape(shape), labels.reshape(shape), allowed.reshape(shape), 2.0
    )
    result[box] = labels * (labels <= CARTILAGE)
    return result
