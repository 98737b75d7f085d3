"""`ovb fit`."""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from ovb._errors import InputError
from ovb.cli._common import option, progress_bar, read_config


def _pairs(given: list[str]) -> dict[str, str]:
    for pair in given:
        if "=" not in pair:
            raise InputError(f"--column takes OURS=YOURS, such as subject=PatientID, not {pair!r}")
    return {ours.strip().lower(): yours for ours, _, yours in (pair.partition("=") for pair in given)}


def _with_config(flags: dict[str, Any], config: Path) -> dict[str, Any]:
    """Flags win over the file, whose paths are relative to itself."""
    from ovb._run import parse_settings

    values = read_config(config)
    for name in ("graph", "out"):
        if values.get(name) is not None:
            values[name] = config.parent / Path(str(values[name])).expanduser()
    if isinstance(values.get("columns"), dict) and "columns" in flags:
        flags = flags | {"columns": values["columns"] | flags["columns"]}
    merged = values | flags
    try:
        parse_settings({"model": "spatial"} | {key: value for key, value in merged.items() if key != "out"})
    except InputError as error:
        in_flags = any(str(error).startswith(f"option '{name}") for name in flags)
        raise InputError(str(error) if in_flags else f"{config}: {error}") from None
    return merged


def fit(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A manifest of images, or a long table.")],
    model: Annotated[str | None, option("regression, temporal, spatial or factor.", "MODEL")] = None,
    out: Annotated[Path | None, option("The folder for the results.", "DIR")] = None,
    formula: Annotated[str | None, option("The design of X, such as '1 + time'.", "F", "by model")] = None,
    voxel_covariates: Annotated[str | None, option("Columns that name images to add to X.", "A,B")] = None,
    method: Annotated[str | None, option("online, batch or mcmc.", "NAME", "online")] = None,
    family: Annotated[str | None, option("structured or mean-field.", "NAME", "structured")] = None,
    mixing: Annotated[str | None, option("gaussian or atoms.", "NAME", "gaussian")] = None,
    discount: Annotated[str | None, option("none, 1/l or a constant in [0, 1).", "H", "none")] = None,
    shuffle: Annotated[int | None, option("Read the subjects in a random order.", "SEED")] = None,
    factors: Annotated[int | None, option("Factors of the factor model.", "M", 2)] = None,
    neighbours: Annotated[
        str | None, option("A voxel's neighbours: face or window:R.", "KIND", "face")
    ] = None,
    decay: Annotated[float | None, option("A neighbour's weight is distance^-PHI.", "PHI", 2)] = None,
    graph: Annotated[Path | None, option("A GAL file: the neighbours of a table's units.", "FILE")] = None,
    column: Annotated[
        list[str] | None, option("Your name for a column; repeat for more.", "OURS=YOURS")
    ] = None,
    encoding: Annotated[str | None, option("The code page of DATA, such as cp1251.", "NAME")] = None,
    config: Annotated[Path | None, option("YAML with any options, priors and tolerances.", "FILE")] = None,
    seed: Annotated[int | None, option("The same seed gives the same numbers.", "N", 0)] = None,
    threads: Annotated[int | None, option("Threads to use.", "N", "all cores allowed")] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from DIR, with subjects not yet seen.")
    ] = False,
    maps: Annotated[bool, typer.Option("--maps", help="Also write each subject's fields and walks.")] = False,
    track: Annotated[
        str | None, option("Log the run to MLflow: sqlite:///FILE.db or a server.", "URI")
    ] = None,
    quiet: Annotated[bool, typer.Option("--quiet", help="Print only warnings and errors.")] = False,
) -> None:
    """Fit a model to a study, and write its results and a report to DIR."""
    given: dict[str, Any] = locals() | {"columns": _pairs(column) if column else None}
    settings = {name: value for name, value in given.items() if value is not None and value is not False}
    for name in ("data", "column", "config", "quiet"):
        settings.pop(name, None)
    settings = _with_config(settings, config) if config else settings
    for name in ("model", "out"):
        if settings.get(name) is None:
            raise InputError(f"--{name} is required, on the command line or in the config")
    folder = settings.pop("out")

    from ovb._run import run_fit
    from ovb.output._page import closing_summary
    from ovb.tracking._mlflow import TrackingError, log_runs, redacted, sqlite_file

    uri = settings.get("track")
    if uri:
        sqlite_file(str(uri))
    with progress_bar(quiet) as progress:
        result = run_fit(data, folder, settings, progress=progress)
    if not quiet:
        typer.echo(closing_summary(result.posterior, result.record["seconds"]))
        typer.echo(f"\nResults are in {folder}; open {folder / 'report.html'}")
    for warning in result.posterior.warnings:
        typer.echo(f"warning: {warning}", err=True)
    if uri:
        try:
            log_runs([folder], uri)
        except TrackingError as error:
            later = shlex.join(["ovb", "track", str(folder), "--uri", redacted(uri)])
            typer.echo(f"warning: the fit is saved, but not logged: {error}\nLog it later: {later}", err=True)
