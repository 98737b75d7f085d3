"""Which candidate joint is the knee, and which of its two bones is the femur."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ovb._errors import InputError
from ovb._types import Array
from ovb.knee.segmentation._bone import Bone, Tracer
from ovb.knee.segmentation._joint import Joint, grain, joint_between, joint_candidates, sheet_level
from ovb.knee.segmentation._labels import FEMUR, TIBIA
from ovb.knee.segmentation._outline import Outline
from ovb.knee.segmentation._volume import Volume, ramp

_LEAST_SCORE = 0.35
_HEADER_VOTE = 0.7


class Knee(NamedTuple):
    outlines: dict[int, list[Outline]]  # each bone is the union of its outlines
    joint: Array  # a point between the bones
    up: Array  # the array axis that points to the femur, as a unit vector
    span: Array  # from one compartment to the other; zero if only one was seen


class _Side(NamedTuple):
    tracer: Tracer
    bone: Bone

    def widths(self) -> Array:
        """The width in mm of each 4 mm layer, from the bone's end at the joint (in 3-D, the root of its area)."""
        mask = self.bone.mask
        height = np.sort((mask.points(mask.values) - self.tracer.joint) @ self.tracer.away)
        if not len(height):
            return np.zeros(15)
        step, axes = mask.spacing[0], mask.values.ndim
        levels = np.arange(0, 70, step)
        below = np.searchsorted(height, height[0] + levels - step / 2)
        return (np.diff(np.interp(np.arange(16) * 4, levels, below)) * step**axes / 4) ** (1 / (axes - 1))

    def plausibility(self) -> float:
        """From 0 to 1: whether the outline rests on edges, and is as wide and as deep as the end of a long bone."""
        widths, support = self.widths(), self.bone.outline.support
        size = ramp(widths[:8].max(), 15, 36) * np.sqrt(ramp(4 * widths[:10].sum(), 100, 1200))
        return float(
            size * ramp(widths.max(), 110, 80) * np.nansum(support) / max(np.isfinite(support).sum(), 1)
        )

    def femur_likeness(self, joints: list[Joint]) -> float:
        """A sum of signs of the femur, each about 0 to 1.

        It widens slowly from the joint, while the tibia is widest almost at once. A thin bright layer climbs its
        sides, and does so in front as well as behind. Another joint, with the patella, lies against it.
        """
        tracer, outline = self.tracer, self.bone.outline
        widths = self.widths()
        late = np.log((widths[5:9].mean() + 5) / (widths[:4].mean() + 5))

        ends, directions = outline.surface()
        height = (ends - tracer.joint) @ tracer.away
        profile = tracer.image.at(ends[:, None] + directions[:, None] * np.arange(1, 10, 0.75)[:, None])
        rim, behind = profile[:, :3].max(1), profile[:, 3:].min(1)
        band = ((height > 10) & (height < 34)).reshape(outline.radii.shape)
        bright, thin = (
            (x.reshape(band.shape) * band).sum(0) / np.maximum(band.sum(0), 1)
            for x in (
                ramp(rim - tracer.cartilage, -0.8, -0.3),
                ramp(rim - tracer.cartilage, -0.6, -0.2) * ramp(rim - behind, 0.15, 0.5),
            )
        )
        both = np.minimum(bright, np.roll(bright, len(bright) // 2)).mean()

        patella = [
            ramp(joint.contrast, 0.5, 0.95)
            for joint in joints
            if not joint.along @ tracer.away
            and 12 < (joint.point - tracer.joint) @ tracer.away < 55
            and np.linalg.norm(ends - joint.point, axis=1).min() < 9
        ]
        return float(1.3 * late + 2 * thin.mean() + both + max(patella, default=0))


class _Trial(NamedTuple):
    score: float
    sides: list[_Side]
    contacts: list[Array]  # where the bones meet: in one compartment or in both


def _side(tracer: Tracer, centre: Array | None) -> _Side:
    gap = 1.2 if len(tracer.joint) == 2 else 4.0
    return _Side(tracer, tracer.improve(tracer.start(gap, centre), gap))


def _best_trial(image: Volume, grid: Volume, joints: list[Joint]) -> _Trial:
    """Outline both sides of each candidate that could still win."""
    texture = grain(image)
    best = _Trial(-1, [], [])
    paired: list[Joint] = []
    for joint in joints[: 6 if image.values.ndim == 2 else 4]:
        ceiling = np.sqrt(joint.contrast) / max(texture @ joint.along, 0.5)
        if ceiling <= best.score or any(joint is other for other in paired):
            continue
        twins = [other for other in joints if joint.is_twin(other)][:1]
        paired += twins
        contacts = [joint.point, *(twin.point for twin in twins)]
        point, level = np.mean(contacts, 0), sheet_level(image, joint.point)
        sides = [
            # Midway between the compartments, the femur begins only above the notch.
            _side(Tracer(image, grid, point, away, level), point + 32 * away if twins else None)
            for away in (joint.along, -joint.along)
        ]
        score = ceiling * np.sqrt(sides[0].plausibility() * sides[1].plausibility())
        if score > best.score:
            best = _Trial(score, sides, contacts)
    return best


def _marks(grid: Volume, seeds: dict[int, Array], kind: int) -> Array:
    """1 around a bone's own seeds, and -1 around the others."""
    marks = np.zeros(grid.values.shape, "f")
    for label, points in seeds.items():
        marks.put(grid.cells(points), 1 if label == kind else -1)
    return marks


def find_knee(image: Volume, up: Array | None, seeds: dict[int, Array]) -> Knee:
    """Outline both bones in a log image.

    `up` is where the femur is said to be. As a unit vector it decides only where the anatomy is unclear, and it
    counts for more if longer. `seeds` are a user's points by label, and overrule both.
    """
    flat = image.values.ndim == 2
    grid = image.smoothed(0.8).isotropic(1.0 if flat else 2.5)
    joints = joint_candidates(image, 6)
    middles = {kind: seeds[kind].mean(0) for kind in (FEMUR, TIBIA) if kind in seeds}
    candidates = joints
    if len(middles) == 2:
        given = joint_between(image, seeds[FEMUR], seeds[TIBIA])
        candidates = [
            joint for joint in joints if joint.along @ given.along and joint.parts(*middles.values())
        ][:3]
        candidates.append(given)
    score, sides, contacts = _best_trial(image, grid, candidates)
    if score < (0 if len(middles) == 2 else _LEAST_SCORE):
        raise InputError("no knee found: no two large dark bones face each other across bright cartilage")

    joint, away = sides[0].tracer.joint, sides[0].tracer.away
    if middles:
        vote = (middles.get(FEMUR, joint) - middles.get(TIBIA, joint)) @ away
    else:
        vote = sides[0].femur_likeness(joints) - sides[1].femur_likeness(joints)
        vote += 0 if up is None else _HEADER_VOTE * up @ away
    if vote < 0:
        sides, away = sides[::-1], -away

    outlines = {}
    for kind, (tracer, bone) in zip((FEMUR, TIBIA), sides, strict=True):
        tracer = replace(tracer, kinds=(kind,), marks=_marks(grid, seeds, kind))
        for gap in (1.0, 1.0) if flat else (4.0, 3.0, 1.5):
            bone = tracer.improve(bone, gap)
        outlines[kind] = [bone.outline] + ([] if flat or kind == TIBIA else tracer.condyles(bone, contacts))
    return Knee(outlines, joint, away, contacts[-1] - contacts[0])
