"""Kill fits at random moments, and starve them of disk, then check that --resume loses nothing.

    python benchmarks/resume.py [--kills 20] [--subjects 400] [--grid 64]

Each fit is a forked process that has already imported everything, so the kills fall on the fit and on the
writing of its results. Every other one writes over an earlier result, which must stay whole.
"""

import argparse
import json
import multiprocessing
import resource
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

from ovb.cli._main import main as ovb
from ovb.runs._run import run_fit
from ovb.simulation._files import write_simulation
from ovb.simulation._simulation import simulate

SETTINGS = {"model": "spatial", "threads": 1}


def numbers(folder):
    if not (folder / "summary.json").exists():
        return None
    summary = json.loads((folder / "summary.json").read_text()) | {"seconds": None}
    return summary, (folder / "subjects.csv").read_bytes(), (folder / "predictive.csv").read_bytes()


def fit_in_child(data, out, *flags, kill_after=None, file_limit=None):
    """The exit status. A limit on the size of files makes writes fail as they do on a full disk."""

    def fit():
        if file_limit:
            resource.setrlimit(resource.RLIMIT_FSIZE, (file_limit, file_limit))
        ovb(["fit", str(data), "--model", "spatial", "--threads", "1", "--quiet", "--out", str(out), *flags])

    child = multiprocessing.get_context("fork").Process(target=fit)
    child.start()
    child.join(kill_after)
    child.kill()
    child.join()
    return child.exitcode


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in {"kills": 20, "subjects": 400, "grid": 64, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        study = simulate(
            "spatial", subjects=options.subjects, grid=(options.grid,) * 2, rho=0.9, masks="ragged"
        )
        data = write_simulation(study, root / "study")
        half = data.with_name("half.csv")
        half.write_text("".join(data.read_text().splitlines(keepends=True)[: 1 + len(study) // 2]))
        run_fit(half, root / "earlier", SETTINGS)
        seconds = run_fit(data, root / "whole", SETTINGS).record["seconds"]["total"]
        expected, size = numbers(root / "whole"), (root / "whole/posterior.npz").stat().st_size
        moments = np.sort(np.random.default_rng(options.seed).uniform(0, seconds, options.kills))
        trials = [{"kill_after": round(moment, 3)} for moment in moments.tolist()]
        trials += [{"file_limit": int(share * size)} for share in (0.02, 0.5, 0.8, 0.99)]
        failures = 0
        for number, trial in enumerate(trials):
            out = root / "trial"
            shutil.rmtree(out, ignore_errors=True)
            if number % 2:
                shutil.copytree(root / "earlier", out)
            before = numbers(out)
            status = fit_in_child(data, out, **trial)
            saved, intact = (out / "unfinished/checkpoint.npz").exists(), numbers(out) in (before, expected)
            same = fit_in_child(data, out, "--resume") == 0 and numbers(out) == expected
            failures += not (intact and same)
            print(f"{trial}: status {status}, checkpoint {saved}, intact {intact}, resumed exactly {same}")
    print(
        f"{len(trials) - failures} of {len(trials)} trials lost nothing; the whole fit takes {seconds:.1f} s"
    )
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
