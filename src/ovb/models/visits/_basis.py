"""The coefficients that one visit can have of its own, its cells, and the design in terms of them.

The cells are a level for each class of locations, such as a label, and a slope for each column that varies
within a class, such as a voxel covariate. The design's row at (t, k) is the cells' row W_tk times A_t.
"""

import copy
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ovb.base._types import Array
from ovb.kernels._cells import CLASS, NONE
from ovb.models._least_squares import design_of
from ovb.study._subject import Design, Subject


@dataclass(frozen=True, eq=False)
class Basis:
    design: Design  # W: the classes as labels, and the varying columns as voxel covariates
    rows: Array  # (T, p, q) A_t, own columns first
    slots: Array  # (2, p): each cell's slot among the variances, and whether it is a level

    @property
    def classes(self) -> int:
        return self.design.table.shape[1]

    def holding(self, subject: Subject) -> Subject:
        """The subject with the cells as its design, and one coefficient for each over all its visits."""
        subject = copy.copy(subject)
        subject.design = self.design
        return subject

    def spread(self, coefficients: Array, locations: int) -> Array:
        """W_t c_t, as (T, K), for `coefficients` (T, p)."""
        labels, levels = self.design.labels, coefficients[:, : self.classes]
        values = np.repeat(levels, locations, axis=1) if labels is None else levels[:, labels]
        for j, column in enumerate(() if self.design.voxel is None else self.design.voxel, self.classes):
            values += coefficients[:, j, None] * column
        return values

    def variances(self, covs: Array, locations: int) -> Array:
        """The variance of W_t c_t, as (T, K), for covariances (T, p, p)."""
        total = self.spread(np.einsum("tjj->tj", covs) * self.slots[1], locations)
        for j, column in enumerate(() if self.design.voxel is None else self.design.voxel, self.classes):
            total += column * self.spread(covs[:, j] * (1 + self.slots[1]), locations)
        return total


def slot_count(own: int) -> int:
    """After CLASS there is a slot for each own column, for the class or the slope that it stands for."""
    return CLASS + 1 + own


@lru_cache(maxsize=64)
def _indicators(visits: int, classes: int) -> Array:
    return np.tile(np.eye(classes), (visits, 1, 1))


_ONE_LEVEL = np.array([[NONE], [1.0]])


def _classes(table: Array, own: int) -> tuple[Array, Array]:
    """Each label's class, and the columns that are not constant within the classes.

    Classes are told apart by the own columns that are either zero or one value at each visit.
    """
    largest = np.take_along_axis(table, np.abs(table).argmax(axis=1)[:, None], axis=1)
    categorical = ((table == 0) | (table == largest)).all(axis=(0, 1)) & (np.arange(table.shape[2]) < own)
    patterns = (table[..., categorical] != 0).swapaxes(0, 1).reshape(table.shape[1], -1)
    keys = [row.tobytes() for row in np.packbits(patterns, axis=1)]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    classes = np.array([numbers[key] for key in keys], np.int32)
    first = np.unique(classes, return_index=True)[1]
    return classes, np.asarray((table != table[:, first[classes]]).any(axis=(0, 1)))


def basis_of(subject: Subject) -> Basis:
    design, visits = design_of(subject), len(subject.y)
    table = design.table if design.fixed is None else np.concatenate([design.table, design.fixed], axis=2)
    if design.labels is None and design.voxel is None:
        return Basis(Design((), _indicators(visits, 1)), table, _ONE_LEVEL)
    own, covariates = design.table.shape[2], [] if design.voxel is None else list(design.voxel)
    labels = np.zeros(subject.y.shape[1], np.int32) if design.labels is None else design.labels
    classes, varies = _classes(table, own)
    first = np.unique(classes, return_index=True)[1]
    count, g = len(first), own + len(covariates)
    places = np.arange(table.shape[2]) + len(covariates) * (np.arange(table.shape[2]) >= own)
    slopes = np.concatenate([np.arange(own, g), places[varies]])
    rows = np.zeros((visits, count + len(slopes), table.shape[2] + len(covariates)))
    rows[:, :count, places[~varies]] = table[:, first][..., ~varies]
    rows[:, count + np.arange(len(slopes)), slopes] = 1
    varying = covariates + [table[:, labels, j] for j in np.flatnonzero(varies)]
    members = classes[labels]

    slots = np.array([np.full(rows.shape[1], CLASS), np.arange(rows.shape[1]) < count], float)
    uses = np.asarray(rows[:, :count, :g].any(axis=0))
    for column in np.flatnonzero(uses.sum(axis=0) == 1)[::-1]:
        slots[0, uses[:, column].argmax()] = CLASS + 1 + column
    # The effect of a lone class is the common one, and that of a lone location is noise.
    slots[0, :count][(np.bincount(members, minlength=count) < 2) | (count == 1)] = NONE
    slots[0, count:] = np.where(slopes < g, CLASS + 1 + slopes, NONE)
    voxel = design.voxel if not varies.any() else np.array(varying, subject.y.dtype)
    return Basis(Design((), _indicators(visits, count), members if count > 1 else None, voxel), rows, slots)
