from pathlib import Path

from experiments.figures import summarise
from experiments.jobs import logged
from experiments.outcomes import Outcomes

with logged(snakemake):
    folder = Path(snakemake.output[0]).parent
    summarise(folder.name, Outcomes.read(snakemake.input.fits), folder)
