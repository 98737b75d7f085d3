"""The notch between the condyles, where ligaments and fluid lie on bare bone and are as bright as cartilage.

Shape tells it. In a sagittal plane through a condyle, the femur's end is about as deep from front to back as
the tibia's. In a plane through the notch only the trochlea is left, half as deep. Its cartilage ends at a
corner, and the notch's roof rises behind that.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from ovb.base._types import Array
from ovb.knee.segmentation._knee import Knee

# The femur's last 10 mm over the tibia's first 20, in depth. In real slices it is 0.45 to 0.7 through the
# notch, and 0.75 to 1.25 through a condyle.
_SHALLOW = 0.72
_GRAZING = 32.0  # mm; a plane in which either bone is shallower than this only grazes the joint
_CORNER = np.radians(25)  # from straight down; the roof faces further back than this


def _roof(femur: Array, tibia: Array) -> tuple[float, float]:
    """How far back each bone may bear cartilage in one plane. Points are (back, up), in mm."""
    if not len(tibia):
        return np.inf, np.inf
    height = femur[:, 1] - femur[:, 1].min()
    plateau = tibia[tibia[:, 1] > tibia[:, 1].max() - 20, 0]
    depth = np.ptp(plateau)
    if (
        min(depth, np.ptp(femur[height < 35, 0])) < _GRAZING
        or np.ptp(femur[height < 10, 0]) > _SHALLOW * depth
    ):
        return np.inf, np.inf
    corner = femur[(femur @ [np.sin(_CORNER), -np.cos(_CORNER)]).argmax(), 0]
    # Beside the notch the bones still meet, over a centimetre or more. Within it, ligaments lie between them.
    near = tibia[np.isfinite(cKDTree(femur).query(tibia, distance_upper_bound=8)[0]), 0]
    return corner + 1, corner + 8 if len(near) and np.ptp(near) > 11 else -np.inf


def bare_in_notch(femur: Array, tibia: Array, knee: Knee, step: float) -> tuple[Array, Array]:
    """For points on each bone's surface, whether they bear no cartilage. Planes are `step` mm apart."""
    above, below = (
        np.rint((points - femur[0]) @ knee.sideways / step).astype(int) for points in (femur, tibia)
    )
    first = min(above.min(), below.min())
    above, below = above - first, below - first
    femur, tibia = (points @ np.column_stack(knee.leg[::-1]) for points in (femur, tibia))
    limits = np.full((max(above.max(), below.max()) + 1, 2), np.inf)
    for plane in np.unique(above):
        limits[plane] = _roof(femur[above == plane], tibia[below == plane])
    limits = ndimage.median_filter(limits, (3, 1), mode="nearest")
    return femur[:, 0] > limits[above, 0], tibia[:, 0] > limits[below, 1]
