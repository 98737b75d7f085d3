"""Where a map's evidence is strongest."""

from __future__ import annotations

import numpy as np

from ovb.base._types import Array
from ovb.population.maps._map import EffectMap
from ovb.study._space import Space

LEVEL = 0.05  # of the corrected p-values that count as findings
MAX_PEAKS = 20
_NEIGHBOURHOOD = 5  # voxels along each axis


def peaks(found: EffectMap) -> Array:
    """The largest |z|, and then an image's other local maxima that pass the false discovery rate."""
    size, space = np.nan_to_num(np.abs(found.z), nan=-1), found.space
    top = np.argmax(size, keepdims=True)
    if space.grid is None:
        return top
    from scipy.ndimage import maximum_filter

    volume = np.nan_to_num(space.volume(size), nan=-1)
    highest = (volume == maximum_filter(volume, _NEIGHBOURHOOD, mode="nearest")).ravel()[space.voxels]
    others = np.setdiff1d(np.flatnonzero(highest & (found.p_fdr <= LEVEL)), top)
    return np.append(top, others[np.argsort(-size[others], kind="stable")])[:MAX_PEAKS]


def positions(space: Space, places: Array) -> tuple[Array, Array | None]:
    """(places, 3): the voxels' indices in the files, and their millimetres where the files give them."""
    assert space.grid is not None
    assert space.voxels is not None
    indices = np.array([space.grid.stored_index(voxel) for voxel in space.voxels[places]])
    affine = space.grid.affine
    return indices, None if affine is None else indices @ affine[:3, :3].T + affine[:3, 3]
