"""One subject under a finished fit, with its fields and walks."""

import numpy as np

from ovb._options import FitOptions
from ovb._posterior import Posterior, Prediction
from ovb.data._subject import Subject
from ovb.kernels._walks import smooth_series
from ovb.mixture._belief import Population
from ovb.models._context import Context
from ovb.models._evidence import Belief, step_gaps
from ovb.models._factor import posterior_factors
from ovb.models._least_squares import design_times
from ovb.models._shared import unpack
from ovb.models._spatial import posterior_field
from ovb.models._structured import evidence_of, summarise


class Predictor:
    """Conditions exactly on the fit's posterior means, whichever method or family found them."""

    def __init__(self, posterior: Posterior, options: FitOptions) -> None:
        self._population = population = Population.of_posterior(posterior, options.mixing == "gaussian")
        self._context = Context(
            options,
            population.shared,
            believe=lambda summary: population.believe(evidence_of([summary])),
            walk_variance=posterior.priors.walk_variance,
        )

    def believe(self, subject: Subject) -> Belief:
        return self._population.believe(evidence_of([summarise(subject, self._context)]))

    def infer(self, subject: Subject) -> Prediction:
        belief, model = self.believe(subject), self._context.options.model
        fields = walks = None
        if model == "spatial":  # first, so that the solve's vectors are gone before `fitted` takes its memory
            fields = posterior_field(subject, belief.beta_mean, self._context)[None]
        fitted = design_times(subject, belief.beta_mean)
        if fields is not None:
            fitted += fields
        elif model == "factor":
            fields, walks = posterior_factors(subject, belief.beta_mean, self._context)
            fitted += walks @ fields
        elif model == "temporal":
            priors, noise = self._population.priors, unpack(self._population.shared)[0]
            series = (
                subject.y - fitted,
                step_gaps(subject.times),
                priors.walk_mean,
                priors.walk_variance,
                1 / noise,
            )
            walks = np.zeros_like(fitted)
            for probability, theta in zip(belief.membership, belief.thetas, strict=True):
                if probability > 1e-12:
                    walks += probability * smooth_series(*series, 1 / theta)
            fitted += walks
        sds = np.sqrt(np.maximum(belief.beta_cov.diagonal(), 0))
        return Prediction(belief.membership, belief.beta_mean, sds, fitted, fields, walks)
