"""The part of a field's log-likelihood that does not depend on y, with its gradient and information.

With Q = D+ - rho D, N the counts of observations, ratio = tau / s and A = ratio Q + N, that part is
-log det(A (ratio Q)^-1) / 2. Two matrices give its derivatives:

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

from ovb.base._types import Array


class Sums(NamedTuple):
    smoothing: float  # tr M
    coupling: float  # tr F
    smoothing_squared: float  # tr MM
    mixed: float  # tr MF
    coupling_squared: float  # tr FF


@dataclass(frozen=True, eq=False)
class Traces:
    """In the coordinates (log s, log tau, -log(1 - rho))."""

    value: float
    slope: Array
    information: Array  # less observations / 2 for log s
    solved: bool
    exact: bool

    @property
    def smoothing(self) -> float:
        """tr M."""
        return 2 * self.slope[1]

    def rho_alone(self, observations: float) -> float:
        """The information about rho's coordinate that is left when s and tau are unknown."""
        scales = self.information[:2, :2] + np.diag([observations / 2, 0])
        shared = self.information[2, :2]
        return self.information[2, 2] - shared @ np.linalg.lstsq(scales, shared)[0]

    @classmethod
    def of(cls, log_ratio: float, sums: Sums, rho: float, *, solved: bool, exact: bool) -> "Traces":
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


NO_TRACES = Traces(0.0, np.zeros(3), np.zeros((3, 3)), solved=True, exact=True)
