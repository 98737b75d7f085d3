"""One subject in memory: what every reader makes and every model takes."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.study._arrays import (
    as_columns,
    as_name,
    as_numbers,
    as_times,
    column_names,
    default_times,
    in_row_order,
)
from ovb.study._domain import Domain
from ovb.study._graph import Graph
from ovb.study._regions import Regions


@dataclass(frozen=True, eq=False)
class ImageBasis:
    """A design's last m voxel covariates, as m images that are the same at every visit, such as patterns."""

    images: Array  # (m, K)
    rows: Array  # (T, m, m): covariate j at visit t is `rows[t, :, j] @ images`
    levelled: int  # along the images after so many, a subject's lasting level is free and has no coefficient


@dataclass(frozen=True, eq=False)
class Design:
    """X without its K x g matrices: row (t, k) is `table[t, labels[k]]` followed by `voxel[:, t, k]`.

    The columns whose coefficients all subjects share are apart from X, in `fixed[t, labels[k]]`.
    """

    names: tuple[str, ...]  # one for each column of the table, then one for each voxel covariate
    table: Array  # (T, L, columns) float64, finite
    labels: Array | None = None  # (K,) int32 in [0, L); None where L is 1
    voxel: Array | None = None  # (covariates, T, K) in y's dtype, finite
    fixed_names: tuple[str, ...] = ()
    fixed: Array | None = None  # (T, L, f) float64, finite; None where f is 0
    basis: ImageBasis | None = None

    def dense(self, locations: int) -> Array:
        """X in full, (T, K, g). For small subjects only."""
        labels = np.zeros(locations, int) if self.labels is None else self.labels
        parts = [self.table[:, labels]] + ([] if self.voxel is None else [np.moveaxis(self.voxel, 0, -1)])
        return np.concatenate(parts, axis=-1)

    def with_fixed(self, other: Design | None) -> Design:
        """This design with the fixed columns of `other`, which is a `Subject.fixed`."""
        if other is None or other.fixed is None:
            return self
        if other.labels is None:
            return replace(
                self, fixed_names=other.fixed_names, fixed=other.fixed.repeat(self.table.shape[1], 1)
            )
        own = np.zeros_like(other.labels) if self.labels is None else self.labels
        table = np.ascontiguousarray(self.table[:, own])
        return Design(self.names, table, other.labels, self.voxel, other.fixed_names, other.fixed)

    def ordered_as(self, names: Sequence[str], fixed_names: Sequence[str] = ()) -> Design:
        """With its columns in the order of these names, where they are the same names."""
        design = self
        if self.voxel is None and (order := _permutation(self.names, names)):
            design = replace(design, names=tuple(names), table=self.table.take(order, axis=-1))
        if self.fixed is not None and (order := _permutation(self.fixed_names, fixed_names)):
            design = replace(design, fixed_names=tuple(fixed_names), fixed=self.fixed.take(order, axis=-1))
        return design


def _permutation(own: tuple[str, ...], wanted: Sequence[str]) -> list[int] | None:
    if own == tuple(wanted) or len(set(own)) < len(own) or sorted(own) != sorted(wanted):
        return None
    return [own.index(name) for name in wanted]


