"""What the mass on one side of a candidate joint looks like: a bone at all, and if so the femur."""

from typing import NamedTuple

import numpy as np

from ovb.base._types import Array
from ovb.knee.segmentation._bone import Bone, Tracer
from ovb.knee.segmentation._joint import Joint
from ovb.knee.segmentation._volume import ramp


class Side(NamedTuple):
    tracer: Tracer
    bone: Bone

    def widths(self) -> Array:
        """The width in mm of each 4 mm layer, from the joint end (in 3-D, the root of its area)."""
        mask = self.bone.mask
        height = np.sort((mask.points(mask.values) - self.tracer.joint) @ self.tracer.away)
        if not len(height):
            return np.zeros(15)
        step, axes = mask.spacing[0], mask.values.ndim
        levels = np.arange(0, 70, step)
        below = np.searchsorted(height, height[0] + levels - step / 2)
        return (np.diff(np.interp(np.arange(16) * 4, levels, below)) * step**axes / 4) ** (1 / (axes - 1))

    def plausibility(self) -> float:
        """From 0 to 1: whether the outline rests on edges, and has the size of a long bone's end."""
        widths, support = self.widths(), self.bone.outline.support
        size = ramp(widths[:8].max(), 15, 36) * np.sqrt(ramp(4 * widths[:10].sum(), 100, 1200))
        return float(
            size * ramp(widths.max(), 110, 80) * np.nansum(support) / max(np.isfinite(support).sum(), 1)
        )

    def _outside(self, distances: Array) -> tuple[Array, Array]:
        """Each ray end's distance from the joint, and the log image beyond it, by meridian and azimuth."""
        ends, directions = self.bone.outline.surface()
        sheet = self.bone.outline.radii.shape
        profiles = self.tracer.image.along(ends, directions, distances)
        return ((ends - self.tracer.joint) @ self.tracer.away).reshape(sheet), profiles.reshape(*sheet, -1)

    def is_in_view(self, height: float) -> bool:
        return bool(self.tracer.image.contains(self.tracer.joint + height * self.tracer.away))

    def roundness(self) -> float:
        """A condyle widens slowly from the joint, while the tibia is widest almost at once."""
        widths = self.widths()
        return float(np.log((widths[5:9].mean() + 5) / (widths[:4].mean() + 5)))

    def coating(self) -> float:
        """Cartilage is thick over the femur's end, and climbs both its front and back as a thin layer."""
        height, profiles = self._outside(np.arange(1, 10, 0.75))
        profiles = profiles - self.tracer.cartilage
        rim, behind = profiles[..., :3].max(-1), profiles[..., 3:].min(-1)
        sides = (height > 10) & (height < 34)
        thick = _mean(ramp(profiles[..., :3].min(-1), -0.6, -0.2), height < 20)
        thin = _mean(ramp(rim, -0.6, -0.2) * ramp(rim - behind, 0.15, 0.5), sides)
        bright = _mean(ramp(rim, -0.8, -0.3), sides)
        return float((1.5 * thick + 2 * thin + np.minimum(bright, np.roll(bright, len(bright) // 2))).mean())

    def patella(self, joints: list[Joint]) -> float:
        """From 0 to 1: whether another joint, at right angles, lies against the bone."""
        ends, tracer = self.bone.outline.surface()[0], self.tracer
        contrasts = [
            joint.contrast
            for joint in joints
            if not joint.along @ tracer.away
            and 12 < (joint.point - tracer.joint) @ tracer.away < 55
            and np.linalg.norm(ends - joint.point, axis=1).min() < 9
        ]
        return float(ramp(max(contrasts, default=0), 0.5, 0.95))

    def flesh(self) -> float:
        """The log intensity on the shaft's darkest side, which for the shin is air. NaN without a shaft."""
        height, profiles = self._outside(np.arange(14, 32, 2.0))
        shaft = (height > 35) & (height < 65)
        return float(_mean(profiles.mean(-1), shaft).min()) if shaft.any(0).all() else np.nan


def _mean(values: Array, chosen: Array) -> Array:
    return (values * chosen).sum(0) / np.maximum(chosen.sum(0), 1)


def femur_vote(one: Side, other: Side, joints: list[Joint]) -> float:
    """Positive if `one` is the femur: about 3 through a condyle, and about 1 through the notch."""
    # A bone that the picture cuts short seems to narrow, as only the tibia does.
    whole = 1.3 * all(side.is_in_view(34) for side in (one, other))
    first, second = (
        whole * side.roundness() + side.coating() + side.patella(joints) for side in (one, other)
    )
    return first - second + 0.6 * float(np.nan_to_num(np.clip(one.flesh() - other.flesh(), -1, 1)))
