"""Run the fits of one job, score them, and write a run record for each. Nothing here draws."""

import contextlib
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from experiments.baseline import Baseline
from experiments.distances import Population, distance
from experiments.outcomes import Outcome, Outcomes, as_laws
from experiments.plan import Fit
from experiments.scores import population_of, score, true_population
from ovb import InputError, OnlineVB, read_study
from ovb._workflow import (
    Interim,
    Posterior,
    Run,
    Simulation,
    add_to_record,
    read_simulation,
    timed,
    total_variation,
    write_json,
    write_record,
    write_result,
)

LAST_SERIES = 9  # in the paper's figure 2
STREAM_POINTS = 22  # evenly along the stream. The first one or two may have too few subjects for a fit


def reading_order(
    keys: Mapping[str, Sequence[Any]],
    seed: int,
    shuffle: int | None = None,
    sort_by: str | None = None,
    reverse: bool = False,
) -> np.ndarray:
    """The subjects' places: shuffled, then sorted by one of their `keys`, then reversed."""
    order = np.arange(len(keys["cluster"]))
    if shuffle is not None:
        order = np.random.default_rng([shuffle, seed]).permutation(order)
    if sort_by is not None:
        if sort_by not in keys:
            raise InputError(f"an ordering sorts by {sort_by}, which these subjects do not have")
        order = order[np.argsort(np.asarray(keys[sort_by])[order], kind="stable")]
    return order[::-1] if reverse else order


def sorting_keys(clusters: np.ndarray, betas: np.ndarray, groups: Sequence[str | None]) -> dict[str, list]:
    keys = {"cluster": clusters.tolist(), "group": [group or "" for group in groups]}
    return keys | ({"beta": betas[:, 0].tolist()} if betas.size else {})


def _forget_peak_memory() -> None:
    """Fits share a process, and each reports its own peak. Elsewhere than on Linux it is the job's so far."""
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


@dataclass(frozen=True)
class Trial:
    """A fit that has been made."""

    fit: Fit
    estimator: Any
    seconds: dict[str, float]
    cpu_seconds: float
    interim: dict[int, Callable[[], Posterior]]  # by the number of subjects read

    @classmethod
    def run(cls, fit: Fit, estimator: Any, subjects: Sequence[Any]) -> "Trial":
        stops = set(np.linspace(0, len(subjects), STREAM_POINTS + 1).round().astype(int).tolist())
        states = Interim(estimator)
        interim = {}

        def keep(stage: str, done: int, total: int | None) -> None:
            if stage == "subjects" and done in stops and done < len(subjects):
                states.mark(done)
                interim[done] = partial(states.posterior, done)

        streamed = fit.streamed and estimator.get_params()["method"] == "online"
        _forget_peak_memory()
        started = time.process_time()
        with timed() as seconds:
            estimator.fit(subjects, **({"progress": keep} if streamed else {}))
        if streamed:
            interim[len(subjects)] = lambda: estimator.posterior_
        return cls(fit, estimator, seconds, time.process_time() - started, interim)

    def distances(self, posterior: Posterior, reference: Population, name: str) -> dict[str, float]:
        found = population_of(posterior)
        centres = name == "truth" and self.estimator.get_params().get("mixing", "atoms") == "atoms"
        scores = {f"distance_{name}": distance(found, reference, or_centres=centres)}
        if posterior.coefficients:
            scores[f"tv_{name}"] = float(total_variation(found.beta, reference.beta).mean())
        return scores

    def against_reference(self, earlier: Outcomes) -> dict[str, float]:
        """How far the fit lies from the one that its plan names."""
        for other in earlier:
            if other.name == self.fit.reference:
                return self.distances(self.estimator.posterior_, other.population(), other.labels["method"])
        return {}

    def along_stream(self, reference: Callable[[int], Population], name: str) -> dict[str, Any]:
        """The distances that the fit would have had with fewer subjects, in the form of a record's stream."""
        rows = {}
        for count, posterior in self.interim.items():
            with contextlib.suppress(InputError):  # so few subjects identify no model
                rows[count] = self.distances(posterior(), reference(count), name)
        names = next(iter(rows.values()), {})
        metrics = {key: [round(row[key], 6) for row in rows.values()] for key in names}
        return {"step": "subjects", "steps": list(rows), "metrics": metrics}

    def write(
        self, out: Path, parameters: Mapping[str, Any], scores: Mapping[str, float], subjects: Sequence[Any]
    ) -> dict[str, Any]:
        """Write the fit's folder. A brief one has no tables or page, which take longer than a small fit."""
        fit = self.fit
        options = self.estimator.get_params()
        labels = {key: value for key, value in fit.labels.items() if key not in options}
        if fit.experiment == "ablations":  # so that each has a group in MLflow's table
            labels.setdefault("ordering", fit.labels.get("population", "batch"))
        parameters = {**parameters, "order": fit.ordering, **labels, "seed": options.get("seed", 0)}
        # MLflow's table would cut 4.35e-07 short, to 4.35.
        metrics = {name: round(value, 6) for name, value in scores.items()}
        metrics["cpu_seconds"] = round(self.cpu_seconds, 6)
        run = Run(fit.name, {"experiment": fit.experiment}, parameters, metrics, self.seconds)
        if fit.detail == "full":
            return write_result(self.estimator, out, run, study=subjects).record
        posterior = self.estimator.posterior_
        write_json(out / "summary.json", posterior.summary() | {"seconds": self.seconds})
        return write_record(out, run, posterior=posterior, options=options)

    def outcome(
        self,
        out: Path,
        record: Mapping[str, Any],
        study: dict[str, Any],
        laws: Mapping[str, Population],
        curves: dict[str, list],
        stream: dict[str, Any],
    ) -> Outcome:
        posterior = self.estimator.posterior_
        if stream["steps"]:
            add_to_record(out, stream_scores=stream)
        cost = {"seconds": record["seconds"]["fit"], "peak_memory_mb": record["peak_memory_mb"] or 0}
        drawn = self.fit.detail != "record"
        print(f"{self.fit.name}: {cost['seconds']:.2f} s", *posterior.warnings)
        return Outcome(
            self.fit.name,
            self.fit.labels,
            study,
            record["metrics"] | cost,
            [float(cluster.weight) for cluster in posterior.clusters],
            list(posterior.warnings),
            as_laws({"found": population_of(posterior), **laws}) if drawn else {},
            curves,
            sizes=[float(cluster.size) for cluster in posterior.clusters],
            coefficients=list(posterior.coefficients),
            stream=stream,
            folder=self.fit.folder,
            graph=self.fit.graph,
        )


