"""Speed and memory, as ratios from one run, with the accuracy of both sides. Both have one thread.

python benchmarks/speed.py --out benchmarks.csv [--quick] [--only reading,series]

The parts on real images run where OVB_TEST_DATA names their folder. The parts `threads` and `knee_threads`
give both sides two threads, and need an idle machine.
"""

import argparse
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import peers
import real_speed
import studies
from fits import READING, against_exact, against_release, files_of, fit, thread_rows
from numpy_kernels import without_numba
from timing import Row, command, fit_command, in_turns, scratch, timed

from ovb import OnlineVB, Subject
from ovb.data.tables._writing import write_table
from ovb.posterior._posterior import Posterior
from ovb.simulation._distance import total_variation
from ovb.simulation._files import write_simulation
from ovb.simulation._simulation import Simulation, simulate


@contextmanager
def on_disk(model: str, **settings: Any) -> Iterator[tuple[Simulation, Path]]:
    with scratch() as folder:
        study = simulate(model, **settings)
        data = write_simulation(study, folder)
        os.sync()
        yield study, data


def describe(posterior: Posterior, study: Simulation) -> str:
    text = ", ".join(
        f"{name} {value.mean:.5g}" for name, value in posterior.shared.items() if name != "alpha"
    )
    if study.coefficients:
        return f"{text}, TV {total_variation(posterior.predictive['all'], study.marginals()).mean():.3f}"
    thetas = sorted(round(cluster.theta.mean, 2) for cluster in posterior.clusters if cluster.theta)
    return f"{text}, thetas {thetas}"


