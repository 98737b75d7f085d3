"""The regression model, y_t = X_t beta + noise. Least squares is an exact summary."""

import math

import numpy as np

from ovb.base._types import Array
from ovb.models._context import Context
from ovb.models._evidence import Belief, Evidence, Messages, Scale
from ovb.models._least_squares import design_times, least_squares, residual_scale
from ovb.models._model import Model, Surface
from ovb.models._parameters import Shared
from ovb.models._pooled import Pooled
from ovb.models._priors import Priors
from ovb.models._summaries import Summaries, Summary
from ovb.models.visits._cells import Cells, cells_of, series_summaries, single_summary
from ovb.models.visits._levelled import LevelledModel
from ovb.study._sources import SeriesBlock
from ovb.study._subject import Subject


class LeastSquaresEvidence(Evidence):
    def __init__(self, summaries: Summaries) -> None:
        super().__init__(summaries["origin"], summaries["observations"])
        self._summaries = summaries

    def messages(self, shared: Shared, thetas: Array, priors: Priors) -> Messages:
        noise, own = shared["noise_precision"], self._summaries
        constant = 0.5 * (self.observations * math.log(noise / (2 * math.pi)) - noise * own["squares"])
        return Messages(constant[None], np.zeros((1, *self.origin.shape)), noise * own["gram"][None])

    def scale(self) -> Scale:
        return Scale(residual_scale(self._summaries))

    def misfit(self, shared: Shared, thetas: Array, priors: Priors, membership: Array) -> tuple[Array, Array]:
        return shared["noise_precision"] * self._summaries["squares"], self._summaries["freedom"]


class PlainRegression(Model):
    def start(self, scale: Scale) -> tuple[Shared, float]:
        return Shared.of(self.parameters, {"noise_precision": 1 / scale.variance}), 1.0

    def summarise(self, subject: Subject, context: Context) -> Summary:
        fit = least_squares(subject)
        return fit.summary() | {"gram": fit.gram}

    def evidence(self, summaries: Summaries, pooled: Pooled | None) -> Evidence:
        return LeastSquaresEvidence(summaries)

    def surface(self, subject: Subject, belief: Belief, context: Context) -> Surface:
        return Surface(design_times(subject, belief.beta_mean))

    def latent_variance(self, subject: Subject, belief: Belief, context: Context) -> float:
        return 0.0


class Regression(LevelledModel, PlainRegression):
    plain = PlainRegression

    def noise_sums(self, subject: Subject, cells: Cells) -> tuple[tuple[float, float], tuple[float, float]]:
        """What stays the same at a location counts as noise here, but cancels between two visits."""
        return cells.residual, cells.within

    def summarise(self, subject: Subject, context: Context) -> Summary:
        return (
            single_summary(subject)
            if subject.y.shape[1] == 1
            else self.cell_summary(subject, cells_of(subject))
        )

    def summarise_series(self, block: SeriesBlock) -> Summaries:
        return series_summaries(block)
