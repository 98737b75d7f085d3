"""Where intervals hold: their coverage by the level that was forecast, and by location.

Intervals can be right on average and far too narrow where the values are low, or in one region.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import bdtr

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.forecasts._scores import standard_error
from ovb.study._domain import Domain, ImageDomain
from ovb.study._subject import Subject

COLUMNS = ("model", "by", "where", "values", "coverage", "coverage_se")
_KEPT = 2000  # of a subject's values, for the bands of level
_BANDS = 7  # at most, about


class Tally:
    """One model's held-out values: whether each fell inside its interval.

    Attributes:
        domain: the locations of all subjects; None if they cannot be matched, or there is only one.
    """

    def __init__(self) -> None:
        self.domain: Domain | None = None
        self._matched = True
        self._counts = np.zeros((2, 0))  # inside, and all, at each location of `domain`
        self._levels: list[Array] = []
        self._inside: list[Array] = []
        self._units: list[str] = []

    def add(self, subject: Subject, held: Array, forecast: Array, inside: Array) -> None:
        """`held` (K,) flags the locations that `forecast` and `inside` are of."""
        step = -(-len(inside) // _KEPT)
        self._levels.append(forecast[::step].astype(np.float32))
        self._inside.append(inside[::step].copy())
        self._units.append(unit_of(subject))
        own = subject.domain
        try:
            (self.domain or own).require_common(own, subject.name)
        except InputError:
            self._matched = False
        if not self._matched or (self.domain is None and subject.locations is None and len(own) == 1):
            self.domain = None
            return
        joined = own if self.domain is None else self.domain.union(own)
        if joined is not self.domain:
            counts = np.zeros((2, len(joined)))
            if self.domain is not None:
                counts[:, joined.places(self.domain)] = self._counts
            self.domain = joined
            self._counts = counts
        places = np.arange(len(joined))[joined.places(own)][held]
        self._counts[0, places] += inside
        self._counts[1, places] += 1

    @property
    def levels(self) -> Array:
        return np.concatenate(self._levels)

    @property
    def by_location(self) -> Array:
        """(K,) the share of subjects whose value was inside; NaN where none was held out."""
        inside, counts = self._counts
        return np.asarray(inside / np.where(counts > 0, counts, np.nan))

    def too_narrow(self) -> Array:
        """The locations whose coverage is too low for chance, at a family-wise 5%, the worst first."""
        inside, counts = self._counts.astype(int)
        p = bdtr(inside, counts, 0.95)
        return np.argsort(p, kind="stable")[
            : np.count_nonzero(p < 0.05 / max(int(np.count_nonzero(counts)), 1))
        ]

    def rows(self, edges: Array) -> list[tuple[str, str, int, float, float]]:
        """COLUMNS, less the model. Voxels and vertices get no rows."""
        bands = np.digitize(self.levels, edges)
        inside = np.concatenate(self._inside)
        units = np.unique(self._units, return_inverse=True)[1].repeat([len(each) for each in self._inside])
        rows = []
        for band in np.unique(bands):
            own = inside[bands == band].astype(float)
            error = standard_error(own, units[bands == band])
            rows.append(("level", _band_name(edges, band), len(own), float(own.mean()), error))
        if self.domain is not None and not isinstance(self.domain, ImageDomain):
            for place, (share, count) in enumerate(zip(self.by_location, self._counts[1], strict=True)):
                error = np.sqrt(share * (1 - share) / (count - 1)) if count > 1 else np.nan
                rows += [("location", self.domain.named(place), int(count), share, error)] if count else []
        return rows


def unit_of(subject: Subject) -> str:
    """A key that is equal for subjects who are not independent."""
    return f"subject {subject.name}" if subject.nested_in is None else f"nest {subject.nested_in}"


def _band_name(edges: Array, band: int) -> str:
    if not len(edges):
        return "all"
    if band == len(edges):
        return f"from {edges[-1]:.10g}"
    return f"{edges[band - 1]:.10g} to {edges[band]:.10g}" if band else f"under {edges[0]:.10g}"


def _edges(levels: Array) -> Array:
    """Evenly spaced round numbers. Bands of equal counts would hide a thin tail, where intervals fail."""
    low, high = np.quantile(levels.astype(float), [0.01, 0.99])
    bands = min(_BANDS, len(levels) // 30)
    if bands < 2 or high - low <= 1e-6 * abs(high):
        return np.empty(0)
    steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10((high - low) / bands))
    step = steps[np.argmax(steps >= (high - low) / bands)]
    return np.arange(np.floor(low / step + 0.5) + 1, np.ceil(high / step - 0.5)) * step + 0.0


def coverage_table(tallies: Mapping[str, Tally]) -> pd.DataFrame:
    """All models share the bands of level."""
    edges = _edges(np.concatenate([tally.levels for tally in tallies.values()]))
    rows = [(name, *row) for name, tally in tallies.items() for row in tally.rows(edges)]
    return pd.DataFrame(rows, columns=COLUMNS)
