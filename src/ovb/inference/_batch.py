"""Batch VB in the structured family. It rereads the subjects, so that memory stays at one of them."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ovb._options import FitOptions
from ovb._posterior import Posterior
from ovb.data._subject import Source, Subject
from ovb.inference._finish import Row, finish, history_row, unsettled
from ovb.inference._passes import batch_passes, problem_of, warm_up
from ovb.inference._reading import Progress, Roster, in_order, load
from ovb.inference._stream import WARM_UP_BYTES, enough_to_warm_up, held_bytes
from ovb.mixture import _refit
from ovb.mixture._bound import Fit
from ovb.models._context import Context
from ovb.models._spatial import structure_of
from ovb.models._structured import summarise


class Reader:
    """Passes over a study, each of which applies one function to every subject."""

    def __init__(
        self, sources: Sequence[Source], options: FitOptions, threads: int, progress: Progress
    ) -> None:
        self.sources, self.options, self.threads, self.progress = sources, options, threads, progress
        self.roster, self.passes = Roster(), 0

    def __call__(self, work: Callable[[Subject], Any]) -> list[Any]:
        self.passes += 1
        results: list[Any] = []
        for part in (range(1), range(1, len(self.sources))):  # the first subject's size sets the thread count
            sources, workers = (self.sources[i] for i in part), self.roster.workers(self.threads)
            for entry, result in in_order(work, sources, part.start, self.options, workers):
                if self.passes == 1:
                    self.roster.add(entry)
                results.append(result)
                self.progress(f"pass {self.passes}", len(results), len(self.sources))
        return results

    def sample(self) -> list[Subject]:
        """Enough subjects for a warm-up, from all over the study."""
        subjects: list[Subject] = []
        for position in np.random.default_rng(self.options.seed).permutation(len(self.sources)).tolist():
            subjects.append(load(self.sources[position], position, self.options))
            if enough_to_warm_up(subjects) or held_bytes(subjects) >= WARM_UP_BYTES:
                break
        return subjects


def fit_batch(read: Reader) -> Posterior:
    options = read.options
    history: list[Row] = []

    def record(fit: Fit, error: float = 0.0) -> None:
        step = {"pass": len(history) + 1, "bound": fit.bound, "bound_error": error}
        history.append(history_row(fit.mixture, options.has_field, **step))

    if not options.has_field:  # the summaries are exact, so later passes need not read again
        summaries = read(partial(summarise, context=Context(options, np.zeros(3))))
        problem = problem_of(summaries, options, None)
        fit, converged = _refit.polish(problem, _refit.start(problem, None, None), record)
        return finish(problem, fit, read.roster, summaries, history, unsettled(converged))

    structures = Counter(read(structure_of))

    def one_pass(context: Context) -> list[Any]:
        context.fields.sharers = structures
        return read(partial(summarise, context=context))

    first = warm_up(read.sample(), options, read.roster.workers(read.threads))
    last, converged = batch_passes(one_pass, first, options, record)
    return finish(last.problem, last.fit, read.roster, last.summaries, history, unsettled(converged))
