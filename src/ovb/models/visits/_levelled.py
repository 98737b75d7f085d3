"""A model whose coefficients act through each visit's cells, and whose other terms carry no level."""

import copy
from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from ovb.base._types import Array
from ovb.models._context import Context
from ovb.models._evidence import Belief, Coefficients, Cohort, Evidence
from ovb.models._model import Model, Outlook, Surface
from ovb.models._pooled import Pooled
from ovb.models._summaries import Summaries, Summary
from ovb.models.visits._basis import basis_of
from ovb.models.visits._cell_evidence import CellEvidence
from ovb.models.visits._cells import RAGGED, Cells, cells_of, single_summary
from ovb.models.visits._levels import visit_levels
from ovb.models.visits._pooling import NOISE_SUMS, cell_noise, pool_cells, residuals_of
from ovb.models.visits._table import CellTable
from ovb.study._subject import Subject


class Rest(NamedTuple):
    """What a subject's latent terms add to its cells."""

    cells: Cells | None
    mean: Array | float = 0.0  # broadcasts to (T, K), as does `variance`
    variance: Array | float = 0.0
    fields: Array | None = None
    walks: Array | None = None


class LevelledModel(Model):
    ragged: ClassVar[tuple[str, ...]] = RAGGED
    takes_fixed = True

    @abstractmethod
    def noise_sums(self, subject: Subject, cells: Cells) -> tuple[tuple[float, float], tuple[float, float]]:
        """The summary's NOISE_SUMS and LEVEL_SUMS."""

    def rest(self, subject: Subject, cells: Cells, noise: float, context: Context, *, doubt: bool) -> Rest:
        """For a subject with this `noise` variance. The `variance` is needed only with `doubt`."""
        return Rest(cells)

    def cell_summary(self, subject: Subject, cells: Cells) -> Summary:
        if subject.y.shape[1] == 1 and not self.has_field:
            return single_summary(subject)
        residuals = np.array([cells.residual, *self.noise_sums(subject, cells)])
        summary = cells.summary(subject, has_level=self.has_field)
        return summary | {"residuals": residuals}

    def pool(self, summaries: Summaries, cohort: Cohort) -> Pooled:
        return pool_cells(summaries, cohort)

    def evidence(self, summaries: Summaries, pooled: Pooled | None) -> Evidence:
        assert pooled is not None
        return CellEvidence(summaries, pooled)

    def _screened(self, subject: Subject, pooled: Pooled) -> tuple[Subject, Cells | None, Array]:
        """The subject without its outliers, its cells, and its sums of squares."""
        if np.isnan(subject.y).all():
            return subject, None, np.zeros((3, 2, 1))
        cells = cells_of(subject)
        summaries = Summaries.of([self.cell_summary(subject, cells)], RAGGED)
        found = residuals_of(CellTable(summaries), summaries, pooled.fences, pooled.fixed)
        if found.sound[0]:
            return subject, cells, found.sums
        subject = copy.copy(subject)
        subject.y = np.where(found.kept[:, None], subject.y, np.nan)
        return self._screened(subject, pooled)

    def _outlook(
        self, subject: Subject, law: Coefficients, context: Context, *, doubt: bool
    ) -> tuple[Surface, Outlook]:
        pooled, locations = context.pooled, subject.y.shape[1]
        assert pooled is not None
        subject, cells, sums = self._screened(subject, pooled)
        scale = 1.0 if pooled.settled else 1 / (context.shared["noise_precision"] * pooled.noise.mean)
        noise = scale * float(pooled.noise.variances(*sums[NOISE_SUMS])[0])
        of_cells, factor = (scale * float(part[0]) for part in cell_noise(pooled, sums, pooled.power))
        if cells is None:
            basis = basis_of(subject)
            rest = Rest(None, 0.0, max(pooled.unexplained - noise, 0) * self.has_field)
        else:
            basis, rest = cells.basis, self.rest(subject, cells, noise, context, doubt=doubt)
        levels = visit_levels(basis, rest.cells, law, pooled, of_cells, factor)
        fitted = basis.spread(levels.means, locations)
        fitted += rest.mean
        variance = basis.variances(levels.covs, locations) + rest.variance + noise if doubt else np.empty(0)
        degrees = float(pooled.noise.degrees(sums[NOISE_SUMS, 1])[0])
        fields = rest.fields
        if fields is not None and rest.walks is None:  # a lasting field shows a level that the design lacks
            fields = fields + levels.level
        return Surface(fitted, fields, rest.walks), Outlook(fitted, variance, noise, degrees)

    def surface(self, subject: Subject, belief: Belief, context: Context) -> Surface:
        assert context.pooled is not None
        return self._outlook(subject, Coefficients.known(belief, context.pooled), context, doubt=False)[0]

    def forecast(self, subject: Subject, belief: Belief, law: Coefficients, context: Context) -> Outlook:
        return self._outlook(subject, law, context, doubt=True)[1]
