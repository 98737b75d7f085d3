"""Seeds that a user supplies."""

from pathlib import Path

import SimpleITK as sitk

from ovb.knee._masks import read_mask


def read_seeds(path: Path, image: sitk.Image) -> sitk.Image:
    """Read a label image of seeds (1 femur, 2 tibia, 3 cartilage, 4 other) onto the grid of `image`."""
    return read_mask(path, image, {1: 1, 2: 2, 3: 3, 4: 4})
