"""Synthetic studies drawn from the default model's density, as docs/model.md writes it.

They are drawn by dense algebra, and share no code with `ovb simulate`. Each subject has the formula
`1 + time`, and a group that makes no difference. A fifth of the subjects leave early.
"""

from dataclasses import dataclass

import numpy as np

from ovb import Graph, Subject
from ovb.base._types import Array

NOISE_PRECISION = 4.0
TAU = 0.5
RHO = 0.8
VISIT_SD = 0.3
NOISE_SPREAD = 0.6  # the SD of log v_i
START_SD = 1.0  # the scale of the temporal walks' departures from their mean, at the first visit
START_DEGREES = 4  # of their Student's t
FACTORS = 2
COEFFICIENTS = ("Intercept", "time")
BETA_SD = np.array([0.6, 0.2])  # within a cluster
CLUSTER_MEANS = np.array([[0.0, 0.0], [4.0, -0.5], [-4.0, -1.0]])
THETAS = np.array([4.0, 1.0, 16.0])
# The subjects, the visits, and the image's rows and columns.
SIZES = {"regression": (60, 5, 3, 3), "spatial": (60, 5, 5, 7), "temporal": (60, 8, 2, 4)}
SIZES["factor"] = (36, 6, 9, 11)


@dataclass(frozen=True)
class Study:
    subjects: list[Subject]
    labels: Array  # each subject's cluster
    shared: dict[str, float]  # the true s, tau and rho
    thetas: Array  # by cluster; empty in a model without walks
    means: dict[str, float]  # over the population, by the effects' terms


def car_precision(graph: Graph, rho: float) -> Array:
    weights = graph.adjacency().toarray()
    return np.diag(weights.sum(axis=1)) - rho * weights


def draw_study(model: str, clusters: int, seed: int, *, visit_effects: bool, unequal_noise: bool) -> Study:
    rng = np.random.default_rng([seed, clusters, visit_effects, unequal_noise, list(SIZES).index(model)])
    count, most_visits, *shape = SIZES[model]
    mask = np.ones(shape, bool)
    mask[0, 0] = False  # so that the graph has no symmetry
    graph = Graph.grid(mask)
    field_root = np.linalg.cholesky(np.linalg.inv(TAU * car_precision(graph, RHO)))
    field_root -= field_root.mean(axis=0)

    def walks(visits: int, number: int, theta: float) -> Array:
        """From zero at the first visit."""
        steps = rng.normal(0, theta**-0.5, (visits - 1, number))
        return np.vstack([np.zeros(number), steps.cumsum(axis=0)])

    def latent(visits: int, theta: float) -> Array | float:
        if model == "spatial":
            return field_root @ rng.standard_normal(graph.size)
        if model == "temporal":
            start = rng.normal(0, START_SD, graph.size) / np.sqrt(
                rng.chisquare(START_DEGREES) / START_DEGREES
            )
            return start - start.mean() + walks(visits, graph.size, theta)
        if model == "factor":
            fields = field_root @ rng.standard_normal((graph.size, FACTORS))
            return (rng.standard_normal(FACTORS) + walks(visits, FACTORS, theta)) @ fields.T
        return 0.0

    labels = rng.integers(clusters, size=count)
    subjects = []
    for number, label in enumerate(labels):
        visits = most_visits - 2 * (rng.random() < 0.2)
        times = np.arange(visits, dtype=float)
        design = np.vander(times, 2, increasing=True)
        beta = rng.normal(CLUSTER_MEANS[label], BETA_SD)
        spread = NOISE_SPREAD * unequal_noise
        relative_sd = np.sqrt(rng.lognormal(-(spread**2) / 2, spread))
        shifts = rng.normal(0, visit_effects * VISIT_SD * relative_sd, visits)
        noise = rng.normal(0, relative_sd * NOISE_PRECISION**-0.5, (visits, graph.size))
        y = (design @ beta + shifts)[:, None] + latent(visits, THETAS[label]) + noise
        group = "AB"[number % 2]
        subjects.append(Subject(y, design, times=times, graph=graph, group=group, coefficients=COEFFICIENTS))

    shared = {"noise_precision": NOISE_PRECISION}
    if model in ("spatial", "factor"):
        shared |= {"tau": TAU, "rho": RHO}
    means = dict(zip(COEFFICIENTS, CLUSTER_MEANS[:clusters].mean(axis=0), strict=True))
    thetas = THETAS[: clusters if model in ("temporal", "factor") else 0]
    if thetas.size:
        means["log theta"] = np.log(thetas).mean()
    return Study(subjects, labels, shared, thetas, means)
