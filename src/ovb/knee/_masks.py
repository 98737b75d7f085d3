"""Ready masks from elsewhere, relabelled and put on a scan's grid."""

from pathlib import Path

import SimpleITK as sitk

LABEL_MAPS = {
    "ovb": {1: 1, 2: 2, 3: 3},
    "oai-zib": {1: 1, 2: 3, 3: 2, 4: 3},
    "oaizib-cm": {1: 1, 2: 3, 3: 2, 4: 3, 5: 3},
}


def read_mask(path: Path, image: sitk.Image, label_map: str | dict[int, int]) -> sitk.Image:
    """Read a mask as 1 femur, 2 tibia and 3 cartilage on the grid of `image`."""
    mapping = LABEL_MAPS[label_map.lower()] if isinstance(label_map, str) else label_map
    mask = sitk.Resample(sitk.ReadImage(path), image, sitk.Transform(), sitk.sitkNearestNeighbor)
    return sitk.ChangeLabel(sitk.Cast(mask, sitk.sitkUInt8), mapping)
