"""One chain: where it starts, its sweep, and what it keeps of each draw."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ovb.base._options import FitOptions
from ovb.base._types import Array
from ovb.inference.mcmc import _spread
from ovb.inference.mcmc._birth_death import birth_or_death
from ovb.inference.mcmc._factor import Factor
from ovb.inference.mcmc._likelihood import Guess, Likelihood, Regression
from ovb.inference.mcmc._metropolis import MAX_RHO_COORDINATE, rho_coordinate
from ovb.inference.mcmc._mixture import Mixture
from ovb.inference.mcmc._moment_split import moment_split_or_merge
from ovb.inference.mcmc._spatial import Spatial
from ovb.inference.mcmc._split_merge import exchange_members, split_or_merge
from ovb.inference.mcmc._temporal import Temporal
from ovb.kernels._gibbs_mixture import sum_rows
from ovb.models._priors import Priors
from ovb.posterior._posterior import Posterior
from ovb.study._subject import Subject

OVERDISPERSION = 3.0  # the SD of the chains' starting points, in posterior SDs
MOMENT_SPLITS = 3
SETTLING = 5  # sweeps that fit the parameters to the starting partition, so that it is not lost at once


class Draw(NamedTuple):
    """A state of the chain. Its clusters are numbered from 0, without the empty ones."""

    scalars: dict[str, float]  # none depends on the labels
    labels: Array
    weights: Array  # the mean given z and alpha; the empty components have the rest
    means: Array
    covariances: Array  # S_r; for an atom, `means` and this are its conditional law
    thetas: Array
    new_variances: Array  # the diagonal of S for a component that is empty
    group_sums: Array  # (groups, clusters, 1 + 2 g): the count, and the sums of beta - m_r and of its square


class Chain:
    """The state of one chain, and the draws that it has kept."""

    def __init__(self, likelihood: Likelihood, mixture: Mixture, rng: np.random.Generator) -> None:
        self.likelihood = likelihood
        self.mixture = mixture
        self.rng = rng
        self.draws: list[Draw] = []
        # Sums over the draws of beta - reference, of its square and of the misfit
        self.beta_sum, self.beta_squares = np.zeros((2, *mixture.beta.shape))
        self.misfit_sum = np.zeros(len(mixture.beta))

    def sweep(self, relabel: bool = True) -> None:
        """Update everything once. Steps 1 to 5 integrate beta out, so they come before it is drawn again.

        1. The shared parameters, by Metropolis steps, with the fields or walks integrated out.
        2. The sticks, the empty components and z, by Gibbs steps. Elsewhere the sticks are integrated out.
        3. The birth or death of a cluster of one, aimed at the subjects that fit worst.
        4. A split or merge that keeps the joint mean and covariance: for clusters that overlap.
        5. Each theta_r, and each S_r along a direction of which the data say little.
        6. Every m_r and beta_i in one block; then S_r and Psi, interwoven.
        7. A split or merge around two random subjects, for clusters far apart; or z with the S_r summed out.
        8. Swaps of labels, and alpha.

        The factor model skips step 1. It ends with its fields, its walks, rho, tau and s, and the moves of
        `_factor_moves`.
        """
        likelihood = self.likelihood
        mixture = self.mixture
        rng = self.rng
        likelihood.open_sweep(mixture, rng)
        if relabel:
            mixture.draw_labels(likelihood, rng)
            birth_or_death(mixture, likelihood, rng)
            for _ in range(MOMENT_SPLITS if mixture.gaussian else 1):
                moment_split_or_merge(mixture, likelihood, rng)
        if likelihood.has_theta:
            mixture.draw_thetas(likelihood, rng)
        if mixture.beta.size:
            messages = mixture.own_messages(likelihood)
            if mixture.gaussian:
                _spread.stretch(mixture, messages, rng)
            mixture.draw_coefficients(messages, rng)
            if mixture.gaussian:
                _spread.draw_given_beta(mixture, rng)
                _spread.interweave(mixture, messages, rng)
        if relabel:
            exchange = mixture.gaussian and mixture.beta.shape[1] > 1 and rng.random() < 0.5
            (exchange_members if exchange else split_or_merge)(mixture, likelihood, rng)
        mixture.draw_order_and_alpha(rng)
        likelihood.close_sweep(mixture, rng)

    def record(self, groups: Array) -> None:
        """Keep this state. `groups` numbers each subject's group from 0."""
        mixture = self.mixture
        deviations = mixture.beta - mixture.reference
        self.beta_sum += deviations
        self.beta_squares += deviations**2
        self.misfit_sum += self.likelihood.misfit(mixture)
        counts = mixture.counts()
        used = counts > 0
        sticks = (1 + counts) / (1 + mixture.alpha + counts[::-1].cumsum()[::-1])
        sticks[-1] = 1
        weights = sticks * np.concatenate([[1], np.cumprod(1 - sticks[:-1])])
        means = mixture.mean[used]
        new_variances = np.zeros(mixture.mean.shape[1])
        if mixture.gaussian:
            covariances = np.linalg.inv(mixture.precision[used])
            new_variances = mixture.scale.diagonal() / self.rng.chisquare(3, new_variances.size)
        else:
            precisions, gradients = mixture.mean_conditionals(self.likelihood.full_messages(mixture), used)
            covariances = np.linalg.inv(precisions)
            means = means + (covariances @ gradients[..., None])[..., 0]
        scalars = {"clusters": float(used.sum()), **self.likelihood.shared(), "alpha": mixture.alpha}
        scalars["log_evidence"] = mixture.log_evidence
        if self.likelihood.has_theta:
            scalars["mean_log_theta"] = float(counts[used] @ np.log(mixture.theta[used]) / counts.sum())
        labels = (used.cumsum() - 1).astype(np.uint8)[mixture.labels]
        within = mixture.beta - mixture.mean[mixture.labels]
        terms = np.hstack([np.ones((labels.size, 1)), within, within**2])
        cells = groups * len(means) + labels
        sums = sum_rows(terms, mixture.everyone, cells, (groups.max() + 1) * len(means))
        clusters = weights[used], means, covariances, mixture.theta[used]
        self.draws.append(
            Draw(scalars, labels, *clusters, new_variances, sums.reshape(-1, len(means), sums.shape[1]))
        )


