"""The outline of one bone, as the cheapest smooth surface around a line inside it.

Rays leave the line as they would a capsule: sideways from the shaft, and in a fan from each end. A ray is
rewarded for ending where the image steps up, because cortex is darker than anything outside it, and pays for
each bright voxel and each such step that it passes. Where the cortex cannot be seen, neighbouring rays carry
the outline across.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ovb.base._types import Array
from ovb.kernels._surface import cheapest_surface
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
        height = grid.height(centre, axis)
        across = [grid.height(centre, direction) for direction in self.capsule.frame()]
        along = np.clip(height, 0, length)
        aside = np.sqrt(sum(x**2 for x in across))
        arc = along + _FAN_RADIUS * np.arctan2(aside, along - height)
        count, turns = self.radii.shape
        azimuth = np.arctan2(across[1] if len(across) > 1 else 0, across[0]) % (2 * np.pi)
        index = [arc * (count / self.capsule.meridian) - 0.5, azimuth * (turns / (2 * np.pi))]
        closed = np.column_stack([self.radii, self.radii[:, 0]])
        radius = ndimage.map_coordinates(closed, index, np.float32, order=1, mode="nearest")
        return radius - np.hypot(aside, height - along)


def _neighbours(count: int, turns: int) -> Array:
    """The rays before and after each ray along the meridian and, in 3-D, around the axis."""
    index = np.arange(count * turns).reshape(count, turns)
    if turns == 2:
        loop = np.concatenate([index[:, 0], index[::-1, 1]])
        return np.column_stack([np.roll(loop, 1), np.roll(loop, -1)])[np.argsort(loop)]
    sides = np.stack([np.roll(index, shift, axis) for axis in (0, 1) for shift in (1, -1)], -1)
    sides[0, :, 0] = sides[-1, :, 1] = -1
    return sides.reshape(-1, 4)


def shifted(profiles: Array, samples: int) -> Array:
    """The values so many samples further along the last axis, whose ends go on."""
    depth = profiles.shape[-1]
    return profiles[..., np.clip(np.arange(depth) + samples, 0, depth - 1)]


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


class _Evidence(NamedTuple):
    """For each ray and sample: the reward for ending, the toll a mm for going on, the edge's clarity."""

    reward: Array
    toll: Array
    clarity: Array
    noise: float  # of a step in log intensity within marrow


def _evidence(level: Array, contrast: float, plate: Array, millimetre: int) -> _Evidence:
    """Read profiles of log intensity above marrow; cartilage is at `contrast`. A plain edge is worth 1."""
    inner, outer = shifted(level, -millimetre), shifted(level, millimetre)
    rise = outer - inner
    inside = np.s_[:, 4 * millimetre : 11 * millimetre]
    noise = max(1.48 * float(np.median(np.abs(rise[inside]))), 0.05)
    before = (shifted(level, -3 * millimetre) + shifted(level, -4 * millimetre)) / 2
    cortex = ramp(np.minimum(np.minimum(before, 0.2) - inner, rise) - 0.8 * noise, 0, 0.14)
    trust = 1 - 0.8 * plate * ramp(outer / contrast, 0.55, 0.35)

    # The reward saturates, so that a faint cortex can outbid the muscle behind the fat beyond it.
    reward = trust * (np.tanh(rise / 0.35) + 0.6 * cortex + 0.15 * np.clip(rise, 0, 1.5))
    reward += 0.7 * ramp(outer / contrast, 0.5, 0.85) * ramp(rise, 0.2, 0.7)

    crossed = trust * (0.25 * ramp(rise - 1.9 * noise, 0, 0.3) + 0.5 * cortex)
    toll = 0.35 * ramp(level - np.clip(0.22 * contrast, 0.25, 0.5), 0, 0.5) + shifted(crossed, -millimetre)
    toll -= (
        min(toll[inside].mean(), 0.05) + 0.004
    )  # Plain marrow, however noisy, pays a ray a little to go on.
    return _Evidence(reward, toll, ramp(trust * (rise + 0.4 * cortex), 0, 0.8), noise)


def fit_outline(image: Volume, capsule: Capsule, prior: Prior, gap: float, reach: float = REACH) -> Outline:
    """Fit the outline in a log image, with rays `gap` mm apart and `reach` mm long."""
    fine = gap < 2.6
    step = 0.5 if fine else 1.0
    origins, directions = capsule.rays(gap)
    sheet = origins.shape[:2]
    origins, directions = (x.reshape(-1, 1, len(capsule.axis)).astype("f") for x in (origins, directions))
    radius = np.arange(0, reach, step, dtype="f")
    points = origins + radius[:, None] * directions
    rays, neighbours = np.arange(len(points)), _neighbours(*sheet)
    beside = np.where(neighbours < 0, rays[:, None], neighbours)

    profile = image.at(points)
    cells = prior.marrow.cells(points)
    marrow, toll, plate = (field.values.take(cells) for field in (prior.marrow, prior.toll, prior.plate))
    level = profile - marrow
    if fine:
        level = (level + level[beside].sum(1)) / (1 + beside.shape[1])
    contrast = max(prior.cartilage - float(np.median(marrow[:, 0])), 0.8)
    heading = directions @ capsule.axis.astype("f")
    evidence = _evidence(level, contrast, plate * ramp(np.abs(heading), 0.25, 0.55), round(1 / step))

    # A shaft that runs out of the picture needs no edge there.
    visible = image.contains(points)
    reward = np.where(~visible & (heading > 0.5), np.maximum(evidence.reward, 0.6), evidence.reward)
    cost = step * np.cumsum(evidence.toll + toll, 1) - reward

    # Neighbouring rays may differ in length cheaply where an edge runs between them.
    apart = np.clip(gap * radius / _FAN_RADIUS, 0.7 * gap, 2 * gap).clip(max=2)
    wall = 1 - 0.85 * ramp((profile[beside] - profile[:, None]) / apart - evidence.noise, 0, 0.2)
    ends = cheapest_surface(cost.astype("f"), neighbours, (0.45 * step / gap * wall).astype("f"), 4)

    support = np.where(visible[rays, ends], evidence.clarity[rays, ends], np.nan)
    # The outer flank of a thin dark cortex is seen part of a voxel too far out.
    blur = np.linalg.norm(directions[:, 0] * image.spacing, axis=1) * ramp(
        evidence.clarity[rays, ends], 1, 0.7
    )
    radii = np.maximum(radius[ends] - 0.3 * blur, 0)
    radii = (radii + np.clip(radii[beside], radii[:, None] - 2, radii[:, None] + 2).mean(1)) / 2
    return Outline(capsule, radii.reshape(sheet), support.reshape(sheet), gap)
