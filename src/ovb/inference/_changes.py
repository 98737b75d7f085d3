"""Change maps: one subject's slope at each of its locations.

    y[t, k] = level[k] + (common + local[k]) x[t] + shift[t] + noise[t, k]

The estimate is least squares at each location, with a moderated variance (`_local_noise.py`). Whole visits
also shift, which tilts every location's line alike. The fit says how large such shifts are, and how large
true common slopes are, and the part of the common tilt that is thereby put down to shifts comes off. Nothing
is drawn towards the population's slope or towards other locations, so a test is not swayed by how many others
change.

`shrunk` does borrow: the subject's slope under the model, plus empirical Bayes over its locations.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax, stdtr, stdtrit

from ovb.base._types import Array
from ovb.inference._lines import Lines, grouped, slope_columns
from ovb.inference._local_noise import LocalNoise
from ovb.posterior._posterior import Posterior
from ovb.posterior._shrinkage import shrunk
from ovb.study._subject import Design

QUANTITIES = ("estimate", "se", "lower", "upper", "p", "p_fdr", "shrunk")

_SHIFT_DEGREES = 4  # that the population's variance of shifts is worth beside a subject's own
# A subject may be unlike the population. With this chance its common slope is about 3 times as spread.
_UNUSUAL = 0.1
_UNUSUAL_VARIANCE = 9


@dataclass(frozen=True, eq=False)
class ChangeMap:
    """The slope in one term at each of a subject's K locations; NaN where its visits cannot tell."""

    term: str
    estimate: Array
    se: Array
    df: Array
    shrunk: Array

    @cached_property
    def _half_width(self) -> Array:
        distinct, places = np.unique(self.df, return_inverse=True)
        return np.asarray(stdtrit(distinct, 0.975)[places] * self.se)

    @property
    def lower(self) -> Array:
        return np.asarray(self.estimate - self._half_width)

    @property
    def upper(self) -> Array:
        return np.asarray(self.estimate + self._half_width)

    @cached_property
    def p(self) -> Array:
        """Two-sided."""
        return np.asarray(2 * stdtr(self.df, -np.abs(self.estimate / self.se)))

    @cached_property
    def p_fdr(self) -> Array:
        """Benjamini and Hochberg's, over this map's locations."""
        from scipy.stats import false_discovery_control

        tested = ~np.isnan(self.p)
        adjusted = np.full(len(tested), np.nan)
        adjusted[tested] = false_discovery_control(self.p[tested]) if tested.any() else []
        return adjusted


def _credited(tilt: float, error: float, typical: float) -> tuple[float, float]:
    """The share of a common tilt that is true slope, and the slope's posterior variance.

    The tilt has the variance `error` about the slope, whose prior has mean 0 and the mean square `typical`.
    """
    priors = typical + np.array([0, _UNUSUAL_VARIANCE * (typical + error)])
    totals = priors + error
    chances = softmax(np.log([1 - _UNUSUAL, _UNUSUAL]) - (tilt**2 / totals + np.log(totals)) / 2)
    shares = priors / totals
    share = float(chances @ shares)
    return share, float(chances @ (shares * error + ((shares - share) * tilt) ** 2))


class _Expected(NamedTuple):
    """What the fit says of the slopes of a subject's mean, (q,) each."""

    own: Array  # the subject's posterior mean
    mean_square: Array  # over the population


def _expected(x: Array, own: Array, fixed: Array, beta: Array, posterior: Posterior) -> _Expected:
    """`own` (T, columns) and `fixed` (T, f) are the design's rows, whose values are regressed on `x`."""
    gamma = {row.term: row.estimate for row in posterior.effects if row.group == "all"}
    shared = fixed @ np.nan_to_num([gamma.get(name, 0.0) for name in posterior.fixed])
    columns = own.shape[1]
    slopes = Lines.of(x, np.column_stack([own, shared])).slopes
    rows = slopes[:, :columns]
    squares = [
        (rows @ cluster.beta_mean[:columns] + slopes[:, -1]) ** 2
        + np.vecdot(rows @ cluster.beta_cov[:columns, :columns], rows)
        for cluster in posterior.clusters
    ]
    weights = [cluster.weight for cluster in posterior.clusters]
    return _Expected(rows @ beta[:columns] + slopes[:, -1], np.average(squares, axis=0, weights=weights))


