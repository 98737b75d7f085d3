"""What the models with CAR fields have in common."""

from collections.abc import Sequence
from typing import Any

from ovb.fields._layout import field_of
from ovb.models._evidence import Scale
from ovb.models._least_squares import least_squares
from ovb.models._model import Model, checked_scale
from ovb.models._parameters import FIELD_PARAMETERS, Shared
from ovb.models._regression import LeastSquaresEvidence
from ovb.models._summaries import Summaries
from ovb.study._subject import Subject


class FieldModel(Model):
    parameters = FIELD_PARAMETERS
    has_field = True
    noise_rate = 1e-7  # a field can dwarf the noise

    def start(self, scale: Scale, degree: float = 4.0) -> tuple[Shared, float]:
        """The variance is split evenly between the noise and a field whose locations have this `degree`."""
        noise = 2 / scale.variance
        return Shared.of(
            self.parameters, {"noise_precision": noise, "tau": noise / degree, "rho": 0.5}
        ), 1 / scale.step_variance

    def first_anchor(self, subjects: Sequence[Subject], looks: Sequence[Any]) -> Shared:
        summaries = Summaries.of([least_squares(subject).summary() for subject in subjects])
        layout = field_of(subjects[0].graph)
        scale = checked_scale(LeastSquaresEvidence(summaries))
        return self.start(scale, float(layout.degree.sum()) / layout.size)[0]
