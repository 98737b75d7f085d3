"""How alike a subject's neighbouring locations are, by moments that take no solve."""

import math
from collections.abc import Sequence

import numpy as np

from ovb.base._types import Array
from ovb.fields._layout import Field, field_of
from ovb.fields._spectrum import squared
from ovb.kernels._solver import neighbour_sum, reciprocal
from ovb.kernels._spectra import pair_sums
from ovb.models._least_squares import LeastSquares
from ovb.models._parameters import MAX_RHO_COORDINATE, RHO
from ovb.study._subject import Subject

LEAST_NOISE = 0.01  # of the roughness: the noise variance in images that are too smooth to show theirs
_RHO_RANGE = 0.1, 1 - 1e-4


def _dot(left: Array, right: Array) -> float:
    return float(np.einsum("k,k->", left, right, dtype=float))


def roughness(layout: Field, rest: LeastSquares) -> float:
    """Half the mean squared difference between neighbours, which bounds the noise's variance from above."""
    unit = np.sqrt(rest.between / rest.observations) or 1.0
    z, seen = layout.embed(rest.means / unit), layout.embed((rest.counts > 0).astype(np.float32))
    around = neighbour_sum(layout.links, seen)
    pairs = _dot(seen, around)
    return unit**2 * max(_dot(z, z * around - neighbour_sum(layout.links, z)), 0) / pairs if pairs else 0.0


def neighbour_moments(subject: Subject, rest: LeastSquares) -> Array:
    """Per location: z' D+ z, z' D z and |D z|^2 over D+; what unit noise adds to those; the roughness."""
    layout = field_of(subject.graph, double=True)
    z, inverse = layout.embed(rest.means), reciprocal(layout.degree)
    errors, around = layout.embed(1 / np.maximum(rest.counts, 1)), neighbour_sum(layout.links, z)
    own = _dot(z, z * layout.degree), _dot(z, around), _dot(around, around * inverse)
    of_noise = _dot(errors, layout.degree), 0.0, pair_sums(squared(layout.links), errors, inverse)[1]
    return np.array([*own, *of_noise, roughness(layout, rest) * layout.size]) / layout.size


def field_start(moments: Sequence[Array], locations: int, noise: float) -> dict[str, float]:
    """Values of s, tau and rho to start from, for one field. `noise` is its variance, or 0 if unknown.

    Under a CAR law, rho is the regression of a value on its neighbours' mean (Besag, 1975). It exceeds 1 only
    in images that are smoother than the model can be, even without noise.
    """
    *typical, rough = np.median(moments, axis=0)
    seen, of_noise = np.reshape(typical, (2, 3))
    noise = noise or rough * (LEAST_NOISE if seen[1] > seen[2] else 0.5)
    own, cross, around = np.maximum(seen - noise * of_noise, 0.1 * seen * [1, 0, 1] + 1e-3 * noise * of_noise)
    rho = float(np.clip(cross / around if around else 0, *_RHO_RANGE))
    if cross > around * (1 + 3 / math.sqrt(locations)):  # by no mere chance
        rho = RHO.value(MAX_RHO_COORDINATE)
    return (
        {
            "noise_precision": 1 / noise,
            "tau": 1 / max(own - rho * cross, 0.1 * (seen[0] - seen[1]), 1e-3 * noise),
            "rho": rho,
        }
        if noise
        else {}
    )
