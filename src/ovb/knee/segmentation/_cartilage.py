"""Where cartilage may lie: on the bones' articular surfaces, out to its own far edge."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from ovb.base._types import Array
from ovb.knee.segmentation._knee import Knee
from ovb.knee.segmentation._labels import FEMUR, TIBIA
from ovb.knee.segmentation._notch import bare_in_notch
from ovb.knee.segmentation._volume import Volume, ramp

_CONTACT = 8.5  # mm; bones closer than this have only cartilage between them.
_STEP = 0.25
_OFFSETS = np.arange(-1.5, 7, _STEP)  # mm along the normal
_ACROSS_CLEFT = np.arange(4.0, 13, 2)  # mm along it too


class Coat(NamedTuple):
    """Maps near the joint.

    `room` is how many mm remain to the cartilage's far edge, negative where there is none, and `level` is
    the local cartilage intensity, whose median is `typical`.
    """

    room: Volume
    level: Volume
    typical: float


class _Surface(NamedTuple):
    points: Array
    normals: Array
    profiles: Array
    start: Array  # the sample at which the intensity rises fastest
    brightness: Array
    hollow: Array  # the share of bone around the point: under a half where the surface is convex
    in_cleft: Array  # whether the point faces another part of its own bone
    nearby: Array  # for each point, the others within a few mm

    def smoothed(self, values: Array, weights: Array | None = None) -> Array:
        weights = np.ones(len(values)) if weights is None else weights + 1e-3
        return (values * weights)[self.nearby].sum(1) / weights[self.nearby].sum(1)


def _surface(image: Volume, depth: Volume) -> _Surface:
    inside = depth.values > 0
    rim = inside & ~ndimage.binary_erosion(inside, border_value=1)
    points = depth.points(rim)
    blurred = depth.holding(inside).smoothed(1.5)
    normals = np.stack([blurred.at(points - e) - blurred.at(points + e) for e in np.eye(inside.ndim)], -1)
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-9)
    profiles = image.along(points, normals, _OFFSETS)
    start = (profiles[:, 4:18] - profiles[:, :14]).argmax(1) + 2
    brightness = np.take_along_axis(profiles, start[:, None] + np.arange(2, 7), 1).max(1)
    count = min(13 if inside.ndim == 2 else 25, len(points))
    nearby = cKDTree(points).query(points, np.arange(1, count + 1))[1]
    hollow = blurred.binned(2, blur=3.5).at(points + 0.4 * depth.spacing * normals)
    in_cleft = depth.along(points, normals, _ACROSS_CLEFT).max(1) > 1
    return _Surface(points, normals, profiles, start, brightness, hollow, in_cleft, nearby)


def _far_edge(surface: _Surface, level: Array, opposite: Array, covered: Array, sloping: Array) -> Array:
    """The offset at which each profile leaves its cartilage for darker tissue, fluid or other cartilage."""
    profiles, level = surface.profiles, level[:, None]
    inner = _OFFSETS[surface.start]
    beyond = _OFFSETS - inner[:, None]
    peak = np.minimum(np.maximum.accumulate(profiles * (beyond >= 0), 1), 1.1 * level)
    left = (beyond >= 1) & ((profiles < 0.68 * peak) | (profiles > 1.35 * level))
    edge = _OFFSETS[left.argmax(1)]
    thickness = np.where(left.any(1), edge - inner, np.inf)
    single = covered & (thickness < 5.5) & (opposite > _CONTACT)
    # Tissue that lies against the layer can only make it seem thicker.
    usual = np.percentile(thickness[single], 42) if single.any() else 2.2
    seen = thickness < usual * np.where(sloping & (opposite > _CONTACT), 2.2, 1.55)
    # A layer too thick for one bone is shared: evenly with the other bone, and with the patella, whose part
    # is thicker.
    own = np.maximum(np.where(left.any(1), 0.4 * thickness, 0), 0.8 * usual)
    edge = np.where(seen, edge, np.where(opposite < _CONTACT, opposite / 2 + 0.5, inner + own))
    return np.median(edge[surface.nearby], 1)


def _cover(kind: int, surface: _Surface, knee: Knee, opposite: Array, typical: float) -> Array:
    """From 0 to 1: whether a point's place, facing and brightness are those of an articular surface."""
    height, facing = (surface.points - knee.joint) @ knee.up, surface.normals @ knee.up
    if kind == TIBIA:
        place, least = ramp(facing, 0.45, 0.75) * ramp(height, -18, -13), np.asarray(0.55)
        # In front, the plateau slopes away from the femur under fat and ligaments.
        depth = surface.points @ knee.back
        place *= np.where(depth < np.median(depth), ramp(opposite, 13, 10), 1)
    else:
        height -= np.percentile(height, 2)
        place = (
            ramp(height, 46, 38)
            * ramp(facing, 0.95, 0.75)
            * ramp(np.abs(surface.normals @ knee.sideways), 0.92, 0.72)
        )
        # Far from the joint, muscle and synovium lie against the bone, so more is asked.
        least = 0.55 + 0.2 * ramp(height, 5, 35)
    place *= ramp(surface.hollow, 0.64, 0.56) * ~surface.in_cleft
    return place * ramp(surface.smoothed(surface.brightness) / typical, least - 0.15, least + 0.15)


