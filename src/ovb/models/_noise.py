"""Noise, with a level for each subject.

    e_itk ~ N(0, v_i),   log v_i ~ N(location, spread),   s = 1 / E[v].

The law is fitted by maximum likelihood to each subject's restricted likelihood for v_i, in which the
coefficients and the latent term are left free. The spread is 0 unless the data need it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, ndtri, wrightomega

from ovb.base._types import Array
from ovb.models._variances import is_present

_SAMPLE = 5000  # subjects, who give the standard deviation of log v to a few percent
_LEAST_SPREAD = 1e-12  # stands for 0
_BEYOND_DOUBT = 100.0  # a gain in the log-likelihood that a better location could not undo
_MAX_STEPS = 30
_DIFFERENCE = 1e-4  # for a score, in one subject's standard errors
_CONVERGED = 0.02  # twice the gain in the log-likelihood that is left
_NODES = np.array([0, -1, 1]) * math.sqrt(3)  # of Gauss and Hermite's three-point rule
_WEIGHTS = np.array([4, 1, 1]) / 6
_KNOT = 0.5  # between the knots of the step variances' law, in the logarithm
_EM_ROUNDS = 60  # a fixed number, so that the likelihood is smooth in the noise's law


@dataclass(frozen=True)
class NoiseLaw:
    """The lognormal law of the subjects' noise variances.

    It is stored as the scaled inverse chi-square law, with 1 / `weight` degrees of freedom, whose logarithm
    has the same mean and variance. That one is conjugate, which gives a subject's posterior in closed form,
    and Student's t for its forecasts.
    """

    mean: float
    scale: float = 0.0
    weight: float = 0.0  # 0 where the subjects do not differ
    scatter: float = 0.0  # the variance of the subjects' variances, over the mean's square

    @classmethod
    def lognormal(cls, location: float, spread: float) -> NoiseLaw:
        if not spread:
            return cls(math.exp(location))
        half = 1 / spread + 0.5  # at which the trigamma function is about `spread`
        scale = math.exp(location + digamma(half)) / half
        return cls(math.exp(location + spread / 2), scale, 0.5 / half, math.expm1(spread))

    @property
    def spread(self) -> float:
        return 2 * self.weight / (1 - self.weight)

    @property
    def location(self) -> float:
        if not self.weight:
            return math.log(self.mean)
        return math.log(self.scale * 0.5 / self.weight) - float(digamma(0.5 / self.weight))

    def variances(self, squares: Array, freedom: Array) -> Array:
        """Each subject's posterior mean, given its residuals' sum of squares and degrees of freedom."""
        if not self.weight:
            return np.full(np.shape(squares), self.mean)
        degrees = self.degrees(freedom)
        own = (self.scale / self.weight + squares) / np.maximum(degrees - 2, degrees / 2)
        return np.where(freedom > 0, own, self.mean)

    def degrees(self, freedom: Array) -> Array:
        """Those of the Student t that a subject's noise follows, given its own."""
        return np.asarray(freedom + (1 / self.weight if self.weight else np.inf))

    def effective_freedom(self, freedom: Array) -> Array:
        """Of a subject's own mean square, as an estimate of `mean`: 2 over its relative variance."""
        return np.asarray(freedom / (1 + self.scatter * (1 + freedom / 2)))

    def percentiles(self) -> dict[str, float]:
        """The 5th and the 95th, as standard deviations."""
        low, high = np.exp((self.location + ndtri([0.05, 0.95]) * math.sqrt(self.spread)) / 2).tolist()
        return {"noise_sd_low": low, "noise_sd_high": high}


class Profile(NamedTuple):
    """Each subject's restricted log-likelihood for v, log_weights - (freedom log v + squares / v) / 2.

    With walks it also depends on the ratio of the step variance to v. The second axis then runs over the
    nodes of a quadrature in the `log_ratios`. Otherwise it has one entry.
    """

    freedom: Array  # (n, 1)
    squares: Array  # (n, M)
    log_weights: Array | float = 0.0
    log_ratios: Array | None = None

    def nodes(self, location: float, spread: float) -> tuple[Array, Array]:
        """(n, M, 3) values of log v, and the log weights with which they sum the likelihood under this law.

        The nodes lie about the posterior mode, which Wright's omega function gives in closed form.
        """
        spreads = np.array(max(spread, _LEAST_SPREAD))
        if self.log_ratios is not None:  # a law narrower than the nodes' spacing would fall between them
            spacing = np.gradient(np.log(self.squares), axis=1)
            spreads = np.maximum(spreads, spacing**2 / 3 - 2 / np.maximum(self.freedom, 1))
        centre = location - spreads * self.freedom / 2
        omega = wrightomega(np.log(spreads * self.squares / 2) - centre)
        offsets = (centre - location + omega)[..., None] + np.sqrt(spreads / (1 + omega))[..., None] * _NODES
        logs = location + offsets
        twice = self.freedom[..., None] * logs + self.squares[..., None] * np.exp(-logs)
        twice += offsets**2 / spreads[..., None] - _NODES**2 + np.log1p(omega)[..., None]
        return logs, np.log(_WEIGHTS) + np.asarray(self.log_weights)[..., None] - twice / 2


