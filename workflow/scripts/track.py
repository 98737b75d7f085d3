import sys
from pathlib import Path

from experiments.jobs import logged
from experiments.tracking import track

from ovb._workflow import TrackingError

try:
    with logged(snakemake):
        receipt = Path(snakemake.output[0])
        track([snakemake.input.answers, *snakemake.input.fits], snakemake.params.uri, receipt)
except TrackingError as error:
    sys.exit(f"error: {error}\nThe fits are safe. Run snakemake again to log them.")
