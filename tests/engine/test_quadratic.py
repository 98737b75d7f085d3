"""The Gaussian quadratic, against densities written out."""

import numpy as np
import pytest
from scipy import stats

from ovb.models._quadratic import Quadratic, estimable

RNG = np.random.default_rng(0)
X = RNG.normal(size=(5, 3, 4))  # fewer values than coefficients, so every precision is singular
Y = RNG.normal(size=(5, 3))
Z = np.concatenate([X, Y[..., None]], axis=2)
STACK = Quadratic.of_gram(Z.mT @ Z)
POINT = RNG.normal(size=4)


def at(quadratic, point):
    return quadratic.constant + quadratic.linear @ point - quadratic.precision @ point @ point / 2


def test_a_change_of_coordinates_keeps_the_likelihood():
    dense = -((Y - X @ POINT) ** 2).sum(axis=1) / 2
    basis = np.random.default_rng(1).normal(size=(4, 4))
    assert at(STACK.shifted(np.ones((5, 2))), POINT - [1, 1, 0, 0]) == pytest.approx(dense)
    assert at(STACK.condition(POINT[3:]), POINT[:3]) == pytest.approx(dense)
    assert at(STACK.in_basis(basis), np.linalg.solve(basis, POINT)) == pytest.approx(dense)
    units = np.array([0, 1, 0, 1, 1])
    assert at(STACK.sum_by(units), POINT) == pytest.approx(np.bincount(units, dense))
    assert at(STACK.take(np.arange(2)).weighted(np.array([2, 3])).total(), POINT) == pytest.approx(
        dense[:2] @ [2, 3]
    )


def test_a_random_effect_is_integrated_out():
    cov = np.array([[2.0, 0.5], [0.5, 1.0]])
    dense = [
        stats.multivariate_normal.logpdf(y, x @ POINT, np.eye(3) + x[:, :2] @ cov @ x[:, :2].T)
        for x, y in zip(X, Y, strict=True)
    ]
    assert at(STACK.marginalise(cov), POINT) - 1.5 * np.log(2 * np.pi) == pytest.approx(dense)


def test_what_is_estimable_does_not_depend_on_units():
    x = np.array([[1, 1, 0, 0], [1, 0, 1e9, 0], [1, 1, 0, 0]])
    contrasts = np.array([x[0], x[0] - x[1], [1, 0, 0, 0], [0, 0, 0, 1]])
    assert estimable(x.T @ x, contrasts).tolist() == [True, True, False, False]
