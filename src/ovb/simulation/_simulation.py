"""A synthetic study, whose subjects are made on demand.

study = simulate("spatial", subjects=100, grid=(64, 64), rho=0.9, tau=4, seed=1)
posterior = OnlineVB(model="spatial").fit(study).posterior_
total_variation(posterior.predictive["all"], study.marginals(plain=False))
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ovb.base._types import Array
from ovb.posterior._clusters import Marginals
from ovb.simulation._common_space import Patch, anatomy, subtype_regions
from ovb.simulation._fields import FieldSampler, ragged_mask
from ovb.simulation._population import Population, pick
from ovb.simulation._settings import SimulationOptions
from ovb.study._graph import Graph
from ovb.study._sources import LazySubjects
from ovb.study._subject import Design, Subject

# Independent random streams, so that planting one thing changes no other.
_POPULATION, _LABELS, _BETAS, _MASK, _SUBJECT, _GROUPS, _NOISE, _VISITS, _OUTLIER, _ANATOMY = range(10)
_SUBTYPES = 10
_MASKS_AVERAGED = 20  # where each subject has its own, for the variance of a field's mean


@dataclass(frozen=True, eq=False)
class Draw:
    """A subject with its latent truth."""

    subject: Subject
    mask: Array  # the grid's axes reversed, (z, y, x); the K locations are `image[mask]`
    fields: Array | None  # (m, K)
    walks: Array | None  # (T, K) in the temporal model, (T, m) in the factor model
    shifts: Array  # (T,): the visits' effects
    field_means: Array  # (T,): what the fields add to the mean over locations at each visit
    outlier: tuple[int, int] | None  # a row and a column of y


class Simulation(LazySubjects):
    """A sequence of lazy subjects. Each has a seed of its own, so more subjects extend the same study.

    Attributes:
        weights, thetas, beta_means, beta_cov, atoms: those of its `population`.
        names, labels, groups, subtypes, betas, noise_sds: for each subject, in the order of the sequence.
            `true_coefficients` has what a fit should find in place of `betas`.
        design: (T, g), the same for every subject and location.
        patch: where the groups differ, if one is planted.
        field_means: (n, T), each subject's as in `Draw`. NaN until the subject has been drawn.
    """

    def __init__(self, options: SimulationOptions) -> None:
        self.options = options
        self.coefficients, self.design = _design(options)
        self.patch = Patch.of(options.grid, self._mask(_MASK)) if options.patch else None
        share = self.patch.inside[self._mask(_MASK)].mean() if self.patch else 0.0
        self.population = law = Population(options, self._rng(_POPULATION), share)
        self.weights, self.thetas, self.atoms = law.weights, law.thetas, law.atoms
        self.beta_means, self.beta_cov = law.beta_means, law.beta_cov

        count = options.subjects
        groups = pick(law.group_shares, self._rng(_GROUPS).random(count))
        labels, uniforms = np.empty(count, np.intp), self._rng(_LABELS).random(count)
        for group, weights in enumerate(law.group_weights):
            labels[groups == group] = pick(weights, uniforms[groups == group])
        if self.atoms is None:
            normals = self._rng(_BETAS).standard_normal((count, options.coefficient_count))
            betas = self.beta_means[labels] + normals @ law.root.T
        else:
            betas = self.atoms[labels]
        betas = betas + options.drift * np.linspace(0, 1, count)[:, None] + law.group_shifts[groups]
        # Lognormal, with a mean square of 1: the mean noise variance stays 1 / noise_precision.
        scales = self._rng(_NOISE).lognormal(-(options.noise_spread**2), options.noise_spread, count)

        self._numbers = np.argsort(labels, kind="stable") if options.order == "sorted" else np.arange(count)
        self.labels, self.betas = labels[self._numbers], betas[self._numbers]
        self._scales = scales[self._numbers]
        self.noise_sds = self._scales * options.noise_precision**-0.5
        self.groups = tuple(law.group_names[group] for group in groups[self._numbers].tolist())
        self.subtypes = (self._rng(_SUBTYPES).random(count) * options.subtypes).astype(int)[self._numbers]
        self.names = tuple(f"s{number + 1:05d}" for number in self._numbers.tolist())
        shape = (count, options.visits)
        self.field_means = np.full(shape, np.nan) if options.has_field else np.broadcast_to(0.0, shape)

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.options.seed, spawn_key=stream))

    def _mask(self, *stream: int) -> Array:
        shape = self.options.grid[::-1]
        return (
            np.ones(shape, bool) if self.options.masks == "none" else ragged_mask(shape, self._rng(*stream))
        )

    @cached_property
    def _anatomy(self) -> Array:
        return self.options.anatomy * anatomy(self._mask(_MASK), self._rng(_ANATOMY))

    @cached_property
    def regions(self) -> Array:
        """(subtypes, K) flags: where each subtype is shifted."""
        return subtype_regions(self._mask(_MASK), self.options.subtypes)

    def _layout(self, *stream: int) -> tuple[Array, Graph | None, FieldSampler | None]:
        options, mask = self.options, self._mask(*stream)
        if not options.has_field:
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
        y *= float(self.noise_sds[index])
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
            y += (self.design @ beta)[:, None].astype(y.dtype)
        if options.anatomy:
            y += self._anatomy.astype(y.dtype)
        if self.patch:  # beta holds its mean over the image
            law, inside = self.population, self.patch.inside[mask]
            shift = law.patch_shifts[law.group_names.index(self.groups[index])]
            y += np.outer(self.design @ shift, inside - inside.mean()).astype(y.dtype)
        if options.subtypes > 1:  # likewise
            inside = self.regions[self.subtypes[index]]
            shift = np.broadcast_to(options.subtype_shift, len(beta))
            y += np.outer(self.design @ shift, inside - inside.mean()).astype(y.dtype)
        shifts = self._shifts(index)
        if options.visit_sd:
            y += shifts[:, None].astype(y.dtype)
        if fields is not None:
            means = fields.mean(axis=1)
            self.field_means[index] = means if walks is None else walks @ means
        if options.missing or options.missing_visits:
            gaps = rng.random(y.shape) < options.missing
            gaps[rng.random(options.visits) < options.missing_visits] = True
            if gaps.all():
                gaps.flat[rng.integers(gaps.size)] = False
            y[gaps] = np.nan
        outlier = self._plant_outlier(y, number) if options.outliers else None
        design = Design(self.coefficients, self.design[:, None]) if options.trend else None
        subject = Subject(y, design, graph=graph, name=self.names[index], group=self.groups[index])
        return Draw(subject, mask, fields, walks, shifts, self.field_means[index].copy(), outlier)

    def _shifts(self, index: int) -> Array:
        if not self.options.visit_sd:
            return np.zeros(self.options.visits)
        rng = self._rng(_VISITS, int(self._numbers[index]))
        return rng.normal(0, self.options.visit_sd * self._scales[index], self.options.visits)

    def _plant_outlier(self, y: Array, number: int) -> tuple[int, int] | None:
        options, rng = self.options, self._rng(_OUTLIER, number)
        if rng.random() >= options.outliers:
            return None
        visit, location = divmod(int(rng.choice(np.flatnonzero(~np.isnan(y)))), y.shape[1])
        y[visit, location] += rng.choice([-1, 1]) * options.outlier_size * options.noise_precision**-0.5
        return visit, location

    @property
    def _coefficient_for_each_visit(self) -> bool:
        """Then a visit's shift cannot be told from its coefficient, and is part of it."""
        return self.options.coefficient_count == self.options.visits

    def true_coefficients(self, *, plain: bool) -> Array:
        """What a fit's coefficients estimate, (n, g).

        In the paper's model, a `plain` fit's, that is beta. By default a field carries no level, so beta
        gains the least-squares fit of the design to the field's means. Subjects not yet drawn are drawn.
        """
        added = np.zeros((len(self), self.options.visits))
        if not plain:
            for index in np.flatnonzero(np.isnan(self.field_means[:, 0])).tolist():
                self.draw(index)
            added += self.field_means
        if self.options.visit_sd and self._coefficient_for_each_visit:
            added += [self._shifts(index) for index in range(len(self))]
        return self.betas + added @ np.linalg.pinv(self.design).T

    def marginals(self, position: float = 1.0, *, plain: bool = True, group: str | None = None) -> Marginals:
        """The law of `true_coefficients`, or that of the atoms; under drift, at `position` from 0 to 1.

        Where what is added to beta is not Gaussian (factors, unequal noise), it has the right variance.
        """
        law, visits = self.population, self.options.visits
        added = np.zeros((len(self.weights), visits, visits))  # the covariance of the visits' mean levels
        if not plain and self.options.has_field:
            added += self._field_mean_covariance()
        if self._coefficient_for_each_visit:
            added += self.options.visit_sd**2 * np.eye(visits)
        fit = np.linalg.pinv(self.design)
        sds = np.sqrt((self.beta_cov + fit @ added @ fit.T).diagonal(0, 1, 2))
        means = self.beta_means + position * self.options.drift
        if group is not None:
            place = law.group_names.index(group)
            return Marginals(law.group_weights[place], means + law.group_shifts[place], sds)
        if not law.group_shifts.any():
            return Marginals(self.weights, means, sds)
        return Marginals(
            (law.group_shares[:, None] * law.group_weights).ravel(),
            np.vstack([means + shift for shift in law.group_shifts]),
            np.tile(sds, (len(law.group_shifts), 1)),
        )

    def _field_mean_covariance(self) -> Array | float:
        """Of `Draw.field_means`: (clusters, T, T), or one number where they are the same at every visit."""
        options = self.options
        own = (self._layout(_MASK, number) for number in range(min(len(self), _MASKS_AVERAGED)))
        variances = [
            sampler.mean_variance() if sampler else 1 / np.count_nonzero(mask)
            for mask, _, sampler in (own if options.masks == "ragged" else [self._shared_layout])
        ]
        variance = float(np.mean(variances)) / options.tau
        if self.thetas is None:
            return variance
        times = np.arange(1, options.visits + 1)
        return options.factors * variance * (1 + np.minimum.outer(times, times) / self.thetas[:, None, None])

    def subjects(self) -> Sequence[Subject]:
        """Every subject, in memory."""
        return [self.read(index) for index in range(len(self))]


def _design(options: SimulationOptions) -> tuple[tuple[str, ...], Array]:
    """The coefficients' names and X: a trend, or the model's default design."""
    times = np.arange(1, options.visits + 1)
    if options.trend or options.model in ("temporal", "factor"):
        size = options.coefficient_count
        return ("Intercept", "time")[:size], np.vander(times, size, increasing=True).astype(float)
    return tuple(f"C(time)[{time}]" for time in times), np.eye(options.visits)


def simulate(model: str, **options: Any) -> Simulation:
    """The example of `model`, changed by any fields of `SimulationOptions`."""
    return Simulation(SimulationOptions.parse({"model": model, **options}))
