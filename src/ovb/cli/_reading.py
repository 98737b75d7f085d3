"""The options that say how DATA is read, for every command that reads it."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from ovb.base._errors import InputError
from ovb.cli._common import option, read_config

Command = Callable[..., None]

# These decide the columns and the graph, so a command that takes them from a fit does not offer them.
_DESIGN: dict[str, Any] = {
    "formula": Annotated[str | None, option("The design of X, such as '1 + time'.", "F", "by model")],
    "fixed": Annotated[
        list[str] | None,
        option("Terms that all subjects share, such as 'age + sex * time'; repeat for more.", "F"),
    ],
    "nested_in": Annotated[
        str | None, option("Subjects that share this column's value are not independent.", "COLUMN")
    ],
    "voxel_covariates": Annotated[str | None, option("Columns that name images to add to X.", "A,B")],
    "neighbours": Annotated[str | None, option("A voxel's neighbours: face or window:R.", "KIND", "face")],
    "decay": Annotated[float | None, option("A neighbour's weight is distance^-PHI.", "PHI", 2)],
    "time_origin": Annotated[
        str | None, option("Where time starts: study, subject, a number or a date.", "START", "study")
    ],
}
_FILES: dict[str, Any] = {
    "graph": Annotated[Path | None, option("The neighbours: a GAL file or a surface's mesh.", "FILE")],
    "column": Annotated[list[str] | None, option("Your name for a column; repeat for more.", "OURS=YOURS")],
    "encoding": Annotated[str | None, option("The code page of DATA, such as cp1251.", "NAME")],
    "sheet": Annotated[str | None, option("The sheet of a workbook.", "NAME")],
    "wide": Annotated[str | None, option("The visits' columns in a wide table: 'score_m{time}'.", "PATTERN")],
    "join": Annotated[
        list[Path] | None,
        option("More columns, with a row for each subject or visit; repeat for more.", "FILE"),
    ],
    "missing": Annotated[list[str] | None, option("A code for a missing value; repeat for more.", "CODE")],
    "times": Annotated[str | None, option("The times of visit labels: bl=0,m06=6.", "LABEL=NUMBER,...")],
    "time_format": Annotated[str | None, option("The form of dates, such as %y-%m-%d, or number.", "FORM")],
}
_PATHS = ("graph", "join", "out")


def _pairs(given: list[str]) -> dict[str, str]:
    columns: dict[str, str] = {}
    for pair in given:
        if "=" not in pair:
            raise InputError(f"--column takes OURS=YOURS, such as subject=PatientID, not {pair!r}")
        ours, _, yours = pair.partition("=")
        ours = ours.strip().lower()
        if columns.get(ours, yours) != yours:
            typer.echo(f"warning: --column names {ours} twice, and only the last, {pair}, counts", err=True)
        columns[ours] = yours
    return columns


def reading_options(*, design: bool = True) -> Callable[[Command], Command]:
    """Put the reading options in place of a command's keyword `reading`.

    The command gets those that were given as `reading`, a dict with the keys of `DataOptions`.
    """
    declared = (_DESIGN if design else {}) | _FILES

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**given: Any) -> None:
            reading = {name: value for name in declared if (value := given.pop(name)) not in (None, [], ())}
            if "column" in reading:
                reading["columns"] = _pairs(reading.pop("column"))
            if "fixed" in reading:
                reading["fixed"] = " + ".join(dict.fromkeys(reading["fixed"]))
            if len(reading.get("join", ())) == 1:
                reading["join"] = reading["join"][0]
            command(**given, reading=reading)

        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters = []
        for own in inspect.signature(command, eval_str=True).parameters.values():
            if own.name == "reading":
                parameters += [
                    inspect.Parameter(name, keyword, default=None, annotation=kind)
                    for name, kind in declared.items()
                ]
            else:
                parameters.append(own.replace(kind=keyword))
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def over_config(flags: dict[str, Any], config: Path) -> dict[str, Any]:
    """The settings of a config file, whose paths are relative to itself, with the flags winning."""
    values = read_config(config)
    for name in _PATHS:
        if name == "join" and isinstance(values.get(name), list):
            values[name] = [config.parent / Path(str(path)).expanduser() for path in values[name]]
        elif values.get(name) is not None:
            values[name] = config.parent / Path(str(values[name])).expanduser()
    if isinstance(values.get("columns"), dict) and "columns" in flags:
        flags = flags | {"columns": values["columns"] | flags["columns"]}
    return values | flags
