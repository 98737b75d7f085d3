"""The back of a condyle, in a single slice that grazes the wall of the notch.

A cruciate ligament rises from a hollow in that wall, so the slice shows a bright cleft with a crescent of
bone behind it, which no ray from the shaft reaches. Its cartilage tells it from dark ligaments and fat: that
goes on from the femur's end along an arc of a circle, with marrow on the inside all the way.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from ovb.base._types import Array
from ovb.knee.segmentation._outline import Capsule, Outline, Prior
from ovb.knee.segmentation._volume import Volume, ramp

_RADII = np.arange(16.0, 29)  # mm; those of adult condyles
_ANGLES = np.radians(np.arange(0, 141, 4))  # from straight down towards the back
_ALWAYS_COATED = np.radians(80)  # A condyle bears cartilage at least so far round.
_LEAST_MISSED = 0.75  # the share of that arc which must be coated marrow outside the femur's outline
_INSIDE = 2.5  # mm; the marrow is looked for so far inside the arc
_THICKEST = 12.0  # mm, of the crescent
_GAP, _STEP = 4.0, 0.5  # between rays, as in `Capsule.rays`, and between a ray's samples


def _coated(brightness: Volume, points: Array, normals: Array) -> Array:
    """From 0 to 1: whether marrow gives way to cartilage within a millimetre of each point."""
    offsets = np.arange(-3, 2.1)
    profile = brightness.at(points[..., None, :] + offsets[:, None] * normals[:, None])
    marrow = ramp(np.maximum(profile[..., :3], profile[..., 1:4]), 0.5, 0.3)
    return np.asarray((marrow * ramp(profile[..., 3:], 0.55, 0.8)).max(-1))


def _dark_around(brightness: Volume, centre: Array, up: Array) -> Outline:
    """Rays from `centre` to the first tissue that is brighter than marrow."""
    capsule, radius = Capsule(centre, up, 0), np.arange(0, _THICKEST, _STEP)
    directions = capsule.rays(_GAP)[1]
    bright = brightness.at(centre + radius[:, None] * directions[:, :, None]) > 0.45
    radii = _STEP * np.logical_and.accumulate(~bright, -1).sum(-1)
    return Outline(capsule, ndimage.median_filter(radii, (3, 1), mode="nearest"), np.empty(0), _GAP)


def behind_cleft(image: Volume, femur: Outline, prior: Prior, up: Array, back: Array) -> list[Outline]:
    """Small outlines that cover the crescent in a 2-D log image; none if the `femur` lacks no such piece."""
    ends = femur.surface()[0]
    marrow = float(prior.marrow.at(femur.capsule.centre[None])[0])
    brightness = image.holding((image.values - marrow) / max(prior.cartilage - marrow, 0.8))
    brightness.values[prior.toll.on(image).values > 1] = 0.5  # A user's seed of other tissue is neither.

    # Each circle's lowest point is near the femur's end.
    end = ends[ends @ up < (ends @ up).min() + 3]
    places = image.cropped(image.box(end, 4)).isotropic(1.0)
    lowest = places.points(np.ones(places.values.shape, bool))
    lowest = lowest[cKDTree(end).query(lowest)[0] < 4]
    if not len(lowest):
        return []
    normals = np.outer(np.sin(_ANGLES), back) - np.outer(np.cos(_ANGLES), up)
    arcs = lowest[:, None, None] + _RADII[:, None, None] * (normals + up)
    centres = arcs - _INSIDE * normals
    missed = _coated(brightness, arcs, normals) * image.contains(arcs)
    missed *= image.holding(femur.depth(image)).at(centres) < 0
    share = missed[..., _ANGLES <= _ALWAYS_COATED].mean(-1)
    best = np.unravel_index(share.argmax(), share.shape)
    if share[best] < _LEAST_MISSED:
        return []
    found = missed[best] > 0.5
    found &= np.logical_and.accumulate(found | (_ANGLES <= _ALWAYS_COATED))
    return [_dark_around(brightness, centre, up) for centre in centres[best][found]]
