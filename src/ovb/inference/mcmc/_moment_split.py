"""A split or merge that keeps the clusters' joint mean and covariance, after Richardson and Green.

It serves clusters that overlap. Their members' labels and beta hold each other in place, so this move
integrates out both, and Psi too. The second part has a share u of the whole, and lies `apart` from the first.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betaln

from ovb.base._types import Array
from ovb.inference.mcmc._likelihood import Likelihood
from ovb.inference.mcmc._metropolis import accepts, log_gamma_constant, log_gamma_prior
from ovb.inference.mcmc._mixture import Mixture, log_wishart_constant, wishart
from ovb.inference.mcmc._split_merge import placements
from ovb.inference.mcmc._spread import draw_scale, log_spread_prior
from ovb.kernels._gibbs_mixture import log_evidence
from ovb.kernels._gibbs_small import log_determinants

BETWEEN = 0.7  # the share of the variance along the step that lies between the parts is Beta(0.7, 0.7)


class _Trio(NamedTuple):
    """Rows 0 and 1 are the parts, and row 2 is the whole."""

    log_thetas: Array
    means: Array
    spreads: Array


class _Shape(NamedTuple):
    """The proposal's settings, drawn anew each time, since no one setting suits all data."""

    shares: Array  # 1 - u and u
    freedoms: Array  # of the matrix Beta law that divides the spread; more makes the parts more alike
    theta_sd: float


def _divide(mixture: Mixture, label: int, shape: _Shape, rng: np.random.Generator) -> _Trio:
    g = mixture.mean.shape[1]
    (first, second) = shape.shares
    sides = np.array([-second, first, 0])
    log_thetas = np.log(mixture.theta[label]) + sides * rng.normal(0, shape.theta_sd)
    if not g:
        return _Trio(log_thetas, np.empty((3, 0)), np.empty((3, 0, 0)))
    spread = np.linalg.inv(mixture.precision[label])
    direction = rng.standard_normal((g,))
    direction = direction / np.linalg.norm(direction)
    between = rng.beta(BETWEEN, BETWEEN)
    root = np.linalg.cholesky(spread)
    apart = root @ direction * np.sqrt(between / (first * second))
    root = root - (1 - np.sqrt(1 - between)) * np.outer(root @ direction, direction)
    pieces = wishart(shape.freedoms, np.eye(g), rng)
    root = root @ np.linalg.inv(np.linalg.cholesky(pieces.sum(axis=0)))
    parts = root @ pieces @ root.T / shape.shares[:, None, None]
    return _Trio(log_thetas, mixture.mean[label] + np.outer(sides, apart), np.vstack([parts, spread[None]]))


def _join(mixture: Mixture, labels: Array, shares: Array) -> _Trio:
    rows = np.vstack([np.eye(2), shares])
    means = rows @ mixture.mean[labels]
    spreads = np.tensordot(rows, np.linalg.inv(mixture.precision[labels]), 1)
    spreads[2] += shares.prod() * np.outer(means[1] - means[0], means[1] - means[0])
    return _Trio(rows @ np.log(mixture.theta[labels]), means, spreads)


def _log_parameter_ratio(
    mixture: Mixture, trio: _Trio, precisions: Array, others: Array, shape: _Shape
) -> float:
    """For the split of m and S: the prior's ratio times the Jacobian, over the proposal's density."""
    g = trio.means.shape[1]
    product = shape.shares.prod()
    away = trio.means - mixture.prior_mean
    apart = trio.means[1] - trio.means[0]
    distances = ((away @ mixture.prior_precision) * away).sum(axis=1)
    prior = (distances[2] - distances[:2].sum() - mixture.prior_logdet - g * math.log(2 * math.pi)) / 2
    prior += log_spread_prior(mixture, np.vstack([others, precisions[:2]]))
    prior -= log_spread_prior(mixture, np.vstack([others, precisions[2:]]))
    between = product * apart @ precisions[2] @ apart
    logdets = log_determinants(trio.spreads)
    step = (BETWEEN - g / 2) * np.log(between) + (BETWEEN - 1) * np.log1p(-between) - betaln(BETWEEN, BETWEEN)
    step += math.lgamma(g / 2) + (g * np.log(product / math.pi) - logdets[2]) / 2
    total = shape.freedoms.sum()
    division = (shape.freedoms - g - 1) @ (logdets[:2] + g * np.log(shape.shares)) / 2
    division -= (total - g - 1) * (logdets[2] + np.log1p(-between)) / 2
    division += log_wishart_constant(total, g) - sum(log_wishart_constant(part, g) for part in shape.freedoms)
    return prior - g * (g + 1) / 2 * np.log(product) - step - division


