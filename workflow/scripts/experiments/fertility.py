"""A real example that needs no download: the World Bank's fertility rates, as statsmodels ships them."""

from pathlib import Path
from typing import Any

import pandas as pd

from ovb._workflow import run_fit, write_table


def fertility_table(countries: int | None = None) -> pd.DataFrame:
    """A long table of births per woman, by country and year."""
    from statsmodels.datasets import fertility

    wide = fertility.load_pandas().data.set_index("Country Name").filter(regex=r"^\d{4}$").dropna(how="all")
    long = wide.iloc[:countries].rename_axis(index="subject", columns="time").stack().dropna()
    return long.rename("y").reset_index().astype({"time": int})


def run(out: Path, countries: int | None, recipe: dict[str, Any], threads: int) -> None:
    """Write data.csv, the folder fit and clusters.csv."""
    table = fertility_table(countries)
    write_table(table, out / "data.csv")
    settings = recipe | {"model": "temporal", "threads": threads}
    tags = {"experiment": "fertility"}
    posterior = run_fit(
        out / "data.csv", out / "fit", settings, name="default (fertility)", tags=tags
    ).posterior
    members = pd.Series(posterior.subjects).groupby(posterior.membership.argmax(axis=1)).agg(list)
    thetas = {place: posterior.clusters[place].theta.mean for place in members.index}
    calm_first = sorted(thetas, key=thetas.get, reverse=True)
    rows = [
        (place, len(members[place]), thetas[place], thetas[place] ** -0.5, "; ".join(members[place][:4]))
        for place in calm_first
    ]
    columns = ["cluster", "countries", "theta", "sd_of_a_step", "for_example"]
    write_table(pd.DataFrame(rows, columns=columns), out / "clusters.csv", digits=4)
