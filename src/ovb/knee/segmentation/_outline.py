"""The outline of one bone, as the cheapest smooth surface around a line inside it.

Rays leave the line as they would a capsule: sideways from the shaft, and in a fan from each end. Each ray has
a cost for each length. Where the cortex cannot be seen, neighbouring rays carry the outline across.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ovb.base._types import Array
from ovb.kernels._surface import cheapest_surface, depth_under_rays
from ovb.knee.segmentation._evidence import read_rays
from ovb.knee.segmentation._volume import Volume, ramp

REACH = 58.0  # mm; no point of a bone is further from its line.
_FAN_RADIUS = 26.0  # mm; here the rays of a fan are as far apart as those of the shaft.


class Capsule(NamedTuple):
    """A line from `centre`, near the joint, that runs `length` mm along the unit vector `axis`."""

    centre: Array
    axis: Array
    length: float

    def frame(self) -> Array:
        """Unit vectors across the axis, one in a row."""
        return np.linalg.svd(self.axis[None])[2][1:]

    @property
    def meridian(self) -> float:
        return np.pi * _FAN_RADIUS + self.length

    def rays(self, gap: float) -> tuple[Array, Array]:
        """Origins and directions about `gap` mm apart, by meridian position and azimuth."""
        count = round(self.meridian / gap)
        arc = (np.arange(count) + 0.5) * self.meridian / count
        along = np.clip(arc - np.pi / 2 * _FAN_RADIUS, 0, self.length)
        polar = ((arc - along) / _FAN_RADIUS)[:, None, None]
        turns = 2 if len(self.axis) == 2 else round(2 * np.pi * _FAN_RADIUS / gap)
        azimuth = 2 * np.pi * np.arange(turns) / turns
        across = np.column_stack([np.cos(azimuth), np.sin(azimuth)])[:, : len(self.axis) - 1] @ self.frame()
        directions = np.sin(polar) * across - np.cos(polar) * self.axis
        return np.broadcast_to(self.centre + along[:, None, None] * self.axis, directions.shape), directions


class Outline(NamedTuple):
    """Each ray's length in mm, and how clear an edge it ends on, from 0 to 1 (NaN outside the image)."""

    capsule: Capsule
    radii: Array
    support: Array
    gap: float

    def surface(self) -> tuple[Array, Array]:
        """The rays' ends and directions, one in a row."""
        origins, directions = self.capsule.rays(self.gap)
        ends = origins + self.radii[..., None] * directions
        return ends.reshape(self.radii.size, -1), directions.reshape(self.radii.size, -1)

    def depth(self, grid: Volume) -> Array:
        """How far each voxel lies inside the outline along its ray, in mm; negative outside."""
        centre, axis, length = self.capsule
        frame, axes = np.vstack([axis, self.capsule.frame()]), len(axis)
        placing = np.zeros((3, 4))
        placing[:axes, 3 - axes : 3] = frame * grid.spacing
        placing[:axes, 3] = frame @ (grid.origin - centre)
        depth = np.empty((1, *grid.values.shape)[-3:], "f")
        depth_under_rays(np.ascontiguousarray(self.radii, float), float(length), _FAN_RADIUS, placing, depth)
        return depth.reshape(grid.values.shape)


def _neighbours(count: int, turns: int) -> Array:
    """The rays before and after each ray along the meridian and, in 3-D, around the axis."""
    index = np.arange(count * turns).reshape(count, turns)
    if turns == 2:
        loop = np.concatenate([index[:, 0], index[::-1, 1]])
        return np.column_stack([np.roll(loop, 1), np.roll(loop, -1)])[np.argsort(loop)]
    sides = np.stack([np.roll(index, shift, axis) for axis in (0, 1) for shift in (1, -1)], -1)
    sides[0, :, 0] = sides[-1, :, 1] = -1
    return sides.reshape(-1, 4)


def _averaging(groups: Array) -> csr_array:
    """The matrix that gives each ray the mean over its row of `groups`."""
    count, size = groups.shape
    weights = np.full(groups.size, 1 / size, "f")
    return csr_array((weights, groups.ravel(), size * np.arange(count + 1)), (count, count))


class Prior(NamedTuple):
    """What is known of a bone before its outline.

    `marrow` is the log intensity expected inside it and `cartilage` that of the joint's sheet. `toll` is paid
    for each millimetre of ray: positive where no such bone could reach, negative where a user's seeds lie.
    `plate` is 1 where a faint line across the bone is the scar of the growth plate, and so not its end.
    `shaft` is 1 beyond the reach of its cartilage.
    """

    marrow: Volume
    cartilage: float
    toll: Volume
    plate: Volume
    shaft: Volume


def fit_outline(image: Volume, capsule: Capsule, prior: Prior, gap: float, reach: float = REACH) -> Outline:
    """Fit the outline in a log image, with rays `gap` mm apart and `reach` mm long."""
    fine = gap < 2.6
    step = 0.5 if fine else 1.0
    origins, directions = capsule.rays(gap)
    sheet = origins.shape[:2]
    origins, directions = (x.reshape(-1, len(capsule.axis)) for x in (origins, directions))
    radius = np.arange(0, reach, step, dtype="f")
    rays, neighbours = np.arange(len(origins)), _neighbours(*sheet)
    beside = np.where(neighbours < 0, rays[:, None], neighbours)

    profile = image.along(origins, directions, radius)
    marrow, toll, plate = (
        field.along(origins, directions, radius, nearest=True)
        for field in (prior.marrow, prior.toll, prior.plate)
    )
    contrast = max(prior.cartilage - float(np.median(marrow[:, 0])), 0.8)
    level = np.subtract(profile, marrow, out=marrow)
    if fine:
        level = _averaging(np.column_stack([rays, beside])) @ level
    heading = directions @ capsule.axis
    plate *= ramp(np.abs(heading), 0.25, 0.55).astype("f")[:, None]
    # A shaft that runs out of the picture needs no edge there.
    free_from = np.where(heading > 0.5, image.exit(origins, directions) / step, np.inf)
    evidence = read_rays(level, contrast, toll, plate, free_from, round(1 / step))

    # Neighbouring rays pay for differing in length, but little where an edge runs between them. The price is
    # `full * (1 - 0.85 * ramp(rise to the neighbour - noise, 0, 0.2))`, worked in place on the large array.
    apart = np.clip(gap * radius / _FAN_RADIUS, 0.7 * gap, 2 * gap).clip(max=2)
    full = 0.45 * step / gap
    wall = profile[beside]
    wall -= profile[:, None]
    wall *= -0.85 * full / 0.2 / apart
    wall += full * (1 + 0.85 * evidence.noise / 0.2)
    wall.clip(0.15 * full, full, out=wall)
    sweeps = 4 if fine else 6  # Coarse rays are few, and settle the bone's shape.
    ends = cheapest_surface(evidence.cost, neighbours, wall, sweeps)

    clarity = evidence.clarity[rays, ends]
    support = np.where(image.contains(origins + radius[ends, None] * directions), clarity, np.nan)
    # The outer flank of a thin dark cortex is seen part of a voxel too far out.
    blur = np.linalg.norm(directions * image.spacing, axis=1) * ramp(clarity, 1, 0.7)
    radii = np.maximum(radius[ends] - 0.3 * blur, 0)
    radii += 0.5 * np.clip(radii[beside] - radii[:, None], -2, 2).mean(1)
    return Outline(capsule, radii.reshape(sheet), support.reshape(sheet), gap)
