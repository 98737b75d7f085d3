"""The largest statistic of a map under the null hypothesis, by a wild bootstrap over subjects.

A resample multiplies all of a subject's residuals, at every visit and location, by one random sign s_i. They
are the residuals of the fit in which the effect is 0. Each resample is fitted and studentised anew. In the
notation of `_local`, with r_i the subject's residual score and T = sum_i s_i r_i, the estimate is w' T, and

    variance = sum_i c_i (s_i w' r_i - h_i' T)^2 = sum_i c_i (w' r_i)^2 + T' D,
    D = sum_i s_i (H r_i - 2 c_i (w' r_i) h_i),   H = sum_i c_i h_i h_i'.

T and D are linear in the signs, so all resamples at many locations are one matrix product. Only their parts
in the span of H matter, which has one or two dimensions in a balanced design, however many its columns.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ovb.base._types import Array
from ovb.population.maps._local import LocalEffect

_NEGLIGIBLE = 1e-3  # a share of the variance: the faintest directions of H that sum to less are left out
_ROUNDING = 1e-9
_SLAB = 1024  # subjects whose signs are unpacked together
_PRODUCT_VALUES = 2**20
# Single precision cannot resolve a smaller share of the variance. Taking it off also makes the resample
# that repeats the data count as at least as extreme as they are.
_RESOLUTION = 1e-5


def squared_z(squared_t: Array, freedom: Array) -> Array:
    """Wallace's approximation. It lets locations with few subjects, and so long tails, compete fairly."""
    return np.log1p(squared_t / freedom) * (freedom * ((8 * freedom + 1) / (8 * freedom + 3)) ** 2)


class Signs:
    """A random sign for each subject and resample. They follow the subjects' names, not their order."""

    def __init__(self, names: Sequence[str], resamples: int, seed: int) -> None:
        self.resamples = resamples
        drawn = np.random.default_rng(seed).integers(
            256, size=(len(names), -(-resamples // 8)), dtype=np.uint8
        )
        self._bits = np.empty_like(drawn)
        self._bits[sorted(range(len(names)), key=names.__getitem__)] = drawn
        self._slab = lru_cache(4)(self._unpacked)

    def _unpacked(self, start: int) -> Array:
        bits = np.unpackbits(self._bits[start : start + _SLAB], axis=1, count=self.resamples)
        return (1 - 2 * bits.view(np.int8)).astype(np.float32)

    def sums(self, terms: Array) -> Array:
        """(rows, resamples) signed sums of (rows, n) terms."""
        sums = terms[:, :_SLAB] @ self._slab(0)
        for start in range(_SLAB, len(self._bits), _SLAB):
            sums += terms[:, start : start + _SLAB] @ self._slab(start)
        return sums


def _directions(effect: LocalEffect, valid: Array) -> Array:
    """(P, r, q): w, and then the rest of the span of H, orthonormal or 0."""
    w = effect.direction
    across = np.eye(w.shape[-1]) - w.mT @ w
    values, vectors = np.linalg.eigh(across @ effect.pull_products @ across)
    kept = (values.cumsum(axis=1) > _NEGLIGIBLE) & valid.any(axis=1, keepdims=True)
    return np.concatenate([w, (vectors.mT * kept[:, :, None])[:, kept.any(axis=0)]], axis=1)


class _Sums:
    """T and D along the `_directions`, scaled so that the variance's constant term is 1."""

    def __init__(self, effect: LocalEffect, valid: Array) -> None:
        fit, visits, directions = effect.fit, effect.fit.visits, _directions(effect, valid)
        # Each is a signed sum of the visits' residuals, with these (P, r, N) weights.
        along = directions @ fit.basis
        back = directions @ effect.pull_products @ directions.mT @ along
        back -= 2 * visits.repeat(effect.corrections * (directions @ effect.pulls)) * effect.weights
        # Where a group's subjects share a design, D is a multiple of T, which saves half of the product.
        self.rank, multiple = along.shape[1], back[0] @ along[0].T
        shortcut = len(along) == 1 and np.abs(back - multiple @ along).max() < _ROUNDING * np.abs(back).max()
        self._multiple = multiple.astype(np.float32) if shortcut else None
        weights = (along if shortcut else np.concatenate([along, back], axis=1)).astype(np.float32)
        residuals = fit.residuals + effect.unit_estimate * effect.weights
        constant = visits.total(effect.weights * residuals) ** 2 @ effect.corrections.mT
        residuals = np.multiply(
            residuals, np.where(valid[..., None], constant, np.inf) ** -0.5, dtype=np.float32
        )
        terms = visits.total(weights[:, None] * residuals[:, :, None])
        self._terms = terms.reshape(-1, *terms.shape[2:]) if valid.all() else terms[valid]

    def squared_t(self, locations: slice, signs: Signs) -> Array:
        """(locations, resamples), among the valid locations."""
        terms = self._terms[locations]
        sums = signs.sums(terms.reshape(-1, terms.shape[-1])).reshape(*terms.shape[:-1], -1)
        along = sums[:, : self.rank]
        if self._multiple is None:
            variance = np.einsum("krb,krb->kb", along, sums[:, self.rank :])
        else:
            variance = np.einsum(
                "krb,krb->kb", along, self._multiple @ along if self.rank > 1 else self._multiple * along
            )
        variance += 1 - _RESOLUTION
        return np.divide(
            np.square(along[:, 0]), np.maximum(variance, _RESOLUTION**2, out=variance), out=variance
        )


def resampled_maxima(effect: LocalEffect, valid: Array, signs: Signs, so_far: Array) -> Array:
    """(resamples,) the largest `squared_z`: of the valid locations, or `so_far`."""
    sums, maxima = _Sums(effect, valid), so_far.copy()
    freedom = np.broadcast_to(effect.freedom, valid.shape)[valid]
    step = 1 + _PRODUCT_VALUES // (2 * sums.rank * signs.resamples)
    for start in range(0, len(freedom), step):
        squared_t = sums.squared_t(slice(start, start + step), signs)
        rising = np.flatnonzero(squared_t.max(axis=0) > maxima)  # z is below t, so few resamples can change
        found = squared_z(squared_t[:, rising], freedom[start : start + step, None])
        maxima[rising] = np.maximum(maxima[rising], found.max(axis=0))
    return maxima
