"""The cluster-robust variance CR2, with Bell and McCaffrey's degrees of freedom.

In whitened coordinates the nests' informations S_i sum to the identity. Contrasts W, a column each, have the
covariance sum_i u_i u_i', where u_i = W' (I - S_i)^-1/2 score_i. Under the working model

    G_ij = Cov(u_i, u_j) = [i = j] W' S_i (I - S_i)^-1 W - Z_i' Z_j,   Z_i = S_i (I - S_i)^-1/2 W.

The covariance is taken for a Wishart matrix with the same mean and total variance. For m contrasts, scaled so
that the G_ii sum to I, its degrees of freedom are (Tipton and Pustejovsky's HTZ)

    m (m + 1) / sum_ij (tr(G_ij)^2 + tr(G_ij G_ij)),

and for one contrast that is Satterthwaite's rule. Where i and j differ, tr(G_ij G_ij') stands in for the last
term: it is no smaller, equal for one contrast, and far cheaper. A discount d_i scales u_i by a further
sqrt(d_i), since a discounted subject is no noisier than the others.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ovb.base._types import Array
from ovb.population._gls import Solution

# Below this leverage, (I - S)^-1/2 is I + S / 2 to within 2e-6. Such nests are so many that a sample
# of them, drawn in proportion to leverage, gives the degrees of freedom.
_SMALL_LEVERAGE = 0.002
_NO_LEVERAGE = 1e-12
FULL_LEVERAGE = 1 - 1e-6
_BATCH_NUMBERS = 2**21
_MOST_PAIRED = 1000  # nests among which a joint test counts tr(G_ij); the rest add under 1 in 1,000


class Stratum(NamedTuple):
    """The nests that inform the same coordinates, or the sample of them that stands for all."""

    places: Array  # (c,) those coordinates: the stratum's own, and then the shared ones
    counts: Array  # (nests,) how many each stands for
    discounts: Array  # (nests,)
    leverages: Array  # (nests, rank) the eigenvalues of S_i
    directions: Array  # (nests, rank, c) and its eigenvectors


@dataclass(frozen=True, eq=False)
class Sandwich:
    """The covariance of a `Solution`'s coordinates is `scatter + alone`."""

    scatter: Array  # of the adjusted scores
    # The projection on what single nests determine. They leave no residual there, so the working model's
    # variance stands in.
    alone: Array
    strata: tuple[Stratum, ...]
    shared: int  # how many coordinates, the last ones, every stratum informs

    def _terms(self, contrasts: Array) -> Iterator[tuple[Stratum, Array, Array]]:
        """For (C, coordinates) contrasts: (nests, C, rank) roots of the G_ii, and (nests, C, c) the Z_i."""
        for stratum in self.strata:
            if (part := contrasts[:, stratum.places]).any():
                leverages = stratum.leverages[:, None]
                roots = (part @ stratum.directions.mT) * np.sqrt(leverages * stratum.discounts[:, None, None])
                yield stratum, roots, (roots * np.sqrt(leverages / (1 - leverages))) @ stratum.directions

    def _cross_squares(self, parts: list[Array], count: int) -> Array:
        """sum_ij |Z_i' Z_j|^2, which is |sum_i Z_i Z_i'|^2. Each part is a stratum's (count, rows, c)."""
        total = np.zeros(count)
        shared = np.zeros((count, self.shared, self.shared))
        for z in parts:
            of_shared = z[..., z.shape[2] - self.shared :]
            block = of_shared.mT @ of_shared
            gram = z @ z.mT if z.shape[1] < z.shape[2] else z.mT @ z
            total += np.sum(gram**2, axis=(1, 2)) - np.sum(block**2, axis=(1, 2))
            shared += block
        return total + np.sum(shared**2, axis=(1, 2))

    def _freedom(self, contrasts: Array) -> Array:
        mean = np.zeros(len(contrasts))
        square = np.zeros(len(contrasts))
        parts = []
        for stratum, roots, z in self._terms(contrasts):
            diagonal = np.sum(roots**2, axis=2)
            mean += stratum.counts @ diagonal
            square += stratum.counts @ (diagonal**2 - np.sum(z**2, axis=2) ** 2)
            parts.append(np.ascontiguousarray((z * np.sqrt(stratum.counts)[:, None, None]).swapaxes(0, 1)))
        square += self._cross_squares(parts, len(contrasts))
        return np.maximum(mean**2 / np.where(square > 0, square, np.inf), 1)

    def freedom(self, contrasts: Array) -> Array:
        """The degrees of freedom of each of (C, coordinates) contrasts on its own."""
        widest = sum(len(each.counts) * len(each.places) for each in self.strata)
        step = 1 + _BATCH_NUMBERS // max(widest, self.shared**2, 1)
        starts = range(0, max(len(contrasts), 1), step)
        return np.concatenate([self._freedom(contrasts[start : start + step]) for start in starts])

    def joint_freedom(self, contrasts: Array) -> float:
        """The degrees of freedom of the covariance of (m, coordinates) contrasts; 0 if it is singular."""
        count = len(contrasts)
        mean = np.zeros((count, count))
        for stratum, roots, _ in self._terms(contrasts):
            mean += np.tensordot(roots * stratum.counts[:, None, None], roots, ((0, 2), (0, 2)))
        values, vectors = np.linalg.eigh(mean)
        if values[0] <= _NO_LEVERAGE * values[-1]:
            return 0.0
        total = 0.0
        parts = []
        for stratum, roots, z in self._terms((vectors / np.sqrt(values)).T @ contrasts):
            # The sums over all pairs below take in -Z_i' Z_i, where G_ii belongs.
            for sign, factor in ((1, roots), (-1, z)):
                gram = factor.mT @ factor if factor.shape[2] < count else factor @ factor.mT
                total += (
                    sign * stratum.counts @ (np.einsum("nii->n", gram) ** 2 + np.sum(gram**2, axis=(1, 2)))
                )
            parts.append(z * np.sqrt(stratum.counts)[:, None, None])
        total += self._cross_squares([z.reshape(1, -1, z.shape[2]) for z in parts], 1)[0]
        return count * (count + 1) / (total + self._cross_traces(parts))

    def _cross_traces(self, parts: list[Array]) -> float:
        """sum_ij tr(Z_i' Z_j)^2. Each part is a stratum's (nests, m, c)."""
        sizes = [np.sum(z**2, axis=(1, 2)) for z in parts]
        ranked = np.sort(np.concatenate(sizes))[::-1]
        least = ranked[_MOST_PAIRED] if len(ranked) > _MOST_PAIRED else 0.0
        parts = [z[size > least] for z, size in zip(parts, sizes, strict=True)]
        shared = np.concatenate([z[..., z.shape[2] - self.shared :] for z in parts])
        traces = np.tensordot(shared, shared, ((1, 2), (1, 2)))
        start = 0
        for z in parts:
            block = slice(start, start + len(z))
            traces[block, block] = np.tensordot(z, z, ((1, 2), (1, 2)))
            start += len(z)
        return float(np.sum(traces**2) + np.sum(ranked[ranked <= least] ** 2))


