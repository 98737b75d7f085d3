"""How much the subjects' noise variances differ, from each one's own sum of squares.

Under a scaled inverse chi-square law, a subject's mean square over the law's scale follows an F law (Smyth,
2004). The subjects get noise levels of their own only where that fits clearly better than one level for all.
"""

import numpy as np
from scipy.special import betaln, chdtri, gammaln

from ovb.base._types import Array
from ovb.models._pooled import NoiseLaw

_EVIDENCE = 3.0  # in the log-likelihood; equal levels reach it in under 1% of studies
_WEIGHTS = np.geomspace(1e-5, 0.5, 40)  # one over the law's degrees of freedom
_SAMPLE = 20_000


def _best_law(variances: Array, freedom: Array, weights: Array) -> tuple[float, float, float]:
    """The log-likelihood's gain over one level, the scale and the weight, for `variances` with mean 1."""
    half = freedom / 2
    prior = 0.5 / _WEIGHTS[:, None]
    scales = np.full_like(prior, np.exp(weights @ np.log(variances) / weights.sum()))
    for _ in range(8):  # Newton's steps in the logarithm, in which the likelihood is concave
        share = half * variances / (half * variances + prior * scales)
        score = ((prior + half) * share - half) @ weights
        bend = ((prior + half) * share * (1 - share)) @ weights
        scales *= np.exp(np.clip(score / bend, -1, 1))[:, None]
    halves, kinds = np.unique(half, return_inverse=True)
    constants = -(betaln(halves, prior) - gammaln(halves)) @ np.bincount(kinds, weights)
    rate = prior * scales
    gains = constants - (half * np.log(rate) + (prior + half) * np.log1p(half * variances / rate)) @ weights
    best = int(gains.argmax())
    return float(gains[best] + weights @ (half * variances)), float(scales[best, 0]), float(_WEIGHTS[best])


def noise_law(squares: Array, freedom: Array, discounts: Array) -> NoiseLaw:
    """The mean is 0 where no subject has a residual."""
    informed = (freedom > 0) & (discounts > 0)
    squares = squares[informed]
    freedom = freedom[informed]
    discounts = discounts[informed]
    mean = float(discounts @ squares / (discounts @ freedom)) if informed.any() else 0.0
    varied = np.flatnonzero(squares > 1e-9 * mean * freedom)  # a constant series has no level to speak of
    if len(varied) < 3:
        return NoiseLaw(mean)
    sample = varied[:: 1 + len(varied) // _SAMPLE]
    unit = float(discounts[sample] @ squares[sample] / (discounts[sample] @ freedom[sample]))
    gain, scale, weight = _best_law(
        squares[sample] / freedom[sample] / unit, freedom[sample], discounts[sample]
    )
    if gain < _EVIDENCE:
        return NoiseLaw(mean)
    variances = squares / freedom
    chance = np.average(2 / freedom, weights=discounts)
    scatter = (np.average((variances / mean - 1) ** 2, weights=discounts) - chance) / (1 + chance)
    law = NoiseLaw(mean, scale * unit, weight, float(np.clip(scatter, 2 * weight, 10)))
    mean = float(np.average(variances, weights=discounts * law.effective_freedom(freedom)))
    return NoiseLaw(mean, law.scale, weight, law.scatter)


def noise_range(law: NoiseLaw) -> dict[str, float]:
    """The 5th and 95th percentiles of the subjects' noise, as standard deviations."""
    variances = np.full(2, law.mean)
    if law.weight:
        variances = law.scale / law.weight / chdtri(1 / law.weight, [0.05, 0.95])
    return dict(zip(("noise_sd_low", "noise_sd_high"), np.sqrt(variances).tolist(), strict=True))
