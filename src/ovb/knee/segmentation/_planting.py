"""Where each region of the growing starts, and which voxels it may take.

The rule is applied to every voxel of the scan, from maps on a coarser grid, so it is compiled. Its constants
stand here because the compiled code is kept until this file changes.
"""

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import inner_kernel, kernel
from ovb.knee.segmentation._labels import CARTILAGE, FEMUR, OTHER, TIBIA

_BONE_REACH, _CARTILAGE_REACH = 1.2, 0.4  # mm that a region may grow beyond its outline
# A blurred edge lies halfway between the tissues on its two sides. From marrow (0) to cartilage (1), that is
# under a half on the layer's deep side, where the cortex is darker than marrow, and a half on its free side.
DEEP_EDGE, _FREE_EDGE = 0.35, 0.5
_BRIGHTEST_CARTILAGE = 1.1  # Brighter than that is fluid.


@inner_kernel
def _row_of(coarse: Array, z: float, y: float, columns: Array, line: Array, out: Array) -> None:
    """Interpolate a map at the plane `z`, the row `y` and some `columns`, all fractional indices."""
    plane, row = int(z), int(y)
    next_plane = min(plane + 1, coarse.shape[0] - 1)
    next_row = min(row + 1, coarse.shape[1] - 1)
    back, down = np.float32(z - plane), np.float32(y - row)
    for k in range(coarse.shape[2]):
        near = coarse[plane, row, k] + down * (coarse[plane, next_row, k] - coarse[plane, row, k])
        far = coarse[next_plane, row, k] + down * (
            coarse[next_plane, next_row, k] - coarse[next_plane, row, k]
        )
        line[k] = near + back * (far - near)
    for k in range(len(columns)):
        left = np.uint32(columns[k])
        out[k] = line[left] + (columns[k] - np.float32(left)) * (line[left + np.uint32(1)] - line[left])


@inner_kernel
def _any_above(values: Array, plane: int, row: int, column: int, reach: Array, level: float) -> bool:
    """Whether a voxel within `reach` is brighter than `level`."""
    first, last = max(column - reach[2], 0), min(column + reach[2] + 1, values.shape[2])
    for i in range(max(plane - reach[0], 0), min(plane + reach[0] + 1, values.shape[0])):
        for j in range(max(row - reach[1], 0), min(row + reach[1] + 1, values.shape[1])):
            found = False
            for k in range(first, last):
                found |= values[np.uint64(i), np.uint64(j), np.uint64(k)] > level
            if found:
                return True
    return False


@kernel
def plant_seeds(
    values: Array,
    maps: tuple[Array, ...],
    places: tuple[Array, ...],
    marrow: float,
    reach: Array,
    labels: Array,
    allowed: Array,
) -> None:
    """Fill `labels` with the seeds and `allowed` with the limits, as `grow_regions` takes them.

    The 3-D `maps` hold the local brightness of cartilage above `marrow`, the mm left to the cartilage's far
    edge, and the depths inside the femur's and the tibia's outline. `places` are the fractional indices in
    them of the scan's planes, rows and columns, and `reach` is a millimetre in voxels.

    `values` are rescaled in place, from 0 in marrow to 1 in the cartilage nearby, which takes out most of a
    bias field.
    """
    planes, rows, columns = values.shape
    line = np.zeros(maps[0].shape[2] + 1, np.float32)
    local = np.empty((4, columns), np.float32)
    for plane in range(planes):
        for row in range(rows):
            _row_of(maps[0], places[0][plane], places[1][row], places[2], line, local[0])
            for column in range(columns):
                values[plane, row, column] = (values[plane, row, column] - marrow) / local[0, column]

    for plane in range(planes):
        for row in range(rows):
            for which in range(1, 4):
                _row_of(maps[which], places[0][plane], places[1][row], places[2], line, local[which])
            for column in range(columns):
                value = values[plane, row, column]
                room = local[1, column]
                bone = FEMUR if local[2, column] > local[3, column] else TIBIA
                depth = local[2, column] if bone == FEMUR else local[3, column]
                # Three rivals hold the tissues back: dark tissue, muscle and fluid.
                rival = OTHER + (value >= DEEP_EDGE) + (value >= 1.15)
                if depth > 0.5 or (room < -_CARTILAGE_REACH and depth < -_BONE_REACH):
                    seed = bone if depth > 0 else rival
                    labels[plane, row, column] = seed
                    allowed[plane, row, column] = 1 << seed
                    continue

                dark = value < DEEP_EDGE
                seed, permit = 0, 0
                if depth < 0 and (room < 0.7 or value > 1.3 or (dark and depth < -2)):
                    permit |= 1 << rival
                    if value > 1.6:
                        seed = rival

                if room > -_CARTILAGE_REACH and not dark:
                    edge = DEEP_EDGE + (_FREE_EDGE - DEEP_EDGE) * min(max(-depth - 1, 0.0), 1.0)
                    peak = value / edge  # Beside a brighter peak, this voxel is beyond the edge.
                    if peak >= _BRIGHTEST_CARTILAGE or not _any_above(
                        values, plane, row, column, reach, peak
                    ):
                        permit |= 1 << CARTILAGE
                        if room > 0.5 and depth < 0 and abs(value - 1) < 0.25:
                            seed = CARTILAGE

                # Against dark fat the intensities say nothing, so there a bone stops at its outline.
                if depth > 0 or (
                    depth > -_BONE_REACH and dark and _any_above(values, plane, row, column, reach, DEEP_EDGE)
                ):
                    permit |= 1 << bone
                    if depth > -0.3 and value < 0.2:
                        seed = bone

                # Away from cartilage, a voxel that only one region may take need not wait for it.
                if room < -1.5 and permit == 1 << bone:
                    seed = bone
                elif room < -1.5 and permit == 1 << rival:
                    seed = rival
                labels[plane, row, column] = seed
                allowed[plane, row, column] = permit
