"""The Python estimator."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from ovb import _storage
from ovb._errors import InputError
from ovb._options import FitOptions
from ovb._posterior import Posterior, Prediction
from ovb._types import Array
from ovb.data._subject import Source, Subject
from ovb.inference._methods import fit_whole_study, new_stream
from ovb.inference._predict import Predictor
from ovb.inference._reading import Entry, Progress, Roster, in_reading_order, load
from ovb.inference._stream import Stream

_CHECKPOINT_SECONDS = 1.0
_CHECKPOINT_SHARE = 0.05  # of the time, at most, goes on checkpoints

_controller = cache(ThreadpoolController)


def _single_threaded_blas() -> AbstractContextManager[Any]:
    """The matrices are small, and the numbers must not depend on the thread count."""
    return _controller().limit(limits=1, user_api="blas")


def _flat(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        yield from _flat(value, f"{key}.") if isinstance(value, dict) else [(prefix + key, value)]


class OnlineVB:
    """A Dirichlet-process mixture over subjects, fitted by reading one subject at a time.

    Args:
        model: "regression", "temporal", "spatial" or "factor".
        threads: subjects worked on at once; all the cores allowed by default. It never changes the result.
        **options: the fitting options of `ovb fit` and its config file, such as `mixing="atoms"`,
            `discount="1/l"`, `truncation=30` or `priors={"alpha": (1, 1)}`.
    """

    def __init__(self, model: str = "spatial", *, threads: int | None = None, **options: Any) -> None:
        self._parameters: dict[str, Any] = {}
        self.set_params(model=model, threads=threads, **options)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Every option, with its default where none was given."""
        return self._options.model_dump() | self._parameters

    def set_params(self, **parameters: Any) -> Self:
        """Change options, and forget any fit."""
        merged = self._parameters | parameters
        threads = merged.get("threads")
        if threads is not None and (not isinstance(threads, int) or threads < 1):
            raise InputError(f"threads must be a whole number of 1 or more, not {threads!r}")
        self._options = FitOptions.parse({key: value for key, value in merged.items() if key != "threads"})
        self._parameters = merged
        self._stream: Stream | None = None
        self._posterior: Posterior | None = None
        self._identity: dict[str, Any] = {}
        return self

    def __repr__(self) -> str:
        given = (f"{key}={value!r}" for key, value in self._parameters.items() if value is not None)
        return f"OnlineVB({', '.join(given)})"

    @property
    def _threads(self) -> int:
        allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return self._parameters["threads"] or allowed or 1

    def fit(
        self,
        subjects: Iterable[Source],
        *,
        progress: Progress | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        resume: bool = False,
        identity: dict[str, Any] | None = None,
    ) -> Self:
        """Fit to subjects, or to functions that each read one.

        The online method takes any iterable. Shuffling and the other methods make a list of it first, so give
        them functions to keep memory at one subject. MCMC holds every subject in any case.

        Args:
            progress: called as `progress(stage, done, total)`; `total` is None where it is not known.
            checkpoint: a file to which the state is saved, about once a second and at the end.
            resume: go on from `checkpoint`, if it exists, with the subjects whose names it has not seen.
            identity: settings outside the estimator, such as the formula, that a resumed fit must share.
        """
        self.set_params()
        self._identity = dict(identity or {})
        options, report = self._options, progress or (lambda stage, done, total: None)
        path = None if checkpoint is None else Path(checkpoint)
        if resume and path is None:
            raise InputError("resume needs a checkpoint")
        earlier = self._earlier(path) if resume and path is not None and path.exists() else None
        if options.shuffle is not None or options.method != "online":
            subjects = in_reading_order(subjects, options)
        with _single_threaded_blas():
            if options.method == "online":
                self._stream = earlier or new_stream(options)
                self._read_stream(self._stream, subjects, report, path)
            else:
                assert isinstance(subjects, Sequence)
                self._posterior = fit_whole_study(subjects, options, self._threads, report)
        _ = self.posterior_
        if path is not None:
            self.save(path)
        return self

    def _earlier(self, path: Path) -> Stream | None:
        saved = self.load(path)
        before, now = (
            dict(_flat(fit._options.model_dump(mode="json") | fit._identity)) for fit in (saved, self)
        )
        for key in before | now:
            if before.get(key) != now.get(key):
                raise InputError(
                    f"{path}: cannot resume with changed options: "
                    f"{key} was {before.get(key)!r} and is now {now.get(key)!r}"
                )
        return saved._stream

    def _read_stream(
        self, stream: Stream, sources: Iterable[Source], report: Progress, path: Path | None
    ) -> None:
        seen, total = set(stream.roster.groups), None

        def is_new(numbered: tuple[int, Source]) -> bool:
            name = getattr(numbered[1], "name", None)
            return numbered[0] > len(seen) if name is None else name not in seen

        if isinstance(sources, Sized):
            if seen:
                sources = [source for _, source in filter(is_new, enumerate(sources, 1))]
            total = len(seen) + len(sources)
        elif seen:
            sources = (source for _, source in filter(is_new, enumerate(sources, 1)))
        save_if_due = self._checkpointer(path)

        def done() -> None:
            report("subjects", len(stream.roster), total)
            save_if_due()

        stream.feed(sources, self._threads, done)

    def _checkpointer(self, path: Path | None) -> Callable[[], None]:
        due = time.monotonic() + _CHECKPOINT_SECONDS

        def save_if_due() -> None:
            nonlocal due
            if path is not None and (start := time.monotonic()) >= due:
                self._write(path)
                due = start + max(_CHECKPOINT_SECONDS, (time.monotonic() - start) / _CHECKPOINT_SHARE)

        return save_if_due

    def partial_fit(self, subject: Source) -> Self:
        """Take in one more subject. Feeding subjects one by one gives exactly what `fit` gives."""
        if self._options.method != "online":
            raise InputError(f"partial_fit needs the online method, not {self._options.method}")
        self._stream = self._stream or new_stream(self._options)
        with _single_threaded_blas():
            self._stream.feed([subject], 1)
        self._posterior = None
        return self

    @property
    def posterior_(self) -> Posterior:
        """The fit to the subjects so far. `posterior_.summary()` is the content of summary.json."""
        if self._posterior is None:
            if self._stream is None:
                raise AttributeError("this OnlineVB is not fitted yet; call fit or partial_fit first")
            if not len(self._stream.roster):
                raise InputError("there are no subjects to fit")
            with _single_threaded_blas():
                self._posterior = self._stream.posterior(self._threads)
        return self._posterior

    def _prepared(self, source: Source) -> tuple[Predictor, Subject]:
        posterior = self.posterior_
        subject = load(source, len(posterior.subjects), self._options)
        Roster(coefficients=posterior.coefficients).check_coefficients(Entry.of(subject))
        return Predictor(posterior, self._options), subject

    def predict_proba(self, subject: Source) -> Array:
        """The probability that a subject, seen or new, belongs to each of `posterior_.clusters`."""
        predictor, loaded = self._prepared(subject)
        return predictor.believe(loaded).membership

    def predict(self, subject: Source) -> int:
        """The subject's most probable cluster."""
        return int(self.predict_proba(subject).argmax())

    def infer(self, subject: Source) -> Prediction:
        """The subject's cluster probabilities, coefficients, fields, walks and fitted values."""
        predictor, loaded = self._prepared(subject)
        return predictor.infer(loaded)

    def predictive_density(self, coefficient: str | int, x: ArrayLike, group: str = "all") -> Array:
        """The density at `x` of one coefficient, by name or index, for a new subject of `group`."""
        posterior = self.posterior_
        if group not in posterior.predictive:
            raise InputError(f"no group {group!r}; the groups are {list(posterior.predictive)}")
        names = posterior.coefficients
        if coefficient not in names and coefficient not in range(len(names)):
            raise InputError(f"no coefficient {coefficient!r}; the coefficients are {list(names)}")
        index = names.index(coefficient) if isinstance(coefficient, str) else coefficient
        return posterior.predictive[group].density(index, np.asarray(x, float))

    def _write(self, path: Path) -> None:
        content = {"options": self._options, "identity": self._identity, "stream": self._stream}
        _storage.write(path, content | {"posterior": self._posterior})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one file, from which `load` can predict and go on fitting."""
        _ = self.posterior_
        self._write(Path(path))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a saved fit or a checkpoint."""
        content = _storage.read(Path(path))
        estimator = cls(**content["options"].model_dump(exclude_defaults=True))
        estimator._identity, estimator._stream = content["identity"], content["stream"]
        estimator._posterior = content["posterior"]
        return estimator
