from pathlib import Path

from experiments.fertility import run
from experiments.jobs import logged

with logged(snakemake):
    params = snakemake.params
    run(Path(snakemake.output.fit).parent, params.countries or None, params.recipe, snakemake.threads)
