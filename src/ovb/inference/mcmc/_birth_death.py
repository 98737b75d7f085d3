"""A Metropolis move that gives one subject a cluster of its own, or takes it away.

A draw of the prior seldom lands near an outlier, so under Gibbs steps alone its cluster is rarely born and
then lives long. Here births go to the subjects most likely to want one, and beta_i and the new mean are
integrated out.
"""

from __future__ import annotations

import numpy as np

from ovb.base._types import Array
from ovb.inference.mcmc._likelihood import Likelihood
from ovb.inference.mcmc._metropolis import accepts
from ovb.inference.mcmc._mixture import Mixture, normal, wishart
from ovb.inference.mcmc._split_merge import placements, propose_theta
from ovb.kernels._gibbs_mixture import log_evidence, pool
from ovb.kernels._gibbs_small import log_determinants

EVEN_SHARE = 0.1  # of births are offered to all subjects alike


def _pick(log_odds: Array, rng: np.random.Generator) -> int:
    """An index with these odds, by the Gumbel-max trick."""
    return int(np.argmax(log_odds + rng.gumbel(size=log_odds.size)))


def _evidence_alone(mixture: Mixture, messages: tuple[Array, Array], subjects: Array, spread: Array) -> Array:
    """log p(y_i) in a new cluster whose S is `spread`."""
    priors = mixture.priors
    zeros = np.zeros(subjects.size, np.int64)
    precision = np.linalg.inv(priors.beta_cov + spread if mixture.gaussian else priors.beta_cov)[None]
    scores = log_evidence(*messages, subjects, zeros, mixture.reference, mixture.prior_mean[None], precision)
    return scores + log_determinants(precision)[0] / 2


def _birth_chances(mixture: Mixture, likelihood: Likelihood) -> Array:
    """The log-probability of offering a birth to each subject."""
    messages = mixture.own_messages(likelihood)
    odds = np.log(mixture.alpha / mixture.counts()[mixture.labels])
    if mixture.beta.size:
        alone = _evidence_alone(mixture, messages, mixture.everyone, mixture.scale)
        odds += alone - mixture.evidence(messages)
    if likelihood.has_theta:
        odds += likelihood.theta_novelty(mixture.theta[mixture.labels])
    capped_odds = np.exp(np.fmin(np.fmax(odds, -100), 0))
    return np.log((1 - EVEN_SHARE) * capped_odds / capped_odds.sum() + EVEN_SHARE / capped_odds.size)


def _hosts(mixture: Mixture, likelihood: Likelihood, subject: int) -> tuple[Array, Array, Array]:
    """The clusters with other members; for each, the subject's evidence and its log-chance of joining."""
    counts = mixture.counts()
    counts[mixture.labels[subject]] -= 1
    hosts = np.flatnonzero(counts)
    pairs = np.full(hosts.size, subject), hosts
    scores = mixture.evidence(likelihood.messages(*pairs, mixture.theta), pairs)
    odds = scores + np.log(counts[hosts])
    return hosts, scores, odds - np.logaddexp.reduce(odds)


def birth_or_death(mixture: Mixture, likelihood: Likelihood, rng: np.random.Generator) -> None:
    """One of the two, with equal chance. Each is the other's reverse, so they share one ratio."""
    if mixture.labels.size < 2:
        return
    counts = mixture.counts()
    g = mixture.mean.shape[1]
    birth = rng.random() < 0.5
    if birth:
        chances = _birth_chances(mixture, likelihood)
        subject = _pick(chances, rng)
        host = mixture.labels[subject]
        own = None
        if counts[host] == 1 or counts.all():
            return
        hosts, scores, joining = _hosts(mixture, likelihood, subject)
        place = int(np.searchsorted(hosts, host))
        singletons = np.sum(counts == 1) + 1 + (counts[host] == 2)
        precision = wishart(np.array([g + 2]), mixture.scale, rng)[0]
    else:
        alone = np.flatnonzero(counts == 1)
        if not alone.size:
            return
        own = alone[rng.integers(alone.size)]
        singletons = alone.size
        subject = int(np.argmax(mixture.labels == own))
        precision = mixture.precision[own]
        hosts, scores, joining = _hosts(mixture, likelihood, subject)
        place = _pick(joining, rng)
        mixture.labels[subject] = host = hosts[place]
        chances = _birth_chances(mixture, likelihood)

    # The subject is now with its host in either case, and `ratio` is that of the birth.
    member = np.array([subject])
    zero = np.zeros(1, np.int64)
    theta, ratio = propose_theta(mixture, likelihood, member, own, rng)
    messages = likelihood.messages(member, zero, np.array([theta]))
    empty, priors = placements(mixture.counts(), mixture.alpha, host, 1)
    ratio += _evidence_alone(mixture, messages, member, np.linalg.inv(precision))[0] - scores[place]
    ratio += np.logaddexp.reduce(priors) + joining[place] - np.log(singletons) - chances[subject]
    if own is not None:
        if not accepts(-ratio, rng):
            mixture.labels[subject] = own
    elif accepts(ratio, rng):
        mixture.labels[subject] = label = empty[_pick(priors, rng)]
        mixture.theta[label] = theta
        mixture.precision[label] = precision
        centre = mixture.prior_mean[None]
        gradient, information = pool(messages.gram, zero, mixture.reference[member], centre, precision[None])
        mixture.mean[label] = centre + normal(information + mixture.prior_precision, gradient, rng)
