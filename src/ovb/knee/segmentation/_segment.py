"""One scan in, labels out."""

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from ovb._errors import InputError
from ovb.knee.segmentation._labels import CARTILAGE, FEMUR, TIBIA


def segment(image: sitk.Image, seeds: sitk.Image | None = None) -> sitk.Image:
    """Label femur (1), tibia (2) and cartilage (3) on the grid of `image`."""
    upright = sitk.DICOMOrient(sitk.Cast(image, sitk.sitkFloat32), "PIR")
    spacing = upright.GetSpacing()[::-1]
    values = ndimage.gaussian_filter(sitk.GetArrayFromImage(upright), 0.6 / np.array(spacing))
    bright = values > 0.25 * np.percentile(values, 95)
    if not bright.any():
        raise InputError("no knee found: the image is blank")
    body = np.maximum.accumulate(bright, 2) & np.maximum.accumulate(bright[..., ::-1], 2)[..., ::-1]
    cores, count = ndimage.label(ndimage.distance_transform_edt(body & ~bright, spacing) > 7)
    if count < 2:
        raise InputError("no knee found: there are no two large dark bones")
    largest = np.argsort(np.bincount(cores.ravel())[1:])[-2:] + 1
    labels = np.zeros(values.shape, np.uint8)
    for label, core in zip(
        (FEMUR, TIBIA), sorted(largest, key=lambda i: np.nonzero(cores == i)[1].mean()), strict=True
    ):
        labels[~bright & (ndimage.distance_transform_edt(cores != core, spacing) < 8)] = label
    femur, tibia = (ndimage.distance_transform_edt(labels != bone, spacing) for bone in (FEMUR, TIBIA))
    labels[bright & (np.minimum(femur, tibia) < 2.5) & (np.maximum(femur, tibia) < 25)] = CARTILAGE
    result = sitk.GetImageFromArray(labels)
    result.CopyInformation(upright)
    return sitk.Resample(result, image, sitk.Transform(), sitk.sitkNearestNeighbor)
