"""Which candidate joint is the knee, and which of its two bones is the femur."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.knee.segmentation._bone import Tracer
from ovb.knee.segmentation._condyle import behind_cleft
from ovb.knee.segmentation._contour import stiffened
from ovb.knee.segmentation._cushions import Cushions, backwards, leg_axes
from ovb.knee.segmentation._joint import Joint, grain, joint_between, joint_candidates, sheet_level
from ovb.knee.segmentation._labels import FEMUR, TIBIA
from ovb.knee.segmentation._outline import Outline
from ovb.knee.segmentation._side import Side, femur_vote
from ovb.knee.segmentation._volume import Volume, ramp

# Slices through both bones score about 1.1, and 0.8 in quality; slices beside them and limbs without a joint,
# half that.
_LEAST_SCORE, _LEAST_QUALITY = 0.5, 0.46
_HEADER_VOTE = 1.5
_LAST_GAP = 1.7  # mm between the rays of a volume's last outline; 2 already rounds off the plateau's rim


class Knee(NamedTuple):
    outlines: dict[int, list[Outline]]  # each bone is the union of its outlines
    joint: Array  # a point between the bones
    up: Array  # the array axis that points to the femur, as a unit vector
    back: Array  # the one that points to the calf
    leg: tuple[Array, Array]  # the same two, turned with the leg

    @property
    def sideways(self) -> Array:
        """The third axis; zero in a single slice."""
        return 1.0 - np.abs(self.up) - np.abs(self.back)


class _Trial(NamedTuple):
    quality: float  # from 0 to 1, of the sheet and both outlines
    score: float  # the same, favouring a joint that lies across the grain of the leg
    sides: list[Side]
    contacts: list[Array]  # where the bones meet: in one compartment or in both


def _side(tracer: Tracer, centre: Array | None) -> Side:
    gap = 1.2 if len(tracer.joint) == 2 else 4.0
    return Side(tracer, tracer.improve(tracer.start(gap, centre), gap))


def _retried(side: Side) -> Side:
    """A start below the plateau's rim misses a tibia that tapers, so a poor outline gets two more."""
    if side.plausibility() > 0.4:
        return side
    joint, away = side.tracer.joint, side.tracer.away
    others = [_side(side.tracer, joint + 14 * away + shift * away[::-1]) for shift in (-12, 12)]
    return max([side, *others], key=Side.plausibility)


def _best_trial(image: Volume, grid: Volume, joints: list[Joint]) -> _Trial:
    """Outline both sides of each candidate that could still win, the most promising first."""
    texture = grain(image)
    best = _Trial(-1, -1, [], [])
    paired: list[Joint] = []
    tried = joints[: 6 if image.values.ndim == 2 else 4]
    favoured = [(1 / max(float(texture @ joint.along), 0.5), joint) for joint in tried]
    for favour, joint in sorted(favoured, key=lambda pair: -pair[0] * np.sqrt(pair[1].contrast)):
        if favour * np.sqrt(joint.contrast) <= best.score or any(joint is other for other in paired):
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
        if image.values.ndim == 2 and max(side.plausibility() for side in sides) > 0.75:
            sides = [_retried(side) for side in sides]
        quality = np.sqrt(joint.contrast * sides[0].plausibility() * sides[1].plausibility())
        one, other = (side.bone.mask.values for side in sides)
        quality *= ramp((one & other).sum() / (min(one.sum(), other.sum()) + 1), 0.5, 0.1)
        if favour * quality > best.score:
            best = _Trial(quality, favour * quality, sides, contacts)
    return best


def _marks(grid: Volume, seeds: dict[int, Array], kind: int) -> Array:
    """1 around a bone's own seeds, and -1 around the others."""
    marks = np.zeros(grid.values.shape, "f")
    for label, points in seeds.items():
        marks.put(grid.cells(points), 1 if label == kind else -1)
    return marks


def _fitted(sides: list[Side], contacts: list[Array], seeds: dict[int, Array]) -> Knee:
    """Outline the femur and the tibia again, with what is known of each and of the tissue in front of it."""
    first = sides[0].tracer
    grid, joint, up, flat = first.grid, first.joint, first.away, len(first.joint) == 2
    tracers, bones = {}, {}
    for kind, (tracer, bone) in zip((FEMUR, TIBIA), sides, strict=True):
        tracers[kind] = replace(tracer, kinds=(kind,), marks=_marks(grid, seeds, kind))
        for gap in (1.0,) if flat else (4.0, 3.0):
            bone = tracers[kind].improve(bone, gap)
        bones[kind] = bone
    femur, tibia = (bones[kind].mask.values for kind in (FEMUR, TIBIA))
    if not (femur.any() and tibia.any()):
        raise InputError("no knee found: femur and tibia are not both in view")

    back = backwards(grid, tibia, joint, up)
    cushions = Cushions(grid, joint, up, back, leg_axes(grid, up, back))
    tolls = {
        FEMUR: cushions.above_trochlea(bones[FEMUR]),
        TIBIA: cushions.fat_pad(femur) + cushions.under_skin(tibia),
    }
    tracers = {kind: replace(tracer, cushions=tolls[kind]) for kind, tracer in tracers.items()}
    # Below the trochlea lies the fat pad, so a tibia that was started there starts again behind it.
    centre = cushions.behind_fat_pad(femur)
    if flat and TIBIA not in seeds and grid.contains(centre) and (tolls[TIBIA][tibia] > 0).mean() > 0.25:
        bones[TIBIA] = tracers[TIBIA].start(1.0, centre)

    outlines = {}
    for kind, tracer in tracers.items():
        bone = tracer.improve(bones[kind], 1.0 if flat else _LAST_GAP)
        if flat:
            outlines[kind] = [stiffened(tracer.image, bone.outline, bone.prior)]
        else:
            outlines[kind] = [bone.outline] + ([] if kind == TIBIA else tracer.condyles(bone, contacts))
    if flat:
        outlines[FEMUR] += behind_cleft(first.image, outlines[FEMUR][0], bones[FEMUR].prior, up, back)
    return Knee(outlines, joint, up, back, cushions.leg)


def find_knee(image: Volume, up: Array | None, seeds: dict[int, Array]) -> Knee:
    """Outline both bones in a log image.

    `up` is where the femur is said to be. As a unit vector it decides only where the anatomy is unclear, and
    it counts for more if longer. `seeds` are a user's points by label, and overrule both.
    """
    flat = image.values.ndim == 2
    grid = image.isotropic(1.0 if flat else 2.5, blur=0.8)
    joints = joint_candidates(image, 6)
    middles = {kind: seeds[kind].mean(0) for kind in (FEMUR, TIBIA) if kind in seeds}
    candidates = joints
    if len(middles) == 2:
        given = joint_between(image, seeds[FEMUR], seeds[TIBIA])
        candidates = [
            joint for joint in joints if joint.along @ given.along and joint.parts(*middles.values())
        ][:3]
        candidates.append(given)
    quality, score, sides, contacts = _best_trial(image, grid, candidates)
    if len(middles) < 2 and (score < _LEAST_SCORE or quality < _LEAST_QUALITY):
        raise InputError("no knee found: no two large dark bones face each other across bright cartilage")

    joint, away = sides[0].tracer.joint, sides[0].tracer.away
    if middles:
        vote = (middles.get(FEMUR, joint) - middles.get(TIBIA, joint)) @ away
    else:
        vote = femur_vote(sides[0], sides[1], joints)
        vote += 0 if up is None else _HEADER_VOTE * up @ away
    return _fitted(sides[::-1] if vote < 0 else sides, contacts, seeds)
