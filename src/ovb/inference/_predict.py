"""One subject under a finished fit, with its fields and walks."""

import numpy as np

from ovb._posterior import Posterior, Prediction
from ovb.data._subject import Source, Subject
from ovb.inference._reading import Entry, Roster, load
from ovb.mixture._belief import Population
from ovb.models._context import Context
from ovb.models._evidence import Belief
from ovb.models._model import Model


class Predictor:
    """Conditions exactly on the fit's posterior means, whichever method or family found them."""

    def __init__(self, posterior: Posterior, model: Model) -> None:
        self._model, self._count = model, len(posterior.subjects)
        self._roster = Roster(coefficients=posterior.coefficients)
        self._population = population = Population.of_posterior(posterior, model)
        self._context = Context(model.options, population.shared, posterior.priors, population.believe)

    def _load(self, source: Source) -> Subject:
        subject = load(source, self._count, self._model, self._roster)
        self._roster.check_coefficients(Entry.of(subject))
        return subject

    def believe(self, source: Source) -> Belief:
        model = self._model
        summary = model.summarise(self._load(source), self._context)
        return self._population.believe(model.evidence(model.stacked([summary])))

    def infer(self, source: Source) -> Prediction:
        subject = self._load(source)
        belief = self.believe(subject)
        sds = np.sqrt(np.maximum(belief.beta_cov.diagonal(), 0))
        surface = self._model.surface(subject, belief, self._context)
        return Prediction(belief.membership, belief.beta_mean, sds, *surface)
