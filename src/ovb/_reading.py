"""A study's files, read for a model that is given by name."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from ovb.base._errors import InputError
from ovb.data._base import ModelNeeds, Outline, Study
from ovb.data._options import DataOptions
from ovb.data._study import study_for
from ovb.models import MODELS

_Data: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def read_study(
    path: _Data,
    model: str,
    *,
    formula: str | None = None,
    fixed: str | Sequence[str] | None = None,
    nested_in: str | None = None,
    voxel_covariates: Sequence[str] = (),
    neighbours: str = "face",
    decay: float = 2.0,
    graph: str | os.PathLike[str] | None = None,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    wide: str | Sequence[str] | None = None,
    join: _Data | Sequence[_Data] | None = None,
    missing: str | float | Sequence[str | float] = (),
    times: str | Mapping[Any, float] | None = None,
    time_format: str | None = None,
    time_origin: str | float = "study",
) -> Study:
    """Check a manifest or long table, in a file or a DataFrame, and return its subjects for `OnlineVB.fit`.

    Each item has a `name`, and reads its `Subject` when called, so images are in memory one at a time.
    The sequence's `describe()` says what was read, and its `notes` what was left out or assumed. Each
    note is also issued as a UserWarning.

    Args:
        model: decides the default formula, and whether subjects get a graph.
        formula: the design of X, in formulaic's syntax.
        fixed: terms whose coefficients all subjects share.
        nested_in: a column such as the person, litter or site. Subjects that share its value are not
            independent.
        voxel_covariates: manifest columns that name images, each one more column of X.
        neighbours, decay: the graph of an image: `face` or `window:R`, with weights distance ** -decay.
        graph: a GAL file or a surface's mesh, with the neighbours of the units or vertices.
        columns: the table's own names for ours, such as {"subject": "Patient ID"}. With
            {"subject_part": "eye"}, each eye is a subject, nested in its person.
        encoding: the table's code page, where it is not Unicode or Windows-1252.
        sheet: the name of a workbook's sheet.
        wide: the columns that each hold a visit or unit, such as "score_m{time}".
        join: a table of more columns, with a row for each subject or visit; or several tables, or a
            pattern such as "sub-{subject}_sessions.tsv".
        missing: more codes for a missing value, such as -99, or "y=0" for one column.
        times: the times of visit labels, such as {"bl": 0, "m06": 6}.
        time_format: the form of dates, such as "%y-%m-%d", or "number".
        time_origin: what time counts from: "study", "subject", a number or a date.

    Raises:
        InputError: with the file, the row and the cause.
    """
    given = {
        name: value
        for name, value in locals().items()
        if name in DataOptions.model_fields and value is not None
    }
    others: list[Any] = list(join) if isinstance(join, list | tuple) else [] if join is None else [join]
    given["join"] = [other for other in others if not isinstance(other, pd.DataFrame)]
    if not isinstance(path, str | os.PathLike | pd.DataFrame):
        raise InputError(f"read_study takes a path or a pandas DataFrame, not a {type(path).__name__}")
    data = path if isinstance(path, pd.DataFrame) else Path(path)
    options = DataOptions.parse(given)
    joined = [other if isinstance(other, pd.DataFrame) else Path(other) for other in others]
    study = open_study(data, model, options, joined=joined)
    for note in study.notes:
        warnings.warn(note, stacklevel=2)
    return study


def open_study(
    path: Path | pd.DataFrame, model: str, options: DataOptions, seen: Outline | None = None, **how: Any
) -> Study:
    """`read_study`, for options that are already parsed. `study_for` describes `seen` and `how`."""
    if model not in MODELS:
        raise InputError(f"model must be one of {', '.join(MODELS)}, not {model!r}")
    kind = MODELS[model]
    needs = ModelNeeds(model, kind.has_field, kind.has_walks, kind.default_formula)
    return study_for(needs, path, options, seen, **how)
