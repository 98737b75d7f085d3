"""The summary of a subject in the temporal model, and its likelihood.

The summary is exact at every (s, theta): it is the series themselves, where locations with the same gaps are
first replaced by at most one series more than they have columns, with the same sums of products.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ovb.base._types import Array
from ovb.kernels._reduce import count_and_sum
from ovb.kernels._small import generalised_inverse
from ovb.kernels._walks import filter_block, start_and_step_sums, step_grams
from ovb.models._evidence import Evidence, Quadratic, Scale, step_gaps
from ovb.models._least_squares import check_values, design_arrays, design_of
from ovb.models._parameters import Shared
from ovb.models._priors import Priors
from ovb.models._summaries import Ragged, Summaries, Summary
from ovb.study._subject import Subject

_BLOCK_VALUES = 1 << 15  # of series filtered side by side, so that they stay in the cache
_CHUNK_VALUES = 1 << 21  # of the design, spelled out at one time
_ONE_SERIES = np.ones((2, 1))
_NO_BETA = np.empty(0)


def _columns(subject: Subject, locations: Array) -> Array:
    """(T, g + 1, locations) of X and y."""
    labels, table, voxel = design_arrays(subject)
    rows = table[:, labels[locations] if labels.size else np.zeros(len(locations), int)]
    covariates = [covariate[:, None, locations] for covariate in voxel]
    return np.concatenate([rows.transpose(0, 2, 1), *covariates, subject.y[:, None, locations]], axis=1)


def _compress(subject: Subject, locations: Array) -> tuple[Array, Array]:
    """Locations with the same gaps, as their mean and a square root of their scatter about it."""
    first = _columns(subject, locations[:1])
    chunks = np.array_split(locations, math.ceil(len(locations) * first.size / _CHUNK_VALUES))
    total = np.zeros(first.size)
    varies = np.zeros(first.size, bool)
    for chunk in chunks:
        offsets = np.nan_to_num(_columns(subject, chunk) - first).reshape(first.size, -1)
        total += offsets.sum(axis=1)
        varies |= offsets.any(axis=1)
    varies &= np.repeat(~np.isnan(first[:, -1, 0]), first.shape[1])
    if len(locations) <= varies.sum() + 1:
        return _columns(subject, locations), np.ones((2, len(locations)))
    mean = first + (total / len(locations)).reshape(first.shape)
    scatter = np.zeros((varies.sum(), varies.sum()))
    for chunk in chunks:
        centred = (_columns(subject, chunk) - mean).reshape(first.size, -1)[varies]
        scatter += centred @ centred.T
    units = np.sqrt(scatter.diagonal())
    sizes, vectors = np.linalg.eigh(scatter / np.outer(units, units))
    root = (units[:, None] * vectors)[:, sizes > 0] * np.sqrt(sizes[sizes > 0])
    values = np.repeat(0 * mean, 1 + root.shape[1], axis=2)
    values[..., :1] = math.sqrt(len(locations)) * mean
    values.reshape(first.size, -1)[varies, 1:] = root
    roles = np.zeros((2, values.shape[2]))
    roles[:, 0] = math.sqrt(len(locations)), len(locations)
    return values, roles


def by_gaps(subject: Subject) -> Iterator[tuple[Array, Array]]:
    """The subject's series and their roles, with locations that have the same gaps compressed."""
    seen = ~np.isnan(subject.y)
    packed = np.ascontiguousarray(np.packbits(seen, axis=0).T)
    _, pattern, sizes = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True, return_counts=True
    )
    observed = seen.any(axis=0)
    common = sizes > len(seen)
    rare = np.flatnonzero(~common[pattern] & observed)
    yield _columns(subject, rare), np.ones((2, len(rare)))
    for index in np.flatnonzero(common):
        locations = np.flatnonzero((pattern == index) & observed)
        if len(locations):
            yield _compress(subject, locations)


def summarise_series(subject: Subject) -> Summary:
    """`series` (T, g + 1, S) holds X and then y - X origin, which is NaN where missing.

    `roles` (2, S) has each series' multiple of the walks' prior mean, and how many real series it stands for.
    """
    observations, total = count_and_sum(subject.y)
    check_values(subject, observations, total)
    summary = {"times": subject.times, "observations": observations}
    if subject.y.shape[1] == 1 and not design_of(subject).names:
        return summary | {
            "origin": _NO_BETA,
            "series": subject.y[:, None].astype(float),
            "roles": _ONE_SERIES,
        }
    values, roles = (np.concatenate(parts, axis=-1) for parts in zip(*by_gaps(subject), strict=True))
    # The steps say what they can about beta; the first values settle the rest, such as an intercept.
    values = np.ascontiguousarray(values, float)
    of_steps, of_starts = step_grams(values)
    gram = of_steps + 1e-6 * of_starts
    origin = generalised_inverse(np.ascontiguousarray(gram[:-1, :-1]))[0] @ gram[:-1, -1]
    values[:, -1] -= origin @ values[:, :-1]
    return summary | {"origin": origin, "series": values, "roles": roles}


