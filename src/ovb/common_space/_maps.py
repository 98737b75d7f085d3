"""The effect maps of a finished fit, from the survey of its subjects."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ovb.base._options import FitOptions
from ovb.inference._online import StructuredStream
from ovb.inference._reading import Roster, in_reading_order, load
from ovb.models._model import model_of
from ovb.population.maps._departures import Offset, keep_departures
from ovb.population.maps._map import EffectMap
from ovb.population.maps._mapping import MIN_SUBJECTS, Maps
from ovb.population.maps._rows import Regression, check_map_terms, mapped_rows
from ovb.population.maps._survey import Survey
from ovb.posterior._posterior import Posterior
from ovb.study._subject import Source, Subject

_NAMED_MAPS = 4


def _regression_fit(departures: Sequence[Source], options: FitOptions, threads: int) -> Posterior:
    """MCMC and the mean-field family give no effects, so their maps follow the default regression model's."""
    model = model_of(options)
    loaded = [partial(load, source, position, model, Roster()) for position, source in enumerate(departures)]
    shared = {"reference", "common_space", "outliers"}
    shared |= {"discount", "shuffle"} if options.method == "online" else set()
    regression = FitOptions(model="regression", truncation=1, **options.model_dump(include=shared))
    stream = StructuredStream(regression)
    stream.feed(in_reading_order(loaded, regression), threads)
    return stream.posterior(threads)


def _screened(posterior: Posterior, subject: Subject) -> Subject:
    if posterior.pooled and any(outlier.subject == subject.name for outlier in posterior.outliers):
        return posterior.pooled.fences.screened(subject)
    return subject


def _empty_warning(empty: Sequence[EffectMap]) -> list[str]:
    rows = ", ".join(f"{each.term!r} for {each.group!r}" for each in empty[:_NAMED_MAPS])
    more = f" and {len(empty) - _NAMED_MAPS} more" if empty[_NAMED_MAPS:] else ""
    return [
        f"there is no map of {rows}{more}: no single location identifies it with {MIN_SUBJECTS} or more "
        "subjects whose values differ"
    ] * bool(empty)


def effect_maps(
    survey: Survey,
    offset: Offset,
    departures: Sequence[Source],
    posterior: Posterior,
    options: FitOptions,
    threads: int,
    advance: Callable[[int], object],
    scratch: Path | None,
) -> tuple[list[EffectMap], list[str]]:
    """The maps and their warnings. The survey's values are overwritten.

    Args:
        offset: what came off the surveyed values to give `departures`, the subjects as the model saw them.
        advance: is told how many locations are done.
    """
    if not survey.own and not survey.fixed:
        return [], ["there are no effect maps, since the design has no term; give a formula"]
    check_map_terms(options.map_terms, survey.own + survey.fixed)
    if not posterior.populations:
        posterior = _regression_fit(departures, options, threads)
    regression = Regression.of(survey, posterior.populations[0], posterior.subjects)
    rows = list(mapped_rows(survey, regression, posterior.effects, options.map_terms))
    if not rows:
        return [], ["there are no effect maps, since none of their rows could be estimated"]
    varies = keep_departures(survey, regression.sample, offset, partial(_screened, posterior))
    maps = Maps(survey, regression, rows, varies, options, scratch)
    found = list(maps.made(threads, advance))
    empty = [each for each in found if np.isnan(each.estimate).all()]
    return [each for each in found if each not in empty], _empty_warning(empty) + maps.warnings()
