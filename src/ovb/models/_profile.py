"""From a subject's quadratic forms and traces to its summary."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ovb._types import Array
from ovb.fields._work import Traces
from ovb.kernels._small import profile_forms
from ovb.models._least_squares import LeastSquares
from ovb.models._shared import NOISE, RHO, TAU, unpack
from ovb.models._summary import Summary


def profile(
    forms: Array,
    fit: LeastSquares,
    anchor: Array,
    traces: Sequence[Traces],
    locations: int,
    structure: str,
    solved: bool,
) -> Summary:
    """`forms` (3, g + 1, g + 1) are in (X, y - X fit.beta), and multiply (s, tau, -tau rho)."""
    noise, tau, rho = unpack(anchor)
    count = fit.observations
    rates = np.array([[noise, 0, 0], [0, tau, -tau * rho], [0, 0, -tau * (1 - rho)]])
    # Rounding leaves dust in columns that the subject lacks. Inverted, it would pass for information.
    shift, parts, squares, first, second, rank = profile_forms(
        forms, rates, fit.gram.diagonal() > 0, fit.kept
    )
    misfit = max(squares[NOISE] + squares[TAU], 0.0)
    # What beta's own directions tell comes through its message, and must not count twice.
    slope, information = np.array([count / 2, 0, 0]), -0.5 * second
    information[NOISE, NOISE] += count / 2
    for part in traces:
        slope += part.slope
        information += part.information
    informative = count > rank and misfit > 1e-12
    curvature = np.zeros((3, 3))
    if count > rank:
        along_scale = information[NOISE] + information[TAU]
        curvature = information - along_scale[:, None] * along_scale / (0.5 * (count - rank))
    return Summary(
        origin=fit.beta + shift,
        parts=parts,
        anchor=anchor,
        value=0.5 * count * math.log(noise / (2 * math.pi)) + sum(part.value for part in traces),
        slope=slope,
        misfit=misfit,
        direction=squares / misfit if informative else np.array([1.0, 0.0, 0.0]),
        curvature=curvature,
        lean=slope[RHO] - 0.5 * (squares[RHO] + first[RHO]),
        degrees_of_freedom=count - rank,
        observations=count,
        squares=fit.squares,
        field_values=locations * len(traces),
        structure=structure,
        solved=solved and all(part.solved for part in traces),
        exact=all(part.exact for part in traces),
    )


def without_tau(summary: Summary) -> Summary:
    """Profile out tau, for a field whose scale the subject's own walks can take over."""
    score = summary.slope - 0.5 * summary.misfit * summary.direction
    information = summary.curvature + 0.5 * summary.misfit * np.outer(summary.direction, summary.direction)
    sizes, vectors = np.linalg.eigh(information)  # a tiny subject's need not be positive definite
    information = vectors * np.maximum(sizes, 1e-3) @ vectors.T
    information -= np.outer(information[TAU], information[TAU]) / information[TAU, TAU]
    direction = np.array([1.0, 0.0, np.clip(information[NOISE, RHO] / information[NOISE, NOISE], -1, 1)])
    curvature = np.zeros((3, 3))
    curvature[RHO, RHO] = information[RHO, RHO] - information[NOISE, NOISE] * direction[RHO] ** 2
    half = max(information[NOISE, NOISE] - score[NOISE], information[NOISE, NOISE] / 10)
    return replace(
        summary,
        value=summary.value + half - 0.5 * summary.misfit,
        slope=score * [1, 0, 1] + half * direction,
        misfit=2 * half,
        direction=direction,
        curvature=curvature,
        degrees_of_freedom=2 * information[NOISE, NOISE],
    )
