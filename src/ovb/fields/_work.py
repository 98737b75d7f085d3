"""The solves and traces of a block of subjects at one rho, with what they can share computed once."""

import hashlib
import math
import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ovb.base._options import FitOptions
from ovb.base._types import Array
from ovb.fields._accuracy import ErrorBudget, ScoreScatter, plan_probes, solve_slack
from ovb.fields._coarse import coarse_grid
from ovb.fields._layout import GraphLayout, layout_of
from ovb.fields._table import CountPattern, SpectralTable
from ovb.fields._traces import LARGEST_DENSE, NO_TRACES, DenseTable, Traces, TraceSums
from ovb.kernels._probing import Probes, fisher_traces, inverse_diagonal, log_determinants
from ovb.kernels._solver import field_forms, reciprocal, solve, start_along
from ovb.study._graph import Graph

Value = TypeVar("Value")

_KEPT_BYTES = 1 << 28
_PROBE_TOLERANCE = 1e-5  # far below the probes' own noise
_SMOOTH_RHO = 0.98
# The many iterations of a smooth field's prior solve leave a relative error in the traces of about
# tolerance^2 / (1 - rho) at worst. The tolerance is tightened further to keep that under its own value.
_SMOOTH_TOLERANCE = 1e-3
_COARSEST_ANCHORS = 0.25
_FEW_GAPS = 0.97  # the share of the locations that are seen


