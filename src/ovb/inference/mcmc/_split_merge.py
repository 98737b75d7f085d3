"""A Metropolis move that splits one cluster or merges two, in the manner of Jain and Neal.

Two subjects, the anchors, are picked at random. If they share a cluster, its other members are dealt between
them; if not, their clusters merge. A cluster's parameters are proposed from nearly their conditional law, so
their importance weight stands for its marginal likelihood.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ovb.base._types import Array
from ovb.inference.mcmc._likelihood import Likelihood
from ovb.inference.mcmc._metropolis import FREEDOM, log_gamma_constant, log_gamma_prior, log_student
from ovb.inference.mcmc._mixture import Mixture, log_wishart_constant, wishart
from ovb.inference.mcmc._spread import carry_scale, draw_widths
from ovb.kernels._gibbs_mixture import allocate, log_evidence, log_split_priors, pool
from ovb.kernels._gibbs_small import gaussian_draws, log_determinants, reassign, scatters

LAUNCH_ROUNDS = 3
STUDENT_CONSTANT = math.lgamma((FREEDOM + 1) / 2) - math.lgamma(FREEDOM / 2) - math.log(FREEDOM * math.pi) / 2


class Component(NamedTuple):
    theta: float
    mean: Array
    precision: Array
    log_weight: float  # log of prior times likelihood over proposal


def propose_theta(
    mixture: Mixture, likelihood: Likelihood, members: Array, label: int | None, rng: np.random.Generator
) -> tuple[float, float]:
    """A new theta for a cluster of `members`, or that of `label`; and log(prior / proposal) there."""
    if not likelihood.has_theta:
        return 1.0, 0.0
    (centre,), (sd,) = likelihood.theta_guess(members, np.zeros(members.size, np.int64), 1)
    log = centre + sd * rng.standard_t(FREEDOM) if label is None else np.log(mixture.theta[label])
    prior = log_gamma_prior(log, mixture.priors.theta) + log_gamma_constant(mixture.priors.theta)
    proposal = log_student(((log - centre) / sd) ** 2) + STUDENT_CONSTANT - np.log(sd)
    return float(np.exp(log)), float(prior - proposal)


def placements(counts: Array, alpha: float, label: int, moved: int) -> tuple[Array, Array]:
    """The empty labels, and the log prior ratio of moving `moved` members of `label` to each."""
    empty = np.flatnonzero(counts == 0)
    return empty, log_split_priors(counts, alpha, label, moved, empty)


class _Move:
    """Gaussian clusters are judged on their members' current beta, and atoms on the messages."""

    def __init__(self, mixture: Mixture, likelihood: Likelihood, rng: np.random.Generator) -> None:
        self.mixture = mixture
        self.likelihood = likelihood
        self.rng = rng

    def component(self, members: Array, label: int | None = None) -> Component:
        """New parameters for a cluster of `members`, or those that `label` has, with their weight."""
        mixture = self.mixture
        zeros = np.zeros(members.size, np.int64)
        theta, weight = propose_theta(mixture, self.likelihood, members, label, self.rng)
        if mixture.gaussian:
            centre, precision, constant = self._width(members, label)
            weight += constant + self.given_beta(members, theta).sum()
            information = members.size * precision
            gradient = np.zeros(centre.size)
        else:
            precision = mixture.scale
            centre = mixture.reference[members[0]]
            messages = self.likelihood.messages(members, zeros, np.array([theta]))
            atom = centre[None], precision[None]
            weight += log_evidence(*messages, members, zeros, mixture.reference, *atom).sum()
            if not centre.size:
                return Component(theta, centre, precision, weight)
            (gradient,), (information,) = pool(messages.gram, zeros, mixture.reference[members], *atom)
        # The mean's conditional law is Gaussian, so its share of the weight is an exact integral.
        away = mixture.prior_mean - centre
        prior_pull = mixture.prior_precision @ away
        conditional = (information + mixture.prior_precision)[None], (gradient + prior_pull)[None]
        steps, integrals = gaussian_draws(*conditional, self.rng.standard_normal((1, centre.size)))
        weight += integrals[0] - (away @ prior_pull + mixture.prior_logdet) / 2
        return Component(
            theta, centre + steps[0] if label is None else mixture.mean[label], precision, weight
        )

    def _width(self, members: Array, label: int | None) -> tuple[Array, Array, float]:
        """The members' average, S^-1, and the weight of S^-1 with the mean put at that average."""
        mixture = self.mixture
        beta = mixture.beta.take(members, axis=0)
        centre = np.ones(members.size) @ beta / members.size
        beta -= centre
        scatter = mixture.scale + beta.T @ beta
        freedom = centre.size + 1 + members.size
        if label is None:
            precision = wishart(np.array([freedom]), scatter, self.rng)[0]
        else:
            precision = mixture.precision[label]
        logdets = log_determinants(np.array([scatter, mixture.scale, precision]))
        constant = log_wishart_constant(freedom, centre.size) - log_wishart_constant(
            centre.size + 2, centre.size
        )
        return centre, precision, constant + logdets @ [-freedom, centre.size + 2, 1] / 2

    def given_beta(self, members: Array, theta: float) -> Array:
        """The part of log p(y_i | beta_i, theta) that can depend on the cluster."""
        if not self.likelihood.has_theta:
            return np.zeros(members.size)
        messages = self.likelihood.messages(members, np.zeros(members.size, np.int64), np.array([theta]))
        return -(messages.offset + messages.forms((self.mixture.beta - self.mixture.reference)[members])) / 2

    def _scores(self, members: Array, component: Component) -> Array:
        mixture = self.mixture
        if mixture.gaussian:
            deviations = mixture.beta[members] - component.mean
            distances = ((deviations @ component.precision) * deviations).sum(axis=1)
            logdet = log_determinants(component.precision[None])[0]
            return self.given_beta(members, component.theta) + (logdet - distances) / 2
        zeros = np.zeros(members.size, np.int64)
        messages = self.likelihood.messages(members, zeros, np.array([component.theta]))
        atom = component.mean[None], component.precision[None]
        return log_evidence(*messages, members, zeros, mixture.reference, *atom)

    def launch(self, anchors: Array, others: Array) -> Array:
        """The log-odds that each of `others` belongs with the second anchor, found without their labels.

        Half the time they are zero, which suits two clusters that are near copies of each other.
        """
        log_odds = np.zeros(others.size)
        kind = self.rng.random() if others.size else 1.0
        if kind < 0.25 and self.mixture.gaussian:
            return _two_means(self.mixture.beta[np.concatenate([anchors, others])])
        if kind < 0.5:
            parts = anchors[:1], anchors[1:]
            for _ in range(LAUNCH_ROUNDS):
                first, second = (self._scores(others, self.component(part)) for part in parts)
                log_odds = np.nan_to_num(second - first)
                parts = _parts(anchors, others, log_odds > self.rng.logistic(size=others.size))
        return log_odds

    def run(self) -> None:
        mixture = self.mixture
        rng = self.rng
        anchors = rng.choice(mixture.labels.size, 2, replace=False)
        kept, other = mixture.labels[anchors]
        counts = mixture.counts()
        inside = (mixture.labels == kept) | (mixture.labels == other)
        members = np.flatnonzero(inside)
        inside[anchors] = False
        others = rng.permutation(np.flatnonzero(inside))
        side = mixture.labels[others] == other
        uniforms = rng.random(others.size)
        threshold = -rng.standard_exponential()
        scale = mixture.scale
        bystanders = counts > 0
        bystanders[[kept, other]] = False
        moved = False
        if kept != other:
            parts = _parts(anchors, others, side)
            counts[kept] = members.size
            counts[other] = 0
            ratio = -np.logaddexp.reduce(placements(counts, mixture.alpha, kept, parts[1].size)[1])
            ratio -= self.component(parts[0], kept).log_weight + self.component(parts[1], other).log_weight
            ratio += self._carry_scale(members, kept, bystanders)
            merged = self.component(members)
            ratio += merged.log_weight
            # The deal's probability can only lower the ratio, so most merges are refused without a launch.
            if ratio > threshold:
                ratio += allocate(self.launch(anchors, others), uniforms, side, False)
            if moved := ratio > threshold:
                self._install(members, kept, merged)
        elif not counts.all():
            ratio = -allocate(self.launch(anchors, others), uniforms, side, True)
            parts = _parts(anchors, others, side)
            ratio -= self.component(members, kept).log_weight
            ratio += self._carry_scale(parts[1], counts.size, bystanders)
            first, second = (self.component(part) for part in parts)
            empty, priors = placements(counts, mixture.alpha, kept, parts[1].size)
            if (
                moved := ratio + np.logaddexp.reduce(priors) + first.log_weight + second.log_weight
                > threshold
            ):
                self._install(parts[0], kept, first)
                self._install(parts[1], empty[np.argmax(priors + rng.gumbel(size=empty.size))], second)
        if not moved:
            mixture.scale = scale
        elif mixture.gaussian:
            draw_widths(mixture, bystanders, rng)

    def _carry_scale(self, members: Array, label: int, bystanders: Array) -> float:
        """Move Psi as if `members` had gone to `label`, and return that step's share of the ratio."""
        if not self.mixture.gaussian:
            return 0.0
        labels = self.mixture.labels.copy()
        labels[members] = label
        return carry_scale(self.mixture, labels, bystanders)

    def _install(self, members: Array, label: int, component: Component) -> None:
        mixture = self.mixture
        mixture.labels[members] = label
        mixture.theta[label], mixture.mean[label], mixture.precision[label] = component[:3]
        if not mixture.gaussian:
            mixture.beta[members] = component.mean


