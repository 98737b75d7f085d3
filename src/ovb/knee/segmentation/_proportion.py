"""Whether the two bones' ends match in size, as those of one knee do.

A bone that has lost a piece of its end keeps a usual volume, since people differ and the shaft is most of it.
"""

import numpy as np

from ovb.knee.segmentation._labels import FEMUR, TIBIA
from ovb.knee.segmentation._volume import Volume

_STEP = 2.0  # mm
_BEGINS = 0.3  # of a bone's largest cross-section; less is the tibia's spines or the tip of a condyle
_ENDS = {FEMUR: (4, 28), TIBIA: (4, 16)}  # mm from where each bone begins


def plateau_ratio(labels: Volume) -> float | None:
    """The mean cross-section of the tibia's end over that of the femur's. None unless both are in view."""
    picks = [
        np.rint(np.arange(0, n - 1, _STEP / step)).astype(int)
        for n, step in zip(labels.values.shape, labels.spacing, strict=True)
    ]
    coarse = labels.values[np.ix_(*picks)]
    if not (FEMUR in coarse and TIBIA in coarse):
        return None
    up = np.argwhere(coarse == FEMUR).mean(0) - np.argwhere(coarse == TIBIA).mean(0)
    axis = int(np.abs(up).argmax())
    layers = np.moveaxis(coarse, axis, 0)[:: int(np.sign(up[axis])) or 1]  # from the foot upwards
    ends = {}
    for bone, from_joint in ((FEMUR, layers), (TIBIA, layers[::-1])):
        areas = (from_joint == bone).sum((1, 2))
        first, last = np.argmax(areas > _BEGINS * areas.max()) + np.array(_ENDS[bone]) // int(_STEP)
        if last > len(areas):
            return None
        ends[bone] = areas[first:last].mean()
    return float(ends[TIBIA] / max(ends[FEMUR], 1))