def _log_theta_ratio(law: tuple[float, float], log_thetas: Array, sd: float) -> float:
    proposal = -(((log_thetas[1] - log_thetas[0]) / sd) ** 2) / 2 - math.log(sd * math.sqrt(2 * math.pi))
    return log_gamma_prior(log_thetas, law) @ [1, 1, -1] + log_gamma_constant(law) - proposal


def moment_split_or_merge(mixture: Mixture, likelihood: Likelihood, rng: np.random.Generator) -> None:
    g = mixture.mean.shape[1]
    counts = mixture.counts()
    if not (mixture.gaussian if g else likelihood.has_theta):
        return  # atoms need no such move: the other split integrates them out
    split = rng.random() < 0.5
    used = rng.permutation(np.flatnonzero(counts))
    labels, rest = np.split(used, [1 if split else 2])
    size = counts[labels].sum()
    if (counts.all() or size < 2) if split else used.size < 2:
        return
    members = np.flatnonzero((mixture.labels == labels[0]) | (mixture.labels == labels[-1]))
    share = rng.random() if split else rng.beta(*(1 + counts[labels[::-1]]))
    shares = np.array([1 - share, share])
    theta_sd = likelihood.has_theta * size ** (-rng.random() / 2) * 2
    shape = _Shape(shares, g + shares * 4 * size ** rng.random(), theta_sd)
    try:
        trio = _divide(mixture, labels[0], shape, rng) if split else _join(mixture, labels, shares)
        precisions = np.linalg.inv(trio.spreads)
        thetas = np.exp(trio.log_thetas)
    except np.linalg.LinAlgError:  # a part with no width at all, which the prior excludes
        return
    precisions = (precisions + precisions.mT) / 2
    pairs = np.tile(members, 3), np.repeat(np.arange(3), size)
    scores = log_evidence(
        *likelihood.messages(*pairs, thetas), *pairs, mixture.reference, trio.means, precisions
    )
    scores = scores.reshape(3, size) + (log_determinants(precisions) / 2 + np.log([*shares, 1]))[:, None]
    side = scores[1] - scores[0] > rng.logistic(size=size) if split else mixture.labels[members] == labels[1]
    moved = int(side.sum())
    if moved in (0, size):
        return

    # `ratio` is that of the split, whichever way the move goes.
    counts[labels[-1]] = 0
    counts[labels[0]] = size
    empty, priors = placements(counts, mixture.alpha, labels[0], moved)
    ratio = (np.logaddexp(scores[0], scores[1]) - scores[2]).sum() - betaln(1 + moved, 1 + size - moved)
    ratio += np.logaddexp.reduce(priors) - math.log(rest.size + 2)
    if g:
        ratio += _log_parameter_ratio(mixture, trio, precisions, mixture.precision[rest], shape)
    if likelihood.has_theta:
        ratio += _log_theta_ratio(mixture.priors.theta, trio.log_thetas, theta_sd)
    if not accepts(ratio if split else -ratio, rng):
        return
    if split:
        labels = np.append(labels, empty[np.argmax(priors + rng.gumbel(size=empty.size))])
        rows = [0, 1]
        mixture.labels[members[side]] = labels[1]
    else:
        labels = labels[:1]
        rows = [2]
        mixture.labels[members] = labels[0]
    mixture.theta[labels] = thetas[rows]
    mixture.mean[labels] = trio.means[rows]
    mixture.precision[labels] = precisions[rows]
    if g:
        draw_scale(mixture, rng)
