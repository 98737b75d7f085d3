from pathlib import Path

from experiments.jobs import logged

from ovb.knee._steps import synthesize_images, synthesize_tables

with logged(snakemake):
    settings, out = snakemake.params.settings, Path(snakemake.output[0])
    if package := snakemake.wildcards.get("package"):
        synthesize_images(settings, out, int(package), snakemake.params.packages)
    else:
        synthesize_tables(settings, out)
