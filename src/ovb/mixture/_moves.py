"""Moves that split, merge and delete clusters, and tie or untie their covariances. Each is kept only if it
raises the bound.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from ovb.base._types import Array
from ovb.mixture._ascent import climb, conjugate_update
from ovb.mixture._bound import Fit, Mixture, Problem, normalise
from ovb.mixture._components import Components, inverse
from ovb.mixture._partitions import halvings, k_means, tied_halvings
from ovb.models._quadratic import Quadratic

SEARCH_TOLERANCE = 0.02  # in the bound: enough to compare two fits
_TRIAL_ROUNDS = 40
_THETA_SPLIT = 0.5  # a split's two log thetas start this far either side of their parent's
_MERGES_TRIED = 4
CLEAR_GAIN = 1.0  # in the bound: the least that earns a fit another search
_NEGLIGIBLE = 1e-3  # a weight, in subjects
_CHANCE = 0.01  # that any of the subjects lies as far from its cluster as one who may start a new one


def _taken(mixture: Mixture, parents: Array) -> Mixture:
    """Copies of these clusters. The sticks are left for the next update."""
    components = mixture.components.take(parents)
    thetas = mixture.thetas[parents]
    return replace(mixture, components=components, thetas=thetas, theta_shapes=mixture.theta_shapes[parents])


def _regrouped(
    problem: Problem,
    fit: Fit,
    parents: Array,
    membership: Array,
    thetas: Array | None = None,
    families: Array | None = None,
) -> Fit:
    """New clusters that start as copies of `parents` and settle on the given members."""
    mixture = _taken(fit.mixture, parents)
    if families is not None:
        mixture = replace(mixture, components=replace(mixture.components, families=families))
    if thetas is None:
        messages = Quadratic(*(part if len(part) == 1 else part[parents] for part in fit.messages))
    else:
        mixture = replace(mixture, thetas=thetas)
        messages = problem.messages(mixture)
    for _ in range(3 if mixture.components.gaussian else 1):
        log_evidence, deviations = mixture.components.log_evidence(messages, problem.evidence.origin)
        held = Fit(mixture, messages, log_evidence, deviations, membership, -np.inf)
        mixture = conjugate_update(problem, held, membership)
    return problem.evaluate(mixture, messages)


def _own_betas(problem: Problem, fit: Fit) -> Array:
    """(n, g): each subject's beta, under one wide cluster so that atoms do not hide it."""
    wide = Components.at_prior(problem.priors, 1, gaussian=True)
    lanes = fit.membership.argmax(axis=0) if len(fit.messages.precision) > 1 else 0
    own = (part[lanes, np.arange(len(problem.evidence))][None] for part in fit.messages[1:])
    return wide.log_evidence(Quadratic(np.zeros((1, 1)), *own), problem.evidence.origin)[1][0]


def _divided(fit: Fit, cluster: int, share: Array) -> tuple[Array, Array]:
    """The parents and the membership, once a new cluster has taken this `share` of each member."""
    membership = np.vstack([fit.membership, fit.membership[cluster] * share])
    membership[cluster] *= 1 - share
    return np.append(np.arange(len(fit.mixture)), cluster), membership


def _splits(problem: Problem, fit: Fit, cluster: int, tries: int) -> Iterator[Fit]:
    """Ways to halve a cluster of two subjects or more: by its members' betas, and then by their thetas."""
    weights = fit.membership[cluster] * problem.discounts
    if fit.membership[cluster].sum() < 1.5 or weights.sum() < _NEGLIGIBLE:
        return
    if fit.deviations.size:
        points = _own_betas(problem, fit)
        sides = halvings(points, weights, tries)
        if not fit.mixture.components.gaussian:
            sides.insert(0, k_means(points, weights, 2) > 0)
        families = fit.mixture.components.families
        if families is not None:  # halves that share a covariance cost only one more mean
            for share in tied_halvings(points, weights, tries):
                yield _regrouped(problem, fit, *_divided(fit, cluster, share))
            families = np.append(families, families.max() + 1)
        for side in sides:
            yield _regrouped(problem, fit, *_divided(fit, cluster, side), families=families)
    if problem.model.has_walks:
        factors = np.exp([-_THETA_SPLIT, _THETA_SPLIT])
        pair = _taken(fit.mixture, np.array([cluster, cluster]))
        pair = replace(pair, thetas=pair.thetas * factors)
        log_evidence, _ = pair.components.log_evidence(problem.messages(pair), problem.evidence.origin)
        (_, share), _ = normalise(log_evidence)
        parents, membership = _divided(fit, cluster, share)
        thetas = fit.mixture.thetas[parents]
        thetas[[cluster, -1]] *= factors
        yield _regrouped(problem, fit, parents, membership, thetas)


