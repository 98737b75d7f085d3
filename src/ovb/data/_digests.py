"""64-bit digests of a study's rows and files. Saved fits hold them, so they must never change.

A digest of several things is the sum of theirs, modulo 2^64. A row's covers its design by the columns' names
and leaves out zeros, so a new level of a factor changes only the rows that have it.
"""

import hashlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ovb.base._types import Array
from ovb.data.formulas._columns import Columns
from ovb.study._provenance import UNKNOWN

_ROUNDING_BITS = 12  # of a design's 52 are dropped, since machines differ in the last ones
_DATA_FILES = {".hdr": ".img", ".HEAD": ".BRIK", ".PAR": ".REC"}  # of the formats that take two files
_PAIRS = [*_DATA_FILES.items(), *((data, header) for header, data in _DATA_FILES.items())]


def mixed(keys: Array) -> Array:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014): each bit sways all the others."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    keys ^= keys >> np.uint64(30)
    keys *= np.uint64(0xBF58476D1CE4E5B9)
    keys ^= keys >> np.uint64(27)
    keys *= np.uint64(0x94D049BB133111EB)
    keys ^= keys >> np.uint64(31)
    return keys


def bits(numbers: Array) -> Array:
    return np.ascontiguousarray(numbers, np.float64).view(np.uint64)


def _of_text(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest(), "little")


def of_texts(texts: Iterable[str]) -> Array:
    return np.array([_of_text(text) for text in texts], np.uint64)


def of_design(columns: Columns) -> Array:
    """One for each of the design's distinct rows."""
    total = np.zeros(len(columns.own), np.uint64)
    half = np.uint64(1 << (_ROUNDING_BITS - 1))
    names = (*columns.names, *columns.fixed_names)
    for name, values in zip(of_texts(names), (*columns.own.T, *columns.fixed.T), strict=True):
        rounded = (bits(values) + half) >> np.uint64(_ROUNDING_BITS)
        total += mixed(rounded ^ name) * (values != 0)
    return total


def of_subjects(visits: Array, times: Array, starts: Array) -> Array:
    """From the digests of the `visits`, of which subject i has `starts[i]:starts[i + 1]`."""
    return np.add.reduceat(mixed(visits + mixed(bits(times))), starts[:-1])


def stamp(path: Path) -> int:
    """Of a file's size and its time of change, in 53 bits so that any JSON reader keeps it whole."""
    others = [path.with_name(path.name.replace(one, other)) for one, other in _PAIRS if one in path.name]
    try:
        found = [each.stat() for each in (path, *filter(Path.exists, others))]
    except (OSError, ValueError):
        return UNKNOWN
    return _of_text(str([(each.st_size, each.st_mtime_ns) for each in found])) >> 11
