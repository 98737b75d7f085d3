"""A fit in shards beside the same fit made whole."""

import json
from pathlib import Path

import pandas as pd

from ovb._workflow import write_table


def compare(whole: Path, sharded: Path, out: Path) -> None:
    """The two fits side by side, with their difference in the whole fit's SDs or standard errors."""
    first, second = (
        json.loads((fit / "summary.json").read_text(encoding="utf-8")) for fit in (whole, sharded)
    )
    rows = [["clusters", len(first["clusters"]), len(second["clusters"]), None]]
    for name in ("noise_precision", "tau", "rho"):
        if name in first:
            means = first[name]["mean"], second[name]["mean"]
            width = first[name]["upper"] - first[name]["lower"]
            rows.append([name, *means, round(abs(means[1] - means[0]) / (width / 3.92), 2)])
    effects = (pd.read_csv(fit / "effects.csv", dtype={"group": str}) for fit in (whole, sharded))
    for row in pd.merge(*effects, on=["term", "group"]).itertuples():
        gap = round(abs(row.estimate_y - row.estimate_x) / row.se_x, 2)
        rows.append([f"{row.term}, {row.group}", row.estimate_x, row.estimate_y, gap])
    write_table(
        pd.DataFrame(rows, columns=["quantity", "whole", "shards", "difference_in_sds"]), out, digits=6
    )
