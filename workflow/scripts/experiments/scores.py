"""How close a fit came to the truth of its simulation."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import comb, ndtr

from experiments.distances import Population, points
from experiments.outcomes import MAIN_SHARE
from ovb._workflow import Estimate, Marginals, Posterior, Simulation, total_variation

_ROUNDING = 1e-12
_Z = 1.959964


def adjusted_rand_index(first: np.ndarray, second: np.ndarray) -> float:
    table = np.zeros((first.max() + 1, second.max() + 1))
    np.add.at(table, (first, second), 1)
    both, rows, columns = (comb(counts, 2).sum() for counts in (table, table.sum(1), table.sum(0)))
    chance, best = rows * columns / max(comb(len(first), 2), 1), (rows + columns) / 2
    return 1.0 if best == chance else float((both - chance) / (best - chance))


def mode_shapes(law: Marginals, cuts: np.ndarray) -> np.ndarray:
    """The median and interquartile range of each marginal on either side of its cut, as (2, g, 2).

    A side with almost no mass has its median at the cut, and no range.
    """
    shapes = np.zeros((2, len(cuts), 2))
    for j, cut in enumerate(cuts):
        means, sds = law.means[:, j], np.maximum(law.sds[:, j], 1e-12)

        def excess(x: float, level: float, means: np.ndarray = means, sds: np.ndarray = sds) -> float:
            return law.weights @ ndtr((x - means) / sds) / law.weights.sum() - level

        below, ends = excess(cut, 0), ((means - 9 * sds).min(), (means + 9 * sds).max())
        for side, (start, mass) in enumerate([(0, below), (below, 1 - below)]):
            levels = start + mass * np.array([0.25, 0.5, 0.75])
            low, middle, high = (brentq(excess, *ends, (level,)) if mass > 1e-6 else cut for level in levels)
            shapes[:, j, side] = middle, high - low
    return shapes


def density_scores(found: Marginals, truth: Marginals) -> dict[str, float]:
    """Total variation and, where the truth has two clusters, the place and the width of the two modes.

    `mode_error` is a share of the distance between the true modes; `width_ratio` is ours over the true one.
    """
    scores = {"tv_truth": float(total_variation(found, truth).mean())}
    if len(truth.weights) == 2:
        ours, true = (mode_shapes(law, truth.means.mean(axis=0)) for law in (found, truth))
        scores["mode_error"] = float(np.mean(np.abs(ours[0] - true[0]) / np.abs(np.diff(true[0]))))
        scores["width_ratio"] = float(np.median(ours[1] / true[1]))
    return scores


def true_values(study: Simulation) -> dict[str, float]:
    options = study.options
    field = {} if options.rho is None else {"tau": options.tau, "rho": options.rho}
    return {"noise_precision": options.noise_precision} | field


def main_clusters(posterior: Posterior) -> float:
    return float(sum(cluster.size > MAIN_SHARE * len(posterior.subjects) for cluster in posterior.clusters))


def population_of(posterior: Posterior) -> Population:
    """In the factor model theta stands for tau times theta, since only that is identified."""
    if posterior.clusters[0].theta is None:
        return Population(posterior.predictive["all"])
    weights = np.array([cluster.weight for cluster in posterior.clusters])
    thetas = np.array([cluster.theta.mean for cluster in posterior.clusters])
    tau = posterior.shared["tau"].mean if posterior.model == "factor" else 1
    return Population(posterior.predictive["all"], points(weights, np.log(tau * thetas)))


def true_population(study: Simulation, *, plain: bool, position: float = 1.0) -> Population:
    """What `population_of` estimates; under drift, at `position` from 0 to 1 along the stream."""
    law = study.marginals(position, plain=plain)
    if study.atoms is not None:
        added = law.sds**2 - study.beta_cov.diagonal()
        around_atoms = np.sqrt(np.where(added > _ROUNDING * law.sds**2, added, 0))
        means = law.means + np.resize(study.atoms - study.beta_means, law.means.shape)
        law = Marginals(law.weights, means, around_atoms)
    if study.thetas is None:
        return Population(law)
    tau = study.options.tau if study.options.model == "factor" else 1
    return Population(law, points(study.weights, np.log(tau * study.thetas)))


def _covers(estimate: Estimate, value: float) -> float:
    return float(estimate.lower <= value <= estimate.upper)


def score(posterior: Posterior, study: Simulation) -> dict[str, float]:
    """The metrics of a run. `covered.NAME` says whether the 95% interval holds the true value."""
    rows = {name: row for row, name in enumerate(study.names)}
    order, found = [rows[name] for name in posterior.subjects], posterior.membership.argmax(axis=1)
    labels = study.labels[order]
    scores = {
        "main_clusters": main_clusters(posterior),
        "rand_index": adjusted_rand_index(labels, found),
    }
    for name, value in true_values(study).items():
        scores[f"covered.{name}"] = _covers(posterior.shared[name], value)
    for label in np.unique(labels) if study.thetas is not None else ():
        # A true cluster is judged by the cluster that took most of its members.
        theta = posterior.clusters[np.bincount(found[labels == label]).argmax()].theta
        if posterior.model == "factor":  # only the product is identified
            scores[f"tau_theta_{label + 1}"] = theta.mean * posterior.shared["tau"].mean
        else:
            scores[f"theta_{label + 1}"] = theta.mean
            scores[f"covered.theta_{label + 1}"] = _covers(theta, study.thetas[label])
    if posterior.coefficients:
        errors = np.abs(posterior.beta_mean - study.true_coefficients(plain=posterior.plain)[order])
        scores["covered.beta"] = float(np.mean(errors <= _Z * posterior.beta_sd))
        if study.beta_cov.any() and study.atoms is None:
            scores |= density_scores(posterior.predictive["all"], study.marginals(plain=posterior.plain))
    return scores
