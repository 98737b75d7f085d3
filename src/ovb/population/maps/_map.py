"""One effect at every location, with its p-values."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.population.maps._bootstrap import squared_z
from ovb.study._domain import Domain, ImageDomain

QUANTITIES = ("subjects", "estimate", "se", "p", "p_fdr", "p_fwe", "z", "df", "lower", "upper")


@dataclass(frozen=True, eq=False)
class EffectMap:
    """A row of effects.csv at each location. All but `subjects` is NaN where it cannot be estimated.

    The arrays follow `space.units`. For images, `image` puts one on the subjects' grid.
    """

    term: str
    group: str
    space: Domain = field(repr=False)
    subjects: Array = field(repr=False)  # that inform the row there
    estimate: Array = field(repr=False)
    se: Array = field(repr=False)
    df: Array = field(repr=False)  # the degrees of freedom of estimate / se
    maxima: Array = field(repr=False)  # each resample's largest `squared_z`, sorted

    @property
    def t(self) -> Array:
        return self.estimate.astype(float) / self.se

    @property
    def p(self) -> Array:
        """Two-sided, and not corrected."""
        return 2 * stdtr(self.df.astype(float), -np.abs(self.t))

    @property
    def z(self) -> Array:
        """The standard normal value with the p-value and the sign of t."""
        p, t = self.p, self.t
        return np.sign(t) * np.where(p > 1e-300, -ndtri(p / 2), np.sqrt(squared_z(t**2, self.df)))

    @property
    def p_fdr(self) -> Array:
        """Benjamini and Hochberg's: the least false discovery rate at which the location is a finding."""
        p = self.p
        order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
        scaled = p[order] * len(order) / np.arange(1, len(order) + 1)
        p[order] = np.minimum.accumulate(scaled[::-1])[::-1]
        return p

    @property
    def p_fwe(self) -> Array:
        """The share of resamples, with the data as one, in which any location is at least as extreme."""
        below = np.searchsorted(self.maxima, squared_z(self.t**2, self.df))
        return np.maximum((len(self.maxima) + 1 - below) / (len(self.maxima) + 1), self.p)

    @property
    def _margin(self) -> Array:
        freedoms, places = np.unique(self.df, return_inverse=True)
        return stdtrit(freedoms, 0.975)[places] * self.se

    @property
    def lower(self) -> Array:
        """With `upper`, the 95% interval at each location on its own."""
        return self.estimate - self._margin

    @property
    def upper(self) -> Array:
        return self.estimate + self._margin

    def image(self, quantity: str = "z") -> Any:
        """One of the arrays, by name, as a nibabel image in register with the subjects'."""
        if quantity not in QUANTITIES:
            raise InputError(f"a map has {', '.join(QUANTITIES)}, not {quantity!r}")
        if not isinstance(self.space, ImageDomain):
            raise InputError("the locations are units, not voxels, so there is no image")
        return self.space.image(getattr(self, quantity), quantity=quantity)
