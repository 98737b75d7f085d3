"""Rigid registration of a subject's later visits to the first.

It maximises the correlation of the two scans, which is to minimise the squares of

    baseline(x) - gain * later(R x + t) - offset

over the rotation R, the translation t, the gain and the offset. Gauss-Newton does that in a few steps.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import SimpleITK as sitk
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.knee._scans import index_to_point
from ovb.knee.segmentation._volume import Volume

# From coarse to fine: voxel side (mm), samples, and the step (mm) at which the search ends.
_LEVELS = ((6.0, 4000, 0.2), (2.5, 8000, 0.05), (1.2, 40_000, 0.01))
_MOST_STEPS = 30
_FEWEST_SAMPLES = 100
_MARGIN = 6.0  # mm around the bones; muscle and fat farther out do not move with them
_RADIUS = 40.0  # mm: a radian moves a typical voxel this far
_SETTLED = 0.85  # a correlation below this is worth another start
_FEWEST_SLICES = 8


@dataclass(frozen=True)
class Registration:
    transform: sitk.Transform  # from a point of the baseline to the same point of the later scan
    correlation: float
    shift: float  # mm, of the middle of the field of view
    rotation: float  # degrees


class _Level(NamedTuple):
    """A scan at one resolution."""

    volume: Volume
    axes: Array  # in its columns, the scanner's directions of the array's axes
    corner: Array  # where the volume's coordinates are 0

    def local(self, points: Array) -> Array:
        return (points - self.corner) @ np.linalg.inv(self.axes).T

    def points(self, mask: Array) -> Array:
        return self.corner + self.volume.points(mask) @ self.axes.T

    def slopes(self, local: Array) -> Array:
        """The gradient in the scanner's coordinates."""
        steps = np.diag(self.volume.spacing / 2)
        sides = self.volume.along(local[:, None], steps, np.array([-1, 1]))
        return (np.diff(sides)[..., 0] / self.volume.spacing) @ np.linalg.inv(self.axes)


def _pyramid(image: sitk.Image) -> list[_Level]:
    """Smoothed square roots, so that bright fluid, which comes and goes, does not lead."""
    if min(image.GetSize()) < _FEWEST_SLICES:
        raise InputError(f"registration needs {_FEWEST_SLICES} slices or more, not {min(image.GetSize())}")
    spacing, place = np.array(image.GetSpacing()[::-1]), index_to_point(image)[:3]
    volume = Volume(sitk.GetArrayViewFromImage(image), spacing, np.zeros(3)).binned(_LEVELS[-1][0] * 1.25)
    values = volume.values
    if not np.ptp(values):
        raise InputError("the image is blank")
    values -= values.min()
    values /= values.max()
    np.sqrt(values, out=values)
    sides = [level[0] for level in _LEVELS if level is not _LEVELS[-1] or spacing.max() < 2]
    volumes = [volume.binned(side, blur=0.6 * side) for side in sides]
    return [_Level(one, place[:, 2::-1] / spacing, place[:, 3]) for one in volumes]


def _middle(image: sitk.Image) -> Array:
    return np.array(image.TransformContinuousIndexToPhysicalPoint([(n - 1) / 2 for n in image.GetSize()]))


def _centre_of_mass(level: _Level) -> Array:
    weights = level.volume.values
    return np.average(level.points(np.ones(weights.shape, bool)), axis=0, weights=weights.ravel())


def _near_labels(level: _Level, labels: sitk.Image) -> Array:
    """The labelled voxels and their margin, unless that leaves next to nothing."""
    grid = level.volume
    source = Volume(sitk.GetArrayViewFromImage(labels), np.array(labels.GetSpacing()[::-1]), np.zeros(3))
    inside = source.values[np.ix_(*(np.rint(index).astype(int) for index in source.indices_of(grid)))] > 0
    near = ndimage.maximum_filter(inside, 2 * np.round(_MARGIN / grid.spacing).astype(int) + 1)
    return near if near.mean() > 0.02 else np.ones_like(near)


class _Motion(NamedTuple):
    """Takes a point, measured from the baseline's middle, to the later scan."""

    rotation: Array
    translation: Array

    def __call__(self, points: Array) -> Array:
        return points @ self.rotation.T + self.translation


