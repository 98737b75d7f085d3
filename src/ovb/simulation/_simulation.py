"""A synthetic study, whose subjects are made on demand.

study = simulate("spatial", subjects=100, grid=(64, 64), rho=0.9, tau=4, seed=1)
posterior = OnlineVB(model="spatial").fit(study).posterior_
total_variation(posterior.predictive["all"], study.marginals())
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ovb._posterior import Marginals
from ovb._types import Array
from ovb.data._graph import Graph
from ovb.data._sources import LazySubjects
from ovb.data._subject import Subject
from ovb.simulation._fields import FieldSampler, ragged_mask
from ovb.simulation._settings import SimulationOptions

_PAPER_MEAN = (1.5, 1.5, 1.0, 2.0, 2.0)
_POPULATION, _LABELS, _BETAS, _MASK, _SUBJECT = range(5)  # independent random streams


@dataclass(frozen=True, eq=False)
class Draw:
    """A subject with its latent truth."""

    subject: Subject
    mask: Array  # the grid's axes reversed, (z, y, x); the K locations are `image[mask]`
    fields: Array | None  # (m, K)
    walks: Array | None  # (T, K) in the temporal model, (T, m) in the factor model


class Simulation(LazySubjects):
    """A sequence of lazy subjects. Each has a seed of its own, so more subjects extend the same study.

    Attributes:
        weights, thetas, beta_means, beta_cov: the population. `thetas` is None without walks.
        atoms: each cluster's beta where the clusters are atoms, or None.
        names, labels, betas: each subject's name, cluster and beta, in the order of the sequence.
    """

    def __init__(self, options: SimulationOptions) -> None:
        self.options = options
        count, size = options.subjects, options.coefficient_count
        self.coefficients = {"temporal": (), "factor": ("Intercept",)}.get(
            options.model, tuple(f"C(time)[{visit + 1}]" for visit in range(options.visits))
        )
        self.weights = np.array(options.weights or np.ones(options.clusters), float)
        self.weights /= self.weights.sum()
        rng = self._rng(_POPULATION)
        self.beta_means, self.beta_cov = _centres(options), _spread(options, rng)
        self.thetas = _thetas(options, rng)
        root = np.linalg.cholesky(self.beta_cov) if self.beta_cov.any() else self.beta_cov
        shifts = rng.standard_normal(self.beta_means.shape) @ root.T
        self.atoms = self.beta_means + shifts if options.atoms else None

        labels = np.searchsorted(np.cumsum(self.weights)[:-1], self._rng(_LABELS).random(count))
        if self.atoms is None:
            betas = self.beta_means[labels] + self._rng(_BETAS).standard_normal((count, size)) @ root.T
        else:
            betas = self.atoms[labels]
        betas = betas + options.drift * np.linspace(0, 1, count)[:, None]
        self._numbers = np.argsort(labels, kind="stable") if options.order == "sorted" else np.arange(count)
        self.labels, self.betas = labels[self._numbers], betas[self._numbers]
        self.names = tuple(f"s{number + 1:05d}" for number in self._numbers.tolist())

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.options.seed, spawn_key=stream))

    def _layout(self, *stream: int) -> tuple[Array, Graph | None, FieldSampler | None]:
        options, shape = self.options, self.options.grid[::-1]
        mask = np.ones(shape, bool) if options.masks == "none" else ragged_mask(shape, self._rng(*stream))
        if options.model not in ("spatial", "factor"):
            return mask, None, None
        graph = Graph.grid(mask, neighbours=options.neighbours, decay=options.decay)
        if options.rho is None:
            return mask, graph, None
        planar = np.squeeze(mask).ndim < 3 and options.neighbours == "face"
        return mask, graph, FieldSampler(graph, options.rho, direct=planar and options.masks != "ragged")

    @cached_property
    def _shared_layout(self) -> tuple[Array, Graph | None, FieldSampler | None]:
        return self._layout(_MASK)

    def read(self, index: int) -> Subject:
        return self.draw(index).subject

    def draw(self, index: int) -> Draw:
        """The subject at `index`, with its mask, fields and walks."""
        options, number, beta = self.options, int(self._numbers[index]), self.betas[index]
        rng = self._rng(_SUBJECT, number)
        mask, graph, sampler = (
            self._layout(_MASK, number) if options.masks == "ragged" else self._shared_layout
        )
        size = np.count_nonzero(mask)
        # Images are single precision, as their files are.
        y = rng.standard_normal((options.visits, size), float if options.model == "temporal" else np.float32)
        y *= options.noise_precision**-0.5
        fields = walks = None
        if graph is not None:
            count = options.factors if options.model == "factor" else 1
            fields = np.array(
                [sampler.draw(rng) if sampler else rng.standard_normal(size) for _ in range(count)]
            )
            fields *= options.tau**-0.5
        if self.thetas is not None:
            steps = rng.standard_normal((options.visits + 1, size if fields is None else len(fields)))
            steps[1:] *= self.thetas[self.labels[index]] ** -0.5
            walks = steps.cumsum(axis=0)[1:]
            y += walks if fields is None else walks @ fields
        elif fields is not None:
            y += fields.astype(y.dtype)
        if beta.size:
            y += beta[:, None].astype(y.dtype)
        if options.missing or options.missing_visits:
            gaps = rng.random(y.shape) < options.missing
            gaps[rng.random(options.visits) < options.missing_visits] = True
            if gaps.all():
                gaps.flat[rng.integers(gaps.size)] = False
            y[gaps] = np.nan
        return Draw(Subject(y, graph=graph, name=self.names[index]), mask, fields, walks)

    def marginals(self, position: float = 1.0) -> Marginals:
        """The law from which each beta, or each atom, was drawn; under drift, at `position` from 0 to 1."""
        sds = np.tile(np.sqrt(np.diag(self.beta_cov)), (len(self.weights), 1))
        return Marginals(self.weights, self.beta_means + position * self.options.drift, sds)

    def subjects(self) -> Sequence[Subject]:
        """Every subject, in memory."""
        return [self.read(index) for index in range(len(self))]


def _centres(options: SimulationOptions) -> Array:
    if options.beta_means is not None:
        return np.array(options.beta_means, float)
    step = [-1.0] if options.model == "factor" else np.resize(_PAPER_MEAN, options.coefficient_count)
    return np.outer(np.arange(options.clusters - 1, -options.clusters, -2), step)


def _spread(options: SimulationOptions, rng: np.random.Generator) -> Array:
    size = options.coefficient_count
    if options.beta_sd is not None or options.model in ("factor", "temporal"):
        return (options.beta_sd or 0.0) ** 2 * np.eye(size)
    normals = rng.standard_normal((size + 5, size))
    return np.linalg.inv(normals.T @ normals)


def _thetas(options: SimulationOptions, rng: np.random.Generator) -> Array | None:
    if options.model not in ("temporal", "factor"):
        return None
    if options.thetas:
        return np.array(options.thetas)
    if options.draw_thetas:
        return rng.gamma([2, 4], [3, 5])[: options.clusters]
    first, second = (6.0, 20.0) if options.model == "temporal" else (4.0, 24.0)
    return np.round(first * (second / first) ** np.arange(options.clusters), 9)


def simulate(model: str, **options: Any) -> Simulation:
    """The example of `model`, changed by any fields of `SimulationOptions`."""
    return Simulation(SimulationOptions.parse({"model": model, **options}))
