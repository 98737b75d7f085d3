"""Score and information of the mixture's marginal likelihood, with everything local summed out.

They give both Newton's steps and the intervals. Each (cluster, subject)'s log-likelihood is differenced in a
few directions, and Louis's identity (1982) then sums out the labels:

    score = E[score given the labels],  information = E[information given them] - Var[score given them].
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ovb.base._types import Array
from ovb.mixture._bound import Fit, Mixture, Problem
from ovb.models._quadratic import Quadratic

# A direction is the index of a shared parameter, or one of these, which follow them in a step. They are log
# factors on every S_r, on every S_r along the direction that subjects show least well (where it trades off
# against the field's mean), and on every theta_r.
SPREAD = -3
LEAST_KNOWN = -2
THETA = -1
_SPREADS = SPREAD, LEAST_KNOWN
_NOTICEABLE = 0.01  # sampling error matters from this share of a cluster's variance
_KEPT_VALUES = 1 << 20  # larger messages are made again, to spare memory
_STEP = 1e-3  # of the central differences, in a coordinate


@dataclass(frozen=True, eq=False)
class Curvature:
    """In `axes`, followed in a model with walks by each log theta_r and each cluster's log weight."""

    axes: Sequence[int]
    score: Array
    information: Array
    along: Array | None
    subject_scores: Array  # (coordinates, n), without the priors' and without discounts

    def _spectrum(self, index: Array) -> tuple[Array, Array]:
        """The eigenvalues of a block scaled to a unit diagonal, and the eigenvectors scaled back."""
        block = self.information[np.ix_(index, index)]
        units = np.sqrt(np.maximum(np.abs(block.diagonal()), 1e-6))
        sizes, vectors = np.linalg.eigh(block / np.outer(units, units))
        return sizes, vectors / units[:, None]

    def covariance(self, free: Array | None = None) -> Array:
        """The inverse information of the `free` coordinates, with negative eigenvalues made positive."""
        index = np.arange(len(self.score)) if free is None else np.flatnonzero(free)
        sizes, vectors = self._spectrum(index)
        out = np.zeros_like(self.information)
        out[np.ix_(index, index)] = vectors / np.maximum(np.abs(sizes), 1e-8) @ vectors.T
        return out

    def indefinite_share(self, free: Array) -> Array:
        """The share of each variance in `covariance` that comes from negative eigenvalues."""
        sizes, vectors = self._spectrum(np.flatnonzero(free))
        parts = vectors**2 / np.maximum(np.abs(sizes), 1e-8)
        shares = np.zeros(len(free))
        shares[free] = parts[:, sizes < 0].sum(axis=1) / parts.sum(axis=1)
        return shares


def _least_known(fit: Fit) -> tuple[Array, float]:
    return fit.mixture.components.least_known(fit.messages.precision[0].mean(axis=0))


def spread_axes(fit: Fit) -> list[int]:
    """Those of SPREAD and LEAST_KNOWN that the subjects' own errors tie to the other parameters."""
    if not fit.mixture.components.gaussian or _least_known(fit)[1] < _NOTICEABLE:
        return []
    return list(_SPREADS[: fit.deviations.shape[2]])


def step_along(mixture: Mixture, axes: Sequence[int], lengths: Array | float) -> Array:
    """A step in all the directions, which is zero but for these `axes`."""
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
    before = fit.messages
    separate = True
    known: dict[tuple[float, ...], Quadratic] = {}

    def change(step: Array) -> Array:
        nonlocal separate
        moved = displaced(fit.mixture, step, along)
        key = (*step[:SPREAD], step[THETA])  # the spreads do not enter the messages
        messages = known.get(key) or (problem.messages(moved) if any(key) else before)
        if messages.precision.size < _KEPT_VALUES:
            known[key] = messages
        # Most parameters move only the messages' constants, and then do not interact with the spreads.
        separate &= messages.linear is before.linear and messages.precision is before.precision
        if separate and moved.components is fit.mixture.components:
            return np.broadcast_to(messages.constant - before.constant, weights.shape)
        return moved.components.log_evidence(messages, problem.evidence.origin)[0] - fit.log_evidence

    steps = [step_along(fit.mixture, [direction], _STEP) for direction in directions]
    ahead = np.array([change(step) for step in steps])
    behind = np.array([change(-step) for step in steps])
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


