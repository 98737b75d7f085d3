"""A real question, on data that statsmodels ships: does copper in the feed change how fast pigs grow?

The data are Lauridsen, Højsgaard and Sørensen's (1999), Journal of Animal Science 77, 906-916.
"""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from ovb._workflow import write_table

DOSES = {1: "Cu000", 2: "Cu035", 3: "Cu175"}  # mg of copper in a kg of feed
SETTINGS = {
    "model": "regression",
    "columns": {"subject": "Pig", "time": "Time", "y": "Weight", "group": "Cu"},
    "formula": "1 + time",
    "fixed": "C(Evit) * time",
}
COMMAND = (
    f"ovb fit pigs.csv --model {SETTINGS['model']} \\\n   "
    + "".join(f" --column {ours}={theirs}" for ours, theirs in SETTINGS["columns"].items())
    + f' \\\n    --formula "{SETTINGS["formula"]}" --fixed "{SETTINGS["fixed"]}" --out fit'
)


def pigs_table() -> pd.DataFrame:
    package = Path(find_spec("statsmodels").origin).parent
    table = pd.read_csv(package / "regression/tests/results/dietox.csv")
    return table.assign(Cu=table["Cu"].map(DOSES))


def run(out: Path, threads: int) -> None:
    """Write pigs.csv and the folder fit."""
    from ovb._workflow import run_fit  # the report needs only the sentence

    write_table(pigs_table(), out / "pigs.csv")
    settings: dict[str, Any] = SETTINGS | {"threads": threads}
    run_fit(out / "pigs.csv", out / "fit", settings, name="default (pigs)", tags={"experiment": "pigs"})


def sentence(effects: pd.DataFrame) -> str:
    """What one would write in a paper, from effects.csv."""
    rows = effects[(effects["term"] == "time") & (effects["group"] == f"{DOSES[3]} - {DOSES[1]}")]
    if rows.empty:
        return "The fit gives no estimate of copper's effect on growth."
    row = rows.iloc[0]
    if row["lower"] <= 0 <= row["upper"]:
        finding = "did not detectably change the pigs' growth"
    else:
        finding = f"{'sped up' if row['estimate'] > 0 else 'slowed'} the pigs' growth"
    return (
        f"Adjusted for vitamin E, 175 mg of copper in a kg of feed {finding}: the difference from none was "
        f"{row['estimate']:z.2f} kg a week (95% interval {row['lower']:.2f} to {row['upper']:.2f}, "
        f"p = {row['p']:.2g})."
    )
