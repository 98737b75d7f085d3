"""The one pass over the subjects: their designs stay in memory, and their values go to a scratch file."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import IO, NamedTuple

import numpy as np

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.population.maps._spool import Spool
from ovb.study._domain import Domain
from ovb.study._subject import Design, Subject

BLOCK_VALUES = 2**20  # worked on at a time, however many the subjects


class Visits:
    """N visits along an array's last axis, with each subject's side by side."""

    def __init__(self, counts: Array) -> None:
        self.counts = counts
        self.size = int(counts.sum())
        self.repeated = self.size > len(counts)
        self.starts = np.cumsum(counts) - counts
        self._equal = bool((counts == counts[:1]).all())

    def of(self, subject: int) -> slice:
        """Where one subject's visits are."""
        return slice(self.starts[subject], self.starts[subject] + self.counts[subject])

    def total(self, values: Array) -> Array:
        """Each subject's sum."""
        if not self.repeated:
            return values
        if self._equal and values.dtype.kind == "f":  # a product is several times faster
            sums = values.reshape(-1, self.counts[0]) @ np.ones(self.counts[0], values.dtype)
            return sums.reshape(*values.shape[:-1], len(self.counts))
        return np.add.reduceat(values, self.starts, axis=-1)

    def repeat(self, values: Array) -> Array:
        """A subject's value at each of its visits."""
        return values.repeat(self.counts, axis=-1) if self.repeated else values


class Block(NamedTuple):
    """Every subject's data at L locations."""

    y: Array  # (L, N)
    labels: Array  # (L, subjects with labels), as in `Design`
    covariates: Array  # (L, voxel covariates, N)

    def take(self, places: Array) -> Block:
        return Block(*(part[places] for part in self))


