"""All that the rest of the package may ask of a model. docs/layout.md shows how to add one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from ovb.base._errors import InputError
from ovb.base._options import FitOptions
from ovb.base._types import Array
from ovb.fields._accuracy import ScoreScatter
from ovb.models import MODELS
from ovb.models._context import Context
from ovb.models._evidence import NO_NOISE, Belief, Coefficients, Evidence, Forms, Scale
from ovb.models._parameters import NOISE, Parameter, Shared
from ovb.models._pooled import Pooled
from ovb.models._quadratic import column_scales
from ovb.models._summaries import Summaries, Summary
from ovb.study._sources import SeriesBlock
from ovb.study._subject import Design, Subject


class Surface(NamedTuple):
    """A subject's posterior means: of y less its noise, (T, K), and of what is latent."""

    fitted: Array
    fields: Array | None = None
    walks: Array | None = None


class Predictive(NamedTuple):
    """The law of a new observation at each of a subject's (T, K) places."""

    mean: Array
    variance: Array
    noise: float  # the subject's noise variance, which `variance` includes
    degrees: float = math.inf  # of freedom, where that is uncertain


@lru_cache(maxsize=64)
def _default_design(formula: str | None, times: bytes) -> Design:
    values = np.frombuffer(times)
    if formula is None:
        return Design(tuple(f"C(time)[{time:.15g}]" for time in values), np.eye(len(values))[:, None].copy())
    names = {"0": (), "1": ("Intercept",)}[formula]
    return Design(names, np.ones((len(values), 1, len(names))))


