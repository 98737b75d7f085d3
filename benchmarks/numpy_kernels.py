"""The spatial fit with its Numba kernels swapped for NumPy and scipy.sparse, as a baseline for speed.

The small algebra of a single subject or block stays compiled, and everything else stays too:
the schedule, the shared work, the precision and the stopping rules.
"""

import itertools
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import sparse

from ovb.base._types import Array

_matrices: dict[tuple[bytes, int, str], Any] = {}


def _matrix(links: Any, like: Array) -> Any:
    shifts, weights, indptr, indices = links
    if indptr.size:
        return sparse.csr_array((weights, indices, indptr), shape=(like.size,) * 2)
    key = shifts.tobytes() + weights.tobytes(), like.size, like.dtype.str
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
    coarse: None = None,
    misfit: float = 0.0,
    slack: float = 0.0,
) -> tuple[Array, Array, bool]:
    x, direction = np.zeros_like(residual), inverse * residual
    norm = _dot(direction, residual)
    least, path = norm * tolerance**2, []
    for _ in range(limit):
        if norm <= max(least, slack * misfit):
            break
        image = diagonal * direction - coupling * neighbour_sum(links, direction)
        step = norm / float(direction @ image)
        x += step * direction
        residual -= step * image
        scaled, previous = inverse * residual, norm
        norm = float(scaled @ residual)
        direction = scaled + norm / previous * direction
        misfit -= step * previous
        path.append((step, norm / previous))
    return x, np.array(path), norm <= max(least, slack * misfit)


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
    offsets, (spreads, log_dets) = means[:, None] - origin, _posteriors(precision, tightness)
    points = np.einsum("riab,rib->ria", spreads, linear + offsets @ tightness)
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


def start_along(
    links: Any, diagonal: Array, coupling: float, counts: Array, z: Array, residual: Array
) -> tuple[float, float]:
    image = diagonal * z - coupling * neighbour_sum(links, z)
    seen = _dot(counts * z, z)
    multiple = seen / _dot(image, z)
    np.subtract(counts * z, multiple * image, out=residual)
    return multiple, seen * (1 - multiple)


def field_forms(
    links: Any, counts: Array, degree: Array, targets: Array, fields: Array, target: Array, x: Array
) -> Array:
    missed, own, pull = counts * (target - x), degree * x, neighbour_sum(links, x)
    pairs = zip([*targets, target], [*fields, x], strict=True)
    return np.array([[_dot(missed, z - field), _dot(own, field), _dot(pull, field)] for z, field in pairs]).T


@contextmanager
def without_numba() -> Iterator[None]:
    """For images with no mask, gaps, labels or voxel covariates, and gaussian mixing, as in example 2."""
    swapped = [has_infinity, centre_visits, reciprocal, start_along, field_forms, solve, embed, neighbour_sum]
    swapped += [condition, conditional_covariances, invert_all]
    names = [name for name in sys.modules if name.startswith("ovb.") and not name.startswith("ovb.kernels")]
    with ExitStack() as stack:
        for name, function in itertools.product(names, swapped):
            found = getattr(sys.modules[name], function.__name__, None)
            if getattr(found, "__module__", "").startswith("ovb.kernels"):
                stack.enter_context(patch(f"{name}.{function.__name__}", function))
        yield
