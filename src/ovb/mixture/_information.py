"""Score and information of the mixture's marginal likelihood, with everything local summed out.

They give both Newton's steps and the intervals. Each (cluster, subject)'s log-likelihood is differenced in a
few directions, and Louis's identity (1982) then sums out the labels.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ovb.base._types import Array
from ovb.mixture._bound import Fit, Mixture, Problem

# A direction is the index of a shared parameter, or one of these, which follow them in a step. They are log
# factors on every S_r, on every S_r along the direction that subjects show least well (where it trades off
# against the field's mean), and on every theta_r.
SPREAD, LEAST_KNOWN, THETA = -3, -2, -1
_SPREADS = SPREAD, LEAST_KNOWN
_BLURRED = 0.01  # a message's error matters from this share of a cluster's spread
_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class Curvature:
    """In `axes`, followed in a model with walks by each log theta_r and each cluster's log weight."""

    axes: Sequence[int]
    score: Array
    information: Array
    along: Array | None
    subject_scores: Array  # (coordinates, n), without the priors' and without discounts

    def _spectrum(self, index: Array) -> tuple[Array, Array]:
        block = self.information[np.ix_(index, index)]
        units = np.sqrt(np.maximum(np.abs(block.diagonal()), 1e-6))
        sizes, vectors = np.linalg.eigh(block / np.outer(units, units))
        return sizes, vectors / units[:, None]

    def covariance(self, free: Array | None = None) -> Array:
        """The inverse information of the `free` coordinates, with any upward curvature turned down."""
        index = np.arange(len(self.score)) if free is None else np.flatnonzero(free)
        sizes, vectors = self._spectrum(index)
        out = np.zeros_like(self.information)
        out[np.ix_(index, index)] = vectors / np.maximum(np.abs(sizes), 1e-8) @ vectors.T
        return out

    def turned_share(self, free: Array) -> Array:
        """The share of each variance in `covariance` that comes from curvature that was turned down."""
        sizes, vectors = self._spectrum(np.flatnonzero(free))
        parts, shares = vectors**2 / np.maximum(np.abs(sizes), 1e-8), np.zeros(len(free))
        shares[free] = parts[:, sizes < 0].sum(axis=1) / parts.sum(axis=1)
        return shares


def _least_known(fit: Fit) -> tuple[Array, float]:
    return fit.mixture.components.least_known(fit.messages.precision[0].mean(axis=0))


def spread_axes(fit: Fit) -> list[int]:
    """Those of SPREAD and LEAST_KNOWN that the subjects' own errors tie to the other parameters."""
    if not fit.mixture.components.gaussian or _least_known(fit)[1] < _BLURRED:
        return []
    return list(_SPREADS[: fit.deviations.shape[2]])


def step_along(mixture: Mixture, axes: Sequence[int], lengths: Array | float) -> Array:
    step = np.zeros(len(mixture.shared) - SPREAD)
    step[list(axes)] = lengths
    return step


def displaced(mixture: Mixture, step: Array, along: Array | None) -> Mixture:
    """`step` is from `step_along`, and `along` is LEAST_KNOWN's direction."""
    components = mixture.components
    if step[LEAST_KNOWN]:
        components = components.widened(step[LEAST_KNOWN], along)
    if step[SPREAD]:
        components = components.widened(step[SPREAD])
    shared = mixture.shared.at(mixture.shared.coordinates + step[:SPREAD])
    return replace(mixture, shared=shared, components=components, thetas=mixture.thetas * np.exp(step[THETA]))


