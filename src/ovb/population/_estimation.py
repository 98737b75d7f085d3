"""From the subjects' likelihoods to a `PopulationFit`.

Fixed columns may be confounded with the groups, as when each site has one treatment. Neither then has an
effect of its own, and two smaller models are reported: one without groups, for the rows of `all`, and one
without those columns, for the groups' rows. Each is a projection of the full model's fit, so its estimates
too are contrasts of the one set of parameters.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ovb.base._types import Array
from ovb.models._quadratic import ORTHOGONAL, Quadratic, column_scales, estimable, orthonormalise
from ovb.population._gls import Likelihoods, Solution, solve
from ovb.population._population import Confounding, Influence, PopulationFit
from ovb.population._sample import Sample
from ovb.population._sandwich import sandwich_of


def _shares(solution: Solution) -> Array:
    """`PopulationFit.shares`."""
    known = solution.known
    shape = len(solution.sample.names), len(solution.centre)
    able = np.ones(shape, bool)
    if known.nulls.size:
        able = estimable(known.gram, np.eye(able.size, len(known.gram))).reshape(shape)
    sizes = able * solution.sample.sizes[:, None]
    return np.asarray(sizes / np.where(sizes.any(axis=0), sizes.sum(axis=0), 1))


def _averaging(solution: Solution, shares: Array) -> Array:
    """(g + f, p): the groups' means weighted by `shares`, or by size where none has one; then gamma."""
    sizes = solution.sample.sizes
    shares = np.where(shares.any(axis=0), shares, sizes[:, None] / sizes.sum())
    fixed = len(solution.known.gram) - shares.size
    return np.asarray(block_diag(np.hstack([np.diag(row) for row in shares]), np.eye(fixed)))


def _confounded(solution: Solution, means: int) -> Array:
    """(f,) whether each fixed column takes part in a collinearity with the groups' `means` parameters."""
    nulls = solution.known.nulls * column_scales(solution.known.gram)[:, None]
    moves = np.abs(nulls) > ORTHOGONAL * np.linalg.norm(nulls, axis=0)
    with_groups = moves[:means].any(axis=0) & (len(solution.sample.names) > 1)
    return np.asarray(moves[means:, with_groups].any(axis=1))


def _projection(solution: Solution, embedding: Array) -> Array:
    """The matrix that takes the parameters to the estimates of the model `parameters = embedding phi`."""
    known = solution.known
    to_whitened = solve_triangular(solution.whitening, known.basis.T @ known.gram)
    identified = orthonormalise(embedding.T @ known.gram @ embedding)[0]
    return np.asarray(identified @ np.linalg.pinv(to_whitened @ embedding @ identified) @ to_whitened)


def _smaller_model(solution: Solution, embedding: Array, left_inverse: Array) -> Array:
    """`_projection`, but where the smaller model leaves a coefficient open its row is not identified."""
    rest = np.eye(len(embedding)) - embedding @ left_inverse
    return left_inverse + _projection(solution, embedding) @ rest


def _overall(solution: Solution, shares: Array) -> tuple[Array, Array]:
    """`PopulationFit.overall`, and the confounded columns."""
    averaging = _averaging(solution, shares)
    columns = _confounded(solution, shares.size)
    if not columns.any():
        return averaging, columns
    one_mean = np.tile(np.eye(shares.shape[1]), (len(shares), 1))
    return _smaller_model(solution, block_diag(one_mean, np.eye(len(columns))), averaging), columns


def _confounding(solution: Solution, columns: Array) -> Confounding:
    identity = np.eye(len(solution.known.gram))
    kept = identity[:, np.append(np.ones(len(identity) - len(columns), bool), ~columns)]
    return Confounding(columns, kept @ _smaller_model(solution, kept, kept.T))


def _overlap(solution: Solution, means: int) -> Array:
    """`PopulationFit.overlap`: the weighted regression of the fixed columns on the groups' own."""
    size = len(solution.known.gram)
    if size == means:
        return np.zeros((means, 0))
    return _projection(solution, np.eye(size, means))[:, means:].copy()


def _completed(solution: Solution, overall: Array) -> Array:
    """The solution in which a mean that a group's data leave open is the population's.

    No contrast that is identified changes. A forecast for a later member of the group starts from it.
    """
    parameters = solution.parameters
    own = len(solution.centre)
    targets = np.tile(overall[:own] @ parameters, len(solution.sample.names))
    open_columns = np.flatnonzero(~solution.known.basis.any(axis=1))  # one for each null vector
    means = open_columns[open_columns < len(targets)]
    return parameters + solution.known.nulls[:, : len(means)] @ (targets[means] - parameters[means])


def fixed_coefficients(likelihoods: Likelihoods, sample: Sample) -> Array:
    """The fixed terms' rows of `fit_population`, without the work on variances."""
    solution = solve(likelihoods, sample)
    return _overall(solution, _shares(solution))[0][len(solution.centre) :] @ solution.parameters


def fit_population(
    likelihoods: Likelihoods,
    sample: Sample,
    own: tuple[str, ...],
    fixed: tuple[str, ...] = (),
    reference: str | None = None,
    *,
    with_influence: bool = False,
) -> PopulationFit:
    """`own` and `fixed` name the likelihoods' coordinates. Maps need the nests' influence."""
    solution = solve(likelihoods, sample)
    basis = solution.basis
    shares = _shares(solution)
    overall, confounded = _overall(solution, shares)
    scores = np.zeros((sample.nest_count, basis.shape[1])) if with_influence else None
    sandwich = sandwich_of(solution, scores)
    return PopulationFit(
        own=own,
        fixed=fixed,
        groups=sample.names,
        reference=reference if reference in sample.names else None,
        parameters=_completed(solution, overall),
        gram=solution.known.gram,
        basis=basis,
        sandwich=sandwich,
        overall=overall,
        shares=shares,
        size_cov=sample.size_cov(),
        overlap=_overlap(solution, shares.size),
        confounding=_confounding(solution, confounded) if confounded.any() else None,
        influence=None if scores is None else Influence(sample, scores @ basis.T),
    )


def fit_means(term: str, values: Array, sample: Sample, reference: str | None = None) -> PopulationFit:
    """The population's fit for one value of each subject. A NaN leaves its subject out."""
    seen = np.isfinite(values)
    count = len(values)
    quadratic = Quadratic(np.zeros(count), np.zeros((count, 1)), seen.reshape(count, 1, 1).astype(float))
    likelihoods = Likelihoods(np.where(seen, values, 0.0)[:, None], quadratic)
    return fit_population(likelihoods, sample, (term,), (), reference)
