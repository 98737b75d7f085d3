"""Write the folder of a fitted estimator."""

from __future__ import annotations

import dataclasses
import shutil
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ovb._estimator import individuals
from ovb.base._errors import InputError, unsaid
from ovb.data._base import Study
from ovb.data._manifest import Manifest
from ovb.data.tables._writing import write_table
from ovb.output._change_maps import ChangeWriter
from ovb.output._checkpoint import OUTLINE_FILE, outline_document
from ovb.output._effect_maps import MapReport, write_effect_maps
from ovb.output._figures import draw_all
from ovb.output._maps import example_of, require_finite, write_maps
from ovb.output._page import write_page
from ovb.output._patterns import write_patterns
from ovb.output._record import Run, finite, timed, write_json, write_record
from ovb.output._staging import files_in, staged
from ovb.output._style import Names
from ovb.output._tables import posterior_tables, predictive_curves
from ovb.posterior._outliers import KEPT, NAMED, SET_ASIDE, describe
from ovb.posterior._posterior import Posterior
from ovb.study._subject import Source

if TYPE_CHECKING:
    from ovb._estimator import OnlineVB

Progress = Callable[[str, int, int | None], None]

_NO_MAPS = "the regression model has no fields or walks, so there are no maps without a slope in the formula"


@dataclasses.dataclass(frozen=True)
class Result:
    estimator: OnlineVB
    posterior: Posterior  # with the run's notes among its warnings
    record: dict[str, Any]
    effect_maps: MapReport | None = None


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


def _located(posterior: Posterior, study: Study, common_space: bool) -> Posterior:
    """The warnings on outliers, with each one's place and value in the user's files."""
    found = {SET_ASIDE: list(posterior.outliers), KEPT: list(posterior.suspects)}
    indices = {name: index for index, name in enumerate(study.names)} if any(found.values()) else {}
    warnings = list(posterior.warnings)
    for fate, outliers in found.items():
        places = []
        for number, outlier in enumerate(outliers[:NAMED]):
            where = f"subject {outlier.subject!r}, time {outlier.time:.10g}"
            with suppress(
                KeyError, IndexError, InputError
            ):  # an earlier subject's rows or images may be gone
                place = study.locate(indices[outlier.subject], outlier.visit, outlier.location)
                where = place if place.startswith("subject") else f"{place} (subject {outlier.subject!r})"
                if common_space:  # the fit saw the value less the mean image
                    value = study.read(indices[outlier.subject]).y[outlier.visit, outlier.location]
                    outliers[number] = outlier._replace(value=float(value))
            places.append(where)
        located = describe(f"{fate} in {study.path.name}", outliers, places)
        warnings = [located if each.startswith(fate) else each for each in warnings]
    return dataclasses.replace(
        posterior, warnings=tuple(warnings), outliers=tuple(found[SET_ASIDE]), suspects=tuple(found[KEPT])
    )


def _read_in_this_run(study: Sequence[Source], optional: Collection[str]) -> Sequence[Source]:
    """A resumed fit opens no image just to draw it."""
    if not (optional and isinstance(study, Manifest)):
        return study
    unread = set(optional)
    return [subject for subject in study if subject.name not in unread]


def _place(source: Path, path: Path) -> None:
    try:
        path.hardlink_to(source)
    except OSError:  # not every file system has hard links
        shutil.copyfile(source, path)


def described(estimator: OnlineVB, study: Study) -> dict[str, str]:
    """What was read and what is fitted to it, as headings and their text."""
    options = estimator.get_params()
    plain = ", plain: the paper's model, with one noise level and no visit effects" * options["plain"]
    common = "; in a common space, with a mean image and effect maps" * options["common_space"]
    return study.describe() | {"Model": options["model"] + plain + common}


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
    written: Mapping[str, Path] | None = None,
    inputs: Collection[Path] = (),
) -> Result:
    """Write every file of a result, or leave `out` as it was.

    Args:
        study: the subjects, of which the page shows one. Maps, what was read and `ovb predict` need
            a study from `read_study`.
        optional: subjects whose images may be gone by now.
        extras: more JSON files, by name.
        written: files that are ready, by their names in the result. posterior.npz may be among them.
        inputs: files that must not be written over.
    """
    run, report = run or Run(), progress or (lambda *_: None)
    notes, read, common, mapped = list(run.notes), None, estimator._common, None
    with staged(out, inputs) as stage:
        with timed() as writing:
            posterior = _checked(estimator.posterior_)
            if isinstance(study, Study):
                posterior, read = _located(posterior, study, bool(common)), described(estimator, study)
                estimator._extras["recipe"] = study.recipe
                if study.left_out:
                    left_out = pd.DataFrame(study.left_out.items(), columns=["subject", "reason"])
                    write_table(left_out, stage / "left-out.csv")
            changes = ChangeWriter(stage / "maps", lambda subject: individuals(estimator).changes(subject))
            if maps and study is not None:
                gone = write_maps(
                    stage / "maps",
                    study,
                    posterior.model,
                    estimator.infer,
                    changes,
                    set(optional),
                    lambda done: report("maps", done, len(study)),
                )
                notes += (
                    [f"no maps for {len(gone)} earlier subject(s), whose images are gone"] if gone else []
                )
                if posterior.model == "regression" and not changes.subjects:
                    notes.append(_NO_MAPS)
            report("writing", 0, None)
            posterior = dataclasses.replace(posterior, warnings=(*unsaid(posterior.warnings, notes), *notes))
            for name, source in (written or {}).items():
                _place(source, stage / name)
            if not (stage / "posterior.npz").exists():
                estimator.save(stage / "posterior.npz")
            if estimator._provenance is not None:
                write_json(stage / OUTLINE_FILE, outline_document(estimator._provenance), indent=None)
            names = Names(*study.axis_names()) if isinstance(study, Study) else Names()
            curves = predictive_curves(posterior)
            for name, table in posterior_tables(posterior, curves).items():
                write_table(table, stage / name, digits=12 if name == "subjects.csv" else None)
            if common:
                mapped = write_effect_maps(stage, common, posterior, names)
                run = dataclasses.replace(run, metrics={**run.metrics, **mapped.metrics})
            shown = _read_in_this_run(study, optional) if study else None
            example = example_of(shown, estimator.infer) if shown else None
            figures = draw_all(stage / "figures", posterior, curves, example, names)
            patterns = write_patterns(stage, common.template, posterior) if common else None
            sections = [each for each in (patterns, changes.section(stage)) if each]
        for name, content in (extras or {}).items():
            write_json(stage / name, content, indent=None)
        record = write_record(
            stage,
            run,
            posterior=posterior,
            options=estimator.get_params(),
            figures=[f"figures/{name}.png" for name in figures]
            + (mapped.files if mapped else [])
            + [file for each in sections for file in each.files],
            files=[*files_in(stage), "report.html", "summary.json"],
            writing=writing,
            home=out,
        )
        write_page(
            stage / "report.html",
            posterior,
            record,
            read=read,
            sections=([mapped.section] if mapped else []) + [each.html for each in sections],
        )
        seconds = {name: round(record["seconds"][name], 3) for name in writing}
        write_json(stage / "summary.json", posterior.summary() | {"seconds": seconds})
    return Result(estimator, posterior, record, mapped)
