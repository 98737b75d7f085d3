import json
import shutil
from pathlib import Path

from experiments.jobs import logged

from ovb._workflow import add_to_record
from ovb.knee._steps import draw_predictive

FIGURE = "figures/groups.png"

with logged(snakemake):
    out = snakemake.output
    cohort = json.loads(Path(snakemake.input.cohort).read_text(encoding="utf-8"))
    knees = f"{cohort['subjects']} {'synthetic ' * cohort['synthetic']}knees"
    for fit, copy in zip(map(Path, snakemake.input.fits), out.by_recipe, strict=True):
        title = f"Predictive densities, OA against no OA: {knees}, {fit.name} recipe"
        draw_predictive(
            fit / "predictive.csv", fit / FIGURE, title=title, scale=cohort["scale"], plates=cohort["plates"]
        )
        add_to_record(fit, figures=[FIGURE])
        shutil.copyfile(fit / FIGURE, copy)
        if fit.name == "default":
            shutil.copyfile(fit / FIGURE, out.figure)
            shutil.copyfile(fit / "comparison.csv", out.comparison)
