from pathlib import Path

from experiments.jobs import logged
from experiments.study import StudyFit, compare

with logged(snakemake):
    given, params, out = snakemake.input, snakemake.params, Path(snakemake.output[0])
    synthetic = Path(given.data).is_dir()
    data = Path(given.data, "data.csv") if synthetic else Path(given.data)
    fit = StudyFit(data, params.settings, snakemake.threads, synthetic=synthetic)
    if params.step == "whole":
        fit.whole(out)
    elif params.step == "start":
        fit.start(out)
    elif params.step == "shard":
        fit.shard(Path(given.start), int(snakemake.wildcards.shard) - 1, params.shards, out)
    else:
        fit.merge(Path(given.start), [Path(shard) for shard in given.shards], out)
        if given.whole:
            compare(Path(given.whole), out, Path(snakemake.output.comparison))
