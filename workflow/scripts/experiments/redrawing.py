"""The figures in each fit's own folder. They follow the code that draws, and the fit does not."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from experiments.densities import draw_brief
from experiments.outcomes import FILE, Outcomes
from experiments.tracking import fit_folders
from ovb._workflow import Simulation, SimulationOptions, add_to_record, read_record, source_hash

BRIEF = "fit.png"


def _rewrite(folder: Path, data: Path | Sequence[Any], settings: Mapping[str, Any]) -> None:
    from ovb._workflow import rewrite_result  # it loads the models, and is seldom needed

    rewrite_result(folder, data, settings)


def redraw(job: Path, code: str, data: Path | None, settings: Mapping[str, Any]) -> None:
    """Draw the figures of a job's fits, unless `code`, a digest of all that draws, has drawn them.

    Args:
        data, settings: those of `run_fit`, for a job without outcomes.
    """
    outcomes = {each.folder: each for each in Outcomes.read([job] if (job / FILE).exists() else [])}
    for folder in fit_folders([job]):
        record, outcome = read_record(folder), outcomes.get(folder.name)
        if record.get("drawn_by") == code or (outcome and not outcome.laws):
            continue
        if outcome and "posterior.npz" not in record["files"]:
            draw_brief(folder / BRIEF, outcome)
            add_to_record(folder, figures=[BRIEF])
        elif (
            "drawn_by" in record or record["source_hash"] != source_hash()
        ):  # else the fit has just drawn them
            study = Simulation(SimulationOptions.parse(outcome.study | outcome.graph)) if outcome else data
            _rewrite(folder, study, settings)
        add_to_record(folder, drawn_by=code)