def _log_likelihoods(profile: Profile, discounts: Array, location: float, spread: float) -> Array:
    """(n,) under one law for v. With walks, the step variances get a law of any shape, fitted by EM.

    So a subject's steps cannot pass for its noise, however much the clusters differ in them.
    """
    logs, weights = profile.nodes(location, spread)
    top = weights.max(axis=(1, 2))
    weights = np.exp(weights - top[:, None, None])
    if profile.log_ratios is None:
        return top + np.log(weights.sum(axis=(1, 2)))
    places = (logs + profile.log_ratios[..., None]) / _KNOT  # the density is linear between its knots
    knots = np.floor(places).astype(np.int64)
    upper = weights * (places - knots)
    knots -= knots.min()
    shape = len(top), int(knots.max()) + 2
    entries = (knots + shape[1] * np.arange(len(top))[:, None, None]).ravel()
    at_knots = np.bincount(entries, (weights - upper).ravel(), math.prod(shape))
    at_knots = (at_knots + np.bincount(entries + 1, upper.ravel(), math.prod(shape))).reshape(shape)
    masses = np.ones(shape[1])
    for _ in range(_EM_ROUNDS):
        masses = np.maximum(masses * (discounts / (at_knots @ masses) @ at_knots) / discounts.sum(), 1e-100)
    return top + np.log(at_knots @ masses)


def fit_law(profile: Profile, discounts: Array) -> NoiseLaw:
    """By maximum likelihood. Every subject must have some freedom, and residuals that are not all zero."""
    own = profile.log_weights - profile.freedom / 2 * (np.log(profile.squares / profile.freedom) + 1)
    best = profile.squares[np.arange(len(own)), own.argmax(axis=1)] / profile.freedom[:, 0]
    unit = float(np.median(best))
    profile = profile._replace(squares=profile.squares / unit)
    # In these coordinates the likelihood is near quadratic, whether the spread is far above chance's or below
    # it.
    chance = float(np.median(2 / profile.freedom))
    logs = np.log(best / unit)
    # Scoring is slow from a spread that is too small, so it starts from about the own estimates' scatter.
    excess = float(np.clip(np.quantile(logs**2, 0.7) - chance, 0, 1)) * (len(own) >= 3)

    def at(x: Array) -> Array:
        return _log_likelihoods(profile, discounts, x[0], chance * math.expm1(x[1]))

    found, value = _maximise(
        at, np.array([0.0, math.log1p(excess / chance)]), discounts, chance, 1 + (len(own) >= 3)
    )
    spread = chance * math.expm1(found[1])
    equal = np.array([found[0] + spread / 4, 0.0])
    if spread and value - discounts @ at(equal) < _BEYOND_DOUBT + discounts.sum():
        equal, of_equal = _maximise(at, equal, discounts, chance, 1)
        if not is_present(value - of_equal):
            found = equal
    return NoiseLaw.lognormal(found[0] + math.log(unit), chance * math.expm1(found[1]))


def _maximise(
    at: Callable[[Array], Array], x: Array, discounts: Array, chance: float, free: int
) -> tuple[Array, float]:
    """Over the first `free` coordinates, by Newton's steps with the scatter of the scores as the information.

    `at` gives each subject's log-likelihood. A parabola then corrects each step's length.
    """
    values = at(x)
    for _ in range(_MAX_STEPS):
        units = np.array([math.sqrt(chance * math.exp(x[1])), 1.0])  # of about one subject's standard error
        changes = _DIFFERENCE * np.eye(2)[:free] * units
        scores = np.array([at(x + change) - values for change in changes]) / _DIFFERENCE
        total = scores @ discounts
        information = (
            (scores * discounts) @ scores.T - np.outer(total, total) / discounts.sum() + np.eye(free)
        )
        step = np.append(np.linalg.solve(information, total), 0)[:2]
        if x[1] + step[1] < 0:
            step = np.array([(total[0] + information[0, 1] * x[1]) / information[0, 0], -x[1]])
        if not step.any() or total @ step[:free] < _CONVERGED:
            break
        step /= max(np.abs(step).max() / 2, 1)
        slope = total @ step[:free]
        tried = {1.0: at(x + step * units)}
        bend = slope - discounts @ (tried[1.0] - values)
        if not 0.35 < bend / slope < 0.65:
            length = float(np.clip(slope / max(2 * bend, 1e-9), 0.02, 4))
            length = min(length, x[1] / -step[1]) if step[1] < 0 else length
            tried[length] = at(np.maximum(x + length * step * units, [-np.inf, 0]))
        length = max(tried, key=lambda length: discounts @ tried[length])
        if not discounts @ (tried[length] - values) > 0:
            break
        x = np.maximum(x + length * step * units, [-np.inf, 0])
        values = tried[length]
    return x, float(discounts @ values)


def noise_law(squares: Array, freedom: Array, discounts: Array) -> NoiseLaw:
    """From sums of squares that hold only noise. The mean is 0 where no subject has a residual.

    The mean is a weighted one of the subjects' mean squares, so that it holds whatever the law's true shape.
    """
    informed = (freedom > 0) & (discounts > 0)
    squares = squares[informed]
    freedom = freedom[informed]
    discounts = discounts[informed]
    mean = float(discounts @ squares / (discounts @ freedom)) if informed.any() else 0.0
    varied = np.flatnonzero(squares > 1e-9 * mean * freedom)  # a constant series has no level to speak of
    if not len(varied):
        return NoiseLaw(mean)
    sample = varied[:: 1 + len(varied) // _SAMPLE]
    law = fit_law(Profile(freedom[sample, None], squares[sample, None]), discounts[sample])
    if not law.weight:
        return NoiseLaw(mean)
    variances = squares / freedom
    chance = np.average(2 / freedom, weights=discounts)
    scatter = (np.average((variances / mean - 1) ** 2, weights=discounts) - chance) / (1 + chance)
    law = replace(law, scatter=float(np.clip(scatter, min(law.spread, 10), 10)))
    return replace(law, mean=float(np.average(variances, weights=discounts * law.effective_freedom(freedom))))
