"""`ovb track`."""

from pathlib import Path
from typing import Annotated

import typer

from ovb.base._errors import InputError


def track(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR...", help="Results, or folders that hold some.")
    ],
    uri: Annotated[str, typer.Option("--uri", metavar="URI", help="sqlite:///FILE.db, or an MLflow server.")],
) -> None:
    """Log finished fits to MLflow. Logging a fit again makes no duplicate."""
    from ovb.tracking._mlflow import TrackingError, log_runs

    found: dict[Path, None] = {}
    for folder in folders:
        records = sorted(path for path in folder.rglob("run.json") if path.parent.name != ".staging")
        if not records:
            raise InputError(f"{folder}: no finished fit (run.json) is in or under this folder")
        found |= dict.fromkeys(path.parent.resolve() for path in records)
    try:
        count = log_runs(list(found), uri)
    except TrackingError as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(1) from None
    typer.echo(f"Logged {count} run(s); {len(found) - count} already there.")
