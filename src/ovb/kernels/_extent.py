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
    # A cluster is known by the step at which its lowest location came. `parent` is the cluster that it
    # became, and `root` a shortcut towards the latest.
    step_of = np.full(len(bits), -1, np.int32)
    parent = np.full(len(order), -1, np.int32)
    root = np.empty(len(order), np.int32)
    extent = np.ones(len(order), np.int32)
    for step in range(len(order)):
        place = order[step]
        step_of[place] = step
        root[step] = step
        for link in range(indptr[place], indptr[place + 1]):
            neighbour = indices[link]
            cluster = step_of[neighbour]
            if cluster < 0 or (bits[neighbour] ^ bits[place]) & SIGN:
                continue
            while root[cluster] != cluster:
                root[cluster] = root[root[cluster]]
                cluster = root[cluster]
            if cluster != step:
                parent[cluster] = step
                root[cluster] = step
                extent[step] += extent[cluster]
    scores = np.zeros(len(bits))
    for step in range(len(order) - 1, -1, -1):
        place = order[step]
        fall = cubes[bits[place] & (SIGN - 1)]
        if parent[step] >= 0:
            lower = order[parent[step]]
            fall -= cubes[bits[lower] & (SIGN - 1)]
            scores[place] = scores[lower]
        scores[place] += np.sqrt(extent[step]) * fall
    return scores
