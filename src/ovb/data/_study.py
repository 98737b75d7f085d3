"""The way in: a manifest or a long table becomes a sequence of subjects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ovb.base._errors import InputError
from ovb.data._base import ModelNeeds, Outline, Request, Study, named_files
from ovb.data._long import LongTable
from ovb.data._manifest import Manifest
from ovb.data._names import header_key
from ovb.data._options import COLUMNS, JOIN_KEYS, DataOptions
from ovb.data._recipe import Recipe
from ovb.data.images._images import IMAGE_SUFFIXES
from ovb.data.tables._frames import TYPED_SUFFIXES, FrameTable, read_typed
from ovb.data.tables._join import SUBJECT_KEYS, JoinedTable, StackedTable
from ovb.data.tables._parts import PartedTable
from ovb.data.tables._rows import missing_codes
from ovb.data.tables._table import Naming, Table
from ovb.data.tables._tables import TableFile, release_text
from ovb.data.tables._wide import WideTable, wide_advice

_ADVICE = "; --column OURS=YOURS gives your name for a column"


def _open_table(
    data: Path | pd.DataFrame, naming: Naming, options: DataOptions, sheet: str | None = None
) -> Table:
    if isinstance(data, pd.DataFrame):
        return FrameTable(data, Path("DataFrame"), naming)
    if data.suffix.lower() in TYPED_SUFFIXES and not sheet:
        return read_typed(data, naming, options.encoding, options.missing)
    if data.is_dir() or data.name.lower().endswith(IMAGE_SUFFIXES):
        raise InputError(
            f"{data}: {'a folder' if data.is_dir() else 'an image'}, not a table; to list images in one, run "
            "ovb manifest with a pattern such as 'study/sub-{subject}/ses-{time}/anat/*_T1w.nii.gz'"
        )
    return TableFile(data, encoding=options.encoding, sheet=sheet, naming=naming)


def _open_joined(data: Path | pd.DataFrame, naming: Naming, options: DataOptions) -> Table:
    if isinstance(data, Path) and "{subject}" in str(data) and not data.exists():
        return StackedTable(data, naming, lambda path: _open_table(path, naming, options))
    return _open_table(data, naming, options)


def _whole_table(
    data: Path | pd.DataFrame,
    options: DataOptions,
    joined: Sequence[Path | pd.DataFrame],
    usual: dict[str, str],
) -> tuple[Table, dict[str, str]]:
    """The table, and the user's names for our columns: those of `options`, and the `usual` that it has."""
    columns = usual | options.columns
    keys = {ours: columns.pop(ours) for ours in JOIN_KEYS if ours in columns}
    naming = Naming(("subject",), COLUMNS, columns, bool(joined or usual), ("y", "image"), _ADVICE)
    table = _open_table(data, naming, options, options.sheet)
    found = naming.mapped(table.header)
    if options.wide:
        table = WideTable(table, options.wide, IMAGE_SUFFIXES)
    naming = Naming((), (*COLUMNS, *SUBJECT_KEYS), columns | keys, True, SUBJECT_KEYS, _ADVICE)
    for other in joined:
        second = _open_joined(other, naming, options)
        found |= naming.mapped(second.header)
        table = JoinedTable(table, second)
    for ours in options.columns.keys() - found.keys():
        raise table.lacks(options.columns[ours])
    return PartedTable(table) if "subject_part" in table.names else table, found


def _is_long(table: Table, options: DataOptions) -> bool:
    return "y" in table.names and ("image" not in table.names or "y" in options.columns)


def input_files(data: Path, options: DataOptions) -> list[Path]:
    """`Study.inputs`, found without opening an image or reading the rows of a long table."""
    table, _ = _whole_table(data, options, options.join, {})
    files = [*table.files, *filter(None, [options.graph])]
    if not _is_long(table, options):
        wanted = {"image", "mask", "labels", *map(header_key, options.voxel_covariates)}
        missing = missing_codes(table, options.missing)
        columns = [name for name in table.names if header_key(name) in wanted]
        for chunk in table.chunks(["subject", *columns]):
            for name in columns:
                files += named_files(table, name, missing[name].blanked(chunk[name].unique()))
    return list(dict.fromkeys(files))


def study_for(
    needs: ModelNeeds,
    path: Path | pd.DataFrame,
    options: DataOptions,
    seen: Outline | None = None,
    *,
    recipe: Mapping[str, Any] | None = None,
    keep_unobserved: bool = False,
    joined: Sequence[Path | pd.DataFrame] = (),
) -> Study:
    """Check a manifest or long table, and return its subjects as a model with these `needs` takes them.

    Args:
        seen: subjects whose images are left unopened.
        recipe: a fit's `Study.recipe`. These rows get its design, whatever `options` say of that.
        keep_unobserved: keep the rows without a y or image, as NaN. `Study.wanted` tells which they are.
        joined: takes the place of the files `options.join`.
    """
    earlier = None if recipe is None else Recipe.parse(recipe)
    options = earlier.applied_to(options) if earlier else options
    usual = earlier.usual_columns(options.columns) if earlier else {}
    table, columns = _whole_table(path, options, joined or options.join, usual)
    options = options.model_copy(update={"columns": columns})
    request = Request(needs, options, seen or Outline(), earlier, keep_unobserved)
    if _is_long(table, options):
        study = LongTable(table, request)
        release_text()
        return study
    if "image" in table.names:
        return Manifest(table, request)
    if keep_unobserved and "time" in table.names:
        raise table.lacks("image", "y", advice=f"; leave it empty on the rows to predict{_ADVICE}")
    raise table.lacks("image", "y", advice=_ADVICE + wide_advice(table))
