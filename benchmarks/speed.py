"""Speed and memory, as ratios from one run, with the accuracy of both sides. Run it on an idle machine.

python benchmarks/speed.py --out benchmarks.csv [--quick] [--only reading,series]
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import peers
from numpy_kernels import without_numba
from scipy.ndimage import gaussian_filter

from ovb import Graph, OnlineVB, Subject, read_study
from ovb._posterior import Posterior
from ovb.data._tables import write_table
from ovb.simulation._distance import total_variation
from ovb.simulation._files import write_simulation
from ovb.simulation._simulation import Simulation, simulate


class Row(NamedTuple):
    work: str
    against: str
    ours: float
    theirs: float | None = None
    unit: str = "s"
    target: str = ""
    our_accuracy: str = ""
    their_accuracy: str = ""


def in_turns(works: Sequence[Callable[[], Any]], repeats: int = 3) -> list[tuple[float, Any]]:
    """Each one's median wall time and result. They take turns, so that a busy spell slows all alike."""
    results, times = [work() for work in works], np.empty((repeats, len(works)))
    for repeat, place in np.ndindex(times.shape):
        began = time.perf_counter()
        works[place]()
        times[repeat, place] = time.perf_counter() - began
    return list(zip(np.median(times, axis=0).tolist(), results, strict=True))


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    return in_turns([work], repeats)[0]


@contextmanager
def on_disk(model: str, **settings: Any) -> Iterator[tuple[Simulation, Path]]:
    with tempfile.TemporaryDirectory() as folder:
        study = simulate(model, **settings)
        data = write_simulation(study, Path(folder))
        os.sync()
        yield study, data


def fit(data: Path, model: str = "spatial", threads: int | None = None) -> Posterior:
    return OnlineVB(model, threads=threads).fit(read_study(data, model)).posterior_


def images(data: Path) -> list[Path]:
    return [data.parent / name for name in pd.read_csv(data)["image"]]


def describe(posterior: Posterior, study: Simulation) -> str:
    text = ", ".join(
        f"{name} {value.mean:.5g}" for name, value in posterior.shared.items() if name != "alpha"
    )
    if study.coefficients:
        return f"{text}, TV {total_variation(posterior.predictive['all'], study.marginals()).mean():.3f}"
    thetas = sorted(round(cluster.theta.mean, 2) for cluster in posterior.clusters if cluster.theta)
    return f"{text}, thetas {thetas}"


def command(*arguments: Any) -> tuple[float, float]:
    """The wall time and peak memory in MB of `ovb ARGUMENTS`. A small parent keeps ours out of the count."""
    code = "import resource, subprocess as s, sys; s.run(sys.argv[1:], check=True, stdout=s.DEVNULL)"
    code += "; print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    line = [sys.executable, "-S", "-c", code, sys.executable, "-m", "ovb", *map(str, arguments)]
    began = time.perf_counter()
    kilobytes = subprocess.run(line, check=True, capture_output=True).stdout
    return time.perf_counter() - began, int(kilobytes) / 1000


def fit_command(data: Path) -> tuple[float, float]:
    shutil.rmtree(data.parent / "fit", ignore_errors=True)
    return command("fit", data, "--model", "spatial", "--out", data.parent / "fit")


def example_2(study: Simulation, data: Path, work: str) -> Iterator[Row]:
    files = images(data)

    def on_numpy() -> Posterior:
        with without_numba():
            return fit(data, threads=2)

    works = [partial(fit, data, threads=2), partial(fit, data, threads=1), on_numpy]
    works += [lambda: [peers.voxels(path).sum() for path in files]]
    works += [partial(peers.two_stage, files)] * bool(find_spec("sklearn"))
    (ours, posterior), (one, alone), (plain, other), (read, _), *staged = in_turns(works, 7)
    row = partial(Row, work, ours=ours, our_accuracy=describe(posterior, study))
    yield row("nibabel: read and sum", theirs=read, target="<= 5")
    yield row("NumPy and scipy.sparse", theirs=plain, target="<= 0.25", their_accuracy=describe(other, study))
    for theirs, marginals in staged:
        error = f"TV {total_variation(marginals, study.marginals()).mean():.3f}"
        yield row("least squares, then scikit-learn", theirs=theirs, target="<= 3", their_accuracy=error)
    same = "identical" if posterior.summary() == alone.summary() else describe(alone, study)
    yield row("one thread", theirs=one, target="<= 0.625" * (len(study) == 600), their_accuracy=same)
    seconds, megabytes = fit_command(data)
    yield Row(f"{work}, whole command", "", seconds, target="< 30" * (len(study) == 400))
    yield Row(f"{work}, whole command", "", megabytes, unit="MB", target="< 1000")


