"""`ovb predict`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ovb.base._errors import InputError
from ovb.cli._common import option, progress_bar, tracked
from ovb.cli._reading import over_config, reading_options


@reading_options(design=False)
def predict(
    fit: Annotated[Path, typer.Argument(metavar="FIT", help="The folder that `ovb fit` wrote.")],
    data: Annotated[
        Path,
        typer.Argument(metavar="DATA", help="Subjects, seen or new. Leave blank each y or image to predict."),
    ],
    out: Annotated[Path | None, option("The folder for the predictions.", "DIR")] = None,
    *,
    reading: dict[str, Any],
    gaps: Annotated[
        bool, typer.Option("--gaps", help="Also predict the units or voxels that a visit lacks.")
    ] = False,
    maps: Annotated[bool, typer.Option("--maps", help="Also write each subject's change maps.")] = False,
    config: Annotated[Path | None, option("YAML of a fit, for its ways to read DATA.", "FILE")] = None,
    track: Annotated[
        str | None, option("Log the run to MLflow: sqlite:///FILE.db or a server.", "URI")
    ] = None,
    quiet: Annotated[bool, typer.Option("--quiet", help="Print only warnings and errors.")] = False,
) -> None:
    """Forecast the rows of DATA that have no y or image, from their subject's other rows."""
    if out is None:
        raise InputError("--out is required")

    from ovb.forecasts import _predict
    from ovb.output._wording import counted

    if config:
        reading = {
            key: value for key, value in over_config(reading, config).items() if key in _predict.READING
        }
    with tracked(out, track):
        with progress_bar(quiet) as progress:
            found = _predict.predict(fit, data, out, gaps=gaps, maps=maps, progress=progress, **reading)
        if not quiet:
            subjects, rows = counted(len(found.subjects), "subject"), counted(found.count, "row")
            typer.echo(
                f"Read {subjects}, and predicted {rows}.\n"
                f"{out / 'predictions.csv'} has the mean, SD and 95% interval of a new observation at each.\n"
                f"{out / 'subjects.csv'} has each subject's cluster and coefficients."
            )
            if maps and (out / "maps").exists():
                typer.echo(f"{out / 'maps'} has each subject's slope at each location.")
        for note in found.notes:
            typer.echo(f"warning: {note}", err=True)
