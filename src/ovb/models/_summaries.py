"""The summaries of many subjects, as named arrays with a row for each subject."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ovb.base._types import Array

Summary = dict[str, Any]  # one subject's numbers and arrays, by name

_LOOSE_ROWS = 4096  # summaries are stacked when this many have gathered


@dataclass(frozen=True, eq=False)
class Ragged:
    """An array for each subject, of a shape of its own, laid end to end."""

    values: Array
    shapes: Array  # (n, axes)

    @classmethod
    def of(cls, arrays: Sequence[Array]) -> Ragged:
        values = np.concatenate([array.ravel() for array in arrays], dtype=float)
        return cls(values, np.array([array.shape for array in arrays], np.int32))

    @classmethod
    def of_rows(cls, rows: Array, lengths: Array) -> Ragged:
        """Each subject has the next `lengths[i]` of the `rows`."""
        shapes = np.empty((len(lengths), rows.ndim), np.int32)
        shapes[:, 0] = lengths
        shapes[:, 1:] = rows.shape[1:]
        return cls(rows.astype(float, copy=False).ravel(), shapes)

    @classmethod
    def of_stack(cls, stack: Array) -> Ragged:
        return cls(stack.ravel(), np.tile(np.array(stack.shape[1:], np.int32), (len(stack), 1)))

    @classmethod
    def repeated(cls, array: Array, count: int) -> Ragged:
        return cls.of_stack(np.repeat(array[None], count, axis=0))

    @cached_property
    def starts(self) -> Array:
        """(n + 1,) where each subject's values begin."""
        return np.append(0, self.shapes.prod(axis=1, dtype=np.int64).cumsum())

    @cached_property
    def row_starts(self) -> Array:
        """(n + 1,) where each subject's `rows` begin."""
        return np.append(0, self.shapes[:, 0].cumsum(dtype=np.int64))

    @property
    def rows(self) -> Array:
        """The arrays joined along their first axis, where they agree in the others."""
        return self.values.reshape(self.row_starts[-1], *self.shapes[0, 1:])

    def __len__(self) -> int:
        return len(self.shapes)

    def __getitem__(self, index: int) -> Array:
        return self.values[self.starts[index] : self.starts[index + 1]].reshape(self.shapes[index])

    def take(self, index: Array) -> Ragged:
        if len(index) == len(self) and (index == np.arange(len(self))).all():
            return self
        sizes = np.diff(self.starts)[index]
        places = np.repeat(self.starts[index] - (sizes.cumsum() - sizes), sizes) + np.arange(sizes.sum())
        return Ragged(self.values[places], self.shapes[index])

    def by_shape(self) -> Iterator[tuple[Array, Array]]:
        """For each shape, the subjects that have it and their arrays, stacked."""
        if (self.shapes == self.shapes[0]).all():
            yield np.arange(len(self)), self.values.reshape(len(self), *self.shapes[0])
            return
        shapes, kinds = np.unique(self.shapes, axis=0, return_inverse=True)
        for kind, shape in enumerate(shapes):
            members = np.flatnonzero(kinds.ravel() == kind)
            yield members, self.take(members).values.reshape(len(members), *shape)


@dataclass(frozen=True, eq=False)
class Summaries:
    columns: Mapping[str, Any]  # each an array whose first axis is the subjects, or a Ragged

    @classmethod
    def of(cls, rows: Sequence[Summary], ragged: Collection[str] = ()) -> Summaries:
        """`ragged` names the arrays whose shapes differ between subjects."""
        columns = {name: [row[name] for row in rows] for name in rows[0]}
        return cls({name: Ragged.of(x) if name in ragged else np.array(x) for name, x in columns.items()})

    @classmethod
    def joined(cls, parts: Sequence[Summaries]) -> Summaries:
        def join(columns: list[Any]) -> Any:
            if isinstance(columns[0], Ragged):
                return Ragged(
                    join([part.values for part in columns]), join([part.shapes for part in columns])
                )
            return np.concatenate(columns)

        return cls({name: join([part[name] for part in parts]) for name in parts[0].columns})

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __getitem__(self, name: str) -> Any:
        return self.columns[name]

    def get(self, name: str) -> Array:
        """A column that only some models have."""
        return self.columns.get(name, np.empty(0))

    def with_all(self, summary: Summary, ragged: Collection[str]) -> Summaries:
        """With more columns, which are alike for all subjects."""
        added = {
            name: Ragged.repeated(x, len(self)) if name in ragged else np.repeat(x[None], len(self), axis=0)
            for name, x in summary.items()
        }
        return Summaries({**self.columns, **added})

    def replaced(self, chosen: Array, others: Summaries) -> Summaries:
        """With the `chosen` subjects' entries taken from `others`, in the columns that those have."""
        index = np.arange(len(self))
        index[chosen] = len(self) + np.arange(len(others))
        both = Summaries.joined([Summaries({name: self[name] for name in others.columns}), others])
        return Summaries({**self.columns, **both.take(index).columns})

    def mapped(self, name: str, function: Callable[[Array], Array]) -> Summaries:
        """With `function` applied to a column. It takes a stack of arrays of one shape, a subject each."""
        column = self[name]
        if isinstance(column, Ragged):
            members, stacks = zip(*column.by_shape(), strict=True)
            parts = Summaries.joined([Summaries({name: Ragged.of_stack(function(x))}) for x in stacks])
            return Summaries({**self.columns, name: parts[name].take(np.argsort(np.concatenate(members)))})
        return Summaries({**self.columns, name: function(column)})

    def take(self, index: Array) -> Summaries:
        columns = self.columns.items()
        return Summaries({name: c.take(index) if isinstance(c, Ragged) else c[index] for name, c in columns})


def packed(summary: Summary) -> Array:
    """Its numbers in one vector: by name, each array's shape and then its values."""
    arrays = (np.asarray(summary[name]) for name in sorted(summary))
    return np.concatenate(
        [part for x in arrays if x.dtype.kind != "U" for part in (x.shape, x.ravel())], dtype=float
    )


def unpacked(vector: Array, like: Summary) -> Summary:
    """The inverse of `packed`, for a summary with the names, axes and types of `like`, less its text."""
    summary = {}
    for name in sorted(like):
        example = np.asarray(like[name])
        if example.dtype.kind != "U":
            shape = vector[: example.ndim].astype(int)
            values, vector = np.split(vector[example.ndim :], [shape.prod()])
            summary[name] = values.reshape(shape).astype(example.dtype)
    return summary


@dataclass(eq=False)
class SummaryLog:
    """Summaries as they arrive, one at a time or many."""

    ragged: Collection[str] = ()
    _parts: list[Summaries] = field(default_factory=list)
    _loose: list[Summary] = field(default_factory=list)
    _count: int = 0

    def __len__(self) -> int:
        return self._count

    def __copy__(self) -> SummaryLog:
        return SummaryLog(self.ragged, list(self._parts), list(self._loose), self._count)

    def append(self, summary: Summary) -> None:
        self._loose.append(summary)
        self._count += 1
        if len(self._loose) >= _LOOSE_ROWS:
            self._gather()

    def extend(self, summaries: Summaries) -> None:
        self._gather()
        self._parts.append(summaries)
        self._count += len(summaries)

    def _gather(self) -> None:
        if self._loose:
            self._parts.append(Summaries.of(self._loose, self.ragged))
            self._loose = []

    def stacked(self) -> Summaries:
        self._gather()
        if len(self._parts) > 1:
            self._parts = [Summaries.joined(self._parts)]
        return self._parts[0]
