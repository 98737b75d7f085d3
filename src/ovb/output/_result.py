"""Write the folder of a fitted estimator."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ovb
from ovb._posterior import Posterior
from ovb.data._subject import Source
from ovb.data._tables import write_table
from ovb.output import _record
from ovb.output._figures import draw_all
from ovb.output._maps import example_of, require_finite, write_maps
from ovb.output._page import write_page
from ovb.output._staging import files_in, staged
from ovb.output._tables import predictive_curves, predictive_table, subjects_table

if TYPE_CHECKING:
    from ovb._estimator import OnlineVB

Progress = Callable[[str, int, int | None], None]


@dataclasses.dataclass(frozen=True)
class Run:
    """What the estimator does not know about its own fit.

    In MLflow a run replaces the earlier one of the same `name`, or without a name, of the same folder.
    """

    name: str | None = None
    tags: Mapping[str, str] = dataclasses.field(default_factory=dict)
    parameters: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # beside the estimator's
    metrics: Mapping[str, float] = dataclasses.field(default_factory=dict)  # beside the posterior's
    seconds: Mapping[str, float] = dataclasses.field(default_factory=dict)  # of `ovb.output._record.timed`
    notes: Sequence[str] = ()  # join the warnings


@dataclasses.dataclass(frozen=True)
class Result:
    estimator: OnlineVB
    posterior: Posterior  # with the run's notes among its warnings
    record: dict[str, Any]


def _write_json(path: Path, content: Any) -> None:
    path.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def _checked(posterior: Posterior) -> Posterior:
    for name, estimate in posterior.shared.items():
        require_finite(f"estimates of {name}", dataclasses.astuple(estimate))
    for cluster in posterior.clusters:
        theta = dataclasses.astuple(cluster.theta) if cluster.theta else ()
        require_finite("clusters", cluster.weight, cluster.size, cluster.beta_mean, cluster.beta_cov, theta)
    require_finite("subjects' estimates", posterior.membership, posterior.beta_mean, posterior.beta_sd)
    for law in posterior.predictive.values():
        require_finite("predictive densities", law.weights, law.means, law.sds)
    return dataclasses.replace(posterior, diagnostics=_record.finite(posterior.diagnostics))


def _run_record(estimator: OnlineVB, posterior: Posterior, run: Run, out: Path) -> dict[str, Any]:
    parameters = json.loads(json.dumps({**estimator.get_params(), **run.parameters}, default=_jsonable))
    folder = out.resolve()
    return {
        "format": _record.RECORD_FORMAT,
        "name": run.name or f"{folder.name} ({posterior.model}, {posterior.method})",
        "key": hashlib.sha256(os.fsencode(run.name or folder)).hexdigest()[:24],
        "tags": {name: str(value) for name, value in run.tags.items()},
        "version": ovb.__version__,
        "source_hash": _record.source_hash(),
        "seed": parameters.get("seed"),
        "parameters": _record.flattened(parameters),
        "metrics": _record.final_metrics(posterior) | _record.finite(run.metrics),
        "stream": _record.stream_metrics(posterior),
        "warnings": posterior.warnings,
    }


def _jsonable(value: Any) -> Any:
    for method in ("model_dump", "tolist"):
        if hasattr(value, method):
            return getattr(value, method)()
    return str(value)


def write_result(
    estimator: OnlineVB,
    out: Path,
    run: Run | None = None,
    *,
    study: Sequence[Source] | None = None,
    maps: bool = False,
    optional: Collection[str] = (),
    extras: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Write every file of a result, or leave `out` as it was.

    Args:
        study: the subjects, of which the page shows one. Maps need a study from `read_study`.
        optional: subjects whose images may be gone by now.
        extras: more JSON files, by name.
    """
    run, report = run or Run(), progress or (lambda *_: None)
    notes = list(run.notes)
    with staged(out) as stage:
        with _record.timed() as writing:
            posterior = _checked(estimator.posterior_)
            if maps and posterior.model == "regression":
                notes.append("the regression model has no fields or walks, so there are no maps")
            elif maps and study is not None:
                gone = write_maps(
                    stage / "maps",
                    study,
                    posterior.model,
                    estimator.infer,
                    set(optional),
                    lambda done: report("maps", done, len(study)),
                )
                notes += (
                    [f"no maps for {len(gone)} earlier subject(s), whose images are gone"] if gone else []
                )
            report("writing", 0, None)
            posterior = dataclasses.replace(posterior, warnings=(*posterior.warnings, *notes))
            estimator.save(stage / "posterior.npz")
            curves = predictive_curves(posterior)
            write_table(subjects_table(posterior), stage / "subjects.csv")
            write_table(predictive_table(posterior, curves), stage / "predictive.csv")
            example = example_of(study, estimator.infer) if study else None
            figures = draw_all(stage / "figures", posterior, curves, example)
        seconds = {name: round(run.seconds.get(name, 0) + value, 3) for name, value in writing.items()}
        for name, content in (extras or {}).items():
            _write_json(stage / name, content)
        record = _run_record(estimator, posterior, run, out) | {
            "finished": round(time.time(), 3),
            "seconds": seconds
            | {"fit": round(run.seconds.get("total", 0) - run.seconds.get("compile", 0), 3)},
            "peak_memory_mb": _record.peak_memory(),
            "figures": [f"figures/{name}.png" for name in figures],
            "files": [*files_in(stage), "report.html", "run.json", "summary.json"],
        }
        write_page(stage / "report.html", posterior, record)
        _write_json(stage / "run.json", record)
        _write_json(stage / "summary.json", posterior.summary() | {"seconds": seconds})
    return Result(estimator, posterior, record)
