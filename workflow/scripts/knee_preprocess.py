import logging
from pathlib import Path

import SimpleITK as sitk
from experiments.jobs import logged

from ovb.knee._preprocess import preprocess_batch
from ovb.knee._records import Selection
from ovb.knee._settings import PreprocessSettings

with logged(snakemake):
    logging.basicConfig(format="%(asctime)s %(message)s", force=True)
    logging.getLogger("ovb").setLevel(logging.INFO)
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(snakemake.threads)
    preprocess_batch(
        Selection.load(Path(snakemake.input.selection)),
        PreprocessSettings.parse(snakemake.params.settings),
        Path(snakemake.output[0]),
        int(snakemake.wildcards.batch),
        snakemake.params.batches,
    )
