"""The streamed principal images, against dense algebra."""

import io

import numpy as np
import pytest
from scipy.linalg import subspace_angles

from ovb.common_space._low_rank import Images, held_out_errors, principal_images
from ovb.posterior._shrinkage import shrunk


def planted(rank, subjects=60, locations=90):
    rng = np.random.default_rng(0)
    patterns = rng.standard_normal((locations, rank))
    patterns -= patterns.mean(axis=0)
    values = patterns @ rng.standard_normal((rank, subjects)) + rng.normal(0, 0.5, (locations, subjects))
    return values + rng.normal(0, 3, subjects), patterns


def stored(values, weights, information):
    images = Images(io.BytesIO(), information, len(values))
    for start in range(0, len(values), 25):
        images.add(values[start : start + 25], weights[start : start + 25])
    return images


def test_without_gaps_they_are_the_weighted_singular_vectors():
    values, _ = planted(2)
    information = np.random.default_rng(1).uniform(0.2, 5, values.shape[1])
    values -= np.average(values, axis=1, weights=information)[:, None]
    fit = principal_images(stored(1e20 * values, information + 0 * values, information), 2, seed=0)
    vectors, sizes, _ = np.linalg.svd((values - values.mean(axis=0)) * np.sqrt(information))
    for j in range(2):
        assert subspace_angles(fit.loadings[:, [1 + j]], vectors[:, [j]])[0] < 0.02
    np.testing.assert_allclose(fit.shares[:2], sizes[:2] ** 2 / (sizes**2).sum(), atol=0.01)


def test_masks_of_their_own_do_not_become_patterns():
    values, patterns = planted(2)
    starts = np.random.default_rng(1).integers(0, 90, values.shape[1])
    seen = (np.arange(90)[:, None] - starts) % 90 >= 35
    fit = principal_images(stored(np.where(seen, values, 0), 1.0 * seen, np.ones(60)), 2, seed=0)
    assert subspace_angles(fit.loadings[:, 1:3], patterns).max() < 0.2


@pytest.mark.parametrize("rank", [0, 2])
def test_held_out_error_is_least_at_the_true_rank(rank):
    values, _ = planted(rank)
    errors = held_out_errors(stored(values, 1 + 0 * values, np.ones(60)), 4, np.arange(60), seed=0)
    assert errors.sum(axis=0).argmin() == rank


def test_shrinkage_keeps_a_small_patch_and_flattens_the_rest():
    truth = np.where(np.arange(5000) < 50, -6.0, 0)
    found = shrunk(truth + np.random.default_rng(0).standard_normal(5000), np.ones(5000))
    assert found[:50].mean() == pytest.approx(-6, abs=0.4) and found[50:].std() < 0.2
