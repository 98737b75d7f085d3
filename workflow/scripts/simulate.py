from pathlib import Path

from experiments.jobs import logged

from ovb.simulation._files import write_simulation
from ovb.simulation._simulation import simulate

with logged(snakemake):
    print(write_simulation(simulate(**snakemake.params.study), Path(snakemake.output[0])))
