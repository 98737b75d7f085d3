from pathlib import Path

from experiments.jobs import logged
from experiments.patch_figure import run

with logged(snakemake):
    run(Path(snakemake.input.images), Path(snakemake.input.fit), Path(snakemake.output[0]))
