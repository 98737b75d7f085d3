"""One chain's Dirichlet-process mixture, updated from the subjects' messages."""

from __future__ import annotations

import math

import numpy as np

from ovb.base._types import Array
from ovb.inference.mcmc._messages import Messages, MessageSource
from ovb.inference.mcmc._metropolis import FREEDOM, accepts, log_gamma_prior, log_student
from ovb.kernels import _gibbs_mixture as kernels
from ovb.kernels._gibbs_small import gaussian_draws, log_determinants, wishart_draws
from ovb.models._priors import Priors

SLICE_CAP = 0.05  # a component this heavy is offered to every subject; a lighter one, in proportion
ALPHA_STRIDES = np.array([2.0, 1.0, 0.5])  # in log alpha, whose SD is about clusters^-1/2
SMALLEST_THETA = 1e-100  # a vague Gamma prior draws exact zeros


def wishart(freedom: Array, inverse_scale: Array, rng: np.random.Generator) -> Array:
    """A draw of W(freedom, inverse_scale^-1) for each freedom, from one inverse scale or a stack."""
    g = inverse_scale.shape[-1]
    squares = rng.chisquare(freedom[:, None] - np.arange(g))
    stack = inverse_scale if inverse_scale.ndim == 3 else inverse_scale[None]
    return wishart_draws(stack, squares, rng.standard_normal((len(freedom), g, g)))


def log_wishart_constant(freedom: float, g: int) -> float:
    """The log of the integral of det(L)^((freedom - g - 1) / 2) exp(-tr(L) / 2) over g x g matrices L."""
    gammas = sum([math.lgamma((freedom - j) / 2) for j in range(g)])
    return gammas + freedom * g / 2 * math.log(2) + g * (g - 1) / 4 * math.log(math.pi)


def normal(precisions: Array, linear: Array, rng: np.random.Generator) -> Array:
    """A stack of draws of N(precision^-1 linear, precision^-1)."""
    return gaussian_draws(precisions, linear, rng.standard_normal(linear.shape))[0]


