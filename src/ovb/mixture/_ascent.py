"""Climbing the bound with a fixed number of clusters. No step is taken that lowers it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ovb.base._types import Array
from ovb.mixture._bound import Fit, Mixture, Problem
from ovb.mixture._information import Curvature, curvature, displaced, spread_axes, step_along

_LONGEST_STEP = 1.5  # in the logarithm of a parameter
_LONG_STEPS = (1.0, 0.4)  # the shares of Newton's step that the line search tries first
_SHORT_STEPS = (0.15, 0.03, 0.003)
_NEWTON_COST = 4  # conjugate steps
_ROUNDS_AHEAD = 20  # a climb whose gains are falling is taken to have at most so many of the last one left


def conjugate_update(problem: Problem, fit: Fit, membership: Array, *, newton: bool = False) -> Mixture:
    """The sticks, the components and the shapes of q(theta), given the labels' probabilities."""
    mixture = fit.mixture
    weights = membership * problem.discounts
    components = mixture.components
    if components.means.size:
        statistics = components.statistics(fit.messages, problem.evidence.origin, fit.deviations, weights)
        components = components.updated(statistics, problem.priors, newton=newton)
    sticks = problem.sticks(weights.sum(axis=1), mixture.sticks.alpha[1])
    shapes = problem.priors.theta[0] + weights @ problem.evidence.walk_steps / 2
    return replace(mixture, sticks=sticks, components=components, theta_shapes=shapes)


def _conjugate_step(problem: Problem, fit: Fit) -> Fit:
    """With Newton's step for the means where that gains, and else by plain coordinate ascent."""
    for newton in (True, False) if fit.mixture.components.gaussian else (False,):
        candidate = problem.evaluate(
            conjugate_update(problem, fit, fit.membership, newton=newton), fit.messages
        )
        if candidate.bound >= fit.bound:
            return candidate
    return fit


def _newton_direction(problem: Problem, shared: Array, local: Curvature) -> Array:
    """Newton's step, with a parameter held where it presses against its limit."""
    free = np.ones(len(local.score), bool)
    while True:
        step = local.covariance(free) @ local.score
        blocked = [
            index
            for index, axis in enumerate(local.axes)
            if axis >= 0
            and step[index]
            and shared[axis] == (problem.upper if step[index] > 0 else problem.lower)[axis]
        ]
        if not blocked:
            return step
        free[blocked[0]] = False


def _moved(problem: Problem, mixture: Mixture, local: Curvature, step: Array) -> Mixture:
    """The mixture after a `step` in the coordinates of `local`."""
    axes = local.axes
    mixture = displaced(mixture, step_along(mixture, axes, step[: len(axes)]), local.along)
    mixture = replace(mixture, shared=problem.clipped(mixture.shared))
    if not problem.model.has_walks:
        return mixture
    of_thetas, of_weights = np.exp(step[len(axes) :].reshape(2, -1))
    counts = mixture.sticks.counts
    of_weights *= counts.sum() / (counts @ of_weights)
    shapes = problem.priors.theta[0] + (mixture.theta_shapes - problem.priors.theta[0]) * of_weights
    sticks = problem.sticks(counts * of_weights, mixture.sticks.alpha[1])
    return replace(mixture, thetas=mixture.thetas * of_thetas, theta_shapes=shapes, sticks=sticks)


def _newton_step(problem: Problem, fit: Fit, axes: Sequence[int], tolerance: float) -> Fit:
    """A backtracking line search along Newton's direction, in `axes`, the thetas and their weights."""
    if not axes and not problem.model.has_walks:
        return fit
    local = curvature(problem, fit, axes)
    direction = _newton_direction(problem, fit.mixture.shared.coordinates, local)
    attempts = [(direction, length) for length in _LONG_STEPS]
    if problem.model.has_walks:  # far from the optimum the weights' step misleads, so do without it
        not_weights = np.arange(len(direction)) < len(direction) - len(fit.mixture)
        direction = local.covariance(not_weights) @ local.score
        attempts.append((direction, 1.0))
    attempts += [(direction, length) for length in _SHORT_STEPS]
    for direction, length in attempts:
        step = direction * length * min(1.0, _LONGEST_STEP / max(np.abs(direction).max(), 1e-300))
        candidate = problem.evaluate(_moved(problem, fit.mixture, local, step))
        if candidate.bound >= fit.bound:
            return candidate
        if step @ local.score < tolerance:
            break
    return fit


def climb(
    problem: Problem,
    fit: Fit,
    tolerance: float,
    *,
    shared: bool = True,
    rival: float | None = None,
    rounds: int = 1000,
    record: Callable[[Fit], None] | None = None,
) -> tuple[Fit, bool]:
    """Climb until a round gains less than `tolerance`, and say whether that happened.

    With a `rival` bound, stop as soon as it is beaten, or is plainly out of reach. Without `shared`, the
    shared parameters are held.
    """
    free = np.flatnonzero(problem.lower < problem.upper).tolist() if shared else []
    # Newton's step costs many conjugate ones, so while it gains less than they do it is tried less often.
    wait = pause = 0 if shared or problem.model.has_walks else _NEWTON_COST
    previous = math.inf
    for _ in range(rounds):
        start = fit.bound
        fit = _conjugate_step(problem, fit)
        conjugate_gain = fit.bound - start
        wait = wait - 1
        if wait < 0 or (conjugate_gain < tolerance and shared):
            fit = _newton_step(problem, fit, [*free, *spread_axes(fit)], tolerance)
            wait = pause = 0 if fit.bound - start > _NEWTON_COST * conjugate_gain else 2 * pause + 1
        if record is not None:
            record(fit)
        gain = fit.bound - start
        if gain < tolerance:
            return fit, True
        reach = fit.bound + _ROUNDS_AHEAD * previous if gain < previous else math.inf
        if rival is not None and not fit.bound <= rival <= reach:
            break
        previous = gain
    return fit, False
