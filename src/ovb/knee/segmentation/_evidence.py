"""What it costs a bone's outline to end at each sample of each ray.

A ray is rewarded for ending where the image steps up, because cortex is darker than anything outside it, and
pays a toll for each bright voxel and each such step that it passes. A plain edge is worth 1.
"""

from typing import NamedTuple

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import inner_kernel, kernel
from ovb.kernels._sampling import clipped, lesser

_MARROW = (4, 11)  # mm along a ray, between which it is taken to lie in marrow


class Evidence(NamedTuple):
    """By ray and sample."""

    cost: Array
    clarity: Array  # of the edge, from 0 to 1
    noise: float  # of a step in log intensity within marrow


@inner_kernel
def _ramp(value: float, zero: float, one: float) -> float:
    return clipped((value - zero) * (1 / (one - zero)), 0.0, 1.0)


@inner_kernel
def _tanh(x: float) -> float:
    """To 1e-4, by Lambert's continued fraction, which vectorises."""
    x = clipped(x, -5.0, 5.0)
    s = x * x
    return x * (135135 + s * (17325 + s * (378 + s))) / (135135 + s * (62370 + s * (3150 + 28 * s)))


@kernel
def _weigh(
    level: Array, plate: Array, cost: Array, free_from: Array, contrast: float, noise: float, per_mm: int
) -> float:
    """Turn the prior's tolls in `cost` into costs, and `plate` into clarity. Return marrow's mean toll."""
    rays, depth = level.shape
    padded = np.empty(depth + 5 * per_mm, np.float32)  # A ray's first and last sample go on.
    deepest, deep = padded[:depth], padded[per_mm:]
    inner, outer = padded[3 * per_mm :], padded[5 * per_mm :]
    reward, crossed = np.empty(depth), np.empty(depth)
    bright = min(max(0.22 * contrast, 0.25), 0.5)
    in_marrow = 0.0
    for ray in range(rays):
        for k in range(len(padded)):
            padded[k] = level[ray, min(max(k - 4 * per_mm, 0), depth - 1)]
        for k in range(depth):
            rise = outer[k] - inner[k]
            lit = outer[k] * (1 / contrast)
            dip = lesser((deepest[k] + deep[k]) * 0.5, 0.2) - inner[k]
            cortex = _ramp(lesser(dip, rise) - 0.8 * noise, 0.0, 0.14)
            trust = 1 - 0.8 * plate[ray, k] * _ramp(lit, 0.55, 0.35)
            # The reward saturates, so that a faint cortex can outbid the muscle behind the fat beyond it.
            edge = _tanh(rise * (1 / 0.35)) + 0.6 * cortex + 0.225 * _ramp(rise, 0.0, 1.5)
            reward[k] = trust * edge + 0.7 * _ramp(lit, 0.5, 0.85) * _ramp(rise, 0.2, 0.7)
            crossed[k] = trust * (0.25 * _ramp(rise - 1.9 * noise, 0.0, 0.3) + 0.5 * cortex)
            plate[ray, k] = _ramp(trust * (rise + 0.4 * cortex), 0.0, 0.8)
        paid = 0.0
        for k in range(depth):
            toll = 0.35 * _ramp(level[ray, k] - bright, 0.0, 0.5) + crossed[max(k - per_mm, 0)]
            if _MARROW[0] * per_mm <= k < _MARROW[1] * per_mm:
                in_marrow += toll
            paid += (toll + cost[ray, k]) * (1 / per_mm)
            cost[ray, k] = paid - (max(reward[k], 0.6) if k >= free_from[ray] else reward[k])
    return in_marrow / (rays * (_MARROW[1] - _MARROW[0]) * per_mm)


def read_rays(
    level: Array, contrast: float, toll: Array, plate: Array, free_from: Array, per_mm: int
) -> Evidence:
    """Weigh profiles of log intensity above marrow, with `per_mm` samples a millimetre.

    Cartilage is at `contrast`. `toll` and `plate` are the prior's at each sample, and are overwritten. From
    its sample `free_from` on, a ray needs no edge.
    """
    inside = np.arange(_MARROW[0] * per_mm, _MARROW[1] * per_mm)
    rises = level[:, inside + per_mm] - level[:, inside - per_mm]
    noise = max(1.48 * float(np.median(np.abs(rises))), 0.05)
    usual = _weigh(level, plate, toll, free_from.astype(float), float(contrast), noise, per_mm)
    # Plain marrow, however noisy, pays a ray a little to go on.
    toll -= (min(usual, 0.05) + 0.004) / per_mm * np.arange(1, level.shape[1] + 1, dtype="f")
    return Evidence(toll, plate, noise)