class _Samples(NamedTuple):
    points: Array  # from the baseline's middle
    values: Array

    def shared(self, later: _Level, motion: _Motion) -> tuple[_Samples, Array]:
        """Those that fall within the later scan, and where."""
        local = later.local(motion(self.points))
        inside = later.volume.contains(local)
        return _Samples(self.points[inside], self.values[inside]), local[inside]

    def correlation(self, later: _Level, motion: _Motion) -> float:
        shared, local = self.shared(later, motion)
        pairs = np.array([shared.values, later.volume.at(local)])
        usable = len(local) > _FEWEST_SAMPLES and np.ptp(pairs, axis=1).all()
        return float(np.corrcoef(pairs)[0, 1]) if usable else 0.0


def _refined(samples: _Samples, later: _Level, motion: _Motion, side: float, least: float) -> _Motion:
    """Gauss-Newton steps, until one is under `least` mm. None goes further than the voxels' `side`."""
    for _ in range(_MOST_STEPS):
        shared, local = samples.shared(later, motion)
        if len(local) <= _FEWEST_SAMPLES:
            break
        slopes = later.slopes(local)
        turning = np.cross(shared.points @ motion.rotation.T, slopes) / _RADIUS
        design = np.column_stack([np.ones(len(local)), later.volume.at(local), turning, slopes])
        fitted = np.linalg.lstsq(design.T @ design, design.T @ shared.values, rcond=None)[0]
        gain = fitted[1]
        if gain <= 0:
            break
        step = fitted[2:] / gain
        length = float(np.linalg.norm(step))
        step *= side / max(length, side)
        turn = Rotation.from_rotvec(step[:3] / _RADIUS).as_matrix()
        motion = _Motion(turn @ motion.rotation, motion.translation + step[3:])
        if length < least:
            break
    return motion


class Baseline:
    """A subject's first scan, prepared once. With `labels`, only the bones and their margin are matched."""

    def __init__(self, image: sitk.Image, labels: sitk.Image | None = None) -> None:
        levels = _pyramid(image)
        self._middle = _middle(image)
        self._centre_of_mass = _centre_of_mass(levels[0])
        self._samples = []
        rng = np.random.default_rng(0)
        for level, (_, count, _) in zip(levels, _LEVELS, strict=False):
            region = np.ones(level.volume.values.shape, bool)
            if labels is not None and level is not levels[0]:
                region = _near_labels(level, labels)
            points = level.points(region & (rng.random(region.shape) * region.sum() < count))
            # Off the grid, interpolation smooths both scans alike, and favours no whole number of voxels.
            points += rng.uniform(-0.5, 0.5, points.shape) * level.volume.spacing @ level.axes.T
            self._samples.append(_Samples(points - self._middle, level.volume.at(level.local(points))))

    def register(self, image: sitk.Image) -> Registration:
        """Start with the two fields of view centred, since the table stands elsewhere at each visit."""
        later = _pyramid(image)
        centred = _middle(image)
        balanced = self._middle + _centre_of_mass(later[0]) - self._centre_of_mass
        up = np.array([0, 0, 20.0])  # along the leg, where neither start tells the joint's height
        tries = []
        for start in (centred, balanced, balanced + up, balanced - up):
            motion = _Motion(np.eye(3), start)
            for number, (samples, (side, _, least)) in enumerate(zip(self._samples, _LEVELS, strict=False)):
                motion = _refined(samples, later[min(number, len(later) - 1)], motion, side, least)
            tries.append((self._samples[1].correlation(later[1], motion), motion))
            if tries[-1][0] > _SETTLED:
                break
        correlation, motion = max(tries, key=lambda found: found[0])
        if not correlation:
            raise InputError("registration failed: the scan does not overlap the baseline")
        transform = sitk.AffineTransform(
            motion.rotation.ravel().tolist(),
            (motion.translation - self._middle).tolist(),
            self._middle.tolist(),
        )
        shift = np.linalg.norm(motion.translation - centred)
        turn = np.degrees(Rotation.from_matrix(motion.rotation).magnitude())
        return Registration(transform, correlation, float(shift), float(turn))
