"""How well labels agree with a scan, whoever drew them.

In DESS, cartilage lies on bone as a bright layer on a dark one. So along each normal of a bone's coated
surface, the intensity must step up just where the labels say. Mean intensities cannot tell this: under the
mask of another knee, "cartilage" still falls on muscle and fluid, and "bone" on bone.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from ovb.base._types import Array
from ovb.knee.segmentation._labels import CARTILAGE, FEMUR, TIBIA
from ovb.knee.segmentation._prepare import intensity_range
from ovb.knee.segmentation._volume import Volume, bounds

LEAST_AGREEMENT = 0.7  # of the coated surface: a scan's own mask has 0.9 or more, and another's under 0.55
_POINTS = 2500  # on each border
_OFFSETS = np.arange(-3, 3.1, 0.5)  # mm along the normal
_LEAST_STEP = 1.3  # outside over inside; it is about 3 on cartilage, and 1 in noise
_CLEAR_BONE, _CLEAR_CARTILAGE = 0.55, 0.7  # the share of each whole surface that is usually a clear edge


class Border(NamedTuple):
    """Points on the faces between a region and the rest, and unit vectors out of the region."""

    points: Array
    normals: Array


def _coarseness(scan: Volume) -> float:
    """By how much lengths must grow, if the pixels are too large to show a millimetre."""
    return max(float(scan.spacing.min()) / 1.3, 1.0)


def _stencil(spacing: Array, reach: float) -> Array:
    """Offsets to the corners, edges and faces of a small box."""
    return np.array(list(product((-1, 0, 1), repeat=len(spacing)))) * np.maximum(spacing, reach)


def border(region: Volume) -> Border:
    """An even sample of the border. The edge of the image is none."""
    region = region.cropped(bounds(region.values, round(2 / region.spacing.min()) + 2))
    inside, spacing = np.ascontiguousarray(region.values), region.spacing
    faces = []
    for axis, half in enumerate(np.diag(spacing / 2)):
        crossed = np.diff(inside, axis=axis)
        index = np.column_stack(np.unravel_index(np.flatnonzero(crossed), crossed.shape))
        faces.append(region.origin + spacing * index + half)
    points = np.concatenate(faces)
    points = points[:: len(points) // _POINTS + 1]
    offsets = np.concatenate([_stencil(spacing / 2, reach) for reach in (0.8, 1.6)])
    directions = offsets / np.maximum((offsets**2).sum(1, keepdims=True), 1e-9)
    normals = -(inside.take(region.cells(points[:, None] + offsets)) @ directions)
    length = np.linalg.norm(normals, axis=1)
    return Border(points[length > 1e-6], normals[length > 1e-6] / length[length > 1e-6, None])


def steps_up(scan: Volume, edge: Border) -> Array:
    """For each point, whether the scan's steepest rise along the normal is there, within a millimetre."""
    around = _stencil(0 * scan.spacing, 0.7)[:: 1 if scan.values.ndim == 2 else 2]
    sideways = around - (edge.normals @ around.T)[..., None] * edge.normals[:, None]
    lines = scan.along(edge.points[:, None] + sideways, edge.normals[:, None], _OFFSETS * _coarseness(scan))
    low, high = intensity_range(scan.values)
    profiles = (lines.mean(1) - low) / (high - low) + 0.02
    inside, outside = profiles[:, _OFFSETS <= -1], profiles[:, (_OFFSETS > 0) & (_OFFSETS <= 1)].max(1)
    darkest = profiles[:, (_OFFSETS < 0) & (_OFFSETS >= -1)].min(1)
    clear = outside > _LEAST_STEP * inside.mean(1)
    rise = outside - darkest > 0.4 * np.ptp(profiles, axis=1)
    return np.asarray(clear & rise)


class Agreement(NamedTuple):
    """Shares of the labels' borders at which the scan steps up."""

    coated: float  # of the surface under cartilage, on the worse bone
    outlines: list[float]  # of each bone's whole surface; it falls where a bone leaks into fat

    @property
    def score(self) -> float:
        """From 0 to 1."""
        return self.coated * min(self.outlines, default=1.0)


def agreement(scan: Volume, labels: Array) -> Agreement:
    """Labels with no coated bone are judged on all of their surface, against what is usual there."""
    coated, outlines = [], []
    for bone in (FEMUR, TIBIA):
        points, normals = edge = border(scan.holding(labels == bone))
        if len(points):
            steps = steps_up(scan, edge)
            beyond = points[:, None] + normals[:, None] * np.array([[0.5], [1], [1.5]]) * _coarseness(scan)
            under = (labels.take(scan.cells(beyond)) == CARTILAGE).any(1)
            outlines.append(float(steps.mean()))
            coated += [float(steps[under].mean())] if under.mean() > 0.04 else []
    if outlines:
        return Agreement(min(coated or [float(np.mean(outlines)) / _CLEAR_BONE, 1.0]), outlines)
    points, normals = border(scan.holding(labels == CARTILAGE))
    share = float(steps_up(scan, Border(points, -normals)).mean()) if len(points) else 0.0
    return Agreement(min(share / _CLEAR_CARTILAGE, 1.0), [])