def _curves(estimator: Any, study: Simulation) -> dict[str, list]:
    """The truth and its estimate: the walks of the last series, or the last subject's last image."""
    if study.options.model == "temporal":
        draws = [study.draw(index) for index in range(len(study))[-LAST_SERIES:]]
        return {
            "true": [draw.walks[:, 0].tolist() for draw in draws],
            "found": [estimator.infer(draw.subject).walks[:, 0].tolist() for draw in draws],
        }
    draw = study.draw(len(study) - 1)
    images = {
        "observed": draw.subject.y[-1],
        "true": draw.walks[-1] @ draw.fields + study.betas[-1, 0],
        "found": estimator.infer(draw.subject).fitted[-1],
    }
    return {name: np.nan_to_num(image).tolist() for name, image in images.items()}


def _estimator(fit: Fit, study: Simulation, threads: int) -> Any:
    if fit.labels["recipe"] == "printed":
        return Baseline(study.options, fit.options)
    return OnlineVB(study.options.model, threads=threads, **fit.options)


def _run_one(
    fit: Fit, study: Simulation, subjects: Sequence[Any], out: Path, threads: int, earlier: Outcomes
) -> Outcome:
    keys = sorting_keys(study.labels, study.betas, study.groups)
    ordered = [subjects[place] for place in reading_order(keys, study.options.seed, **fit.ordering).tolist()]
    trial = Trial.run(fit, _estimator(fit, study, threads), ordered)
    posterior = trial.estimator.posterior_
    truth = true_population(study, plain=posterior.plain)
    scores = trial.distances(posterior, truth, "truth") | score(posterior, study)
    scores |= trial.against_reference(earlier)
    if posterior.method == "mcmc":  # of one chain on one core
        schedule = trial.estimator.get_params()["mcmc"]
        in_turn = schedule["iterations"] * math.ceil(schedule["chains"] / threads)
        scores["seconds_per_iteration"] = (trial.seconds["total"] - trial.seconds["compile"]) / in_turn
    record = trial.write(out, {"simulation": study.options.model_dump()} | fit.graph, scores, ordered)

    def truth_after(count: int) -> Population:
        if not study.options.drift:
            return truth
        return true_population(study, plain=posterior.plain, position=(count - 1) / max(len(study) - 1, 1))

    curves = _curves(trial.estimator, study) if fit.experiment in ("example1", "example4") else {}
    stream = trial.along_stream(truth_after, "truth")
    return trial.outcome(out, record, study.options.model_dump(mode="json"), {"truth": truth}, curves, stream)


def run_job(
    fits: Iterable[Fit], out: Path, threads: int, images: Path | None = None, earlier: Iterable[Outcome] = ()
) -> Outcomes:
    """Write a folder for each fit, and their outcomes.

    Args:
        images: the study's files. Without any it is drawn first, so that no fit is timed with the drawing.
        earlier: other jobs' outcomes, to measure these against.
    """
    outcomes = Outcomes()
    study = held = None
    for fit in fits:
        if study is None or study.options != fit.simulation:
            study = read_simulation(images) if images else Simulation(fit.simulation)
            held = None if images else study.subjects()
        subjects = read_study(images / "data.csv", study.options.model, **fit.graph) if images else held
        known = Outcomes([*earlier, *outcomes])
        outcomes.append(_run_one(fit, study, subjects, out / fit.folder, threads, known))
    outcomes.write(out)
    return outcomes
