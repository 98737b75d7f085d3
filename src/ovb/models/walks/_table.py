"""The series of many subjects, in blocks for the filter, without the visits that were set aside."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ovb.base._types import Array
from ovb.models._pooled import Fences
from ovb.models._series import Block, blocks
from ovb.models._summaries import Ragged, Summaries
from ovb.models.visits._outliers import Visits, kept_visits
from ovb.models.walks._dispersion import dispersions
from ovb.models.walks._summary import BY_OWN, KIND, KINDS, LEVEL, SIZE, SPANNED


class Variances(NamedTuple):
    """`noise`, `step` and `factor` are numbers, or arrays with one for each subject."""

    noise: Array | float
    step: Array | float
    starts: Array  # for each kind and then for a departure; the former are those of a mean over the locations
    shifts: Array = np.zeros(KINDS)  # of the visit effects
    factor: Array | float = 1.0  # on the shifts
    everywhere: bool = False  # every walk has the last of the `starts`, whatever the design


def _of(values: Array | float, owners: Array) -> Array | float:
    return values[owners] if isinstance(values, np.ndarray) else values


def start_variances(roles: Array, variances: Variances) -> Array | float:
    """A series to which its subject's own columns can add any constant starts at zero."""
    if variances.everywhere:
        return float(variances.starts[-1])
    return np.maximum(roles[SIZE], 1) * variances.starts[roles[KIND].astype(int)] * (roles[SPANNED] != BY_OWN)


def _of_first_series(series: Ragged, column: int) -> Array:
    """`series[i][:, column, 0]` for all the subjects, end to end."""
    lengths, columns, widths = series.shapes.T.astype(np.int64)
    visits = np.arange(series.row_starts[-1]) - np.repeat(series.row_starts[:-1], lengths)
    firsts = np.repeat(series.starts[:-1] + column * widths, lengths)
    return series.values[firsts + visits * np.repeat(columns * widths, lengths)]


