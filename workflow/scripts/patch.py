from pathlib import Path

from experiments.jobs import logged
from experiments.patch import run

with logged(snakemake):
    settings = snakemake.params.settings | {"threads": snakemake.threads}
    run(Path(snakemake.input[0]), Path(snakemake.output.fit).parent, settings)
