from pathlib import Path

from experiments.jobs import logged

from ovb.knee._steps import select

with logged(snakemake):
    select(snakemake.params.settings, Path(snakemake.output[0]))
