from pathlib import Path

from experiments.figures import fertility, summarise
from experiments.jobs import logged
from experiments.outcomes import Outcomes

with logged(snakemake):
    folder = Path(snakemake.output[0]).parent
    if folder.name == "fertility":
        fertility(folder)
    else:
        summarise(folder.name, Outcomes.read(snakemake.input.fits), folder)
