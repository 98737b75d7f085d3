"""Taking subjects in: checking them, and working on a few at a time."""

import copy
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from ovb.base._errors import InputError
from ovb.base._options import FitOptions
from ovb.base._types import Array
from ovb.models._least_squares import design_of
from ovb.models._model import Model, model_of
from ovb.study._subject import Source, Subject

Result = TypeVar("Result")
Progress = Callable[[str, int, int | None], None]

_THREADED_VALUES = 30_000  # in a subject; smaller ones spend their time in Python, where threads only queue
_CHUNK = 4
_SAMPLE = 16_384
_WORKING_BYTES = 2 << 30  # for all the subjects being worked on


def check_fixed_terms(names: Sequence[str], model: Model) -> None:
    if names and not model.takes_fixed:
        papers = "the paper's model (plain, which mcmc and mean-field imply)"
        lacking = papers if model.options.plain else f"the {model.options.model} model"
        raise InputError(f"{lacking} has no fixed terms; leave them out, or fit the default model")


def load(source: Source, position: int, model: Model, roster: "Roster | None" = None) -> Subject:
    """The subject, with a name, and a design in the roster's order. `position` counts from 0."""
    subject = source() if callable(source) else source
    if not isinstance(subject, Subject):
        raise InputError(
            f"subject {position + 1} is a {type(subject).__name__}, not an ovb.Subject; wrap an array in "
            "ovb.Subject, and read a table with ovb.read_study"
        )
    if subject.name is None or subject.design is None:
        subject = copy.copy(subject)
        subject.name = str(position + 1) if subject.name is None else subject.name
        subject.design = subject.design or model.default_design(subject.times).with_fixed(subject.fixed)
        subject.fixed = None
    if model.has_field and subject.graph is None:
        raise InputError(
            f"subject {subject.name!r}: the {model.options.model} model needs a graph of neighbours"
        )
    check_fixed_terms(design_of(subject).fixed_names, model)
    return subject if roster is None else subject.ordered_as(roster.coefficients, roster.fixed)


@dataclass(frozen=True, eq=False)
class _Moved:
    """A shuffled subject that has no name. It is still named by its place before the shuffle."""

    source: Source
    position: int
    model: Model

    def __call__(self) -> Subject:
        return load(self.source, self.position, self.model)


def in_reading_order(sources: Iterable[Source], options: FitOptions) -> Sequence[Source]:
    """The subjects as a sequence, shuffled if the options say so."""
    listed = sources if isinstance(sources, Sequence) else list(sources)
    if options.shuffle is None:
        return listed
    model, order = model_of(options), np.random.default_rng(options.shuffle).permutation(len(listed)).tolist()
    return [
        source if getattr(source, "name", None) is not None else _Moved(source, position, model)
        for position in order
        for source in [listed[position]]
    ]


class Entry(NamedTuple):
    """What is remembered of a subject beside its summary."""

    name: str
    group: str | None
    coefficients: tuple[str, ...]
    fixed: tuple[str, ...]
    visits: int
    locations: int
    nest: str | None = None

    @classmethod
    def of(cls, subject: Subject) -> "Entry":
        design = design_of(subject)
        visits, locations = subject.y.shape
        return cls(
            str(subject.name),
            subject.group,
            design.names,
            design.fixed_names,
            visits,
            locations,
            subject.nested_in,
        )