class SeriesTable:
    def __init__(self, summaries: Summaries) -> None:
        self.summaries, self.origin = summaries, summaries["origin"]
        self.own, self.fixed = (int(count) for count in summaries["columns"][0])
        series, roles = summaries["series"], summaries["roles"]
        lengths = series.shapes[:, 0]
        residuals = _of_first_series(series, self.own + self.fixed)
        # Each visit's mean, less what the subject's own rough fit explains.
        self._levels = residuals / np.repeat(roles.values[roles.starts[:-1]], lengths)
        values = self._levels.copy()
        for column, coefficients in enumerate(self.origin.T):
            values += _of_first_series(series, column) * np.repeat(coefficients, lengths)
        single = np.repeat(summaries["visits"].shapes[:, 1] == 1, lengths)
        self.visits = Visits.of(summaries["visits"], values[single])
        self.kept, self.dispersions = self.visits.seen, np.ones(len(self))

    def __len__(self) -> int:
        return len(self.origin)

    def spikes(self, kept: Array, subjects: Array) -> Array:
        """How far each visit of these subjects juts out from both its neighbours, or from its only one."""
        chosen = np.zeros(len(self), bool)
        chosen[subjects] = True
        owners = np.repeat(np.arange(len(self)), np.diff(self.visits.starts))
        rows, sizes = np.flatnonzero(kept & chosen[owners] & ~np.isnan(self._levels)), np.zeros(len(kept))
        if len(rows) > 1:
            steps = np.diff(self._levels[rows]) / np.sqrt(
                1 + np.abs(np.diff(self.visits.times[rows])) / self.visits.mean_gap()
            )
            steps[np.diff(owners[rows]) != 0] = np.nan
            before, after = np.append(np.nan, steps), np.append(steps, np.nan)
            sizes[rows] = np.where(
                before * after > 0, 0, np.nan_to_num(np.fmin(np.abs(before), np.abs(after)))
            )
        return sizes

    def screen(self, fences: Fences, dispersion: float, sizes: Array | None = None) -> None:
        """Set the outliers aside, and count the departures for what they are worth, before any filtering."""
        self.dispersions = dispersions(self.summaries["echoes"], dispersion)
        self.kept = kept_visits(self.visits, fences, self.spikes, sizes)

    def _blocks(self, name: str, roles: str) -> Iterator[Block]:
        times = Ragged(self.visits.times, self.summaries["series"].shapes[:, :1])
        dropped = self.visits.seen & ~self.kept
        for block in blocks(self.summaries[name], self.summaries[roles], times, 0.0):
            if dropped.any():
                gone = dropped[self.visits.starts[block.owners] + np.arange(len(block.values))[:, None]]
                if gone.any():
                    wide = block.widened
                    block = replace(wide, values=wide.values * ~gone[:, None], seen=wide.seen * ~gone)
            yield block

    @cached_property
    def cells(self) -> list[Block]:
        return list(self._blocks("series", "roles"))

    @cached_property
    def departures(self) -> list[Block]:
        return [
            replace(block, values=block.values * np.sqrt(share), roles=block.roles * share)
            for block in self._blocks("departures", "copies")
            for share in [1 / self.dispersions[block.owners]]
        ]

    def worth(self) -> Array:
        """(n,) the subjects' observations, as independent ones."""
        total = self.summaries["observations"].astype(float)
        for block in self.departures:
            lost = block.seen.sum(axis=0) * block.roles[0] * (self.dispersions[block.owners] - 1)
            total -= np.bincount(block.owners, lost, len(self))
        return total

    def about(self, fixed: Array, start: float, *, with_fixed: bool = False) -> list[Block]:
        """The cells' blocks, with y less the own origin, the fixed terms at `fixed`, and the mean `start`."""
        found = []
        for block in self.cells:
            values, own = block.values.copy(), self.own
            values[:, -1] += np.einsum(
                "tcs,sc->ts", values[:, own:-1], self.origin[block.owners, own:] - fixed
            )
            values[:, -1] -= start * block.roles[LEVEL] * (block.roles[SPANNED] != BY_OWN) * block.seen
            columns = slice(None) if with_fixed else [*range(own), -1]
            found.append(replace(block, values=np.ascontiguousarray(values[:, columns])))
        return found

    def filter_cells(self, cells: list[Block], variances: Variances) -> tuple[Array, Array]:
        """Each subject's Z' V^-1 Z and log det V."""
        columns = cells[0].values.shape[1] if cells else self.own + 1
        gram, log_det = np.zeros((len(self), columns, columns)), np.zeros(len(self))
        for block in cells:
            roles, owners = block.alike_roles, block.owners
            noise = _of(variances.noise, owners)
            if variances.shifts.any():
                noise = (
                    noise
                    + _of(variances.factor, owners) * roles[SIZE] * variances.shifts[roles[KIND].astype(int)]
                )
            block.filter(
                0.0, 1.0, start_variances(roles, variances), noise, _of(variances.step, owners), gram, log_det
            )
        return gram, log_det

    def filter_departures(self, variances: Variances) -> tuple[Array, Array]:
        gram, log_det = np.zeros((len(self), 1, 1)), np.zeros(len(self))
        for block in self.departures:
            noise, step = _of(variances.noise, block.owners), _of(variances.step, block.owners)
            block.filter(0.0, block.roles[0], variances.starts[-1], noise, step, gram, log_det)
        return gram[:, 0, 0], log_det

    def step_counts(self, some: list[Block], *, copied: bool = False) -> Array:
        """(n,) the steps between observed values."""
        total = np.zeros(len(self))
        for block in some:
            steps = np.maximum(block.seen.sum(axis=0) - 1, 0) * (
                block.roles[0] if copied else np.ones(len(block.owners))
            )
            total += np.bincount(block.owners, steps, len(self))
        return total
