from pathlib import Path

from experiments.jobs import logged
from experiments.report import write_parent_run, write_report

with logged(snakemake):
    results = Path(snakemake.output.page).parent
    write_report(results, list(map(Path, snakemake.input.answers)), Path(snakemake.input.template))
    write_parent_run(results, list(map(Path, snakemake.input.answers)), Path(snakemake.output.run, "report"))