def _add_priors(problem: Problem, mixture: Mixture, local: Curvature) -> None:
    """Add the log priors' derivatives in the `axes`."""
    for index, axis in enumerate(local.axes):
        if axis >= 0:
            parameter = mixture.shared.parameters[axis]
            slope, precision = parameter.prior_slope(mixture.shared.coordinates[axis], problem.priors)
        else:
            along = local.along if axis == LEAST_KNOWN else None
            shape, precision = mixture.components.psi_prior(problem.priors, along)
            slope = shape - precision
        if axis == LEAST_KNOWN:
            local.information[index, local.axes.index(SPREAD)] += precision
            local.information[local.axes.index(SPREAD), index] += precision
        local.score[index] += slope
        local.information[index, index] += precision


def _with_thetas(problem: Problem, fit: Fit, local: Curvature, first: Array, second: Array) -> Curvature:
    """Append each log theta_r and each cluster's log weight. The differences' last direction is THETA."""
    mixture = fit.mixture
    shape, rate = problem.priors.theta
    weights = fit.membership * problem.discounts
    clusters = len(mixture)
    thetas = np.arange(clusters)
    logits = clusters + thetas
    # A subject's score given its label r is nonzero only in theta_r and in weight r.
    given = np.stack([first[-1], np.ones_like(weights)])
    scores = (given * fit.membership).reshape(2 * clusters, -1)
    block = (scores * problem.discounts) @ scores.T
    for (a, rows), (b, columns) in itertools.product(enumerate((thetas, logits)), repeat=2):
        block[rows, columns] -= np.einsum("ri,ri->r", weights, given[a] * given[b])
    block[thetas, thetas] += rate * mixture.thetas - second[-1, -1]
    # The weights' normaliser. It leaves their common level free, and a last term pins that.
    counts = mixture.sticks.counts + 1e-3
    block[logits, logits] += counts
    block[clusters:, clusters:] += (1 - np.outer(counts, counts)) / counts.sum()
    cross = -np.einsum("ari,bri->abr", (first[:-1] - local.subject_scores[:, None]) * weights, given)
    cross[:, 0] -= second[:-1, -1]
    cross = cross.reshape(len(local.axes), 2 * clusters)
    score = scores @ problem.discounts + np.append(shape - rate * mixture.thetas, -mixture.sticks.counts)
    scores[logits] -= (counts / counts.sum())[:, None]
    return replace(
        local,
        score=np.append(local.score, score),
        information=np.block([[local.information, cross], [cross.T, block]]),
        subject_scores=np.vstack([local.subject_scores, scores]),
    )


def curvature(problem: Problem, fit: Fit, axes: Sequence[int]) -> Curvature:
    """The score and information of the log posterior, at the fit."""
    walks = problem.model.has_walks
    count = len(axes)
    weights = fit.membership * problem.discounts
    along = _least_known(fit)[0] if LEAST_KNOWN in axes else None
    first, second = _differences(problem, fit, [*axes, THETA] if walks else axes, along, weights)
    scores = np.einsum("ari,ri->ai", first[:count], fit.membership)
    centred = ((first[:count] - scores[:, None]) * np.sqrt(weights)).reshape(count, weights.size)
    information = -second[:count, :count].sum(axis=2) - centred @ centred.T
    local = Curvature(axes, scores @ problem.discounts, information, along, scores)
    _add_priors(problem, fit.mixture, local)
    return _with_thetas(problem, fit, local, first, second) if walks else local
