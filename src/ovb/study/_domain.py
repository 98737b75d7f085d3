"""Where a subject's K values lie: the voxels of a volume, the vertices of a surface, or named regions.

A domain is a frame (a grid, a mesh, a list of names) and a mask of the K locations in use. Values follow the
frame's order, so two domains of one frame are compared and joined by their masks alone.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.study._graph import Graph

NIFTI1_SIDE = 2**15  # its header holds a side in 16 signed bits
# NIfTI's and GIFTI's intents, which tell a viewer what a map's numbers are.
INTENTS: dict[str | None, str] = {"z": "z score", "estimate": "estimate"}
INTENTS |= dict.fromkeys(("p", "p_fdr", "p_fwe", "p_tfce"), "p value")


@dataclass(frozen=True, eq=False, kw_only=True)
class Domain(ABC):
    """K locations, with their neighbours and coordinates."""

    noun: ClassVar[str]  # the locations, in the plural
    mask: Array | None = None  # of the frame's `shape`; None is all of it

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """Of the whole frame."""

    @property
    @abstractmethod
    def kind(self) -> str:
        """What a subject has, for messages. Domains of different kinds share no location."""

    @property
    @abstractmethod
    def graph(self) -> Graph | None:
        """The neighbours of the K locations, if they are known."""

    @abstractmethod
    def columns(self, places: Array) -> dict[str, Any]:
        """The columns of a table that say where some of the K locations are, coordinates included."""

    @abstractmethod
    def named(self, place: int) -> str:
        """One of the K locations, as a report names it."""

    @abstractmethod
    def _require_frame(self, other: Self, whose: str) -> None:
        """Refuse a domain of this kind whose locations cannot be matched with these."""

    @cached_property
    def _size(self) -> int:
        return math.prod(self.shape) if self.mask is None else int(np.count_nonzero(self.mask))

    def __len__(self) -> int:
        return self._size

    @cached_property
    def sites(self) -> Array:
        """(K,) each location's number in the flattened frame, rising."""
        return np.arange(len(self)) if self.mask is None else np.flatnonzero(self.mask)

    def within(self, mask: Array | None) -> Self:
        """The locations of this frame that are inside `mask`."""
        return replace(self, mask=None if mask is None or mask.all() else mask)

    def filled(self, values: Array, outside: float = np.nan) -> Array:
        """K values over the whole frame, in single precision."""
        whole = np.full(self.shape, outside, np.float32)
        if self.mask is None:
            whole.ravel()[:] = values
        else:
            whole[self.mask] = values
        return whole

    def require_common(self, other: Domain, name: str | None, whose: str = "the fit") -> None:
        """Refuse the domain of the subject `name`, unless its locations can be matched with these."""
        if other.kind != self.kind or not isinstance(other, type(self)):
            raise InputError(
                f"subject {name!r} has {other.kind}, but the common space has {self.kind}; give every "
                "subject images on one grid or mesh, or name each one's units (`locations` in Python)"
            )
        try:
            self._require_frame(other, whose)
        except InputError as error:
            raise InputError(f"subject {name!r} {error}") from None

    def _same_mask(self, other: Domain) -> bool:
        if self.mask is None or other.mask is None:
            return len(self) == len(other)
        return self.mask is other.mask or np.array_equal(self.mask, other.mask)

    def places(self, other: Self) -> Array | slice:
        """Where each location of `other` is among these K, with -1 for one that is not."""
        if self._same_mask(other):
            return slice(None)
        places = np.searchsorted(self.sites, other.sites)
        return np.where(self.sites.take(places, mode="clip") == other.sites, places, -1)

    def union(self, other: Self) -> Self:
        """The locations of either. It is this very domain where `other` adds none."""
        if self.mask is None or self._same_mask(other):
            return self
        joined = self.within(None if other.mask is None else self.mask | other.mask)
        return self if len(joined) == len(self) else joined

    def extended(self, other: Self, numbers: Array) -> tuple[Self, Array]:
        """The union, and a number for each of its locations: these keep `numbers`, and new ones count on.

        So a study's locations are numbered as they first appear, and no pass is needed to list them.
        """
        joined = self.union(other)
        if len(joined) == len(self):
            return joined, numbers
        renumbered = np.full(len(joined), -1)
        renumbered[joined.places(self)] = numbers
        renumbered[renumbered < 0] = np.arange(len(self), len(joined))
        return joined, renumbered

    @property
    def touching(self) -> Graph | None:
        """The graph in which a cluster is connected."""
        return self.graph

    def local_maxima(self, values: Array) -> Array:
        """(K,) whether no value nearby is larger. Regions have none, since each is listed in any case."""
        return np.zeros(len(self), bool)


@dataclass(frozen=True, eq=False, kw_only=True)
class ImageDomain(Domain):
    """A domain whose values come in files, and go back to files of the same geometry."""

    stored: tuple[int, ...]  # the three axes of a file's array

    @property
    @abstractmethod
    def suffix(self) -> str:
        """Of the files that `write` makes."""

    @property
    @abstractmethod
    def in_order(self) -> bool:
        """Whether a file, whose first axis runs fastest, has the locations in the frame's order."""

    @abstractmethod
    def ordered(self, stored: Array) -> Array:
        """A view of a file's array, in the frame's shape and order."""

    @abstractmethod
    def difference(self, other: ImageDomain) -> str | None:
        """Why the frame of `other` is not this one, if it is not."""

    @abstractmethod
    def in_file(self, site: int) -> str:
        """Where a viewer finds a location of the frame."""

    @abstractmethod
    def image(self, values: Array, *, outside: float = np.nan, quantity: str | None = None) -> Any:
        """(K,) values, or (rows, K), as a nibabel image. `quantity` names a map's array, such as "z"."""

    def write(
        self, folder: Path, stem: str, values: Array, *, outside: float = np.nan, quantity: str | None = None
    ) -> str:
        """Write `image` to `folder`, and return the file's name."""
        name = stem + self.suffix
        self.image(values, outside=outside, quantity=quantity).to_filename(folder / name)
        return name

    def _stored_rows(self, values: Array, outside: float) -> Array:
        """(K,) or (rows, K) values as a file has them. Several rows lie along a fourth axis."""
        rows: Sequence[Array] = list(np.atleast_2d(values))
        stored = np.empty((*self.stored, len(rows)), np.float32, order="F")
        for place, row in enumerate(rows):
            self.ordered(stored[..., place])[...] = self.filled(row, outside)
        return stored if len(rows) > 1 else stored[..., 0]
