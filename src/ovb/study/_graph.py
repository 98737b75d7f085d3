"""Which locations are neighbours, and how strongly: the paper's D."""

from __future__ import annotations

import hashlib
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ovb.base._errors import InputError
from ovb.base._types import Array

MAX_WINDOW = 10


def window_radius(neighbours: str) -> int:
    """The R of `window:R`, or 0 for `face`."""
    match = re.fullmatch(r"face|window:([1-9]\d*)", neighbours)
    if not match or int(match[1] or 0) > MAX_WINDOW:
        raise InputError(
            f"neighbours must be 'face' or 'window:R' with R from 1 to {MAX_WINDOW}, not {neighbours!r}"
        )
    return int(match[1] or 0)


@dataclass(frozen=True, eq=False)
class Graph:
    """Weighted neighbours of K locations. Build one with `Graph.grid` or `Graph.from_adjacency`."""

    size: int
    _weights: Array
    # A grid is its mask and a stencil: one row of `_offsets` for each weight.
    _mask: Array | None = None
    _offsets: Array | None = None
    # Any other graph is a CSR matrix.
    _indptr: Array | None = None
    _indices: Array | None = None

    @classmethod
    def grid(
        cls,
        mask: Array | tuple[int, ...],
        *,
        spacing: Sequence[float] | None = None,
        neighbours: str = "face",
        decay: float = 2.0,
    ) -> Graph:
        """The voxels of a boolean mask, or of a whole grid of that shape, in the order of `image[mask]`.

        A weight is distance ** -decay, with distance in units of the smallest voxel side. Axes of length 1
        have no neighbours, and their side does not count.
        """
        inside = np.ones(mask, bool) if isinstance(mask, tuple) else np.ascontiguousarray(mask, bool)
        sides = np.ones(inside.ndim) if spacing is None else np.asarray(spacing, float)
        if not inside.any():
            raise InputError("the mask is empty")
        axes = [axis for axis, length in enumerate(inside.shape) if length > 1] or [0]
        if len(axes) > 3:
            raise InputError(f"a grid has at most 3 axes, not {len(axes)}")
        if sides.shape != (inside.ndim,) or not np.all(np.isfinite(sides[axes]) & (sides[axes] > 0)):
            raise InputError(f"voxel sides must be {inside.ndim} positive numbers, not {sides.tolist()}")
        inside, sides = inside.reshape([inside.shape[axis] for axis in axes]), sides[axes]
        radius = window_radius(neighbours)
        reach = max(radius, 1)
        offsets = np.array(list(itertools.product(range(-reach, reach + 1), repeat=inside.ndim)))
        steps = np.abs(offsets).sum(axis=1)
        offsets = offsets[steps > 0 if radius else steps == 1]
        weights = np.linalg.norm(offsets * sides / sides.min(), axis=1) ** -float(decay)
        return cls(int(np.count_nonzero(inside)), weights, _mask=inside, _offsets=offsets)

    @classmethod
    def from_adjacency(cls, weights: Any) -> Graph:
        """Any graph, from a dense or sparse symmetric matrix of weights with a zero diagonal."""
        matrix = sparse.csr_array(weights, dtype=float, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        if matrix.shape[0] != matrix.shape[-1] or (matrix != matrix.T).nnz:
            raise InputError("the neighbour weights are not symmetric")
        if matrix.diagonal().any() or not np.all(np.isfinite(matrix.data) & (matrix.data > 0)):
            raise InputError("neighbour weights must be finite and positive, with none on the diagonal")
        indptr, indices = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32)
        return cls(matrix.shape[0], matrix.data, _indptr=indptr, _indices=indices)

    def adjacency(self) -> sparse.csr_array:
        """D as a sparse K x K matrix."""
        shape = (self.size, self.size)
        if self._mask is None or self._offsets is None:
            return sparse.csr_array((self._weights, self._indices, self._indptr), shape=shape)
        padded = np.pad(self._mask, int(np.abs(self._offsets).max()))
        positions = np.flatnonzero(padded)
        number = np.full(padded.size, -1, np.int32)
        number[positions] = np.arange(self.size)
        neighbours = number[positions[:, None] + self._offsets @ np.array(padded.strides)]
        present = neighbours >= 0
        indptr = np.concatenate([[0], np.cumsum(present.sum(axis=1))])
        weights = np.broadcast_to(self._weights, present.shape)[present]
        return sparse.csr_array((weights, neighbours[present], indptr), shape=shape)

    def _among(self, inside: Array | None) -> Graph:
        """The graph of the locations that are `inside`, where None is all."""
        return self if inside is None else Graph.from_adjacency(self.adjacency()[inside][:, inside])

    @cached_property
    def _key(self) -> str:
        """Equal for equal graphs, so that subjects can share the work that depends on the graph alone."""
        digest = hashlib.sha256()
        for part in (self._weights, self._mask, self._offsets, self._indptr, self._indices):
            if part is not None:
                digest.update(repr(part.shape).encode())
                digest.update(np.ascontiguousarray(part).data)
        return digest.hexdigest()[:24]
