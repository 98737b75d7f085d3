"""The factor model, y_t = eta mu_t + X_t beta + noise, with m CAR fields eta and m random walks mu.

By default the factors explain what the cells leave, and the walks start at the first visit.
"""

import math
from functools import partial
from typing import ClassVar

import numpy as np

from ovb.base._types import Array
from ovb.kernels._small import generalised_inverse
from ovb.models._anchored import LIKELIHOOD
from ovb.models._context import Context
from ovb.models._evidence import Belief, Evidence
from ovb.models._factor_ascent import Ascent, whole_structure
from ovb.models._factor_centred import CentredAscent
from ovb.models._factor_evidence import CentredFactorEvidence, FactorEvidence, OneSubject
from ovb.models._field_model import FieldModel
from ovb.models._least_squares import design_times
from ovb.models._levelled_field import LevelledFieldModel, own_anchor, with_roughness
from ovb.models._low_rank import low_rank_noise
from ovb.models._model import Surface
from ovb.models._parameters import NOISE, RHO, Shared
from ovb.models._pooled import Pooled
from ovb.models._summaries import Summaries, Summary
from ovb.models.visits._cells import RAGGED, Cells, beside_field, cells_of
from ovb.models.visits._levelled import Rest
from ovb.models.visits._pooling import NOISE_SUMS
from ovb.study._subject import Subject


class PlainFactor(FieldModel):
    anchored = (NOISE, RHO)  # tau acts only through the walks' prior
    has_walks = True
    default_formula = "1"
    ragged: ClassVar[tuple[str, ...]] = ("sites",)

    def summarise(self, subject: Subject, context: Context) -> Summary:
        return Ascent(subject, context, context.shared).run()[0]

    def evidence(self, summaries: Summaries, pooled: Pooled | None) -> Evidence:
        return FactorEvidence(summaries)

    def surface(self, subject: Subject, belief: Belief, context: Context) -> Surface:
        """The strongest factor comes first."""
        ascent = Ascent(subject, context, context.shared)
        _, of_columns, walks, _ = ascent.run()
        root = math.sqrt(ascent.tau)
        fields = np.tensordot(np.append(ascent.fit.beta - belief.beta_mean, 1.0), of_columns, 1) / root
        means = walks.means * root
        return Surface(design_times(subject, belief.beta_mean) + means @ fields, fields, means)

    def latent_variance(self, subject: Subject, belief: Belief, context: Context) -> Array:
        ascent = Ascent(subject, context, context.shared)
        _, of_columns, walks, variances = ascent.run()
        return walks.variance(
            np.tensordot(np.append(ascent.fit.beta - belief.beta_mean, 1.0), of_columns, 1), variances
        )


def _residuals(subject: Subject, cells: Cells) -> Array:
    return subject.y - cells.basis.spread(cells.estimates, subject.y.shape[1])


def _believed(evidence: OneSubject, context: Context, sites: Array) -> Belief:
    assert context.believe is not None
    evidence.sites = sites
    return context.believe(evidence)


def _ascent(
    subject: Subject, cells: Cells, summary: Summary, anchor: Shared, context: Context
) -> CentredAscent:
    believe = None
    if context.believe and context.pooled:
        believe = partial(_believed, OneSubject(Summaries.of([summary], RAGGED), context.pooled), context)
    return CentredAscent(subject, _residuals(subject, cells), anchor, context, believe)


class Factor(LevelledFieldModel, PlainFactor):
    plain = PlainFactor
    ragged = (*RAGGED, "sites")

    def noise_sums(self, subject: Subject, cells: Cells) -> tuple[tuple[float, float], tuple[float, float]]:
        return low_rank_noise(_residuals(subject, cells), self.options.factors, cells.rest.rank), cells.within

    def structure(self, subject: Subject) -> str:
        return whole_structure(subject, self.options)

    def cell_summary(self, subject: Subject, cells: Cells) -> Summary:
        """The fields' part that stays the same is an error in the slopes that no number of visits removes."""
        if (size := len(cells.rest.gram)) > cells.basis.classes and cells.within[1]:
            lasting = cells.rest.between / cells.rest.locations / (cells.within[0] / cells.within[1])
            cells = beside_field(cells, np.zeros(size), lasting * generalised_inverse(cells.rest.gram)[0])
        return super().cell_summary(subject, cells)

    def _cells_and_summary(self, subject: Subject) -> tuple[Cells, Summary]:
        cells = cells_of(subject)
        return cells, with_roughness(self.cell_summary(subject, cells), subject, cells)

    def summarise(self, subject: Subject, context: Context) -> Summary:
        cells, summary = context.kept(self._cells_and_summary, subject)
        anchor = own_anchor(context, *summary["residuals"][NOISE_SUMS])
        found = _ascent(subject, cells, summary, anchor, context).run()[0]
        likelihood = {name: found[name] for name in (*LIKELIHOOD, "sites", "settled")}
        return summary | likelihood | {"structure": self.structure(subject)}

    def evidence(self, summaries: Summaries, pooled: Pooled | None) -> Evidence:
        assert pooled is not None
        return CentredFactorEvidence(summaries, pooled)

    def rest(self, subject: Subject, cells: Cells, noise: float, context: Context, *, doubt: bool) -> Rest:
        anchor = context.shared.with_values(noise_precision=1 / noise)
        _, (fields,), walks, variances = _ascent(
            subject, cells, self.cell_summary(subject, cells), anchor, context
        ).run()
        root, variance = math.sqrt(anchor["tau"]), walks.variance(fields, variances) if doubt else 0.0
        return Rest(cells, walks.means @ fields, variance, fields / root, walks.means * root)
