"""Fitting the mixture to a set of summaries, without opening an image."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ovb._types import Array
from ovb.mixture._ascent import climb, conjugate_update
from ovb.mixture._bound import Fit, Mixture, Problem
from ovb.mixture._components import Components
from ovb.mixture._defaults import starting_values
from ovb.mixture._moves import SEARCH_TOLERANCE, search, search_from_above, spread_out

_SEARCHED_SUBJECTS = 1024  # along the stream, moves stop here; the final fit always makes them


def one_cluster(problem: Problem, shared: Array, theta: float) -> Fit:
    components = Components.at_prior(problem.priors, 1, problem.options.mixing == "gaussian")
    sticks = problem.sticks(np.array([problem.discounts.sum()]), 1.0)
    mixture = Mixture(
        np.clip(shared, problem.lower, problem.upper), sticks, components, np.array([theta]), np.ones(1)
    )
    fit = problem.evaluate(mixture)
    return problem.evaluate(conjugate_update(problem, fit, fit.membership, bold=True), fit.messages)


def start(problem: Problem, previous: Mixture | None, shared: Array | None) -> Fit:
    """Go on from `previous`, or else from one cluster at `shared`."""
    if previous is not None:
        return problem.evaluate(
            replace(previous, shared=np.clip(previous.shared, problem.lower, problem.upper))
        )
    default, theta = starting_values(problem.evidence.scale(), problem.options)
    fit = one_cluster(problem, default if shared is None else shared, theta)
    if problem.options.uses_moves:
        return fit
    return spread_out(problem, climb(problem, fit, SEARCH_TOLERANCE, rounds=30)[0])


def refresh(problem: Problem, fit: Fit, *, moves: bool = True) -> Fit:
    """A quick fit, good enough to anchor the next summaries."""
    fit, _ = climb(problem, fit, SEARCH_TOLERANCE, rounds=30)
    if moves and problem.options.uses_moves and len(problem.evidence) <= _SEARCHED_SUBJECTS:
        found = search(problem, fit)
        if found is not fit:
            fit, _ = climb(problem, found, SEARCH_TOLERANCE, rounds=30)
    return fit


def tolerance(problem: Problem) -> float:
    """The gain in the bound below which a fit has converged: the option's value for each subject."""
    return problem.options.tolerance * float(problem.discounts.sum())


def polish(problem: Problem, fit: Fit, record: Callable[[Fit], None] | None = None) -> tuple[Fit, bool]:
    """A full search and a full climb."""
    if problem.options.uses_moves:
        fit, _ = climb(problem, fit, SEARCH_TOLERANCE, rounds=50, record=record)
        found = search_from_above(problem, search(problem, fit, tries=2))
        if len(found.mixture) != len(fit.mixture) and problem.options.model != "temporal":
            # The moves were judged at shared parameters that suited the old clusters.
            settled, _ = climb(problem, found, SEARCH_TOLERANCE, rounds=50, record=record)
            found = search(problem, settled) if settled.bound > found.bound + 1 else settled
        fit = found
    return climb(problem, fit, tolerance(problem), record=record)
