"""Fitting the mixture to a set of summaries, without opening an image."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ovb.mixture._ascent import climb, conjugate_update
from ovb.mixture._bound import Fit, Mixture, Problem
from ovb.mixture._components import Components
from ovb.mixture._moves import (
    CLEAR_GAIN,
    SEARCH_TOLERANCE,
    search,
    search_from_above,
    spread_out,
    with_rare_clusters,
)
from ovb.models._parameters import Shared

_SEARCHED_SUBJECTS = 1024  # along the stream, moves stop here; the final fit always makes them
_QUICK_ROUNDS = 30
_SETTLING_ROUNDS = 50  # before a search, whose moves are judged at the shared parameters that it starts from


def one_cluster(problem: Problem, shared: Shared, theta: float) -> Fit:
    """All the subjects in one cluster, after one update from the prior."""
    components = Components.at_prior(problem.priors, 1, problem.options.mixing == "gaussian")
    if components.gaussian and problem.options.uses_moves and not problem.options.plain:
        components = replace(components, families=np.zeros(1, int))
    sticks = problem.sticks(np.array([problem.discounts.sum()]), 1.0)
    mixture = Mixture(problem.clipped(shared), sticks, components, np.array([theta]), np.ones(1))
    fit = problem.evaluate(mixture)
    return problem.evaluate(conjugate_update(problem, fit, fit.membership, newton=True), fit.messages)


def start(problem: Problem, previous: Mixture | None, shared: Shared | None) -> Fit:
    """Go on from `previous`, or else from one cluster at `shared`."""
    if previous is not None:
        return problem.evaluate(replace(previous, shared=problem.clipped(previous.shared)))
    default, theta = problem.model.start(problem.evidence.scale())
    fit = one_cluster(problem, shared or default, theta)
    return fit if problem.options.uses_moves else spread_out(problem, refresh(problem, fit))


def refresh(problem: Problem, fit: Fit, *, moves: bool = True) -> Fit:
    """A quick fit, good enough to anchor the next summaries."""
    fit, _ = climb(problem, fit, SEARCH_TOLERANCE, rounds=_QUICK_ROUNDS)
    if moves and problem.options.uses_moves and len(problem.evidence) <= _SEARCHED_SUBJECTS:
        found = search(problem, fit)
        if found is not fit:
            fit, _ = climb(problem, found, SEARCH_TOLERANCE, rounds=_QUICK_ROUNDS)
    return fit


def tolerance(problem: Problem) -> float:
    """The gain in the bound below which a fit has converged: the option's value for each subject."""
    return problem.options.tolerance * float(problem.discounts.sum())


def polish(problem: Problem, fit: Fit, record: Callable[[Fit], None] | None = None) -> tuple[Fit, bool]:
    """A full search and a full climb, and whether that converged."""
    if problem.sample and problem.options.uses_moves:
        found, _ = polish(problem.sample, start(problem.sample, None, fit.mixture.shared))
        found = with_rare_clusters(problem, problem.evaluate(found.mixture), tolerance(problem))
        fit = found if found.bound > fit.bound else fit
    elif problem.options.uses_moves:
        fit, _ = climb(problem, fit, SEARCH_TOLERANCE, rounds=_SETTLING_ROUNDS, record=record)
        found = search_from_above(problem, search(problem, fit, tries=2))
        if len(found.mixture) != len(fit.mixture) and not problem.model.clusters_move_shared:
            # The moves were judged at shared parameters that suited the old clusters.
            settled, _ = climb(problem, found, SEARCH_TOLERANCE, rounds=_SETTLING_ROUNDS, record=record)
            found = search(problem, settled) if settled.bound > found.bound + CLEAR_GAIN else settled
        fit = found
    return climb(problem, fit, tolerance(problem), record=record)
