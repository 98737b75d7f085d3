"""One subject in memory: what every reader makes and every model takes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ovb._errors import InputError
from ovb._types import Array
from ovb.data._graph import Graph


@dataclass(frozen=True, eq=False)
class Design:
    """X without its K x g matrices: row (t, k) is `table[t, labels[k]]` followed by `voxel[:, t, k]`."""

    names: tuple[str, ...]  # one for each column of the table, then one for each voxel covariate
    table: Array  # (T, L, columns) float64, finite
    labels: Array | None = None  # (K,) int32 in [0, L); None where L is 1
    voxel: Array | None = None  # (covariates, T, K) in y's dtype, finite

    def dense(self, locations: int) -> Array:
        """X in full, (T, K, g). For small subjects only."""
        labels = np.zeros(locations, int) if self.labels is None else self.labels
        parts = [self.table[:, labels]] + ([] if self.voxel is None else [np.moveaxis(self.voxel, 0, -1)])
        return np.concatenate(parts, axis=-1)


@dataclass(eq=False, init=False)
class Subject:
    """A subject's T visits of K values.

    Args:
        y: (T, K) values, or (T,) for one series. NaN is missing.
        design: X as (T, g), or (T, K, g) where it varies by location. None takes the model's default: a
            coefficient for each visit (regression, spatial), none (temporal) or an intercept (factor).
        times: T increasing numbers; 1 to T by default.
        graph: the neighbours of the K locations, for the spatial and factor models.
        name: the subject's name in results; its place in the stream by default.
        group: subjects of one group get a predictive density of their own.
        coefficients: names for the columns of `design`.
    """

    y: Array
    design: Design | None
    times: Array
    graph: Graph | None
    name: str | None
    group: str | None

    def __init__(
        self,
        y: ArrayLike,
        design: ArrayLike | Design | None = None,
        *,
        times: ArrayLike | None = None,
        graph: Graph | None = None,
        name: str | None = None,
        group: str | None = None,
        coefficients: Sequence[str] | None = None,
    ) -> None:
        self.name = None if name is None else str(name)
        self.group = None if group is None else str(group)
        self.graph = graph
        values = np.asarray(y)
        values = values[:, None] if values.ndim == 1 else values
        self._require(values.ndim == 2 and values.size > 0, "y must have shape (visits, locations)")
        self.y = np.ascontiguousarray(values, np.float32 if values.dtype == np.float32 else np.float64)
        visits, locations = self.y.shape
        self.times = np.arange(1.0, visits + 1) if times is None else np.ascontiguousarray(times, float)
        if times is not None:
            self._require(self.times.shape == (visits,), "times must hold one number for each row of y")
            rising = np.count_nonzero(self.times[1:] > self.times[:-1]) == visits - 1
            finite = math.isfinite(self.times[0]) and math.isfinite(self.times[-1])
            self._require(rising and finite, "times must be finite and increasing")
        self._require(
            graph is None or graph.size == locations, "the graph needs one node for each column of y"
        )
        if design is None or isinstance(design, Design):
            self.design = design
        else:
            self.design = self._design_from(np.asarray(design, float), coefficients)

    def _require(self, condition: bool, cause: str) -> None:
        if not condition:
            raise InputError(cause if self.name is None else f"subject {self.name!r}: {cause}")

    def _design_from(self, x: Array, names: Sequence[str] | None) -> Design:
        fits = x.ndim in (2, 3) and x.shape[:-1] == self.y.shape[: x.ndim - 1]
        self._require(fits, "the design must have shape (visits, g) or (visits, locations, g)")
        self._require(bool(np.isfinite(x).all()), "the design has values that are not finite")
        names = tuple(f"x{j}" for j in range(x.shape[-1])) if names is None else tuple(names)
        self._require(len(names) == x.shape[-1], "coefficients must name each column of the design")
        if x.ndim == 2:
            return Design(names, np.ascontiguousarray(x[:, None]))
        return Design(names, np.ascontiguousarray(x), np.arange(x.shape[1], dtype=np.int32))


# A subject, or a function that reads it. Fits call such functions from their worker threads.
Source = Subject | Callable[[], Subject]
