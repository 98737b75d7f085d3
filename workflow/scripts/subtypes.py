from pathlib import Path

from experiments.jobs import logged
from experiments.subtypes import run

with logged(snakemake):
    run(Path(snakemake.input.images), Path(snakemake.output.table).parent, snakemake.threads)
