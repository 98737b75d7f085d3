import shutil
from pathlib import Path

import pandas as pd
from experiments.jobs import logged

from ovb._workflow import add_to_record, run_fit
from ovb.knee._figure import FORMULA, draw_predictive

with logged(snakemake):
    params, recipe, out = snakemake.params, snakemake.wildcards.recipe, Path(snakemake.output[0])
    data = "synthetic" if params.synthetic else "real"
    result = run_fit(
        snakemake.input.manifest,
        out,
        params.options | {"model": "spatial", "formula": FORMULA, "threads": snakemake.threads},
        name=f"knee ({data}): {recipe}",
        tags={"experiment": "knee", "recipe": recipe, "data": data},
    )
    print(*result.posterior.warnings, sep="\n")
    cohort = f"{len(result.posterior.subjects)} {'synthetic ' * params.synthetic}knees"
    title = f"Predictive densities, OA against no OA: {cohort}, {recipe} recipe"
    draw_predictive(out / "predictive.csv", out / "figures/groups.png", title=title, scale=params.scale)

    # The figure and Table 1 join the run's record, and so reach MLflow with the fit.
    shutil.copyfile(snakemake.input.table1, out / "table1.csv")
    metrics = {
        f"table1.{row.compartment}.{row.visit}.{name}": getattr(row, name)
        for row in pd.read_csv(out / "table1.csv").itertuples()
        for name in ("median_oa", "median_no_oa", "p_value")
    }
    add_to_record(out, figures=["figures/groups.png", "table1.csv"], metrics=metrics)
