"""Least squares at each location, with a variance from the scatter between subjects.

Arrays hold P designs, each shared by L locations, with the N visits or the n subjects along the last axis.

Visits are first decorrelated as if a subject's values at a location were its own level plus noise. That
working model only weights the visits: the variance holds whether or not it is right.

In coordinates in which the design's columns are orthonormal, subject i has the information S_i, and these
sum to the identity. For a contrast w of length 1, let u_i be w' times the subject's residual score. Under the
working model u_i has the variance d_i - h_i' h_i, with h_i = S_i w and d_i = w' S_i w, while the estimate's
is the sum of the d_i. So sum_i c_i u_i^2 is unbiased, with c_i = d_i / (d_i - h_i' h_i). That is Bell and
McCaffrey's CR2 where subjects have one visit or equal designs, and needs no matrix root for each subject and
location. The degrees of freedom are theirs: tr(G)^2 / tr(G^2), with G the covariance of the sqrt(c_i) u_i.
"""

from __future__ import annotations

import numpy as np

from ovb.base._types import Array
from ovb.population.maps._survey import Visits

_COLLINEAR = 1e-13  # an eigenvalue of the columns' correlations that rounding alone can leave
_ORTHOGONAL = 1e-6  # a cosine that counts as zero
_FULL_LEVERAGE = 1 - 1e-6
_ROUNDING = 1e-11  # of the values' size: a smaller standard error means that they are constant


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

    def __init__(self, design: Array, y: Array, visits: Visits, ratio: float) -> None:
        self.visits, self.seen = visits, ~np.isnan(y[:, :1])
        if not self.seen.all():
            design, y = design * self.seen, np.where(self.seen, y, 0)
        self.used = np.asarray(design.any(axis=(0, 2)))  # with labels, most columns are 0 in any one place
        self._design, self._y = design[:, self.used], y
        design, y = (_decorrelated(each, self.seen, visits, ratio) for each in (self._design, y))
        gram = design @ design.mT
        lengths = np.sqrt(gram.diagonal(axis1=1, axis2=2))
        self._scales = 1 / np.where(
            lengths > 0, lengths, np.where(lengths.any(axis=0), lengths.max(axis=0), 1)
        )
        values, vectors = np.linalg.eigh(gram * self._scales[:, :, None] * self._scales[:, None])
        kept = (values > _COLLINEAR * len(self.used))[:, None]
        self._null = vectors * ~kept
        self.root = self._scales[:, :, None] * vectors * kept / np.sqrt(np.where(kept, values[:, None], 1))
        self.basis = self.root.mT @ design  # (P, q, N), with rows that are orthonormal or 0
        self.coordinates = y @ self.basis.mT  # (P, L, q)
        self.residuals = y - self.coordinates @ self.basis
        self.rounding = _ROUNDING * np.linalg.norm(self.coordinates, axis=-1)

    def identifies(self, contrast: Array) -> Array:
        """(P,)"""
        scaled = contrast[self.used] * self._scales
        overlap = np.linalg.norm(scaled[:, None] @ self._null, axis=(1, 2))
        return (overlap <= _ORTHOGONAL * np.linalg.norm(scaled, axis=1)) & ~contrast[~self.used].any()

    @property
    def parameters(self) -> Array:
        """(P, L, used columns)"""
        return self.coordinates @ self.root.mT

    def variance_ratios(self) -> Array:
        """The variance of the subjects' levels over that of the noise, by moments, where there are both."""
        visits = self.visits
        residuals, counts = self._y - self.parameters @ self._design, visits.total(self.seen.astype(float))
        present = np.count_nonzero(counts, axis=-1)
        means = visits.total(residuals) / np.maximum(counts, 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            within = ((residuals - visits.repeat(means) * self.seen) ** 2).sum(axis=-1)
            noise = within / (counts.sum(axis=-1) - present)
            ratios = (
                (means**2).sum(axis=-1) / noise - ((counts > 0) / np.maximum(counts, 1)).sum(axis=-1)
            ) / present
        return ratios[~np.isnan(ratios) & (counts.sum(axis=-1) > present)]


class LocalEffect:
    """One contrast of a fit. `valid`, `estimate` and `se` are (P, L), and `freedom` is (P, 1)."""

    def __init__(self, fit: LocalFit, contrast: Array) -> None:
        self.fit, total = fit, fit.visits.total
        direction = contrast[fit.used] @ fit.root
        length = np.linalg.norm(direction, axis=1, keepdims=True)
        self.direction = (direction / np.where(length > 0, length, 1))[:, None]  # w, (P, 1, q)
        self.weights = self.direction @ fit.basis  # of the visits' values in the estimate
        self.pulls = total(self.weights * fit.basis)  # h, (P, q, n)
        shares, lost = total(self.weights**2), (self.pulls**2).sum(axis=1, keepdims=True)
        # A subject who alone determines a parameter leaves no residual, so the others' scatter stands in.
        free = (lost < _FULL_LEVERAGE * shares) & (shares > _ORTHOGONAL**2)
        measured = (shares * free).sum(axis=-1, keepdims=True)
        self.corrections = free * shares / np.where(free, (shares - lost) * measured, 1)  # c, (P, 1, n)
        self.pull_products = (self.pulls * self.corrections) @ self.pulls.mT
        square = (self.corrections**2 * shares * (shares - 2 * lost)).sum(axis=-1)
        square += (self.pull_products**2).sum(axis=(1, 2))[:, None]
        self.freedom = 1 / np.clip(square, 1 / shares.shape[-1], 1)
        self.unit_estimate = fit.coordinates @ self.direction.mT  # (P, L, 1)
        unit_se = np.sqrt(total(self.weights * fit.residuals) ** 2 @ self.corrections.mT)[..., 0]
        self.estimate, self.se = length * self.unit_estimate[..., 0], length * unit_se
        self.valid = fit.identifies(contrast)[:, None] & (measured[..., 0] > 0.5) & (unit_se > fit.rounding)
