"""Filters that work along one axis at a time.

Smoothing, averaging and resampling are each a banded matrix for an axis. Multiplying by the band's blocks
leaves the work to BLAS, which is several times faster on a whole scan than `scipy.ndimage`.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import ndimage

from ovb.base._types import Array

_ROWS = 16  # of a matrix in one block: fewer waste less on zeros, and more make better use of BLAS
_SLAB = 2**18  # voxels filtered at once, so that what lies between two axes' passes stays in the cache

Blocks = list[tuple[slice, slice, Array]]


def _blocks(matrix: Array, height: int) -> Blocks:
    """Rows, the columns in which they are not all 0, and that part of the matrix."""
    blocks = []
    for start in range(0, len(matrix), height):
        rows = slice(start, start + height)
        used = np.flatnonzero(matrix[rows].any(0))
        band = slice(used[0], used[-1] + 1)
        blocks.append((rows, band, matrix[rows, band]))
    return blocks


def _within_planes(slab: Array, down: Blocks, across: Blocks, out: Array) -> None:
    rowed = np.empty((len(slab), out.shape[1], slab.shape[2]), "f")
    for rows, used, block in down:
        np.matmul(block, slab[:, used], out=rowed[:, rows])
    lines = rowed.reshape(-1, slab.shape[2])
    target = out.reshape(len(lines), -1)
    for columns, used, block in across:
        np.matmul(lines[:, used], block.T, out=target[:, columns])


def filtered(values: Array, matrices: Sequence[Array]) -> Array:
    """A new array: each axis of the finite 2-D or 3-D `values` multiplied by its matrix."""
    if values.ndim == 2:
        return filtered(values[None], [np.ones((1, 1), "f"), *matrices])[0]
    out = np.empty([len(matrix) for matrix in matrices], "f")
    if not out.size:
        return out
    down, across = (_blocks(matrix, _ROWS) for matrix in matrices[1:])
    height = max(_SLAB // values[0].size, 1)
    # `window` holds the planes, each filtered within itself, that the next block of the result mixes.
    held, window = 0, np.empty((0, *out.shape[1:]), "f")
    for planes, band, weights in _blocks(matrices[0], _ROWS // 2):
        kept = window[band.start - held :]
        held, window = band.start, np.empty((band.stop - band.start, *out.shape[1:]), "f")
        window[: len(kept)] = kept[: len(window)]
        for first in range(len(kept), len(window), height):
            slab = values[band][first : first + height].astype("f", copy=False)
            _within_planes(slab, down, across, window[first : first + height])
        np.matmul(weights, window.reshape(len(window), -1), out=out[planes].reshape(len(weights), -1))
    return out


@lru_cache(maxsize=64)
def gaussian(size: int, sigma: float) -> Array:
    """Blur by `sigma` voxels. Beyond the border the outermost voxels go on."""
    same = np.eye(size, dtype="f")
    return ndimage.gaussian_filter1d(same, sigma, 0, mode="nearest", truncate=3) if sigma >= 0.3 else same


def block_means(size: int, factor: int) -> Array:
    """Average each `factor` voxels, and drop those left over."""
    return ((np.arange(size) // factor == np.arange(size // factor)[:, None]) / factor).astype("f")


def linear(size: int, index: Array) -> Array:
    """Interpolate at some fractional indices, from 0 to `size - 1`."""
    return np.maximum(1 - np.abs(index[:, None] - np.arange(size)), 0).astype("f")
