"""The factor model, y_t = eta mu_t + X_t beta + noise, with m CAR fields eta and m random walks mu."""

import math

import numpy as np

from ovb._pooled import Pooled
from ovb.data._subject import Subject
from ovb.models._context import Context
from ovb.models._evidence import Belief, Evidence
from ovb.models._factor_ascent import Ascent
from ovb.models._factor_evidence import FactorEvidence
from ovb.models._field_model import FieldModel
from ovb.models._least_squares import design_times
from ovb.models._model import Surface
from ovb.models._parameters import NOISE, RHO
from ovb.models._summaries import Summaries, Summary


class Factor(FieldModel):
    anchored = (NOISE, RHO)  # tau acts only through the walks' prior
    has_walks = True
    default_formula = "1"
    ragged = ("sites",)

    def summarise(self, subject: Subject, context: Context) -> Summary:
        return Ascent(subject, context).run()[0]

    def evidence(self, summaries: Summaries, pooled: Pooled | None) -> Evidence:
        return FactorEvidence(summaries)

    def surface(self, subject: Subject, belief: Belief, context: Context) -> Surface:
        """The strongest factor comes first."""
        ascent = Ascent(subject, context)
        _, of_columns, walks = ascent.run()
        root = math.sqrt(ascent.tau)
        fields = np.tensordot(np.append(ascent.fit.beta - belief.beta_mean, 1.0), of_columns, 1) / root
        means = walks.means * root
        return Surface(design_times(subject, belief.beta_mean) + means @ fields, fields, means)
