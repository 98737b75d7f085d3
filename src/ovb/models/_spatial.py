"""The spatial model, y_t = eta + X_t beta + noise, with the CAR field eta integrated out.

By default eta is centred within each class of locations, so that the cells hold the levels. What the cells
leave tells tau and rho, by its restricted likelihood.
"""

import math
from dataclasses import replace

import numpy as np

from ovb.base._types import Array
from ovb.models._anchored import AnchoredEvidence, profile, restricted
from ovb.models._context import Context
from ovb.models._evidence import Belief, Evidence
from ovb.models._field_forms import field_forms, field_variance, mean_design, posterior_field, structure_of
from ovb.models._field_model import FieldModel
from ovb.models._least_squares import design_times, least_squares
from ovb.models._levelled_field import FieldEvidence, LevelledFieldModel, own_anchor, with_roughness
from ovb.models._model import Surface
from ovb.models._parameters import FIELD_PARAMETERS, Shared
from ovb.models._pooled import Pooled
from ovb.models._summaries import Summaries, Summary
from ovb.models.visits._cells import Cells, beside_field, cells_of
from ovb.models.visits._levelled import Rest
from ovb.study._subject import Subject


class PlainSpatial(FieldModel):
    anchored = FIELD_PARAMETERS

    def structure(self, subject: Subject) -> str:
        return structure_of(subject, least_squares(subject))

    def summarise(self, subject: Subject, context: Context) -> Summary:
        fit = least_squares(subject)
        structure = structure_of(subject, fit)
        forms, traces, solved = field_forms(subject, fit, structure, context.shared, context.fields)
        summary = profile(forms, fit, context.shared, [traces], subject.y.shape[1], solved)
        return summary | {"structure": structure}

    def evidence(self, summaries: Summaries, pooled: Pooled | None) -> Evidence:
        return AnchoredEvidence(summaries)

    def surface(self, subject: Subject, belief: Belief, context: Context) -> Surface:
        # The field comes first, so that the solve's vectors are gone before the surface takes its memory.
        fields = posterior_field(subject, belief.beta_mean, context.shared, context.fields)[None]
        fitted = design_times(subject, belief.beta_mean)
        fitted += fields
        return Surface(fitted, fields)

    def latent_variance(self, subject: Subject, belief: Belief, context: Context) -> Array:
        counts = np.count_nonzero(~np.isnan(subject.y), axis=0).astype(np.float32)
        return field_variance(subject, counts, context.shared, context.fields)


def _beside_cells(
    subject: Subject, cells: Cells, anchor: Shared, context: Context
) -> tuple[Summary, Cells, Array]:
    """The likelihood of the locations' means; the cells beside the field; and how far it shifts them."""
    holder, rest = cells.basis.holding(subject), cells.rest
    structure = structure_of(subject, rest)
    # The differences between visits have told the noise, and must not count again.
    means = replace(rest, squares=rest.between)
    forms, traces, solved = field_forms(holder, means, structure, anchor, context.fields)
    counted = replace(means, visit_counts=np.array([rest.locations]))
    summary = profile(forms, counted, anchor, [traces], subject.y.shape[1], solved)
    likelihood, cov = restricted(summary, anchor, rest.kept)
    cells = beside_field(cells, summary["origin"], cov * anchor["noise_precision"])
    return likelihood | {"structure": structure}, cells, summary["origin"]


class Spatial(LevelledFieldModel, PlainSpatial):
    plain = PlainSpatial
    anchor_needs_clusters = False

    def noise_sums(self, subject: Subject, cells: Cells) -> tuple[tuple[float, float], tuple[float, float]]:
        return cells.within, cells.within

    def summarise(self, subject: Subject, context: Context) -> Summary:
        cells = context.kept(cells_of, subject)
        likelihood, cells, _ = _beside_cells(subject, cells, own_anchor(context, *cells.within), context)
        return with_roughness(self.cell_summary(subject, cells), subject, cells) | likelihood

    def evidence(self, summaries: Summaries, pooled: Pooled | None) -> Evidence:
        assert pooled is not None
        return FieldEvidence(summaries, pooled)

    def rest(self, subject: Subject, cells: Cells, noise: float, context: Context, *, doubt: bool) -> Rest:
        anchor = context.shared.with_values(noise_precision=1 / noise)
        basis = cells.basis
        work = context.fields
        _, beside, shift = _beside_cells(subject, cells, anchor, context)
        rows, index = mean_design(basis.holding(subject), cells.rest)
        layout, unit = work.layout(subject.graph), 1 / math.sqrt(noise)
        smoother = work.smoother(layout, cells.rest.counts, anchor["tau"] * noise)
        target = cells.rest.means - (rows @ shift)[slice(None) if index is None else index]
        field = smoother(target, unit)[1][layout.positions].astype(float) / unit
        # What the least squares gave to the levels, and the centring takes from them, is the field's.
        levels = (shift - (beside.estimates - cells.estimates)[0])[: basis.classes]
        field += levels[0 if basis.design.labels is None else basis.design.labels]
        variance = field_variance(subject, cells.rest.counts, anchor, work) if doubt else 0.0
        return Rest(beside, field, variance, field[None])
