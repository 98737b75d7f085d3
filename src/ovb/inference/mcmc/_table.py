"""A smooth, costly function of a few parameters, interpolated on the tiles where a chain lingers."""

from __future__ import annotations

import itertools
import threading
from collections import Counter
from collections.abc import Callable

import numpy as np

from ovb.base._types import Array

STRIP = 2.5  # the function is analytic up to this imaginary part, with room to spare: the edge is at pi
RELATIVE_ERROR = 1e-11


class Table:
    """Chebyshev interpolants of `function` on equal tiles, one of them centred on `centre`.

    Chains share the tiles but count their own visits, so no chain's numbers depend on another's pace.
    """

    def __init__(self, function: Callable[[Array], Array], centre: Array, sds: Array) -> None:
        self.function = function
        self._centre = centre
        self._reach = np.clip(7 * sds, 0.1, 1.0)
        ellipse = np.arcsinh(STRIP / self._reach)  # the error falls by exp(-ellipse) with each node
        self._orders = [np.arange(count) for count in np.ceil(-np.log(RELATIVE_ERROR) / ellipse)]
        # A chain that only passes through a tile should not pay for building it.
        self.patience = max(int(np.prod([order.size for order in self._orders])) // 2, 8)
        self._tiles: dict[tuple[float, ...], Array] = {}
        self._lock = threading.Lock()

    def __call__(self, point: Array, visits: Counter[tuple[float, ...]]) -> Array:
        position = (point - self._centre) / self._reach
        middle = 2 * np.round(position / 2)
        key = tuple(middle.tolist())
        visits[key] += 1
        if visits[key] <= self.patience:
            return self.function(point)
        if key not in self._tiles:
            with self._lock:
                if key not in self._tiles:
                    self._tiles[key] = self._build(middle)
        weights = np.ones(1)
        for order, angle in zip(self._orders, np.arccos(np.clip(position - middle, -1, 1)), strict=True):
            weights = np.outer(weights, np.cos(order * angle)).ravel()
        return weights @ self._tiles[key]

    def _build(self, middle: Array) -> Array:
        """A tile's Chebyshev coefficients, by a cosine transform of the values at its nodes."""
        angles = [np.pi * (order + 0.5) / order.size for order in self._orders]
        nodes = np.cos(list(itertools.product(*angles)))
        values = np.array([self.function(self._centre + self._reach * (middle + node)) for node in nodes])
        transform: Array = np.ones((1, 1))
        for order, angle in zip(self._orders, angles, strict=True):
            scale = np.where(order > 0, 2, 1) / order.size
            transform = np.kron(transform, scale[:, None] * np.cos(np.outer(order, angle)))
        return transform @ values
