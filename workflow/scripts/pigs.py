from pathlib import Path

from experiments.jobs import logged
from experiments.pigs import run

with logged(snakemake):
    run(Path(snakemake.output.fit).parent, snakemake.threads)
