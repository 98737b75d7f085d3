import sys
from pathlib import Path

from experiments.jobs import logged

from ovb.knee._steps import check

with logged(snakemake):
    given, out = snakemake.input, Path(snakemake.output.manifest).parent
    cohort = check(snakemake.params.settings, Path(given.selection), map(Path, given.batches), out)
print(
    f"{'Synthetic knee' if cohort['synthetic'] else 'Knee'} study: {cohort['subjects']} subjects analysed, "
    f"{cohort['counts']['excluded']} excluded. See {out / 'qc.html'}.",
    file=sys.stderr,
)
