"""What a chain asks of a model, and the simplest answer: regression."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ovb.base._types import Array
from ovb.inference.mcmc._messages import Messages, MessageSource
from ovb.inference.mcmc._metropolis import Metropolis, log_gamma_prior
from ovb.inference.mcmc._mixture import Mixture
from ovb.inference.mcmc._spread import draw_scale, log_spread_prior
from ovb.kernels._gibbs_small import log_determinants
from ovb.models._priors import Priors
from ovb.study._subject import Subject


@dataclass(frozen=True, eq=False)
class Guess:
    """Roughly where the posterior is. It sets the sampler's speed and never its target."""

    beta: Array  # (n, g); residuals are taken from here, so that a large mean costs no digits
    point: Array  # log s; then, with a field, log tau and the coordinate of rho
    sds: Array  # of `point`
    theta: float


def columns(subject: Subject, reference: Array, level: float = 0.0) -> tuple[Array, Array]:
    """Z = [y - level - X reference, X] as (T, K, g + 1), zero where y is missing, and where it is not."""
    assert subject.design is not None
    observed = ~np.isnan(subject.y)
    stacked = np.empty((*observed.shape, reference.size + 1))
    stacked[..., 1:] = subject.design.dense(observed.shape[1])
    stacked[..., 0] = subject.y - (level + stacked[..., 1:] @ reference)
    stacked[~observed] = 0
    return stacked, observed


def low_rank(matrix: Array) -> tuple[Array, Array]:
    """`matrix` as orthonormal columns times as few rows as rounding allows."""
    scales = np.sqrt((matrix**2).sum(axis=0))
    left, singular, right = np.linalg.svd(matrix / np.where(scales > 0, scales, 1), full_matrices=False)
    kept = singular > 1e-12
    return left[:, kept], singular[kept, None] * right[kept] * scales


class Likelihood(MessageSource):
    """The subjects' data and one chain's shared parameters, which `point` holds as `Guess` describes."""

    tuning = False  # proposals adapt while this is set, which must be in burn-in only
    point: Array

    def __init__(self, subjects: Sequence[Subject], priors: Priors, guess: Guess) -> None:
        self.priors = priors
        self.guess = guess
        self.reference = np.ascontiguousarray(guess.beta, float)
        self.observations = np.array([np.count_nonzero(~np.isnan(subject.y)) for subject in subjects])

    def for_chain(self, point: Array) -> Self:
        """A copy that shares the data and has a state of its own."""
        twin = copy.copy(self)
        twin.point = point
        twin._begin()
        return twin

    def _begin(self) -> None:
        self._metropolis = Metropolis(self.guess.sds)
        self._trading = Metropolis(self.guess.sds)

    def shared(self) -> dict[str, float]:
        return {"noise_precision": float(np.exp(self.point[0]))}

    def theta_novelty(self, thetas: Array) -> Array:
        """Roughly, the log of how much likelier each subject is with a new theta than with this one."""
        raise NotImplementedError

    def log_prior(self, point: Array) -> float:
        """Of `point`, with the Jacobian of its coordinates."""
        return float(log_gamma_prior(point[0], self.priors.noise_precision))

    def open_sweep(self, mixture: Mixture, rng: np.random.Generator) -> None:
        """Move the shared parameters, with the fields and every beta_i integrated out."""
        if mixture.gaussian and rng.random() < 0.5:
            self._trade_with_spread(mixture, rng)
            return

        def log_target(point: Array) -> float:
            prior = self.log_prior(point)
            if not np.isfinite(prior):
                return -np.inf
            self.point = point
            return prior + mixture.evidence(mixture.own_messages(self)).sum()

        self.point = self._metropolis.step(self.point, log_target, self.tuning, rng)

    def _trade_with_spread(self, mixture: Mixture, rng: np.random.Generator) -> None:
        """Move the shared parameters, holding each S_r plus the error covariance of a typical beta_i fixed.

        The data know that sum better than its terms where, say, an intercept competes with a field's mean.
        """
        used = mixture.counts() > 0

        def error(messages: Messages) -> Array:
            return np.linalg.inv(messages.gram.mean(axis=0)[1:, 1:] + mixture.prior_precision)

        spreads = np.linalg.inv(mixture.precision[used])
        before = error(mixture.own_messages(self))
        precisions = {self.point.tobytes(): mixture.precision[used]}

        def log_target(point: Array) -> float:
            prior = self.log_prior(point)
            if not np.isfinite(prior):
                return -np.inf
            self.point = point
            messages = mixture.own_messages(self)
            if point.tobytes() not in precisions:
                moved = spreads + (before - error(messages))
                if not np.isfinite(log_determinants(moved)).all():
                    return -np.inf
                inverses = np.linalg.inv(moved)
                precisions[point.tobytes()] = (inverses + inverses.mT) / 2
            mixture.precision[used] = found = precisions[point.tobytes()]
            return prior + log_spread_prior(mixture, found) + mixture.evidence(messages).sum()

        self.point = self._trading.step(self.point, log_target, self.tuning, rng)
        mixture.precision[used] = precisions[self.point.tobytes()]
        draw_scale(mixture, rng)

    def close_sweep(self, mixture: Mixture, rng: np.random.Generator) -> None:
        """Draw whatever the model keeps that the messages integrated out."""

    def full_messages(self, mixture: Mixture) -> Messages:
        """The subjects' messages about beta between sweeps."""
        return mixture.own_messages(self)

    def misfit(self, mixture: Mixture) -> Array:
        """Each subject's mean squared standardised residual."""
        return mixture.own_messages(self).forms(mixture.beta - self.reference) / self.observations


class Regression(Likelihood):
    """-2 log p(y | beta) = s |y - X beta|^2 - n log s, from sums of products taken once."""

    def __init__(self, subjects: Sequence[Subject], priors: Priors, guess: Guess) -> None:
        super().__init__(subjects, priors, guess)
        stacks = (columns(subject, beta)[0] for subject, beta in zip(subjects, self.reference, strict=True))
        self._gram = np.array([np.tensordot(z, z, ((0, 1), (0, 1))) for z in stacks])

    def messages(self, subjects: Array, components: Array, thetas: Array) -> Messages:
        gram = self._gram.take(subjects, axis=0)
        gram *= np.exp(self.point[0])
        return Messages(gram, -self.point[0] * self.observations[subjects])
