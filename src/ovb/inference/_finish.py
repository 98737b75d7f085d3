"""The checks on a finished fit, and its record along the way."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import polygamma

from ovb._errors import InputError
from ovb._posterior import Posterior
from ovb._types import Array
from ovb.inference._reading import Roster
from ovb.kernels._small import generalised_inverse
from ovb.mixture._bound import Fit, Mixture, Problem
from ovb.mixture._intervals import Intervals, laplace_intervals
from ovb.mixture._report import report
from ovb.models._shared import unpack

Row = dict[str, float]

_IDLE_SHARE = 0.25  # of the subjects may have such a weak factor without a warning
_NOISE_SPREAD = 0.25  # the standard deviation of log noise variance, beyond chance, that earns a warning


def history_row(mixture: Mixture, has_field: bool, **first: float) -> Row:
    noise, tau, rho = unpack(mixture.shared)
    step, *rest = first.items()
    clusters = max(int((mixture.sticks.counts >= 1 - 1e-9).sum()), 1)
    row = dict([step]) | {"clusters": clusters, "noise_precision": noise}
    return {
        name: float(value)
        for name, value in (row | ({"tau": tau, "rho": rho} if has_field else {}) | dict(rest)).items()
    }


def check_identified(precisions: Array, coefficients: Sequence[str]) -> None:
    """Every coefficient must be estimable from at least one subject's own data."""
    found = np.zeros(len(coefficients), bool)
    for precision in precisions:
        if found.all():
            break
        units = np.sqrt(np.where(precision.diagonal() > 0, precision.diagonal(), 1))
        scaled = precision / np.outer(units, units)
        found |= np.abs(generalised_inverse(scaled)[0] @ scaled - np.eye(len(units))).max(axis=1) < 1e-4
    if not found.all():
        names = ", ".join(name for name, known in zip(coefficients, found, strict=True) if not known)
        raise InputError(
            f"no subject's data identify {names}: within every subject these columns are zero or collinear. "
            "A covariate that is constant within a subject belongs in `group`, not in the design"
        )


def noise_warning(posterior: Posterior) -> list[str]:
    usable = (posterior.observations >= 10) & (posterior.misfit > 0)
    if usable.sum() < 3:
        return []
    logs = np.log(posterior.misfit[usable])
    chance = float(polygamma(1, posterior.observations[usable] / 2).mean())
    spread = float(logs.var(ddof=1))
    if spread - chance < _NOISE_SPREAD**2 or spread < chance * (1.5 + 5 * np.sqrt(2 / (len(logs) - 1))):
        return []
    low, high = np.exp(np.quantile(logs, [0.05, 0.95]))
    return [
        f"subjects' noise levels differ far more than the model allows ({low:.2g} to {high:.2g} times the "
        "common variance, 5th to 95th percentile), so the intervals are too narrow"
    ]


def _factor_warning(summaries: Sequence[Any]) -> list[str]:
    """q holds still the walk of a factor that the data barely show, which inflates theta."""
    sites = [summary for summary in summaries if getattr(summary, "walks", None) is not None]
    idle = 0
    for summary in sites:
        precision, means = summary.walks[..., :-3].mean(axis=0), summary.walks[..., -2]
        # A factor fitted to the noise of a T x K matrix reaches a strength of about sqrt(T K).
        chance = np.sqrt(len(means) * summary.field_values / means.shape[1])
        idle += np.linalg.eigvals(precision @ means.T @ means).real.min() < 1.5 * chance
    if idle <= _IDLE_SHARE * len(sites):
        return []
    return [
        f"in {idle} of {len(sites)} subjects a factor is too weak to tell from noise, so theta is "
        "overestimated; use fewer factors, or method mcmc"
    ]


def finish(
    problem: Problem,
    fit: Fit,
    roster: Roster,
    summaries: Sequence[Any],
    history: Sequence[Row],
    failures: Sequence[str],
    intervals: Intervals | None = None,
) -> Posterior:
    """`failures` say in what ways the fit did not converge."""
    check_identified(fit.messages.precision[0], roster.coefficients)
    names, groups = list(roster.groups), list(roster.groups.values())
    posterior = report(
        problem, fit, intervals or laplace_intervals(problem, fit), names, groups, roster.coefficients
    )
    failures = list(failures)
    unsolved = [
        name for name, summary in zip(names, summaries, strict=True) if not getattr(summary, "solved", True)
    ]
    if unsolved:
        failures.append(
            f"a solve did not converge for {len(unsolved)} subjects, first for {unsolved[0]!r}; "
            "raise solver_iterations"
        )
    warnings = failures + noise_warning(posterior) + _factor_warning(summaries)
    if len(posterior.clusters) >= problem.options.truncation:
        warnings.append(
            f"the truncation is reached: all {problem.options.truncation} clusters are in use, and the "
            "data may hold more; raise truncation"
            + (" or use gaussian mixing" if problem.options.mixing == "atoms" else "")
        )
    return replace(
        posterior,
        converged=not failures,
        warnings=tuple(warnings),
        history={name: np.array([row[name] for row in history]) for name in history[-1]},
        diagnostics={"bound": history[-1]["bound"]} if "bound" in history[-1] else {},
    )


def unsettled(converged: bool) -> list[str]:
    return [] if converged else ["the fit did not converge; raise max_passes or tolerance"]
