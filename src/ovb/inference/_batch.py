"""Batch VB in the structured family. It rereads the subjects, so that memory stays at one of them."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ovb.inference._bulk import in_bulk
from ovb.inference._finish import Row, finish, history_row, unsettled
from ovb.inference._passes import batch_passes, problem_of, warm_up
from ovb.inference._reading import Progress, Roster, in_order, load
from ovb.inference._stream import WARM_UP_BYTES, enough_to_warm_up, held_bytes
from ovb.mixture import _refit
from ovb.mixture._bound import Fit
from ovb.models._context import Context
from ovb.models._model import Model
from ovb.models._summaries import Summaries
from ovb.posterior._posterior import Posterior
from ovb.study._subject import Source, Subject


class Reader:
    """Passes over a study, each of which applies one function to every subject."""

    def __init__(self, sources: Sequence[Source], model: Model, threads: int, progress: Progress) -> None:
        self.sources = sources
        self.model = model
        self.threads = threads
        self.progress = progress
        self.roster = Roster()
        self.passes = 0

    def __call__(self, work: Callable[[Subject], Any]) -> list[Any]:
        self.passes += 1
        results: list[Any] = []
        for part in (range(1), range(1, len(self.sources))):  # the first subject's size sets the thread count
            sources = (self.sources[i] for i in part)
            workers = self.roster.workers(self.threads)
            for entry, result in in_order(work, sources, part.start, self.model, workers, self.roster):
                if self.passes == 1:
                    self.roster.add(entry)
                results.append(result)
                self.progress(f"pass {self.passes}", len(results), len(self.sources))
        return results

    def sample(self) -> list[Subject]:
        """Enough subjects for a warm-up, from all over the study."""
        subjects: list[Subject] = []
        order = np.random.default_rng(self.model.options.seed).permutation(len(self.sources))
        for position in order.tolist():
            subjects.append(load(self.sources[position], position, self.model, self.roster))
            if enough_to_warm_up(subjects) or held_bytes(subjects) >= WARM_UP_BYTES:
                break
        return subjects


def fit_batch(read: Reader) -> Posterior:
    """One pass where the summaries are exact; otherwise a warm-up, and passes until the anchor settles."""
    model = read.model
    history: list[Row] = []

    def record(fit: Fit, error: float = 0.0) -> None:
        step = {"pass": len(history) + 1, "bound": fit.bound, "bound_error": error}
        history.append(history_row(fit.mixture, **step))

    def one_pass(context: Context) -> Summaries:
        return model.stacked(read(partial(model.summarise, context=context)))

    if not model.anchored:  # the summaries are exact, so later passes need not read again
        summaries = in_bulk(read.sources, model, read.roster) or one_pass(model.unanchored())
        problem = problem_of(summaries, model, None, groups=list(read.roster.groups.values()))
        fit, converged = _refit.polish(problem, _refit.start(problem, None, None), record)
        return finish(problem, fit, read.roster, history, unsettled(converged))

    sharers = Counter(filter(None, read(model.structure)))
    first = warm_up(read.sample(), model, read.roster.workers(read.threads))
    last, converged = batch_passes(one_pass, first, model, sharers, list(read.roster.groups.values()), record)
    return finish(last.problem, last.fit, read.roster, history, unsettled(converged))
