"""One effect at every location, with its p-values."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.population.maps._bootstrap import squared_z
from ovb.study._domain import Domain, ImageDomain

QUANTITIES = ("subjects", "estimate", "se", "p", "p_fdr", "p_fwe", "z", "df", "lower", "upper")
ENHANCED = ("tfce", "p_tfce")  # what --tfce adds
LEVEL = 0.05  # of the corrected p-values that count as findings
MAX_PEAKS = 20


@dataclass(frozen=True, eq=False)
class EffectMap:
    """A row of effects.csv at each location. All but `subjects` is NaN where it cannot be estimated.

    The arrays follow the locations of `space`. For images, `image` puts one on the subjects' grid or mesh.
    """

    term: str
    group: str
    space: Domain = field(repr=False)
    subjects: Array = field(repr=False)  # that inform the row there
    estimate: Array = field(repr=False)
    se: Array = field(repr=False)
    df: Array = field(repr=False)  # the degrees of freedom of estimate / se
    maxima: Array = field(repr=False)  # each resample's largest `squared_z`, sorted
    tfce: Array | None = field(default=None, repr=False)  # the signed score of `_tfce`, if it was asked for
    p_tfce: Array | None = field(default=None, repr=False)  # its family-wise p-value

    @property
    def quantities(self) -> tuple[str, ...]:
        """The names of its arrays."""
        return QUANTITIES if self.p_tfce is None else QUANTITIES + ENHANCED

    @property
    def t(self) -> Array:
        return self.estimate.astype(float) / self.se

    # These four take most of a large map's time. They are kept, and callers get copies.
    @cached_property
    def _p(self) -> Array:
        return 2 * stdtr(self.df.astype(float), -np.abs(self.t))

    @cached_property
    def _p_fdr(self) -> Array:
        p = self.p
        order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
        scaled = p[order] * len(order) / np.arange(1, len(order) + 1)
        p[order] = np.minimum.accumulate(scaled[::-1])[::-1]
        return p

    @cached_property
    def _z(self) -> Array:
        t = self.t
        size = -ndtri(self._p / 2)
        far = self._p <= 1e-300  # near the smallest double, p has lost its digits
        size[far] = np.sqrt(squared_z(t[far] ** 2, self.df[far]))
        return np.sign(t) * size

    @cached_property
    def _p_fwe(self) -> Array:
        below = np.searchsorted(self.maxima, squared_z(self.t**2, self.df))
        return np.maximum((len(self.maxima) + 1 - below) / (len(self.maxima) + 1), self._p)

    @property
    def p(self) -> Array:
        """Two-sided, and not corrected."""
        return self._p.copy()

    @property
    def z(self) -> Array:
        """The standard normal value with the p-value and the sign of t."""
        return self._z.copy()

    @property
    def p_fdr(self) -> Array:
        """Benjamini and Hochberg's: the least false discovery rate at which the location is a finding."""
        return self._p_fdr.copy()

    @property
    def p_fwe(self) -> Array:
        """The share of resamples, with the data as one, in which any location is at least as extreme."""
        return self._p_fwe.copy()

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

    @cached_property
    def peaks(self) -> Array:
        """The place of the largest |z|, and then an image's other local maxima that are findings."""
        size = np.nan_to_num(np.abs(self._z), nan=-1)
        top = np.argmax(size, keepdims=True)
        found = self._p_fdr <= LEVEL
        if self.p_tfce is not None:
            found |= self.p_tfce <= LEVEL
        found[top] = False
        others = np.flatnonzero(self.space.local_maxima(size) & found) if found.any() else top[:0]
        return np.append(top, others[np.argsort(-size[others], kind="stable")])[:MAX_PEAKS]

    def at(self, places: Array) -> dict[str, Array]:
        """Every quantity at some of the locations, without the work for all the others."""
        stored = {name: getattr(self, name) for name in ("subjects", "estimate", "se", "df", *ENHANCED)}
        part = replace(self, **{name: each[places] for name, each in stored.items() if each is not None})
        found = {name: getattr(part, name) for name in self.quantities}
        return found | {"p_fdr": self._p_fdr[places]}

    def image(self, quantity: str = "z") -> Any:
        """One of the arrays, by name, as a nibabel image in register with the subjects'."""
        if quantity not in self.quantities:
            raise InputError(f"a map has {', '.join(self.quantities)}, not {quantity!r}")
        if not isinstance(self.space, ImageDomain):
            raise InputError("the locations are units, not voxels, so there is no image")
        return self.space.image(getattr(self, quantity), quantity=quantity)
