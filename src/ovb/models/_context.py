"""What a block of subjects is summarised under, and the work that they share."""

import hashlib
import math
import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ovb._options import FitOptions
from ovb._types import Array
from ovb.data._subject import Subject
from ovb.kernels._probing import Probes, fisher_traces, log_determinants
from ovb.models._coarse import coarse_grid
from ovb.models._evidence import Belief
from ovb.models._field import Field
from ovb.models._shared import unpack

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
class Context:
    """Summaries made under one context depend on their own subject alone, so threads cannot change them."""

    options: FitOptions
    shared: Array  # the anchor
    block: int = 0  # blocks draw separate probes, so that their errors average out
    sharers: Counter[str] = field(default_factory=Counter)  # subjects expected to have each structure
    probe_rho: float | None = (
        None  # the rho that sizes the probes, where they must not change with the anchor
    )
    rough: bool = False  # far from the optimum, the fewest probes will do
    with_bound: bool = False
    believe: Callable[[Any], Belief] | None = None  # summary -> the current mixture's view of it
    walk_variance: float = 1.0
    earlier: dict[str | None, Any] | None = None  # over several passes: each subject's last q(mu)
    _kept: dict[str, _Kept] = field(default_factory=dict)
    _traces: dict[str, "Traces"] = field(default_factory=dict)
    _lock: threading.Lock = field(default_factory=threading.Lock)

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

    def _once_each(self, structure: str, jobs: list[Callable[[], Value]]) -> list[Value]:
        """Threads that need the same values take different jobs first, and wait only at the end."""
        for number, job in enumerate(jobs if self.sharers[structure] >= 2 else []):
            if f"{structure}part {number}" not in self._kept:
                self.once(structure, f"part {number}", job)
        return [self.once(structure, f"part {number}", job) for number, job in enumerate(jobs)]

    def colour_count(self, layout: Field, structure: str) -> int:
        rho = unpack(self.shared)[2] if self.probe_rho is None else self.probe_rho
        return layout.colour_count(rho, 0 if self.rough else max(self.sharers[structure], 1))

    def probes(self, layout: Field, structure: str, subject: Subject) -> Probes:
        owner = structure if self.sharers[structure] >= 2 else f"subject {subject.name}"
        rng = np.random.default_rng([self.options.seed, self.block, int(digest(owner), 16)])
        count = self.colour_count(layout, structure)
        return self.once(structure, "probes", lambda: layout.probes(count, rng), size=5 * layout.length)

    def limits(self, layout: Field, probes: Probes | None = None) -> tuple[float, int]:
        """The solver's tolerance and iteration limit."""
        rough = probes is not None and probes[2] < layout.size
        return max(self.options.solver_tolerance, _PROBE_TOLERANCE * rough), self.options.solver_iterations

    def known_traces(self, structure: str) -> "Traces | None":
        return self._traces.get(structure)

    def traces(
        self, layout: Field, counts: Array, ratio: float, probes: Probes, structure: str = ""
    ) -> "Traces":
        rho, limits = unpack(self.shared)[2], self.limits(layout, probes)
        coarse = self.once(structure, "coarse", lambda: coarse_grid(layout, rho))
        system = layout.links, layout.degree, counts, ratio, rho, probes, coarse
        prior_tolerance = limits[0]
        if rho > _SMOOTH_RHO and probes[2] < layout.size:
            loose = min(_SMOOTH_TOLERANCE, math.sqrt(_SMOOTH_TOLERANCE * (1 - rho)))
            prior_tolerance = max(prior_tolerance, loose)
        shares = np.array_split(np.arange(probes[2]), _TRACE_JOBS if self.sharers[structure] >= 2 else 1)
        parts = self._once_each(
            structure, [partial(fisher_traces, *system, share, prior_tolerance, *limits) for share in shares]
        )
        (m, f, mm, mf, ff), solved = (
            np.sum([part[0] for part in parts], axis=0),
            all(part[1] for part in parts),
        )
        # Near rho = 1 the constant field would be most of the probes' noise, but its true share is known.
        missed = 1 - self.once(structure, "constant", lambda: layout.constant_share(probes))
        prior_share = 1 / (1 + counts.sum(dtype=float) / (ratio * (1 - rho) * layout.total_degree))
        m, f = m + missed * (1 - prior_share), f + missed * (1 - prior_share) / (1 - rho)
        f, mf, ff = (1 - rho) * f, (1 - rho) * mf, (1 - rho) ** 2 * ff
        information = np.array([[mm - 2 * m, m - mm, mf - f], [m - mm, mm, -mf], [mf - f, -mf, ff]])

        def log_ratio() -> float:
            prior, rest = ratio * layout.degree, (ratio * rho, np.ones(1), probes, *limits)
            before, after = (log_determinants(layout.links, d, *rest)[0] for d in (prior, prior + counts))
            return (before - after + missed * np.log(prior_share)) / 2

        value = self.once(structure, "value", log_ratio) if self.with_bound else 0.0
        traces = Traces(
            value, 0.5 * np.array([-m, m, -f]), 0.5 * information, solved, probes[2] == layout.size
        )
        if self.sharers[structure] >= 2:
            self._traces[structure] = traces
        return traces


@dataclass(frozen=True, eq=False)
class Traces:
    """A field's share of the log-likelihood that does not depend on y: (log det(ratio Q) - log det A) / 2."""

    value: float
    slope: Array  # its gradient in the shared parameters
    information: Array  # the Fisher information, less observations / 2 for log s
    solved: bool
    exact: bool