class Model(ABC):
    """A model under a fit's options.

    Attributes:
        parameters: those that all subjects share.
        anchored: those in which a summary holds only near the values that it was made at. A model with any
            needs a warm-up, and its batch fit rereads the subjects.
        has_field: subjects need a graph.
        has_walks: each cluster has a theta, and the gaps between times matter.
        default_formula: "0", "1", or None for a coefficient at each visit.
        ragged: the arrays of a summary whose shapes differ between subjects.
        column_axes: for each array of a summary, its axes that begin with the design's columns.
        takes_fixed: it can fit columns whose coefficients all subjects share.
        clusters_move_shared: the clusters sway the shared parameters, so a move must refit them.
        anchor_needs_clusters: the summaries, or the parameters that anchor them, depend on the clusters.
        noise_rate: the rate of the noise precision's default prior, over the data's variance. It acts as a
            sum of squares, and must stay far below the noise's own.
    """

    parameters: tuple[Parameter, ...] = (NOISE,)
    anchored: tuple[Parameter, ...] = ()
    has_field: bool = False
    has_walks: bool = False
    default_formula: str | None = None
    ragged: tuple[str, ...] = ()
    column_axes: Mapping[str, tuple[int, ...]] = {
        "origin": (-1,),
        "gram": (-2, -1),
        "parts": (-2, -1),
        "cells": (-1,),
        "series": (-2,),
    }
    takes_fixed: bool = False
    clusters_move_shared: bool = False
    anchor_needs_clusters: bool = True
    noise_rate: float = 1e-4

    def __init__(self, options: FitOptions) -> None:
        self.options = options

    @abstractmethod
    def start(self, scale: Scale) -> tuple[Shared, float]:
        """The shared parameters and theta from which a fit starts."""

    @abstractmethod
    def summarise(self, subject: Subject, context: Context) -> Summary:
        """All that a fit keeps of a subject."""

    @abstractmethod
    def evidence(self, summaries: Summaries, pooled: Pooled | None) -> Evidence:
        """The subjects' likelihoods."""

    @abstractmethod
    def surface(self, subject: Subject, belief: Belief, context: Context) -> Surface:
        """The subject's posterior means, given the mixture's view of it."""

    def summarise_series(self, block: SeriesBlock) -> Summaries | None:
        """What `summarise` gives for each of many series, where the model can find that at once."""
        return None

    def pool(self, summaries: Summaries, discounts: Array) -> Pooled | None:
        """What the subjects tell together before they are clustered, for `evidence` to read them under.

        Its fixed coefficients are those of the changes within subjects, until the caller puts in the
        population's, which it estimates from `forms`.
        """
        return None

    def forms(self, summaries: Summaries, pooled: Pooled) -> Forms:
        """Each subject's likelihood for its own and the fixed coefficients, in a model that `takes_fixed`."""
        raise NotImplementedError

    def given_fixed(self, summaries: Summaries, discounts: Array, pooled: Pooled) -> Pooled:
        """`pooled` itself, or a new one if other estimates in it follow the fixed coefficients."""
        return pooled

    def upgraded(self, summaries: Summaries) -> Summaries:
        """Stored summaries, with the columns that today's have."""
        return summaries

    def latent_variance(self, subject: Subject, belief: Belief, context: Context) -> Array | float:
        """The variance of `surface` given the coefficients, which `forecast` needs."""
        raise InputError(f"the {self.options.model} model cannot forecast")

    def forecast(self, subject: Subject, belief: Belief, law: Coefficients, context: Context) -> Predictive:
        """The surface is linear in beta, so a step along each axis of beta's law gives that axis's share."""
        noise = 1 / context.shared["noise_precision"]
        own = len(belief.beta_mean)
        mean = self.surface(subject, belief, context).fitted
        variance = np.zeros_like(mean) + self.latent_variance(subject, belief, context) + noise
        for step in square_root(law.cov[:own, :own]).T:
            moved = belief._replace(beta_mean=belief.beta_mean + step)
            variance += (self.surface(subject, moved, context).fitted - mean) ** 2
        return Predictive(mean, variance, noise)

    def first_look(self, subject: Subject, context: Context) -> Any:
        """What `first_anchor` needs of one subject, where that is work worth sharing among threads."""
        return None

    def first_anchor(self, subjects: Sequence[Subject], looks: Sequence[Any]) -> Shared:
        """Where the warm-up starts. A model with anchored parameters must give it."""
        raise NotImplementedError(f"{type(self).__name__} has no anchored parameters")

    def structure(self, subject: Subject) -> str:
        """A key that is equal for subjects who can share work; empty for none."""
        return ""

    def score_scatter(self, summaries: Summaries, shared: Shared, pooled: Pooled | None) -> ScoreScatter:
        """How exact the next subjects' traces must be, judging by these."""
        return ScoreScatter()

    def widened(self, summaries: Summaries, places: Array, own: int, fixed: int) -> Summaries:
        """The summaries under a design of `own` + `fixed` columns, of which theirs are those at `places`.

        The other columns are zero for these subjects.
        """

        def padded(stack: Array, axis: int) -> Array:
            after = stack.shape[axis] - len(places)  # such as y
            wide = np.zeros((*np.delete(stack.shape, axis), own + fixed + after))
            wide[..., np.append(places, own + fixed + np.arange(after))] = np.moveaxis(stack, axis, -1)
            return np.ascontiguousarray(np.moveaxis(wide, -1, axis))

        for name, axes in self.column_axes.items():
            for axis in axes if name in summaries.columns else ():
                summaries = summaries.mapped(name, partial(padded, axis=axis))
        return summaries

    def default_design(self, times: Array) -> Design:
        return _default_design(self.default_formula, times.tobytes())

    def stacked(self, rows: Sequence[Summary]) -> Summaries:
        return Summaries.of(rows, self.ragged)

    def unanchored(self) -> Context:
        """A context for summaries that are exact."""
        return Context(self.options, Shared(self.parameters, np.zeros(len(self.parameters))))


def model_of(options: FitOptions) -> Model:
    """The model that the options name, once it is known that they suit it."""
    if options.model not in MODELS:
        raise InputError(f"option 'model': must be one of {', '.join(MODELS)} (got {options.model!r})")
    kind = MODELS[options.model]
    if options.priors.walk_mean and kind.has_field and kind.has_walks:
        raise InputError("priors.walk_mean must be 0 in the factor model, whose factors have no sign")
    return kind(options)


def square_root(cov: Array) -> Array:
    """L with L L' = cov, whatever the units, and also where it is singular."""
    units = column_scales(cov)
    sizes, vectors = np.linalg.eigh(cov / np.outer(units, units))
    return (units[:, None] * vectors)[:, sizes > 0] * np.sqrt(sizes[sizes > 0])


def checked_scale(evidence: Evidence) -> Scale:
    scale = evidence.scale()
    if not scale.variance > 0:
        raise InputError(NO_NOISE)
    return scale
