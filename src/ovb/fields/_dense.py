"""Exact traces of a small graph, at one rho, for every ratio.

The eigenvectors V of N relative to Q have V' Q V = I and a diagonal V' N V, so they make every A diagonal.
"""

import numpy as np
from scipy.linalg import eigh

from ovb.base._types import Array
from ovb.fields._layout import Field
from ovb.fields._traces import Sums, Traces

LARGEST_DENSE = 256  # locations


class DenseTable:
    """A `scale` is the largest count divided by the ratio."""

    def __init__(self, layout: Field, counts: Array, rho: float) -> None:
        self._layout, self._rho, weights = layout, rho, layout.dense_weights
        precision = np.diag(layout.degree[layout.positions]) - rho * weights
        pattern = np.diag(counts[layout.positions] / counts.max())
        values, self._vectors = eigh(pattern, precision, check_finite=False)
        self._values = np.where(np.arange(layout.size) < np.sum(pattern.diagonal() == 0), 0, values.clip(0))
        self._coupling = self._vectors.T @ weights @ self._vectors

    def traces(self, scale: float) -> Traces:
        strengths = scale * self._values
        smoothing = strengths / (1 + strengths)
        coupling = smoothing * self._coupling.diagonal()
        sums = Sums(
            smoothing.sum(),
            coupling.sum(),
            (smoothing**2).sum(),
            (smoothing * coupling).sum(),
            smoothing @ self._coupling**2 @ smoothing,
        )
        return Traces.of(np.log1p(strengths).sum(), sums, self._rho, solved=True, exact=True)

    def variances(self, scale: float) -> tuple[Array, bool]:
        """The diagonal of ratio A^-1."""
        return self._layout.embed(self._vectors**2 @ (1 / (1 + scale * self._values))), True
