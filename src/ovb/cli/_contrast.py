"""`ovb contrast`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ovb.base._errors import InputError
from ovb.base._inputs import among
from ovb.cli._common import option


def _check_out(out: Path, fit: Path) -> None:
    """Refuse to write over a folder, or over one of the fit's own files."""
    from ovb.output._record import read_record

    own = [fit]
    if (fit / "run.json").is_file():
        own += [fit / name for name in ("run.json", *read_record(fit).get("files", ()))]
    if out.is_dir():
        raise InputError(f"{out}: is a folder; give --out the name of a file")
    if among([*own, fit / "posterior.npz"], [out]):
        raise InputError(f"{out}: belongs to the fit, and would be overwritten; choose another --out")


def contrast(
    fit: Annotated[Path, typer.Argument(metavar="FIT", help="The folder that `ovb fit` wrote.")],
    expressions: Annotated[
        list[str],
        typer.Argument(
            metavar="EXPRESSION...", help="A sum of multiples of rows, such as 'time@C - time@B'."
        ),
    ],
    joint: Annotated[bool, typer.Option("--joint", help="Test that all of them are 0.")] = False,
    out: Annotated[Path | None, option("Also write the table to this CSV file.", "FILE")] = None,
) -> None:
    """Estimate or test sums of the rows of effects.csv, from the result folder alone."""
    from ovb.output._wording import aligned, effect_table, joint_table
    from ovb.runs._contrast import contrast_rows

    for (
        expression
    ) in expressions:  # Click lets unknown options through, so that '-time@A + time@B' can be one
        if expression.startswith("--") and expression[2:3].isalpha():
            raise InputError(f"no such option: {expression}")
    if out:
        _check_out(out, fit)
    rows: Any = contrast_rows(fit, expressions, joint)
    typer.echo(aligned(joint_table(rows) if joint else effect_table(rows)))
    if out:
        import pandas as pd

        from ovb.data.tables._writing import write_table

        out.parent.mkdir(parents=True, exist_ok=True)
        write_table(pd.DataFrame(rows), out)
