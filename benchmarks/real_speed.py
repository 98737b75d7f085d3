"""The parts of speed.py that need real images."""

import os
from collections.abc import Callable, Iterator
from functools import partial, wraps
from pathlib import Path

import peers
import studies
from fits import READING, against_exact, against_release, files_of, fit, thread_rows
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


@_part
def knees(data: Path, shrink: int) -> Iterator[Row]:
    count = 100 // shrink
    for name, own, suffix, target in (
        ("one mask", False, ".nii", "<= 5"),
        ("a mask for each subject", True, ".nii", "<= 10"),
        ("one mask, as .nii.gz", False, ".nii.gz", "<= 2"),
    ):
        with scratch() as folder:
            manifest = studies.knee_pieces(data, folder, count, own_masks=own, suffix=suffix)
            os.sync()
            works = partial(fit, manifest), partial(peers.read_and_sum, files_of(manifest), 1)
            (ours, posterior), (read, _) = in_turns(works)
            accuracy = against_exact(posterior, manifest)
            yield Row(f"{count} knee pieces, {name}", READING, ours, read, "s", target, accuracy)


@_part
def knee_threads(data: Path, shrink: int) -> Iterator[Row]:
    with scratch() as folder:
        manifest = studies.knee_pieces(data, folder, 100 // shrink, own_masks=False)
        os.sync()
        yield from thread_rows(f"{100 // shrink} knee pieces, one mask", manifest, "<= 5")
    count, reading = 32 // shrink, {"formula": studies.OAI_FORMULA}
    with scratch() as folder:
        manifest = studies.oai_knees(data, folder, count)
        os.sync()
        yield from thread_rows(f"{count} knees at the OAI's resolution", manifest, "", 1, reading=reading)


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
    count = max(8 // shrink, 4)
    with scratch() as folder:
        manifest = studies.knee_pieces(data, folder, count, own_masks=False)
        yield against_release(f"{count} knee pieces, batch", manifest, "spatial", "", method="batch")
        table, graph = studies.knee_regions(data, folder, 100 // shrink)
        work = f"{100 // shrink} knee slices as a table, with a GAL graph"
        yield against_release(work, table, "spatial", "", {"graph": str(graph)})
