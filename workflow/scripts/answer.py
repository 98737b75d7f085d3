import sys
from pathlib import Path

from experiments.answers import Basis, write_answer
from experiments.jobs import logged
from experiments.redrawing import redraw

with logged(snakemake):
    params, out = snakemake.params, Path(snakemake.output[0])
    results, answers = out.parents[1], {}
    jobs, files = (
        list(dict.fromkeys(Path(path).relative_to(results).as_posix() for path in paths))
        for paths in (snakemake.input.fits, snakemake.input.files)
    )
    for name in dict.fromkeys(job.partition("/")[0] for job in jobs):
        own_jobs, own_files = (
            [path for path in paths if path.startswith(f"{name}/")] for paths in (jobs, files)
        )
        for job in own_jobs:
            data, settings = params.tables.get(job) or params.tables.get(name, ("", {}))
            redraw(results / job, params.drawing, Path(data.replace("<results>", str(results))), settings)
        answers[name] = write_answer(
            Basis(name, params.settings[name], own_jobs, own_files), results, out / name
        )
if "ablations" in answers:
    print(*answers["ablations"], sep="\n", file=sys.stderr)
