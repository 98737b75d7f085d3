"""Online VB in the structured family: one pass, in blocks that double in size.

Every subject of a block is summarised at one anchor, so they share traces and can run on separate threads.
Between blocks the mixture is refitted to all the summaries, and gives the next anchor.
"""

import contextlib
import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ovb.base._errors import InputError
from ovb.inference._bulk import in_bulk
from ovb.inference._finish import finish, history_row, unsettled
from ovb.inference._passes import TRUST_RADIUS, Anchor, near, problem_of, warm_up
from ovb.inference._reading import in_order
from ovb.inference._stream import Stream, enough_to_warm_up
from ovb.mixture import _refit
from ovb.mixture._bound import Problem
from ovb.models._context import Context
from ovb.models._parameters import Shared
from ovb.posterior._posterior import Posterior
from ovb.study._sources import LazySubject
from ovb.study._subject import Source

_FIRST_BLOCK = 16  # subjects, in the models that need no warm-up
_BULK = 1 << 18  # series taken in at once, at most
_LONGEST_WARM_UP = 16  # times the usual size; a warm-up that leaves a parameter vague is doubled


@dataclass(eq=False)
class StructuredStream(Stream):
    anchor: Anchor | None = None
    block: tuple[int, int] = (0, 1)  # the positions at which the current block starts and ends
    warm_up_multiple: int = 1
    warm_up_guess: Shared | None = None  # the shared parameters that a shorter warm-up found
    warm_up_converged: bool = True
    shard: int = 0  # shards of one fit draw separate probes
    _context: Context | None = field(default=None, init=False)

    def warming(self) -> bool:
        return bool(self.model.anchored) and self.anchor is None

    def keep(self, names: Sequence[str]) -> None:
        super().keep(names)
        self.block = (min(self.block[0], len(self.summaries)), self.block[1])
        self._context = None

    def widen(self, coefficients: tuple[str, ...], fixed: tuple[str, ...]) -> None:
        """The anchor knows nothing of the new columns, so the next subjects warm up another."""
        super().widen(coefficients, fixed)
        if self.anchor is not None and self.model.anchored:
            self.warm_up_guess = self.anchor.mixture.shared
        self.anchor = None

    def try_warm_up(self, threads: int, *, must: bool) -> None:
        if not (must or enough_to_warm_up(self.held, self.warm_up_multiple)):
            return
        last = must or self.warm_up_multiple >= _LONGEST_WARM_UP
        warm = warm_up(
            self.held, self.model, self.roster.workers(threads), self.warm_up_guess, may_give_up=not last
        )
        if warm.vague:
            self.warm_up_multiple, self.warm_up_guess = 2 * self.warm_up_multiple, warm.anchor.mixture.shared
            return
        self.summaries.extend(warm.summaries)
        self.held, self.warm_up_converged = [], warm.converged
        self._open_block(warm.anchor)

    def _open_block(self, anchor: Anchor | None) -> None:
        count = len(self.summaries)
        # Where the summaries are exact, refits serve only the record of the stream.
        size = count if self.model.anchored else max(3 * count, _FIRST_BLOCK - count)
        if isinstance(self.options.discount, float):  # keep up with a population that drifts
            size = min(size, max(math.ceil(1 / self.options.discount), count // 8))
        if anchor is not None:
            self.history.append(history_row(anchor.mixture, subjects=count))
        self.anchor, self.block, self._context = anchor or self.anchor, (count, count + size), None

    def _problem(self, shared: Shared | None, *, whole: bool = True) -> Problem:
        groups = list(self.roster.groups.values())
        problem = problem_of(self.summaries.stacked(), self.model, shared, groups=groups, whole=whole)
        return problem if shared is None else near(problem, shared, TRUST_RADIUS)

    def _refreshed(self) -> Anchor | None:
        previous = self.anchor.mixture if self.anchor else None
        shared = previous.shared if previous else None
        # The first subjects may all be constant, or too few. Only the whole study can be refused for that.
        with contextlib.suppress(InputError):
            if len(self.summaries) > 1 or self.model.anchored:
                problem = self._problem(shared, whole=False)
                start = _refit.start(problem, previous if self.options.uses_moves else None, shared)
                # A search that serves only the record of the stream is made after every other block.
                moves = self.model.anchor_needs_clusters or len(self.history) % 2 == 0
                return Anchor.of(problem, _refit.refresh(problem, start, moves=moves))
        return None

    def _block_context(self) -> Context:
        if self.anchor is None or not self.model.anchored:
            return self.model.unanchored()
        # A block is no larger than all before it, so those say how many subjects will share each structure.
        earlier = self.summaries.stacked().take(np.arange(self.block[0]))
        return self.anchor.context(
            self.model,
            block=self.block[0] + (self.shard << 32),
            sharers=Counter(filter(None, earlier.get("structure").tolist())),
            scatter=self.model.score_scatter(earlier, self.anchor.mixture.shared, self.anchor.pooled),
        )

    def advance(self, sources: Iterator[Source], threads: int) -> Iterator[None]:
        if len(self.summaries) >= self.block[1]:
            self._open_block(self._refreshed())
        self._context = self._context or self._block_context()
        work, count = partial(self.model.summarise, context=self._context), len(self.summaries)
        block: Iterable[Source] = itertools.islice(sources, self.block[1] - count)
        if self.roster.largest[1] == 1:  # so far every subject is one series
            block = list(itertools.islice(block, 1))
            if isinstance(block[0], LazySubject):
                block += itertools.islice(sources, min(self.block[1] - count - 1, count // 2, _BULK))
            if (summaries := in_bulk(block, self.model, self.roster)) is not None:
                self.summaries.extend(summaries)
                yield
                return
        for entry, summary in in_order(
            work, block, count, self.model, self.roster.workers(threads), self.roster
        ):
            self.roster.add(entry)
            self.summaries.append(summary)
            yield

    def conclude(self) -> Posterior:
        shared = self.anchor.mixture.shared if self.anchor and self.model.anchored else self.warm_up_guess
        problem = self._problem(shared)
        # Starting afresh keeps the order of the subjects out of the clusters.
        fit, converged = _refit.polish(problem, _refit.start(problem, None, shared))
        failures = unsettled(converged and self.warm_up_converged)
        if problem.evidence.stretched(fit.mixture.shared, problem.discounts):
            failures.append(
                "the fit did not converge in one pass: the shared parameters moved far after most "
                "subjects were read; use method batch, or shuffle a study sorted by site or scanner"
            )
        count = len(self.summaries)
        history = [row for row in self.history if row["subjects"] < count]
        history.append(history_row(fit.mixture, subjects=count))
        return finish(problem, fit, self.roster, history, failures)
