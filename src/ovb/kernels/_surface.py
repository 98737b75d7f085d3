"""The cheapest surface across a sheet of rays."""

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import kernel


@kernel
def cheapest_surface(cost: Array, neighbours: Array, wall: Array, sweeps: int) -> Array:
    """Choose one depth on each ray, by tree-reweighted message passing (Kolmogorov, 2006).

    `cost[i, k]` is paid for ending ray i at sample k. `neighbours[i, s]` is the ray on side s of ray i, or
    -1; sides s and s ^ 1 are opposite. `wall[i, s, k]` is paid where ray i reaches sample k and that
    neighbour does not.
    """
    rays, depth = cost.shape
    sides = neighbours.shape[1]
    inbox = np.zeros((rays, sides, depth), np.float32)
    belief, message = np.empty(depth, np.float32), np.empty(depth, np.float32)
    for sweep in range(2 * sweeps):
        forward = sweep % 2 == 0
        for step in range(rays):
            ray = step if forward else rays - 1 - step
            for k in range(depth):
                belief[k] = cost[ray, k]
            earlier, later = 0, 0
            for side in range(sides):
                earlier += 0 <= neighbours[ray, side] < ray
                later += neighbours[ray, side] > ray
                for k in range(depth):
                    belief[k] += inbox[ray, side, k]
            share = np.float32(1 / max(earlier, later, 1))
            for side in range(sides):
                other = neighbours[ray, side]
                if other < 0 or (other > ray) != forward:
                    continue
                for k in range(depth):
                    message[k] = share * belief[k] - inbox[ray, side, k]
                for k in range(1, depth):
                    message[k] = min(message[k], message[k - 1] + wall[other, side ^ 1, k])
                for k in range(depth - 1, 0, -1):
                    message[k - 1] = min(message[k - 1], message[k] + wall[ray, side, k])
                for k in range(depth):
                    inbox[other, side ^ 1, k] = message[k] - message[0]

    ends = np.zeros(rays, np.int64)
    for ray in range(rays):
        for k in range(depth):
            belief[k] = cost[ray, k]
        for side in range(sides):
            other = neighbours[ray, side]
            if other > ray:
                for k in range(depth):
                    belief[k] += inbox[ray, side, k]
            elif other >= 0:
                paid = 0.0
                for k in range(ends[other] + 1, depth):
                    paid += wall[ray, side, k]
                    belief[k] += paid
                paid = 0.0
                for k in range(ends[other], 0, -1):
                    paid += wall[other, side ^ 1, k]
                    belief[k - 1] += paid
        for k in range(depth):
            if belief[k] < belief[ends[ray]]:
                ends[ray] = k
    return ends