class Mixture:
    """The labels z, alpha, each component's m, S^-1 and theta, the clusters' common scale Psi, and beta.

    The sticks and the empty components are integrated out, except while `draw_labels` needs them.
    """

    def __init__(self, priors: Priors, reference: Array, truncation: int, gaussian: bool) -> None:
        n, g = reference.shape
        self.priors = priors
        self.reference = reference
        self.gaussian = gaussian and g > 0
        self.everyone = np.arange(n)
        self.prior_mean = np.array(priors.beta_mean, float)
        self.prior_root = np.linalg.cholesky(priors.beta_cov)
        self.prior_precision = np.linalg.inv(priors.beta_cov)
        self.prior_logdet = np.linalg.slogdet(priors.beta_cov)[1]
        self.labels = np.zeros(n, np.int64)
        self.alpha = priors.alpha[0] / priors.alpha[1]
        self.theta = np.ones(truncation)
        self.mean = np.tile(self.prior_mean, (truncation, 1))
        self.scale = np.array(priors.spread, float, order="C") if self.gaussian else np.empty((0, 0))
        self.scale_precision = len(self.scale) * np.linalg.inv(self.scale)  # Psi ~ W(g, this^-1)
        self.precision = np.tile(np.linalg.inv(self.scale), (truncation, 1, 1))
        self.beta = reference.copy()
        self.log_evidence = 0.0

    def counts(self) -> Array:
        return np.bincount(self.labels, minlength=self.theta.size)

    def own_messages(self, likelihood: MessageSource) -> Messages:
        """Each subject's message, under the theta of its cluster."""
        return likelihood.messages(self.everyone, self.labels, self.theta)

    def evidence(self, messages: Messages, pairs: tuple[Array, Array] | None = None) -> Array:
        """log p(y_i | component) with beta_i integrated out, for each subject's own component by default."""
        subjects, components = pairs or (self.everyone, self.labels)
        scores = kernels.log_evidence(
            *messages, subjects, components, self.reference, self.mean, self.precision
        )
        if self.gaussian:
            scores += log_determinants(self.precision)[components] / 2
        return scores

    def draw_labels(self, likelihood: MessageSource, rng: np.random.Generator) -> None:
        """z, with beta_i integrated out. A slice variable spares most subjects the lightest components."""
        counts = self.counts()
        self._draw_empty(counts == 0, likelihood.has_theta, rng)
        later = counts[:0:-1].cumsum()[::-1]
        taken = rng.standard_gamma(1.0 + counts[:-1])
        left = rng.standard_gamma(self.alpha + later)
        weights = np.ones(counts.size)
        weights[1:] = np.cumprod(left / (taken + left))
        weights[:-1] *= taken / (taken + left)
        heights = np.minimum(weights, SLICE_CAP)
        pairs = kernels.candidates(heights[self.labels] * (1 - rng.random(self.labels.size)), heights)
        scores = self.evidence(likelihood.messages(*pairs, self.theta), pairs)
        odds = scores + np.log(np.maximum(weights, SLICE_CAP))[pairs[1]]
        chosen = kernels.choose(pairs[0], odds, rng.random(self.labels.size))
        self.labels = pairs[1][chosen]
        self.log_evidence = float(scores[chosen].sum())

    def _draw_empty(self, empty: Array, has_theta: bool, rng: np.random.Generator) -> None:
        """Empty components come from the prior."""
        count = np.count_nonzero(empty)
        g = self.mean.shape[1]
        self.mean[empty] = self.prior_mean + rng.standard_normal((count, g)) @ self.prior_root.T
        if self.gaussian:
            self.precision[empty] = wishart(np.full(count, g + 2), self.scale, rng)
        if has_theta:
            shape, rate = self.priors.theta
            self.theta[empty] = np.maximum(rng.gamma(shape, 1 / rate, count), SMALLEST_THETA)

    def draw_thetas(self, likelihood: MessageSource, rng: np.random.Generator) -> None:
        """An independent step and a random-walk step for every cluster's log theta, beta_i integrated out."""
        used = np.flatnonzero(self.counts())
        centre, sd = (
            part[used] for part in likelihood.theta_guess(self.everyone, self.labels, self.theta.size)
        )

        def log_target(logs: Array) -> Array:
            self.theta[used] = np.exp(logs)
            scores = np.bincount(self.labels, self.evidence(self.own_messages(likelihood)))[used]
            return scores + log_gamma_prior(logs, self.priors.theta)

        logs = np.log(self.theta[used])
        current = log_target(logs)
        for independent in (True, False):
            jump = rng.standard_t(FREEDOM, used.size)
            proposal = centre + sd * jump if independent else logs + 2 * sd * jump
            correction = log_student(((logs - centre) / sd) ** 2) - log_student(jump**2) if independent else 0
            proposed = log_target(proposal)
            moved = proposed - current + correction > -rng.standard_exponential(used.size)
            logs = np.where(moved, proposal, logs)
            current = np.where(moved, proposed, current)
        self.theta[used] = np.exp(logs)

    def mean_conditionals(self, messages: Messages, used: Array) -> tuple[Array, Array]:
        """The precision and the gradient of log p(m_r | z, S_r) at m_r, with beta_i integrated out."""
        gradient, information = kernels.pool(
            messages.gram, self.labels, self.reference, self.mean, self.precision
        )
        prior_gradient = (self.prior_mean - self.mean[used]) @ self.prior_precision
        return information[used] + self.prior_precision, gradient[used] + prior_gradient

    def draw_coefficients(self, messages: Messages, rng: np.random.Generator) -> None:
        """Every m_r and beta_i, in one block."""
        if not self.beta.size:
            return
        used = self.counts() > 0
        self.mean[used] += normal(*self.mean_conditionals(messages, used), rng)
        if self.gaussian:
            noise = rng.standard_normal(self.beta.shape)
            components = self.mean, self.precision
            self.beta = kernels.draw_coefficients(
                messages.gram, self.labels, self.reference, *components, noise
            )
        else:
            self.beta = self.mean[self.labels]

    def draw_order_and_alpha(self, rng: np.random.Generator) -> None:
        """Swap labels, to which stick breaking is not indifferent, and move alpha; sticks integrated out."""
        counts = self.counts()
        swaps = 2 * counts.size
        pairs = rng.integers(counts.size, size=(swaps, 2))
        pairs[::2] = (rng.geometric(0.3, (counts.size, 2)) - 1) % counts.size  # clusters gather at the front
        order = kernels.shuffle_labels(counts, self.alpha, pairs, -rng.standard_exponential(swaps))
        self.labels = np.argsort(order)[self.labels]
        counts = counts[order]
        self.theta = self.theta[order]
        self.mean = self.mean[order]
        self.precision = self.precision[order]

        def log_target(alpha: float) -> float:
            prior = float(log_gamma_prior(np.log(alpha), self.priors.alpha))
            return kernels.log_label_prior(counts, alpha) + prior

        current = log_target(self.alpha)
        for factor in np.exp(ALPHA_STRIDES * rng.standard_normal(3)):
            proposed = log_target(self.alpha * factor)
            if accepts(proposed - current, rng):
                self.alpha = float(self.alpha * factor)
                current = proposed
