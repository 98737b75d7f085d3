"""Rows of values over locations, written a subject at a time and read back a block of locations at a time."""

from __future__ import annotations

import threading
from typing import IO, NamedTuple

import numpy as np

from ovb.base._types import Array

_TILE_VALUES = 2**22


class _Tile(NamedTuple):
    """Some subjects' rows, stored location by location, for the locations that were known by then."""

    offset: int
    locations: int
    rows: int
    dtype: np.dtype


class Spool:
    def __init__(self, file: IO[bytes]) -> None:
        self.rows = self.locations = 0
        self._file, self._lock = file, threading.Lock()
        self._tiles: list[_Tile] = []
        self._waiting: list[tuple[Array, Array]] = []
        self._waiting_rows = 0

    def append(self, values: Array, numbers: Array) -> int:
        """Add (rows, K) values at the locations of these numbers, and return the place of the first row."""
        self._waiting.append((values.copy(), numbers))  # the caller may reuse its buffer
        self._waiting_rows += len(values)
        self.rows += len(values)
        self.locations = max(self.locations, int(numbers.max()) + 1)
        if self._waiting_rows * self.locations >= _TILE_VALUES:
            self.flush()
        return self.rows - len(values)

    def flush(self) -> None:
        if not self._waiting:
            return
        dtype = np.result_type(np.float32, *{values.dtype for values, _ in self._waiting})
        tile, row = np.full((self._waiting_rows, self.locations), np.nan, dtype), 0
        everywhere = np.arange(self.locations)
        for values, numbers in self._waiting:
            tile[row : row + len(values), slice(None) if np.array_equal(numbers, everywhere) else numbers] = (
                values
            )
            row += len(values)
        self._waiting, self._waiting_rows = [], 0
        self._tiles.append(_Tile(self._file.tell(), self.locations, row, dtype))
        step = 1 + 2**16 // row  # a piece is transposed within the processor's cache
        for start in range(0, self.locations, step):
            self._file.write(tile[:, start : start + step].T.tobytes())

    def read(self, start: int, stop: int) -> Array:
        """(locations, rows) in double precision, with NaN where a subject lacks the location."""
        block, row = np.empty((stop - start, self.rows)), 0
        for tile in self._tiles:
            count, width = max(min(stop, tile.locations) - start, 0), tile.rows * tile.dtype.itemsize
            with self._lock:
                self._file.seek(tile.offset + start * width)
                stored = self._file.read(count * width)
            block[:count, row : row + tile.rows] = np.frombuffer(stored, tile.dtype).reshape(count, tile.rows)
            block[count:, row : row + tile.rows] = np.nan
            row += tile.rows
        return block
