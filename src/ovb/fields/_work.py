"""The work on fields that a block of subjects shares, at one rho."""

import hashlib
import math
import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ovb._options import FitOptions
from ovb._types import Array
from ovb.data._graph import Graph
from ovb.fields._coarse import coarse_grid
from ovb.fields._layout import Field, field_of
from ovb.fields._smoother import Smoother
from ovb.fields._traces import Sums, Traces
from ovb.kernels._probing import Probes, fisher_traces, inverse_diagonal, log_determinants

__all__ = ["FieldWork", "Tracer", "Traces", "digest"]

Value = TypeVar("Value")

_PROBE_TOLERANCE = 1e-5  # far below the probes' own noise
# The many iterations of a smooth field's prior solve leave a relative error in the traces of about
# tolerance^2 / (1 - rho) at worst. The tolerance is tightened further to keep that under its own value.
_SMOOTH_RHO, _SMOOTH_TOLERANCE = 0.98, 1e-3
_KEPT_BYTES = 1 << 28
_TRACE_JOBS = 4  # fixed, so that sums do not depend on the number of threads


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
    rho_scores: Array = field(default_factory=lambda: np.empty(0))  # earlier subjects', in rho's coordinate
    _kept: dict[str, _Kept] = field(default_factory=dict)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def layout(self, graph: Graph | None) -> Field:
        return field_of(graph, double=self.with_bound)

    def smoother(self, layout: Field, counts: Array, ratio: float) -> Smoother:
        return Smoother(layout, counts, ratio, self.rho, self.limits(layout))

    def tracer(self, layout: Field, structure: str, subject: str | None) -> "Tracer":
        """An empty `structure` is one that no other subject shares."""
        return Tracer(self, layout, structure, subject)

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

    def limits(self, layout: Field, probes: Probes | None = None) -> tuple[float, int]:
        """The solver's tolerance and iteration limit."""
        rough = probes is not None and probes[2] < layout.size
        return max(self.options.solver_tolerance, _PROBE_TOLERANCE * rough), self.options.solver_iterations


@dataclass(eq=False)
class Tracer:
    """One subject's traces of A = ratio Q + N. `counts` is N's diagonal, as the layout embeds it."""

    work: FieldWork
    layout: Field
    structure: str
    subject: str | None

    @cached_property
    def probes(self) -> Probes:
        work, layout, sharers = self.work, self.layout, self.work.sharers[self.structure]
        owner = self.structure if sharers >= 2 else f"subject {self.subject}"
        rng = np.random.default_rng([work.options.seed, work.block, int(digest(owner), 16)])
        rho = work.rho if work.probe_rho is None else work.probe_rho
        count = layout.colour_count(rho, 0 if work.rough else max(sharers, 1))
        return work.once(self.structure, "probes", lambda: layout.probes(count, rng), size=5 * layout.length)

    def variances(self, counts: Array, ratio: float) -> tuple[Array, bool]:
        """The diagonal of A^-1, and whether its solves converged."""
        layout, limits = self.layout, self.work.limits(self.layout, self.probes)
        diagonal = ratio * layout.degree + counts
        return inverse_diagonal(layout.links, diagonal, ratio * self.work.rho, self.probes, *limits)

    def traces(self, counts: Array, ratio: float) -> Traces:
        return self.work.once(self.structure, f"traces {ratio!r}", lambda: self._traces(counts, ratio))

    def _traces(self, counts: Array, ratio: float) -> Traces:
        work, layout, probes, structure = self.work, self.layout, self.probes, self.structure
        rho, limits = work.rho, work.limits(layout, probes)
        coarse = work.once(structure, "coarse", lambda: coarse_grid(layout, rho))
        system = layout.links, layout.degree, counts, ratio, rho, probes, coarse
        prior_tolerance = limits[0]
        if rho > _SMOOTH_RHO and probes[2] < layout.size:
            loose = min(_SMOOTH_TOLERANCE, math.sqrt(_SMOOTH_TOLERANCE * (1 - rho)))
            prior_tolerance = max(prior_tolerance, loose)
        shares = np.array_split(np.arange(probes[2]), _TRACE_JOBS if work.sharers[structure] >= 2 else 1)
        parts = [fisher_traces(*system, share, prior_tolerance, *limits) for share in shares]
        sums, solved = Sums(*np.sum([part[0] for part in parts], axis=0)), all(part[1] for part in parts)
        # Near rho = 1 the constant field would be most of the probes' noise, but its true share is known.
        missed = 1 - work.once(structure, "constant", lambda: layout.constant_share(probes))
        prior_share = 1 / (1 + counts.sum(dtype=float) / (ratio * (1 - rho) * layout.total_degree))
        kept = missed * (1 - prior_share)
        sums = sums._replace(smoothing=sums.smoothing + kept, coupling=sums.coupling + kept / (1 - rho))
        log_ratio = 0.0
        if work.with_bound:
            prior, rest = ratio * layout.degree, (ratio * rho, np.ones(1), probes, *limits)
            before, after = (log_determinants(layout.links, d, *rest) for d in (prior, prior + counts))
            log_ratio = after[0][0] - before[0][0] - missed * np.log(prior_share)
            solved = solved and before[1] and after[1]
        return Traces.of(log_ratio, sums, rho, solved=solved, exact=probes[2] == layout.size)
