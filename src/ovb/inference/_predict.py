"""One subject under a finished fit: its clusters, its fields and walks, and its next observations."""

import numpy as np
from scipy.linalg import block_diag

from ovb.base._types import Array
from ovb.inference._own import own_estimates
from ovb.inference._reading import Entry, Roster, load
from ovb.mixture._belief import Population
from ovb.models._context import Context
from ovb.models._evidence import Belief, Coefficients, Evidence
from ovb.models._model import Model
from ovb.posterior._posterior import Posterior
from ovb.posterior._prediction import Forecast, Prediction
from ovb.study._subject import Source, Subject


def _sds(belief: Belief) -> Array:
    return np.sqrt(np.maximum(belief.beta_cov.diagonal(), 0))


class Predictor:
    """Conditions exactly on the fit's posterior means, whichever method or family found them."""

    def __init__(self, posterior: Posterior, model: Model) -> None:
        self._model, self._posterior = model, posterior
        self._roster = Roster(coefficients=posterior.coefficients, fixed=posterior.fixed)
        self._population = population = Population.of_posterior(posterior, model)
        self._context = Context(
            model.options,
            population.shared,
            posterior.priors,
            population.believe,
            posterior.pooled,
            scored=False,
        )

    def _load(self, source: Source) -> Subject:
        subject = load(source, len(self._posterior.subjects), self._model, self._roster)
        self._roster.check_coefficients(Entry.of(subject))
        return subject

    def _evidence(self, subject: Subject) -> Evidence:
        summary = self._model.summarise(subject, self._context)
        return self._model.evidence(self._model.stacked([summary]), self._posterior.pooled)

    def believe(self, source: Source) -> Belief:
        return self._population.believe(self._evidence(self._load(source)))

    def infer(self, source: Source) -> Prediction:
        subject = self._load(source)
        belief = self.believe(subject)
        surface = self._model.surface(subject, belief, self._context)
        return Prediction(belief.membership, belief.beta_mean, _sds(belief), *surface)

    def _unseen(self, group: str | None) -> Belief:
        """A subject without data is a new member of its group, whose mean is that of the effects."""
        posterior, population = self._posterior, self._population
        weights = np.exp(population.log_weights)
        if group is not None and (members := np.array(posterior.groups, object) == group).any():
            weights = weights + posterior.membership[members].sum(axis=0)
        weights, means = weights / weights.sum(), population.components.means
        centre = weights @ means
        cov = (means - centre).T * weights @ (means - centre)
        cov += np.tensordot(weights, [cluster.beta_cov for cluster in posterior.clusters], 1)
        for name in ("all", group):
            for row in posterior.effects:
                if row.group == name and row.term in posterior.coefficients:
                    centre[posterior.coefficients.index(row.term)] = row.estimate
        return Belief(centre, cov * (1 + 1 / len(posterior.subjects)), weights, population.thetas)

    def _coefficients(self, belief: Belief, evidence: Evidence | None) -> Coefficients:
        """As gamma moves, so do the clusters' means, by the columns' `overlap`, and the subject's beta."""
        pooled, own = self._posterior.pooled, len(belief.beta_mean)
        if pooled is None or not len(pooled.fixed):
            return Coefficients(belief.beta_mean, belief.beta_cov)
        follows, population = -pooled.overlap, self._population
        if evidence is not None:
            messages = evidence.messages(population.shared, population.thetas, population.priors)
            labels, spread = belief.membership[:, None], population.spread(belief.membership)
            (form,) = evidence.forms(population.shared, messages, labels, population.priors).forms
            left = form[:own, own:-1] - form[:own, :own] @ pooled.overlap
            follows = follows - np.linalg.solve(np.eye(own) + spread @ form[:own, :own], spread @ left)
        through = np.vstack([follows, np.eye(len(pooled.fixed))])
        cov = (
            block_diag(belief.beta_cov, 0 * pooled.fixed_cov)
            + through @ np.nan_to_num(pooled.fixed_cov) @ through.T
        )
        return Coefficients(np.concatenate([belief.beta_mean, pooled.fixed]), cov)

    def forecast(self, source: Source) -> Forecast:
        subject = self._load(source)
        evidence = None if np.isnan(subject.y).all() else self._evidence(subject)
        belief = self._unseen(subject.group) if evidence is None else self._population.believe(evidence)
        law = self._coefficients(belief, evidence)
        belief = belief._replace(beta_cov=law.cov[: len(belief.beta_mean), : len(belief.beta_mean)])
        mean, variance, noise, degrees = self._model.forecast(subject, belief, law, self._context)
        found = belief.membership, belief.beta_mean, _sds(belief)
        return Forecast(
            mean,
            np.sqrt(variance),
            max(degrees, 3.0),
            *found,
            float(np.sqrt(noise)),
            self._own(belief, evidence),
        )

    def _own(self, belief: Belief, evidence: Evidence | None) -> Array | None:
        fit = self._population
        if evidence is None:
            return None
        return own_estimates(evidence, fit.shared, fit.thetas, fit.priors, belief.membership[:, None])[:, 0]
