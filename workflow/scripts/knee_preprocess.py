import logging
from pathlib import Path

from experiments.jobs import logged

from ovb.knee._steps import preprocess

with logged(snakemake):
    logging.basicConfig(format="%(asctime)s %(message)s", force=True)
    logging.getLogger("ovb").setLevel(logging.INFO)
    preprocess(
        snakemake.params.settings,
        Path(snakemake.input.selection),
        Path(snakemake.output[0]),
        batch=int(snakemake.wildcards.batch),
        batches=snakemake.params.batches,
        code=snakemake.params.code,
        threads=snakemake.threads,
    )
