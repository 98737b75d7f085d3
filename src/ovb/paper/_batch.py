"""Batch VB in the mean-field family (the paper's section 3): coordinate ascent, rereading the subjects."""

import math
from functools import partial

import numpy as np

from ovb.inference._batch import Reader
from ovb.inference._finish import Row, finish, history_row, unsettled
from ovb.mixture import _refit
from ovb.mixture._ascent import climb
from ovb.mixture._bound import Mixture
from ovb.mixture._components import Components
from ovb.mixture._defaults import resolve_priors
from ovb.mixture._sticks import Sticks
from ovb.paper._expected import Expected, ExpectedEvidence
from ovb.paper._globals import context_of, factor_intervals, field_first, scale_model
from ovb.paper._local import summarise
from ovb.paper._rho import RhoGrid
from ovb.posterior._posterior import Posterior
from ovb.study._subject import Subject

_CYCLES = 2  # of a subject's local step in one pass; the next pass goes on from there


def fit_batch(read: Reader) -> Posterior:
    """Each pass makes every subject's local step, and then climbs the global factors."""
    model = read.model
    options = read.model.options
    simple = scale_model(read.model)
    rough = simple.evidence(
        simple.stacked(read(partial(simple.summarise, context=simple.unanchored()))), None
    )
    priors = resolve_priors(rough, model)
    grid = RhoGrid(options)
    shared, theta = model.start(rough.scale())
    # The first pass is made under one wide cluster, so that no field takes over a subject's coefficients.
    sticks = Sticks.update(np.ones(1), 1.0, priors.alpha, options.truncation)
    mixture = Mixture(shared, sticks, Components.at_prior(priors, 1, True), np.array([theta]), np.ones(1))
    earlier: dict[str | None, Expected] = {}
    history: list[Row] = []
    bound = -math.inf
    converged = False

    def local_step(subject: Subject) -> Expected:
        return summarise(subject, context, priors, grid, theta, earlier.get(subject.name), _CYCLES)

    for number in range(1, options.max_passes + 1):
        context = context_of(mixture, priors, options)
        summaries = read(local_step)
        earlier = dict(zip(read.roster.groups, summaries, strict=True))
        problem, shared, rho = field_first(
            ExpectedEvidence.of(summaries), mixture.shared, model, priors, grid
        )
        tolerance = _refit.tolerance(problem)
        fit, _ = climb(
            problem, _refit.start(problem, mixture if history else None, shared), tolerance, rounds=20
        )
        if number.bit_count() == 1 or fit.bound - bound < tolerance:
            fit, _ = _refit.polish(problem, fit)
        mixture = fit.mixture
        converged = fit.bound - bound < tolerance
        bound = fit.bound
        history.append(history_row(mixture, **{"pass": number, "bound": bound, "bound_error": 0}))
        if converged:
            break
    intervals = factor_intervals(problem, fit, grid, rho)
    return finish(problem, fit, read.roster, history, unsettled(converged), intervals)
