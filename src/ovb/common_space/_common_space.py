"""What a fit in a common space adds: a mean image from a first pass, and effect maps after the fit.

The mean image is an offset. It comes off each subject as it is read and goes back on what is predicted, so no
model knows of it.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ovb.base._errors import InputError
from ovb.base._options import FitOptions
from ovb.base._types import Array
from ovb.common_space._learning import learn_template
from ovb.common_space._maps import effect_maps
from ovb.common_space._mean_image import MeanImage
from ovb.common_space._template import Template
from ovb.inference._reading import Entry, Progress, Roster, load
from ovb.inference._threads import single_threaded_blas
from ovb.models._model import Model, model_of
from ovb.models._outliers import Fences, Visits, floor_warnings
from ovb.population.maps._map import EffectMap
from ovb.population.maps._survey import Survey, take_survey
from ovb.population.maps._tfce import require_neighbours
from ovb.posterior._posterior import Posterior
from ovb.study._documents import domain_document, parse_domain
from ovb.study._domain import Domain
from ovb.study._sources import require_one_grid
from ovb.study._subject import Source, Subject

_MEAN_IMAGE = ("pattern", "variance", "spread", "average", "subjects")
_MAP = ("term", "group", "subjects", "estimate", "se", "df", "maxima", "tfce", "p_tfce")


def _names(sources: Sequence[Source]) -> list[str]:
    return [getattr(source, "name", None) or str(place) for place, source in enumerate(sources, 1)]


def _subjects(sources: Sequence[Source], model: Model, progress: Progress) -> Iterator[Subject]:
    roster = Roster()
    for position, source in enumerate(sources):
        subject = load(source, position, model, roster)
        roster.add(Entry.of(subject))
        yield subject
        progress("mean image", position + 1, len(sources))


def _kept_ranges(survey: Survey, options: FitOptions) -> Array:
    """(2, N): a value outside them is set aside. In the mean image it would reach every other subject."""
    low, high = survey.extremes
    means = np.where(np.isnan(low), np.nan, survey.levels)
    places = np.zeros((2, len(means))) if len(survey.space) > 1 else None
    visits = Visits(np.append(0, survey.visits.counts.cumsum()), survey.times, means, low, high, places)
    return Fences.of(visits, keep=options.outliers == "keep").kept_ranges(visits)


def _floor_warnings(survey: Survey, ranges: Array) -> list[str]:
    """The fit sees the values less the mean image, in which a floor or a ceiling no longer shows."""
    low, high = survey.extremes[:, ranges[0] == -np.inf]
    ends = np.array([[np.fmin.reduce(low, initial=np.inf)], [np.fmax.reduce(high, initial=-np.inf)]])
    if max(np.count_nonzero(low == ends[0]), np.count_nonzero(high == ends[1])) < 2:
        return []
    counts = np.zeros(3)
    for start, stop in survey.spans:
        y = survey.block(start, stop).y
        counts += [np.count_nonzero(found) for found in (y == ends[0], y == ends[1], ~np.isnan(y))]
    return floor_warnings(ends, counts[:2, None], counts[2])


def _surveyed(
    sources: Sequence[Source], options: FitOptions, progress: Progress, scratch: Path | None
) -> Survey:
    """Read every subject once. The scratch file has no name, so even a killed process leaves none."""
    require_one_grid(sources)
    if scratch:
        scratch.mkdir(parents=True, exist_ok=True)
    file = tempfile.TemporaryFile(dir=scratch)  # noqa: SIM115, since the survey's spool closes it
    return take_survey(_subjects(sources, model_of(options), progress), file)


@dataclass(frozen=True, eq=False)
class CommonSpace:
    template: Template
    maps: tuple[EffectMap, ...]
    names: Sequence[str]  # of the subjects that it was made from
    reference: str | None
    warnings: tuple[str, ...]
    mapped: bool = False  # whether the fit has ended, and `maps` are made
    survey: Survey | None = None  # kept from the first pass until then, but not saved

    @classmethod
    def of(
        cls,
        sources: Sequence[Source],
        options: FitOptions,
        threads: int,
        progress: Progress = lambda *_: None,
        scratch: Path | None = None,
    ) -> CommonSpace:
        """The first pass."""
        with single_threaded_blas():
            survey = _surveyed(sources, options, progress, scratch)
            if options.tfce:  # refuse now what the maps would refuse after the fit
                require_neighbours(survey.space)
            ranges = _kept_ranges(survey, options)
            template, notes = learn_template(survey, ranges, options, scratch)
            notes = (*notes, *_floor_warnings(survey, ranges))
        return cls(template, (), _names(sources), options.reference, notes, survey=survey)

    def with_maps(
        self,
        sources: Sequence[Source],
        posterior: Posterior,
        options: FitOptions,
        threads: int,
        progress: Progress = lambda *_: None,
        scratch: Path | None = None,
    ) -> CommonSpace:
        """With the maps of a finished fit. If another process made the first pass, it is repeated."""
        with single_threaded_blas():
            survey = self.survey or _surveyed(sources, options, progress, scratch)
            with closing(survey.spool):
                maps, warnings = effect_maps(
                    survey,
                    self.template.offset,
                    self.departures(sources),
                    posterior,
                    options,
                    threads,
                    lambda done: progress("effect maps", done, len(survey.space)),
                    scratch,
                )
        return replace(self, maps=tuple(maps), warnings=(*self.warnings, *warnings), mapped=True, survey=None)

    def serves(self, sources: Sequence[Source], reference: str | None) -> bool:
        """Whether a resumed fit can keep it. If not, the fit must start again, with every earlier subject."""
        names = set(_names(sources))
        if absent := [name for name in self.names if name not in names]:
            raise InputError(
                "a fit in a common space can resume only with all its subjects, which the mean image and the "
                f"maps depend on, but {len(absent):,} are absent, such as {absent[0]!r}; put them back, or "
                "fit afresh without them"
            )
        return len(names) == len(set(self.names)) and reference == self.reference

    @property
    def space(self) -> Domain:
        return self.template.space

    @property
    def mean_image(self) -> MeanImage:
        return self.template.mean_image

    def departure(self, source: Source) -> Subject:
        """The subject as the model sees it. Anything that is no subject is refused by its reader."""
        subject = source() if callable(source) else source
        return self.template.split(subject)[0] if isinstance(subject, Subject) else subject

    def departures(self, sources: Sequence[Source]) -> list[Source]:
        return [_Departure(self, source, getattr(source, "name", None)) for source in sources]

    def document(self) -> dict[str, Any]:
        return {
            "space": domain_document(self.space),
            "mean_image": {key: getattr(self.mean_image, key) for key in _MEAN_IMAGE},
            "template": self.template.document(),
            "maps": [{key: getattr(each, key) for key in _MAP} for each in self.maps],
            "names": list(self.names),
            "reference": self.reference,
            "warnings": list(self.warnings),
            "mapped": self.mapped,
        }

    @classmethod
    def parse(cls, document: Mapping[str, Any]) -> CommonSpace:
        space = parse_domain(document["space"])
        return cls(
            Template.parse(space, MeanImage(**document["mean_image"]), document.get("template")),
            tuple(EffectMap(space=space, **each) for each in document["maps"]),
            document["names"],
            document["reference"],
            tuple(document["warnings"]),
            document.get("mapped", True),  # format 2 made the maps first
        )


@dataclass(frozen=True, eq=False, slots=True)
class _Departure:
    common: CommonSpace
    source: Source
    name: str | None

    def __call__(self) -> Subject:
        return self.common.departure(self.source)
