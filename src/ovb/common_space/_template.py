"""What all subjects share at each location of a common space.

    y[t, k] = m[k] + (t - centre) c[k] + patterns + what the model fits

The mean image m and the mean image of change c are an offset. It comes off each subject as it is read and
goes back on what is predicted, so no model knows of it. Both have mean 0, so the coefficients keep their
meaning.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np

from ovb.base._options import FitOptions
from ovb.base._types import Array
from ovb.common_space._mean_image import MeanImage
from ovb.common_space._patterns import Patterns
from ovb.inference._reading import Roster, load
from ovb.models._model import model_of
from ovb.study._domain import Domain
from ovb.study._subject import Subject


class TypicalDesign(NamedTuple):
    """The design as it was before the patterns joined it."""

    model: str  # which gives a subject without a design its default
    own: tuple[str, ...]
    fixed: tuple[str, ...]
    mean: Array  # (own,) each column's mean
    slope: Array  # (own,) its slope in time, within subjects
    drift: float  # that of the visits' levels


@dataclass(frozen=True, eq=False)
class Template:
    """Each image is (K,). All but the mean image are None in a fit of format 2."""

    space: Domain
    mean_image: MeanImage
    centre: float = 0.0  # the subjects' mean time, at which the mean image holds
    change: Array | None = None  # c; None where the design is the same at every visit
    groups: Mapping[str, Array] = field(default_factory=dict)  # (2, K): how a group's m and c differ
    noise: Array | None = None  # the variance between a subject's visits, relative to its mean
    spread: Array | None = None  # the variance of values about m and their visit's level, less its mean
    patterns: Patterns | None = None
    design: TypicalDesign | None = None  # kept with the patterns

    def at(self, subject: Subject, images: Array, elsewhere: float = 0.0) -> Array:
        """Images (..., K) at the subject's own locations."""
        self.space.require_common(subject.domain, subject.name)
        places = self.space.places(subject.domain)
        if isinstance(places, slice):
            return images[..., places]
        return np.where(places < 0, elsewhere, images[..., places])

    def offset(self, times: Array) -> Array:
        """(T, K), or (1, K) where it is the same at all times."""
        if self.change is None:
            return self.mean_image.pattern[None]
        return self.mean_image.pattern + np.outer(times - self.centre, self.change)

    def offset_of(self, subject: Subject, *, by_group: bool) -> Array:
        """At its own visits and locations. A fit uses what all share; a forecast knows the group too."""
        offset = self.offset(subject.times)
        if by_group and subject.group is not None and subject.group in self.groups:
            level, change = self.groups[subject.group]
            offset = offset + level + np.outer(subject.times - self.centre, change)
        return self.at(subject, offset)

    def centre_of(self, subject: Subject) -> float:
        """The mean time of the subject's values."""
        counts = np.count_nonzero(~np.isnan(subject.y), axis=1)
        return float(np.average(subject.times, weights=counts)) if counts.any() else self.centre

    def split(self, subject: Subject, *, by_group: bool = False) -> tuple[Subject, Array]:
        """The subject as the model sees it, and what has come off its values."""
        offset = self.offset_of(subject, by_group=by_group)
        values = subject.y
        subject = copy.copy(subject)
        subject.y = subject.y - offset.astype(subject.y.dtype)
        if self.patterns is None:
            return subject, offset

        assert self.design is not None
        model = model_of(FitOptions(model=self.design.model))
        roster = Roster(coefficients=self.design.own, fixed=self.design.fixed)
        design = load(subject, 0, model, roster).design
        assert design is not None
        basis = self.patterns.single if subject.y.dtype == np.float32 else self.patterns.basis
        basis = np.ascontiguousarray(self.at(subject, basis))
        low, high = self.patterns.bounds
        ordinary = np.where((low <= values) & (values <= high), subject.y, np.nan)
        lasting = self.patterns.lasting(ordinary, basis, self.at(subject, self.patterns.loadings))
        subject.y -= lasting
        subject.design = self.patterns.added_to(design, subject.times, self.centre_of(subject), basis)
        subject.fixed = None
        return subject, offset + lasting

    def images_of(self, departure: Array) -> tuple[Array, Array | None]:
        """The mean image and the image of change of subjects whose coefficients lie so far from the mean."""
        assert self.patterns is not None
        assert self.design is not None
        own, level, change = np.split(departure, np.cumsum([len(self.design.own), len(self.patterns.level)]))
        slopes = change @ self.patterns.change
        mean = self.mean_image.average + own @ self.design.mean + level @ self.patterns.level
        mean = mean + (self.centre - self.patterns.origin) * slopes
        if self.change is None:
            return mean, None
        slopes = slopes + self.change + self.design.drift + own @ self.design.slope
        return mean, np.where(np.isnan(mean), np.nan, slopes)

    def document(self) -> dict[str, Any]:
        """Without the space and the mean image, which are stored beside it."""
        patterns = self.patterns and {
            each.name: getattr(self.patterns, each.name) for each in fields(Patterns)
        }
        return {
            "centre": self.centre,
            "change": self.change,
            "groups": [[name, images] for name, images in self.groups.items()],
            "noise": self.noise,
            "spread": self.spread,
            "patterns": patterns,
            "design": self.design and self.design._asdict(),
        }

    @classmethod
    def parse(cls, space: Domain, mean_image: MeanImage, document: Mapping[str, Any] | None) -> Template:
        if document is None:
            return cls(space, mean_image)
        template = cls(space, mean_image, **{**document, "groups": dict(document["groups"])})
        if document["patterns"] is None:
            return template
        design = TypicalDesign(**document["design"])
        design = design._replace(own=tuple(design.own), fixed=tuple(design.fixed))
        return replace(template, patterns=Patterns(**document["patterns"]), design=design)
