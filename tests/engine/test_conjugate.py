"""The kernels of the clusters' updates, against SciPy."""

import numpy as np
import pytest
from scipy import special, stats

from ovb.kernels._conjugate import break_sticks, digamma, wishart_divergence, wishart_gap
from ovb.mixture._components import _inverted


def test_digamma():
    points = np.geomspace(1e-8, 1e12, 200)
    np.testing.assert_allclose(list(map(digamma, points)), special.digamma(points), rtol=1e-14, atol=1e-14)


@pytest.mark.parametrize("free", [2, 3])
def test_sticks_break_largest_first(free):
    laws = [stats.beta(8, 3.5), stats.beta(3, 1.5), stats.beta(2, 0.5)][:free]
    taken = [law.expect(np.log) for law in laws] + [0]
    left = np.cumsum([0] + [law.expect(lambda v: np.log1p(-v)) for law in laws])
    means = np.array([law.mean() for law in laws] + [1])
    order = np.array([1, 2, 0])
    counts = np.array([1.0, 7.0, 2.0])
    log_weights, weights, shape, mean, divergence = break_sticks(counts, order, free, 0.5, 2.0, 3.0)
    np.testing.assert_allclose(log_weights[order], (taken + left)[:3], rtol=1e-6)
    np.testing.assert_allclose(weights[order], (means * np.cumprod([1, *(1 - means[:-1])]))[:3])
    assert (shape, shape / mean) == pytest.approx((2 + free, 3 - left[-1]))
    alpha, prior = stats.gamma(shape, scale=mean / shape), stats.gamma(2, scale=1 / 3)
    expected = alpha.expect(prior.logpdf) + free * alpha.expect(np.log) + (mean - 1) * left[-1]
    assert divergence == pytest.approx(-expected - sum(law.entropy() for law in (*laws, alpha)))


@pytest.mark.parametrize("size", [3, 60])
def test_inverses_and_their_determinants(size):
    matrices = stats.wishart(size + 2, np.eye(size)).rvs(2, random_state=0)
    inverses, log_dets = _inverted(matrices)
    np.testing.assert_allclose(inverses, np.linalg.inv(matrices), atol=1e-10)
    np.testing.assert_allclose(log_dets, np.linalg.slogdet(matrices)[1])


def test_a_wishart_divergence_is_the_mean_log_ratio_of_densities():
    scale, rate = np.array([[2, 0.5], [0.5, 1]]), np.array([[0.3, -0.1], [-0.1, 0.6]])
    law, prior = stats.wishart(9, scale), stats.wishart(4, np.linalg.inv(rate))
    draws = law.rvs(5000, random_state=0)
    log_det = np.linalg.slogdet(law.mean())[1] + wishart_gap(9.0, 2)
    found = wishart_divergence(9.0, law.mean(), log_det, 4, rate, np.linalg.slogdet(rate)[1])
    assert log_det == pytest.approx(np.linalg.slogdet(draws)[1].mean(), abs=0.03)
    assert found == pytest.approx(-law.entropy() - prior.logpdf(draws.T).mean(), abs=0.06)
