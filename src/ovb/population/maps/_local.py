"""Least squares at each location, with a variance from the scatter between nests.

Arrays hold P designs, each shared by L locations, with the N visits or the n nests along the last axis.

Visits are first decorrelated as if a subject's values at a location were its own level plus noise. That
working model only weights the visits: the variance holds whether or not it is right.

In coordinates in which the design's columns are orthonormal, nest i has the information S_i, and these
sum to the identity. For a contrast w of length 1, let u_i be w' times the nest's residual score. Under the
working model u_i has the variance d_i - h_i' h_i, with h_i = S_i w and d_i = w' S_i w, while the estimate's
is the sum of the d_i. So sum_i c_i u_i^2 is unbiased, with c_i = d_i / (d_i - h_i' h_i). That is Bell and
McCaffrey's CR2 where nests have one visit or equal designs, and needs no matrix root for each nest and
location.

The values are departures from their visits' levels. The estimate adds the row for the whole image, and the
variance adds each nest's influence U_i on that row: it is sum_i (sqrt(c_i) u_i + U_i)^2.

Bell and McCaffrey's degrees of freedom are tr(G)^2 / tr(G^2), with G the covariance of the sqrt(c_i) u_i.
They assume that groups have equal variances. If group k has the part v_k of the variance, and nu_k such
degrees of freedom, Welch's are (sum v_k)^2 / sum (v_k^2 / nu_k). These are too many just where a small
group's variance comes out too low, so they are also found from the v_k that are typical of the map. The least
of the three counts.
"""

from __future__ import annotations

import numpy as np

from ovb.base._types import Array
from ovb.models._quadratic import COLLINEAR, ORTHOGONAL
from ovb.population._sandwich import FULL_LEVERAGE
from ovb.population.maps._rows import Regression, Row
from ovb.population.maps._survey import Visits

_ROUNDING = 1e-11  # of the departures' size: a smaller standard error means that they are constant
_CANCELLED = 1e-5  # of the image-wide standard error: single precision leaves as much where the two cancel


def _decorrelated(values: Array, seen: Array, visits: Visits, ratio: float) -> Array:
    """(I + ratio 11')^-1/2 times each subject's values, which are 0 where not seen."""
    if not ratio:
        return values
    counts = visits.total(seen.astype(float))
    share = (1 - (1 + ratio * counts) ** -0.5) / np.maximum(counts, 1)
    return values - visits.repeat(share * visits.total(values)) * seen