def make_likelihood(
    subjects: Sequence[Subject], options: FitOptions, priors: Priors, guess: Guess
) -> Likelihood:
    """The sampler's own form of the model that the options name."""
    if options.model == "factor":
        return Factor(subjects, priors, guess, options.factors)
    kinds: dict[str, type[Likelihood]] = {"regression": Regression, "temporal": Temporal, "spatial": Spatial}
    return kinds[options.model](subjects, priors, guess)


def _coordinate(name: str, value: float) -> float:
    return rho_coordinate(value) if name == "rho" else float(np.log(max(value, 1e-300)))


def guess_from(subjects: Sequence[Subject], start: Posterior, rows: Array) -> Guess:
    """What the variational fit suggests; `rows` are the subjects' places in it."""
    names = [name for name in ("noise_precision", "tau", "rho") if name in start.shared]
    lower, point, upper = (
        np.array([_coordinate(name, getattr(start.shared[name], end)) for name in names])
        for end in ("lower", "mean", "upper")
    )
    thetas = [cluster.theta.mean if cluster.theta else 1.0 for cluster in start.clusters]
    theta = np.exp(np.average(np.log(thetas), weights=[cluster.weight for cluster in start.clusters]))
    # No posterior is narrower than this, and a variational fit that says so should not slow the chains.
    values = sum(subject.y.size for subject in subjects)
    nodes = sum(subject.y.shape[1] for subject in subjects)
    least = np.sqrt(np.array([2 / values, 1 / nodes, 2 / nodes]))[: len(names)]
    sds = np.minimum(np.fmax((upper - lower) / 3.92, least), 0.5)
    return Guess(start.beta_mean[rows], point, sds, theta)


def start_chain(
    number: int, likelihood: Likelihood, options: FitOptions, start: Posterior, rows: Array
) -> Chain:
    """Chains start in turn from the variational clusters, from one cluster, and from two finer partitions."""
    rng = np.random.default_rng(np.random.SeedSequence(options.seed, spawn_key=(number,)))
    guess = likelihood.guess
    point = guess.point + OVERDISPERSION * guess.sds * rng.standard_normal(guess.point.size)
    point[2:] = np.minimum(np.abs(point[2:]), MAX_RHO_COORDINATE - 1)
    mixture = Mixture(start.priors, likelihood.reference, options.truncation, options.mixing == "gaussian")
    found = start.membership[rows].argmax(axis=1)
    pieces = (1, 0, 2, 4)[number % 4]
    labels = found * pieces + rng.integers(max(pieces, 1), size=found.size)
    mixture.labels = np.unique(labels, return_inverse=True)[1] % options.truncation
    mixture.alpha *= np.exp(rng.standard_normal())
    for label in np.unique(mixture.labels):
        members = np.flatnonzero(mixture.labels == label)
        cluster = start.clusters[found[rng.choice(members)]]
        mixture.mean[label] = mixture.beta[members].mean(axis=0)
        mixture.theta[label] = cluster.theta.mean if cluster.theta else 1.0
    chain = Chain(likelihood.for_chain(point), mixture, rng)
    for _ in range(SETTLING):
        chain.sweep(relabel=False)
    return chain
