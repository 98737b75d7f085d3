"""Linear interpolation of a volume along many straight lines."""

from typing import Any

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import inner_kernel, kernel


@inner_kernel
def lesser(one: float, other: float) -> float:
    """One instruction, where `min` takes several to mind NaN."""
    return one if one < other else other


@inner_kernel
def clipped(value: Any, low: Any, high: Any) -> Any:
    """NaN gives `low`."""
    return lesser(value if value > low else low, high)


@kernel
def sample_lines(
    values: Array, starts: Array, steps: Array, offsets: Array, nearest: bool, out: Array
) -> None:
    """Set `out[i, k]` to the 3-D `values` at the index `starts[i] + offsets[k] * steps[i]`.

    Beyond the border the outermost voxels go on. With `nearest`, nothing is interpolated.
    """
    planes, rows, columns = values.shape
    if values.size == 0:
        raise ValueError("an empty volume has no values")
    flat = values.reshape(-1)
    zero, half = np.float32(0), np.float32(0.5)
    for line in range(len(starts)):
        for k in range(len(offsets)):
            z = clipped(starts[line, 0] + offsets[k] * steps[line, 0], zero, np.float32(planes - 1))
            y = clipped(starts[line, 1] + offsets[k] * steps[line, 1], zero, np.float32(rows - 1))
            x = clipped(starts[line, 2] + offsets[k] * steps[line, 2], zero, np.float32(columns - 1))
            if nearest:
                cell = (int(z + half) * rows + int(y + half)) * columns + int(x + half)
                out[line, k] = flat[np.uint64(cell)]
                continue
            plane, row, column = int(z), int(y), int(x)
            z -= np.float32(plane)
            y -= np.float32(row)
            x -= np.float32(column)
            # Unsigned indices spare Numba's test for negative ones.
            corner = np.uint64((plane * rows + row) * columns + column)
            right = np.uint64(column < columns - 1)
            below = corner + np.uint64(columns * (row < rows - 1))
            behind = np.uint64(rows * columns * (plane < planes - 1))
            near = _between(flat[corner], flat[corner + right], x)
            near = _between(near, _between(flat[below], flat[below + right], x), y)
            corner += behind
            below += behind
            far = _between(flat[corner], flat[corner + right], x)
            far = _between(far, _between(flat[below], flat[below + right], x), y)
            out[line, k] = _between(near, far, z)


@inner_kernel
def _between(first: float, second: float, share: float) -> Any:
    return np.float32(first) + share * (np.float32(second) - np.float32(first))