def _nest_scores(solution: Solution, subjects: Array, places: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Some nests at a time: their numbers, informations and residual scores, at the coordinates `places`."""
    sample = solution.sample
    if sample.nest_count == len(sample):
        for chunk in solution.likelihoods.chunks(subjects):
            yield sample.nests[chunk], *solution.scores(chunk, sample.groups[subjects[0]])
        return
    subjects = subjects[np.argsort(sample.nests[subjects], kind="stable")]
    nests, starts = np.unique(sample.nests[subjects], return_index=True)
    starts = np.append(starts, len(subjects))
    step = 1 + _BATCH_NUMBERS // max(len(places), 1) ** 2
    for first in range(0, len(nests), step):
        some = nests[first : first + step]
        members = subjects[starts[first] : starts[first + len(some)]]
        information = np.zeros((len(some), len(places), len(places)))
        scores = np.zeros((len(some), len(places)))
        for group in np.unique(sample.groups[members]):
            at = np.searchsorted(places, solution.known.groups[group].places)
            for chunk in solution.likelihoods.chunks(members[sample.groups[members] == group]):
                rows = np.searchsorted(some, sample.nests[chunk])
                own_information, own_scores = solution.scores(chunk, group)
                np.add.at(information, (rows[:, None, None], at[:, None], at), own_information)
                np.add.at(scores, (rows[:, None], at), own_scores)
        yield some, information, scores


def sandwich_of(solution: Solution, scores_out: Array | None = None) -> Sandwich:
    """Each group is a stratum, unless some nest spans groups. `scores_out` gets the adjusted scores."""
    sample = solution.sample
    size = len(solution.coordinates)
    strata = [
        (members, group.places) for members, group in zip(sample.members, solution.known.groups, strict=True)
    ]
    first = solution.known.groups[0]
    shared = len(first.places) - len(first.projection)
    if (sample.nest_groups == len(sample.names)).any():
        strata = [(np.flatnonzero(sample.weights), np.arange(size))]
        shared = 0
    scatter = np.zeros((size, size))
    alone = np.zeros((size, size))
    found = []
    for subjects, places in strata:
        if not (len(subjects) and len(places)):
            continue
        rng = np.random.default_rng(0)
        samples = []
        for nests, information, scores in _nest_scores(solution, subjects, places):
            chance = np.minimum(np.einsum("nii->n", information) / _SMALL_LEVERAGE, 1)
            drawn = rng.random(len(chance)) < chance
            leverages, vectors = np.linalg.eigh(information[drawn])
            directions = vectors.mT
            full = leverages > FULL_LEVERAGE
            leverages = np.where(full, 0, np.maximum(leverages, 0))
            adjusted = scores + np.einsum("nij,nj->ni", information, scores) / 2
            along = np.einsum("nji,ni->nj", directions, scores[drawn]) * ~full / np.sqrt(1 - leverages)
            adjusted[drawn] = np.einsum("nji,nj->ni", directions, along)
            scatter[np.ix_(places, places)] += adjusted.T @ adjusted
            alone[np.ix_(places, places)] += directions[full].T @ directions[full]
            samples.append((1 / chance[drawn], sample.nest_weights[nests[drawn]], leverages, directions))
            if scores_out is not None:
                scores_out[np.ix_(nests, places)] = adjusted
        counts, discounts, leverages, directions = map(np.concatenate, zip(*samples, strict=True))
        used = (leverages > _NO_LEVERAGE).any(axis=0)
        found.append(Stratum(places, counts, discounts, leverages[:, used], directions[:, used]))
    return Sandwich(scatter, alone, tuple(found), shared)
