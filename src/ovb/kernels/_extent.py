"""Threshold-free cluster enhancement on a graph (Smith and Nichols 2009), with no step between thresholds.

    score_k = integral over h from 0 to |z_k| of sqrt(extent_k(h)) h^2 dh,

where extent_k(h) counts the connected locations around k whose z has the sign of z_k and a size of h or more.
Locations are added from the highest down, and each joins the clusters of its higher neighbours. A cluster
keeps its extent until the next one joins it, so the integral over that stretch is sqrt(extent) times the fall
in h^3 / 3. A location's score is the sum over the clusters that it belongs to in turn.
"""

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import kernel

# A z comes as the bits of a half-precision number. Without the sign they sort as its size does.
SIGN = 1 << 15
_ABSENT = -(1 << 31)  # a location below the threshold


@kernel
def _descending(bits: Array) -> Array:
    """The locations whose z is not 0, largest size first, by a counting sort."""
    ends = np.zeros(SIGN + 1, np.int32)
    for value in bits:
        ends[SIGN - (value & (SIGN - 1))] += 1
    for rank in range(SIGN):
        ends[rank + 1] += ends[rank]
    count = ends[SIGN - 1]
    order = np.empty(len(bits), np.int32)
    for place in range(len(bits)):
        rank = SIGN - 1 - (bits[place] & (SIGN - 1))
        order[ends[rank]] = place
        ends[rank] += 1
    return order[:count]


@kernel
def enhanced(bits: Array, cubes: Array, indptr: Array, indices: Array) -> Array:
    """(K,) scores. `cubes` has h^3 / 3 for each size of `bits`, and the graph is a CSR pattern."""
    order = _descending(bits)
    count = len(order)
    # The clusters so far, as a union-find forest over the locations. A root holds minus its cluster's size,
    # and `latest` the step at which that last grew.
    root = np.full(len(bits), _ABSENT, np.int32)
    latest = np.empty(len(bits), np.int32)
    # For each step, the extent of the cluster that it made, and the step at which that next grew.
    extent = np.empty(count, np.int32)
    following = np.full(count, count, np.int32)
    for step in range(count):
        place = own = np.uint32(order[step])
        root[own] = -1
        for link in range(indptr[place], indptr[place + 1]):
            other = np.uint32(indices[np.uint64(link)])
            if root[other] == _ABSENT or (bits[other] ^ bits[place]) & SIGN:
                continue
            while root[other] >= 0:
                other = np.uint32(root[other])
            if other != own:
                following[latest[other]] = step
                if root[other] <= root[own]:  # the larger takes in the smaller, which keeps the trees flat
                    own, other = other, own
                root[own] += root[other]
                root[other] = own
        latest[own] = step
        extent[step] = -root[own]
    # By step, with 0 after the last: h^3 / 3, and the score.
    levels = np.zeros(count + 1)
    totals = np.zeros(count + 1)
    scores = np.zeros(len(bits))
    for step in range(count - 1, -1, -1):
        place = np.uint32(order[step])
        lower = np.uint32(following[step])
        levels[step] = cubes[bits[place] & (SIGN - 1)]
        totals[step] = totals[lower] + np.sqrt(extent[step]) * (levels[step] - levels[lower])
        scores[place] = totals[step]
    return scores
