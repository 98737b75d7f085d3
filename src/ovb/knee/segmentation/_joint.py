"""Places that look like the joint: a thin bright sheet between two deep dark masses."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ovb.base._types import Array
from ovb.knee.segmentation._volume import Volume, ramp

_STEP = 1.5  # mm


class Joint(NamedTuple):
    """A point in the joint space, the unit vector along the leg, and how well a sheet stands out (0 to 1)."""

    point: Array
    along: Array
    contrast: float

    def parts(self, one: Array, other: Array) -> bool:
        """Whether two points lie on opposite sides."""
        return bool(((one - self.point) @ self.along) * ((other - self.point) @ self.along) < 0)

    def is_twin(self, other: "Joint") -> bool:
        """Whether the two could be the medial and the lateral compartment of one knee."""
        offset = other.point - self.point
        level = self.along @ other.along and abs(offset @ self.along) < 12
        return bool(
            level
            and len(offset) == 3
            and 28 < np.linalg.norm(offset) < 62
            and other.contrast > 0.55 * self.contrast
        )


def joint_candidates(log_image: Volume, most: int) -> list[Joint]:
    """The best few places over all the array's axes, best first."""
    grid = log_image.holding(np.exp(log_image.values)).isotropic(_STEP, blur=0.5)
    bright = np.percentile(grid.values, 90)
    found = []
    for axis, along in enumerate(np.eye(grid.values.ndim)):
        if grid.extent[axis] < 45:
            continue
        dark = ndimage.uniform_filter1d(grid.smoothed(3 * (1 - along)).values, 11, axis, mode="nearest")
        # The brighter of the masses 9 voxels before and after. Beyond the picture there is none.
        masses = np.full_like(dark, np.inf)
        layers = np.moveaxis(dark, axis, 0)
        np.maximum(layers[:-18], layers[18:], out=np.moveaxis(masses, axis, 0)[9:-9])
        sheet = ramp(grid.values / masses, 1, 3) * ramp(grid.values / bright, 0.15, 0.6)
        score = grid.holding(ndimage.maximum_filter1d(sheet, 5, axis)).smoothed(7 - 5 * along).values
        for _ in range(3):
            peak = np.array(np.unravel_index(score.argmax(), score.shape))
            found.append(Joint(grid.origin + _STEP * peak, along, float(score.max())))
            reach = (np.where(along, 15, 30) / _STEP).astype(int)
            score[tuple(slice(max(i - r, 0), i + r + 1) for i, r in zip(peak, reach, strict=True))] = 0
    found.sort(key=lambda joint: -joint.contrast)
    return [joint for joint in found[:most] if joint.contrast > max(0.3 * found[0].contrast, 0.05)]


def grain(log_image: Volume) -> Array:
    """Each axis's relative squared gradient. Skin, muscles and shafts make it least along the leg."""
    values = log_image.isotropic(_STEP, blur=1.0).values
    inner = values[tuple(slice(3, -3) if size > 12 else slice(None) for size in values.shape)]
    energy = np.array(
        [np.mean(np.minimum(np.diff(inner, axis=axis) ** 2, 0.1)) for axis in range(values.ndim)]
    )
    return energy / max(energy.mean(), 1e-12)


def joint_between(image: Volume, femur: Array, tibia: Array) -> Joint:
    """The brightest place on the way from some points in the femur to some in the tibia."""
    offset = femur.mean(0) - tibia.mean(0)
    along = np.eye(len(offset))[np.abs(offset).argmax()]
    ends = femur[(femur @ offset).argmin()], tibia[(tibia @ offset).argmax()]
    way = np.linspace(*ends, 100)
    return Joint(way[image.at(way).argmax()], along, 0.5)


def sheet_level(image: Volume, point: Array) -> float:
    """The log intensity of the bright sheet near `point`."""
    near = image.values[image.box(point[None], 12)]
    return float(np.percentile(near if near.size else image.values, 92))