def _differences(
    problem: Problem, fit: Fit, directions: Sequence[int], along: Array | None, weights: Array
) -> tuple[Array, Array]:
    """First derivatives (d, R, n), and second derivatives summed over the subjects, (d, d, R)."""

    before, separate = fit.messages, True

    def change(step: Array) -> Array:
        nonlocal separate
        moved = displaced(fit.mixture, step, along)
        messages = problem.messages(moved) if step[:SPREAD].any() or step[THETA] else before
        # Most parameters move only the messages' constants, and then do not interact with the spreads.
        separate &= messages.linear is before.linear and messages.precision is before.precision
        if separate and moved.components is fit.mixture.components:
            return np.broadcast_to(messages.constant - before.constant, weights.shape)
        return moved.components.log_evidence(messages, problem.evidence.origin)[0] - fit.log_evidence

    steps = [step_along(fit.mixture, [direction], _STEP) for direction in directions]
    ahead, behind = np.array([change(step) for step in steps]), np.array([change(-step) for step in steps])
    second = np.zeros((len(steps), len(steps), len(weights)))
    for a, b in itertools.combinations_with_replacement(range(len(steps)), 2):
        if separate and (directions[a] in _SPREADS) != (directions[b] in _SPREADS):
            continue
        if a == b:
            difference = ahead[a] + behind[a]
        else:
            # A one-sided difference would be cheaper, but its error can swamp a nearly flat direction.
            difference = change(steps[a] + steps[b]) + change(-steps[a] - steps[b])
            difference = (difference - ahead[a] - ahead[b] - behind[a] - behind[b]) / 2
        second[a, b] = second[b, a] = np.einsum("ri,ri->r", weights, difference) / _STEP**2
    return (ahead - behind) / (2 * _STEP), second


def curvature(problem: Problem, fit: Fit, axes: Sequence[int]) -> Curvature:
    mixture, priors, walks = fit.mixture, problem.priors, problem.model.has_walks
    count, clusters = len(axes), len(mixture)
    weights = fit.membership * problem.discounts
    along = _least_known(fit)[0] if LEAST_KNOWN in axes else None
    first, second = _differences(problem, fit, [*axes, THETA] if walks else axes, along, weights)
    expected = np.einsum("ari,ri->ai", first[:count], fit.membership)
    centred = first[:count] - expected[:, None]
    size = count + 2 * clusters * walks
    score, information = np.zeros(size), np.zeros((size, size))
    score[:count], subject_scores = expected @ problem.discounts, expected
    flat = (centred * np.sqrt(weights)).reshape(count, weights.size)
    information[:count, :count] = -second[:count, :count].sum(axis=2) - flat @ flat.T

    for index, axis in enumerate(axes):
        if axis >= 0:
            slope, bend = mixture.shared.parameters[axis].prior_slope(
                mixture.shared.coordinates[axis], priors
            )
        else:
            shape, bend = mixture.components.psi_prior(priors, along if axis == LEAST_KNOWN else None)
            slope = shape - bend
        if axis == LEAST_KNOWN:
            information[index, axes.index(SPREAD)] += bend
            information[axes.index(SPREAD), index] += bend
        score[index] += slope
        information[index, index] += bend
    if walks:
        # A subject's score given its label r is nonzero only in theta_r and in weight r.
        own = np.stack([first[count], np.ones_like(weights)])
        spread = (own * fit.membership).reshape(2 * clusters, -1)
        block = (spread * problem.discounts) @ spread.T
        thetas, logits = np.arange(clusters), clusters + np.arange(clusters)
        for (a, rows), (b, columns) in itertools.product(enumerate((thetas, logits)), repeat=2):
            block[rows, columns] -= np.einsum("ri,ri->r", weights, own[a] * own[b])
        block[thetas, thetas] += priors.theta[1] * mixture.thetas - second[count, count]
        # The weights' normaliser. It leaves their common level free, and a last term pins that.
        counts = mixture.sticks.counts + 1e-3
        block[logits, logits] += counts
        block[clusters:, clusters:] += (1 - np.outer(counts, counts)) / counts.sum()
        cross = -np.einsum("ari,bri->abr", centred * weights, own)
        cross[:, 0] -= second[:count, count]
        information[count:, count:] = block
        information[:count, count:] = cross.reshape(count, 2 * clusters)
        information[count:, :count] = information[:count, count:].T
        score[count:] = spread @ problem.discounts
        score[count + thetas] += priors.theta[0] - priors.theta[1] * mixture.thetas
        score[count + logits] -= mixture.sticks.counts
        spread[logits] -= (counts / counts.sum())[:, None]
        subject_scores = np.vstack([expected, spread])
    return Curvature(axes, score, information, along, subject_scores)