def reading(shrink: int) -> Iterator[Row]:
    for subjects, side in ((400, 256), (600, 512)):
        with on_disk("spatial", subjects=subjects // shrink, grid=(side // shrink,) * 2) as (study, data):
            yield from example_2(study, data, f"example 2, n = {len(study)}, K = {(side // shrink) ** 2}")


def density(shrink: int) -> Iterator[Row]:
    errors = []
    for seed in range(10 if find_spec("sklearn") else 0):
        with on_disk("spatial", subjects=400 // shrink, grid=(256 // shrink,) * 2, seed=seed) as (
            study,
            data,
        ):
            found = fit(data).predictive["all"], peers.two_stage(images(data))
            errors.append([total_variation(marginals, study.marginals()).mean() for marginals in found])
    if errors:
        ours, theirs = np.median(errors, axis=0)
        yield Row(
            "example 2, median of 10 seeds", "least squares, then scikit-learn", ours, theirs, "TV", "< 1"
        )


def smooth(shrink: int) -> Iterator[Row]:
    for masks in ("none", "ragged"):
        for rho in (0.99, 0.999):
            settings = {"subjects": 100 // shrink, "grid": (256 // shrink,) * 2, "rho": rho, "masks": masks}
            with on_disk("spatial", **settings) as (study, data):
                ours, posterior = timed(lambda data=data: fit(data), 1)
                theirs, _ = timed(lambda data=data: [peers.voxels(path).sum() for path in images(data)])
                layout = "one grid" if masks == "none" else "a mask for each subject"
                work = f"rho {rho}, n = {len(study)}, {layout}"
                yield Row(
                    work, "nibabel: read and sum", ours, theirs, our_accuracy=describe(posterior, study)
                )


def blurred(shrink: int) -> Iterator[Row]:
    """Images like real scans, which are smoother than any CAR field, so that rho goes to its limit."""
    rng, shape, subjects = np.random.default_rng(0), (40 // shrink, 64, 64), []
    for _ in range(24 // shrink):
        outline, field = (gaussian_filter(rng.normal(size=shape), width) for width in (5, 2))
        mask = outline > np.median(outline)
        y = 3 * field[mask] / field.std() + rng.normal(size=(4, mask.sum())) + rng.normal(size=(4, 1))
        subjects.append(Subject(y.astype(np.float32), graph=Graph.grid(mask)))
    ours, posterior = timed(lambda: OnlineVB("spatial").fit(subjects).posterior_, 1)
    found = ", ".join(f"{name} {posterior.shared[name].mean:.5g}" for name in ("noise_precision", "rho"))
    work = f"blurred volumes in memory, n = {len(subjects)}, K = {mask.sum()}, a mask for each subject"
    yield Row(work, "", ours, our_accuracy=found)


def scaling(shrink: int) -> Iterator[Row]:
    def measure(subjects: int, side: int) -> tuple[float, float, str]:
        with on_disk("spatial", subjects=subjects // shrink, grid=(side // shrink,) * 2) as (study, data):
            seconds, posterior = timed(lambda: fit(data))
            return seconds, fit_command(data)[1], describe(posterior, study)

    base, longer, wider = measure(400, 256), measure(4000, 256), measure(400, 810)
    yield Row("10 times the subjects", "example 2", longer[0], base[0], "s", "<= 11", longer[2], base[2])
    yield Row("10 times the subjects", "example 2", longer[1], base[1], "MB", "<= 1.15")
    yield Row("10 times the voxels", "example 2", wider[0], base[0], "s", "<= 13", wider[2], base[2])


def series(shrink: int) -> Iterator[Row]:
    if not (find_spec("sklearn") and find_spec("statsmodels")):
        return
    with on_disk("temporal", subjects=10_000 // shrink) as (study, data):
        sample = [study.read(index).y[:, 0] for index in range(len(study) // 10)]
        works = [partial(fit, data, "temporal"), partial(peers.local_levels, sample)]
        (ours, posterior), (each, (steps, noise)) = in_turns(works, 5)
    mixing, thetas = timed(lambda: peers.theta_clusters(steps), 1)
    accuracy = f"noise_precision {1 / noise:.3g}, thetas {np.round(thetas, 1).tolist()}"
    against = "statsmodels for each series, then a mixture (a tenth timed)"
    yield Row(
        "example 1", against, ours, 10 * each + mixing, "s", "<= 0.01", describe(posterior, study), accuracy
    )


def samplers(shrink: int) -> Iterator[Row]:
    study = simulate("spatial", subjects=400 // shrink, grid=(50 // shrink,) * 2, rho=0.9, tau=4)
    subjects, truth = study.subjects(), {"noise_precision": 1, "tau": 4, "rho": 0.9}
    ours, posterior = timed(lambda: OnlineVB("spatial").fit(subjects).posterior_)
    # As accurate: no further from the truth than we are, or than two posterior standard deviations.
    allowed = {
        name: max(abs(found.mean - truth[name]), (found.upper - found.lower) / 2)
        for name, found in posterior.shared.items()
        if name in truth
    }
    for method in ("SVI", "NUTS") if find_spec("numpyro") else ():
        for spent, values in peers.numpyro_estimates(subjects, method):
            reached = all(abs(values[name] - truth[name]) <= allowed[name] for name in truth)
            if reached or spent > 120 / shrink**2:
                break
        accuracy = ", ".join(f"{name} {value:.4g}" for name, value in values.items())
        accuracy += "" if reached else "; stopped at the time limit, not yet as accurate"
        work = f"spatial, n = {len(study)}, K = {subjects[0].y.shape[1]}"
        yield Row(
            work, f"NumPyro {method}", ours, spent, "s", "<= 0.01", describe(posterior, study), accuracy
        )


def commands(shrink: int) -> Iterator[Row]:
    yield Row("ovb --help", "", timed(lambda: command("--help"))[0], target="< 0.5")
    with on_disk("spatial", subjects=30, grid=(16, 16)) as (_, data):
        yield Row("a second small ovb fit", "", timed(lambda: fit_command(data))[0], target="< 5")


def full_size(shrink: int) -> Iterator[Row]:
    grid = tuple(side // shrink for side in (384, 384, 160))
    with on_disk("spatial", subjects=3, visits=4, grid=grid) as (_, data):
        seconds, megabytes = fit_command(data)
        noise = json.loads((data.parent / "fit/summary.json").read_text())["noise_precision"]["mean"]
    work = f"3 subjects of {' x '.join(map(str, grid))}, 4 visits, whole command"
    yield Row(work, "", megabytes, unit="MB", target="< 4000", our_accuracy=f"noise_precision {noise:.5g}")
    yield Row(work, "", seconds)


def main() -> None:
    parts = {
        part.__name__: part
        for part in (commands, reading, density, smooth, blurred, scaling, series, full_size, samplers)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--quick", action="store_true", help="small sizes, at which the targets do not apply")
    parser.add_argument("--only", default=",".join(parts), help="some of: %(default)s")
    arguments, rows = parser.parse_args(), []
    for name in arguments.only.split(","):
        for row in parts[name](8 if arguments.quick else 1):
            ratio = row.theirs and row.ours / row.theirs
            rows.append(row._asdict() | {"ratio": ratio})
            print(
                *(f"{value:.4g}" if isinstance(value, float) else value for value in rows[-1].values()),
                sep=" | ",
                flush=True,
            )
    write_table(pd.DataFrame(rows), arguments.out)


if __name__ == "__main__":
    main()
