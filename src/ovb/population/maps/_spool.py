"""Rows of values over locations, written a subject at a time and read back a block of locations at a time."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable
from typing import IO, NamedTuple

import numpy as np

from ovb.base._types import Array

_TILE_VALUES = 2**22
_CACHED_VALUES = 2**16  # a piece of this size is transposed within the processor's cache


class _Tile(NamedTuple):
    """Some subjects' rows, stored location by location, for the locations that were known by then."""

    offset: int
    locations: int
    rows: int
    dtype: np.dtype


class Spool:
    """It owns its file, which is closed at the latest when the spool is let go."""

    def __init__(self, file: IO[bytes]) -> None:
        self.rows = self.locations = 0
        self._file = file
        self._lock = threading.Lock()
        weakref.finalize(self, file.close)
        self._tiles: list[_Tile] = []
        self._waiting: list[tuple[Array, Array]] = []
        self._waiting_rows = 0

    def append(self, values: Array, numbers: Array) -> int:
        """Add (rows, K) values at the locations of these numbers, and return the place of the first row."""
        self._waiting.append((values.copy(), numbers))  # the caller may reuse its buffer
        self._waiting_rows += len(values)
        self.rows += len(values)
        self.locations = max(self.locations, int(numbers.max()) + 1)
        return self.rows - len(values)

    @property
    def dtype(self) -> np.dtype:
        """One that holds every value that has been written."""
        return np.result_type(*{tile.dtype for tile in self._tiles})

    def flush_if_full(self) -> None:
        """Call this between subjects, so that a tile holds all of a subject's rows."""
        if self._waiting_rows * self.locations >= _TILE_VALUES:
            self.flush()

    def flush(self) -> None:
        if not self._waiting:
            return
        dtype = np.result_type(np.float32, *{values.dtype for values, _ in self._waiting})
        tile = np.full((self._waiting_rows, self.locations), np.nan, dtype)
        row = 0
        everywhere = np.arange(self.locations)
        for values, numbers in self._waiting:
            tile[row : row + len(values), slice(None) if np.array_equal(numbers, everywhere) else numbers] = (
                values
            )
            row += len(values)
        self._waiting = []
        self._waiting_rows = 0
        self._tiles.append(_Tile(self._file.tell(), self.locations, row, dtype))
        self._write(tile)

    def _write(self, values: Array) -> None:
        step = 1 + _CACHED_VALUES // len(values)
        for start in range(0, values.shape[1], step):
            self._file.write(values[:, start : start + step].T.tobytes())

    def rewrite(self, edit: Callable[[int, Array], None]) -> None:
        """Let `edit` change each tile's (rows, locations) values in place. It gets the first row's place."""
        first = 0
        for tile in self._tiles:
            values = np.empty((tile.rows, tile.locations), tile.dtype)
            step = 1 + _CACHED_VALUES // tile.rows
            self._file.seek(tile.offset)
            for start in range(0, tile.locations, step):
                piece = values[:, start : start + step]
                piece[:] = np.frombuffer(self._file.read(piece.nbytes), tile.dtype).reshape(-1, tile.rows).T
            edit(first, values)
            self._file.seek(tile.offset)
            self._write(values)
            first += tile.rows

    def close(self) -> None:
        self._file.close()

    def read(self, start: int, stop: int) -> Array:
        """(locations, rows) in double precision, with NaN where a subject lacks the location."""
        block = np.empty((stop - start, self.rows))
        row = 0
        for tile in self._tiles:
            count = max(min(stop, tile.locations) - start, 0)
            width = tile.rows * tile.dtype.itemsize
            with self._lock:
                self._file.seek(tile.offset + start * width)
                stored = self._file.read(count * width)
            block[:count, row : row + tile.rows] = np.frombuffer(stored, tile.dtype).reshape(count, tile.rows)
            block[count:, row : row + tile.rows] = np.nan
            row += tile.rows
        return block
