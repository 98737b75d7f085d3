"""Rigid registration of a subject's later visits to the first."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import SimpleITK as sitk

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.knee._scans import image_like, index_to_point

# From coarse to fine: voxel side (mm), samples, and the optimiser's first and last step (mm).
_LEVELS = ((6.0, 1500, 4.0, 0.4), (2.5, 4000, 1.0, 0.04), (1.2, 30_000, 0.25, 0.01))
_MARGIN = 6.0  # mm around the bones; muscle and fat farther out do not move with them
_RADIUS = 40.0  # mm: a radian moves a typical voxel this far
_SETTLED = 0.85  # a correlation below this is worth another start
_FEWEST_SLICES = 8


@dataclass(frozen=True)
class Registration:
    transform: sitk.Euler3DTransform  # from a point of the baseline to the same point of the later scan
    correlation: float
    shift: float  # mm, of the middle of the field of view
    rotation: float  # degrees


def shrunk(image: sitk.Image, side: float) -> sitk.Image:
    """Averages over blocks of about `side` millimetres."""
    factors = [
        max(1, min(round(side / step), n // 4))
        for step, n in zip(image.GetSpacing(), image.GetSize(), strict=True)
    ]
    return sitk.BinShrink(image, factors)


def _pyramid(image: sitk.Image) -> list[sitk.Image]:
    """Smoothed square roots, so that bright fluid, which comes and goes, does not lead."""
    if min(image.GetSize()) < _FEWEST_SLICES:
        raise InputError(f"registration needs {_FEWEST_SLICES} slices or more, not {min(image.GetSize())}")
    values = sitk.GetArrayViewFromImage(image).astype(np.float32)
    if not np.ptp(values):
        raise InputError("the image is blank")
    root = image_like(np.sqrt((values - values.min()) / np.ptp(values)), image)
    sides = [level[0] for level in _LEVELS if level is not _LEVELS[-1] or max(image.GetSpacing()) < 2]
    return [sitk.SmoothingRecursiveGaussian(shrunk(root, side), 0.6 * side) for side in sides]


def _middle(image: sitk.Image) -> Array:
    return np.array(image.TransformContinuousIndexToPhysicalPoint([(n - 1) / 2 for n in image.GetSize()]))


def _centre_of_mass(image: sitk.Image) -> Array:
    weights = sitk.GetArrayViewFromImage(image)
    index = np.average(np.indices(weights.shape).reshape(3, -1), axis=1, weights=weights.ravel())
    return (index_to_point(image) @ [*index[::-1], 1])[:3]


class Baseline:
    """A subject's first scan, prepared once. With `labels`, only the bones and their margin are matched."""

    def __init__(self, image: sitk.Image, labels: sitk.Image | None = None) -> None:
        self._levels = _pyramid(image)
        self._middle = _middle(image)
        grid = self._levels[1]
        region = np.ones(grid.GetSize()[::-1], np.uint8)
        if labels is not None:
            inside = sitk.Resample(labels, grid, sitk.Transform(), sitk.sitkNearestNeighbor) > 0
            reach = [round(_MARGIN / step) for step in grid.GetSpacing()]
            near = sitk.GetArrayFromImage(sitk.BinaryDilate(inside, reach, sitk.sitkBox))
            region = near if near.mean() > 0.02 else region
        self._region = image_like(region, grid)

    def _refine(self, moving: list[sitk.Image], translation: Array) -> sitk.Euler3DTransform:
        transform = sitk.Euler3DTransform(self._middle.tolist(), 0, 0, 0, translation.tolist())
        for level, (_, samples, first_step, last_step) in enumerate(_LEVELS[: len(self._levels)]):
            fixed, method = self._levels[level], sitk.ImageRegistrationMethod()
            voxels = float(fixed.GetNumberOfPixels())
            if level:
                method.SetMetricFixedMask(self._region)
                voxels *= sitk.GetArrayViewFromImage(self._region).mean()
            method.SetMetricAsCorrelation()
            method.SetMetricSamplingStrategy(method.RANDOM)
            method.SetMetricSamplingPercentage(min(1.0, samples / voxels), seed=1)
            method.MetricUseFixedImageGradientFilterOff()
            method.MetricUseMovingImageGradientFilterOff()
            method.SetInterpolator(sitk.sitkLinear)
            method.SetOptimizerAsRegularStepGradientDescent(first_step, last_step, 80, 0.6, 1e-9)
            method.SetOptimizerScales([_RADIUS**2] * 3 + [1.0] * 3)
            method.SetInitialTransform(transform, inPlace=True)
            method.SetNumberOfWorkUnits(1)  # sums in a fixed order, for the same numbers on any machine
            method.Execute(fixed, moving[min(level, len(moving) - 1)])
        return transform

    def _correlation(self, moving: sitk.Image, transform: sitk.Transform) -> float:
        fixed = self._levels[1]
        moved = sitk.GetArrayFromImage(sitk.Resample(moving, fixed, transform, sitk.sitkLinear, np.nan))
        shared = (sitk.GetArrayViewFromImage(self._region) > 0) & np.isfinite(moved)
        pairs = np.array([sitk.GetArrayViewFromImage(fixed)[shared], moved[shared]])
        return float(np.corrcoef(pairs)[0, 1]) if shared.sum() > 100 and np.ptp(pairs, axis=1).all() else 0.0

    def register(self, image: sitk.Image) -> Registration:
        """Start with the two fields of view centred, since the table stands elsewhere at each visit."""
        moving = _pyramid(image)
        centred = _middle(image) - self._middle
        balanced = _centre_of_mass(moving[0]) - _centre_of_mass(self._levels[0])
        up = np.array([0, 0, 20.0])  # along the leg, where neither start tells the joint's height
        best: tuple[float, sitk.Euler3DTransform] | None = None
        for start in (centred, balanced, balanced + up, balanced - up):
            with suppress(RuntimeError):  # ITK's answer when the images drift apart
                transform = self._refine(moving, start)
                correlation = self._correlation(moving[1], transform)
                best = (correlation, transform) if best is None or correlation > best[0] else best
            if best and best[0] > _SETTLED:
                break
        if best is None:
            raise InputError("registration failed: the scan does not overlap the baseline")
        correlation, transform = best
        cosine = (np.trace(np.reshape(transform.GetMatrix(), (3, 3))) - 1) / 2
        shift = np.linalg.norm(np.array(transform.GetTranslation()) - centred)
        return Registration(
            transform, correlation, float(shift), float(np.degrees(np.arccos(min(cosine, 1.0))))
        )
