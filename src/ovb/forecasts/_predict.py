"""`ovb predict`: forecasts for the rows of a table that have no value."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ovb._estimator import OnlineVB, individuals
from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.data._base import Study
from ovb.data._long import LongTable
from ovb.data._manifest import Manifest
from ovb.data._options import DataOptions
from ovb.data._recipe import _BINDING
from ovb.data.tables._writing import append_table, write_table
from ovb.forecasts._folder import check_folder, writing
from ovb.forecasts._rows import open_like
from ovb.inference._reading import Progress
from ovb.output._change_maps import ChangeWriter
from ovb.output._maps import file_stems
from ovb.output._record import Run, timed, write_record
from ovb.output._staging import files_in
from ovb.output._tables import subject_estimates
from ovb.posterior._outliers import Outlier, describe
from ovb.posterior._posterior import Posterior
from ovb.study._subject import Subject

COMMAND = "ovb predict"
QUANTITIES = ("mean", "sd", "lower", "upper")
COLUMNS = ("subject", "time", "unit", *QUANTITIES)
_BATCH = 200_000  # rows that are held before they are written
READING = DataOptions.model_fields.keys() - _BINDING  # the options that are not the fit's own

Rows = dict[str, Array]  # a part of predictions.csv, by column


@dataclass(frozen=True, eq=False)
class Predictions:
    """What `predict` found.

    Attributes:
        subjects: the rows of subjects.csv.
        predictions: the rows of predictions.csv, or None where they were written to a folder.
        count: how many such rows there are.
        notes: what was left out or assumed.
    """

    subjects: pd.DataFrame
    predictions: pd.DataFrame | None
    count: int
    notes: tuple[str, ...]


def predict(
    fit: OnlineVB | str | os.PathLike[str],
    data: str | os.PathLike[str] | pd.DataFrame,
    out: str | os.PathLike[str] | None = None,
    *,
    gaps: bool = False,
    maps: bool = False,
    progress: Progress | None = None,
    **reading: Any,
) -> Predictions:
    """Forecast a new observation for each row of `data` without a y or image, from its subject's other rows.

    Args:
        fit: a result folder, a saved fit, or an estimator that was fitted to a study from `read_study`.
        data: a long table or manifest, of subjects that the fit saw or did not see.
        out: the folder to write, one subject at a time. Images need one.
        gaps: also predict what a visit lacks: units without a row, and missing voxels inside the mask.
        maps: also write each subject's change maps, to the folder maps in `out`.
        **reading: the arguments of `read_study` that concern the file, such as `graph` or `columns`.
            The design is the fit's.

    Raises:
        InputError: as `read_study` does, and for a level that the fit never saw.
    """
    for name in reading.keys() & _BINDING:
        raise InputError(f"option {name!r} is the fit's own, and cannot be changed for a prediction")
    table = data if isinstance(data, pd.DataFrame) else Path(data)
    options = DataOptions.parse(reading)
    estimator = fit if isinstance(fit, OnlineVB) else _load(Path(fit))
    study = open_like(estimator, table, options)
    if out is None:
        if isinstance(study, Manifest) or maps:
            raise InputError(
                f"{study.path}: predicted images and change maps are written to files; give `out`"
            )
        parts: list[pd.DataFrame] = []
        subjects, count, notes = _forecast_all(estimator, study, gaps, None, parts.append, progress)
        return Predictions(subjects, pd.concat(parts, ignore_index=True), count, notes)

    folder = Path(out)
    check_folder(folder, COMMAND, study.inputs, ("subjects.csv", "predictions.csv"))
    with writing(folder, study.inputs) as stage:

        def append(rows: pd.DataFrame) -> None:
            append_table(rows, stage / "predictions.csv", digits=12)

        with timed() as seconds:
            subjects, count, notes = _forecast_all(estimator, study, gaps, stage, append, progress, maps=maps)
        write_table(subjects, stage / "subjects.csv")
        parameters = {
            "model": estimator.posterior_.model,
            "data": study.path.name,
            "gaps": gaps,
            "maps": maps,
        }
        metrics = {"subjects": len(study), "predictions": count}
        run = Run(parameters=parameters, metrics=metrics, seconds=seconds, notes=notes, command=COMMAND)
        write_record(stage, run, files=files_in(stage), home=folder)
    return Predictions(subjects, None, count, notes)


def _load(path: Path) -> OnlineVB:
    saved = path if path.suffix == ".npz" and not path.is_dir() else path / "posterior.npz"
    if not saved.is_file():
        raise InputError(f"{path}: not a finished fit; give the folder that `ovb fit --out` wrote, then DATA")
    return OnlineVB.load(saved)


@dataclass
class _Remarks:
    """What turned up while the subjects were forecast."""

    unobserved: list[str] = field(default_factory=list)  # subjects without any value
    blank: list[str] = field(default_factory=list)  # subjects with a row that the fit cannot estimate
    outliers: dict[str, list[Outlier]] = field(default_factory=dict)  # by their fate

    def notes(self, posterior: Posterior, study: Study) -> list[str]:
        notes = [describe(fate, outliers) for fate, outliers in self.outliers.items()]
        fitted = set(posterior.subjects) if self.unobserved else set()
        if seen := [name for name in self.unobserved if name in fitted]:
            notes.append(
                f"{len(seen):,} subject(s) of the fit, such as {seen[0]!r}, have no value in "
                f"{study.path.name}, and were predicted as new subjects; a fit keeps no observations, so add "
                "their earlier rows"
            )
        if self.blank:
            notes.append(
                f"{len(self.blank):,} subject(s), such as {self.blank[0]!r}, have rows left blank: the "
                "fit cannot estimate their mean, as at a later visit in a group that was seen only once"
            )
        if not posterior.converged:
            notes.append("the fit did not converge, so these forecasts are in doubt")
        return notes


def _forecast_all(
    estimator: OnlineVB,
    study: Study,
    gaps: bool,
    folder: Path | None,
    emit: Callable[[pd.DataFrame], object],
    progress: Progress | None,
    *,
    maps: bool = False,
) -> tuple[pd.DataFrame, int, tuple[str, ...]]:
    """Pass the predictions to `emit` in batches. Return the subjects' table, their count and the notes."""
    fit = individuals(estimator)
    stems = file_stems(study.names)
    changes = ChangeWriter(folder / "maps", fit.changes) if maps and folder else None
    remarks = _Remarks()
    batch: list[Rows] = []
    beliefs = []
    listing = []
    count = emitted = 0
    for index, name in enumerate(study.names):
        subject = study.read(index)
        forecast = fit.forecast(subject)
        wanted = _wanted(study, index, subject, gaps)
        values = {quantity: getattr(forecast, quantity) for quantity in QUANTITIES}
        estimable = ~np.isnan(forecast.mean)
        if not all(np.isfinite(each[wanted & estimable]).all() for each in values.values()):
            raise ArithmeticError(f"the forecasts of subject {name!r} are not finite, so nothing was written")
        remarks.blank += [name] if (wanted & ~estimable).any() else []
        for fate, outlier in fit.outliers(subject):
            remarks.outliers.setdefault(fate, []).append(outlier)
        remarks.unobserved += [name] if np.isnan(subject.y).all() else []
        own = np.full((3, len(forecast.beta_mean)), np.nan) if forecast.own is None else forecast.own
        beliefs.append((forecast.membership, forecast.beta_mean, forecast.beta_sd, forecast.noise_sd, own))
        if isinstance(study, LongTable):
            batch.append(_table_rows(study, index, values, wanted))
        elif isinstance(study, Manifest) and folder:
            batch.append(_image_rows(study, index, values, wanted, folder, stems[index]))
        if changes and (files := changes.add(subject, stems[index])):
            listing.append({"subject": name} | files)
        del subject, forecast, values, wanted
        count += len(batch[-1]["subject"])
        if count - emitted >= _BATCH or index == len(study) - 1:
            emit(pd.DataFrame({key: np.concatenate([rows[key] for rows in batch]) for key in COLUMNS}))
            batch = []
            emitted = count
        if progress:
            progress("subjects", index + 1, len(study))

    notes = [*study.notes, *remarks.notes(estimator.posterior_, study)]
    if changes and folder:
        changes.flush()
        if listing:
            write_table(pd.DataFrame(listing), folder / "maps/images.csv")
        if not changes.subjects:
            notes.append("there are no change maps: they need a slope in the formula, and two visits")
    elif not count:
        value = "image" if isinstance(study, Manifest) else "y"
        notes.append(f"every row has its {value}, so nothing was predicted; add rows with a blank {value}")
    membership, means, sds, noise_sd, own = (np.array(column) for column in zip(*beliefs, strict=True))
    coefficients = estimator.posterior_.coefficients
    subjects = subject_estimates(
        study.names, coefficients, membership, means, sds, noise_sd, own.swapaxes(0, 1)
    )
    return subjects, count, tuple(notes)


