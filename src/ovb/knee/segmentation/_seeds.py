"""Seeds that a user supplies."""

from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ovb.base._errors import InputError
from ovb.knee._masks import has_pose, read_labels
from ovb.knee._scans import image_like, index_to_point
from ovb.knee.segmentation._labels import OTHER


def read_seeds(path: Path, image: sitk.Image) -> sitk.Image:
    """Read a label image of seeds (1 femur, 2 tibia, 3 cartilage, 4 other) onto the grid of `image`.

    Each seed goes to the voxel nearest to it, so none is lost between the voxels of a coarser grid.
    """
    source = read_labels(path)
    values = sitk.GetArrayViewFromImage(source)
    if values.max() > OTHER:
        raise InputError(
            f"{path}: seeds are 1 (femur), 2 (tibia), 3 (cartilage) or 4 (other), not {values.max()}"
        )
    if source.GetSize() == image.GetSize() and not has_pose(source):
        return image_like(values.astype(np.uint8), image)
    marked = np.nonzero(values)
    to_scan = np.linalg.inv(index_to_point(image)) @ index_to_point(source)
    index = np.rint(np.column_stack(marked[::-1]) @ to_scan[:3, :3].T + to_scan[:3, 3]).astype(int)
    outside = ((index < 0) | (index >= image.GetSize())).any(1)
    if outside.any():
        raise InputError(f"{path}: {outside.sum()} of {len(outside)} seeds lie outside the scan")
    seeds = np.zeros(image.GetSize()[::-1], np.uint8)
    seeds[tuple(index.T[::-1])] = values[marked]
    return image_like(seeds, image)
