"""The temporal model, y_t = mu_t + X_t beta + noise, with the K walks integrated out by a Kalman filter."""

import numpy as np

from ovb._pooled import Pooled
from ovb.data._subject import Subject
from ovb.kernels._walks import smooth_series
from ovb.models._context import Context
from ovb.models._evidence import Belief, Evidence, Scale, step_gaps
from ovb.models._least_squares import design_times
from ovb.models._model import Model, Surface
from ovb.models._parameters import Shared
from ovb.models._series import SeriesEvidence, summarise_series
from ovb.models._summaries import Summaries, Summary


class Temporal(Model):
    has_walks = True
    default_formula = "0"
    ragged = ("series", "times", "roles")
    clusters_move_shared = True  # s and theta trade off

    def start(self, scale: Scale) -> tuple[Shared, float]:
        """A step's variance is split evenly between the walk and the noise at its two ends."""
        return Shared.of(self.parameters, {"noise_precision": 3 / scale.variance}), 3 / scale.step_variance

    def summarise(self, subject: Subject, context: Context) -> Summary:
        return summarise_series(subject)

    def evidence(self, summaries: Summaries, pooled: Pooled | None) -> Evidence:
        return SeriesEvidence(summaries)

    def surface(self, subject: Subject, belief: Belief, context: Context) -> Surface:
        assert context.priors is not None
        fitted = design_times(subject, belief.beta_mean)
        start = context.priors.walk_mean, context.priors.walk_variance
        series = subject.y - fitted, step_gaps(subject.times), *start, 1 / context.shared["noise_precision"]
        walks = np.zeros_like(fitted)
        for probability, theta in zip(belief.membership, belief.thetas, strict=True):
            if probability > 1e-12:
                walks += probability * smooth_series(*series, 1 / theta)
        return Surface(fitted + walks, walks=walks)
