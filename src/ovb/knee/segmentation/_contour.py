"""A bone's outline in a single slice, fitted again as a stiff curve.

One slice has no neighbours to carry an outline across a gap in the cortex, and a ray sees an oblique edge
badly. So edges are measured along the curve's own direction, and the curve pays for bending where it has no
edge under it. It crosses each ray once, so dynamic programming finds the cheapest one exactly.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from ovb.base._types import Array
from ovb.knee.segmentation._outline import REACH, Outline, Prior
from ovb.knee.segmentation._volume import Volume, ramp

_GAP, _STEP = 2.0, 0.5  # mm between rays, and between a ray's samples
_SLOPES = np.arange(-9, 10)  # samples by which the curve may move from one ray to the next
_TURNS = 24  # directions in a full turn
_EDGE_LENGTH = 2.0  # mm; the standard deviation of the smoothing along an edge
# The cost of a squared radian, where a millimetre of plain edge is worth 1, by the rise under the curve. On
# a bright edge it bends almost freely, or it would cut off the corners of the plateau and the trochlea.
_RISES, _STIFFNESS = (0.1, 0.7, 1.0), (40.0, 6.0, 2.0)
_BARRED = 1e4


def shifted(profiles: Array, samples: int) -> Array:
    """The values so many samples further along the last axis, whose ends go on."""
    depth = profiles.shape[-1]
    return profiles[..., np.clip(np.arange(depth) + samples, 0, depth - 1)]


def _normals() -> Array:
    angles = np.arange(_TURNS) * 2 * np.pi / _TURNS
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _turn(vectors: Array) -> Array:
    """Which of the normals is nearest."""
    return np.rint(np.arctan2(vectors[..., 1], vectors[..., 0]) * (_TURNS / 2 / np.pi)).astype(int) % _TURNS


def _smoothed_along_edges(image: Volume) -> Array:
    """For each normal, the image smoothed at right angles to it."""
    reach = round(3.75 * _EDGE_LENGTH / _STEP)
    offsets = _STEP * np.moveaxis(np.mgrid[-reach : reach + 1, -reach : reach + 1], 0, -1)
    padded = np.pad(image.values, reach, "edge")
    size = [fft.next_fast_len(side, real=True) for side in padded.shape]
    spectrum = fft.rfft2(padded, size)
    whole = tuple(slice(2 * reach, side) for side in padded.shape)  # where the window has not wrapped round
    smoothed = []
    for normal in _normals()[: _TURNS // 2]:
        across, along = offsets @ normal, offsets @ [-normal[1], normal[0]]
        weights = np.exp(-((along / _EDGE_LENGTH) ** 2 + (across / (0.45 * _STEP)) ** 2) / 2)
        smoothed.append(
            fft.irfft2(spectrum * fft.rfft2((weights / weights.sum()).astype("f"), size), size)[whole]
        )
    return np.array(2 * smoothed)


class _Edges(NamedTuple):
    """Maps by normal, row and column."""

    level: Array  # log intensity above marrow
    reward: Array  # for each millimetre of a curve with this normal
    rise: Array  # the step in log intensity, as far as it is trusted
    barrier: Array  # how plainly a ray in this direction passes an edge


def _edges(grid: Volume, outline: Outline, prior: Prior, contrast: float) -> _Edges:
    marrow, plate, shaft = (field.on(grid).values for field in (prior.marrow, prior.plate, prior.shaft))
    core, maps = outline.depth(grid) > 4, []
    for normal, smoothed in zip(_normals(), _smoothed_along_edges(grid), strict=True):
        deepest, deep, inner, outer = (
            shifted(shifted(smoothed.T, rows).T, columns) - marrow
            for rows, columns in np.rint(np.outer((-4, -3, -1, 1), normal) / _STEP).astype(int)
        )
        rise = outer - inner
        noise = max(1.48 * float(np.median(np.abs(rise[core]))) if core.any() else 0, 0.06)
        cortex = ramp(np.minimum(np.minimum((deepest + deep) / 2, 0.2) - inner, rise) - 0.5 * noise, 0, 0.12)
        lit = outer / contrast
        trust = 1 - 0.8 * plate * ramp(abs(normal @ outline.capsule.axis), 0.4, 0.7) * ramp(lit, 0.55, 0.35)

        # Along the shaft a faint edge counts nearly in full, and a bright one is no sign of cartilage.
        plain = 0.35 + shaft * (noise - 0.13)
        reward = trust * (np.tanh(rise / plain) + 0.3 * cortex + 0.15 * np.clip(rise, 0, 1.5))
        reward += 0.7 * (1 - shaft) * ramp(lit, 0.5, 0.85) * ramp(rise, 0.2, 0.7)
        reward -= ramp(inner, 0.15, 0.7) + 0.7 * ramp(deep, 0.2, 0.6)  # Bone is dark right up to its edge.
        barrier = trust * (ramp(rise - 2 * noise, 0, 0.25) + 0.5 * cortex)
        maps.append((smoothed - marrow, reward, trust * rise, barrier))
    return _Edges(*map(np.array, zip(*maps, strict=True)))


def _cheapest_curve(cost: Array, heading: Array, stiffness: Array) -> Array:
    """The sample at which the curve crosses each ray.

    The arguments describe every link from a ray to the next, by ray, sample and slope. A turn costs its
    square until it is a corner, and then only its size.
    """
    samples, slopes = cost.shape[1], np.arange(len(_SLOPES))
    source = np.arange(samples)[:, None] - _SLOPES
    outside, source = (source < 0) | (source >= samples), source.clip(0, samples - 1)
    best, choices = cost[0], []
    for ray in range(1, len(cost)):
        turn = np.abs(heading[ray][..., None] - heading[ray - 1][source, slopes][:, None])
        turn = np.minimum(turn, 2 * np.pi - turn)
        weight = np.minimum(stiffness[ray][..., None], stiffness[ray - 1][source, slopes][:, None])
        total = (best[source, slopes] + _BARRED * outside)[:, None] + weight * turn * np.minimum(turn, 0.6)
        choices.append(total.argmin(2))
        best = cost[ray] + total.min(2)
    sample, slope = np.unravel_index(best.argmin(), best.shape)
    path = [sample + _SLOPES[slope], sample]
    for choice in reversed(choices):
        slope = choice[sample, slope]
        sample = source[sample, slope]
        path.append(sample)
    return np.array(path[::-1]).clip(0, samples - 1)


def stiffened(image: Volume, outline: Outline, prior: Prior) -> Outline:
    """Fit a stiff curve around the line of a first `outline`, in a 2-D log image."""
    capsule = outline.capsule
    # Up one side of the line and down the other.
    origins, directions = (np.concatenate([x[:, 0], x[::-1, 1]]).astype("f") for x in capsule.rays(_GAP))
    radius = np.arange(0, REACH, _STEP, dtype="f")
    points = origins[:, None] + radius[:, None] * directions[:, None]
    grid = image.cropped(image.box(outline.surface()[0], 16)).isotropic(_STEP)
    contrast = max(prior.cartilage - float(np.median(prior.marrow.at(origins))), 0.8)
    edges = _edges(grid, outline, prior, contrast)

    def where(turn: Array, places: Array) -> Array:
        return turn % _TURNS * grid.values.size + grid.cells(places)

    # What a ray pays for all that it passes.
    along = _turn(directions)[:, None]
    toll, shaft = (field.values.take(field.cells(points)) for field in (prior.toll, prior.shaft))
    barrier = np.max([edges.barrier.take(where(along + turn, points)) for turn in (-1, 0, 1)], 0)
    paid = 0.35 * ramp(edges.level.take(where(along, points)) - np.clip(0.25 * contrast, 0.3, 0.5), 0, 0.5)
    paid += (0.2 + 0.25 * shaft) * shifted(barrier, -2)
    paid -= min(paid[:, 8:22].mean(), 0.05) + 0.012  # Plain marrow pays a ray a little to go on.
    enclosed = _GAP * _STEP * np.cumsum(paid + toll, 1)

    # What each link to the next ray earns.
    target = np.arange(len(radius))[:, None] + _SLOPES
    link = points[1:, target.clip(0, len(radius) - 1)] - points[:-1, :, None]
    middle, length = points[:-1, :, None] + link / 2, np.hypot(link[..., 0], link[..., 1])
    level = len(_SLOPES) // 2
    normal = link[..., ::-1] * np.array([1, -1], "f")
    normal *= np.sign(normal[0, -1, level] @ directions[0])
    index, visible = where(_turn(normal), middle), image.contains(middle)
    # A shaft that runs out of the picture needs no edge there.
    reward = np.where(~visible & (normal @ capsule.axis > 0.3 * length), 0.6, edges.reward.take(index))
    rise = edges.rise.take(index)
    clarity = np.where(visible, ramp(rise, 0.1, 0.7), 1)
    cost = enclosed[:-1, :, None] - _GAP * reward + 0.25 * (1 - clarity) * (length - length[..., level, None])
    cost += _BARRED * ((target < 4) | (target >= len(radius)))

    heading = np.arctan2(link[..., 1], link[..., 0])
    radii = radius[_cheapest_curve(cost, heading, np.interp(rise, _RISES, _STIFFNESS) * visible)]
    up, down = np.split(np.convolve(np.pad(radii, 1, "wrap"), [0.2, 0.6, 0.2], "valid"), 2)
    return Outline(capsule, np.column_stack([up, down[::-1]]), np.empty(0), _GAP)
