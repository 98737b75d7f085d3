"""The way in: a manifest or a long table becomes a sequence of subjects."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from ovb._errors import InputError
from ovb.data._base import COLUMNS, DataOptions, ModelNeeds, Outline, Study
from ovb.data._long import LongTable
from ovb.data._manifest import Manifest
from ovb.data._tables import TableFile
from ovb.models import MODELS

_ADVICE = "; --column OURS=YOURS gives your name for a column"


def read_study(
    path: str | os.PathLike[str],
    model: str,
    *,
    formula: str | None = None,
    fixed: str | None = None,
    voxel_covariates: Sequence[str] = (),
    neighbours: str = "face",
    decay: float = 2.0,
    graph: str | os.PathLike[str] | None = None,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
) -> Study:
    """Check a manifest or long table, and return its subjects for `OnlineVB.fit`.

    Each item has a `name`, and reads its `Subject` when called, so images are in memory one at a time.
    The sequence's `notes` say what was left out or assumed.

    Args:
        model: decides the default formula, and whether subjects get a graph.
        formula: the design of X, in formulaic's syntax.
        fixed: terms whose coefficients all subjects share.
        voxel_covariates: manifest columns that name images, each one more column of X.
        neighbours, decay: the graph of an image: `face` or `window:R`, with weights distance ** -decay.
        graph: a GAL file with the neighbours of a long table's units.
        columns: the table's own names for ours, such as {"subject": "Patient ID"}.
        encoding: the table's code page, where it is not Unicode or Windows-1252.

    Raises:
        InputError: with the file, the row and the cause.
    """
    given: dict[str, object] = {
        "formula": formula,
        "fixed": fixed,
        "voxel_covariates": voxel_covariates,
        "neighbours": neighbours,
    }
    given |= {"decay": decay, "graph": graph, "columns": columns or {}, "encoding": encoding}
    return open_study(Path(path), model, DataOptions.parse(given))


def _needs(model: str) -> ModelNeeds:
    if model not in MODELS:
        raise InputError(f"model must be one of {', '.join(MODELS)}, not {model!r}")
    kind = MODELS[model]
    return ModelNeeds(model, kind.has_field, kind.has_walks, kind.default_formula)


def open_study(path: Path, model: str, options: DataOptions, seen: Outline | None = None) -> Study:
    """`read_study`, leaving the images of the subjects in `seen` unopened."""
    needs = _needs(model)
    table = TableFile(
        path, ("subject",), COLUMNS, columns=options.columns, encoding=options.encoding, advice=_ADVICE
    )
    if "y" in table.names and ("image" not in table.names or "y" in options.columns):
        return LongTable(table, needs, options)
    if "image" in table.names:
        return Manifest(table, needs, options, seen or Outline())
    raise table.lacks("image", "y")
