"""What each subject of a study was read from, by which a resumed fit knows who has changed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ovb.base._types import Array

UNKNOWN = 0  # the digest of rows that no fit recorded, and the stamp of a file that is gone


@dataclass(frozen=True, eq=False)
class Provenance:
    names: Sequence[str]
    digests: Array  # (n,) uint64, of a subject's times, values, design and file names
    visits: Array  # (n,) how many
    spans: Array  # (n, 2): the times of the first and the last
    # By name, for each of a subject's files: a digest of its size and time. Empty for a long table.
    stamps: Mapping[str, list[int]] = field(default_factory=dict)
    labels: list[int] = field(default_factory=list)  # that the label images hold

    @classmethod
    def unknown(cls, visits: Mapping[str, int], labels: Sequence[int] = ()) -> Provenance:
        """Of subjects about whom at most their number of visits is on record."""
        count = len(visits)
        return cls(
            names=list(visits),
            digests=np.full(count, UNKNOWN, np.uint64),
            visits=np.array(list(visits.values()), np.int64),
            spans=np.full((count, 2), np.nan),
            labels=list(labels),
        )

    @cached_property
    def places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.names)}

    def same_files(self, name: str, earlier: Provenance) -> bool:
        """A file that is gone counts as the same: the fit has all that it needs of it."""
        now = self.stamps.get(name, [])
        before = earlier.stamps.get(name, [])
        if len(now) != len(before):
            return False
        return all(stamp in (UNKNOWN, other) for stamp, other in zip(now, before, strict=True))

    def keeping(self, names: Sequence[str], earlier: Provenance) -> Provenance:
        """This record, but that of `earlier` for the `names`, who are not read again."""
        kept = set(names)
        others = [name for name in self.names if name not in kept]
        old = np.array([earlier.places[name] for name in names], np.int64)
        new = np.array([self.places[name] for name in others], np.int64)
        stamps = {name: earlier.stamps[name] for name in names if name in earlier.stamps}
        stamps |= {name: self.stamps[name] for name in others if name in self.stamps}
        return Provenance(
            names=[*names, *others],
            digests=np.concatenate([earlier.digests[old], self.digests[new]]),
            visits=np.concatenate([earlier.visits[old], self.visits[new]]),
            spans=np.concatenate([earlier.spans[old], self.spans[new]]),
            stamps=stamps,
            labels=self.labels,
        )
