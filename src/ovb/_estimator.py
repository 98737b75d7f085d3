"""The Python estimator."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence, Sized
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ovb._methods import fit_whole_study, new_stream
from ovb.base._errors import InputError
from ovb.base._options import FitOptions
from ovb.base._types import Array
from ovb.common_space._individuals import Individuals
from ovb.inference._predict import Predictor
from ovb.inference._reading import Progress, in_reading_order
from ovb.inference._stream import Stream
from ovb.inference._threads import single_threaded_blas, thread_count
from ovb.models._model import model_of
from ovb.posterior._posterior import Posterior
from ovb.posterior._prediction import Forecast, Prediction
from ovb.storage import _archive
from ovb.storage._checkpoints import checkpointer, unread
from ovb.storage._resuming import Revision, require_same_settings
from ovb.storage._schema import SavedFit, decode, encode
from ovb.study._domain import ImageDomain
from ovb.study._provenance import Provenance
from ovb.study._sources import LazySubjects
from ovb.study._subject import Source

if TYPE_CHECKING:
    import pandas as pd

    from ovb.common_space._common_space import CommonSpace
    from ovb.population.maps._map import EffectMap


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
        options = FitOptions.parse({key: value for key, value in merged.items() if key != "threads"})
        self._options = model_of(options).options
        self._parameters = merged
        self._stream: Stream | None = None
        self._posterior: Posterior | None = None
        self._identity: dict[str, Any] = {}
        self._extras: dict[str, Any] = {}
        self._provenance: Provenance | None = None
        self._common: CommonSpace | None = None
        self._latest_predictor: tuple[Posterior, Predictor] | None = None
        return self

    def __repr__(self) -> str:
        given = (f"{key}={value!r}" for key, value in self._parameters.items() if value is not None)
        return f"OnlineVB({', '.join(given)})"

    @property
    def _threads(self) -> int:
        return thread_count(self._parameters["threads"])

    def fit(
        self,
        subjects: Iterable[Source],
        y: None = None,
        *,
        progress: Progress | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        resume: bool = False,
        identity: dict[str, Any] | None = None,
    ) -> Self:
        """Fit to subjects, or to functions that each read one.

        The online method takes any iterable. Shuffling, `common_space` and the other methods make a list of
        it first, so give them functions to keep memory at one subject. MCMC holds every subject in any case.

        Args:
            y: unused; scikit-learn's pipelines pass it.
            progress: called as `progress(stage, done, total)`; `total` is None where it is not known.
            checkpoint: a file to which the state is saved, about once a second and at the end.
            resume: go on from `checkpoint`, if it exists, with the subjects whose names it has not seen.
                Of a study from `read_study`, it also rereads those whose rows or files have changed.
            identity: settings outside the estimator, such as the formula, that a resumed fit must share.
        """
        self.set_params()
        self._identity = dict(identity or {})
        path = None if checkpoint is None else Path(checkpoint)
        if resume and path is None:
            raise InputError("resume needs a checkpoint")
        if not (resume and path is not None and path.exists()):
            return self._fit(subjects, progress, path)
        saved = _archive.read(path)
        if saved.options.plain and "plain" not in self._parameters:  # as is every fit of format 1
            self._options = self._options.model_copy(update={"plain": True})
        try:
            if isinstance(subjects, LazySubjects):
                revision = Revision.of(saved, subjects, self._options, self._identity)
            else:
                revision = None
                require_same_settings(saved, self._options, self._identity)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        return self._fit(subjects, progress, path, saved, revision)

    def _fit(
        self,
        subjects: Iterable[Source],
        progress: Progress | None,
        path: Path | None,
        saved: SavedFit | None = None,
        revision: Revision | None = None,
    ) -> Self:
        """Go on from `saved`, if it is given. Without a `revision`, subjects are known by name alone."""
        report = progress or (lambda stage, done, total: None)
        options = self._options
        earlier = None
        if saved is not None:
            self._take_extras(saved.extras)
        if revision is not None:
            earlier = revision.stream(options)
            self._provenance = revision.provenance
        elif saved is not None:
            earlier = saved.stream and replace(saved.stream, options=options)
            self._provenance = saved.provenance
        elif isinstance(subjects, LazySubjects):
            self._provenance = subjects.provenance()
        advice = subjects.reference_notes(options.reference) if isinstance(subjects, LazySubjects) else []
        if recipe := getattr(subjects, "recipe", None):
            self._extras["recipe"] = recipe
        if options.common_space:
            subjects = subjects if isinstance(subjects, Sequence) else list(subjects)
            if not (earlier and self._common and self._common.serves(subjects, options.reference)):
                earlier = None
                make_first_pass(self, subjects, path and path.parent, report)
            surveyed = subjects
            subjects = departures(self, subjects)
        if options.shuffle is not None or options.method != "online":
            subjects = in_reading_order(subjects, options)
        with single_threaded_blas():
            if options.method == "online":
                self._stream = earlier or new_stream(options)
                self._read_stream(self._stream, subjects, report, path)
                if earlier and revision and options.family == "structured":
                    self._stream = self._in_order(
                        earlier, revision.order([getattr(each, "name", "") for each in subjects])
                    )
            else:
                assert isinstance(subjects, Sequence)
                self._conclude(fit_whole_study(subjects, options, self._threads, report))
        self._posterior = replace(self.posterior_, warnings=(*self.posterior_.warnings, *advice))
        if options.common_space:
            make_maps(self, surveyed, path and path.parent, report)
        if path is not None:
            self.save(path)
        return self

    def _conclude(self, posterior: Posterior) -> Posterior:
        notes = self._common.warnings if self._common else ()
        self._posterior = replace(posterior, warnings=(*posterior.warnings, *notes))
        return self._posterior

    def _in_order(self, stream: Stream, names: Sequence[str]) -> Stream:
        if len(stream.summaries):  # held subjects could not go among those that have summaries
            stream = stream.warmed(self._threads)
        stream.keep(names)
        return stream

    def _read_stream(
        self, stream: Stream, sources: Iterable[Source], report: Progress, path: Path | None
    ) -> None:
        sources = unread(sources, set(stream.roster.groups))
        total = len(stream.roster) + len(sources) if isinstance(sources, Sized) else None
        save_if_due = checkpointer(path, lambda: snapshot(self))

        def done() -> None:
            report("subjects", len(stream.roster), total)
            save_if_due(len(stream.roster))

        stream.feed(sources, self._threads, done)

    def partial_fit(self, subject: Source) -> Self:
        """Take in one more subject. Feeding subjects one by one gives exactly what `fit` gives."""
        if self._options.method != "online":
            raise InputError(f"partial_fit needs the online method, not {self._options.method}")
        if self._options.common_space:
            raise InputError("common_space needs all the subjects for its mean image and maps; call fit")
        self._stream = self._stream or new_stream(self._options)
        with single_threaded_blas():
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
            with single_threaded_blas():
                return self._conclude(self._stream.posterior(self._threads))
        return self._posterior

    def _common_space(self) -> CommonSpace:
        if self._common is None:
            raise AttributeError("only a fit with common_space=True has a mean image and effect maps")
        return self._common

    @property
    def effect_maps_(self) -> dict[tuple[str, str], EffectMap]:
        """With `common_space`, the map of each row of effects.csv, by (term, group)."""
        return {(each.term, each.group): each for each in self._common_space().maps}

    @property
    def mean_image_(self) -> Any:
        """With `common_space`, the pattern that all subjects share: a nibabel image, or a Series by unit."""
        import pandas as pd

        space, image = self._common_space().space, self._common_space().mean_image
        if isinstance(space, ImageDomain):
            return space.image(np.where(image.subjects > 0, image.pattern, np.nan))
        return pd.Series(
            image.pattern,
            pd.Index(space.columns(np.arange(len(space)))["unit"], name="unit"),
            name="mean_image",
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables of a result folder, by their files' names without .csv: "effects", "subjects", ..."""
        from ovb.output._tables import posterior_tables

        tables = posterior_tables(self.posterior_)
        if self._common:
            from ovb.output._map_tables import map_tables
            from ovb.output._patterns import pattern_table

            tables |= map_tables(self._common)
            if (patterns := pattern_table(self._common.template, self.posterior_)) is not None:
                tables["patterns"] = patterns
        return {Path(name).stem: table for name, table in tables.items()}

    def _departure(self, subject: Source) -> Source:
        return self._common.departure(subject) if self._common else subject

    def _predictor(self) -> Predictor:
        """One for each posterior, since it keeps the graphs' layouts for the next subject."""
        posterior, latest = self.posterior_, self._latest_predictor
        if latest is None or latest[0] is not posterior:
            latest = self._latest_predictor = posterior, Predictor(posterior, model_of(self._options))
        return latest[1]

    def predict_proba(self, subject: Source | Iterable[Source]) -> Array:
        """The probability that a subject, seen or new, belongs to each of `posterior_.clusters`.

        Many subjects give a row each.
        """
        predictor = self._predictor()
        if not isinstance(subject, Iterable):
            return predictor.believe(self._departure(subject)).membership
        rows = [predictor.believe(self._departure(each)).membership for each in subject]
        return np.reshape(rows, (len(rows), len(self.posterior_.clusters)))

    def predict(self, subject: Source | Iterable[Source]) -> Any:
        """The subject's most probable cluster, or an array of them for many subjects."""
        best = self.predict_proba(subject).argmax(axis=-1)
        return best if best.ndim else int(best)

    def infer(self, subject: Source) -> Prediction:
        """The subject's cluster probabilities, coefficients, fields, walks and fitted values."""
        return individuals(self).infer(subject)

    def forecast(self, subject: Source) -> Forecast:
        """The law of a new observation at each of the subject's visits and locations, from its other values.

        Give NaN for a later visit, a missing location, or all of a new subject.
        """
        return individuals(self).forecast(subject)

    def predictive_density(self, coefficient: str | int, x: ArrayLike, group: str = "all") -> Array:
        """The density at `x` of one coefficient, by name or index, for a new subject of `group`."""
        posterior = self.posterior_
        if group not in posterior.predictive:
            raise InputError(f"no group {group!r}; the groups are {list(posterior.predictive)}")
        names = posterior.coefficients
        if coefficient not in names and coefficient not in range(len(names)):
            raise InputError(f"no coefficient {coefficient!r}; the coefficients are {list(names)}")
        index = names.index(coefficient) if isinstance(coefficient, str) else coefficient
        if not posterior.has_density(group)[index]:
            raise InputError(f"the data of group {group!r} cannot estimate {names[index]!r}")
        return posterior.predictive[group].density(index, np.asarray(x, float))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one file, from which `load` can predict and go on fitting."""
        _ = self.posterior_
        _archive.write(Path(path), snapshot(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a saved fit or a checkpoint."""
        saved = _archive.read(Path(path))
        return cls(**saved.options.model_dump(exclude_defaults=True))._restore(saved)

    def _restore(self, saved: SavedFit) -> Self:
        self._options, self._identity = saved.options, saved.identity
        self._stream, self._posterior, self._latest_predictor = saved.stream, saved.posterior, None
        self._provenance = saved.provenance
        self._take_extras(saved.extras)
        return self

    def _take_extras(self, extras: dict[str, Any]) -> None:
        self._extras, self._common = dict(extras), None
        if document := self._extras.pop("common_space", None):
            from ovb.common_space._common_space import CommonSpace

            self._common = CommonSpace.parse(document)

    def __getstate__(self) -> dict[str, Any]:
        return {"parameters": self._parameters, "fit": encode(snapshot(self))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._parameters = state["parameters"]
        self._restore(decode(_archive.upgraded(state["fit"])))

    def __sklearn_is_fitted__(self) -> bool:
        return self._stream is not None or self._posterior is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags

        return Tags(estimator_type=None, target_tags=TargetTags(required=False))


def snapshot(estimator: OnlineVB) -> SavedFit:
    """The estimator's whole state, as it stands."""
    extras = estimator._extras | ({"common_space": estimator._common.document()} if estimator._common else {})
    return SavedFit(
        estimator._options,
        estimator._identity,
        estimator._stream,
        estimator._posterior,
        extras,
        estimator._provenance,
    )


def fit_study(
    estimator: OnlineVB,
    study: LazySubjects,
    identity: dict[str, Any],
    revision: Revision | None,
    checkpoint: Path,
    progress: Progress | None,
) -> None:
    """`OnlineVB.fit`, for a caller who has already compared the study with a saved fit, or has none."""
    estimator.set_params()
    estimator._identity = dict(identity)
    estimator._fit(study, progress, checkpoint, revision.saved if revision else None, revision)


def restored(saved: SavedFit, threads: int | None = None) -> OnlineVB:
    return OnlineVB(threads=threads, **saved.options.model_dump(exclude_defaults=True))._restore(saved)


def make_first_pass(
    estimator: OnlineVB,
    subjects: Sequence[Source],
    scratch: Path | None,
    progress: Progress = lambda *_: None,
) -> None:
    """In a common space, give the estimator its mean image."""
    if estimator._options.common_space:
        from ovb.common_space._common_space import CommonSpace

        estimator._common = CommonSpace.of(
            subjects, estimator._options, estimator._threads, progress, scratch
        )


def individuals(estimator: OnlineVB) -> Individuals:
    """What the fit says of one subject at a time."""
    template = estimator._common.template if estimator._common else None
    return Individuals(estimator.posterior_, model_of(estimator._options), estimator._predictor(), template)


def make_maps(
    estimator: OnlineVB,
    subjects: Sequence[Source],
    scratch: Path | None,
    progress: Progress = lambda *_: None,
) -> None:
    """In a common space, give a fitted estimator its effect maps, unless it has them."""
    before = estimator._common
    if before and not before.mapped:
        posterior = estimator.posterior_
        after = before.with_maps(
            subjects, posterior, estimator._options, estimator._threads, progress, scratch
        )
        warnings = (*posterior.warnings, *after.warnings[len(before.warnings) :])
        estimator._common = after
        estimator._posterior = replace(posterior, warnings=warnings)


def departures(estimator: OnlineVB, subjects: Sequence[Source]) -> Sequence[Source]:
    """The subjects as the model sees them: less the mean image, if there is one."""
    return estimator._common.departures(subjects) if estimator._common else subjects
