from pathlib import Path

from experiments.jobs import logged
from experiments.patch_figure import draw_subtypes

with logged(snakemake):
    draw_subtypes(Path(snakemake.input.images), Path(snakemake.input.fit), Path(snakemake.output[0]))
