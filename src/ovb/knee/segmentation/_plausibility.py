"""Whether finished labels can be those of a knee in a DESS scan."""

import numpy as np
from scipy import ndimage

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.knee.segmentation._agreement import LEAST_AGREEMENT, Agreement
from ovb.knee.segmentation._labels import CARTILAGE, FEMUR, TIBIA
from ovb.knee.segmentation._prepare import normalised
from ovb.knee.segmentation._volume import Volume, distance_inside

# Each limit is followed by the range in real slices through both bones.
_THINNEST_BONE = 20.0  # mm across its largest ball; 22 to 57
_WIDEST_GAP = 17.0  # mm between the bones; 2 to 13, the most in the notch
_LEAST_CONTRAST = 1.7  # cartilage over marrow; 2.4 to 9
_LEAST_BALANCE = 0.25  # the darker marrow over the brighter; 0.55 to 1
_LEAST_OUTLINE = 0.28  # the share of a bone's outline that lies on an edge; 0.5 to 1


def _bright_surroundings(brightness: Volume, distance: Array) -> bool:
    """Whether fat is bright, as it is without fat suppression. Then muscles pass for bones.

    `brightness` is 0 in the bones and 1 in cartilage. Most tissue around the bones is then as bright as the
    cartilage, and a mass far brighter. Muscle alone can do the first, and a cyst the second.
    """
    around = brightness.values[(distance > 4) & (distance < 20)]
    mass = ndimage.minimum_filter(brightness.values, round(14 / brightness.spacing[0]))[distance < 30].max()
    return bool((around > 0.75).sum() > 0.55 * (around > 0.08).sum() and mass > 1.3)


def _fault(scan: Volume, labels: Array, found: Agreement) -> str:
    step = 1.0 if labels.ndim == 2 else 2.5
    grid = normalised(scan.binned(step).isotropic(step, blur=0.7), scan)
    coarse = labels.take(scan.cells(np.stack(np.broadcast_arrays(*grid.coordinates()), -1)))
    femur, tibia = coarse == FEMUR, coarse == TIBIA
    for name, bone in (("femur", femur), ("tibia", tibia)):
        if 2 * distance_inside(bone, step).max() < _THINNEST_BONE:
            return f"what would be the {name} is under {_THINNEST_BONE:.0f} mm thick"
    to_femur, to_tibia = (ndimage.distance_transform_edt(~bone, step) for bone in (femur, tibia))
    if to_femur[tibia].min() > _WIDEST_GAP:
        return f"what would be the bones are {to_femur[tibia].min():.0f} mm apart"
    darker, marrow = sorted(float(np.median(grid.values[bone])) for bone in (femur, tibia))
    layer = normalised(scan.holding(scan.values[labels == CARTILAGE].astype("f")), scan).values
    if not layer.size or (cartilage := float(np.median(layer))) <= _LEAST_CONTRAST * marrow:
        return "no bright cartilage lies on what would be the bones"
    brightness = grid.holding((grid.values - marrow) / (cartilage - marrow))
    if _bright_surroundings(brightness, np.minimum(to_femur, to_tibia)):
        return "fat or bone is bright, so this is not the contrast of a DESS scan"
    # Marrow with no signal at all is as dark as air, and says nothing by its ratio.
    if min(found.outlines) < _LEAST_OUTLINE or darker + 0.01 < _LEAST_BALANCE * marrow:
        return "one of what would be the bones lies in the air, or has no visible outline"
    if found.coated < LEAST_AGREEMENT:
        return f"only {found.coated:.0%} of what would be the joint's surface lies on the scan's edges"
    return ""


def check_anatomy(scan: Volume, labels: Array, found: Agreement) -> None:
    """Refuse labels that no knee could have."""
    if fault := _fault(scan, labels, found):
        raise InputError(f"no knee found: {fault}")
