"""The subjects' likelihoods for beta and s, from their cells.

Where the noise is settled, the cells' weights do not depend on s. A subject then adds k (log s - s w) / 2,
where w is its own mean square and k what that is worth. The estimate of s is one over a weighted mean of the
w, whatever their law, and with equal noise this is the exact likelihood of the residuals.
"""

import math
from functools import cached_property

import numpy as np

from ovb.base._errors import SATURATED
from ovb.base._types import Array
from ovb.kernels._cells import CLASS, COMMON
from ovb.models._evidence import Evidence, Findings, Forms, Messages, Scale
from ovb.models._parameters import NOISE, Shared
from ovb.models._pooled import Pooled
from ovb.models._priors import Priors
from ovb.models._summaries import Summaries
from ovb.models.visits._noise_levels import noise_range
from ovb.models.visits._pooling import NOISE_SUMS, cell_noise, equal_noise_forms, residuals_of
from ovb.models.visits._table import table_of

_EXAMPLES = 100  # subjects whose designs stand for the study's


class CellEvidence(Evidence):
    pooled: Pooled

    def __init__(self, summaries: Summaries, pooled: Pooled) -> None:
        self._table = table = table_of(summaries)
        found = residuals_of(table, summaries, pooled.fences, pooled.fixed)
        self._kept, self._sound, self._all_of_cells = found.kept, found.sound, found.of_cells.all()
        noise, factors = cell_noise(pooled, found.sums, pooled.power)
        fit = table.fit(found.kept, pooled.fixed, noise, factors, pooled.variances)
        super().__init__(fit.origin, summaries["observations"])
        self.pooled, self._summaries, own = pooled, summaries, table.own
        self._linear = fit.forms[None, :, :own, -1].copy()
        self._precision = fit.forms[None, :, :own, :own].copy()
        self._cell_squares, self._cell_freedom = fit.forms[:, -1, -1].copy(), fit.freedom
        self._squares, self._freedom = found.sums[NOISE_SUMS].copy()
        if pooled.settled:
            self._count = pooled.noise.worth(self._freedom)
            self._scaled = self._count * self._squares / np.maximum(self._freedom, 1)
        else:
            self._count = fit.cells + self._freedom * ~found.of_cells
            self._scaled = pooled.noise.mean * self._cell_squares + self._squares * ~found.of_cells
        self.governed[NOISE.name] = self._count

    @cached_property
    def noise_variances(self) -> Array:
        return self.pooled.noise.variances(self._squares, self._freedom)

    def _factor(self, shared: Shared) -> float:
        return 1.0 if self.pooled.settled else shared["noise_precision"] * self.pooled.noise.mean

    def messages(self, shared: Shared, thetas: Array, priors: Priors) -> Messages:
        noise = shared["noise_precision"]
        constant = 0.5 * (self._count * math.log(noise / (2 * math.pi)) - noise * self._scaled)[None]
        if self.pooled.settled:
            return Messages(constant - 0.5 * self._cell_squares, self._linear, self._precision)
        factor = self._factor(shared)
        return Messages(constant, factor * self._linear, factor * self._precision)

    def scale(self) -> Scale:
        return Scale(self.pooled.unexplained)

    def misfit(self, shared: Shared, thetas: Array, priors: Priors, membership: Array) -> tuple[Array, Array]:
        return shared["noise_precision"] * self._squares, self._freedom

    def forms(self, shared: Shared, messages: Messages, membership: Array, priors: Priors) -> Forms:
        origin, forms = equal_noise_forms(self._table, self._kept, self.pooled)
        return Forms(origin, forms * self._factor(shared))

    def _visit_sd(self) -> float:
        slots = self._summaries["slots"]
        levels = np.concatenate(
            [slots[i][0, slots[i][1] > 0] for i in np.flatnonzero(~self._table.single)[:_EXAMPLES]]
        )
        variances = self.pooled.variances
        return math.sqrt(
            variances[COMMON] + np.where(levels >= CLASS, variances[levels.astype(int)], 0).mean()
        )

    def findings(self, shared: Shared) -> Findings:
        pooled = self.pooled
        variation = noise_range(pooled.noise) if pooled.settled else {}
        if len(pooled.variances):
            variation["visit_sd"] = self._visit_sd() / math.sqrt(self._factor(shared))
        noise_sd = np.sqrt(self.noise_variances) if pooled.noise.weight else None
        return Findings(self._table.visits, self._kept, self._table.mean_rows, noise_sd, variation)

    def _spans_visits(self, subjects: Array) -> bool:
        """Whether some coefficient acts at several of a subject's visits, as a trend does."""
        rows = self._table.mean_rows(subjects)[:, : self._table.own]
        return bool((np.count_nonzero(rows, axis=0) > len(subjects)).any())

    def warnings(self, shared: Shared) -> list[str]:
        table, lone = self._table, self._all_of_cells
        if self._cell_freedom.any():
            return []
        if lone and table.own:
            return [
                f"{SATURATED}; the effects hold, but for the rest give a formula with fewer columns, such as "
                '"1 + time" or "1"'
            ]
        visits = table.visits.counted(self._kept)
        if table.own == visits.max() > 1 and self._spans_visits(np.flatnonzero(visits > 1)[:_EXAMPLES]):
            return [
                "no subject has more visits than coefficients, so the shift of a single visit cannot be told "
                "from a trend; the effects hold, but each subject's own coefficients include those shifts"
            ]
        return []
