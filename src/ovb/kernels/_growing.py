"""Seeded region growing (Adams and Bischof, 1994)."""

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import kernel

_LEVELS = 1024  # Differences are ranked in this many steps, so that the sorted list costs O(1) a voxel.


@kernel
def grow_regions(values: Array, labels: Array, allowed: Array, largest_difference: float) -> None:
    """Give every voxel labelled 0 to a region, always taking next the one most like a region that it touches.

    Likeness is the difference from the region's running mean (delta in Adams and Bischof), and ties go first
    come, first served. Region k, from 1 to 7, may enter only voxels with bit k set in `allowed`, and its mean
    counts only such voxels. The arrays are 3-D and contiguous; `labels` changes in place.
    """
    _, rows, columns = values.shape
    value, label, permit = values.reshape(-1), labels.reshape(-1), allowed.reshape(-1).copy()
    strides, sizes = (rows * columns, columns, 1), values.shape
    total, count = np.zeros(8), np.zeros(8)
    regions_in = np.zeros(256, np.int64)
    for bits in range(1, 256):
        regions_in[bits] = regions_in[bits >> 1] + (bits & 1)
    room = 0
    beside_free = np.zeros(value.size, np.bool_)  # Only such seeds have anywhere to grow.
    for voxel in range(value.size):
        if label[voxel] == 0:
            room += regions_in[permit[voxel]]
            for stride in strides:
                beside_free[max(voxel - stride, 0)] = True
                beside_free[min(voxel + stride, value.size - 1)] = True
        elif (permit[voxel] >> label[voxel]) & 1:
            total[label[voxel]] += value[voxel]
            count[label[voxel]] += 1

    # One linked queue for each level. An entry is 8 * voxel + region, and is queued at most once.
    entry, following = np.empty(room, np.int64), np.empty(room, np.int64)
    first, last = np.empty(_LEVELS, np.int64), np.empty(_LEVELS, np.int64)
    for level in range(_LEVELS):
        first[level] = -1
    used, lowest, scanned = 0, _LEVELS, 0
    while True:
        while scanned < value.size and not beside_free[scanned]:
            scanned += 1
        if scanned < value.size:
            voxel, region = scanned, int(label[scanned])
            scanned += 1
            if region == 0 or not (permit[voxel] >> region) & 1:
                continue
        else:
            while lowest < _LEVELS and first[lowest] < 0:
                lowest += 1
            if lowest == _LEVELS:
                return
            voxel, region = entry[first[lowest]] >> 3, entry[first[lowest]] & 7
            first[lowest] = following[first[lowest]]
            if label[voxel] != 0:
                continue
            label[voxel] = region
            total[region] += value[voxel]
            count[region] += 1
        for side in range(6):
            axis, step = side >> 1, 2 * (side & 1) - 1
            other = voxel + step * strides[axis]
            if other < 0 or other >= value.size or label[other] != 0 or not (permit[other] >> region) & 1:
                continue
            if not 0 <= voxel // strides[axis] % sizes[axis] + step < sizes[axis]:
                continue
            permit[other] ^= 1 << region
            difference = abs(value[other] - total[region] / count[region]) / largest_difference
            level = int(difference * _LEVELS) if difference < 1 else _LEVELS - 1
            entry[used], following[used] = 8 * other + region, -1
            if first[level] < 0:
                first[level] = used
            else:
                following[last[level]] = used
            last[level] = used
            used += 1
            if level < lowest:
                lowest = level
