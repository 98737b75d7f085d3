"""One subject under a finished fit: its clusters, its fields and walks, and its next observations.

A forecast takes the subject for a member of its group. Its prior is the clusters, with the group's weights,
moved together until their mean is the group's in the population's fit. Errors in that mean mu, and in the
fixed coefficients gamma, add to the forecast's variance. With S the spread within a cluster, and [A B] the
subject's own precision for beta against (beta, gamma), its beta follows them by

    d beta = (I + S A)^-1 (d mu - S B d gamma).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ovb.base._types import Array
from ovb.inference._own import own_estimates
from ovb.inference._reading import Entry, Roster, discounts, load
from ovb.mixture._subject import FixedClusters
from ovb.models._context import Context
from ovb.models._evidence import Belief, Coefficients, Evidence
from ovb.models._model import Model
from ovb.population._effects import ALL
from ovb.posterior._posterior import Posterior
from ovb.posterior._prediction import Forecast, Prediction
from ovb.study._subject import Source, Subject

_CONFOUNDED = "of --fixed from the groups"  # in a warning, which is all that a fit of format 2 kept of it


class _Group(NamedTuple):
    """What a fit says of a new member of a group."""

    clusters: FixedClusters  # the prior of one who has data
    weights: Array  # of the clusters
    mean: Array  # (g + f,) mu and gamma
    cov: Array  # (g, g) of beta
    errors: Array  # (g + f, g + f) the covariance of the errors in mu and gamma


def _sds(belief: Belief) -> Array:
    return np.sqrt(np.maximum(belief.beta_cov.diagonal(), 0))


def _without_population(posterior: Posterior, group: str | None, centre: Array) -> tuple[Array, Array]:
    """mu and `_Group.errors` in a fit that has at most the rows of effects: one by MCMC, or of format 2."""
    own = posterior.coefficients
    confounded = any(_CONFOUNDED in warning for warning in posterior.warnings)
    rows = {(row.term, row.group): row.estimate for row in posterior.effects}
    for name in (ALL,) if confounded else (ALL, group):
        centre = np.array(
            [rows.get((term, name or ALL), mean) for term, mean in zip(own, centre, strict=True)]
        )
    pooled = posterior.pooled
    if pooled is None or not len(pooled.fixed):
        return centre, np.zeros((len(own), len(own)))
    follows = np.vstack([-pooled.overlap, np.eye(len(pooled.fixed))])
    return centre, follows @ np.nan_to_num(pooled.fixed_cov) @ follows.T


class Predictor:
    """Conditions exactly on the fit's posterior means, whichever method or family found them."""

    def __init__(self, posterior: Posterior, model: Model) -> None:
        self._model = model
        self._posterior = posterior
        self._population = posterior.populations[0] if posterior.populations else None
        self._roster = Roster(coefficients=posterior.coefficients, fixed=posterior.fixed)
        self._clusters = FixedClusters.of_posterior(posterior, model)
        # The subjects' likelihoods are taken at this gamma, which is the population's or very near it.
        self._fixed = np.zeros(0) if posterior.pooled is None else posterior.pooled.fixed
        self._groups: dict[str | None, _Group] = {}
        self._context = Context(
            model.options,
            self._clusters.shared,
            posterior.priors,
            self._clusters.believe,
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
        """The subject's clusters and coefficients, as in subjects.csv: its group plays no part."""
        return self._clusters.believe(self._evidence(self._load(source)))

    def infer(self, source: Source) -> Prediction:
        """`believe`, with the subject's fitted values, fields and walks."""
        subject = self._load(source)
        belief = self.believe(subject)
        surface = self._model.surface(subject, belief, self._context)
        return Prediction(belief.membership, belief.beta_mean, _sds(belief), *surface)

    def _new_group(self, name: str | None) -> _Group:
        posterior = self._posterior
        count = len(posterior.subjects)
        weights = np.exp(self._clusters.log_weights)  # they count for one more member
        if name is not None:
            members = (np.array(posterior.groups, object) == name) * discounts(self._model.options, count)
            weights = weights + members @ posterior.membership
        weights /= weights.sum()
        components = self._clusters.components
        centre = weights @ components.means
        deviations = components.means - centre
        cov = deviations.T * weights @ deviations
        cov += np.tensordot(weights, [cluster.beta_cov for cluster in posterior.clusters], 1)
        if self._population is None:
            mean, errors = _without_population(posterior, name, centre)
            return _Group(
                self._clusters, weights, np.append(mean, self._fixed), cov * (1 + 1 / count), errors
            )
        contrasts = self._population.design_map(name, given_fixed=True)
        mean = self._population.values(contrasts)
        clusters = self._clusters
        if name is not None and name in self._population.groups and len(self._population.groups) > 1:
            moved = replace(components, means=deviations + self._population.mean_given(name, self._fixed))
            clusters = replace(clusters, components=moved, log_weights=np.log(weights))
        return _Group(clusters, weights, mean, cov, self._population.covariance(contrasts))

    def _coefficients(self, group: _Group, evidence: Evidence | None) -> tuple[Belief, Coefficients]:
        """The law of the subject's (beta, gamma)."""
        clusters = group.clusters
        own = len(group.cov)
        follows = np.eye(len(group.errors))
        if evidence is None:
            belief = Belief(group.mean[:own], group.cov, group.weights, clusters.thetas)
        else:
            belief = clusters.believe(evidence)
            if group.errors.any():
                messages = evidence.messages(clusters.shared, clusters.thetas, clusters.priors)
                forms = evidence.forms(clusters.shared, messages, belief.membership[:, None], clusters.priors)
                pulled = clusters.spread(belief.membership) @ forms.quadratic.precision[0, :own]
                follows[:own, own:] = -pulled[:, own:]
                follows[:own] = np.linalg.solve(np.eye(own) + pulled[:, :own], follows[:own])
        cov = follows @ group.errors @ follows.T
        cov[:own, :own] += belief.beta_cov
        mean = group.mean if evidence is None else np.append(belief.beta_mean, self._fixed)
        return belief._replace(beta_cov=cov[:own, :own]), Coefficients(mean, cov)

    def _estimable(self, subject: Subject) -> Array | bool:
        """(T, K) whether the population's data and the subject's own determine the mean there."""
        population = self._population
        design = subject.design
        if population is None or design is None or population.basis.shape[0] == population.basis.shape[1]:
            return True
        visits, labels, tabled = design.table.shape
        rows = np.zeros((visits, labels, len(population.overall)))
        rows[..., :tabled] = design.table
        if design.fixed is not None:
            rows[..., len(population.own) :] = design.fixed
        of_location = np.zeros(subject.y.shape[1], int) if design.labels is None else design.labels
        cells = np.arange(visits)[:, None] * labels + of_location
        contrasts = rows.reshape(visits * labels, -1) @ population.design_map(subject.group, given_fixed=True)
        observed = contrasts[np.unique(cells[~np.isnan(subject.y)])]
        return np.asarray(population.identifies(contrasts, also=observed)[cells])

    def forecast(self, source: Source) -> Forecast:
        """The mean and SD are NaN where nothing determines them, as late in a group that was seen once."""
        subject = self._load(source)
        if subject.group not in self._groups:
            self._groups[subject.group] = self._new_group(subject.group)
        evidence = None if np.isnan(subject.y).all() else self._evidence(subject)
        belief, law = self._coefficients(self._groups[subject.group], evidence)
        mean, variance, noise, degrees = self._model.forecast(subject, belief, law, self._context)
        known = self._estimable(subject)
        return Forecast(
            np.where(known, mean, np.nan),
            np.sqrt(np.where(known, variance, np.nan)),
            max(degrees, 3.0),  # with fewer, Student's t has no variance
            belief.membership,
            belief.beta_mean,
            _sds(belief),
            float(np.sqrt(noise)),
            self._own(belief, evidence),
        )

    def _own(self, belief: Belief, evidence: Evidence | None) -> Array | None:
        fit = self._clusters
        if evidence is None:
            return None
        return own_estimates(evidence, fit.shared, fit.thetas, fit.priors, belief.membership[:, None])[:, 0]
