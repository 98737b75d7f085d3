"""One online fit as three kinds of job: a warm start, shards that go on from it, and their merger."""

from collections.abc import Sequence

import numpy as np

from ovb.base._errors import InputError
from ovb.base._options import FitOptions
from ovb.inference._online import StructuredStream
from ovb.inference._reading import in_reading_order
from ovb.inference._stream import Stream
from ovb.inference._threads import single_threaded_blas
from ovb.study._subject import Source


def _checked(stream: Stream | None) -> StructuredStream:
    if not isinstance(stream, StructuredStream):
        raise InputError("not part of a sharded fit")
    return stream


def warmed_stream(options: FitOptions, subjects: Sequence[Source], threads: int) -> Stream:
    """Read as many of the whole study's `subjects` as the warm-up needs."""
    if options.method != "online" or options.family != "structured":
        raise InputError("only the online method with the structured family can be split into shards")
    stream = StructuredStream(options)
    with single_threaded_blas():
        for source in in_reading_order(subjects, options):
            stream.feed([source], threads)
            if not stream.warming():
                break
        return stream.warmed(threads)


def shard_stream(
    start: Stream | None, subjects: Sequence[Source], index: int, count: int, threads: int
) -> Stream:
    """Go on from the warm start with part `index` of `count` of the study's other subjects."""
    stream = _checked(start).copied()
    ordered, first = in_reading_order(subjects, stream.options), len(stream.roster)
    low, high = (first + (len(ordered) - first) * part // count for part in (index, index + 1))
    stream.shard = index + 1
    with single_threaded_blas():
        stream.feed((ordered[position] for position in range(low, high)), threads)
    return stream


def merged_stream(start: Stream | None, shards: Sequence[Stream | None]) -> Stream:
    """One stream from shards that each went on from `start`, whose own subjects count once."""
    merged, parts = _checked(start).copied(), [_checked(shard) for shard in shards]
    first = len(merged.roster)
    merged.anchor = max([merged, *parts], key=lambda shard: len(shard.roster)).anchor
    for shard in parts:
        merged.roster.extend(shard.roster, first)
        if len(shard.roster) > first:
            merged.summaries.extend(shard.summaries.stacked().take(np.arange(first, len(shard.roster))))
    merged.block = (0, 0)
    return merged
