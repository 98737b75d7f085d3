"""The paper's step 1: a subject's own factors, iterated with the global ones held fixed."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ovb.base._types import Array
from ovb.models._context import Context
from ovb.models._evidence import Belief
from ovb.models._model import model_of
from ovb.models._priors import Priors
from ovb.paper._expected import Expected, ExpectedEvidence
from ovb.paper._latent import LATENT
from ovb.paper._rho import RhoGrid
from ovb.study._subject import Subject

MAX_CYCLES = 300


class _Round(NamedTuple):
    summary: Expected
    bound: float
    following: Array  # the state that the next round starts from


def _settle(update: Callable[[Array], _Round], state: Array, tolerance: float, cycles: int) -> Expected:
    """Iterate to a fixed point, with SQUAREM's leap (Varadhan and Roland, 2008) where it raises the bound."""
    first = update(state)
    for _ in range(cycles):
        step = first.following - state
        if np.abs(step).max() < tolerance:
            break
        second = update(first.following)
        acceleration = second.following - first.following - step
        length = min(float(np.linalg.norm(step) / (np.linalg.norm(acceleration) + 1e-300)), 1e4)
        leap = state + 2 * length * step + length**2 * acceleration
        state = first.following
        first = second
        if length > 1.5 and np.abs(leap - state).max() < 10:
            trial = update(leap)
            if trial.bound >= second.bound:
                state = leap
                first = trial
    return first.summary


def summarise(
    subject: Subject,
    context: Context,
    priors: Priors,
    grid: RhoGrid,
    theta: float,
    earlier: Expected | None = None,
    cycles: int = MAX_CYCLES,
) -> Expected:
    """Start from least squares and `theta`, or go on from the subject's `earlier` summary."""
    model = LATENT[context.options.model](subject, context, priors)
    believe = context.believe
    options = context.options
    assert believe is not None
    fit = model.fit
    size = len(model.fit.beta)
    if not (model_of(options).has_field or model_of(options).has_walks):
        return model.expect(fit.beta, theta, np.empty(0))
    # The state holds beta in noise standard deviations, so that the tolerance has no units.
    units = np.sqrt(model.noise * np.maximum(fit.gram.diagonal(), 1e-300) / fit.observations)

    def state_of(belief: Belief, latent: Array) -> Array:
        return np.concatenate(
            [(belief.beta_mean - fit.beta) * units, [np.log(belief.membership @ belief.thetas)], latent]
        )

    def update(state: Array) -> _Round:
        latent = state[size + 1 :]
        summary = model.expect(fit.beta + state[:size] / units, float(np.exp(state[size])), latent)
        belief = believe(ExpectedEvidence.of([summary]))
        latent = model.next_latent(belief.beta_mean, float(belief.membership @ belief.thetas), latent)
        return _Round(summary, belief.bound, state_of(belief, latent))

    if earlier is None:
        state = np.concatenate([np.zeros(size), [np.log(theta)], model.first_latent()])
    else:
        state = state_of(
            believe(ExpectedEvidence.of([earlier])), np.empty(0) if earlier.latent is None else earlier.latent
        )
    summary = _settle(update, state, options.tolerance, cycles)
    if not model_of(options).has_field:
        return summary
    assert subject.graph is not None
    log_dets, solved = grid.log_dets(subject.graph)
    fields = summary.field_values / subject.graph.size
    return replace(summary, log_dets=log_dets * fields, solved=summary.solved and solved)
