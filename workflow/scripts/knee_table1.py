from pathlib import Path

from experiments.jobs import logged

from ovb.knee._steps import table1

with logged(snakemake):
    table = table1(Path(snakemake.input[0]), Path(snakemake.output[0]), synthetic=snakemake.params.synthetic)
    print(table.to_string(index=False))
