"""One online fit as three kinds of job: a warm start, shards that go on from it, and their merger."""

from collections.abc import Sequence
from pathlib import Path

from ovb._errors import InputError
from ovb._estimator import OnlineVB, _single_threaded_blas
from ovb.data._subject import Source
from ovb.inference._online import StructuredStream, merge
from ovb.inference._reading import in_reading_order


def _loaded(path: Path, threads: int | None) -> tuple[OnlineVB, StructuredStream]:
    estimator = OnlineVB.load(path)
    estimator._parameters["threads"] = threads
    if not isinstance(estimator._stream, StructuredStream):
        raise InputError(f"{path}: not part of a sharded fit")
    return estimator, estimator._stream


def warm_start(estimator: OnlineVB, subjects: Sequence[Source], out: Path) -> None:
    """Read as many of the whole study's `subjects` as the warm-up needs, and save that state."""
    options = estimator._options
    if options.method != "online" or options.family != "structured":
        raise InputError("only the online method with the structured family can be split into shards")
    stream = StructuredStream(options)
    with _single_threaded_blas():
        for source in in_reading_order(subjects, options):
            stream.feed([source], estimator._threads)
            if not stream.warming():
                break
        estimator._stream = stream.warmed(estimator._threads)
    estimator._write(out)


def fit_shard(
    start: Path, subjects: Sequence[Source], index: int, count: int, out: Path, threads: int | None = None
) -> None:
    """Go on from the warm start with part `index` of `count` of the study's other subjects."""
    estimator, stream = _loaded(start, threads)
    ordered, first = in_reading_order(subjects, stream.options), len(stream.roster)
    low, high = (first + (len(ordered) - first) * part // count for part in (index, index + 1))
    stream.shard = index + 1
    with _single_threaded_blas():
        stream.feed((ordered[position] for position in range(low, high)), estimator._threads)
    estimator._write(out)


def merge_shards(start: Path, shards: Sequence[Path], threads: int | None = None) -> OnlineVB:
    """The fit to the whole study, from its shards in order."""
    estimator, stream = _loaded(start, threads)
    estimator._stream = merge(stream, [_loaded(path, threads)[1] for path in shards])
    return estimator
