"""The parameters that all subjects share, as the vector (log s, log tau, -log(1 - rho)).

Their log-likelihood is close to quadratic in these coordinates, for rho near 0 and near 1 alike.
"""

import math

import numpy as np

from ovb._types import Array

NOISE, TAU, RHO = range(3)
MAX_RHO_COORDINATE = -math.log(1e-5)  # beyond it, single precision cannot tell Q from a singular matrix


def pack(noise_precision: float, tau: float, rho: float) -> Array:
    return np.array([math.log(noise_precision), math.log(tau), -math.log1p(-rho)])


def unpack(shared: Array) -> tuple[float, float, float]:
    """(s, tau, rho)."""
    return math.exp(shared[NOISE]), math.exp(shared[TAU]), -math.expm1(-shared[RHO])
