"""The part of a field's log-likelihood that does not depend on y, with its gradient and information.

That part is -log det(A (ratio Q)^-1) / 2. Two matrices give its derivatives:

    M = A^-1 N      the smoothing matrix, which takes the locations' means to the fitted field;
    F = M Q^-1 D    the coupling, which is Q^-1 D - ratio A^-1 D.

The log-determinant falls by tr M for each unit of log ratio, and rises by tr F for each unit of rho.

The means have covariance V = (N^-1 + (ratio Q)^-1) / s, and Fisher's information about coordinates a and b is
tr(V^-1 dV/da V^-1 dV/db) / 2. Up to one similarity, -V^-1 dV is

    I - M           for log s,
    M               for log tau,
    -(1 - rho) F    for -log(1 - rho).

The information is half the traces of their products. The first product, (I - M)^2, has tr I, which joins the
deviations from the means to make the number of observations. The caller adds that.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ovb.base._types import Array
from ovb.fields._layout import GraphLayout

LARGEST_DENSE = 256  # locations; the eigenvectors of a larger graph cost more than probing it


class TraceSums(NamedTuple):
    smoothing: float  # tr M
    coupling: float  # tr F
    smoothing_squared: float  # tr MM
    mixed: float  # tr MF
    coupling_squared: float  # tr FF


@dataclass(frozen=True, eq=False)
class Traces:
    """The value, gradient and information, in the coordinates (log s, log tau, -log(1 - rho))."""

    value: float
    slope: Array
    information: Array  # less observations / 2 for log s
    solved: bool
    exact: bool

    @classmethod
    def of(cls, log_ratio: float, sums: TraceSums, rho: float, *, solved: bool, exact: bool) -> "Traces":
        """`log_ratio` is log det A - log det(ratio Q)."""
        gap = 1 - rho
        noise_noise = sums.smoothing_squared - 2 * sums.smoothing
        noise_tau = sums.smoothing - sums.smoothing_squared
        noise_rho = gap * sums.mixed - gap * sums.coupling
        tau_rho = -gap * sums.mixed
        information = [
            [noise_noise, noise_tau, noise_rho],
            [noise_tau, sums.smoothing_squared, tau_rho],
            [noise_rho, tau_rho, gap**2 * sums.coupling_squared],
        ]
        slope = [-sums.smoothing, sums.smoothing, -gap * sums.coupling]
        return cls(-log_ratio / 2, np.array(slope) / 2, np.array(information) / 2, solved, exact)

    @property
    def smoothing(self) -> float:
        """tr M, the field's effective degrees of freedom."""
        return 2 * self.slope[1]

    def partial_rho_information(self, observations: float) -> float:
        """The information about rho's coordinate when s and tau are unknown: a Schur complement."""
        scales = self.information[:2, :2] + np.diag([observations / 2, 0])
        cross = self.information[2, :2]
        return self.information[2, 2] - cross @ np.linalg.lstsq(scales, cross)[0]


NO_TRACES = Traces(0.0, np.zeros(3), np.zeros((3, 3)), solved=True, exact=True)


class DenseTable:
    """Exact traces of a small graph at one rho, for every `scale`: the largest count over the ratio.

    The eigenvectors V of N relative to Q have V' Q V = I and a diagonal V' N V, so they diagonalise every A.
    """

    def __init__(self, layout: GraphLayout, counts: Array, rho: float) -> None:
        self._layout = layout
        self._rho = rho
        precision = np.diag(layout.degree[layout.positions]) - rho * layout.dense_weights
        relative = counts[layout.positions] / counts.max()
        values, self._vectors = eigh(np.diag(relative), precision, check_finite=False)
        self._values = values.clip(0)
        self._values[: np.sum(relative == 0)] = 0  # one for each unseen location, but for rounding
        self._coupling = self._vectors.T @ layout.dense_weights @ self._vectors

    def traces(self, scale: float) -> Traces:
        strengths = scale * self._values
        smoothing = strengths / (1 + strengths)
        coupling = smoothing * self._coupling.diagonal()
        sums = TraceSums(
            smoothing.sum(),
            coupling.sum(),
            (smoothing**2).sum(),
            (smoothing * coupling).sum(),
            smoothing @ self._coupling**2 @ smoothing,
        )
        return Traces.of(np.log1p(strengths).sum(), sums, self._rho, solved=True, exact=True)

    def variances(self, scale: float) -> tuple[Array, bool]:
        """The diagonal of ratio A^-1, and success."""
        return self._layout.embed(self._vectors**2 @ (1 / (1 + scale * self._values))), True
