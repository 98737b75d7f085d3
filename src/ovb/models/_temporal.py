"""The temporal model, y_t = mu_t + X_t beta + noise, with the K walks integrated out by a Kalman filter."""

from typing import ClassVar

import numpy as np

from ovb.base._types import Array
from ovb.kernels._walks import smooth_series
from ovb.models._context import Context
from ovb.models._evidence import Belief, Coefficients, Cohort, Evidence, Scale, step_gaps
from ovb.models._least_squares import design_times
from ovb.models._model import Model, Outlook, Surface
from ovb.models._parameters import Shared
from ovb.models._pooled import Pooled
from ovb.models._series import SeriesEvidence, summarise_series
from ovb.models._summaries import Summaries, Summary
from ovb.models.walks._evidence import WalkEvidence
from ovb.models.walks._outlook import walk_outlook
from ovb.models.walks._pooling import pool_walks
from ovb.models.walks._summary import RAGGED, bare_walks, summarise_walks
from ovb.study._sources import SeriesBlock
from ovb.study._subject import Subject


class PlainTemporal(Model):
    has_walks = True
    default_formula = "0"
    ragged: ClassVar[tuple[str, ...]] = ("series", "times", "roles")
    clusters_move_shared = True  # s and theta trade off

    def start(self, scale: Scale) -> tuple[Shared, float]:
        """A step's variance is split evenly between the walk and the noise at its two ends."""
        return Shared.of(self.parameters, {"noise_precision": 3 / scale.variance}), 3 / scale.step_variance

    def summarise(self, subject: Subject, context: Context) -> Summary:
        return summarise_series(subject)

    def evidence(self, summaries: Summaries, pooled: Pooled | None) -> Evidence:
        return SeriesEvidence(summaries)

    def _walks(self, subject: Subject, belief: Belief, context: Context) -> tuple[Array, Array, Array]:
        """X beta, and the walks' means and variances."""
        assert context.priors is not None
        fitted = design_times(subject, belief.beta_mean)
        start = context.priors.walk_mean, context.priors.walk_variance
        series = subject.y - fitted, step_gaps(subject.times), *start, 1 / context.shared["noise_precision"]
        walks, squares = np.zeros((2, *fitted.shape))
        for probability, theta in zip(belief.membership, belief.thetas, strict=True):
            if probability > 1e-12:
                means, variances = smooth_series(*series, 1 / theta)
                walks += probability * means
                squares += probability * (variances + (means - start[0]) ** 2)
        return fitted, walks, np.maximum(squares - (walks - start[0]) ** 2, 0)

    def surface(self, subject: Subject, belief: Belief, context: Context) -> Surface:
        fitted, walks, _ = self._walks(subject, belief, context)
        return Surface(fitted + walks, walks=walks)

    def latent_variance(self, subject: Subject, belief: Belief, context: Context) -> Array:
        return self._walks(subject, belief, context)[2]


class Temporal(PlainTemporal):
    plain = PlainTemporal
    ragged = RAGGED
    takes_fixed = True

    def summarise(self, subject: Subject, context: Context) -> Summary:
        return summarise_walks(subject)

    def summarise_series(self, block: SeriesBlock) -> Summaries | None:
        return None if block.design.size or block.fixed.size else bare_walks(block)

    def pool(self, summaries: Summaries, cohort: Cohort) -> Pooled:
        return pool_walks(summaries, cohort, self.options.priors)

    def evidence(self, summaries: Summaries, pooled: Pooled | None) -> Evidence:
        assert pooled is not None
        return WalkEvidence(summaries, pooled)

    def surface(self, subject: Subject, belief: Belief, context: Context) -> Surface:
        assert context.pooled is not None
        law, noise = Coefficients.known(belief, context.pooled), 1 / context.shared["noise_precision"]
        return walk_outlook(subject, belief, law, context.pooled, noise)[0]

    def forecast(self, subject: Subject, belief: Belief, law: Coefficients, context: Context) -> Outlook:
        assert context.pooled is not None
        return walk_outlook(subject, belief, law, context.pooled, 1 / context.shared["noise_precision"])[1]
