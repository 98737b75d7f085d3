"""Judging clusters: dips in the density, and intervals that allow for doubt in the labels."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from ovb.mixture._cluster_intervals import cluster_intervals
from ovb.posterior._clusters import Cluster, Estimate
from ovb.posterior._separation import separation


def clusters_of(*rows):
    """Each row is (size, mean, standard deviations) and perhaps a theta."""
    total = sum(row[0] for row in rows)
    return [
        Cluster(
            size / total, size, np.array(mean, float), np.diag(np.square(sd)), theta[0] if theta else None
        )
        for size, mean, sd, *theta in rows
    ]


@pytest.mark.parametrize(
    ("rows", "modes", "small"),
    [
        ([(50, [0], [1]), (50, [6], [1])], [(0,), (1,)], ()),
        ([(5000, [0], [1]), (5000, [2], [1])], [(0, 1)], ()),  # unimodal up to 2 standard deviations
        ([(5000, [0], [1]), (5000, [3], [1])], [(0,), (1,)], ()),
        ([(20, [0], [1]), (20, [3], [1])], [(0, 1)], ()),  # the same dip, from too few subjects
        ([(300, [0.7], [0.4]), (150, [2], [1]), (30, [5], [3])], [(0, 1, 2)], ()),  # like a lognormal
        ([(100, [0], [1]), (80, [9], [1]), (60, [1.5], [1]), (2, [40], [1])], [(0, 2), (1,)], (3,)),
        ([(80, [0, 0], [1e9, 1e-9]), (50, [0, 8e-9], [1e9, 1e-9])], [(0,), (1,)], ()),
        # The arms of an L, whose straight line from mean to mean crosses empty space
        ([(500, [1, 0], [2, 0.1]), (500, [0, 1], [0.1, 2])], [(0, 1)], ()),
        ([(3, [0], [1])], [(0,)], ()),
    ],
)
def test_separation(rows, modes, small):
    assert separation(clusters_of(*rows)) == (tuple(modes), small)


def test_atoms_and_thetas_are_as_wide_as_one_members_estimate():
    for gap, modes in ((2, 1), (6, 2)):
        atoms = clusters_of((100, [0], [0.1]), (100, [gap], [0.1]))
        assert len(separation(atoms, atoms=True).modes) == modes
        thetas = [Estimate(*np.exp(centre + np.array([0, -0.196, 0.196]))) for centre in (0, gap)]
        assert len(separation(clusters_of(*[(100, [], [], theta) for theta in thetas])).modes) == modes


def test_known_labels_give_the_textbook_intervals():
    membership, covs = np.repeat(np.eye(2), [30, 10], axis=1), np.array([[[1 / 30]], [[1 / 10]]])
    weights, means = np.array([0.75, 0.25]), np.array([[0.0], [50.0]])
    found = cluster_intervals(
        weights, means, membership, np.ones(40), np.ones((2, 40, 1)), covs, gaussian=False
    )
    assert found.weights[1] == pytest.approx(stats.beta(10.5, 30.5).interval(0.95))
    assert found.means[1, :, 0] == pytest.approx(stats.norm(50, 0.1**0.5).interval(0.95))


def test_overlapping_clusters_match_the_likelihoods_curvature():
    from statsmodels.tools.numdiff import approx_hess

    rng = np.random.default_rng(0)
    y = rng.normal(size=4000) + 3.5 * (rng.random(4000) < 0.3)

    def joint(x):
        weights = special.expit([[x[0]], [-x[0]]])
        return weights * stats.norm.pdf(y, x[1:3, None], np.exp(x[3:, None]))

    def loss(x):
        return -np.log(joint(x).sum(axis=0)).sum()

    x = optimize.minimize(loss, [1, 0, 3.5, 0, 0]).x
    sds = np.sqrt(np.linalg.inv(approx_hess(x, loss)).diagonal())
    membership, means, variances = joint(x) / joint(x).sum(axis=0), x[1:3, None], np.exp(2 * x[3:, None])
    weights, scores = membership.mean(axis=1), ((y - means) / variances)[:, :, None]
    covs = variances[:, :, None] / membership.sum(axis=1)[:, None, None]
    found = cluster_intervals(weights, means, membership, np.ones(4000), scores, covs, gaussian=True)
    assert np.ptp(found.means, axis=1)[:, 0] == pytest.approx(2 * 1.96 * sds[1:3], rel=0.01)
    assert np.ptp(found.weights, axis=1) == pytest.approx(2 * 1.96 * sds[0] * weights.prod(), rel=0.01)
