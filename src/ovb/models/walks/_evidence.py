"""The subjects' likelihoods in the default temporal model.

Where noise levels differ, a subject's is summed out over three points of its posterior. Were it held at its
estimate, the error would show as a difference in theta, and make clusters of its own. s is then settled as in
`visits/_cell_evidence.py`.
"""

import math
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from ovb.base._types import Array
from ovb.kernels._small import eliminate_all
from ovb.models._evidence import Evidence, Findings, Forms, Messages, Scale
from ovb.models._parameters import NOISE, Shared
from ovb.models._pooled import Pooled
from ovb.models._priors import Priors
from ovb.models._summaries import Summaries
from ovb.models.visits._noise_levels import noise_range
from ovb.models.walks._own_noise import LogNoise, log_noise
from ovb.models.walks._pooling import equal_noise_forms, subjects_noise, variances_of
from ovb.models.walks._summary import BY_NONE, MEAN, SPANNED
from ovb.models.walks._table import SeriesTable

_NODES, _WEIGHTS = np.array([0, -1, 1]) * math.sqrt(3), np.array([4, 1, 1]) / 6  # Gauss and Hermite's


class WalkEvidence(Evidence):
    pooled: Pooled

    def __init__(self, summaries: Summaries, pooled: Pooled) -> None:
        self._table = table = SeriesTable(summaries)
        table.screen(pooled.fences, pooled.dispersion)
        self.kept = table.kept
        super().__init__(table.origin[:, : table.own].copy(), table.worth())
        self.pooled, self._cells = pooled, table.about(pooled.fixed, pooled.start)
        self.walk_steps = table.step_counts(table.cells) + table.step_counts(table.departures, copied=True)
        self._latest: dict[float, tuple[Array, Array]] = {}
        if pooled.settled:
            found = subjects_noise(table, self._cells, pooled)
            self.freedom, self._own = found.freedom, found.variances
            self.governed[NOISE.name] = pooled.noise.worth(found.freedom)

    @cached_property
    def noise_variances(self) -> Array:
        """Only where the noise is settled, as is `freedom`."""
        return np.exp(self._logs.mean + self._logs.variance / 2)

    @cached_property
    def _logs(self) -> LogNoise:
        return log_noise(self.pooled.noise, self._own, self.freedom)

    @cached_property
    def _nodes(self) -> tuple[Array, Array]:
        """(3, n) noise variances, and log weights with which they stand for the population's law."""
        law, (mean, variance) = LogNoise.of(self.pooled.noise), self._logs
        logs = mean + _NODES[:, None] * np.sqrt(variance)
        ratios = (
            _NODES[:, None] ** 2 - (logs - law.mean) ** 2 / law.variance + np.log(variance / law.variance)
        )
        return np.exp(logs), np.log(_WEIGHTS)[:, None] + ratios / 2

    def _filter(self, noise: Array | float, theta: float) -> tuple[Array, Array]:
        """The cells' forms, and each subject's log-likelihood at its origin."""
        variances = variances_of(self.pooled, noise, 1 / theta)
        gram, log_det = self._table.filter_cells(self._cells, variances)
        value = gram[:, -1, -1] + log_det + self.observations * math.log(2 * math.pi)
        return gram, -0.5 * (value + sum(self._table.filter_departures(variances)))

    def _summed(self, theta: float) -> tuple[Array, Array]:
        """`_filter` over a subject's noise levels, which s does not move."""
        if theta not in self._latest:
            noise, weights = self._nodes
            grams, values = zip(*(self._filter(each, theta) for each in noise), strict=True)
            self._latest = dict(list(self._latest.items())[-32:]) if len(self) < 10_000 else {}
            self._latest[theta] = grams[0], logsumexp(np.array(values) + weights, axis=0)
        return self._latest[theta]

    def messages(self, shared: Shared, thetas: Array, priors: Priors) -> Messages:
        noise = shared[NOISE.name]
        found = [
            self._summed(theta) if self.pooled.settled else self._filter(1 / noise, theta) for theta in thetas
        ]
        gram, constant = (np.array(part) for part in zip(*found, strict=True))
        if self.pooled.settled:
            constant += 0.5 * self.governed[NOISE.name] * (math.log(noise) - noise * self._own)
        return Messages(constant, gram[..., :-1, -1].copy(), gram[..., :-1, :-1].copy())

    def scale(self) -> Scale:
        pooled = self.pooled
        variance = 2 * pooled.noise.mean + pooled.step * pooled.gap
        return Scale(variance, variance / pooled.gap, pooled.start, pooled.starts[MEAN] or variance)

    def misfit(self, shared: Shared, thetas: Array, priors: Priors, membership: Array) -> tuple[Array, Array]:
        noise, variances = 1 / shared[NOISE.name], 1 / (thetas @ membership)
        gram = self._table.filter_cells(self._cells, found := variances_of(self.pooled, noise, variances))[0]
        eliminate_all(gram, self._table.own)
        squares = gram[:, -1, -1] + self._table.filter_departures(found)[0]
        return np.maximum(squares, 0), self.observations - self._table.summaries["stepped"]

    def forms(self, shared: Shared, messages: Messages, membership: Array, priors: Priors) -> Forms:
        return equal_noise_forms(self._table, self.pooled, 1 / shared[NOISE.name], self.pooled.step)

    def _mean_rows(self, subjects: Array) -> Array:
        summaries = self._table.summaries
        return np.concatenate(
            [summaries["series"][i][:, :-1, 0] / summaries["roles"][i][0, 0] for i in subjects]
        )

    def findings(self, shared: Shared) -> Findings:
        pooled, table = self.pooled, self._table
        variation = noise_range(pooled.noise) if pooled.settled else {}
        if len(pooled.variances):
            variation["visit_sd"] = math.sqrt(pooled.variances[MEAN])
        levelled = all((block.roles[SPANNED, block.roles[0] > 0] != BY_NONE).all() for block in table.cells)
        noise_sd = np.sqrt(self.noise_variances) if pooled.settled else None
        return Findings(table.visits, table.kept, self._mean_rows if levelled else None, noise_sd, variation)
