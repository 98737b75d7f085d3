"""One subject under a finished fit, in its own values: the model's answer, with the template put back."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ovb.base._types import Array
from ovb.inference._changes import ChangeMap, change_maps
from ovb.inference._local_noise import with_local_noise
from ovb.inference._predict import Predictor
from ovb.inference._reading import Roster, load
from ovb.models._least_squares import design_of
from ovb.models._model import Model
from ovb.posterior._outliers import KEPT, SET_ASIDE, Outlier
from ovb.posterior._posterior import Posterior
from ovb.posterior._prediction import Forecast, Prediction
from ovb.study._subject import Source, Subject

if TYPE_CHECKING:
    from ovb.common_space._template import Template

_LEAST_SHARE = 0.25  # of a new subject's variance that any one location keeps


class _Split(NamedTuple):
    departure: Subject  # as the model sees it
    offset: Array | float  # what has come off its values


class Individuals:
    """`template` is None without a common space."""

    def __init__(
        self, posterior: Posterior, model: Model, predictor: Predictor, template: Template | None
    ) -> None:
        self._posterior = posterior
        self._model = model
        self._predictor = predictor
        self._template = template

    def _split(self, source: Source, *, by_group: bool = False) -> _Split:
        roster = Roster(coefficients=self._posterior.coefficients, fixed=self._posterior.fixed)
        subject = load(source, len(self._posterior.subjects), self._model, roster)
        return (
            _Split(*self._template.split(subject, by_group=by_group))
            if self._template
            else _Split(subject, 0.0)
        )

    def _values(self, split: _Split) -> Array:
        """The subject's own values, with NaN for those that the outlier rule sets aside."""
        pooled = self._posterior.pooled
        y = (pooled.fences.screened(split.departure) if pooled else split.departure).y
        return np.asarray(y + split.offset, y.dtype)

    def outliers(self, subject: Subject) -> list[tuple[str, Outlier]]:
        """The subject's values that the outlier rule doubts, each with its fate."""
        if (pooled := self._posterior.pooled) is None:
            return []
        departure = self._split(subject, by_group=True).departure
        return [
            (
                SET_ASIDE if verdict >= pooled.fences.threshold else KEPT,
                Outlier(str(departure.name), visit, place, time, float(subject.y[visit, place]), whole),
            )
            for _, visit, place, time, _, whole, verdict in pooled.fences.suspects(departure)
        ]

    def _filled(self, split: _Split, beta: Array) -> tuple[Array, Array, Array] | None:
        """The locations that the subject never had, with their mean and added variance under the patterns.

        The principal images carry what is far from the subject's values, and the model what they leave
        nearby.
        """
        patterns = self._template and self._template.patterns
        subject = copy.copy(split.departure)
        counts = np.count_nonzero(~np.isnan(subject.y), axis=0)
        if not (self._template and patterns and counts.any() and not counts.all()):
            return None
        design = design_of(subject)
        assert design.voxel is not None
        offset = self._template.offset_of(subject, by_group=True)
        scores = beta[len(beta) - len(patterns.change) :]
        slopes = scores @ self._template.at(subject, patterns.change)
        offset = offset + np.outer(subject.times - self._template.centre_of(subject), slopes)
        values = self._values(split) - offset
        loadings = self._template.at(subject, patterns.loadings)
        _, principal, cov = patterns.expected(
            np.nansum(values, axis=0) / np.where(counts, counts, np.nan), loadings
        )
        subject.y = (values - principal @ loadings).astype(subject.y.dtype)
        voxel = design.voxel.copy()
        voxel[-len(patterns.names) :] = 0
        subject.design = replace(design, voxel=voxel, basis=None)
        mean = self._predictor.infer(subject).fitted + offset + principal @ loadings
        return counts == 0, mean, np.vecdot(loadings.T @ cov, loadings.T)

    def infer(self, source: Source) -> Prediction:
        """The template joins the fitted values, and the field or the walks if they alone vary in space."""
        if self._template is None:
            return self._predictor.infer(source)
        split = self._split(source)
        found = self._predictor.infer(split.departure)
        fitted = found.fitted + split.offset
        added = fitted - found.fitted
        if patterns := self._template.patterns:
            voxel = design_of(split.departure).voxel
            assert voxel is not None
            added += np.tensordot(found.beta_mean[-len(patterns.names) :], voxel[-len(patterns.names) :], 1)
        if filled := self._filled(split, found.beta_mean):
            unseen, mean, _ = filled
            added += unseen * (mean - fitted)
            fitted = np.where(unseen, mean, fitted)
        found = replace(found, fitted=fitted)
        if found.fields is not None and found.walks is None:
            return replace(found, fields=found.fields + added.mean(axis=0))
        if found.walks is not None and found.fields is None:
            return replace(found, walks=found.walks + added)
        return found

    def forecast(self, source: Source) -> Forecast:
        split = self._split(source, by_group=True)
        found = self._predictor.forecast(split.departure)
        if self._template:
            found = self._with_template(found, split, self._template)
        if not self._posterior.local_noise or split.departure.y.shape[1] == 1:
            return found
        noise = None if self._template is None else self._template.noise
        expected = (
            1.0 if self._template is None or noise is None else self._template.at(split.departure, noise, 1.0)
        )
        return with_local_noise(
            found, self._values(split), split.departure.times, expected, has_walks=self._model.has_walks
        )

    def _with_template(self, found: Forecast, split: _Split, template: Template) -> Forecast:
        """The mean image's error adds to the variance where the subject has no value.

        Elsewhere it is part of the subject's own departure, which the model has seen.
        """
        subject = split.departure
        unseen = np.isnan(subject.y).all(axis=0)
        mean = found.mean + split.offset
        variance = found.sd**2
        if unseen.all() and template.spread is not None and not self._posterior.plain:
            typical = variance.mean(axis=1, keepdims=True)
            variance = np.maximum(typical + template.at(subject, template.spread), _LEAST_SHARE * typical)
        if filled := self._filled(split, found.beta_mean):
            mean = np.where(unseen & ~np.isnan(mean), filled[1], mean)
            variance = variance + unseen * filled[2]
        image = template.mean_image
        variance = variance + unseen * template.at(subject, image.variance, image.spread)
        return replace(found, mean=mean, sd=np.sqrt(variance))

    def changes(self, source: Source) -> list[ChangeMap]:
        """The subject's change map for each term of the formula that is a slope."""
        subject = source() if callable(source) else source
        split = self._split(subject)
        if np.isnan(subject.y).all():
            return []
        y = np.where(np.isnan(self._values(split)), np.nan, subject.y)
        beta = self._predictor.believe(split.departure).beta_mean
        return change_maps(y, design_of(split.departure), beta, self._posterior)
