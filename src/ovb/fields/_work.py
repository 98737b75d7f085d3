"""The work on fields that a block of subjects shares, at one rho."""

import hashlib
import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ovb.base._options import FitOptions
from ovb.base._types import Array
from ovb.fields._effort import Budget, Leeway, solve_slack
from ovb.fields._layout import Field, field_of
from ovb.fields._smoother import Smoother
from ovb.fields._tracers import ProbingTracer, TableTracer, Tracer
from ovb.fields._traces import NO_TRACES, Traces
from ovb.study._graph import Graph

__all__ = ["NO_TRACES", "FieldWork", "Leeway", "Tracer", "Traces", "digest"]

Value = TypeVar("Value")

_KEPT_BYTES = 1 << 28


def digest(*parts: Array | str) -> str:
    state = hashlib.sha256()
    for part in parts:
        state.update(part.encode() if isinstance(part, str) else np.ascontiguousarray(part).tobytes())
    return state.hexdigest()[:24]


@dataclass(eq=False)
class _Kept:
    size: int
    value: Any = None
    lock: threading.Lock = field(default_factory=threading.Lock)


@dataclass(eq=False)
class FieldWork:
    """Results depend on their own subject and these settings alone, so threads cannot change them.

    A subject's `structure` is a key that is equal where the graph and the counts of observations are.
    """

    options: FitOptions
    rho: float
    block: int = 0  # blocks draw separate probes, so that their errors average out
    sharers: Counter[str] = field(default_factory=Counter)  # subjects expected to have each structure
    probe_rho: float | None = None  # sizes the probes, where they must not change with the anchor
    rough: bool = False  # far from the optimum, the fewest probes will do
    with_bound: bool = False
    leeway: Leeway = field(default_factory=Leeway)
    earlier: dict[Any, Any] | None = None  # over several passes: the spectra found so far
    scored: bool = True  # a prediction has no use for the scores of s, tau and rho
    _kept: dict[str, _Kept] = field(default_factory=dict)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    @cached_property
    def budget(self) -> Budget:
        return Budget.of(self.options.trace_error, self.sharers.total())

    @cached_property
    def fewest_probes(self) -> "FieldWork":
        return FieldWork(self.options, self.rho, self.block, self.sharers, rough=True)

    def layout(self, graph: Graph | None) -> Field:
        return field_of(graph, double=self.with_bound)

    def smoother(self, layout: Field, counts: Array, ratio: float) -> Smoother:
        return Smoother(layout, counts, ratio, self.rho, self.limits(layout), 0.0)

    def score_smoother(self, layout: Field, counts: Array, ratio: float) -> Smoother:
        """For quadratic forms, which need be no more exact than the traces that they are set against.

        A bound is compared between passes, and there the errors would not cancel.
        """
        if self.options.plain or self.with_bound or not self.scored:
            return self.smoother(layout, counts, ratio)
        strength = float(counts.sum(dtype=float)) / layout.total_degree / ratio
        slack = solve_slack(layout, strength, self.rho, self.leeway, self.budget)
        return Smoother(layout, counts, ratio, self.rho, self.limits(layout), slack)

    def tracer(self, layout: Field, structure: str, subject: str | None) -> Tracer:
        """Under one `structure`, all counts are multiples of one vector. An empty one promises nothing."""
        return (ProbingTracer if self.options.plain else TableTracer)(self, layout, structure, subject)

    def traces(
        self, layout: Field, structure: str, subject: str | None, counts: Array, ratio: float
    ) -> Traces:
        return self.tracer(layout, structure, subject).traces(counts, ratio) if self.scored else NO_TRACES

    def once(self, structure: str, key: str, compute: Callable[[], Value], size: int = 0) -> Value:
        """Compute a value, of about `size` bytes, once for all the subjects of a common structure."""
        if self.sharers[structure] < 2:
            return compute()
        with self._lock:
            entry = self._kept.setdefault(structure + key, _Kept(size))
            while size and sum(kept.size for kept in self._kept.values()) > max(_KEPT_BYTES, size):
                self._kept.pop(next(name for name, kept in self._kept.items() if kept.size))
        with entry.lock:
            if entry.value is None:
                entry.value = compute()
            return entry.value

    def limits(self, layout: Field) -> tuple[float, int]:
        """The solver's tolerance and iteration limit."""
        return self.options.solver_tolerance, self.options.solver_iterations

    def seed(self, structure: str, subject: str | None) -> list[int]:
        """Of a subject's probes. Those who share a structure share them."""
        owner = structure if self.sharers[structure] >= 2 else f"subject {subject}"
        return [self.options.seed, self.block, int(digest(owner), 16)]
