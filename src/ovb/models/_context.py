"""What a block of subjects is summarised under, and the work that they share."""

import hashlib
import threading
from collections import Counter, OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from ovb._options import FitOptions
from ovb._types import Array
from ovb.data._subject import Subject
from ovb.kernels._probing import Probes, fisher_traces, log_determinants
from ovb.models._evidence import Belief
from ovb.models._field import Field
from ovb.models._shared import unpack

Value = TypeVar("Value")

_PROBE_TOLERANCE = 1e-5  # far below the probes' own noise
_KEPT_BYTES = 1 << 28


def digest(*parts: Array | str) -> str:
    state = hashlib.sha256()
    for part in parts:
        state.update(part.encode() if isinstance(part, str) else np.ascontiguousarray(part).tobytes())
    return state.hexdigest()[:24]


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
    with_bound: bool = False
    believe: Callable[[Any], Belief] | None = None  # summary -> the current mixture's view of it
    walk_variance: float = 1.0
    earlier: dict[str | None, Any] | None = None  # over several passes: each subject's last q(mu)
    _kept: OrderedDict[str, list[Any]] = field(default_factory=OrderedDict)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def once(self, structure: str, key: str, compute: Callable[[], Value], size: int = 0) -> Value:
        """Compute a value, of about `size` bytes, once for all the subjects of a common structure."""
        if self.sharers[structure] < 2:
            return compute()
        with self._lock:
            entry = self._kept.setdefault(structure + key, [threading.Lock(), size, None])
            while size and sum(kept[1] for kept in self._kept.values()) > max(_KEPT_BYTES, size):
                self._kept.pop(next(name for name, kept in self._kept.items() if kept[1]))
        with entry[0]:
            if entry[2] is None:
                entry[2] = compute()
            return entry[2]

    def colour_count(self, layout: Field, structure: str) -> int:
        rho = unpack(self.shared)[2] if self.probe_rho is None else self.probe_rho
        return layout.colour_count(rho, max(self.sharers[structure], 1))

    def probes(self, layout: Field, structure: str, subject: Subject) -> Probes:
        owner = structure if self.sharers[structure] >= 2 else f"subject {subject.name}"
        rng = np.random.default_rng([self.options.seed, self.block, int(digest(owner), 16)])
        return layout.probes(self.colour_count(layout, structure), rng)

    def limits(self, layout: Field, probes: Probes | None = None) -> tuple[float, int]:
        """The solver's tolerance and iteration limit."""
        rough = probes is not None and probes[2] < layout.size
        return max(self.options.solver_tolerance, _PROBE_TOLERANCE * rough), self.options.solver_iterations

    def traces(self, layout: Field, counts: Array, ratio: float, probes: Probes) -> "Traces":
        rho, limits = unpack(self.shared)[2], self.limits(layout, probes)
        (m, f, mm, mf, ff), solved = fisher_traces(
            layout.links, layout.degree, counts, ratio, rho, probes, *limits
        )
        f, mf, ff = (1 - rho) * f, (1 - rho) * mf, (1 - rho) ** 2 * ff
        information = np.array([[mm - 2 * m, m - mm, mf - f], [m - mm, mm, -mf], [mf - f, -mf, ff]])
        value = 0.0
        if self.with_bound:
            prior, whole = ratio * layout.degree, np.ones(1)
            for sign, diagonal in ((0.5, prior), (-0.5, prior + counts)):
                value += (
                    sign * log_determinants(layout.links, diagonal, ratio * rho, whole, probes, *limits)[0]
                )
        return Traces(value, 0.5 * np.array([-m, m, -f]), 0.5 * information, solved, probes[2] == layout.size)


@dataclass(frozen=True, eq=False)
class Traces:
    """A field's share of the log-likelihood that does not depend on y: (log det(ratio Q) - log det A) / 2."""

    value: float
    slope: Array  # its gradient in the shared parameters
    information: Array  # the Fisher information, less observations / 2 for log s
    solved: bool
    exact: bool
