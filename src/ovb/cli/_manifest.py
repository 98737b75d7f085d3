"""`ovb manifest`."""

from pathlib import Path
from typing import Annotated

import typer

from ovb.cli._common import option


def manifest(
    pattern: Annotated[
        str,
        typer.Argument(
            metavar="PATTERN",
            help="The images, in quotation marks, such as 'sub-{subject}/ses-{time}/anat/*_T1w.nii.gz'.",
        ),
    ],
    out: Annotated[Path, option("The manifest to write.", "FILE")],
    mask: Annotated[str | None, option("The masks: one file, or a pattern.", "PATTERN")] = None,
    labels: Annotated[str | None, option("The label images: one file, or a pattern.", "PATTERN")] = None,
) -> None:
    """Write a manifest from file names. Each {name} in PATTERN becomes a column."""
    from ovb.data.images._discovery import write_manifest

    summary, notes = write_manifest(pattern, out, {"mask": mask, "labels": labels})
    typer.echo(summary)
    for note in notes:
        typer.echo(f"warning: {note}", err=True)
