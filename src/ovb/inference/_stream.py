"""What every online fit does: read subjects once, holding back the first few until there are enough."""

import copy
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self

from ovb.inference._finish import Row
from ovb.inference._reading import Entry, load
from ovb.inference._store import SummaryStore
from ovb.kernels._reduce import count_and_sum
from ovb.models._least_squares import check_values, design_arrays
from ovb.posterior._posterior import Posterior
from ovb.study._subject import Source, Subject

WARM_UP_BYTES = 64 << 20
WARM_UP_SUBJECTS = 4
WARM_UP_LOCATIONS = 20_000


def held_bytes(subjects: Iterable[Subject]) -> int:
    return sum(subject.y.nbytes + sum(part.nbytes for part in design_arrays(subject)) for subject in subjects)


def enough_to_warm_up(subjects: list[Subject], times: int = 1) -> bool:
    locations = sum(subject.y.shape[1] for subject in subjects)
    return len(subjects) >= times * WARM_UP_SUBJECTS and locations >= times * WARM_UP_LOCATIONS


@dataclass(eq=False)
class Stream(SummaryStore, ABC):
    """The whole state of an online fit. It depends on the subjects, not on how they were handed over."""

    history: list[Row] = field(default_factory=list)

    def feed(self, sources: Iterable[Source], threads: int, done: Callable[[], None] = lambda: None) -> None:
        """Take in more subjects, calling `done` after each, when the state is whole."""
        remaining = iter(sources)
        for source in remaining:
            if self.warming():
                self._hold(load(source, len(self.roster), self.model, self.roster))
                self.try_warm_up(threads, must=held_bytes(self.held) >= WARM_UP_BYTES)
                done()
            else:
                for _ in self.advance(itertools.chain([source], remaining), threads):
                    done()

    def _hold(self, subject: Subject) -> None:
        check_values(subject, *count_and_sum(subject.y))
        self.roster.add(Entry.of(subject))
        if subject.y.nbytes < WARM_UP_BYTES:  # it may outlive its file, or the caller's buffer
            subject = copy.copy(subject)
            subject.y = subject.y.copy()
        self.held.append(subject)

    def posterior(self, threads: int) -> Posterior:
        """The fit to the subjects so far. It leaves the stream as it is, so that more can follow."""
        return self.warmed(threads).conclude()

    def copied(self) -> Self:
        stream = super().copied()
        stream.history = list(self.history)
        return stream

    def keep(self, names: Sequence[str]) -> None:
        super().keep(names)
        self.history = [row for row in self.history if row["subjects"] <= len(self.summaries)]

    def warmed(self, threads: int) -> Self:
        """The stream, or a copy whose warm-up has ended, however few its subjects."""
        stream = self.copied() if self.held else self
        if stream.held:
            stream.try_warm_up(threads, must=True)
        return stream

    @abstractmethod
    def warming(self) -> bool: ...

    @abstractmethod
    def try_warm_up(self, threads: int, *, must: bool) -> None:
        """Turn the held subjects into summaries, if they are enough or if it `must`."""

    @abstractmethod
    def advance(self, sources: Iterator[Source], threads: int) -> Iterator[None]:
        """Summarise one subject or more, yielding after each."""

    @abstractmethod
    def conclude(self) -> Posterior: ...
