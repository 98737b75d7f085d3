"""What population effects are estimated from: each subject's likelihood for its coefficients."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from ovb.base._types import Array

_CHUNK_NUMBERS = 2**18  # 2 MB of precisions at a time


@dataclass(frozen=True, eq=False)
class Regressions:
    """Subject i's log-likelihood is linear_i' d - d' precision_i d / 2, in d = (beta_i - origin_i, gamma).

    beta_i has the subject's g own coefficients, gamma the f that all share, and q = g + f.
    A precision may be singular.
    """

    own: tuple[str, ...]
    fixed: tuple[str, ...]
    origin: Array  # (n, g)
    precision: Array  # (n, q, q)
    linear: Array  # (n, q)

    def __len__(self) -> int:
        return len(self.linear)

    def take(self, subjects: Array) -> Regressions:
        return replace(
            self,
            origin=self.origin.take(subjects, axis=0),
            precision=self.precision.take(subjects, axis=0),
            linear=self.linear.take(subjects, axis=0),
        )

    def chunks(self, subjects: Array) -> Iterator[Regressions]:
        step = 1 + _CHUNK_NUMBERS // max(self.linear.shape[1], 1) ** 2
        for start in range(0, len(subjects), step):
            yield self.take(subjects[start : start + step])
