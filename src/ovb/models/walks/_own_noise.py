"""Each subject's own noise variance in the temporal model, by Rao's MINQUE.

The steps have the covariance v N + w S, for the noise variance v and the step variance w. Under working
values that give V, the forms y' V^-1 N V^-1 y and y' V^-1 S V^-1 y have expectations that are linear in (v,
w). Solving for those is unbiased whatever the working values, so a subject's theta cannot pass for its noise.
The traces in those expectations are derivatives of log det V, and the forms those of y' V^-1 y, in the log of
w / v.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from ovb.base._types import Array
from ovb.models._pooled import NoiseLaw

# The ratios w / v, for all or for each subject -> each one's y' V^-1 y and log det V at v = 1, with the
# starts and its coefficients integrated out.
Restricted = Callable[[Array | float], tuple[Array, Array]]

_STEP = 0.05
_RANGE = 1e4  # of the working ratio, either side of 1 for the mean gap
_TRUSTED_STEPS = 20  # a subject with this many gets a working ratio halfway to its own
_SIGNIFICANT = 3.0
_PLAIN = 0.4  # the least scatter of the subjects' variances, over chance's, that is not the approximation's


class OwnNoise(NamedTuple):
    variances: Array  # (n,) unbiased, and so at times negative
    freedom: Array  # what each is worth
    noise: float  # of all subjects together
    step: float


def _equations(restricted: Restricted, ratios: Array | float, counts: Array) -> tuple[Array, Array]:
    """(n, 2, 2) and (n, 2), whose solution is (v, w)."""
    (low, low_det), (squares, log_det), (high, high_det) = (
        restricted(ratios * np.exp(x)) for x in (-_STEP, 0, _STEP)
    )
    of_steps, first = (low - high) / (2 * _STEP), (high_det - low_det) / (2 * _STEP)
    mixed = (high_det - 2 * log_det + low_det) / _STEP**2
    traces = np.array(
        [[counts - first - mixed, mixed * ratios**-1], [mixed / ratios, (first - mixed) / ratios**2]]
    )
    forms = np.array([squares - of_steps, of_steps / ratios])
    return np.moveaxis(traces * (counts > 0), -1, 0), (forms * (counts > 0)).T


def _solved(traces: Array, forms: Array) -> tuple[Array, Array, Array]:
    """v, w and v's degrees of freedom, which are 0 where the two cannot be told apart."""
    (a, b), (_, c) = np.moveaxis(traces, (-2, -1), (0, 1))
    determinant = a * c - b * b
    told = (determinant > 1e-3 * a * c) & (a > 0) & (c > 0)
    inverse = told / np.where(told, determinant, 1)
    noise, step = c * forms[..., 0] - b * forms[..., 1], a * forms[..., 1] - b * forms[..., 0]
    return noise * inverse, step * inverse, np.where(told, determinant / np.where(told, c, 1), 0)


def _common(restricted: Restricted, counts: Array, gap: float) -> tuple[float, float]:
    """One v and w for all the subjects, each positive unless both are 0."""
    noise, step = 1.0, 1 / gap
    for _ in range(3):
        ratio = step / noise
        traces, forms = (part.sum(axis=0) for part in _equations(restricted, ratio, counts))
        noise, step, told = map(float, _solved(traces, forms))
        whole = float(forms[0] + forms[1] * ratio) / max(float(counts.sum()), 1)
        if not told:
            noise, step = whole, whole / gap
        elif noise <= 0:
            noise, step = 0.0, forms[1] / traces[1, 1]
        elif step <= 0:
            noise, step = whole, 0.0
        if not max(noise, step) > 0:
            return 0.0, 0.0
        noise, step = max(noise, step * gap / _RANGE), max(step, noise / gap / _RANGE)
    return noise, step


def own_noise(
    restricted: Restricted, counts: Array, gap: float, common: tuple[float, float] | None
) -> OwnNoise:
    """`counts` are the subjects' free steps. `common` is the population's (v, w), where that is known."""
    noise, step = common or _common(restricted, counts, gap)
    if not noise:
        return OwnNoise(0 * counts, 0 * counts, 0.0, 0.0)
    ratio = step / noise
    ratios: Array | float = ratio
    for last in (False, False, True):
        variances, steps, freedom = _solved(*_equations(restricted, ratios, counts))
        if last or not freedom.any():
            break
        total = np.maximum(variances, 0) + np.maximum(steps, 0) * gap
        trust = counts / (counts + _TRUSTED_STEPS)
        own = np.where(total > 0, np.maximum(steps, 0) * gap / np.where(total > 0, total, 1), 0.5)
        share = np.clip(
            trust * own + (1 - trust) * ratio * gap / (1 + ratio * gap), 1 / _RANGE, 1 - 1 / _RANGE
        )
        ratios = share / (1 - share) / gap
    return OwnNoise(variances, freedom, noise, step)


class LogNoise(NamedTuple):
    """A Gaussian law of the log noise variance.

    An inverse chi-square law would leave no room for quiet subjects, and so take their steps for noise.
    """

    mean: Array
    variance: Array

    @classmethod
    def of(cls, law: NoiseLaw) -> "LogNoise":
        variance = np.log1p(law.scatter)
        return cls(np.log(law.mean) - variance / 2, variance)


def log_noise(law: NoiseLaw, own: Array, freedom: Array) -> LogNoise:
    """Laplace's approximation of each subject's posterior, as if its `own` estimate were a mean square."""
    prior, rough = LogNoise.of(law), law.variances(np.maximum(own, 0) * freedom, freedom)
    own = np.maximum(own, rough / 4)  # an estimate near 0 says only that the noise is small
    mode = np.log(rough)
    for _ in range(8):  # Newton's steps
        squares = freedom / 2 * own * np.exp(-mode)
        precision = squares + 1 / prior.variance
        mode += np.clip((squares - freedom / 2 - (mode - prior.mean) / prior.variance) / precision, -1, 1)
    return LogNoise(mode, 1 / precision)


def _like_lognormal(mean: float, scatter: float) -> NoiseLaw:
    """The law whose logarithm has the mean and variance of `LogNoise.of`."""
    spread = math.log1p(scatter)
    half = 1 / spread + 0.5  # at which the trigamma function is about `spread`
    return NoiseLaw(mean, mean * math.exp(digamma(half) - spread / 2) / half, 0.5 / half, scatter)


def moment_law(found: OwnNoise, discounts: Array) -> NoiseLaw:
    """The subjects' noise levels, which differ only where their scatter is clearly beyond chance."""
    used = (found.freedom >= 1) & (discounts > 0)
    variances, freedom, law = found.variances[used], found.freedom[used], NoiseLaw(found.noise)
    if used.sum() < 3:
        return law
    for _ in range(3):
        weights = discounts[used] * law.worth(freedom)
        mean = float(np.average(variances, weights=weights))
        if not mean > 0:
            return NoiseLaw(found.noise)
        chance = float(np.average(2 / freedom, weights=weights))
        scatter = (float(np.average((variances / mean - 1) ** 2, weights=weights)) - chance) / (1 + chance)
        error = float(np.sqrt(weights**2 @ ((8 + 48 / freedom) / freedom**2)) / weights.sum())
        if not law.weight and scatter < max(_SIGNIFICANT * error, _PLAIN * chance) / (1 + chance):
            return law
        law = _like_lognormal(mean, float(np.clip(scatter, 1e-6, 10)))
    return law
