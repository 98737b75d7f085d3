from pathlib import Path

from experiments.jobs import logged

from ovb.knee._cohort import select_cohort
from ovb.knee._settings import KneeSettings

with logged(snakemake):
    select_cohort(KneeSettings.parse(snakemake.params.settings)).save(Path(snakemake.output[0]))
