"""Moves along the ridges of the factor model, where drawing fields and walks in turn would crawl."""

from __future__ import annotations

import itertools

import numpy as np

from ovb.base._types import Array
from ovb.inference.mcmc._metropolis import accepts, log_gamma_prior
from ovb.inference.mcmc._mixture import Mixture
from ovb.models._priors import Priors

_STRIDE = 1.7  # the optimal 2.4 SDs of a random walk, where a log scale has the variance 1 / (2 values)


def trade_factors(
    change: Array,
    field_form: Array,
    walk_form: Array,
    exponent: Array,
    sizes: Array,
    rng: np.random.Generator,
) -> Array:
    """For each subject, a matrix A to multiply its fields by, as A^-1 divides its walks.

    The surface stays as it is, so only the priors matter. A's log-density, under the group's own measure, is

        exponent log det A - tr(A field_form A') / 2 - tr(A^-T walk_form A^-1) / 2,

    where `exponent` is K - T, and `sizes` is K + T.
    A starts at the rotation `change`, and takes a shear for each pair of factors and a scale for each.
    """
    n, m, _ = change.shape
    inverse = change.mT.copy()  # row j of `inverse.mT` makes walk j
    change = change.copy()

    def form(rows: Array, matrix: Array, a: int, b: int) -> Array:
        return np.einsum("ia,iab,ib->i", rows[:, a], matrix, rows[:, b])

    for a, b in itertools.permutations(range(m), 2):
        precision = form(change, field_form, b, b) + form(inverse.mT, walk_form, a, a)
        linear = form(inverse.mT, walk_form, a, b) - form(change, field_form, a, b)
        shear = ((linear + np.sqrt(precision) * rng.standard_normal(n)) / precision)[:, None]
        change[:, a] += shear * change[:, b]
        inverse[:, :, b] -= shear * inverse[:, :, a]
    for a in range(m):
        field = form(change, field_form, a, a)
        walk = form(inverse.mT, walk_form, a, a)
        for logs in _STRIDE * rng.standard_normal((2, n)) / np.sqrt(sizes):
            ratio = exponent * logs - (field * np.expm1(2 * logs) + walk * np.expm1(-2 * logs)) / 2
            scale = np.where(ratio > -rng.standard_exponential(n), np.exp(logs), 1.0)
            field = field * scale**2
            walk = walk / scale**2
            change[:, a] *= scale[:, None]
    return change


def rescale_fields(
    overlap: float, signal: float, tau: float, priors: Priors, rng: np.random.Generator
) -> float:
    """A number c to multiply all fields by, as tau becomes tau / c^2: the step for tau when data are weak.

    c is proposed from the likelihood. With e the residual and f the surface, `overlap` is s e'f and `signal`
    is s f'f.
    """
    scale = 1 + (overlap + np.sqrt(signal) * rng.standard_normal()) / signal
    if not scale > 0:
        return 1.0
    prior = log_gamma_prior(np.log(tau / scale**2), priors.tau) - log_gamma_prior(np.log(tau), priors.tau)
    return scale if accepts(float(prior) - np.log(scale), rng) else 1.0


def rescale_all(tau: float, first: Array, mixture: Mixture, rng: np.random.Generator) -> float:
    """A number c to multiply all fields by, as the walks are divided by it and tau and the thetas follow.

    Only the priors of tau, of the thetas and of the walks' values at the `first` visit can tell.
    """
    priors = mixture.priors
    n, m = first.shape
    squares = (first**2).sum(axis=1)
    steps = 1 / mixture.theta[mixture.labels]
    logs = np.log(mixture.theta[mixture.counts() > 0])

    def log_target(shift: float) -> float:
        variance = priors.walk_variance * np.exp(2 * shift) + steps
        thetas = log_gamma_prior(logs + 2 * shift, priors.theta).sum()
        walks = (m * np.log(variance) + squares / variance).sum()
        return log_gamma_prior(np.log(tau) - 2 * shift, priors.tau) + thetas - walks / 2

    shift = 0.0
    current = log_target(0.0)
    # The narrow stride is right where the first values pin the scale, and the wider ones serve where not.
    narrow = _STRIDE / np.sqrt(n * m + 2)
    for stride in (0.7, np.sqrt(0.7 * narrow), narrow):
        proposal = shift + stride * rng.standard_normal()
        proposed = log_target(proposal)
        if accepts(proposed - current, rng):
            shift = proposal
            current = proposed
    return float(np.exp(shift))