@dataclass(eq=False, init=False)
class Subject:
    """A subject's T visits of K values.

    Args:
        y: (T, K) values, or (T,) for one series. NaN and masked values are missing.
        design: X as (T, g), or (T, K, g) where it varies by location; or named columns, as a DataFrame.
            None takes the model's default: a coefficient for each visit (regression, spatial), none
            (temporal) or an intercept (factor).
        times: T increasing numbers; 1 to T by default. Dates become days since the subject's first, and
            durations days.
        graph: the neighbours of the K locations, for the spatial and factor models.
        name: the subject's name in results; its place in the stream by default.
        group: subjects of one group get a predictive density of their own. NaN is no group.
        nested_in: the subject's nest, such as its person, litter or site. Subjects of one nest are not
            independent. By default each is a nest of its own.
        coefficients: names for the columns of `design`.
        fixed: columns whose coefficients all subjects share: (f,) traits of the subject, (T, f) or
            (T, K, f); or a DataFrame, Series or dict of named columns.
        fixed_names: names for the columns of `fixed`.
        locations: a name for each of the K columns, by which `common_space` matches them between subjects.
            By default those of y, if it is a DataFrame.
    """

    y: Array
    design: Design | None
    times: Array
    graph: Graph | None
    name: str | None
    group: str | None
    nested_in: str | None
    fixed: Design | None  # only while there is no design to hold the fixed columns
    locations: Domain | Sequence[str] | None

    def __init__(
        self,
        y: ArrayLike,
        design: Any = None,
        *,
        times: ArrayLike | None = None,
        graph: Graph | None = None,
        name: str | None = None,
        group: str | None = None,
        nested_in: str | None = None,
        coefficients: Sequence[str] | None = None,
        fixed: Any = None,
        fixed_names: Sequence[str] | None = None,
        locations: Domain | Sequence[str] | None = None,
    ) -> None:
        self.name, self.group, self.graph = as_name(name), as_name(group), graph
        self.nested_in = as_name(nested_in)
        try:
            self._take_values(y, times)
            self.locations = column_names(y) if locations is None else locations
            self._regions = locations if isinstance(locations, Regions) else None
            if self._regions is not None:  # `locations` is public, and lists the units' names
                self.locations = self._regions.units
            named = not isinstance(locations, Sized) or len(locations) == self.y.shape[1]
            _require(named, "locations must name each column of y")
            if not (design is None or isinstance(design, Design)):
                design = self._own(in_row_order(design, y), coefficients)
            self.design = design
            self.fixed = None if fixed is None else self._shared(in_row_order(fixed, y), fixed_names)
        except InputError as error:
            raise InputError(str(error) if self.name is None else f"subject {self.name!r}: {error}") from None
        if self.design is not None and self.fixed is not None:
            self.design, self.fixed = self.design.with_fixed(self.fixed), None

    @property
    def domain(self) -> Domain:
        """Where the K values lie."""
        if isinstance(self.locations, Domain):
            return self.locations
        if self.locations is None:
            return Regions.counted(self.y.shape[1], self.graph)
        if self._regions is not None and self._regions.units is self.locations:
            return self._regions
        return Regions(names=[str(name) for name in self.locations], neighbours=self.graph)

    def _take_values(self, y: ArrayLike, times: ArrayLike | None) -> None:
        values = as_numbers(y, "y")
        values = values[:, None] if values.ndim == 1 else values
        _require(values.ndim == 2 and values.size > 0, "y must have shape (visits, locations)")
        self.y = np.ascontiguousarray(values, np.float32 if values.dtype == np.float32 else np.float64)
        visits, locations = self.y.shape
        self.times = default_times(y, visits) if times is None else as_times(in_row_order(times, y))
        if times is not None:
            _require(self.times.shape == (visits,), "times must hold one number for each row of y")
            rising = np.count_nonzero(self.times[1:] > self.times[:-1]) == visits - 1
            finite = math.isfinite(self.times[0]) and math.isfinite(self.times[-1])
            _require(rising and finite, "times must be finite and increasing")
        _require(
            self.graph is None or self.graph.size == locations,
            "the graph needs one node for each column of y",
        )

    def _table(self, x: Array, what: str) -> tuple[Array, Array | None]:
        fits = x.ndim in (2, 3) and x.shape[:-1] == self.y.shape[: x.ndim - 1]
        _require(fits, f"{what} must have shape (visits, g) or (visits, locations, g)")
        _require(bool(np.isfinite(x).all()), f"{what} has values that are not finite")
        if x.ndim == 2:
            return np.ascontiguousarray(x[:, None], float), None
        return np.ascontiguousarray(x, float), np.arange(x.shape[1], dtype=np.int32)

    def _own(self, design: Any, given: Sequence[str] | None) -> Design:
        x, names = as_columns(design, given, self.y.shape, "the design")
        table, labels = self._table(x, "the design")
        names = tuple(f"x{j}" for j in range(x.shape[-1])) if names is None else names
        _require(len(names) == x.shape[-1], "coefficients must name each column of the design")
        return Design(names, table, labels)

    def _shared(self, fixed: Any, given: Sequence[str] | None) -> Design | None:
        x, names = as_columns(fixed, given, self.y.shape, "fixed")
        table, labels = self._table(np.tile(x, (len(self.y), 1)) if x.ndim < 2 else x, "fixed")
        count = table.shape[-1]
        names = tuple(f"z{j}" for j in range(count)) if names is None else names
        _require(len(names) == count, "fixed_names must name each column of fixed")
        return Design((), table[..., :0], labels, None, names, table) if count else None

    def ordered_as(self, names: Sequence[str], fixed_names: Sequence[str] = ()) -> Subject:
        """The subject with its named columns in the order that other subjects have them."""
        design = self.design and self.design.ordered_as(names, fixed_names)
        if design is self.design:
            return self
        subject = copy.copy(self)
        subject.design = design
        return subject


def _require(condition: bool, cause: str) -> None:
    if not condition:
        raise InputError(cause)


# A subject, or a function that reads it. Fits call such functions from their worker threads.
Source = Subject | Callable[[], Subject]
