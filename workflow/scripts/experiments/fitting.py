"""Run the fits of one job, score them, and write a run record for each."""

import contextlib
import math
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from experiments.baseline import Baseline
from experiments.densities import draw_against_truth
from experiments.outcomes import Outcome, Outcomes, as_lists
from experiments.plan import Fit
from experiments.scores import score
from ovb import OnlineVB, read_study
from ovb._workflow import (
    Marginals,
    Run,
    Simulation,
    read_simulation,
    timed,
    total_variation,
    write_json,
    write_record,
    write_result,
)

LAST_SERIES = 9  # in the paper's figure 2


def reading_order(
    study: Simulation, shuffle: int | None = None, sort_by: str | None = None, reverse: bool = False
) -> np.ndarray:
    """Places in `study`: shuffled with that seed, sorted by true cluster or first beta, then reversed."""
    order = np.arange(len(study))
    if shuffle is not None:
        order = np.random.default_rng([shuffle, study.options.seed]).permutation(order)
    if sort_by is not None:
        key = study.labels if sort_by == "cluster" else study.betas[:, 0]
        order = order[np.argsort(key[order], kind="stable")]
    return order[::-1] if reverse else order


def _curves(estimator: Any, study: Simulation) -> dict[str, list]:
    """The truth and its estimate: the walks of the last series, or the last subject's last image."""
    if study.options.model == "temporal":
        draws = [study.draw(index) for index in range(len(study))[-LAST_SERIES:]]
        return {
            "true": [draw.walks[:, 0].tolist() for draw in draws],
            "found": [estimator.infer(draw.subject).walks[:, 0].tolist() for draw in draws],
        }
    if study.options.model == "factor":
        draw = study.draw(len(study) - 1)
        images = {
            "observed": draw.subject.y[-1],
            "true": draw.walks[-1] @ draw.fields + study.betas[-1, 0],
            "found": estimator.infer(draw.subject).fitted[-1],
        }
        return {name: np.nan_to_num(image).tolist() for name, image in images.items()}
    return {}


def _truth(study: Simulation, plain: bool) -> Marginals:
    """The law of a new subject's coefficients."""
    law = study.marginals(plain=plain)
    if study.atoms is None:
        return law
    around_atoms = np.sqrt(np.maximum(law.sds**2 - study.beta_cov.diagonal(), 0))
    return Marginals(
        law.weights, law.means + np.resize(study.atoms - study.beta_means, law.means.shape), around_atoms
    )


def _write_brief(estimator: Any, out: Path, run: Run, truth: Marginals | None) -> dict[str, Any]:
    """A record without the tables and the page, which would take longer than a small fit does."""
    posterior = estimator.posterior_
    if truth is not None:
        draw_against_truth(out / "fit.png", posterior, truth)
    write_json(out / "summary.json", posterior.summary() | {"seconds": dict(run.seconds)})
    figures = [] if truth is None else ["fit.png"]
    return write_record(out, run, posterior=posterior, options=estimator.get_params(), figures=figures)


def _forget_peak_memory() -> None:
    """Fits share a process, and each reports its own peak. Elsewhere than on Linux it is the job's so far."""
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def _estimator(fit: Fit, study: Simulation, threads: int) -> Any:
    if fit.labels["recipe"] == "printed":
        return Baseline(study.options, fit.options)
    return OnlineVB(study.options.model, threads=threads, **fit.options)


def _run_one(
    fit: Fit, study: Simulation, subjects: Sequence[Any], out: Path, threads: int, earlier: Outcomes
) -> Outcome:
    ordered = [subjects[place] for place in reading_order(study, **fit.ordering).tolist()]
    estimator = _estimator(fit, study, threads)
    _forget_peak_memory()
    started = time.process_time()
    with timed() as seconds:
        posterior = estimator.fit(ordered).posterior_
    cost = {"cpu_seconds": time.process_time() - started}
    law, truth = posterior.predictive["all"], _truth(study, posterior.plain)
    scores = score(posterior, study)
    for other in earlier:
        if other.name == fit.reference:
            scores[f"tv_{other.labels['method']}"] = float(total_variation(law, other.law()).mean())
    if posterior.method == "mcmc":  # of one chain on one core
        schedule = estimator.get_params()["mcmc"]
        in_turn = schedule["iterations"] * math.ceil(schedule["chains"] / threads)
        scores["seconds_per_iteration"] = (seconds["total"] - seconds["compile"]) / in_turn
    parameters = {"simulation": study.options.model_dump(), "order": fit.ordering} | fit.graph
    parameters |= {key: value for key, value in fit.labels.items() if key not in estimator.get_params()}
    parameters |= {"seed": estimator.get_params().get("seed", 0)}
    # MLflow's table would cut 4.35e-07 short, to 4.35.
    metrics = {name: round(value, 6) for name, value in (scores | cost).items()}
    run = Run(fit.name, {"experiment": fit.experiment}, parameters, metrics, seconds)
    if fit.detail == "full":
        record = write_result(estimator, out, run, study=ordered).record
    else:
        record = _write_brief(estimator, out, run, truth if fit.detail == "brief" else None)
    drawn = fit.detail != "record"
    return Outcome(
        fit.name,
        fit.labels,
        study.options.model_dump(mode="json"),
        record["metrics"]
        | {"seconds": record["seconds"]["fit"], "peak_memory_mb": record["peak_memory_mb"] or 0},
        [float(cluster.weight) for cluster in posterior.clusters],
        list(posterior.warnings),
        {"found": as_lists(law), "truth": as_lists(truth)} if drawn else {},
        _curves(estimator, study) if drawn else {},
    )


def run_job(fits: Iterable[Fit], out: Path, threads: int, images: Path | None = None) -> Outcomes:
    """Write a folder for each fit, and their outcomes. `images` holds the study's files, if it has any.

    Without files the study is drawn first and held in memory, so that no fit is timed with the drawing.
    """
    outcomes, study, held = Outcomes(), None, None
    for fit in fits:
        if study is None or study.options != fit.simulation:
            study = read_simulation(images) if images else Simulation(fit.simulation)
            held = None if images else study.subjects()
        subjects = read_study(images / "data.csv", study.options.model, **fit.graph) if images else held
        outcomes.append(_run_one(fit, study, subjects, out / fit.folder, threads, outcomes))
        print(f"{fit.name}: {outcomes[-1]['seconds']:.2f} s on {threads} thread(s)", *outcomes[-1].warnings)
    outcomes.write(out)
    return outcomes
