"""The spatial fit with its Numba kernels swapped for NumPy and scipy.sparse, as a baseline for speed.

The g x g algebra of a single subject stays compiled, and everything else stays too:
the schedule, the shared work, the precision and the stopping rules.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import sparse

from ovb._types import Array

_matrices: dict[tuple[bytes, int, str], Any] = {}


def _matrix(links: Any, like: Array) -> Any:
    shifts, weights = links[:2]
    key = shifts.tobytes(), like.size, like.dtype.str
    if key not in _matrices:
        bands = sparse.diags_array([*weights, *weights], offsets=[*shifts, *-shifts], shape=(like.size,) * 2)
        _matrices[key] = bands.astype(like.dtype).tocsr()
    return _matrices[key]


def _dot(left: Array, right: Array) -> float:
    """Summed in double precision, where the kernels do so."""
    return float(np.einsum("i,i->", left, right, dtype=float))


def neighbour_sum(links: Any, x: Array) -> Array:
    return _matrix(links, x) @ x


def reciprocal(diagonal: Array) -> Array:
    return np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)


def solve(
    links: Any,
    diagonal: Array,
    inverse: Array,
    coupling: float,
    residual: Array,
    tolerance: float,
    limit: int,
) -> tuple[Array, None, bool]:
    x, direction = np.zeros_like(residual), inverse * residual
    norm = _dot(direction, residual)
    goal = norm * tolerance**2
    for _ in range(limit):
        if norm <= goal:
            break
        image = diagonal * direction - coupling * neighbour_sum(links, direction)
        step = norm / float(direction @ image)
        x += step * direction
        residual -= step * image
        scaled, previous = inverse * residual, norm
        norm = float(scaled @ residual)
        direction = scaled + norm / previous * direction
    return x, None, norm <= goal


def fisher_traces(
    links: Any,
    degree: Array,
    counts: Array,
    ratio: float,
    rho: float,
    probes: Any,
    coarse: None,
    colours: Array,
    prior_tolerance: float,
    *limits: Any,
) -> tuple[Array, bool]:
    diagonal = ratio * degree + counts
    prior_system = links, degree, reciprocal(degree), rho
    system = links, diagonal, reciprocal(diagonal), ratio * rho
    total = np.zeros(5)
    for colour in colours:
        right = probes[1] * (probes[0] == colour) * np.sqrt(prior_system[2])
        pull = neighbour_sum(links, right)
        prior = solve(*prior_system, pull.copy(), prior_tolerance, limits[1])[0]
        own, pulled = solve(*system, degree * right, *limits)[0], solve(*system, pull, *limits)[0]
        f_right, m_left, rest = prior - ratio * pulled, counts * own, right - ratio * own
        pairs = (
            (m_left, right),
            (degree * right, f_right),
            (m_left, rest + ratio * rho * pulled),
            (m_left, f_right),
        )
        total += [_dot(*pair) for pair in (*pairs, (rest + rho * prior, neighbour_sum(links, f_right)))]
    return total, True


def centre_visits(y: Array) -> tuple[Array, Array, float, float]:
    levels = y.mean(axis=1, dtype=float)
    residuals = y - levels[:, None]
    means = residuals.mean(axis=0)
    return levels, means, float(np.vdot(residuals, residuals)), len(y) * float(means @ means)


def has_infinity(values: Array) -> bool:
    return bool(np.isinf(values).any())


def invert_all(matrices: Array) -> Array:
    log_dets = np.linalg.slogdet(matrices)[1]
    matrices[:] = np.linalg.inv(matrices)
    return log_dets


def _posteriors(precision: Array, tightness: Array) -> tuple[Array, Array]:
    """Inverses and log-determinants, shared by runs of subjects with one precision."""
    changes = np.append(True, (precision[0, 1:] != precision[0, :-1]).any(axis=(1, 2)))
    joint, run = precision[0, changes] + tightness[:, None], changes.cumsum() - 1
    return np.linalg.inv(joint)[:, run], np.linalg.slogdet(joint)[1][:, run]


def condition(
    precision: Array, linear: Array, origin: Array, means: Array, covs: Array, tightness: Array
) -> tuple[Array, Array]:
    offsets, (doubt, log_dets) = means[:, None] - origin, _posteriors(precision, tightness)
    points = np.einsum("riab,rib->ria", doubt, linear + offsets @ tightness)
    deviations, pulled = points - offsets, np.einsum("iab,rib->ria", precision[0], points)
    total = (deviations @ tightness * deviations + (pulled - 2 * linear) * points).sum(axis=2)
    return -(total + log_dets + (tightness * covs).sum(axis=(1, 2))[:, None]) / 2, deviations


def conditional_covariances(precision: Array, tightness: Array, weights: Array, by_subject: bool) -> Array:
    return np.einsum(
        f"ri,riab->{'i' if by_subject else 'r'}ab", weights, _posteriors(precision, tightness)[0]
    )


def embed(values: Array, factor: float, positions: Array, out: Array) -> Array:
    out[positions] = factor * values
    return out


def smooth(
    system: Any, limits: Any, layout: Any, means: Array, factor: float, targets: Array, fields: Array
) -> tuple[Array, Array, Array, bool]:
    positions, counts, degree = layout
    target = embed(means, factor, positions, np.zeros_like(counts))
    x, _, solved = solve(*system, counts * target, *limits)
    missed, own, pull = counts * (target - x), degree * x, neighbour_sum(system[0], x)
    pairs = zip([*targets, target], [*fields, x], strict=True)
    forms = [[_dot(missed, z - field), _dot(own, field), _dot(pull, field)] for z, field in pairs]
    return target, x, np.array(forms).T, solved


@contextmanager
def without_numba() -> Iterator[None]:
    """For images with no mask, gaps, labels or voxel covariates, and gaussian mixing, as in example 2."""
    homes = {
        "data._manifest": [has_infinity],
        "models._least_squares": [centre_visits],
        "fields._smoother": [reciprocal, smooth],
        "fields._layout": [embed, neighbour_sum],
        "fields._work": [fisher_traces],
        "mixture._components": [condition, conditional_covariances, invert_all],
    }
    with ExitStack() as stack:
        for module, functions in homes.items():
            for function in functions:
                stack.enter_context(patch(f"ovb.{module}.{function.__name__}", function))
        yield