@dataclass(frozen=True, eq=False)
class Survey:
    """A study by location. Locations go by their numbers, which `order` lists in the order of `space`."""

    space: Domain
    order: Array
    names: list[str]
    groups: list[str | None]
    nests: list[str | None]
    visits: Visits
    times: Array  # (N,)
    own: tuple[str, ...]  # the columns of the design, voxel covariates last
    fixed: tuple[str, ...]
    table: Array  # the subjects' design tables, row after row, with the fixed columns after the own
    table_rows: Array  # (N,) each visit's row for its first label
    labelled: Array  # the subjects whose rows differ by label
    levels: Array  # (N,) each visit's mean
    extremes: Array  # (2, N) each visit's lowest and highest value; NaN where it has none
    mean_design: Array  # (K, any) the subjects' mean of the columns that vary between locations
    spool: Spool
    spooled: tuple[Array, Array, Array]  # the spool's rows for the parts of a block

    @property
    def spans(self) -> list[tuple[int, int]]:
        count = len(self.space)
        step = max(BLOCK_VALUES // self.spool.rows, 1)
        return [(start, min(start + step, count)) for start in range(0, count, step)]

    def block(self, start: int, stop: int) -> Block:
        values = self.spool.read(start, stop)
        y, labels, covariates = self.spooled
        return Block(
            values if len(y) == self.spool.rows else values[:, y],
            np.nan_to_num(values[:, labels]).astype(np.int32),
            np.nan_to_num(values[:, covariates]),
        )

    def designs(self, block: Block) -> Array:
        """(L, own and fixed columns, N): the design at each location."""
        labels = np.zeros((len(block.y), len(self.names)), np.int32)
        labels[:, self.labelled] = block.labels
        columns = self.table[self.table_rows + self.visits.repeat(labels)].transpose(0, 2, 1)
        cut = len(self.own) - block.covariates.shape[1]
        return np.concatenate([columns[:, :cut], block.covariates, columns[:, cut:]], axis=1)


def _table(design: Design) -> Array:
    return design.table if design.fixed is None else np.concatenate([design.table, design.fixed], axis=-1)


def _levels(subject: Subject) -> Array:
    seen = ~np.isnan(subject.y)
    levels = subject.y.sum(axis=1, dtype=float, where=True if seen.all() else seen)
    if not np.isfinite(levels).all():
        raise InputError(f"subject {subject.name!r}: y has infinite values; mark missing ones as NaN")
    return levels / np.maximum(np.count_nonzero(seen, axis=1), 1)


class _MeanDesign:
    """Sums, at each location, the subjects' mean rows of the design, where those differ between locations."""

    def __init__(self, columns: int) -> None:
        self._sums = np.zeros((0, 1 + columns))
        self._varies = np.zeros(columns, bool)

    def add(self, subject: Subject, design: Design, numbers: Array) -> None:
        if design.labels is None and design.voxel is None:
            return
        rows = _table(design).mean(axis=0)[np.zeros_like(numbers) if design.labels is None else design.labels]
        covariates = () if design.voxel is None else design.voxel.mean(axis=1)
        rows = np.column_stack([np.ones(len(numbers)), rows, *covariates])
        seen = ~np.isnan(subject.y).all(axis=0)
        self._grow(numbers.max() + 1)
        self._sums[numbers[seen]] += rows[seen]
        self._varies |= np.ptp(rows[:, 1:], axis=0) > 0

    def _grow(self, count: int) -> None:
        if count > len(self._sums):
            self._sums = np.pad(self._sums, ((0, count - len(self._sums)), (0, 0)))

    def means(self, count: int) -> Array:
        if not self._varies.any():
            return np.empty((count, 0))
        self._grow(count)
        return self._sums[:, 1:][:, self._varies] / np.maximum(self._sums[:, :1], 1)


class _Notes(NamedTuple):
    """What stays in memory of one subject."""

    name: str
    group: str | None
    nest: str | None
    times: Array
    table: Array  # (T, labels, columns)
    levels: Array
    extremes: Array
    y_rows: Array  # in the spool, like the next two
    label_row: int | None
    covariate_rows: Array


def _spooled(subject: Subject, design: Design, numbers: Array, spool: Spool) -> _Notes:
    y = subject.y
    visits = np.arange(len(y))
    y_rows = spool.append(y, numbers) + visits
    covariates = [spool.append(each, numbers) for each in (() if design.voxel is None else design.voxel)]
    return _Notes(
        str(subject.name),
        subject.group,
        subject.nested_in,
        subject.times,
        _table(design),
        _levels(subject),
        np.array([np.fmin.reduce(y, axis=1), np.fmax.reduce(y, axis=1)], float),
        y_rows,
        None if design.labels is None else spool.append(design.labels[None].astype(np.float32), numbers),
        np.array(covariates, int)[:, None] + visits,
    )


def take_survey(subjects: Iterable[Subject], scratch: IO[bytes]) -> Survey:
    """Read subjects that have names, and designs with the same columns."""
    spool = Spool(scratch)
    space = None
    notes = []
    for subject in subjects:
        design = subject.design
        assert design is not None
        if space is None:
            space = subject.domain
            order = np.arange(subject.y.shape[1])
            own = design.names
            fixed = design.fixed_names
            mean_design = _MeanDesign(len(own) + len(fixed))
        domain = subject.domain
        space.require_common(domain, subject.name, "the earlier subjects")
        space, order = space.extended(domain, order)
        numbers = order[space.places(domain)]
        notes.append(_spooled(subject, design, numbers, spool))
        spool.flush_if_full()
        mean_design.add(subject, design, numbers)
    if space is None:
        raise InputError("there are no subjects to fit")
    spool.flush()
    names, groups, nests, times, tables, levels, extremes, y_rows, label_rows, covariate_rows = zip(
        *notes, strict=True
    )
    visits, labels = np.array([table.shape[:2] for table in tables]).T
    rows_of_visit = labels.repeat(visits)
    labelled = [i for i, row in enumerate(label_rows) if row is not None]
    return Survey(
        space,
        order,
        names=list(names),
        groups=list(groups),
        nests=list(nests),
        visits=Visits(visits),
        times=np.concatenate(times),
        own=own,
        fixed=fixed,
        table=np.concatenate([rows for table in tables for rows in table]),
        table_rows=rows_of_visit.cumsum() - rows_of_visit,
        labelled=np.array(labelled, int),
        levels=np.concatenate(levels),
        extremes=np.hstack(extremes),
        mean_design=mean_design.means(len(space)),
        spool=spool,
        spooled=(
            np.concatenate(y_rows),
            np.array([label_rows[i] for i in labelled], int),
            np.hstack(covariate_rows),
        ),
    )
