import sys
from pathlib import Path

from experiments.jobs import logged

from ovb.knee._collect import collect
from ovb.knee._records import Selection
from ovb.knee._settings import KneeSettings

with logged(snakemake):
    out, selection = Path(snakemake.output.manifest).parent, Selection.load(Path(snakemake.input.selection))
    settings = KneeSettings.parse(snakemake.params.settings)
    cohort = collect(selection, map(Path, snakemake.input.batches), settings, out)
print(
    f"{'Synthetic knee' if cohort['synthetic'] else 'Knee'} study: {cohort['subjects']} subjects analysed, "
    f"{cohort['left_out']} left out. See {out / 'qc.html'}.",
    file=sys.stderr,
)