@dataclass(eq=False)
class Roster:
    """The subjects read so far, in order."""

    groups: dict[str, str | None] = field(default_factory=dict)  # by name
    coefficients: tuple[str, ...] = ()
    fixed: tuple[str, ...] = ()
    largest: tuple[int, int] = (0, 0)  # the most values, and the most locations, in one subject
    nests: dict[str, str] = field(default_factory=dict)  # by name, of the subjects that are nested

    def __len__(self) -> int:
        return len(self.groups)

    def __copy__(self) -> "Roster":
        return Roster(dict(self.groups), self.coefficients, self.fixed, self.largest, dict(self.nests))

    def check(self, entry: Entry) -> None:
        if entry.name in self.groups:
            raise InputError(f"subject {entry.name!r} appears twice")
        if entry.group == "all":
            raise InputError(f"subject {entry.name!r}: the group name 'all' is kept for the whole study")
        if self.groups:
            self.check_coefficients(entry)

    def admits(self, entry: Entry, names: Sequence[str], groups: Sequence[str | None]) -> bool:
        """Whether `check` would pass each of these subjects, who all have the columns of `entry`."""
        columns = not self.groups or (entry.coefficients, entry.fixed) == (self.coefficients, self.fixed)
        new = self.groups.keys().isdisjoint(names) and len(set(names)) == len(names)
        return columns and new and "all" not in groups

    def add(self, entry: Entry) -> None:
        self.check(entry)
        self.groups[entry.name], self.coefficients, self.fixed = entry.group, entry.coefficients, entry.fixed
        if entry.nest is not None:
            self.nests[entry.name] = entry.nest
        self.largest = (
            max(self.largest[0], entry.visits * entry.locations),
            max(self.largest[1], entry.locations),
        )

    def extend(self, other: "Roster", skip: int) -> None:
        """Add the subjects of `other` after its first `skip`."""
        for name, group in itertools.islice(other.groups.items(), skip, None):
            self.add(
                Entry(
                    name, group, other.coefficients, other.fixed, 1, other.largest[1], other.nests.get(name)
                )
            )

    def check_coefficients(self, entry: Entry) -> None:
        for kind, own, known in (
            ("coefficients", entry.coefficients, self.coefficients),
            ("fixed terms", entry.fixed, self.fixed),
        ):
            if own != known:
                raise InputError(
                    f"subject {entry.name!r} has the {kind} {list(own)}, but earlier subjects have "
                    f"{list(known)}; every design needs the same columns"
                )

    def workers(self, threads: int) -> int:
        values, locations = self.largest
        if values < _THREADED_VALUES:
            return 1
        return max(min(threads, _WORKING_BYTES // (8 * values + 80 * locations)), 1)


def in_order(
    work: Callable[[Subject], Result],
    sources: Iterable[Source],
    first: int,
    model: Model,
    workers: int,
    roster: Roster | None = None,
) -> Iterator[tuple[Entry, Result]]:
    """Apply `work` to the subjects from position `first` on, on threads, with a bounded read-ahead."""

    def task(source: Source, position: int) -> tuple[Entry, Result]:
        subject = load(source, position, model, roster)
        return Entry.of(subject), work(subject)

    # Having freed one large block, glibc keeps smaller ones for reuse. Otherwise it would hand every
    # subject's arrays back to the system, and fault their pages in again for the next.
    np.empty(30 << 20, np.uint8)
    if workers == 1:
        yield from map(task, sources, itertools.count(first))
        return
    waiting: deque[Future[list[tuple[Entry, Result]]]] = deque()
    pool, numbered = ThreadPoolExecutor(workers), zip(sources, itertools.count(first))
    try:
        for count, head in enumerate(numbered):
            # Handing over wakes a thread, so in a long run functions go a few at a time. A subject that is
            # already in memory goes alone, and must not queue for long.
            lazy = callable(head[0])
            chunk = [head, *itertools.islice(numbered, min(count // 4, _CHUNK - 1) if lazy else 0)]
            waiting.append(pool.submit(list, itertools.starmap(task, chunk)))
            while len(waiting) > workers * (2 if lazy else 1):
                yield from waiting.popleft().result()
        while waiting:
            yield from waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def discounts(options: FitOptions, subjects: int) -> Array:
    """d(i, n): the share of subject i's statistics that is left after the n-th."""
    if not options.forgetting(2):
        return np.ones(subjects)
    kept = 1 - np.array([options.forgetting(position) for position in range(subjects, 1, -1)])
    return np.append(kept.cumprod()[::-1], 1.0)


def sample_of(discounts: Array) -> Array | None:
    """The subjects among whom clusters are first sought; None where there are few enough to use all."""
    if len(discounts) <= 2 * _SAMPLE:
        return None
    remembered = np.flatnonzero(discounts > 1e-9)
    return np.sort(np.random.default_rng(0).permutation(remembered)[:_SAMPLE])
