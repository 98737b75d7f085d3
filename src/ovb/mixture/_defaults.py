"""Default priors that follow the data's scale, so that units do not change the clusters."""

from dataclasses import replace

import numpy as np

from ovb.base._errors import InputError
from ovb.base._options import Covariance
from ovb.base._types import Array
from ovb.kernels._components import condition, conditional_covariances
from ovb.kernels._small import generalised_inverse
from ovb.mixture._components import inverse, times
from ovb.models._evidence import Evidence
from ovb.models._model import Model, checked_scale
from ovb.models._parameters import Shared
from ovb.models._priors import Priors
from ovb.models._quadratic import Quadratic

_VAGUE = 0.01  # the shape of a default Gamma prior: a fiftieth of one observation
_EM_ROUNDS = 50
_EM_TOLERANCE = 1e-3  # relative, in a variance that only scales a prior


def _one_gaussian(messages: Quadratic, origin: Array) -> tuple[Array, Array]:
    """The mean of the subjects' betas, and their covariance plus one subject's sampling error, by EM."""
    subjects, size = origin.shape
    precision = messages.precision[:1]
    linear = messages.linear[:1]
    typical = precision[0].mean(axis=0)
    ridge = np.where(typical.diagonal() > 0, typical.diagonal(), max(typical.diagonal().max(), 1e-300))
    error_cov = inverse(typical + 1e-9 * np.diag(ridge))
    # The start is the pooled least squares, and the error scaled by the subjects' mean chi-square about it.
    mean = generalised_inverse(typical)[0] @ (linear[0] + times(precision[0], origin)).mean(axis=0)
    chi_square = np.einsum("ia,iab,ib->", origin - mean, precision[0], origin - mean)
    cov = error_cov * (1 + chi_square / (subjects * size))
    # Fewer subjects than coefficients leave directions with no scatter, so it is shrunk to its diagonal.
    shrinkage = size / (size + subjects) / 10
    for _ in range(_EM_ROUNDS):
        precisions = inverse(cov)[None]
        _, (deviations,) = condition(precision, linear, origin, mean[None], 0 * precisions, precisions)
        (member_covs,) = conditional_covariances(precision, precisions, np.ones((1, subjects)), False)
        step = deviations.mean(axis=0)
        mean = mean + step
        scatter = (deviations - step).T @ (deviations - step) / subjects
        scatter = (1 - shrinkage) * scatter + shrinkage * np.diag(scatter.diagonal())
        before = cov
        cov = scatter + member_covs / subjects + error_cov
        if np.abs(cov.diagonal() / before.diagonal() - 1).max() < _EM_TOLERANCE:
            break
    return mean, (cov + cov.T) / 2


def _matrix(value: Covariance, size: int, name: str) -> Array:
    """A covariance matrix from the variance, the variances or the matrix that the user gave."""
    try:
        given = np.array(value, float)
        matrix = given if given.ndim == 2 else np.diag(np.broadcast_to(given, size))
        if matrix.shape == (size, size) and np.allclose(matrix, matrix.T):
            np.linalg.cholesky(matrix)
            return matrix
    except ValueError:
        pass
    raise InputError(
        f"priors.{name} must be a variance, {size} variances or a positive definite {size} x {size} matrix"
    )


def resolve_priors(evidence: Evidence, model: Model, shared: Shared | None = None) -> Priors:
    """The user's hyperparameters, and defaults for the rest. `shared` is where the summaries hold."""
    given = model.options.priors
    scale = checked_scale(evidence)
    size = evidence.origin.shape[1]
    if isinstance(given.beta_mean, list) and len(given.beta_mean) != size:
        raise InputError(
            f"priors.beta_mean has {len(given.beta_mean)} values, but the design has {size} columns"
        )
    priors = Priors(
        noise_precision=given.noise_precision or (_VAGUE / 10, model.noise_rate * scale.variance),
        tau=given.tau or (_VAGUE, _VAGUE * scale.variance),
        theta=given.theta or (_VAGUE, 1e-3 * scale.step_variance),
        alpha=given.alpha,
        beta_mean=np.empty(0),
        beta_cov=np.empty((0, 0)),
        spread=np.empty((0, 0)),
        walk_mean=float(scale.walk_mean if given.walk_mean is None else given.walk_mean),
        walk_variance=float(given.walk_variance or scale.walk_variance),
    )
    if not size:
        return priors
    start, theta = model.start(scale)
    messages = evidence.messages(shared or start, np.array([theta]), priors)
    mean, cov = _one_gaussian(messages, evidence.origin)
    # Clusters' means may lie twice as far out as subjects do. The prior's centre comes from the same
    # subjects, so with five of them or fewer its variance is at least doubled.
    wide = (4 + 100 / len(evidence) ** 2) * cov
    return replace(
        priors,
        beta_mean=mean if given.beta_mean is None else np.broadcast_to(given.beta_mean, size).astype(float),
        beta_cov=wide if given.beta_cov is None else _matrix(given.beta_cov, size, "beta_cov"),
        spread=cov if given.spread is None else _matrix(given.spread, size, "spread"),
    )
