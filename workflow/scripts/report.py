from pathlib import Path

from experiments.jobs import logged
from experiments.knee_claims import Knee
from experiments.outcomes import Outcomes
from experiments.report import write_report
from experiments.tracking import fit_folders

from ovb.knee._steps import planted_subgroup

with logged(snakemake):
    given, results = snakemake.input, Path(snakemake.output.page).parent
    fits = {}
    for folder in map(Path, given.fits):
        fits.setdefault(folder.parents[1].name, Outcomes()).extend(Outcomes.read([folder]))
    knee = Knee.read(results / "knee", {folder.name: folder for folder in fit_folders(given.knee_fits)})
    params, template = snakemake.params, Path(given.template)
    planted = planted_subgroup(params.cohort) if params.cohort else set()
    shards = bool(given.shards)
    write_report(
        results, fits, knee, params.recipes, template, shards=shards, patch=params.patch, planted=planted
    )