def _wanted(study: Study, index: int, subject: Subject, gaps: bool) -> Array:
    """(T, K): the cells to predict."""
    if not gaps:
        return study.wanted(index)
    missing = np.isnan(subject.y)
    if isinstance(study, Manifest):
        missing &= study.inside(index)
    if subject.design and subject.design.voxel is not None:  # the reader puts 0 for a missing covariate
        missing &= (subject.design.voxel != 0).all(axis=0)
    return missing | study.wanted(index)


def _keys(study: Study, index: int, visits: Array, units: Array | None = None) -> Rows:
    return {
        "subject": np.full(len(visits), study.names[index], object),
        "time": np.array(study.time_labels(index), object)[visits],
        "unit": np.full(len(visits), "", object) if units is None else units,
    }


def _table_rows(study: LongTable, index: int, values: Mapping[str, Array], wanted: Array) -> Rows:
    (visits, places), units = np.nonzero(wanted), study.unit_names(index)
    keys = _keys(study, index, visits, None if units is None else np.array(units, object)[places])
    return keys | {quantity: each[wanted].astype(float) for quantity, each in values.items()}


def _image_rows(
    study: Manifest, index: int, values: Mapping[str, Array], wanted: Array, folder: Path, stem: str
) -> Rows:
    """Write an image of each quantity for each visit with a wanted voxel. Other voxels hold NaN."""
    visits = np.flatnonzero(wanted.any(axis=1))
    rows = _keys(study, index, visits)
    domain = study.domain(index)
    if len(visits):
        (folder / "images").mkdir(exist_ok=True)
    for quantity, each in values.items():
        shown = {f"images/{stem}_visit{visit + 1}_{quantity}": visit for visit in visits}
        files = [
            domain.write(folder, name, np.where(wanted[t], each[t], np.nan)) for name, t in shown.items()
        ]
        rows[quantity] = np.array(files, object)
    return rows
