"""How the subjects were sampled: their groups, their nests, and the weights that a discount leaves them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ovb.base._errors import InputError
from ovb.base._types import Array

MAX_GROUPS = 100  # the work grows with their square
_FORGOTTEN = 1e-9  # a subject with a smaller weight takes no part
_LISTED = 6  # names in one message

Groups = Sequence[str | None]


def listed(names: Iterable[str], most: int = _LISTED) -> str:
    """The first few names in quotes, for a message."""
    quoted = [f"'{name}'" for name in names]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if quoted[most:] else "")


def check_reference(groups: Groups, reference: str | None) -> None:
    """Refuse a reference group that no subject is in."""
    names = sorted(name for name in set(groups) if name is not None)
    if reference is not None and reference not in names:
        known = f"the groups are {listed(names)}" if names else "no subject has a group"
        raise InputError(f"the reference group '{reference}' is not in the study: {known}")


@dataclass(frozen=True, eq=False)
class Sample:
    """n subjects. A nest is the independent unit: a person, litter or site, or else the subject itself."""

    names: tuple[str | None, ...]  # of the groups, sorted; None, for the subjects without one, is last
    groups: Array  # (n,) places among the names
    nests: Array  # (n,) numbers from 0
    weights: Array  # (n,)

    @classmethod
    def of(cls, groups: Groups, nests: Groups = (), weights: Array | None = None) -> Sample:
        """From each subject's group and nest by name. More than MAX_GROUPS groups count as none."""
        count = len(groups)
        names = sorted(set(groups), key=lambda name: (name is None, name))
        if len(names) > MAX_GROUPS:
            return cls.of([None] * count, nests, weights)
        places = {name: place for place, name in enumerate(names)}
        numbers: dict[str | int, int] = {}
        keys = (subject if nest is None else nest for subject, nest in enumerate(nests))
        numbered = [numbers.setdefault(key, len(numbers)) for key in keys]
        return cls(
            tuple(names),
            np.fromiter(map(places.__getitem__, groups), np.int16, count),
            np.array(numbered) if numbered else np.arange(count),
            np.ones(count) if weights is None else np.where(weights > _FORGOTTEN, weights, 0.0),
        )

    def __len__(self) -> int:
        return len(self.groups)

    def take(self, subjects: Array) -> Sample:
        """Some of the subjects, with the nests numbered anew."""
        nests = np.unique(self.nests[subjects], return_inverse=True)[1]
        return Sample(self.names, self.groups[subjects], nests, self.weights[subjects])

    @cached_property
    def members(self) -> list[Array]:
        """The subjects of each group who have any weight."""
        remembered = self.weights > 0
        return [np.flatnonzero(remembered & (self.groups == place)) for place in range(len(self.names))]

    @cached_property
    def nest_count(self) -> int:
        return int(self.nests.max()) + 1

    @cached_property
    def nest_groups(self) -> Array:
        """(nests,) the group of each nest's subjects, or the number of groups where they differ."""
        groups = np.empty(self.nest_count, np.int16)
        groups[self.nests] = self.groups
        groups[self.nests[groups[self.nests] != self.groups]] = len(self.names)
        return groups

    @cached_property
    def nest_weights(self) -> Array:
        """(nests,) the typical weight in each nest."""
        totals = np.bincount(self.nests, self.weights)
        return np.bincount(self.nests, self.weights**2) / np.where(totals > 0, totals, 1)

    @cached_property
    def sizes(self) -> Array:
        """(groups,) the sum of each group's weights."""
        return np.bincount(self.groups, self.weights, len(self.names))

    def size_cov(self) -> Array:
        """(groups, groups): how the logarithms of `sizes` would vary if as many nests were drawn again.

        It is not centred, since only changes in the groups' shares will be asked of it.
        """
        count = len(self.names)
        mixed = self.nest_groups[self.nests] == count
        pure = np.bincount(self.nests, self.weights * ~mixed)
        products = np.diag(np.bincount(self.nest_groups, pure**2, count + 1)[:count])
        if mixed.any():
            rows = np.unique(self.nests[mixed], return_inverse=True)[1]
            counts = np.zeros((rows.max() + 1, count))
            np.add.at(counts, (rows, self.groups[mixed]), self.weights[mixed])
            products += counts.T @ counts
        sizes = np.where(self.sizes > 0, self.sizes, 1)
        return np.asarray(products / np.outer(sizes, sizes))
