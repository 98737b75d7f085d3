"""The temporal model with its walks integrated out exactly, by the Kalman filter."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import logsumexp

from ovb.base._types import Array
from ovb.inference.mcmc._likelihood import Guess, Likelihood, columns, low_rank
from ovb.inference.mcmc._messages import Messages
from ovb.inference.mcmc._metropolis import Metropolis, log_gamma_constant, log_gamma_prior
from ovb.inference.mcmc._mixture import Mixture
from ovb.kernels._gibbs_mixture import sum_rows
from ovb.kernels._gibbs_walks import filter_series
from ovb.models._priors import Priors
from ovb.study._subject import Subject

SPACING = 0.2
GRID = SPACING * np.arange(-50, 51)  # of log theta, around the guess; it shapes proposals only


def _blocks(stacked: Array, observed: Array) -> Iterator[tuple[Array, int, Array]]:
    """Each set of visits, how many series have it, and a few series with the same sums of products."""
    sets: dict[bytes, list[int]] = {}
    for location, seen in enumerate(observed.T):
        sets.setdefault(seen.tobytes(), []).append(location)
    for locations in sets.values():
        seen = observed[:, locations[0]]
        if seen.any():
            series = stacked[:, locations][seen].transpose(1, 0, 2)
            if len(series) > series.shape[1] + 1:
                series = low_rank(series.reshape(len(series), -1))[1].reshape(-1, *series.shape[1:])
            yield seen, len(locations), series


class Temporal(Likelihood):
    has_theta = True

    def __init__(self, subjects: Sequence[Subject], priors: Priors, guess: Guess) -> None:
        super().__init__(subjects, priors, guess)
        patterns: dict[bytes, int] = {}
        first_block = [0]
        blocks = []
        values = []
        gap_count = 0
        row_count = 0
        for subject, reference in zip(subjects, self.reference, strict=True):
            for seen, count, series in _blocks(*columns(subject, reference, priors.walk_mean)):
                gaps = np.diff(subject.times[seen] - subject.times[0], prepend=-1.0)
                if gaps.tobytes() not in patterns:
                    patterns[gaps.tobytes()] = gap_count
                    gap_count += gaps.size
                blocks.append((patterns[gaps.tobytes()], gaps.size, count, row_count, len(series)))
                values.append(series.reshape(-1, reference.size + 1))
                row_count += len(values[-1])
            first_block.append(len(blocks))
        self._series = (
            np.array(first_block),
            np.array(blocks),
            np.concatenate([np.frombuffer(key) for key in patterns]),
            np.ascontiguousarray(np.concatenate(values)),
            max(block[1] for block in blocks),
        )
        self.point = guess.point
        self._grid = np.log(guess.theta) + GRID
        self._curves = np.empty((len(subjects), GRID.size))
        for first in range(0, len(subjects), 64):
            curves = self._curves[first : first + 64]
            rows, nodes = np.divmod(np.arange(curves.size), GRID.size)
            gram, offset = self.messages(first + rows, nodes, np.exp(self._grid))
            curves[:] = -0.5 * (gram[:, 0, 0] + offset).reshape(curves.shape)
        prior = log_gamma_prior(self._grid, priors.theta) + log_gamma_constant(priors.theta)
        self._marginals = logsumexp(self._curves + prior, axis=1) + np.log(SPACING)

    def _begin(self) -> None:
        self._metropolis = Metropolis(self.guess.sds[0] * np.array([1.0, 2.0]))

    def messages(self, subjects: Array, components: Array, thetas: Array) -> Messages:
        noise = float(np.exp(-self.point[0]))
        first = float(self.priors.walk_variance)
        return Messages(*filter_series(subjects, components, thetas, noise, first, *self._series))

    def theta_guess(self, subjects: Array, groups: Array, count: int) -> tuple[Array, Array]:
        """A parabola through the top of each group's curve."""
        curves = sum_rows(self._curves, subjects, groups, count)
        curves += log_gamma_prior(self._grid, self.priors.theta)
        top = curves[:, 1:-1].argmax(axis=1) + 1
        before, at, after = (curves[np.arange(count), top + side] for side in (-1, 0, 1))
        curvature = np.maximum(2 * at - before - after, (SPACING / 3) ** 2)
        return self._grid[top] + SPACING * np.clip(
            (after - before) / (2 * curvature), -1, 1
        ), SPACING / curvature**0.5

    def theta_novelty(self, thetas: Array) -> Array:
        nodes = np.clip((np.log(thetas) - self._grid[0]) / SPACING + 0.5, 0, GRID.size - 1).astype(int)
        return self._marginals - self._curves[np.arange(thetas.size), nodes]

    def open_sweep(self, mixture: Mixture, rng: np.random.Generator) -> None:
        """Move log s together with the level of log theta, since noise and steps explain the same wiggles."""
        counts = mixture.counts()
        used = counts > 0
        logs = np.log(mixture.theta[used])
        level = counts[used] @ logs / counts.sum()

        def place(point: Array) -> None:
            self.point = point[:1]
            mixture.theta[used] = np.exp(logs + point[1] - level)

        def log_target(point: Array) -> float:
            place(point)
            prior = self.log_prior(point) + log_gamma_prior(logs + point[1] - level, self.priors.theta).sum()
            return prior + mixture.evidence(mixture.own_messages(self)).sum()

        place(self._metropolis.step(np.array([self.point[0], level]), log_target, self.tuning, rng))