def reading(shrink: int) -> Iterator[Row]:
    with on_disk("spatial", subjects=400 // shrink, grid=(256 // shrink,) * 2) as (study, data):

        def on_numpy() -> Posterior:
            with without_numba():
                return fit(data)

        files = files_of(data)
        works = [partial(fit, data), on_numpy, partial(peers.read_and_sum, files, 1)]
        works += [partial(peers.two_stage, files, 1)] * bool(find_spec("sklearn"))
        (ours, posterior), (plain, other), (read, _), *staged = in_turns(works, 5)
        row = partial(Row, "example 2", ours=ours, our_accuracy=describe(posterior, study))
        yield row(READING, theirs=read, target="<= 3", our_accuracy=against_exact(posterior, data))
        yield row(
            "NumPy and scipy.sparse", theirs=plain, target="<= 0.25", their_accuracy=describe(other, study)
        )
        for theirs, marginals in staged:
            error = f"TV {total_variation(marginals, study.marginals()).mean():.3f}"
            yield row("least squares, then scikit-learn", theirs=theirs, target="<= 3", their_accuracy=error)
        seconds, megabytes, _ = fit_command(data)
    yield Row("example 2, whole command", "", seconds, target="< 30")
    yield Row("example 2, whole command", "", megabytes, unit="MB", target="< 1000")


def threads(shrink: int) -> Iterator[Row]:
    with on_disk("spatial", subjects=600 // shrink, grid=(512 // shrink,) * 2) as (study, data):
        yield from thread_rows(f"example 2, n = {len(study)}, K = {(512 // shrink) ** 2}", data, "<= 5")


def density(shrink: int) -> Iterator[Row]:
    errors = []
    for seed in range(10 if find_spec("sklearn") else 0):
        with on_disk("spatial", subjects=400 // shrink, grid=(256 // shrink,) * 2, seed=seed) as (
            study,
            data,
        ):
            found = fit(data).predictive["all"], peers.two_stage(files_of(data), 1)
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
                works = partial(fit, data), partial(peers.read_and_sum, files_of(data), 1)
                (ours, posterior), (theirs, _) = in_turns(works, 1)
                layout = "one grid" if masks == "none" else "a mask for each subject"
                work = f"rho {rho}, n = {len(study)}, {layout}"
                yield Row(work, READING, ours, theirs, our_accuracy=describe(posterior, study))


def factors(shrink: int) -> Iterator[Row]:
    with on_disk("factor", subjects=100 // shrink) as (_, data):
        yield against_release("example 4, the factor model", data, "factor", "<= 0.25", turns=5)


def scaling(shrink: int) -> Iterator[Row]:
    def measure(subjects: int, side: int) -> tuple[float, float, str]:
        with on_disk("spatial", subjects=subjects // shrink, grid=(side // shrink,) * 2) as (study, data):
            seconds, posterior = in_turns([partial(fit, data)])[0]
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
        (ours, posterior), (each, (steps, noise)) = in_turns(works, 1)
    mixing, thetas = timed(lambda: peers.theta_clusters(steps))
    accuracy = f"noise_precision {1 / noise:.3g}, thetas {np.round(thetas, 1).tolist()}"
    against = "statsmodels for each series, then a mixture (a tenth timed)"
    yield Row(
        "example 1",
        against,
        ours,
        10 * each + mixing,
        "s",
        "<= 0.01",
        describe(posterior, study),
        accuracy,
    )


def million(shrink: int) -> Iterator[Row]:
    def measure(subjects: int) -> tuple[float, float, float, str]:
        with scratch() as folder:
            data = studies.short_series(folder, subjects // shrink**2)
            works = (
                partial(fit_command, data, "regression", "--formula", "1 + time"),
                partial(pd.read_csv, data),
            )
            (seconds, (_, megabytes, summary)), (read, _) = in_turns(works)
        found = [f"{effect['term']} {effect['estimate']:.4f}" for effect in summary["effects"]]
        weights = [round(cluster["weight"], 3) for cluster in summary["clusters"]]
        return seconds, megabytes, read, f"weights {weights}, {', '.join(found)}"

    few, many, most = map(measure, (20_000, 200_000, 1_000_000))
    work = "1,000,000 series of 10 values, whole command"
    yield Row(work, "pandas.read_csv", most[0], most[2], "s", "<= 25", most[3])
    yield Row(work, "", most[1], unit="MB", target="< 2000")
    yield Row("200,000 such series", "20,000", many[0], few[0], "s", "<= 11", many[3], few[3])


def fit_subjects(subjects: list[Subject]) -> Posterior:
    return OnlineVB("spatial", threads=1).fit(subjects).posterior_


def samplers(shrink: int) -> Iterator[Row]:
    if not find_spec("numpyro"):
        return
    for name, side, field in (("a CAR field", 50, {"rho": 0.9, "tau": 4}), ("example 2", 256, {})):
        study = simulate("spatial", subjects=400 // shrink, grid=(side // shrink,) * 2, **field)
        subjects = study.subjects()
        ours, posterior = in_turns([partial(fit_subjects, subjects)])[0]
        first, again, found = peers.numpyro_fit(subjects)
        row = partial(Row, f"{name} in memory, n = {len(study)}, K = {subjects[0].y.shape[1]}", ours=ours)
        accuracy = {"our_accuracy": describe(posterior, study), "their_accuracy": found}
        yield row("NumPyro NUTS in the eigenbasis, with its compiling", theirs=first, **accuracy)
        yield row("NumPyro NUTS in the eigenbasis, run again", theirs=again, **accuracy)


def commands(shrink: int) -> Iterator[Row]:
    yield Row("ovb --help", "", in_turns([partial(command, "--help")])[0][0], target="< 0.5")
    with on_disk("spatial", subjects=30, grid=(16, 16)) as (_, data):
        yield Row("a second small ovb fit", "", in_turns([partial(fit_command, data)])[0][0], target="< 5")


def first_fit(shrink: int) -> Iterator[Row]:
    with (
        on_disk("spatial", subjects=30, grid=(40, 40), visits=4, trend=True) as (_, data),
        scratch() as cache,
        patch.dict(os.environ, NUMBA_CACHE_DIR=str(cache)),
    ):
        first, second = (fit_command(data, "spatial", "--formula", "1 + time")[0] for _ in range(2))
    yield Row("compiling for the first spatial fit", "", first - second, target="<= 20")


def full_size(shrink: int) -> Iterator[Row]:
    grid = tuple(side // shrink for side in (384, 384, 160))
    with on_disk("spatial", subjects=3, visits=4, grid=grid) as (_, data):
        seconds, megabytes, summary = fit_command(data)
    noise = summary["noise_precision"]["mean"]
    work = f"3 subjects of {' x '.join(map(str, grid))}, 4 visits, whole command"
    yield Row(work, "", megabytes, unit="MB", target="< 4000", our_accuracy=f"noise_precision {noise:.5g}")
    yield Row(work, "", seconds)


def main() -> None:
    simulated = [
        commands,
        first_fit,
        reading,
        threads,
        density,
        smooth,
        factors,
        scaling,
        series,
        million,
        full_size,
    ]
    parts = {part.__name__: part for part in (*real_speed.PARTS, *simulated, samplers)}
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
