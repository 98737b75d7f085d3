"""Where a map's evidence is strongest."""

from __future__ import annotations

import numpy as np

from ovb.base._types import Array
from ovb.population.maps._map import EffectMap

LEVEL = 0.05  # of the corrected p-values that count as findings
MAX_PEAKS = 20


def peaks(found: EffectMap) -> Array:
    """The largest |z|, and then an image's other local maxima that pass the false discovery rate."""
    size = np.nan_to_num(np.abs(found.z), nan=-1)
    top = np.argmax(size, keepdims=True)
    others = np.setdiff1d(np.flatnonzero(found.space.local_maxima(size) & (found.p_fdr <= LEVEL)), top)
    return np.append(top, others[np.argsort(-size[others], kind="stable")])[:MAX_PEAKS]
