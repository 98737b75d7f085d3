"""How one subject's noise varies over its locations, learnt from its own visits.

    variance[k] = f(level[k]) expected[k] r[k],    r[k] ~ scaled inverse chi-square with mean 1

This is limma's moderated variance with a trend (Smyth 2004; Law and others 2014). f is a smooth function of
the location's level, as in a visual field, whose damaged locations are noisier. `expected` is the
population's map of noise, where there is one. Both the roughness of f and the spread of r are estimated, so
that even noise is found to be even.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln, softmax

from ovb.base._types import Array
from ovb.inference._lines import Lines
from ovb.posterior._prediction import Forecast
from ovb.posterior._shrinkage import shrunk

_KNOTS = 6  # log f is linear between them
_PENALTIES = np.array([1, 4, 16, 100, 1e5])  # precisions of log f's step from knot to knot; the last is flat
_SCORING_STEPS = 8
_PRIOR_DEGREES = np.array([2.5, 3, 4, 6, 9, 14, 22, 40, 100, 1000])
_SAMPLE = 4000  # locations from which f and the spread of r are estimated
_LAGS = 10
_FEWEST = 4  # locations, for a forecast to tell them apart


def _hats(levels: Array, knots: Array) -> Array:
    return np.stack([np.interp(levels, knots, one) for one in np.eye(len(knots))], axis=-1)


def _log_trend(hats: Array, variances: Array, weights: Array) -> tuple[Array, Array]:
    """A Gamma regression with a log link: its mean and covariance, averaged over the penalties."""
    steps = np.diff(np.eye(_KNOTS), axis=0)
    penalties = _PENALTIES[:, None, None] * (steps.T @ steps)
    information = (hats.T * weights) @ hats + penalties
    inverse = np.linalg.inv(information)
    logs = np.full((len(_PENALTIES), _KNOTS), np.log(np.average(variances, weights=weights)))
    for _ in range(_SCORING_STEPS):
        score = (weights * (variances * np.exp(-logs @ hats.T) - 1)) @ hats
        score -= np.einsum("pab,pb->pa", penalties, logs)
        logs += np.einsum("pab,pb->pa", inverse, score).clip(-1, 1)
    fitted = logs @ hats.T
    evidence = -(fitted + variances * np.exp(-fitted)) @ weights
    evidence -= np.einsum("pa,pab,pb->p", logs, penalties, logs) / 2
    evidence += ((_KNOTS - 1) * np.log(_PENALTIES) - np.linalg.slogdet(information)[1]) / 2
    chances = softmax(evidence)
    mean = chances @ logs
    return mean, np.tensordot(chances, inverse, 1) + ((logs - mean).T * chances) @ (logs - mean)


def _prior_degrees(ratios: Array, degrees: Array) -> float:
    """Of r, by maximum likelihood: a variance over its trend follows a scaled F law."""
    prior = _PRIOR_DEGREES[:, None]
    terms = gammaln((prior + degrees) / 2) - gammaln(prior / 2) + prior / 2 * np.log(prior - 2)
    terms -= (prior + degrees) / 2 * np.log(prior - 2 + degrees * ratios)
    return float(_PRIOR_DEGREES[terms.sum(axis=1).argmax()])


def _redundancy(residuals: Array) -> float:
    """How many locations tell as much of a variance as one independent location would.

    It is 1 + 2 sum rho^2 over the autocorrelations along the locations' order, which needs no graph.
    """
    middle = max((residuals.shape[1] - _SAMPLE) // 2, 0)
    values = np.nan_to_num(residuals[:, middle : middle + _SAMPLE])
    total = np.vdot(values, values)
    lags = range(1, min(_LAGS, values.shape[1] // 4) + 1)
    if not total:
        return 1.0
    squares = [(np.vdot(values[:, lag:], values[:, :-lag]) / total) ** 2 for lag in lags]
    return max(1 + 2 * (sum(squares) - len(lags) / np.count_nonzero(values)), 1.0)


@dataclass(frozen=True, eq=False)
class LocalNoise:
    knots: Array
    log_trend: Array  # at the knots
    factors: Array  # (K,) expected r, whose posterior is a scaled inverse chi-square of this scale
    degrees: Array  # (K,) and of these degrees of freedom
    redundancy: float

    @classmethod
    def of(
        cls, residuals: Array, degrees: Array, levels: Array, expected: Array | float = 1.0
    ) -> LocalNoise | None:
        """None where the residuals are all 0.

        Args:
            residuals: (T, K), NaN at gaps.
            degrees: (K,) of freedom of each location's residuals.
            levels: (K,) each location's mean value.
        """
        variances = np.nansum(residuals**2, axis=0) / np.maximum(degrees, 1) / expected
        known = np.flatnonzero(degrees > 0)
        if not variances[known].any():
            return None
        variances += 1e-4 * np.median(variances[known][variances[known] > 0])  # values at a floor have none
        sample = known[:: -(-len(known) // _SAMPLE)]
        low, high = np.quantile(levels[sample], [0.002, 0.998])
        knots = np.linspace(low, high if high > low else low + 1, _KNOTS)
        hats = _hats(levels[sample], knots)
        redundancy = _redundancy(residuals)

        # The more r varies, the less a location's many visits say of f. So the two are estimated in turn.
        prior = np.inf
        for _ in range(2):
            weights = degrees[sample] / 2 / (1 + degrees[sample] / prior) / redundancy
            log_trend, cov = _log_trend(hats, variances[sample], weights)
            prior = _prior_degrees(variances[sample] * np.exp(-hats @ log_trend), degrees[sample])

        # f is itself estimated. A log variance of d degrees of freedom has the variance 2 / d, and a
        # location's own degrees must not count twice.
        hats = _hats(np.nan_to_num(levels), knots)
        others = (2 / np.vecdot(hats @ cov, hats) - degrees / (1 + degrees / prior) / redundancy).clip(0)
        worth = prior * others / (prior + others)
        ratios = variances * np.exp(-hats @ log_trend)
        total = worth + degrees
        factors = (worth * (1 - 2 / prior) + degrees * ratios) / np.where(total > 0, total, np.nan)
        return cls(knots, log_trend, factors * expected, total, redundancy)

    def at(self, levels: Array) -> Array:
        """Each location's variance at these levels, (..., K)."""
        return np.asarray(np.exp(np.interp(levels, self.knots, self.log_trend)) * self.factors)


