"""A finished result's figures, tables and page, written again from its saved posterior."""

import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ovb._estimator import OnlineVB, snapshot
from ovb._reading import open_study
from ovb.output._record import Run, add_to_record, read_record
from ovb.runs._result import write_result
from ovb.runs._run import parse_settings
from ovb.study._subject import Source

_OF_THE_FIT = ("posterior.npz", "run.json", "summary.json")


def rewrite_result(folder: Path, data: Path | Sequence[Source], settings: Mapping[str, Any]) -> None:
    """Nothing is fitted, and files that others added to the folder stay.

    Args:
        data: the fit's DATA, or its subjects.
        settings: those of `run_fit`. The fit remembers its design; these say how to open the files.
    """
    record = read_record(folder)
    estimator = OnlineVB.load(folder / "posterior.npz")
    saved = snapshot(estimator)
    _, reading, running = parse_settings({**settings, "model": saved.options.model})
    if isinstance(data, Path):
        data = open_study(data, saved.options.model, reading, recipe=saved.extras["recipe"])
    run = Run(
        record["name"],
        record["tags"],
        record["parameters"],
        seconds=record["seconds"],
        notes=record["warnings"],
    )
    with TemporaryDirectory(prefix=".", dir=folder) as scratch:
        result = write_result(estimator, Path(scratch), run, study=data, maps=running.maps)
        for name in set(result.record["files"]) - set(_OF_THE_FIT):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.move(Path(scratch, name), folder / name)
    add_to_record(folder, figures=result.record["figures"])
