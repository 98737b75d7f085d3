"""The cheapest surface across a sheet of rays, and how deep a voxel lies under such a surface."""

import numpy as np

from ovb.base._types import Array
from ovb.kernels._jit import inner_kernel, kernel
from ovb.kernels._sampling import clipped, lesser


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
    outward, inward = np.empty(depth, np.float32), np.empty(depth, np.float32)
    one = np.uint64(1)  # Unsigned indices spare Numba's test for negative ones.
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
                received, sent = inbox[ray, side], inbox[other, side ^ 1]
                own_wall, other_wall = wall[ray, side], wall[other, side ^ 1]
                for k in range(depth):
                    message[k] = share * belief[k] - received[k]
                # The cheapest way to each sample from a shorter ray, and from a longer one. The two running
                # minima are independent, so the processor works on both at once.
                from_shorter = outward[0] = message[0]
                from_longer = inward[depth - 1] = message[depth - 1]
                for k in range(one, np.uint64(depth)):
                    back = np.uint64(depth) - k
                    from_shorter = lesser(message[k], from_shorter + other_wall[k])
                    from_longer = lesser(message[back - one], from_longer + own_wall[back])
                    outward[k] = from_shorter
                    inward[back - one] = from_longer
                for k in range(depth):
                    sent[k] = lesser(outward[k], inward[k]) - from_longer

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


@inner_kernel
def _angle(y: float, x: float) -> float:
    """`arctan2(y, x)` to 1e-5, by a polynomial (Abramowitz and Stegun, 4.4.47), which vectorises."""
    steep = abs(y) > abs(x)
    ratio = (abs(x) if steep else abs(y)) / ((abs(y) if steep else abs(x)) + 1e-30)
    square = ratio * ratio
    series = 0.1801410 + square * (-0.0851330 + square * 0.0208351)
    angle = ratio * (0.9998660 + square * (-0.3302995 + square * series))
    angle = np.pi / 2 - angle if steep else angle
    angle = np.pi - angle if x < 0 else angle
    return -angle if y < 0 else angle


@kernel
def depth_under_rays(radii: Array, length: float, fan: float, placing: Array, out: Array) -> None:
    """For each voxel of the 3-D `out`, the length of the ray through it less its distance along that ray.

    The rays leave a line of this `length`, sideways and in a fan from each end. `radii` holds their lengths
    by azimuth (columns) and by arc (rows) along a meridian `fan` mm from the line. `placing @ (index, 1)` is
    a voxel's height along the line and its two coordinates across it.
    """
    count, turns = radii.shape
    planes, rows, columns = out.shape
    per_arc = count / (np.pi * fan + length)
    arcs, azimuths, distances = np.empty(columns), np.empty(columns), np.empty(columns)
    for plane in range(planes):
        for row in range(rows):
            first_height = placing[0, 0] * plane + placing[0, 1] * row + placing[0, 3]
            first_x = placing[1, 0] * plane + placing[1, 1] * row + placing[1, 3]
            first_y = placing[2, 0] * plane + placing[2, 1] * row + placing[2, 3]
            step_height, step_x, step_y = placing[0, 2], placing[1, 2], placing[2, 2]
            for column in range(columns):
                height = first_height + step_height * column
                x = first_x + step_x * column
                y = first_y + step_y * column
                along = clipped(height, 0.0, length)
                aside = np.sqrt(x * x + y * y)
                arc = (along + fan * _angle(aside, along - height)) * per_arc - 0.5
                arcs[column] = clipped(arc, 0.0, count - 1.0)
                azimuths[column] = clipped(0.5 - _angle(y, -x) / (2 * np.pi), 0.0, 1.0) * turns
                distances[column] = np.sqrt(aside * aside + (height - along) ** 2)
            for column in range(columns):
                i = int(arcs[column])
                j = min(int(azimuths[column]), turns - 1)
                next_i = min(i + 1, count - 1)
                next_j = j + 1 if j + 1 < turns else 0
                turned = azimuths[column] - j
                lower = radii[i, j] + turned * (radii[i, next_j] - radii[i, j])
                upper = radii[next_i, j] + turned * (radii[next_i, next_j] - radii[next_i, j])
                out[plane, row, column] = lower + (arcs[column] - i) * (upper - lower) - distances[column]