def _tail_weight(standardised: Array, redundancy: float) -> float:
    """One over the degrees of freedom of Student's t with these values' kurtosis; 0 unless it is clear."""
    values = standardised[np.isfinite(standardised)]
    excess = np.mean(values**4) / np.mean(values**2) ** 2 - 3
    return float(excess / (6 + 4 * excess)) if excess > 2 * np.sqrt(24 * redundancy / len(values)) else 0.0


def _drift(residuals: Array, times: Array, levels: Array, expected: Array | float) -> Array | float:
    """(T, K) the squared error to expect because locations have slopes of their own, which forecasts ignore.

    Such slopes are too uncertain to improve a forecast, but they widen it with the distance from the data.
    """
    lines = Lines.of(times[:, None], residuals)
    noise = LocalNoise.of(lines.residuals, lines.degrees, levels, expected)
    known = lines.degrees > 0
    if noise is None or np.count_nonzero(known) < _FEWEST:
        return 0.0
    slopes = np.where(known, lines.slopes[0] - lines.slopes[0, known].mean(), np.nan)
    errors = noise.at(levels) * lines.unscaled[0]
    squares = np.nan_to_num(shrunk(slopes, errors)) ** 2
    # What the posterior means leave of the slopes' variance is taken to grow with the noise.
    squares += np.nan_to_num(errors) * max(np.mean(((slopes**2 - squares) / errors)[known]) - 1, 0)
    seen = ~np.isnan(residuals)
    centres = times @ seen / np.maximum(seen.sum(axis=0), 1)
    return np.asarray(squares * seen.any(axis=0) * (times[:, None] - centres) ** 2)


def with_local_noise(
    forecast: Forecast, y: Array, times: Array, expected: Array | float = 1.0, *, has_walks: bool = False
) -> Forecast:
    """The forecast with the subject's noise shared out over the locations, by their visits and levels.

    The model has said how noisy the subject is on average, and that stands. One that `has_walks` has
    also said how its locations drift apart.
    """
    counts = np.count_nonzero(~np.isnan(y), axis=0)
    divisors = np.where(counts > 0, counts, np.nan)
    degrees = (counts - 1).clip(0)
    levels = np.nansum(y, axis=0, dtype=float) / divisors
    residuals = y - forecast.mean
    residuals -= np.nansum(residuals, axis=0) / divisors
    noise = (
        LocalNoise.of(residuals, degrees, levels, expected) if np.count_nonzero(degrees) >= _FEWEST else None
    )
    typical = forecast.noise_sd**2
    tails = 1 / forecast.degrees
    relative = expected
    if noise is not None:
        to_mean = noise.degrees / np.maximum(noise.degrees - 2, noise.degrees / 2)
        seen = degrees > 0
        fitted = noise.at(levels)
        relative = np.nan_to_num(noise.at(forecast.mean) * to_mean / (fitted * to_mean)[seen].mean(), nan=1.0)
        typical = min(typical, np.nansum(residuals**2) / degrees.sum())
        standardised = residuals[:, seen] / np.sqrt((fitted * degrees / divisors)[seen])
        tails = max(tails, 1 / np.median(noise.degrees[seen])) + _tail_weight(standardised, noise.redundancy)
    # The noise enters twice: in the new value, and in the location's estimated mean.
    variance = forecast.sd**2
    share = np.minimum(typical * (1 + np.nan_to_num(1 / divisors)) / variance, 1)
    drift = 0.0 if has_walks else _drift(residuals, times, levels, expected)
    sd = np.sqrt(variance * (1 + share * (relative - 1)) + drift)
    return replace(forecast, sd=sd, degrees=max(1 / tails, 3.0) if tails else np.inf)