class LocalFit:
    """Args:
    design: (P, q, N).
    y: (P, L, N), with NaN at the same visits for all L.
    ratio: the working variance of a subject's level, over that of the noise.
    """

    def __init__(self, design: Array, y: Array, regression: Regression, ratio: float) -> None:
        self.regression = regression
        self.seen = ~np.isnan(y[:, :1])
        if not self.seen.all():
            design = design * self.seen
            y = np.where(self.seen, y, 0)
        self.used = np.asarray(design.any(axis=(0, 2)))  # with labels, most columns are 0 in any one place
        self._design = design[:, self.used]
        self._y = y
        design = self._weighted(self._design, ratio)
        y = self._weighted(y, ratio)
        self._gram = design @ design.mT
        lengths = np.sqrt(self._gram.diagonal(axis1=1, axis2=2))
        longest = np.where(lengths.any(axis=0), lengths.max(axis=0), 1)
        self._scales = 1 / np.where(lengths > 0, lengths, longest)
        values, vectors = np.linalg.eigh(self._gram * self._scales[:, :, None] * self._scales[:, None])
        kept = (values > COLLINEAR)[:, None]
        self._null = vectors * ~kept
        self.root = self._scales[:, :, None] * vectors * kept / np.sqrt(np.where(kept, values[:, None], 1))
        self.basis = self.root.mT @ design  # (P, q, N), with rows that are orthonormal or 0
        self.coordinates = y @ self.basis.mT  # (P, L, q)
        self.residuals = y - self.coordinates @ self.basis
        self.rounding = _ROUNDING * np.linalg.norm(self.coordinates, axis=-1)

    def _weighted(self, values: Array, ratio: float) -> Array:
        visits = self.regression.visits
        discounts = self.regression.sample.weights
        values = _decorrelated(values, self.seen, visits, ratio)
        return values if discounts.min() == 1 else values * visits.repeat(np.sqrt(discounts))

    def identifies(self, contrast: Array) -> Array:
        """(P,) `estimable`, for all the designs at once."""
        scaled = contrast[self.used] * self._scales
        overlap = np.linalg.norm(scaled[:, None] @ self._null, axis=(1, 2))
        return (overlap <= ORTHOGONAL * np.linalg.norm(scaled, axis=1)) & ~contrast[~self.used].any()

    @property
    def parameters(self) -> Array:
        """(P, L, used columns)"""
        return self.coordinates @ self.root.mT

    def image_wide(self, directions: Array) -> Array:
        """(P, r, n): the nests' influence on the population's fit, along (P, r, q) directions."""
        return directions @ self.root.mT @ self._gram @ self.regression.influence[self.used]

    def variance_ratios(self) -> Array:
        """The variance of the subjects' levels over that of the noise, by moments, where there are both."""
        visits = self.regression.visits
        residuals = self._y - self.parameters @ self._design
        counts = visits.total(self.seen.astype(float))
        present = np.count_nonzero(counts, axis=-1)
        means = visits.total(residuals) / np.maximum(counts, 1)
        chance = ((counts > 0) / np.maximum(counts, 1)).sum(axis=-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            within = ((residuals - visits.repeat(means) * self.seen) ** 2).sum(axis=-1)
            noise = within / (counts.sum(axis=-1) - present)
            ratios = ((means**2).sum(axis=-1) / noise - chance) / present
        return ratios[~np.isnan(ratios) & (counts.sum(axis=-1) > present)]


def _welch(parts: Array, freedoms: Array) -> Array:
    """From the strata's parts of a variance, along the last axis, and their degrees of freedom."""
    square = np.einsum("...k,...k,...k->...", parts, parts, 1 / freedoms)
    return np.asarray(np.einsum("...k->...", parts) ** 2 / np.where(square > 0, square, np.inf))


class LocalEffect:
    """One row of a fit. `valid`, `estimate` and `se` are (P, L). Names in `unit_` are per length of w."""

    def __init__(self, fit: LocalFit, row: Row) -> None:
        self.fit = fit
        total = fit.regression.nests.total
        direction = row.contrast[fit.used] @ fit.root
        length = np.linalg.norm(direction, axis=1, keepdims=True)
        length[length == 0] = 1
        self.direction = (direction / length)[:, None]  # w, (P, 1, q)
        self.weights = self.direction @ fit.basis  # of the visits' values in the estimate
        self.pulls = total(self.weights * fit.basis)  # h, (P, q, n)
        self.shares = total(self.weights**2)  # d, (P, 1, n)
        self._lost = (self.pulls**2).sum(axis=1, keepdims=True)
        # A nest that alone determines a parameter leaves no residual, so the others' scatter stands in.
        free = (self._lost < FULL_LEVERAGE * self.shares) & (self.shares > COLLINEAR)
        measured = (self.shares * free).sum(axis=-1, keepdims=True)
        self.corrections = free * self.shares / np.where(free, (self.shares - self._lost) * measured, 1)  # c
        self.pull_products = (self.pulls * self.corrections) @ self.pulls.mT
        # The image-wide influence is corrected already, so it is divided by the sqrt(c) that it will meet.
        self.uncorrected = np.where(free, self.corrections, 1) ** -0.5
        influence = row.contrast @ fit.regression.influence / length[..., None]  # U, (P, 1, n)
        self.scores = total(self.weights * fit.residuals)  # u, (P, L, n)
        self.scores += influence * self.uncorrected
        self.outside = influence**2 * ~free  # the variance from nests that tell nothing at the location
        strata = fit.regression.strata
        self._parts = self.scores**2 @ (self.corrections.mT * strata) + self.outside @ strata
        unit_se = np.sqrt(np.einsum("plk->pl", self._parts))
        self.unit_estimate = fit.coordinates @ self.direction.mT + row.value / length[..., None]  # (P, L, 1)
        self.estimate = length * self.unit_estimate[..., 0]
        self.se = length * unit_se
        rounding = fit.rounding + _CANCELLED * np.linalg.norm(influence, axis=-1)
        self.valid = fit.identifies(row.contrast)[:, None] & (measured[..., 0] > 0.5) & (unit_se > rounding)

    def _moments(self) -> tuple[Array, Array, Array]:
        """Under the working model: the strata's parts of the variance, their freedoms, and the whole's."""
        regression = self.fit.regression
        scaled = self.corrections * regression.sample.nest_weights
        means = scaled * (self.shares - self._lost) @ regression.strata  # (P, 1, strata)
        squares = scaled**2 * self.shares * (self.shares - 2 * self._lost) @ regression.strata
        pulls = self.pulls * np.sqrt(scaled)
        products = np.stack(
            [own @ own.mT for own in (pulls[..., each > 0] for each in regression.strata.T)], -1
        )
        whole = squares.sum(axis=-1) + (products.sum(axis=-1) ** 2).sum(axis=(1, 2))[:, None]
        squares += (products**2).sum(axis=(1, 2))[:, None]
        own = np.maximum(means**2 / np.where(squares > 0, squares, np.inf), 1)
        return means, own, means.sum(axis=-1) ** 2 / np.where(whole > 0, whole, np.inf)

    def relative_variances(self) -> Array:
        """(valid locations, strata) each stratum's variance over the pooled one; NaN where it has no part."""
        means, freedoms, _ = self._moments()
        informs = means > ORTHOGONAL * means.sum(axis=-1, keepdims=True)
        variances = (self._parts / np.where(informs, means, np.nan))[self.valid]
        weights = np.broadcast_to(freedoms * informs, self._parts.shape)[self.valid]
        pooled = np.nansum(variances * weights, axis=1, keepdims=True)
        return np.asarray(
            variances * weights.sum(axis=1, keepdims=True) / np.where(pooled > 0, pooled, np.nan)
        )

    def freedom(self, typical: Array) -> Array:
        """(P, L) degrees of freedom, given the map's `typical` relative variances."""
        means, freedoms, freedom = self._moments()
        if len(typical) > 1:
            freedom = np.minimum(freedom, _welch(means * typical, freedoms))
            freedom = np.minimum(freedom, _welch(self._parts, freedoms))
        return np.broadcast_to(np.clip(freedom, 1, self.shares.shape[-1]), self.valid.shape)
