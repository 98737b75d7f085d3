"""The spatial model, y_t = eta + X_t beta + noise, with the CAR field eta integrated out."""

from ovb.data._subject import Subject
from ovb.models._anchored import AnchoredEvidence, profile
from ovb.models._context import Context
from ovb.models._evidence import Belief, Evidence
from ovb.models._field_forms import field_forms, posterior_field, structure_of
from ovb.models._field_model import FieldModel
from ovb.models._least_squares import design_times, least_squares
from ovb.models._model import Surface
from ovb.models._parameters import FIELD_PARAMETERS
from ovb.models._summaries import Summaries, Summary


class Spatial(FieldModel):
    anchored = FIELD_PARAMETERS

    def structure(self, subject: Subject) -> str:
        return structure_of(subject, least_squares(subject))

    def summarise(self, subject: Subject, context: Context) -> Summary:
        fit = least_squares(subject)
        structure = structure_of(subject, fit)
        forms, traces, solved = field_forms(subject, fit, structure, context.shared, context.fields)
        summary = profile(forms, fit, context.shared, [traces], subject.y.shape[1], solved)
        return summary | {"structure": structure}

    def evidence(self, summaries: Summaries) -> Evidence:
        return AnchoredEvidence(summaries)

    def surface(self, subject: Subject, belief: Belief, context: Context) -> Surface:
        # The field comes first, so that the solve's vectors are gone before the surface takes its memory.
        fields = posterior_field(subject, belief.beta_mean, context.shared, context.fields)[None]
        fitted = design_times(subject, belief.beta_mean)
        fitted += fields
        return Surface(fitted, fields)
