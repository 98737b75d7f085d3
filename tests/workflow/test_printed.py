"""The baseline against the printed equations, written out with dense matrices."""

import numpy as np
import pytest
from experiments.baseline import proximity
from experiments.printed import Hyperparameters, PrintedSpatial, PrintedTemporal

PRIOR = Hyperparameters(truncation=1, tolerance=1e-12, beta_cov=2, tau=(2, 3), theta=(3, 2), rho_grid=4)


def test_proximity_counts_the_neighbours():
    assert proximity((4, 3), "face", 2).sum(axis=1).tolist() == [2, 3, 3, 2, 3, 4, 4, 3, 2, 3, 3, 2]
    assert proximity((5, 5), "window:2", 0)[12].sum() == 24
    assert proximity((3, 3), "window:1", 2)[4].sum() == pytest.approx(4 + 4 / 2)


def test_the_printed_walk_ignores_the_next_step():
    y, fit = np.random.default_rng(0).normal(size=6), PrintedTemporal(PRIOR)
    s, theta = 1, 1.5
    system = np.diag([1 + theta, *[s + theta] * 6]) - theta * np.eye(7, k=-1)
    system[0, 1] = -theta
    mu = np.linalg.solve(system, np.append(0, s * y))
    variances = 1 / np.diag(system)
    assert fit.local(y)[1] == pytest.approx(mu)
    fit.update(y)
    steps = np.sum(np.diff(mu) ** 2 + variances[1:] + variances[:-1])
    assert fit.theta[:, 0] == pytest.approx([3 + 6 / 2, 2 + steps / 2])
    assert fit.noise == pytest.approx([1 + 6 / 2, 1 + np.sum((y - mu[1:]) ** 2 + variances[1:]) / 2])


def test_the_discount_counts_n_subjects_as_half():
    fit = PrintedTemporal(PRIOR)
    for y in np.random.default_rng(0).normal(size=(9, 4)):
        fit.update(y)
    assert fit.noise[0] == pytest.approx(1 + (9 + 1) / 2 * 4 / 2)


def test_one_printed_spatial_update():
    weights, y = proximity((3, 2), "face", 2), np.random.default_rng(0).normal(1, size=(2, 6))
    fit, degrees = PrintedSpatial(PRIOR, weights, 2), weights.sum(axis=1)
    psi = 1 / (2 + 2 / 3 * degrees)
    xi = psi * y.sum(axis=0)  # without the neighbours' pull
    fit.update(y)

    s, designs = fit.noise[0] / fit.noise[1], [np.tile(row, (6, 1)) for row in np.eye(2)]
    sigma = np.linalg.inv(np.eye(2) / 2 + s * sum(x.T @ x for x in designs))
    beta = sigma @ (s * sum((row - xi) @ x for row, x in zip(y, designs, strict=True)))
    assert fit.beta[0] == pytest.approx(beta)
    errors = sum(
        np.sum((row - xi - x @ beta) ** 2) + psi.sum() + np.trace(x.T @ x @ sigma)
        for row, x in zip(y, designs, strict=True)
    )
    assert fit.noise == pytest.approx([1 + 12 / 2, 1 + errors / 2])

    shapes = [np.eye(6) - rho * weights / degrees[:, None] for rho in (0, 0.25, 0.5, 0.75, 3.99 / 4)]
    forms = np.array([degrees @ psi + xi @ np.diag(degrees) @ shape @ xi for shape in shapes])
    chances = np.linalg.det(shapes) ** 0.5 * np.exp(-2 / 3 / 2 * forms)
    chances /= chances.sum()
    assert np.exp(fit.log_rho) == pytest.approx(chances)
    assert fit.tau == pytest.approx([2 + 6 / 2, 3 + chances @ forms / 2])
