"""The knee study's fit, and its comparison of the groups beside the paper's rank-sum tests."""

import json
import re
from pathlib import Path
from typing import Any

import pandas as pd

from ovb._workflow import add_to_record, run_fit, write_table
from ovb.knee._steps import FORMULA, NO_OA, OA, fitted_compartments

COMPARISON = "comparison.csv"
_EFFECT = {"estimate": "difference", "se": "se", "lower": "lower", "upper": "upper", "p": "p_difference"}


def cell_of(coefficient: str, plates: bool = False) -> tuple[str, int] | None:
    """The compartment and the visit that a coefficient of FORMULA stands for."""
    match = re.fullmatch(r"C\(time\)\[([\d.]+)\]:C\(label\)\[([\d.]+)\]", coefficient)
    names = {label: name for name, label in fitted_compartments(plates).items()}
    name = match and names.get(float(match[2]))
    return (name, round(float(match[1]))) if name else None


def comparison(table1: pd.DataFrame, effects: pd.DataFrame, plates: bool = False) -> pd.DataFrame:
    """Table 1, and the mean level with OA less that without. It is blank where the fit gives none."""
    rows = effects[effects["group"] == f"{OA} - {NO_OA}"].to_dict("records")
    by_cell = {cell_of(row["term"], plates): row for row in rows}
    cells = zip(table1["compartment"], table1["visit"], strict=True)
    found = pd.DataFrame([by_cell.get(cell, {}) for cell in cells], columns=list(_EFFECT), dtype=float)
    return table1.join(found.rename(columns=_EFFECT))


def run(
    manifest: Path, table1: Path, cohort: Path, out: Path, options: dict[str, Any], study: dict[str, Any]
) -> None:
    """Write the fit's folder, which is named after its recipe. `study` holds the settings before the fit."""
    account = json.loads(cohort.read_text(encoding="utf-8"))
    recipe, data = out.name, "synthetic" if account["synthetic"] else "real"
    reference = {"reference": NO_OA} if NO_OA in set(pd.read_csv(manifest)["group"]) else {}
    posterior = run_fit(
        manifest,
        out,
        options | reference | {"model": "spatial", "formula": FORMULA},
        name=f"knee ({data}): {recipe}",
        tags={"experiment": "knee", "recipe": recipe, "data": data},
    ).posterior
    print(*posterior.warnings, sep="\n")

    # The tables, the settings and the counts join the run's record, and so reach MLflow with the fit.
    tests = pd.read_csv(table1)
    write_table(tests, out / "table1.csv")
    table = comparison(tests, pd.read_csv(out / "effects.csv"), account["plates"])
    write_table(table, out / COMPARISON, digits=6)
    metrics = {
        f"table1.{row.compartment}.{row.visit}.{name}": getattr(row, name)
        for row in table.itertuples()
        for name in ("median_oa", "median_no_oa", "p_value")
    }
    metrics |= {f"qc.{name}": count for name, count in account["counts"].items()}
    add_to_record(out, figures=["table1.csv", COMPARISON], metrics=metrics, parameters=study)
