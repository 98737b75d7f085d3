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

from ovb._types import Array
from ovb.effects.maps._local import LocalEffect

_NEGLIGIBLE = 1e-3  # a share of the variance: the faintest directions of H that sum to less are left out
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


def _terms(effect: LocalEffect, valid: Array) -> Array:
    """(valid locations, 2, r, n): the subjects' terms of T and D, scaled so that the constant term is 1."""
    fit, directions = effect.fit, _directions(effect, valid)
    residuals = fit.residuals + effect.unit_estimate * effect.weights
    scores = fit.visits.total(effect.weights * residuals)
    constant = np.where(valid[..., None], scores**2 @ effect.corrections.mT, np.inf)
    residuals, scores = ((each * constant**-0.5).astype(np.float32) for each in (residuals, scores))
    along = directions @ fit.basis
    mixed = directions @ effect.pull_products @ directions.mT @ along
    pulls = 2 * effect.corrections * (directions @ effect.pulls)
    along, mixed, pulls = (each.astype(np.float32)[:, None] for each in (along, mixed, pulls))
    terms = np.empty((*valid.shape, 2, *pulls.shape[2:]), np.float32)
    for j in range(pulls.shape[2]):
        terms[:, :, 0, j] = fit.visits.total(along[:, :, j] * residuals) if j else scores
        terms[:, :, 1, j] = fit.visits.total(mixed[:, :, j] * residuals) - pulls[:, :, j] * scores
    return terms.reshape(-1, *terms.shape[2:]) if valid.all() else terms[valid]


def resampled_maxima(effect: LocalEffect, valid: Array, signs: Signs) -> Array:
    """(resamples,) the largest `squared_z` over the valid locations."""
    terms, maxima = _terms(effect, valid), np.zeros(signs.resamples)
    freedom = np.broadcast_to(effect.freedom, valid.shape)[valid].astype(np.float32)[:, None]
    step = 1 + _PRODUCT_VALUES // (2 * terms.shape[2] * signs.resamples)
    for start in range(0, len(terms), step):
        part = terms[start : start + step]
        sums = signs.sums(part.reshape(-1, part.shape[-1])).reshape(*part.shape[:-1], -1)
        variance = np.einsum("krb,krb->kb", sums[:, 0], sums[:, 1])
        variance += 1 - _RESOLUTION
        squared_t = np.square(sums[:, 0, 0])
        squared_t /= np.maximum(variance, _RESOLUTION**2, out=variance)
        if len(valid) == 1:  # one design, so the largest t has the largest z
            found = squared_z(squared_t.max(axis=0), effect.freedom[0])
        else:
            found = squared_z(squared_t, freedom[start : start + step]).max(axis=0)
        np.maximum(maxima, found, out=maxima)
    return maxima
