"""The parts of speed.py that need real images."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial, wraps
from multiprocessing import get_context
from pathlib import Path

import peers
import studies
from fits import READING, against_exact, against_release, files_of, fit
from timing import Row, in_turns, scratch

Part = Callable[[int], Iterator[Row]]
PARTS: list[Part] = []


def _part(rows: Callable[[Path, int], Iterator[Row]]) -> None:
    @wraps(rows)
    def part(shrink: int) -> Iterator[Row]:
        if data := studies.real_data():
            yield from rows(data, shrink)
        else:
            print(f"{rows.__name__}: skipped, because OVB_TEST_DATA is not set")

    PARTS.append(part)


def _against_reading(work: str, manifest: Path, target: str) -> Iterator[Row]:
    """With one thread on each side, and then with two."""
    sides = partial(fit, manifest), partial(peers.read_and_sum, files_of(manifest))
    works = [partial(side, threads=threads) for threads in (1, 2) for side in sides]
    (one, alone), (read_alone, _), (two, posterior), (read, _) = in_turns(works)
    same = "identical to one thread" if alone.summary() == posterior.summary() else "NOT AS WITH ONE THREAD"
    yield Row(f"{work}, one thread", READING, one, read_alone, "s", target, against_exact(alone, manifest))
    yield Row(f"{work}, two threads", READING, two, read, "s", target, same)


def _fit_alone(manifest: Path) -> None:
    fit(manifest, threads=1)


def _thread_gain(manifest: Path) -> Iterator[Row]:
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        works = [partial(fit, manifest, threads=threads) for threads in (2, 1)]
        timings = in_turns([*works, lambda: list(pool.map(_fit_alone, [manifest] * 2))], 7)
    two, one, both = (seconds for seconds, _ in timings)
    yield Row("knee pieces, two threads", "one thread", two, one, "s", "<= 0.625, or the next")
    yield Row("knee pieces, two threads", "half of two fits in two processes", two, both / 2, "s", "<= 1.11")


@_part
def knees(data: Path, shrink: int) -> Iterator[Row]:
    count = 100 // shrink
    for name, own, suffix, target in (
        ("one mask", False, ".nii", "<= 12"),
        ("a mask for each subject", True, ".nii", "<= 20"),
        ("one mask, as .nii.gz", False, ".nii.gz", "<= 2"),
    ):
        with scratch() as folder:
            manifest = studies.knee_pieces(data, folder, count, own_masks=own, suffix=suffix)
            os.sync()
            yield from _against_reading(f"{count} knee pieces, {name}", manifest, target)
            if name == "one mask":
                yield from _thread_gain(manifest)


@_part
def contrasts(data: Path, _: int) -> Iterator[Row]:
    yield against_release("30 fMRI contrasts", data / "contrasts/manifest.csv", "spatial", "<= 0.067")


@_part
def oai(data: Path, shrink: int) -> Iterator[Row]:
    count = max(8 // shrink, 2)
    with scratch() as folder:
        manifest, reading = studies.oai_knees(data, folder, count), {"formula": studies.OAI_FORMULA}
        yield against_release(
            f"{count} knees at the OAI's resolution", manifest, "spatial", "<= 0.05", reading
        )


@_part
def batch_and_regions(data: Path, shrink: int) -> Iterator[Row]:
    count = max(16 // shrink, 4)
    with scratch() as folder:
        manifest = studies.knee_pieces(data, folder, count, own_masks=False)
        yield against_release(f"{count} knee pieces, batch", manifest, "spatial", "", method="batch")
        table, graph = studies.knee_regions(data, folder, 100 // shrink)
        work = f"{100 // shrink} knee slices as a table, with a GAL graph"
        yield against_release(work, table, "spatial", "", {"graph": str(graph)})
