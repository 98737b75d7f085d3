"""A synthetic knee as a scanner would see it: posed, oblique, shaded and noisy."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

from ovb.base._types import Array
from ovb.knee._scans import image_like, index_to_point
from ovb.knee.phantom._anatomy import Anatomy, Triple, paint

FIELD_OF_VIEW = (140.0, 140.0, 112.0)  # the OAI's, in mm
MARROW = 60.0  # scanner units
_SAGITTAL = np.array([[0, 0, -1], [1, 0, 0], [0, -1, 0]], float)
_BLOCK = 2**14  # points painted at once, few enough to stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Phantom:
    image: sitk.Image  # unsigned 12 bits
    labels: sitk.Image
    pose: Array  # 4 x 4, from the knee's own coordinates to the scanner's


def _rotation(rng: np.random.Generator, degrees: float) -> Array:
    return Rotation.from_rotvec(rng.uniform(-degrees, degrees, 3), degrees=True).as_matrix()


def scan_knee(
    anatomy: Anatomy,
    rng: np.random.Generator,
    *,
    matrix: int = 128,
    slices: int = 40,
    side: str = "right",
    noise: float = 0.25,
    bias: float = 0.15,
    gain: Triple = (1, 1, 1),
) -> Phantom:
    """One visit, in a new pose. The OAI's resolution is `matrix=384, slices=160`.

    `noise` is the Rician sigma relative to marrow, and `bias` the most that each of the shading's terms adds
    to the log intensity at the edge of the field. `gain` multiplies femur, tibia and cartilage.
    """
    shape = np.array([matrix, matrix, slices])
    spacing, direction = FIELD_OF_VIEW / shape, _rotation(rng, 3) @ _SAGITTAL
    mirror = -1 if side == "right" else 1
    middle = np.array([70.0 * mirror, 0, 0]) + rng.uniform(-15, 15, 3)  # where the table stands
    grid = sitk.Image(shape.tolist(), sitk.sitkUInt8)
    grid.SetSpacing(spacing.tolist())
    grid.SetDirection(direction.ravel().tolist())
    grid.SetOrigin((middle - direction @ (spacing * (shape - 1) / 2)).tolist())
    pose = np.eye(4)
    pose[:3, :3] = _rotation(rng, 3) * (mirror, 1, 1)
    pose[:3, 3] = middle + (0, -3, -8) + rng.uniform(-1, 1, 3) * (3, 4, 6)
    to_knee = (np.linalg.inv(pose) @ index_to_point(grid))[:3].astype(np.float32)
    shading = rng.uniform(-bias, bias, 4).tolist()

    image, labels = np.empty(shape.prod(), np.uint16), np.empty(shape.prod(), np.uint8)
    for start in range(0, image.size, _BLOCK):
        block = slice(start, min(start + _BLOCK, image.size))
        index = np.array(np.unravel_index(np.arange(block.start, block.stop), shape[::-1])[::-1], np.float32)
        x, y, z = to_knee[:, :3] @ index + to_knee[:, 3:]
        clean, labels[block] = paint(anatomy, x, y, z, float(spacing[0]), gain)
        u, v, w = index * (2 / shape[:, None]).astype(np.float32) - 1
        clean *= np.exp(shading[0] * u + shading[1] * v + shading[2] * w + shading[3] * (u * u - v * v))
        real, imaginary = noise * rng.standard_normal((2, clean.size), np.float32)
        image[block] = np.rint(MARROW * np.sqrt(np.square(clean + real) + np.square(imaginary))).clip(0, 4095)
    return Phantom(
        image_like(image.reshape(shape[::-1]), grid), image_like(labels.reshape(shape[::-1]), grid), pose
    )


def make_phantom(seed: int = 0, *, matrix: int = 128, slices: int = 40, side: str = "right") -> Phantom:
    """One scan of one random knee."""
    rng = np.random.default_rng(seed)
    return scan_knee(Anatomy.draw(rng), rng, matrix=matrix, slices=slices, side=side)
