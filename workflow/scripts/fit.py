from pathlib import Path

from experiments.fitting import run_job
from experiments.jobs import logged
from experiments.plan import Fit

with logged(snakemake):
    fits = [Fit(**fields) for fields in snakemake.params.fits]
    images = Path(snakemake.input.images) if snakemake.input.get("images") else None
    run_job(fits, Path(snakemake.output[0]), snakemake.threads, images)
