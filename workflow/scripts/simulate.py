from pathlib import Path

from experiments.jobs import logged

from ovb._workflow import Simulation, SimulationOptions, write_simulation

with logged(snakemake):
    study = Simulation(SimulationOptions.parse(snakemake.params.study))
    print(write_simulation(study, Path(snakemake.output[0])))