def _removals(problem: Problem, fit: Fit) -> Iterator[Fit]:
    """Merges of the clusters that explain each other's members best, then deletions of the smallest."""
    counts = fit.mixture.sticks.counts + 1e-300
    everyone = np.arange(len(fit.mixture))
    if len(counts) < 2:
        return
    weights = fit.membership * problem.discounts
    explained = (weights / counts[:, None]) @ (fit.log_evidence - fit.log_evidence.max(axis=0)).T
    loss = counts[:, None] * (explained.diagonal()[:, None] - explained)
    pairs = sorted(itertools.combinations(everyone, 2), key=lambda pair: min(loss[pair], loss[pair[::-1]]))
    for pair in pairs[:_MERGES_TRIED]:
        gone, kept = sorted(pair, key=counts.__getitem__)
        membership = fit.membership.copy()
        thetas = fit.mixture.thetas.copy()
        membership[kept] += membership[gone]
        thetas[kept] = np.exp(np.average(np.log(thetas[[gone, kept]]), weights=counts[[gone, kept]]))
        left = np.delete(everyone, gone)
        merged = left, membership[left], thetas[left] if problem.model.has_walks else None
        yield _regrouped(problem, fit, *merged)
        families = fit.mixture.components.families
        if families is not None and np.count_nonzero(families[left] == families[kept]) > 1:
            untied = np.where(left == kept, families.max() + 1, families[left])
            yield _regrouped(problem, fit, *merged, untied)
    for gone in np.argsort(counts)[: min(2, len(counts) - 2)]:
        left = np.delete(everyone, gone)
        membership = normalise(fit.log_evidence[left] + fit.mixture.sticks.log_weights[left, None])[0]
        yield _regrouped(problem, fit, left, membership)


def _retyings(problem: Problem, fit: Fit) -> Iterator[Fit]:
    """The same clusters, with two families made one, or with a cluster leaving its family."""
    families = fit.mixture.components.families
    everyone = np.arange(len(fit.mixture))
    if families is None:
        return
    numbers, heads, sizes = np.unique(families, return_index=True, return_counts=True)
    precisions = fit.mixture.components.precisions[heads]
    unlike = np.einsum(
        "rab,sab->rs", precisions, inverse(precisions)
    )  # tr(S_r^-1 S_s), as in their divergence
    pairs = sorted(itertools.combinations(range(len(numbers)), 2), key=(unlike + unlike.T).__getitem__)
    options = [np.where(families == numbers[a], numbers[b], families) for a, b in pairs[:_MERGES_TRIED]]
    for number, size in zip(numbers, sizes, strict=True):
        leavers = everyone[families == number][: size if size > 2 else size - 1]
        options += [np.where(everyone == cluster, numbers[-1] + 1, families) for cluster in leavers]
    for option in options:
        yield _regrouped(problem, fit, everyone, fit.membership, families=option)


def _retied(problem: Problem, fit: Fit) -> Fit:
    """Tie and untie covariances while that helps."""
    while better := _first_better(problem, fit, _retyings(problem, fit)):
        fit = better
    return fit


def _first_better(
    problem: Problem, fit: Fit, candidates: Iterator[Fit], rounds: int = _TRIAL_ROUNDS
) -> Fit | None:
    """The first candidate to beat the fit, after `rounds` more of climbing."""
    shared = problem.model.clusters_move_shared
    rival = fit.bound + SEARCH_TOLERANCE
    for candidate in candidates:
        candidate, _ = climb(
            problem, candidate, SEARCH_TOLERANCE, shared=shared, rival=rival, rounds=_TRIAL_ROUNDS
        )
        if candidate.bound > rival:
            return climb(problem, candidate, SEARCH_TOLERANCE, shared=shared, rounds=rounds)[0]
    return None


