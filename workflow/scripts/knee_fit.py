from pathlib import Path

from experiments.jobs import logged
from experiments.knee_study import run

with logged(snakemake):
    given, params, out = snakemake.input, snakemake.params, Path(snakemake.output[0])
    options = params.options | {"threads": snakemake.threads}
    run(Path(given.manifest), Path(given.table1), Path(given.cohort), out, options, params.study)
