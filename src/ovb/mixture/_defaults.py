"""Default priors that follow the data's scale, so that units do not change the clusters."""

from dataclasses import replace

import numpy as np

from ovb.base._errors import InputError
from ovb.base._options import Covariance
from ovb.base._types import Array
from ovb.kernels._components import condition, conditional_covariances
from ovb.kernels._small import generalised_inverse
from ovb.mixture._components import inverse, times
from ovb.models._evidence import Evidence, Messages
from ovb.models._model import Model, checked_scale
from ovb.models._parameters import Shared
from ovb.models._priors import Priors

_VAGUE = 0.01  # the shape of a default Gamma prior: a fiftieth of one observation


def _population(messages: Messages, origin: Array) -> tuple[Array, Array]:
    """The mean and a generous covariance of the subjects' betas, by EM for one Gaussian."""
    subjects, size = origin.shape
    precision, linear = messages.precision[:1], messages.linear[:1]
    typical = precision[0].mean(axis=0)
    floor = np.where(typical.diagonal() > 0, typical.diagonal(), max(typical.diagonal().max(), 1e-300))
    error_cov = inverse(typical + 1e-9 * np.diag(floor))  # of one subject's own estimate
    pulls = linear[0] + times(precision[0], origin)
    mean = generalised_inverse(typical)[0] @ pulls.mean(axis=0)
    cov = error_cov * (
        1 + np.einsum("ia,iab,ib->", origin - mean, precision[0], origin - mean) / (subjects * size)
    )
    for _ in range(50):
        precisions = inverse(cov)[None]
        deviations = condition(precision, linear, origin, mean[None], np.zeros_like(precisions), precisions)[
            1
        ][0]
        member_covs = conditional_covariances(precision, precisions, np.ones((1, subjects)), False)[0]
        step, before = deviations.mean(axis=0), cov
        scatter = (deviations - step).T @ (deviations - step) / subjects
        # Fewer subjects than coefficients leave directions with no scatter, so borrow from the diagonal.
        share = size / (size + subjects) / 10
        mean = mean + step
        cov = (1 - share) * scatter + share * np.diag(scatter.diagonal()) + member_covs / subjects + error_cov
        if np.abs(cov.diagonal() / before.diagonal() - 1).max() < 1e-3:
            break
    return mean, (cov + cov.T) / 2


def _matrix(value: Covariance, size: int, name: str) -> Array:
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
    given, scale, size = model.options.priors, checked_scale(evidence), evidence.origin.shape[1]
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
    mean, cov = _population(evidence.messages(shared or start, np.array([theta]), priors), evidence.origin)
    # The mean comes from the same subjects, so with few of them its prior is made wider still.
    wide = (4 + 100 / len(evidence) ** 2) * cov
    return replace(
        priors,
        beta_mean=mean if given.beta_mean is None else np.broadcast_to(given.beta_mean, size).astype(float),
        beta_cov=wide if given.beta_cov is None else _matrix(given.beta_cov, size, "beta_cov"),
        spread=cov if given.spread is None else _matrix(given.spread, size, "spread"),
    )
