"""The femur's and the tibia's cartilage, as one label or two."""

import numpy as np
from scipy import ndimage

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.knee.segmentation._labels import CARTILAGE, FEMUR, TIBIA, TIBIAL_CARTILAGE
from ovb.knee.segmentation._volume import bounds

_TO_BONE = 8.0  # mm; no cartilage lies further from its own bone


def joined(labels: Array) -> Array:
    """All cartilage under one label."""
    return labels - (labels == TIBIAL_CARTILAGE).view(np.uint8)


def parted(labels: Array, spacing: Array) -> Array:
    """Each voxel of cartilage goes to the plate of the nearer bone."""
    box = bounds(labels == CARTILAGE, round(_TO_BONE / spacing.min()))
    near = labels[box]
    if not (FEMUR in near and TIBIA in near):
        raise InputError(
            "parting the plates needs both bones: add the bones, or map the tibia's cartilage to 4"
        )
    outside = (near != FEMUR) & (near != TIBIA)
    nearest = ndimage.distance_transform_edt(outside, spacing, return_distances=False, return_indices=True)
    labels = labels.copy()
    labels[box][(near == CARTILAGE) & (near[tuple(nearest)] == TIBIA)] = TIBIAL_CARTILAGE
    return labels