def digest(*parts: Array | str) -> str:
    """A short key that is equal where the parts are."""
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
    scatter: ScoreScatter = field(default_factory=ScoreScatter)
    earlier: dict[Any, Any] | None = None  # over several passes: the spectra found so far
    scored: bool = True  # a prediction has no use for the scores of s, tau and rho
    _kept: dict[str, _Kept] = field(default_factory=dict)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    @cached_property
    def budget(self) -> ErrorBudget:
        return ErrorBudget.of(self.options.trace_error, self.sharers.total())

    @cached_property
    def fewest_probes(self) -> "FieldWork":
        return FieldWork(self.options, self.rho, self.block, self.sharers, rough=True)

    def layout(self, graph: Graph | None) -> GraphLayout:
        return layout_of(graph, double=self.with_bound)

    def limits(self) -> tuple[float, int]:
        """The solver's tolerance and iteration limit."""
        return self.options.solver_tolerance, self.options.solver_iterations

    def anchor_spacing(self, locations: int) -> float:
        """The coarsest grid in the log noise variance to which subjects' anchors may be rounded.

        Rounding to a spacing h biased log tau by up to h^2 / 10 in trials against batch fits, and its
        standard error is at least sqrt(2 dispersion / all the locations).
        """
        se = math.sqrt(2 * self.scatter.tau_dispersion / (locations * self.budget.subjects))
        spacing = math.sqrt(10 * self.budget.error * se)
        return min(2.0 ** round(math.log2(spacing)), _COARSEST_ANCHORS)

    def smoother(self, layout: GraphLayout, counts: Array, ratio: float) -> "Smoother":
        """For fields that are reported, and so are solved to the options' tolerance."""
        return Smoother(layout, counts, ratio, self.rho, self.limits(), 0.0)

    def score_smoother(self, layout: GraphLayout, counts: Array, ratio: float) -> "Smoother":
        """For quadratic forms, which need be no more exact than the traces that they are set against.

        A bound is compared between passes, and there the errors would not cancel.
        """
        if self.options.plain or self.with_bound or not self.scored:
            return self.smoother(layout, counts, ratio)
        strength = float(counts.sum(dtype=float)) / layout.total_degree / ratio
        slack = solve_slack(layout, strength, self.rho, self.scatter, self.budget)
        return Smoother(layout, counts, ratio, self.rho, self.limits(), slack)

    def tracer(self, layout: GraphLayout, structure: str, subject: str | None) -> "ProbingTracer":
        """Under one `structure`, all counts are multiples of one vector. An empty one promises nothing."""
        return (ProbingTracer if self.options.plain else TableTracer)(self, layout, structure, subject)

    def traces(
        self, layout: GraphLayout, structure: str, subject: str | None, counts: Array, ratio: float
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

    def seed(self, structure: str, subject: str | None) -> list[int]:
        """Of a subject's probes. Those who share a structure share them."""
        owner = structure if self.sharers[structure] >= 2 else f"subject {subject}"
        return [self.options.seed, self.block, int(digest(owner), 16)]

    def users(self, structure: str) -> int:
        """The subjects whose errors a structure's probes will share; 0 asks for the fewest probes."""
        return 0 if self.rough else max(self.sharers[structure], 1)


class Smoother:
    """Minimises (z - x)' N (z - x) + ratio x' Q x over x, where N holds the `counts` of the K locations.

    `slack` is the error allowed in that minimum, as a share of it, where x itself is not needed.
    """

    def __init__(
        self,
        layout: GraphLayout,
        counts: Array,
        ratio: float,
        rho: float,
        limits: tuple[float, int],
        slack: float,
    ) -> None:
        self.layout = layout
        self.counts = layout.embed(counts)
        self.ratio = ratio
        diagonal = ratio * layout.degree + self.counts
        self._diagonal = diagonal
        self._inverse = reciprocal(diagonal)
        self._coupling = ratio * rho
        self._limits = limits
        self._slack = slack

    def __call__(
        self, means: Array, factor: float = 1.0, earlier: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array, Array, bool]:
        """z = factor * means, its x, their forms with the `earlier` pairs and themselves, and success."""
        links = self.layout.links
        z = self.layout.embed(means, factor)
        multiple = misfit = 0.0
        if self._slack:  # a short solve gains by starting near z
            residual = np.empty_like(z)
            multiple, misfit = start_along(links, self._diagonal, self._coupling, self.counts, z, residual)
        else:
            residual = self.counts * z
        system = links, self._diagonal, self._inverse, self._coupling
        x, _, solved = solve(*system, residual, *self._limits, None, misfit, self._slack)
        if multiple:
            x += np.multiply(z, multiple, out=residual)
        none = z[None][:0]
        forms = field_forms(links, self.counts, self.layout.degree, *(earlier or (none, none)), z, x)
        return z, x, forms, solved


@dataclass(eq=False)
class ProbingTracer:
    """One subject's traces, by three solves for each probe and ratio. Fits of the paper's model use it.

    `counts` is N's diagonal, as the layout embeds it.
    """

    work: FieldWork
    layout: GraphLayout
    structure: str
    subject: str | None

    @cached_property
    def probes(self) -> Probes:
        work = self.work
        rng = np.random.default_rng(work.seed(self.structure, self.subject))
        rho = work.rho if work.probe_rho is None else work.probe_rho
        count = self.layout.colour_count(rho, work.users(self.structure))
        size = 5 * self.layout.length  # a colour and a sign at each place
        return work.once(self.structure, "probes", lambda: self.layout.probes(count, rng), size)

    @property
    def _exact(self) -> bool:
        return self.probes[2] == self.layout.size

    @property
    def _limits(self) -> tuple[float, int]:
        tolerance, iterations = self.work.limits()
        return tolerance if self._exact else max(tolerance, _PROBE_TOLERANCE), iterations

    def variances(self, counts: Array, ratio: float) -> tuple[Array, bool]:
        """The diagonal of A^-1, and success. Under a structure, only its sum weighted by N need be right."""
        diagonal = ratio * self.layout.degree + counts
        coupling = ratio * self.work.rho
        return inverse_diagonal(self.layout.links, diagonal, coupling, self.probes, *self._limits)

    def traces(self, counts: Array, ratio: float) -> Traces:
        key = f"traces {ratio!r} {counts.max()!r}"
        return self.work.once(self.structure, key, lambda: self._traces(counts, ratio))

    def _traces(self, counts: Array, ratio: float) -> Traces:
        work = self.work
        layout = self.layout
        probes = self.probes
        limits = self._limits
        rho = work.rho
        coarse = work.once(self.structure, "coarse", lambda: coarse_grid(layout, rho))
        prior_tolerance = limits[0]
        if rho > _SMOOTH_RHO and not self._exact:
            loose = min(_SMOOTH_TOLERANCE, math.sqrt(_SMOOTH_TOLERANCE * (1 - rho)))
            prior_tolerance = max(prior_tolerance, loose)
        system = layout.links, layout.degree, counts, ratio, rho
        found, solved = fisher_traces(*system, probes, coarse, np.arange(probes[2]), prior_tolerance, *limits)
        # Near rho = 1 the constant field would be most of the probes' noise, but its true share is known.
        missed = 1 - work.once(self.structure, "constant", lambda: layout.constant_share(probes))
        prior_share = 1 / (1 + counts.sum(dtype=float) / (ratio * (1 - rho) * layout.total_degree))
        found[:2] += missed * (1 - prior_share) / np.array([1, 1 - rho])  # tr M and tr F
        log_ratio = 0.0
        if work.with_bound:
            prior = ratio * layout.degree
            rest = ratio * rho, np.ones(1), probes, *limits
            before, prior_solved = log_determinants(layout.links, prior, *rest)
            after, posterior_solved = log_determinants(layout.links, prior + counts, *rest)
            log_ratio = after[0] - before[0] - missed * np.log(prior_share)
            solved = solved and prior_solved and posterior_solved
        return Traces.of(log_ratio, TraceSums(*found), rho, solved=solved, exact=self._exact)


class TableTracer(ProbingTracer):
    """Looks the traces up in a table of all ratios, which the subjects of a structure share."""

    _shared_table: SpectralTable | DenseTable | None = None

    def traces(self, counts: Array, ratio: float) -> Traces:
        if not (largest := float(counts.max())):
            return NO_TRACES
        key = f"looked up {ratio!r} {largest!r}"
        return self.work.once(self.structure, key, lambda: self._looked_up(counts, ratio, largest / ratio))

    def variances(self, counts: Array, ratio: float) -> tuple[Array, bool]:
        if not counts.any() or not (self.structure or self.layout.size <= LARGEST_DENSE):
            return super().variances(counts, ratio)
        variances, solved = self._table(counts).variances(float(counts.max()) / ratio)
        return variances / ratio, solved

    def _table(self, counts: Array) -> SpectralTable | DenseTable:
        if not self.structure:
            return self._new_table(counts)
        if self._shared_table is None:
            # Two square matrices of doubles; or the counts, the degrees and the probes.
            size = 16 * self.layout.size**2 if self.layout.size <= LARGEST_DENSE else 21 * self.layout.length
            self._shared_table = self.work.once(
                self.structure, "table", lambda: self._new_table(counts), size
            )
        return self._shared_table

    def _new_table(self, counts: Array) -> SpectralTable | DenseTable:
        work = self.work
        if self.layout.size <= LARGEST_DENSE:
            return DenseTable(self.layout, counts, work.rho)
        pattern = CountPattern(self.layout, counts)
        rho = work.rho
        if work.probe_rho is not None and 1 - work.probe_rho < 2 * (1 - rho):  # runs there serve here too
            rho = work.probe_rho
        plan = plan_probes(
            self.layout,
            pattern.weakest * float(counts.max()),
            rho,
            work.scatter,
            work.budget,
            sharers=work.users(self.structure),
            iterations=work.options.solver_iterations,
        )
        seed = work.seed(self.structure, self.subject)
        spectra = {}
        if work.earlier is not None and self.structure:
            spectra = work.earlier.setdefault((self.structure, *seed, plan), {})
        return SpectralTable(self.layout, pattern, work.rho, plan, seed, spectra)

    def _looked_up(self, counts: Array, ratio: float, scale: float) -> Traces:
        """Below a smooth field's rho, a table's tr FF is good to a few percent, and worse with many gaps.

        That is too rough where s and tau can mimic three quarters of rho's effect. Solves are short at such a
        rho, and then give its information.
        """
        traces = self._table(counts).traces(scale)
        if traces.exact or self.work.rough or self.work.rho > _SMOOTH_RHO:
            return traces
        observations = float(np.maximum(counts, counts > 0).sum())  # counts may be weights
        partial = traces.partial_rho_information(observations)
        if partial > traces.information[2, 2] / 4 and np.count_nonzero(counts) > _FEW_GAPS * self.layout.size:
            return traces
        tracer = ProbingTracer(self.work.fewest_probes, self.layout, self.structure, self.subject)
        probed = tracer.traces(counts, ratio)
        change = np.diag([0, 0, abs(probed.partial_rho_information(observations)) - partial])
        solved = traces.solved and probed.solved
        return replace(traces, information=traces.information + change, solved=solved)
