"""Principal images of subjects with gaps, read from a scratch file a block of locations at a time.

    x[k, i] = mean[k] + level[i] + patterns[k] . scores[i] + error,    Var(error) = variance / weight[k, i]

This is probabilistic PCA (Tipping and Bishop 1999), fitted by EM with the scores whitened after each round
(Liu, Rubin and Wu 1998). Without gaps a round is then one step of subspace iteration. Memory holds one block,
and a few numbers for each subject and for each location.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby
from typing import IO, NamedTuple

import numpy as np

from ovb.base._types import Array

_SPARE = 6  # more patterns than are wanted, with which the wanted ones converge faster and gaps are filled
_MAX_ROUNDS = 20
_TOLERANCE = 1e-3  # on the relative change of the wanted patterns' variances
_FOLDS = 4
_STRETCHES = 10


class Block(NamedTuple):
    """All subjects at L locations. A subject's values are scaled by the root of its largest weight."""

    places: slice
    stretch: int
    values: Array  # (L, n), 0 at a gap
    weights: Array  # (L, n) in [0, 1]; (1, n) where all L rows are alike

    @property
    def weighted(self) -> Array:
        whole = len(self.weights) == 1 and (self.weights == 1).all()
        return self.values if whole else self.values * self.weights


class Images:
    """One image for each subject, kept in a scratch file.

    Args:
        information: (n,) the weight of each subject's values where it has no gap. Subjects with 0 are left
            out.
        locations: how many will be added.
        step: of which one in so many is kept.
    """

    def __init__(self, file: IO[bytes], information: Array, locations: int, step: int = 1) -> None:
        self.subjects = np.flatnonzero(information > 0)
        self.roots = np.sqrt(information[self.subjects] / information.max(initial=1e-300))
        self.locations = -(-locations // step)
        self._step = step
        self._offered = 0
        self._information = information[self.subjects]
        self._file = file
        self._blocks: list[tuple[slice, int, int, int]] = []  # places, stretch, offset, rows of weights
        self._added = 0
        self.unit = 0.0

    @property
    def empty(self) -> bool:
        """Whether the subjects are all alike."""
        return not self.unit

    def add(self, values: Array, weights: Array) -> None:
        """The next L locations: (L, all subjects) centred values, and weights of that shape or one row."""
        kept = slice(-self._offered % self._step, None, self._step)
        self._offered += len(values)
        weights = weights[kept] if len(weights) == len(values) else weights
        weights = (weights[:, self.subjects] / self._information).astype(np.float32)
        values = values[kept][:, self.subjects] * self.roots
        self.unit = self.unit or float(np.abs(values).max(initial=0))  # keeps single precision in range
        values = (values * (weights > 0) / (self.unit or 1)).astype(np.float32)
        stretches = np.arange(self._added, self._added + len(values)) * _STRETCHES // self.locations
        for stretch in np.unique(stretches):
            rows = slice(*np.searchsorted(stretches, [stretch, stretch + 1]))
            own = weights[rows] if len(weights) > 1 else weights
            own = own[:1] if (own == own[:1]).all() else own
            places = slice(self._added + rows.start, self._added + rows.stop)
            self._blocks.append((places, int(stretch), self._file.seek(0, 2), len(own)))
            self._file.write(values[rows].tobytes())
            self._file.write(own.tobytes())
        self._added += len(values)

    def blocks(self, chosen: Array | None = None) -> Iterator[Block]:
        """With `chosen`, only the subjects that it flags."""
        count = len(self.subjects)
        for places, stretch, offset, weight_rows in self._blocks:
            rows = places.stop - places.start
            self._file.seek(offset)
            stored = np.frombuffer(self._file.read(4 * count * (rows + weight_rows)), np.float32)
            stored = stored.reshape(-1, count)
            stored = stored if chosen is None else stored.compress(chosen, axis=1)
            yield Block(places, stretch, stored[:rows], stored[rows:])


class _Sums(NamedTuple):
    """Each subject's normal equations on a constant and the patterns."""

    grams: Array  # (n, 1 + r, 1 + r)
    products: Array  # (n, 1 + r)
    squares: Array  # (n,)
    counts: Array  # (n,)

    @classmethod
    def of(cls, block: Block, loadings: Array, roots: Array) -> _Sums:
        """`loadings` has the mean in its first column, and then the patterns."""
        columns = np.insert(loadings[block.places], 1, 1, axis=1).astype(np.float32)
        if len(block.weights) == 1:
            grams = block.weights[0, :, None, None] * (columns.T.astype(float) @ columns)
        else:
            grams = _weighted_sums(block.weights.T, columns[:, :, None] * columns[:, None])
        weighted = block.weighted
        products = (weighted.T @ columns).astype(float)
        squares = np.einsum("ki,ki->i", weighted, block.values)
        counts = (block.weights > 0).sum(axis=0) * (len(columns) // len(block.weights))
        # The mean comes off in the sums, which spares a copy of the block.
        squares = squares - roots * (2 * products[:, 0] - roots * grams[:, 0, 0])
        return cls(grams[:, 1:, 1:], products[:, 1:] - roots[:, None] * grams[:, 0, 1:], squares, counts)

    def plus(self, other: _Sums, sign: int = 1) -> _Sums:
        return _Sums(*(mine + sign * theirs for mine, theirs in zip(self, other, strict=True)))

    def scores(self, variance: float, rank: int) -> tuple[Array, Array]:
        """The posterior means and covariances of the level and of the first `rank` scores."""
        size = 1 + rank
        prior = np.diag([1e-6] + [variance] * rank)  # the level's is flat, but for a subject without values
        inverse = np.linalg.inv(self.grams[:, :size, :size] + prior)
        return _times(inverse, self.products[:, :size]), variance * inverse

    def errors(self, scores: Array) -> Array:
        """(n,) the weighted sums of squares that these scores leave."""
        size = scores.shape[1]
        explained = 2 * self.products[:, :size] - _times(self.grams[:, :size, :size], scores)
        return np.asarray(self.squares - np.vecdot(scores, explained))


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def _weighted_sums(weights: Array, matrices: Array) -> Array:
    """`weights @ matrices`, for a stack of matrices."""
    flat = matrices.reshape(len(matrices), -1).astype(np.float32)
    return np.asarray(weights @ flat, float).reshape(len(weights), *matrices.shape[1:])


def _total(parts: Iterator[_Sums]) -> _Sums:
    total = next(parts)
    for part in parts:
        total = total.plus(part)
    return total


class LowRank(NamedTuple):
    loadings: Array  # (K, 1 + r): the mean, then orthogonal patterns for scores of variance 1, largest first
    variance: float  # of the error
    shares: Array  # (r,) each pattern's, of the variance about the mean and the levels


def principal_images(
    images: Images, rank: int, seed: int, chosen: Array | None = None, rounds: int = _MAX_ROUNDS
) -> LowRank:
    """`rank` patterns and some spare ones. The subjects and the locations must be 2 more than `rank`."""
    roots = images.roots if chosen is None else images.roots[chosen]
    size = min(rank + _SPARE, len(roots) - 2, images.locations - 2)
    scores = np.random.default_rng(seed).standard_normal((len(roots), size))
    covariances = np.zeros((len(roots), size, size))
    levels = np.zeros(len(roots), np.float32)
    loadings = np.zeros((images.locations, 1 + size))
    ridge = np.diag([1e-6] + [1.0] * size)  # worth one subject, for a location that few have
    sizes = np.zeros(size)

    def updated(block: Block) -> _Sums:
        """The M step for a block's locations, and what they then add to the next E step."""
        inverse = np.linalg.inv(_weighted_sums(block.weights, moments) + ridge)
        columns = regressors.astype(np.float32)
        products = block.weighted @ columns - block.weights @ (levels[:, None] * columns)
        loadings[block.places] = products @ inverse[0] if len(inverse) == 1 else _times(inverse, products)
        return _Sums.of(block, loadings, roots)

    for _ in range(rounds):
        regressors = np.column_stack([roots, scores])
        moments = regressors[:, :, None] * regressors[:, None]
        moments[:, 1:, 1:] += covariances
        sums = _total(map(updated, images.blocks(chosen)))

        total = sums.errors(sums.scores(1.0, 0)[0]).sum()
        floor = 1e-6 * total / sums.counts.sum() + 1e-30  # what single precision can tell from nothing
        left = sums.errors(sums.scores(floor, size)[0]).sum()
        variance = max(left / max((sums.counts - 1 - size).clip(0).sum(), 1), floor)
        means, covariances = sums.scores(variance, size)
        levels = means[:, 0].astype(np.float32)
        scores = means[:, 1:]

        # Rescale to scores of unit variance, and rotate to orthogonal patterns.
        spread = scores.T @ scores / len(scores) + covariances[:, 1:, 1:].mean(axis=0)
        root = np.linalg.cholesky(spread)
        patterns = (loadings[:, 1:] - loadings[:, 1:].mean(axis=0)) @ root
        levels += scores @ loadings[:, 1:].mean(axis=0)
        earlier = sizes
        sizes, rotation = np.linalg.eigh(patterns.T @ patterns)
        sizes = sizes[::-1]
        rotation = rotation[:, ::-1]
        loadings[:, 1:] = patterns @ rotation
        whitening = np.linalg.solve(root.T, rotation)
        scores = scores @ whitening
        covariances = whitening.T @ covariances[:, 1:, 1:] @ whitening
        if (np.abs(sizes - earlier) <= _TOLERANCE * sizes)[:rank].all():
            break
    sizes = sizes.clip(0) / images.locations
    return LowRank(loadings, variance, sizes / (sizes.sum() + variance))


def held_out_errors(images: Images, most: int, units: Array, seed: int) -> Array:
    """(n, 1 + most): each subject's error in stretches that are hidden in turn, under 0 to `most` patterns.

    The patterns come from other subjects, and the scores from the rest of the subject's image: Owen and
    Perry's bi-cross-validation. A stretch is a run of locations, since neighbours would give away single
    ones.

    Args:
        units: (n,) the number of each subject's independent unit, which stays in one fold.
    """
    folds = np.random.default_rng(seed).permutation(units.max() + 1)[units] % _FOLDS
    errors = np.zeros((len(units), 1 + most))
    for fold in np.unique(folds):
        held = folds == fold
        rank = min(most, int(np.count_nonzero(~held)) - 2)
        if rank < 1:
            continue
        fit = principal_images(images, rank, seed, ~held, _MAX_ROUNDS // 4)
        roots = images.roots[held]
        # What the patterns leave is smooth too: along a smooth image it varies about as much as a spare one.
        remainder = fit.variance + np.sum(fit.loadings[:, 1 + rank : 2 + rank] ** 2)
        fit = fit._replace(loadings=fit.loadings[:, : 1 + rank])
        whole = _total(_Sums.of(block, fit.loadings, roots) for block in images.blocks(held))
        for _, blocks in groupby(images.blocks(held), lambda block: block.stretch):
            hidden = _total(_Sums.of(block, fit.loadings, roots) for block in blocks)
            shown = whole.plus(hidden, -1)
            for count in range(1 + most):
                scores, _ = shown.scores(remainder, min(count, rank))
                errors[held, count] += hidden.errors(scores)
    return errors