def _two_means(points: Array) -> Array:
    """Log-odds from two round clusters grown from the first two points. They need no S, so suit a large g."""
    points = (points - points.mean(axis=0)) / points.std(axis=0)
    centres = points[:2]
    for _ in range(LAUNCH_ROUNDS + 1):
        projections = (points - centres.sum(axis=0) / 2) @ (centres[1] - centres[0])
        side = projections > 0
        side[:2] = False, True
        centres = np.array([~side, side]) @ points / np.bincount(side)[:, None]
    return np.nan_to_num(projections[2:] / np.mean((points - centres[side.astype(int)]) ** 2))


def _parts(anchors: Array, others: Array, side: Array) -> tuple[Array, Array]:
    return np.concatenate([anchors[:1], others[~side]]), np.concatenate([anchors[1:], others[side]])


def exchange_members(mixture: Mixture, likelihood: Likelihood, rng: np.random.Generator) -> None:
    """Draw z again given beta, with every S_r integrated out, and then the S_r.

    With many coefficients an S_r fits its own members so well that, given it, none of them would ever leave.
    """
    counts = mixture.counts()
    used = np.flatnonzero(counts)
    if used.size < 2:
        return
    move = _Move(mixture, likelihood, rng)
    scores = np.empty((mixture.labels.size, counts.size))
    for r in used:
        scores[:, r] = move.given_beta(mixture.everyone, mixture.theta[r]) + rng.gumbel(size=len(scores))
    widths = mixture.scale + scatters(mixture.beta, mixture.labels, mixture.mean)
    reassign(mixture.beta, mixture.labels, counts, mixture.mean, widths, mixture.alpha, scores)
    draw_widths(mixture, counts > 0, rng)


def split_or_merge(mixture: Mixture, likelihood: Likelihood, rng: np.random.Generator) -> None:
    if mixture.labels.size > 1:
        _Move(mixture, likelihood, rng).run()