def _term_map(
    lines: Lines, row: int, levels: Array, expected: _Expected, visit_sd: float | None
) -> tuple[Array, Array, Array, Array]:
    """The estimate, its standard error and degrees of freedom, and the shrunk estimate, for one term."""
    slopes = lines.slopes[row]
    unscaled = lines.unscaled[row]
    known = ~np.isnan(slopes)
    seen = ~np.isnan(lines.residuals)
    shifts = np.nansum(lines.residuals, axis=1) / np.maximum(seen.sum(axis=1), 1)
    # A location that never moves, as at a floor, has no share in its visits' shifts.
    moves = (slopes != 0) | np.nan_to_num(lines.residuals).any(axis=0)

    share = 1.0
    unsure = 0.0
    tilt = float(np.median(slopes[known]))
    if visit_sd and np.count_nonzero(known) > 2:
        shift_variance = shifts @ shifts + _SHIFT_DEGREES * visit_sd**2
        error = shift_variance / (lines.degrees.max() + _SHIFT_DEGREES) * np.median(unscaled[known])
        share, variance = _credited(tilt, error, expected.mean_square[row])
        unsure = max(variance - share**2 * error, 0)  # the residuals below hold the share that is left in
    estimate = slopes - (1 - share) * tilt * moves
    residuals = lines.residuals - (1 - share) * np.outer(shifts, moves)

    noise = LocalNoise.of(residuals, lines.degrees, levels)
    if noise is None:  # two visits, or values without noise
        local = degrees = np.full(len(slopes), np.nan)
        departures = np.where(lines.degrees > 0, slopes - np.mean(slopes[known]), 0 * slopes)
    else:
        local = noise.at(levels) * unscaled
        degrees = np.where(known, noise.degrees, np.nan)
        departures = shrunk(slopes - np.mean(slopes[known]), local)
    return estimate, np.sqrt(local + unsure), degrees, expected.own[row] + departures


def change_maps(y: Array, design: Design, beta: Array, posterior: Posterior) -> list[ChangeMap]:
    """A map for each of the design's own columns that is a slope. `beta` is the subject's posterior mean."""
    labels = np.zeros(y.shape[1], int) if design.labels is None else design.labels
    fixed = np.zeros((*design.table.shape[:2], 0)) if design.fixed is None else design.fixed
    counts = np.count_nonzero(~np.isnan(y), axis=0)
    levels = np.nansum(y, axis=0, dtype=float) / np.maximum(counts, 1)
    found: dict[int, Array] = {}
    for label, places in enumerate(grouped(labels)):
        own = design.table[:, label]
        columns = [j for j in slope_columns(own) if not _is_level(design.names[j])]
        if not columns or not len(places):
            continue
        x = own[:, slope_columns(own)]
        lines = Lines.of(x, y[:, places])
        if np.isnan(lines.slopes).all():
            continue
        expected = _expected(x, own, fixed[:, label], beta, posterior)
        for row, j in enumerate(slope_columns(own)):
            if j in columns:
                parts = _term_map(lines, row, levels[places], expected, posterior.variation.get("visit_sd"))
                found.setdefault(j, np.full((4, y.shape[1]), np.nan))[:, places] = parts
    return [ChangeMap(design.names[j], *found[j]) for j in sorted(found)]


def _is_level(name: str) -> bool:
    """Whether a column only marks levels of factors, as `C(time)[2]` does and `C(label)[1]:time` does not."""
    return all(part.endswith("]") and part.startswith("C(") for part in name.split(":"))