def _prune(problem: Problem, fit: Fit, settle_from: float = np.inf) -> Fit:
    """Remove clusters while that helps. Above `settle_from` clusters, barely climb between removals."""
    while True:
        rounds = 1 if len(fit.mixture) > settle_from else _TRIAL_ROUNDS
        if not (better := _first_better(problem, fit, _removals(problem, fit), rounds)):
            return fit
        fit = better


def search(problem: Problem, fit: Fit, *, tries: int = 1) -> Fit:
    """Make moves until none helps. `tries` is the number of directions in which a cluster's betas are cut."""
    for round_ in range(2 * problem.options.truncation):
        grown = False
        for cluster in np.argsort(-fit.mixture.sticks.counts):
            if len(fit.mixture) >= problem.options.truncation:
                break
            if better := _first_better(problem, fit, _splits(problem, fit, cluster, tries)):
                fit = _retied(problem, better)
                grown = True
        if not grown:
            pruned = _prune(problem, fit)
            if pruned is fit or round_ >= problem.options.truncation:
                return pruned
            fit = _retied(problem, pruned)
    return _prune(problem, fit)


def _k_means_start(problem: Problem, fit: Fit, count: int) -> Fit:
    """Clusters made of k-means cells of the subjects' betas."""
    labels = k_means(_own_betas(problem, fit), problem.discounts, count)
    membership = (labels == np.arange(labels.max() + 1)[:, None]).astype(float)
    return _regrouped(problem, fit, (membership @ fit.membership.T).argmax(axis=1), membership)


def spread_out(problem: Problem, fit: Fit) -> Fit:
    """A start for a fit that makes no moves: as many clusters as allowed, all different."""
    count = min(problem.options.truncation, len(problem.evidence))
    if fit.deviations.size:
        return _k_means_start(problem, fit, count)
    thetas = fit.mixture.thetas[0] * np.exp(np.linspace(-1, 1, count) * problem.model.has_walks)
    membership = np.full((count, len(problem.evidence)), 1 / count)
    return _regrouped(problem, fit, np.zeros(count, int), membership, thetas)


def search_from_above(problem: Problem, fit: Fit) -> Fit:
    """Start from too many clusters and prune. This finds groupings that no single split leads to."""
    # Twice the clusters found and a few more, if each can have four subjects.
    count = min(problem.options.truncation, 2 * len(fit.mixture) + 4, len(problem.evidence) // 4)
    if count <= len(fit.mixture) or not fit.deviations.size:
        return fit
    start, _ = climb(problem, _k_means_start(problem, fit, count), SEARCH_TOLERANCE, shared=False, rounds=3)
    other = _prune(problem, start, settle_from=len(fit.mixture) + 2)
    return search(problem, other) if other.bound > fit.bound + CLEAR_GAIN else fit


def _birth(problem: Problem, fit: Fit) -> Fit | None:
    """A new cluster around the subject who lies farthest from its own, if that is beyond chance."""
    components = fit.mixture.components
    best = fit.membership.argmax(axis=0)
    if components.gaussian:
        offsets = fit.deviations[best, np.arange(len(best))]
        metrics = components.precisions[best]
    else:
        offsets = _own_betas(problem, fit) - components.means[best]
        metrics = np.broadcast_to(inverse(problem.priors.spread), (len(best), *components.psi.shape))
    distances = np.einsum("ia,iab,ib->i", offsets, metrics, offsets) * (problem.discounts > _NEGLIGIBLE)
    worst = int(distances.argmax())
    if len(best) * chdtrc(offsets.shape[1], distances[worst]) > _CHANCE:
        return None
    apart = offsets - offsets[worst]
    near = np.einsum("ia,ab,ib->i", apart, metrics[worst], apart) < distances[worst] / 4  # half as far
    return _regrouped(problem, fit, *_divided(fit, best[worst], near))


def with_rare_clusters(problem: Problem, fit: Fit, tolerance: float) -> Fit:
    """To a sample's clusters, evaluated on all the subjects, add those too small for it to show."""
    best, _ = climb(problem, fit, tolerance, shared=False, rounds=2)
    if not fit.deviations.size:
        return best
    while len(fit.mixture) < problem.options.truncation and (born := _birth(problem, fit)):
        fit, _ = climb(problem, born, tolerance, shared=False, rounds=3)
        if fit.bound < best.bound + 3 * tolerance:
            break
        best = fit
    return best
