"""Soft tissue that lies in front of the bones, and is as dark as they are.

At three places the cortex is often invisible, and the next edge outwards is a clear one: the fat between the
femur's shaft and the joint's upper pouch, Hoffa's fat pad before the tibia's top, and the tendon and fat
under the skin of the shin. An outline pays a toll for entering them.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ovb.base._types import Array
from ovb.knee.segmentation._bone import Bone
from ovb.knee.segmentation._volume import Volume, ramp

_TOLL = 0.3  # a millimetre; a plain edge is worth 1
# Down a leg that lies straight, skin and muscles run backwards by this angle: the mean and the standard
# deviation in real slices.
_GRAIN, _GRAIN_SPREAD = np.radians(12), np.radians(4)
_MOST_TILT = np.radians(30)  # Beyond this the grain is that of the joint, in a close crop.


def backwards(grid: Volume, tibia: Array, joint: Array, up: Array) -> Array:
    """The array axis that points from the tibia to the calf, which is the bright mass beside it."""
    height = grid.height(joint, up)
    calf = (height < -8) & (height > -50)
    if not (tibia & calf).any():
        calf = height < 0
    if not (tibia & calf).any():
        return np.roll(up, 1)
    centre = grid.points(tibia & calf).mean(0)
    offsets = grid.points(calf) - centre
    near = np.linalg.norm(offsets, axis=1) < 60
    bright = np.exp(grid.values[calf][near])
    towards = np.minimum(bright, np.percentile(bright, 85)) ** 2 @ np.sign(offsets[near]) * (up == 0)
    axis = np.abs(towards).argmax()
    return np.eye(len(up))[axis] * (np.sign(towards[axis]) or 1)


def leg_axes(grid: Volume, up: Array, back: Array) -> tuple[Array, Array]:
    """The array axes `up` and `back`, turned as far as the leg's tilt exceeds the usual spread."""
    values = grid.smoothed(1.0).values
    rise, run = (np.gradient(values, grid.spacing[0], axis=np.abs(x).argmax()) * x.sum() for x in (up, back))
    # The structure tensor's least direction, with all plain edges counting alike.
    weight = 1 / np.maximum(rise**2 + run**2, 0.13**2)
    tilt = np.arctan2((2 * weight * rise * run).sum(), (weight * (run**2 - rise**2)).sum()) / 2 - _GRAIN
    tilt = tilt - np.clip(tilt, -_GRAIN_SPREAD, _GRAIN_SPREAD) if abs(tilt) < _MOST_TILT else 0.0
    return np.cos(tilt) * up - np.sin(tilt) * back, np.cos(tilt) * back + np.sin(tilt) * up


class Cushions(NamedTuple):
    """A log image, a point in the joint, the array axes that point up and back, and the leg's own."""

    grid: Volume
    joint: Array
    up: Array
    back: Array
    leg: tuple[Array, Array]

    def _upright(self, values: Array) -> Array:
        """A view whose last two axes run up and back."""
        view = np.moveaxis(values, np.abs([self.up, self.back]).argmax(1), (-2, -1))
        return view[..., :: int(self.up.sum()), :: int(self.back.sum())]

    def above_trochlea(self, femur: Bone) -> Array:
        """Above the trochlea, bright tissue in front is fluid, tendon or muscle, and fat lies behind it."""
        marrow, axis = femur.prior.marrow.values, femur.outline.capsule.axis
        bright = self._upright(self.grid.values > marrow + 0.5 * (femur.prior.cartilage - marrow))
        bone = self._upright(femur.mask.values)
        height, depth = (self.grid.spacing[0] * np.arange(size) for size in bone.shape[-2:])
        height = (height - height[np.nonzero(bone)[-2].min()])[:, None]
        # The fat goes on above the pouch, along a line that leans a little further forward than the shaft.
        depth = depth - height * (axis @ self.back / (axis @ self.up) - 0.2)
        front = (3 * np.cumsum(bone, -1) < bone.sum(-1, keepdims=True)) & (height > 31)
        pouch = np.maximum.accumulate(np.where(bright & front, depth, -np.inf).max(-1, keepdims=True), -2)
        toll = np.zeros(marrow.shape, "f")
        self._upright(toll)[:] = _TOLL * ramp(depth - pouch, 5, 3) * ramp(height, 31, 41)
        return toll

    def _front(self, femur: Array) -> float:
        """How far behind the joint the trochlea begins: a negative number of millimetres."""
        height, depth = (self.grid.height(self.joint, axis) for axis in self.leg)
        return float(depth[femur & (height < 35)].min(initial=0))

    def behind_fat_pad(self, femur: Array) -> Array:
        """Where the middle of the tibia's end usually lies."""
        up, back = self.leg
        return self.joint - 22 * up + (self._front(femur) + 35) * back

    def fat_pad(self, femur: Array) -> Array:
        """The tibia's top begins a centimetre or more behind the front of the femur."""
        height, depth = (self.grid.height(self.joint, axis) for axis in self.leg)
        return 0.5 * _TOLL * ramp(depth - self._front(femur), 7, 3) * ramp(height, -24, -16)

    def under_skin(self, tibia: Array) -> Array:
        """The tibia lies about 9 mm behind the air, and more where the patellar tendon passes."""
        grid, step = self.grid, self.grid.spacing[0]
        values, height = self._upright(grid.values), grid.height(self.joint, self.up)
        depth = self._upright(grid.height(self.joint, self.back))
        # The front of the picture is air if it is darker than marrow. Padding there is darker still.
        front = values[..., : round(4 / step)].mean(-1)
        air = np.maximum(front, np.median(front))
        lit = (values > air[..., None] + 0.3) & (depth < 0)
        seen = lit.any(-1) & (
            air < np.percentile(grid.values[tibia & (height > height[tibia].max() - 30)], 25)
        )
        skin = np.where(seen, np.where(lit, depth, 0).min(-1), -200)
        under = np.zeros(tibia.shape, "f")
        self._upright(under)[:] = depth - ndimage.median_filter(skin, round(10 / step) | 1)[..., None]
        under += 1.5 * step  # The skin is seen up to a voxel late, and a toll is read at the nearest voxel.
        return _TOLL * ramp(under - 3 * ramp(height, -30, -15), 12, 9)