@dataclass(frozen=True, eq=False)
class Block:
    """Series of one length, which the filter takes side by side."""

    values: Array
    seen: Array  # with `gaps`, a single column where the series agree in both
    gaps: Array
    roles: Array  # a column for each series
    owners: Array

    @cached_property
    def widened(self) -> "Block":
        seen, gaps = (
            np.ascontiguousarray(np.broadcast_to(x, self.values[:, 0].shape)) for x in (self.seen, self.gaps)
        )
        return replace(self, seen=seen, gaps=gaps)

    @cached_property
    def alike_roles(self) -> Array:
        """`roles`, as a single column where they agree."""
        return self.roles[:, :1] if (self.roles == self.roles[:, :1]).all() else self.roles

    def filter(
        self,
        means: Array | float,
        copies: Array | float,
        start: Array | float,
        noise: Array | float,
        step: Array | float,
        gram: Array,
        log_det: Array,
    ) -> None:
        """`filter_block`, with numbers where the series agree."""
        block = self if np.size(start) == np.size(noise) == np.size(step) == 1 else self.widened
        variances = np.empty((3, block.seen.shape[1]))
        each = np.empty((2, len(self.owners)))
        variances[0] = start
        variances[1] = noise
        variances[2] = step
        each[0] = means
        each[1] = copies
        filter_block(
            block.values, block.seen, block.gaps, each[0], each[1], self.owners, variances, gram, log_det
        )


def blocks(series: Ragged, roles: Ragged, times: Ragged, first_gap: float) -> Iterator[Block]:
    """The subjects' `series` (T, columns, S) and their `roles` (., S), by length."""
    for members, own_times in times.by_shape():
        length = own_times.shape[1]
        # Side by side, the series of one subject after another.
        sides = [
            (np.repeat(index, stack.shape[-1]), np.moveaxis(stack, 0, -2), own_roles.swapaxes(0, 1))
            for index, stack in series.take(members).by_shape()
            if stack.size
            for own_roles in [roles.take(members[index]).values.reshape(len(index), -1, stack.shape[-1])]
        ]
        if not sides:
            continue
        owners = np.concatenate([side[0] for side in sides])
        values = np.concatenate([side[1].reshape(*side[1].shape[:2], -1) for side in sides], axis=2)
        listed = np.concatenate([side[2].reshape(len(side[2]), -1) for side in sides], axis=1)
        seen = ~np.isnan(values[:, -1])
        gaps = step_gaps(own_times, first_gap)[owners].T
        arrays = np.where(seen[:, None], values, 0), seen.astype(float), gaps, listed, members[owners]
        width = max(_BLOCK_VALUES // (length * values.shape[1]), 64)
        for start in range(0, len(owners), width):
            parts = [array[..., start : start + width] for array in arrays]
            if all((part == part[:, :1]).all() for part in parts[1:3]):
                parts[1:3] = (part[:, :1] for part in parts[1:3])
            yield Block(*map(np.ascontiguousarray, parts))


class SeriesEvidence(Evidence):
    """The paper's temporal model."""

    def __init__(self, summaries: Summaries) -> None:
        super().__init__(summaries["origin"], summaries["observations"])
        self.walk_steps = self.observations  # steps between observations merge into one
        self._blocks = list(blocks(summaries["series"], summaries["roles"], summaries["times"], 1.0))

    def _filter(self, shared: Shared, thetas: Array, priors: Priors) -> tuple[Array, Array]:
        columns = self.origin.shape[1] + 1
        gram = np.zeros((len(thetas), len(self), columns, columns))
        log_det = np.zeros((len(thetas), len(self)))
        noise = 1 / shared["noise_precision"]
        for block in self._blocks:
            start = priors.walk_mean * block.roles[0], block.roles[1], priors.walk_variance
            for r, theta in enumerate(thetas):
                block.filter(*start, noise, 1 / theta, gram[r], log_det[r])
        return gram, log_det

    def messages(self, shared: Shared, thetas: Array, priors: Priors) -> Quadratic:
        gram, log_det = self._filter(shared, thetas, priors)
        constant = -0.5 * (gram[..., -1, -1] + log_det + self.observations * math.log(2 * math.pi))
        return Quadratic(constant, gram[..., :-1, -1].copy(), gram[..., :-1, :-1].copy())

    def scale(self) -> Scale:
        """From the series' steps and first values."""
        sums = np.zeros(6)
        for block in self._blocks:
            y = np.ascontiguousarray(block.values[:, -1])
            sums += start_and_step_sums(y, block.seen, block.gaps, block.roles[0], block.roles[1])
        series, first, first_squares, steps, step_squares, span = sums
        mean = first / series
        spread = max(first_squares / series - mean**2, 0.0)
        variance, gap = (step_squares / steps, span / steps) if steps else (spread, 1.0)
        if variance <= 1e-24 * (mean**2 + float((self.origin**2).sum(axis=1).mean())):
            variance = 0.0
        # A few series cannot show how far walks start from each other, so their prior is made wider.
        start_variance = max(spread - variance / 2, variance) * (1 + 25 / series**2)
        return Scale(variance, variance / gap, mean, start_variance)

    def misfit(self, shared: Shared, thetas: Array, priors: Priors, membership: Array) -> tuple[Array, Array]:
        gram = self._filter(shared, thetas, priors)[0][membership.argmax(axis=0), np.arange(len(self))]
        squares = gram[:, -1, -1].copy()
        freedom = self.observations.copy()
        for i, own in enumerate(gram if gram.shape[1] > 1 else ()):
            inverse, rank = generalised_inverse(own[:-1, :-1].copy())
            squares[i] -= own[-1, :-1] @ inverse @ own[-1, :-1]
            freedom[i] -= rank
        return np.maximum(squares, 0), freedom
