"""The largest statistic of a map under the null hypothesis, by a wild bootstrap over nests.

A resample multiplies all of a nest's residuals, at every visit and location, by one random sign s_i. They
are the residuals of the fit in which the effect is 0. Each resample is fitted and studentised anew. In the
notation of `_local`, let r_i be the nest's residual score plus its influence on the image-wide fit, and
T = sum_i s_i r_i. The estimate is w' T, and

    variance = sum_i c_i (s_i w' r_i - h_i' T)^2 = sum_i c_i (w' r_i)^2 + T' D,
    D = sum_i s_i (H r_i - 2 c_i (w' r_i) h_i),   H = sum_i c_i h_i h_i'.

T and D are linear in the signs, so all resamples at many locations are one matrix product. Only their parts
in the span of H matter, which has one or two dimensions in a balanced design, however many its columns.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from ovb.base._types import Array
from ovb.population.maps._local import LocalEffect

_NEGLIGIBLE = 1e-3  # a share of the variance: the faintest directions of H that sum to less are left out
_ROUNDING = 1e-9
_SLAB = 1024  # nests whose signs are unpacked together
_PRODUCT_VALUES = 2**20
# Single precision cannot resolve a smaller share of the variance. Taking it off also makes the resample
# that repeats the data count as at least as extreme as they are.
_RESOLUTION = 1e-5


def _wallace_factor(freedom: Array) -> Array:
    return freedom * ((8 * freedom + 1) / (8 * freedom + 3)) ** 2


def squared_z(squared_t: Array, freedom: Array) -> Array:
    """Wallace's approximation. It lets locations with few subjects, and so long tails, compete fairly."""
    return np.log1p(squared_t / freedom) * _wallace_factor(freedom)


def _raise_maxima(maxima: Array, squared_t: Array, freedom: Array) -> None:
    """To the largest `squared_z` of (locations, resamples) values.

    z grows with t and with the degrees of freedom. So the largest t bounds each maximum from below, and only
    a t that would pass that bound at the most degrees of freedom needs a logarithm.
    """
    largest = squared_t.max(axis=0)
    np.maximum(maxima, squared_z(largest, freedom.min()), out=maxima)
    most = freedom.max()
    needed = most * np.expm1(maxima / _wallace_factor(most))
    rising = np.flatnonzero(largest > needed)
    locations, among = np.nonzero(squared_t[:, rising] > needed[rising])
    resamples = rising[among]
    np.maximum.at(maxima, resamples, squared_z(squared_t[locations, resamples], freedom[locations]))


class Signs:
    """A random sign for each nest and resample. They follow the nests' names, not their order."""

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


def _equal(first: Array, second: Array) -> bool:
    return bool(np.abs(first - second).max() <= _ROUNDING * np.abs(first).max())


class _Sums:
    """T and D along the `_directions`, scaled so that the variance's constant term is 1."""

    def __init__(self, effect: LocalEffect, valid: Array) -> None:
        fit = effect.fit
        nests = fit.regression.nests
        directions = _directions(effect, valid)
        self.rank = directions.shape[1]
        products = directions @ effect.pull_products @ directions.mT
        pulls = directions @ effect.pulls
        # r_i has two parts: a sum of the visits' residuals with (P, r, N) weights, and (P, r, n) numbers.
        weights = directions @ fit.basis
        wide = fit.image_wide(directions) * effect.uncorrected
        back_weights = products @ weights - 2 * nests.repeat(effect.corrections * pulls) * weights[:, :1]
        back_wide = products @ wide - 2 * effect.corrections * pulls * wide[:, :1]
        # Where a group's nests share a design, D is a multiple of T, which saves half of the product.
        multiple = back_weights[0] @ weights[0].T
        pairs = (back_weights, weights), (back_wide, wide)
        if len(weights) == 1 and all(_equal(back, multiple @ along) for back, along in pairs):
            self._multiple: Array | None = multiple.astype(np.float32)
        else:
            self._multiple = None
            weights = np.concatenate([weights, back_weights], axis=1)
            wide = np.concatenate([wide, back_wide], axis=1)
        null_scores = effect.scores + effect.unit_estimate * effect.shares
        constant = null_scores**2 @ effect.corrections.mT + effect.outside.sum(axis=-1, keepdims=True)
        scale = np.where(valid[..., None], constant, np.inf) ** -0.5
        residuals = np.multiply(
            fit.residuals + effect.unit_estimate * effect.weights, scale, dtype=np.float32
        )
        terms = nests.total(weights.astype(np.float32)[:, None] * residuals[:, :, None])
        terms += np.multiply(wide[:, None], scale[..., None], dtype=np.float32)
        self._terms = terms.reshape(-1, *terms.shape[2:]) if valid.all() else terms[valid]

    def resampled(self, locations: slice, signs: Signs) -> tuple[Array, Array]:
        """The estimates and their variances, (locations, resamples), among the valid locations."""
        terms = self._terms[locations]
        sums = signs.sums(terms.reshape(-1, terms.shape[-1])).reshape(*terms.shape[:-1], -1)
        along = sums[:, : self.rank]
        if self._multiple is None:
            back = sums[:, self.rank :]
        else:
            back = self._multiple @ along if self.rank > 1 else self._multiple * along
        variance = np.einsum("krb,krb->kb", along, back)
        variance += 1 - _RESOLUTION
        return along[:, 0], np.maximum(variance, _RESOLUTION**2, out=variance)


def resampled_maxima(
    effect: LocalEffect,
    valid: Array,
    freedom: Array,
    signs: Signs,
    so_far: Array,
    collect: Callable[[slice, Array], None] | None = None,
) -> Array:
    """(resamples,) the largest `squared_z`: of the valid locations, whose `freedom` this is, or `so_far`.

    `collect` is given the signed t of every resample, for a slice of the valid locations at a time.
    """
    sums = _Sums(effect, valid)
    maxima = so_far.copy()
    step = 1 + _PRODUCT_VALUES // (2 * sums.rank * signs.resamples)
    for start in range(0, len(freedom), step):
        some = slice(start, start + step)
        estimates, variances = sums.resampled(some, signs)
        if collect:
            collect(some, estimates / np.sqrt(variances))
        _raise_maxima(maxima, np.divide(np.square(estimates), variances, out=variances), freedom[some])
    return maxima
