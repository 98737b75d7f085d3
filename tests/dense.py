"""The models as dense Gaussians, written without the package's algebra, and small awkward subjects."""

import numpy as np
from scipy import stats

from ovb import Graph, Subject
from ovb.models._priors import Priors
from ovb.study._subject import Design


def awkward_subject(seed, shape=(4, 5), visits=4, gaps=0.2, covariate=True, name="a"):
    """A ragged mask, labels, uneven times, a voxel covariate, a missing visit and an unobserved location."""
    rng = np.random.default_rng(seed)
    mask = rng.random(shape) < 0.8
    mask.flat[0] = True
    graph = Graph.grid(mask, spacing=rng.uniform(1, 2, len(shape)), neighbours=("face", "window:2")[seed % 2])
    size = graph.size
    y = rng.normal(2, 1.5, (visits, size))
    y[rng.random(y.shape) < gaps] = np.nan
    y[1] = np.nan
    if gaps and size > 1:
        y[:, -1] = np.nan
    y[0, 0] = 1.0
    voxel = rng.normal(size=(1, visits, size)) if covariate else None
    design = Design(
        ("a", "b", "v")[: 2 + covariate],
        rng.normal(size=(visits, 2, 2)),
        rng.integers(0, 2, size, np.int32),
        voxel,
    )
    return Subject(y, design, times=rng.uniform(0.3, 2, visits).cumsum(), graph=graph, name=name)


def some_priors(size):
    return Priors(
        (2.0, 1.5),
        (1.5, 2.0),
        (2.5, 1.0),
        (1.0, 1.0),
        np.full(size, 0.3),
        2 * np.eye(size),
        np.eye(size),
        0.7,
        1.3,
    )


def car_precision(graph, rho):
    weights = graph.adjacency().toarray()
    degree = weights.sum(axis=1)
    return np.diag(np.where(degree > 0, degree, 1)) - rho * weights


def walk_covariance(times, theta, start_variance):
    elapsed = times - times[0] + 1
    return start_variance + np.minimum.outer(elapsed, elapsed) / theta


def latent_covariance(subject, model, tau=1.0, rho=0.0, theta=1.0, start_variance=1.0):
    """Of the flattened (T, K) surface."""
    visits, size = subject.y.shape
    if model == "spatial":
        return np.kron(np.ones((visits, visits)), np.linalg.inv(tau * car_precision(subject.graph, rho)))
    if model == "temporal":
        return np.kron(walk_covariance(subject.times, theta, start_variance), np.eye(size))
    return np.zeros((subject.y.size,) * 2)


def observed(subject):
    """Which values are observed, their X, and their y."""
    seen = ~np.isnan(subject.y.ravel())
    x = subject.design.dense(subject.y.shape[1])
    return seen, x.reshape(subject.y.size, -1)[seen], subject.y.ravel()[seen]


def log_likelihood(subject, beta, noise, latent, mean=0.0):
    seen, x, y = observed(subject)
    return stats.multivariate_normal.logpdf(
        y, x @ beta + mean, latent[np.ix_(seen, seen)] + np.eye(len(y)) / noise
    )


def message_at(messages, origin, beta, lane=0):
    offset = beta - origin[0]
    part = min(lane, len(messages.linear) - 1)
    quadratic = offset @ messages.precision[part, 0] @ offset
    return messages.constant[lane, 0] + messages.linear[part, 0] @ offset - quadratic / 2
