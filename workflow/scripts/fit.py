from pathlib import Path

from experiments.jobs import logged
from experiments.outcomes import Outcomes
from experiments.plan import Fit

with logged(snakemake):
    given, out = snakemake.input, Path(snakemake.output[0])
    fits = [Fit(**fields) for fields in snakemake.params.fits]
    earlier = Outcomes.read([given.batch] if given.get("batch") else [])
    if fits and fits[0].data:
        from experiments.own_data import run_job

        run_job(fits, out, snakemake.threads, earlier)
    else:
        from experiments.fitting import run_job

        run_job(fits, out, snakemake.threads, Path(given.images) if given.get("images") else None, earlier)
