"""A study cut before each subject's last visit, and the two forecasts of that visit that need no model."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ovb.base._types import Array
from ovb.data._base import Study
from ovb.study._sources import LazySubjects, SeriesBlock
from ovb.study._subject import Subject

BASELINES = ("last value", "own mean")
_SINGULAR = 1e-13  # an eigenvalue of scaled normal equations that is 0 but for rounding


def last_visit(y: Array) -> int | None:
    """The last visit that has a value, if an earlier one has too."""
    seen = np.flatnonzero(~np.isnan(y).all(axis=1))
    return int(seen[-1]) if len(seen) > 1 else None


def first_visits(subject: Subject, count: int) -> Subject:
    """The subject with its first `count` visits."""
    cut, design = copy.copy(subject), subject.design
    assert design is not None  # a study's subjects have one
    cut.y, cut.times = subject.y[:count], subject.times[:count]
    cut.design = replace(
        design,
        table=design.table[:count],
        voxel=None if design.voxel is None else np.ascontiguousarray(design.voxel[:, :count]),
        fixed=None if design.fixed is None else design.fixed[:count],
    )
    return cut


class Earlier(LazySubjects):
    """The study without the visits that are held out. A subject of one visit stays whole."""

    def __init__(self, study: Study) -> None:
        self.study, self.names, self.groups = study, study.names, study.groups
        self.nests = study.nests
        self.coefficients, self.fixed_names = study.coefficients, study.fixed_names

    def read(self, index: int) -> Subject:
        subject = self.study.read(index)
        last = last_visit(subject.y)
        return subject if last is None else first_visits(subject, last)

    def series(self, indices: Sequence[int] | Array) -> SeriesBlock | None:
        if (block := self.study.series(indices)) is None:
            return None
        repeated = np.diff(block.starts) > 1
        columns = (np.delete(column, block.starts[1:][repeated] - 1, axis=0) for column in block[1:])
        return SeriesBlock(block.starts - np.append(0, repeated.cumsum()), *columns)

    def unidentified(self) -> list[str]:
        """The columns that only the held-out visits could estimate, such as that of the last time."""
        names: tuple[str, ...] = ()
        normal = np.zeros(())
        for index in range(len(self)):
            design = self.read(index).design
            assert design is not None
            rows = design.table if design.fixed is None else np.dstack([design.table, design.fixed])
            names = design.names[: design.table.shape[-1]] + design.fixed_names
            normal = normal + np.tensordot(rows, rows, ((0, 1), (0, 1)))
            lengths = np.sqrt(np.where(normal.diagonal() > 0, normal.diagonal(), 1))
            values, vectors = np.linalg.eigh(normal / np.outer(lengths, lengths))
            if (values > _SINGULAR).all():  # most studies get here with their first subject
                return []
        lost = np.abs(vectors[:, values <= _SINGULAR]).max(axis=1) > 1e-6
        return [name for name, gone in zip(names, lost, strict=True) if gone]


def baselines(earlier: Array) -> Array:
    """(2, K): each location's latest value and its mean. One never seen gets the average of the others."""
    seen = ~np.isnan(earlier)
    latest = len(earlier) - 1 - seen[::-1].argmax(axis=0)
    last = np.take_along_axis(earlier, latest[None], axis=0)[0]
    mean = np.nansum(earlier, axis=0, dtype=float) / np.maximum(seen.sum(axis=0), 1)
    both, known = np.stack([last, mean]), seen.any(axis=0)
    return np.where(known, both, both[:, known].mean(axis=1, keepdims=True))
