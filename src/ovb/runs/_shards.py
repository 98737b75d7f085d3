"""One online fit as three kinds of job that leave files: a warm start, shards, and their merger."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ovb._estimator import OnlineVB, departures, make_first_pass, restored, snapshot
from ovb.inference._sharding import merged_stream, shard_stream, warmed_stream
from ovb.inference._threads import thread_count
from ovb.storage._archive import read, write
from ovb.study._sources import LazySubjects
from ovb.study._subject import Source


def warm_start(estimator: OnlineVB, subjects: Sequence[Source], out: Path) -> None:
    """In a common space this job also makes the first pass: every shard needs the mean image."""
    provenance = subjects.provenance() if isinstance(subjects, LazySubjects) else None
    make_first_pass(estimator, subjects, out.parent)
    saved, threads = snapshot(estimator), thread_count(estimator.get_params()["threads"])
    stream = warmed_stream(saved.options, departures(estimator, subjects), threads)
    write(out, replace(saved, stream=stream, provenance=provenance))


def fit_shard(
    start: Path, subjects: Sequence[Source], index: int, count: int, out: Path, threads: int | None = None
) -> None:
    saved = read(start)
    stream = shard_stream(
        saved.stream, departures(restored(saved), subjects), index, count, thread_count(threads)
    )
    write(out, replace(saved, stream=stream, extras={}, provenance=None))


def merge_shards(
    start: Path, shards: Sequence[Path], threads: int | None = None, identity: dict[str, Any] | None = None
) -> OnlineVB:
    """The fit to the whole study, from its shards in order. `identity` is that of `OnlineVB.fit`."""
    saved = read(start)
    stream = merged_stream(saved.stream, [read(path).stream for path in shards])
    return restored(replace(saved, stream=stream, identity=identity or {}), threads)
