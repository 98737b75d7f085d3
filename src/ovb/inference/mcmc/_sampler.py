"""Run the chains and sum them up as a Posterior."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import replace
from threading import Event

import numpy as np
from threadpoolctl import threadpool_limits

from ovb.base._options import FitOptions
from ovb.base._types import Array
from ovb.inference._finish import noise_warning
from ovb.inference.mcmc._chain import Chain, guess_from, make_likelihood, start_chain
from ovb.inference.mcmc._clusters import estimate, predictive, relabel
from ovb.inference.mcmc._diagnostics import diagnose, require_arviz
from ovb.posterior._posterior import Posterior
from ovb.study._subject import Subject

Progress = Callable[[str, int, int | None], object]

WATCHED_WEIGHT = 0.05  # lighter clusters come and go, so their own traces are not judged
FULL_SHARE = 0.05  # of draws that may occupy every component before the truncation is said to bind


def sample(
    subjects: Sequence[Subject],
    options: FitOptions,
    start: Posterior,
    *,
    threads: int,
    progress: Progress | None = None,
) -> Posterior:
    """Draw from the posterior under `start.priors`.

    `start` is a variational fit of the same subjects. Beyond the prior, it only places the starting points
    and scales the proposals.
    """
    require_arviz()
    with threadpool_limits(1):
        chains = run_chains(subjects, options, start, threads, progress)
        return _summarise(chains, subjects, options, start)


def run_chains(
    subjects: Sequence[Subject],
    options: FitOptions,
    start: Posterior,
    threads: int,
    progress: Progress | None,
) -> list[Chain]:
    """On threads. A failure in one chain stops the others."""
    schedule = options.mcmc
    places = {name: row for row, name in enumerate(start.subjects)}
    rows = np.array([places[str(subject.name)] for subject in subjects])
    likelihood = make_likelihood(subjects, options, start.priors, guess_from(subjects, start, rows))
    numbers = _number_groups(subjects)
    groups = np.array([numbers[subject.group] for subject in subjects])
    done = [0] * schedule.chains
    stop = Event()

    def run(number: int) -> Chain:
        with np.errstate(all="ignore"):  # a wild proposal may overflow, and is then refused
            chain = start_chain(number, likelihood, options, start, rows)
            for sweep in range(1, schedule.iterations + 1):
                if stop.is_set():
                    break
                chain.likelihood.tuning = sweep <= schedule.burn_in
                chain.sweep()
                if sweep > schedule.burn_in and (sweep - schedule.burn_in) % schedule.thin == 0:
                    chain.record(groups)
                done[number] = sweep
        return chain

    with ThreadPoolExecutor(min(threads, schedule.chains)) as workers:
        try:
            futures = [workers.submit(run, number) for number in range(schedule.chains)]
            while True:
                finished, running = wait(futures, 0.2, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                if progress:
                    progress("sampling", sum(done), schedule.chains * schedule.iterations)
                if not running:
                    return [future.result() for future in futures]
        finally:
            stop.set()


def _number_groups(subjects: Sequence[Subject]) -> dict[str | None, int]:
    names = sorted({subject.group for subject in subjects}, key=str)
    return {name: number for number, name in enumerate(names)}


def _filled(trace: Array) -> Array:
    """A cluster's trace, with its median in the draws that lack the cluster."""
    return np.where(np.isnan(trace), np.nanmedian(trace), trace)


def _summarise(
    chains: list[Chain], subjects: Sequence[Subject], options: FitOptions, start: Posterior
) -> Posterior:
    """Pool the chains' draws, and judge whether they have converged."""
    draws = [draw for chain in chains for draw in chain.draws]
    likelihood = chains[0].likelihood
    traces = {name: np.array([draw.scalars[name] for draw in draws]) for name in draws[0].scalars}
    shared = {name: estimate(traces[name]) for name in (*likelihood.shared(), "alpha")}
    history = {"draw": np.arange(1, len(draws) + 1)} | {name: traces[name] for name in ("clusters", *shared)}

    has_walks = start.clusters[0].theta is not None
    clustering = relabel(draws, has_walks)
    for c, cluster in enumerate(clustering.clusters):
        if cluster.weight >= WATCHED_WEIGHT and has_walks:
            traces[f"theta.{c}"] = _filled(clustering.thetas[:, c])
    for j in range(len(start.coefficients)):
        traces[f"beta_mean.{j}"] = np.array(
            [np.average(draw.means[:, j], weights=draw.weights) for draw in draws]
        )
    diagnostics, fault = diagnose({name: x.reshape(len(chains), -1) for name, x in traces.items()}, shared)
    warnings = [fault] if fault else []
    if options.truncation > 1 and np.mean(traces["clusters"] == options.truncation) > FULL_SHARE:
        warnings.append(
            f"the truncation is reached: all {options.truncation} clusters are in use; raise truncation"
        )

    if any(subject.nested_in for subject in subjects):
        warnings.append(
            "MCMC takes the subjects as independent, so its intervals ignore the nesting; "
            "use method online or batch"
        )

    gaussian = chains[0].mixture.gaussian
    densities = {"all": predictive(draws, start.priors, gaussian)}
    for group, number in _number_groups(subjects).items():
        if group is not None and group not in densities:
            densities[group] = predictive(draws, start.priors, gaussian, number)
    shift = sum(chain.beta_sum for chain in chains) / len(draws)
    squares = sum(chain.beta_squares for chain in chains) / len(draws)
    posterior = Posterior(
        model=options.model,
        method="mcmc",
        coefficients=start.coefficients,
        subjects=tuple(str(subject.name) for subject in subjects),
        groups=tuple(subject.group for subject in subjects),
        shared=shared,
        clusters=clustering.clusters,
        membership=clustering.membership,
        beta_mean=likelihood.reference + shift,
        beta_sd=np.sqrt(np.maximum(squares - shift**2, 0)),
        predictive=densities,
        misfit=np.sum([chain.misfit_sum for chain in chains], axis=0) / len(draws),
        observations=likelihood.observations,
        priors=start.priors,
        converged=fault is None,
        history=history,
        diagnostics=diagnostics,
    )
    return replace(posterior, warnings=(*warnings, *noise_warning(posterior)))
