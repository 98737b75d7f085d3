"""One long bone, followed from the joint: a line inside it, an outline around that line, and again."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ovb.base._types import Array
from ovb.knee.segmentation._labels import FEMUR, TIBIA
from ovb.knee.segmentation._outline import Capsule, Outline, Prior, fit_outline
from ovb.knee.segmentation._volume import Volume, distance_inside, largest_part, ramp

# A large adult bone's greatest distance from its axis (mm), by distance from the joint: in a sagittal slice,
# in 3-D.
_HEIGHTS = (0, 15, 35, 50, 65, 90)
_GIRTH = {
    FEMUR: {2: (36, 40, 38, 25, 20, 18), 3: (50, 52, 50, 38, 28, 22)},
    TIBIA: {2: (34, 34, 28, 24, 21, 19), 3: (46, 46, 40, 31, 26, 22)},
}
_IN_CUSHION = 0.25  # a toll above this keeps a bone's line out
# Where the cortex is faint, mottled marrow can stop a whole patch of rays, and a few sweeps of the search do
# not free them. So each millimetre inside the last outline earns this much: it adds up across a deep bite out
# of the bone, and is far too little to carry a ray past an edge, which is worth 1.
_KEEP = 0.015
_COAT_HEIGHT = {FEMUR: 30, TIBIA: 6}  # mm; cartilage reaches about so far from the joint.
_PLATE_HEIGHT = {FEMUR: 34, TIBIA: 20}  # mm; the growth plate lies no further from the joint.


class Bone(NamedTuple):
    """An outline, its mask on the coarse grid, and what it was fitted under."""

    outline: Outline
    mask: Volume
    prior: Prior


@dataclass(frozen=True)
class Tracer:
    """Fits the bone on one side of a joint.

    `image` is the log image and `grid` its coarse copy; `away` points from `joint` into the bone. `kinds` are
    the bones it may be. `marks`, on the coarse grid, is 1 where it must be and -1 where it must not.
    `cushions`, on that grid too, is a toll for entering the soft tissue beside it.
    """

    image: Volume
    grid: Volume
    joint: Array
    away: Array
    cartilage: float
    kinds: tuple[int, ...] = (FEMUR, TIBIA)
    marks: Array | float = 0.0
    cushions: Array | float = 0.0

    def start(self, gap: float, centre: Array | None = None) -> Bone:
        capsule = self._line(self.joint + 14 * self.away if centre is None else centre, self.away, 0.45)
        core = Outline(
            capsule._replace(length=min(capsule.length, 50)), np.full((2, 2), 7.0), np.empty(0), gap
        )
        return self._open_or_closed(capsule, core.depth(self.grid) > 0, gap)

    def improve(self, bone: Bone, gap: float) -> Bone:
        """Fit again, from a line through the middle of the last fit."""
        grid, axis = self.grid, bone.outline.capsule.axis
        depth = distance_inside(bone.mask.values & (self.cushions < _IN_CUSHION), grid.spacing)
        height = grid.height(self.joint, axis)
        near = (
            depth
            * (height > 3)
            * (height < (26 if FEMUR not in self.kinds else 34 if depth.ndim == 2 else 44))
        )
        if near.max() < 3:
            return bone
        centre = grid.points(near > 0.8 * near.max()).mean(0)
        shaft = (height > 50) & (depth > 4)
        spread = 0.3
        if shaft.sum() > 5:
            toward = np.average(grid.points(shaft), 0, depth[shaft]) - centre
            axis, spread = toward / np.linalg.norm(toward), 0.1
        if axis @ self.away < 0.85:
            axis, spread = self.away, 0.45
        return self._open_or_closed(self._line(centre, axis, spread), depth > min(3.5, near.max() / 2), gap)

    def _open_or_closed(self, capsule: Capsule, known: Array, gap: float) -> Bone:
        if known.ndim == 2 and capsule.length > 8:
            ball = self._fit(capsule._replace(length=0), known, gap)
            if self._is_closed(ball.outline):
                return ball
        return self._fit(capsule, known, gap)

    def _is_closed(self, ball: Outline) -> bool:
        """Whether a slice passes beside the shaft: a clear edge, beyond the growth plate, ends the bone."""
        ends, directions = ball.surface()
        far = directions @ ball.capsule.axis > 0.8
        width, depth = np.ptp(ends @ ball.capsule.frame()[0]), np.median((ends[far] - self.joint) @ self.away)
        clear = np.percentile(np.nan_to_num(ball.support.ravel()[far]), 30) > 0.45
        return bool(clear and depth > (0.48 if TIBIA in self.kinds else 0.68) * width)

    def condyles(self, bone: Bone, contacts: list[Array]) -> list[Outline]:
        """Small outlines about the corners of the bone's end, which the notch hides from the main line."""
        capsule = bone.outline.capsule
        depth = distance_inside(bone.mask.values, self.grid.spacing)
        points = self.grid.points((depth > 7) & (np.abs(self.grid.height(self.joint, self.away) - 22) < 6))
        one, two = Capsule(self.joint, self.away, 0).frame()
        centres = [contacts[0] + 16 * self.away]
        if len(contacts) == 2:  # Then front and back are known, and each condyle gets an outline at both.
            fore = np.cross(contacts[1] - contacts[0], self.away)
            fore *= 9 / np.linalg.norm(fore)
            centres = [contact + 21 * self.away + way for contact in contacts for way in (fore, -fore)]
        for corner in (one + two, one - two, two - one, -one - two) if len(points) else ():
            reach = points @ corner
            centres.append(points[reach > reach.max() - 4].mean(0))
        found = []
        for centre in centres:
            outline = fit_outline(self.image, Capsule(centre, capsule.axis, 0), bone.prior, 2.5, 30)
            sure = ndimage.uniform_filter(np.nan_to_num(outline.support), 3, mode=("nearest", "wrap")) > 0.6
            found.append(outline._replace(radii=np.where(sure, outline.radii, np.minimum(outline.radii, 5))))
        return found

    def _line(self, centre: Array, toward: Array, spread: float) -> Capsule:
        """The clearest line from `centre` within `spread` radians of `toward`, short of the bone's end."""
        across = Capsule(centre, toward, 0).frame()
        tilts = np.stack(np.meshgrid(*[np.linspace(-spread, spread, 11)] * len(across)), -1).reshape(
            -1, len(across)
        )
        axes = toward + tilts @ across
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        distance = np.arange(0, 130, 2.0)
        points = centre + axes[:, None] * distance[:, None]
        beside = centre + np.concatenate([0 * across[:1], 4 * across, -4 * across])
        level = self.grid.along(beside, axes[:, None], distance).swapaxes(1, 2)
        marrow = np.median(level[:, :5])
        bright = ramp((level - marrow) / max(self.cartilage - marrow, 0.8), 0.28, 0.55).mean(-1)
        steps = np.abs(np.diff(level, axis=1, append=level[:, -1:]))
        rough = max(3 * float(np.median(steps[:, :12])), 0.12)
        edges = ramp(steps, rough, 2 * rough).mean(-1) * (distance > 10)
        # Past the growth plate marrow only darkens, so what follows the cortex stands out even in dim parts.
        darkest = np.minimum.accumulate(np.where(distance[:, None] > 12, level, np.inf), 1)
        edges = np.maximum(edges, ramp(level - darkest, 2 * rough, 4 * rough).mean(-1))
        closed = (self.marks < 0) | (self.cushions > _IN_CUSHION)
        barred = np.broadcast_to(closed, self.grid.values.shape).take(self.grid.cells(points))
        blocked = np.cumsum((bright + edges + 3 * barred) * (distance > 4), 1)
        preference = (1 - 0.1 * (tilts**2).sum(1) / spread**2) * (0.3 + ramp(axes @ self.away, 0.84, 0.94))
        best = np.argmax(np.exp(-blocked[:, :35]).sum(1) * preference)
        recent = blocked[best] - np.r_[np.zeros(8), blocked[best, :-8]]
        free = distance[recent > 1.5].min(initial=distance[-1])
        visible = distance[self.grid.contains(points[best])].max(initial=0)
        return Capsule(centre, axes[best], float(visible + 5 if free > visible else max(free - 14, 0)))

    def _fit(self, capsule: Capsule, known: Array, gap: float) -> Bone:
        grid = self.grid
        typical = np.median(grid.values[known]) if known.any() else grid.values.min()
        deviation = np.clip(grid.values - typical, -0.7, 0.7) * known
        total, weight = (grid.holding(x).smoothed(9.0).values for x in (deviation, known))

        height = grid.height(self.joint, capsule.axis)
        widest = np.max([_GIRTH[kind][known.ndim] for kind in self.kinds], 0)
        girth = np.interp(height, _HEIGHTS, widest).astype("f")
        aside = np.sqrt(sum(grid.height(capsule.centre, direction) ** 2 for direction in capsule.frame()))
        toll = 0.06 * ramp(np.maximum(aside - girth, -height - 10), 0, 6) + self.cushions - 5 * self.marks
        if known.ndim == 3 and len(self.kinds) == 1:
            toll -= np.float32(_KEEP) * known

        top = 30 if len(self.kinds) > 1 else _PLATE_HEIGHT[self.kinds[0]]
        plate = (
            ramp(height, 8, 12)
            * ramp(height, top + 2, top - 2)
            * ramp(aside, 28, 22)
            * (known.ndim == 2 or FEMUR not in self.kinds)
        )
        prior = Prior(
            grid.holding(typical + total / (weight + 0.01)),
            self.cartilage,
            grid.holding(toll),
            grid.holding(plate),
            grid.holding(ramp(height - _COAT_HEIGHT[self.kinds[0]], 0, 8)),
        )
        outline = fit_outline(self.image, capsule, prior, gap)
        return Bone(outline, grid.holding(largest_part(outline.depth(grid) > 0)), prior)
