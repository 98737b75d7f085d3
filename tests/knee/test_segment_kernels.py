"""The kernels and filters, against slow and plain forms of the same mathematics."""

from itertools import product

import numpy as np
import pytest
from scipy import ndimage

from ovb.kernels._growing import grow_regions
from ovb.kernels._surface import cheapest_surface
from ovb.knee.segmentation._outline import Capsule, Outline, _neighbours
from ovb.knee.segmentation._volume import Volume

EVERY_REGION = 0b11111110


def grown(values, seeds, allowed=EVERY_REGION):
    labels = seeds.copy()
    grow_regions(
        values.astype("f"), labels, np.broadcast_to(allowed, seeds.shape).astype(np.uint8, order="C"), 2.0
    )
    return labels


def adams_and_bischof(values, seeds):
    """A voxel's difference from a region is fixed when it first touches it, as in their sorted list."""
    labels, waiting = seeds.copy(), {}
    while not labels.all():
        for region in range(1, labels.max() + 1):
            mean = values[labels == region].mean()
            for voxel in np.argwhere(ndimage.binary_dilation(labels == region) & (labels == 0)):
                waiting.setdefault((tuple(voxel), region), abs(values[tuple(voxel)] - mean))
        voxel, region = min((key for key in waiting if not labels[key[0]]), key=waiting.get)
        labels[voxel] = region
    return labels


def test_growing_is_that_of_adams_and_bischof():
    same = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        values, seeds = 2 * rng.random((3, 4, 5)), np.zeros((3, 4, 5), np.uint8)
        seeds.put(rng.choice(seeds.size, 3, replace=False), [1, 2, 3])
        same.append(np.array_equal(grown(values, seeds), adams_and_bischof(values, seeds)))
    assert (
        sum(same) >= 10
    )  # The kernel ranks differences in steps of 0.002, so a near tie may fall the other way.


def test_a_region_keeps_to_its_limits_and_does_not_wrap_around():
    seeds, allowed = np.zeros((2, 3, 5), np.uint8), np.full((2, 3, 5), EVERY_REGION)
    seeds[0, 1, 0], allowed[..., 2] = 1, 1 << 2
    assert (grown(np.zeros(seeds.shape), seeds, allowed) == [1, 1, 0, 0, 0]).all()


@pytest.mark.parametrize("sheet", [(3, 2), (2, 3)])
@pytest.mark.parametrize("seed", range(5))
def test_the_surface_is_the_cheapest_of_all(sheet, seed):
    rng, neighbours, depth = np.random.default_rng(seed), _neighbours(*sheet), 4
    cost, wall = rng.random((6, depth), "f"), 0.3 * rng.random((*neighbours.shape, depth), "f")
    choices = np.array(list(product(range(depth), repeat=6)))
    energies, climbed = cost[np.arange(6), choices].sum(1), wall.cumsum(-1)
    for ray, side in np.argwhere(neighbours >= 0):
        own, other = choices[:, ray], choices[:, neighbours[ray, side]]
        energies += np.maximum(climbed[ray, side, own] - climbed[ray, side, other], 0)
    assert (cheapest_surface(cost, neighbours, wall, 20) == choices[energies.argmin()]).all()


@pytest.mark.parametrize("axis", [(0.6, 0.8), (0.0, 0.6, -0.8)])
def test_an_outline_passes_through_the_ends_of_its_rays(axis):
    capsule = Capsule(np.full(len(axis), 1.0), np.array(axis), 12.0)
    directions = capsule.rays(3.0)[1]
    outline = Outline(capsule, 14 + 3 * directions[..., 0] - 2 * directions[..., 1], np.empty(0), 3.0)
    grid = Volume(np.empty((70,) * len(axis)), np.ones(len(axis)), np.full(len(axis), -35.0))
    assert np.abs(grid.holding(outline.depth(grid)).at(outline.surface()[0])).max() < 0.15


@pytest.mark.parametrize("shape", [(40, 37), (9, 40, 21), (1, 5, 6)])
def test_filters_and_samples_agree_with_scipy(shape):
    rng, axes = np.random.default_rng(0), len(shape)
    volume = Volume(rng.random(shape, "f"), rng.uniform(0.4, 1, axes), rng.normal(size=axes))

    def interpolated(values, points, order=1):
        index = np.moveaxis((points - volume.origin) / volume.spacing, -1, 0)
        return ndimage.map_coordinates(values, index, order=order, mode="nearest")

    smooth = ndimage.gaussian_filter(volume.values, 1.3 / volume.spacing, mode="nearest", truncate=3)
    np.testing.assert_allclose(volume.smoothed(1.3).values, smooth, atol=1e-5)
    cubes = volume.isotropic(0.9, blur=1.3)
    centres = cubes.points(np.ones(cubes.values.shape, bool))
    np.testing.assert_allclose(cubes.values.ravel(), interpolated(smooth, centres), atol=1e-5)

    starts, directions = rng.normal(5, 5, (2, 30, axes))
    offsets = np.array([-1, 0, 0.7])
    points = starts[:, None] + directions[:, None] * offsets[:, None]
    for nearest in (False, True):
        found = volume.along(starts, directions, offsets, nearest=nearest)
        np.testing.assert_allclose(found, interpolated(volume.values, points, int(not nearest)), atol=1e-4)


def test_blocks_are_averaged_about_their_own_centres():
    ramp = Volume(np.add.outer(np.arange(20.0), 100 * np.arange(31)), np.array([0.5, 0.3]), np.zeros(2))
    binned = ramp.binned(1.0, rims=1.0)
    assert binned.values.shape == (8, 8)
    rows, columns = binned.coordinates()
    np.testing.assert_allclose(binned.values, rows / 0.5 + 100 * columns / 0.3, rtol=1e-5)
