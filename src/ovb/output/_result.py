"""Write the folder of a fitted estimator."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ovb._posterior import Posterior
from ovb.data._subject import Source
from ovb.data._tables import write_table
from ovb.output._figures import draw_all
from ovb.output._maps import example_of, require_finite, write_maps
from ovb.output._page import write_page
from ovb.output._record import Run, finite, timed, write_json, write_record
from ovb.output._staging import files_in, staged
from ovb.output._tables import predictive_curves, predictive_table, subjects_table

if TYPE_CHECKING:
    from ovb._estimator import OnlineVB

Progress = Callable[[str, int, int | None], None]


@dataclasses.dataclass(frozen=True)
class Result:
    estimator: OnlineVB
    posterior: Posterior  # with the run's notes among its warnings
    record: dict[str, Any]


def _checked(posterior: Posterior) -> Posterior:
    for name, estimate in posterior.shared.items():
        require_finite(f"estimates of {name}", dataclasses.astuple(estimate))
    for cluster in posterior.clusters:
        theta = dataclasses.astuple(cluster.theta) if cluster.theta else ()
        require_finite("clusters", cluster.weight, cluster.size, cluster.beta_mean, cluster.beta_cov, theta)
    require_finite("subjects' estimates", posterior.membership, posterior.beta_mean, posterior.beta_sd)
    for law in posterior.predictive.values():
        require_finite("predictive densities", law.weights, law.means, law.sds)
    return dataclasses.replace(posterior, diagnostics=finite(posterior.diagnostics))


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
        with timed() as writing:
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
        for name, content in (extras or {}).items():
            write_json(stage / name, content)
        record = write_record(
            stage,
            run,
            posterior=posterior,
            options=estimator.get_params(),
            figures=[f"figures/{name}.png" for name in figures],
            files=[*files_in(stage), "report.html", "summary.json"],
            writing=writing,
            home=out,
        )
        write_page(stage / "report.html", posterior, record)
        seconds = {name: round(record["seconds"][name], 3) for name in writing}
        write_json(stage / "summary.json", posterior.summary() | {"seconds": seconds})
    return Result(estimator, posterior, record)
