"""Family-wise p-values from threshold-free cluster enhancement (TFCE), whose score `kernels/_extent` defines.

The score needs a whole map, but the bootstrap makes all resamples of a few locations at a time. So they wait
in a scratch file, at 2 bytes each, and come back as a few whole maps at a time. The p-value of a location is
the share of resamples, with the data as one, whose largest score is at least its own.
"""

from __future__ import annotations

import tempfile
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.kernels._extent import SIGN, enhanced
from ovb.population.maps._bootstrap import squared_z
from ovb.population.maps._map import EffectMap
from ovb.study._domain import Domain
from ovb.study._graph import Graph
from ovb.study._surface import Surface

_HELD_VALUES = 2**22  # in memory at a time, on their way to the file or from it
_LARGEST = float(np.finfo(np.float16).max)
# Half precision rounds z by up to 2^-11, and so a score, which goes as its cube, by three times that. A
# resample that repeats the data must still count as at least as extreme as they are.
_ROUNDING = 3 * 2.0**-10


def require_neighbours(domain: Domain) -> Graph:
    """The graph in which clusters are connected."""
    if graph := domain.touching:
        return graph
    ways = (
        "give the mesh as --graph"
        if isinstance(domain, Surface)
        else "give --graph, or the columns unit_x and unit_y (in Python, each Subject's graph)"
    )
    raise InputError(f"--tfce needs the neighbours of the {domain.noun}; {ways}")


@cache
def _cubes() -> Array:
    sizes = np.arange(SIGN, dtype=np.uint16).view(np.float16)
    return np.where(np.isfinite(sizes), sizes, _LARGEST).astype(float) ** 3 / 3


def _bits(z: Array) -> Array:
    """Half precision, with 0 where there is no z."""
    return np.nan_to_num(z).clip(-_LARGEST, _LARGEST).astype(np.float16).view(np.uint16)


class Scorer:
    """TFCE scores on one graph."""

    def __init__(self, graph: Graph) -> None:
        matrix = graph.adjacency()
        self._pattern = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32)

    def of_bits(self, bits: Array) -> Array:
        return enhanced(bits, _cubes(), *self._pattern)

    def signed(self, z: Array) -> Array:
        """(K,) each location's score, with the sign of its z."""
        return np.sign(z) * self.of_bits(_bits(z))


class Enhancement:
    """The resamples of one map.

    Args:
        order: the number by which `add` knows each location of `space`.
        scratch: the folder of the scratch file, which has no name.
    """

    def __init__(self, space: Domain, order: Array, resamples: int, scratch: Path | None = None) -> None:
        self._graph = require_neighbours(space)
        self._places = np.argsort(order)
        self._resamples = resamples
        self._file = tempfile.TemporaryFile(dir=scratch)  # noqa: SIM115
        self._close = weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self._waiting: list[tuple[Array, Array]] = []
        self._waiting_values = 0
        self._tiles: list[tuple[int, Array]] = []  # the offset of each (resamples, L) tile, and its places

    def add(self, numbers: Array, z: Array) -> None:
        """Keep the (L, resamples) signed z of some locations. Any thread may call it, in any order."""
        bits = _bits(z)
        with self._lock:
            self._waiting.append((self._places[numbers], bits))
            self._waiting_values += bits.size
            if self._waiting_values >= _HELD_VALUES // 4:  # every map of a fit holds as many
                self._write_tile()

    def _write_tile(self) -> None:
        if self._waiting:
            places, bits = map(np.concatenate, zip(*self._waiting, strict=True))
            self._tiles.append((self._file.tell(), places))
            self._file.write(np.ascontiguousarray(bits.T).data)
        self._waiting = []
        self._waiting_values = 0

    def _maps(self, start: int, count: int) -> Array:
        """(count, K) whole resampled maps."""
        maps = np.zeros((count, len(self._places)), np.uint16)
        for offset, places in self._tiles:
            self._file.seek(offset + 2 * start * len(places))
            stored = self._file.read(2 * count * len(places))
            maps[:, places] = np.frombuffer(stored, np.uint16).reshape(count, -1)
        return maps

    def finished(self, found: EffectMap, threads: int = 1) -> EffectMap:
        """The map with its scores and `p_tfce`. This frees the scratch file."""
        self._write_tile()
        scorer = Scorer(self._graph)
        step = max(_HELD_VALUES // len(self._places), threads)
        maxima: list[float] = []
        with ThreadPoolExecutor(threads) as pool:
            for start in range(0, self._resamples, step):
                maps = self._maps(start, min(step, self._resamples - start))
                maxima += (pool.map if threads > 1 else map)(lambda bits: scorer.of_bits(bits).max(), maps)
        self._close()
        scores = scorer.signed(np.sign(found.t) * np.sqrt(squared_z(found.t**2, found.df)))
        below = np.searchsorted(np.sort(maxima), np.abs(scores) * (1 - _ROUNDING))
        p = np.where(np.isnan(scores), np.nan, (len(maxima) + 1 - below) / (len(maxima) + 1))
        return replace(found, tfce=scores.astype(found.estimate.dtype), p_tfce=p)
