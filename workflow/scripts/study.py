from pathlib import Path

from experiments.jobs import logged
from experiments.study import compare

from ovb._workflow import fit_shard, merge_shards, run_fit, start_shards

with logged(snakemake):
    given, params, out = snakemake.input, snakemake.params, Path(snakemake.output[0])
    data = Path(given.data, "data.csv") if params.synthetic else Path(given.data)
    name, tags = "simulated study" if params.synthetic else data.name, {"experiment": "study"}
    settings = params.settings | {"threads": snakemake.threads}
    if params.step == "whole":
        run_fit(data, out, settings, name=f"{name}, whole", tags=tags)
    elif params.step == "start":
        start_shards(data, settings, out)
    elif params.step == "shard":
        fit_shard(data, settings, Path(given.start), int(snakemake.wildcards.shard) - 1, params.shards, out)
    else:
        shards = [Path(shard) for shard in given.shards]
        merge_shards(data, settings, Path(given.start), shards, out, name=f"{name}, in shards", tags=tags)
        if given.whole:
            compare(Path(given.whole), out, Path(snakemake.output.comparison))