def _large_patches(surface: _Surface, covered: Array) -> Array:
    """Drop patches that are small beside the largest."""
    source, target = np.nonzero(
        covered[:, None] & covered[surface.nearby[:, : surface.nearby.shape[1] // 3 + 1]]
    )
    links = coo_array((np.ones(len(source)), (source, surface.nearby[source, target])), (len(covered),) * 2)
    patch = connected_components(links, directed=False)[1]
    sizes = np.bincount(patch, covered)
    return covered & (sizes[patch] > 0.2 * sizes.max())


def find_coat(image: Volume, depths: dict[int, Volume], knee: Knee) -> Coat | None:
    """Follow the bright layer over both bones. None if one has no surface on the grid of `depths`."""
    if not all((depth.values > 0).any() and (depth.values <= 0).any() for depth in depths.values()):
        return None
    surfaces = {kind: _surface(image, depth) for kind, depth in depths.items()}
    femur, tibia = surfaces[FEMUR], surfaces[TIBIA]
    height = femur.points @ knee.up
    lower = height <= np.percentile(height, 2) + 18
    typical = float(np.percentile(femur.brightness[lower], 65))
    if typical <= 0:
        return None
    notch = bare_in_notch(femur.points, tibia.points, knee, depths[FEMUR].spacing[0])

    edges, levels = [], []
    for kind, surface, other, bare in zip((FEMUR, TIBIA), (femur, tibia), (tibia, femur), notch, strict=True):
        opposite = cKDTree(other.points).query(surface.points, distance_upper_bound=14)[0].clip(max=14)
        cover = _cover(kind, surface, knee, opposite, typical) * ~bare
        covered = _large_patches(surface, surface.smoothed(surface.smoothed(cover)) > 0.5)
        level = np.clip(
            surface.smoothed(surface.smoothed(surface.brightness), cover), 0.6 * typical, 1.25 * typical
        )
        sloping = surface.normals @ knee.up < -0.25  # The trochlea's cartilage is thickest below the patella.
        edges.append(np.where(covered, _far_edge(surface, level, opposite, covered, sloping), -2))
        # Coarse voxels blunt the peak of a thin layer.
        levels.append(level * (1 + 0.3 * np.clip(np.median(image.spacing) - 0.35, 0, 0.8)))

    grid = depths[FEMUR]
    owner = np.full(grid.values.shape, -1, np.int32)
    points = np.concatenate([femur.points, tibia.points])
    owner.put(grid.cells(points), np.arange(len(points)))
    nearest = ndimage.distance_transform_edt(owner < 0, return_distances=False, return_indices=True)
    owner = owner[tuple(nearest)]
    edge = np.concatenate(edges).astype("f").take(owner)
    coated = np.unravel_index(np.flatnonzero(edge > 0), edge.shape)
    squares = sum((index[coated] - own) ** 2 for index, own in zip(nearest, coated, strict=True))
    distance = grid.spacing[0] * np.sqrt(squares)
    in_bone = (depths[FEMUR].values[coated] > 0) | (depths[TIBIA].values[coated] > 0)
    room = np.full(edge.shape, -2, "f")
    room[coated] = (edge[coated] - np.where(in_bone, -distance, distance)).clip(-2, 3)
    np.moveaxis(room, np.abs(knee.up).argmax(), 0)[[0, -1]] = -2  # so that nothing is carried beyond the maps
    return Coat(grid.holding(room), grid.holding(np.concatenate(levels).astype("f")[owner]), typical)
