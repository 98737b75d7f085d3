"""The checks on a finished fit, and its record along the way."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import polygamma

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.inference._findings import with_findings
from ovb.inference._own import own_estimates
from ovb.inference._reading import Roster
from ovb.mixture._bound import Fit, Mixture, Problem
from ovb.mixture._intervals import Intervals, laplace_intervals
from ovb.mixture._report import report
from ovb.models._quadratic import estimable
from ovb.posterior._posterior import Posterior

Row = dict[str, float]

_NOISE_SPREAD = 0.25  # the standard deviation of log noise variance, beyond chance, that earns a warning


def history_row(mixture: Mixture, **first: float) -> Row:
    step, *rest = first.items()
    clusters = max(int((mixture.sticks.counts >= 1 - 1e-9).sum()), 1)
    pairs = step, ("clusters", clusters), *mixture.shared.items(), *rest
    return {name: float(value) for name, value in pairs}


def check_identified(precisions: Array, coefficients: Sequence[str]) -> None:
    """Every coefficient must be estimable from at least one subject's own data."""
    found = np.zeros(len(coefficients), bool)
    for precision in precisions:
        if found.all():
            break
        found |= estimable(precision, np.eye(len(found)))
    if not found.all():
        names = ", ".join(name for name, known in zip(coefficients, found, strict=True) if not known)
        raise InputError(
            f"no subject's data identify {names}: within every subject these columns are zero or collinear. "
            "A covariate that is constant within a subject belongs in `fixed` or `group`, not in the design"
        )


def noise_warning(posterior: Posterior) -> list[str]:
    usable = (posterior.observations >= 10) & (posterior.misfit > 0)
    if usable.sum() < 3 or not posterior.plain:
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


def finish(
    problem: Problem,
    fit: Fit,
    roster: Roster,
    history: Sequence[Row],
    failures: Sequence[str],
    intervals: Intervals | None = None,
) -> Posterior:
    """`failures` say in what ways the fit did not converge."""
    check_identified(fit.messages.precision[0], roster.coefficients)
    names = list(roster.groups)
    groups = list(roster.groups.values())
    nests = tuple(map(roster.nests.get, names)) if roster.nests else ()
    intervals = intervals or laplace_intervals(problem, fit, nests or None)
    posterior = report(problem, fit, intervals, names, groups, roster.coefficients)
    posterior = replace(posterior, nests=nests)
    if problem.options.family == "structured":
        posterior = with_findings(replace(posterior, fixed=roster.fixed), problem, fit, intervals)
    failures = list(failures)
    if unsolved := [names[index] for index in np.flatnonzero(~problem.evidence.solved)]:
        failures.append(
            f"a solve did not converge for {len(unsolved)} subjects, first for {unsolved[0]!r}; "
            "raise solver_iterations"
        )
    warnings = failures + noise_warning(posterior) + problem.evidence.warnings(fit.mixture.shared)
    if len(posterior.clusters) >= problem.options.truncation:
        warnings.append(
            f"the truncation is reached: all {problem.options.truncation} clusters are in use, and the "
            "data may hold more; raise truncation"
            + (" or use gaussian mixing" if problem.options.mixing == "atoms" else "")
        )
    if nests and problem.options.family != "structured":
        warnings.append(
            "the mean-field family takes no notice of --nested-in, so its intervals are too narrow"
        )
    warnings += [*intervals.warnings, *posterior.warnings]
    return replace(
        posterior,
        own=own_estimates(
            problem.evidence, fit.mixture.shared, fit.mixture.thetas, problem.priors, fit.membership
        ),
        local_noise=not posterior.plain,
        converged=not failures,
        warnings=tuple(warnings),
        history={name: np.array([row[name] for row in history]) for name in history[-1]},
        diagnostics={"bound": history[-1]["bound"]} if "bound" in history[-1] else {},
    )


def unsettled(converged: bool) -> list[str]:
    return [] if converged else ["the fit did not converge; raise max_passes or tolerance"]
