"""A real knee changed in the ways that scans differ, for the segmentation's tests and benchmark."""

from typing import NamedTuple

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from ovb.knee._scans import read_scan
from ovb.knee.segmentation._segment import segment

OAI_SPACING = (0.7, 0.365, 0.365)


class Case(NamedTuple):
    """Arrays as (slice, row, column), with no pose: only the anatomy says which way is up."""

    values: np.ndarray
    labels: np.ndarray
    spacing: tuple

    def both(self, change, spacing=None):
        return Case(change(self.values), change(self.labels), spacing or self.spacing)

    def slice(self, index):
        return self.both(lambda array: array[index], self.spacing[1:])

    def image(self):
        image = sitk.GetImageFromArray(self.values.reshape((1, *self.values.shape)[-3:]))
        image.SetSpacing((*self.spacing[::-1], 1.0)[:3])
        return image

    def segmented(self):
        return sitk.GetArrayFromImage(segment(self.image())).reshape(self.values.shape)


def case_of(image, labels):
    return Case(sitk.GetArrayFromImage(image), sitk.GetArrayFromImage(labels), image.GetSpacing()[::-1])


def real_knee(folder):
    """The scan, with its reference femoral cartilage labelled 3."""
    image = read_scan(folder / "dess")
    reference = read_scan(folder / "femoral_cartilage.nii.gz")
    return case_of(
        image, 3 * (sitk.Resample(reference, image, sitk.Transform(), sitk.sitkNearestNeighbor) > 0)
    )


def dice(found, truth):
    """For femur, tibia and cartilage."""
    pairs = [(found == label, truth == label) for label in (1, 2, 3)]
    return np.array([2 * (a & b).sum() / max(a.sum() + b.sum(), 1) for a, b in pairs])


def flipped(case, axes):
    return case.both(lambda array: np.flip(array, axes))


def permuted(case, order):
    return case.both(lambda array: array.transpose(order), tuple(case.spacing[axis] for axis in order))


def rescaled(case, factor, offset=0.0):
    return case._replace(values=case.values.astype("f") * factor + offset)


def shifted(case, millimetres):
    return case.both(lambda array: ndimage.shift(array, np.divide(millimetres, case.spacing), order=0))


def tilted(case, degrees):
    """Turned within the sagittal plane."""
    turn = {"angle": degrees, "axes": (-2, -1), "reshape": False}
    return Case(
        ndimage.rotate(case.values, order=1, **turn),
        ndimage.rotate(case.labels, order=0, **turn),
        case.spacing,
    )


def resampled(case, spacing):
    zoom = np.divide(case.spacing, spacing)
    return Case(ndimage.zoom(case.values, zoom, order=1), ndimage.zoom(case.labels, zoom, order=0), spacing)


def rician(values, sigma, rng):
    real, imaginary = sigma * rng.standard_normal((2, *values.shape), np.float32)
    return np.hypot(values + real, imaginary)


def degraded(case, noise, rng):
    """A bias field of a factor 2 to 3 across the image, then Rician noise relative to muscle."""
    field = sum(
        rng.choice([-0.2, 0.2]) * x
        for x in np.ix_(*(np.linspace(-1, 1, n, dtype="f") for n in case.values.shape))
    )
    muscle = float(np.percentile(case.values, 80))
    return case._replace(values=rician(case.values * np.exp(field).astype("f"), noise * muscle, rng))


def repainted(case, rng, noise=0.35, scar=False):
    """The OAI's contrast on the real knee, whose `labels` must hold its bones.

    Marrow is a third as bright as muscle at the joint and half that in the shafts, fat is as dark as marrow,
    only a thin cortex parts them, and fluid is brighter. `scar` adds growth plates. `noise` is relative to
    marrow.
    """

    def blur(values, width):
        return ndimage.gaussian_filter(values.astype("f"), width / np.array(case.spacing))

    def relative(mask):
        return image * (blur(mask, 5) + 1e-4) / (blur(image * mask, 5) + 1)

    image, bone = blur(case.values, 0.3), np.isin(case.labels, (1, 2))
    marrow = 750.0  # The real scan's muscle is at 2250.
    lit = image > 650
    body = np.maximum.accumulate(lit, -1) & np.maximum.accumulate(lit[..., ::-1], -1)[..., ::-1]
    fat = marrow * relative(body & ~bone & (image < 1200)) ** 0.5
    bright = np.clip((image - 1000) / 600, 0, 1)
    clean = body * ((1 - bright) * fat + bright * image * np.where(image > 4200, 1.3, 1))

    rows = np.arange(image.shape[-2])[:, None] * case.spacing[-2]
    height = np.nonzero(case.labels == 1)[-2].max() * case.spacing[-2] - rows
    depth = ndimage.distance_transform_edt(bone, case.spacing)
    inside = marrow * np.interp(np.abs(height), (20, 65), (1, 0.5)) * relative(depth > 1.5).clip(0.5, 2)
    if scar:
        wavy = height + 2 * np.sin(np.arange(image.shape[-1]) * case.spacing[-1] / 7)
        inside = inside * (1 - 0.5 * sum(np.exp(-(((wavy - plate) / 0.7) ** 2)) for plate in (26, -17)))
    cortex = depth <= np.interp(np.abs(height), (25, 75), (0.7, 2.5))
    clean = np.where(bone, np.where(cortex, 0.4, 1) * inside, clean)
    return case._replace(values=rician(blur(clean, 0.25), noise * marrow, rng))
