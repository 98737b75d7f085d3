"""One subject's traces of A = ratio Q + N, by two routes."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ovb.base._types import Array
from ovb.fields._coarse import coarse_grid
from ovb.fields._dense import LARGEST_DENSE, DenseTable
from ovb.fields._effort import effort
from ovb.fields._layout import Field
from ovb.fields._table import Pattern, Table
from ovb.fields._traces import NO_TRACES, Sums, Traces
from ovb.kernels._probing import Probes, fisher_traces, inverse_diagonal, log_determinants

if TYPE_CHECKING:
    from ovb.fields._work import FieldWork

_PROBE_TOLERANCE = 1e-5  # far below the probes' own noise
# The many iterations of a smooth field's prior solve leave a relative error in the traces of about
# tolerance^2 / (1 - rho) at worst. The tolerance is tightened further to keep that under its own value.
_SMOOTH_RHO, _SMOOTH_TOLERANCE = 0.98, 1e-3
_TRACE_JOBS = 4  # fixed, so that sums do not depend on the number of threads


@dataclass(eq=False)
class Tracer(ABC):
    """`counts` is N's diagonal, as the layout embeds it."""

    work: FieldWork
    layout: Field
    structure: str
    subject: str | None

    @abstractmethod
    def traces(self, counts: Array, ratio: float) -> Traces: ...

    @abstractmethod
    def variances(self, counts: Array, ratio: float) -> tuple[Array, bool]:
        """The diagonal of A^-1, and success. Under a structure, only its sum weighted by N need be right."""


class ProbingTracer(Tracer):
    """Three solves for each probe and ratio. Fits of the paper's model take this route."""

    @cached_property
    def probes(self) -> Probes:
        work, layout, sharers = self.work, self.layout, self.work.sharers[self.structure]
        rng = np.random.default_rng(work.seed(self.structure, self.subject))
        rho = work.rho if work.probe_rho is None else work.probe_rho
        count = layout.colour_count(rho, 0 if work.rough else max(sharers, 1))
        return work.once(self.structure, "probes", lambda: layout.probes(count, rng), size=5 * layout.length)

    @property
    def _limits(self) -> tuple[float, int]:
        tolerance, iterations = self.work.limits(self.layout)
        return max(tolerance, _PROBE_TOLERANCE * (self.probes[2] < self.layout.size)), iterations

    def variances(self, counts: Array, ratio: float) -> tuple[Array, bool]:
        layout, limits = self.layout, self._limits
        diagonal = ratio * layout.degree + counts
        return inverse_diagonal(layout.links, diagonal, ratio * self.work.rho, self.probes, *limits)

    def traces(self, counts: Array, ratio: float) -> Traces:
        key = f"traces {ratio!r} {counts.max()!r}"
        return self.work.once(self.structure, key, lambda: self._traces(counts, ratio))

    def _traces(self, counts: Array, ratio: float) -> Traces:
        work, layout, probes, structure = self.work, self.layout, self.probes, self.structure
        rho, limits = work.rho, self._limits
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


class TableTracer(ProbingTracer):
    """Looks the traces up in a table of all ratios, which the subjects of a structure share."""

    def _new_table(self, counts: Array) -> Table | DenseTable:
        work, layout = self.work, self.layout
        if layout.size <= LARGEST_DENSE:
            return DenseTable(layout, counts, work.rho)
        pattern, rho = Pattern(layout, counts), work.rho
        if work.probe_rho is not None and 1 - work.probe_rho < 2 * (1 - rho):
            rho = work.probe_rho
        # The leeway's ratio goes with counts of observations. Where counts are any weights, it has none.
        needed = effort(
            layout,
            pattern.weakest * float(counts.max()),
            rho,
            work.leeway,
            work.budget,
            sharers=0 if work.rough else max(work.sharers[self.structure], 1),
            iterations=work.options.solver_iterations,
        )
        seed, spectra = work.seed(self.structure, self.subject), {}
        if work.earlier is not None and self.structure:
            spectra = work.earlier.setdefault((self.structure, *seed, needed), {})
        return Table(layout, pattern, work.rho, needed, seed, spectra)

    def _table(self, counts: Array) -> Table | DenseTable:
        if not self.structure:
            return self._new_table(counts)
        if "_own" not in vars(self):
            size = (
                8 * self.layout.size**2 * 2 if self.layout.size <= LARGEST_DENSE else 21 * self.layout.length
            )
            self._own = self.work.once(self.structure, "table", lambda: self._new_table(counts), size)
        return self._own

    def traces(self, counts: Array, ratio: float) -> Traces:
        if not (largest := float(counts.max())):
            return NO_TRACES
        key = f"looked up {ratio!r} {largest!r}"
        return self.work.once(self.structure, key, lambda: self._looked_up(counts, ratio, largest / ratio))

    def _looked_up(self, counts: Array, ratio: float, scale: float) -> Traces:
        traces = self._table(counts).traces(scale)
        if traces.exact or self.work.rough or self.work.rho > _SMOOTH_RHO:
            return traces
        return self._with_solved_information(traces, counts, ratio)

    def _with_solved_information(self, traces: Traces, counts: Array, ratio: float) -> Traces:
        """Below a smooth field's rho, a table's tr FF is good to a few percent, and worse with many gaps.

        That is too rough where s and tau can mimic most of rho's effect. Solves are short at such a rho.
        """
        observations = float(np.maximum(counts, counts > 0).sum())  # counts may be weights
        alone = traces.rho_alone(observations)
        if alone > traces.information[2, 2] / 4 and np.count_nonzero(counts) > 0.97 * self.layout.size:
            return traces
        tracer = ProbingTracer(self.work.fewest_probes, self.layout, self.structure, self.subject)
        probed = tracer.traces(counts, ratio)
        change = np.diag([0, 0, abs(probed.rho_alone(observations)) - alone])
        return replace(
            traces, information=traces.information + change, solved=traces.solved and probed.solved
        )

    def variances(self, counts: Array, ratio: float) -> tuple[Array, bool]:
        if not counts.any() or not (self.structure or self.layout.size <= LARGEST_DENSE):
            return super().variances(counts, ratio)
        variances, solved = self._table(counts).variances(float(counts.max()) / ratio)
        return variances / ratio, solved
