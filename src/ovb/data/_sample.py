"""What a few subjects' voxels say of a whole study of images."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ovb._types import Array

_VOXELS = 50_000  # that are searched for a background
_BACKGROUND = 0.05  # the least share of voxels that counts as one
_ABOVE_NEXT = 5  # times as frequent as any other value, which tells it from the mode of whole numbers


@dataclass(frozen=True)
class Glance:
    """One subject's values."""

    low: float
    high: float
    missing: float  # a share
    background: tuple[float, float] | None  # a value that many voxels have at every visit, and their share

    @classmethod
    def at(cls, y: Array) -> Glance:
        voxels = (
            y[:, np.random.default_rng(0).integers(y.shape[1], size=_VOXELS)] if y.shape[1] > _VOXELS else y
        )
        low, high = np.fmin.reduce(voxels), np.fmax.reduce(voxels)
        values, counts = np.unique(low[low == high], return_counts=True)
        background = None
        if len(counts) and counts.max() > max(
            _BACKGROUND * len(low), _ABOVE_NEXT * np.sort(np.append(counts, 1))[-2]
        ):
            background = float(values[counts.argmax()]), counts.max() / len(low)
        flat = y.reshape(-1)
        return cls(
            float(np.fmin.reduce(flat)), float(np.fmax.reduce(flat)), float(np.isnan(y).mean()), background
        )
