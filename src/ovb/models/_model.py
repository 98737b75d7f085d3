"""All that the rest of the package may ask of a model. docs/layout.md shows how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np

from ovb._errors import InputError
from ovb._options import FitOptions
from ovb._types import Array
from ovb.data._subject import Design, Subject
from ovb.models import MODELS
from ovb.models._context import Context
from ovb.models._evidence import Belief, Evidence, Scale
from ovb.models._parameters import NOISE, Parameter, Shared
from ovb.models._summaries import Summaries, Summary


class Surface(NamedTuple):
    """A subject's posterior means: of y less its noise, (T, K), and of what is latent."""

    fitted: Array
    fields: Array | None = None
    walks: Array | None = None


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
        clusters_move_shared: the clusters sway the shared parameters, so a move must refit them.
        noise_rate: the rate of the noise precision's default prior, over the data's variance. It acts as a
            sum of squares, and must stay far below the noise's own.
    """

    parameters: ClassVar[tuple[Parameter, ...]] = (NOISE,)
    anchored: ClassVar[tuple[Parameter, ...]] = ()
    has_field: ClassVar[bool] = False
    has_walks: ClassVar[bool] = False
    default_formula: ClassVar[str | None] = None
    ragged: ClassVar[tuple[str, ...]] = ()
    clusters_move_shared: ClassVar[bool] = False
    noise_rate: ClassVar[float] = 1e-4

    def __init__(self, options: FitOptions) -> None:
        self.options = options

    @abstractmethod
    def start(self, scale: Scale) -> tuple[Shared, float]:
        """The shared parameters and theta from which a fit starts."""

    @abstractmethod
    def summarise(self, subject: Subject, context: Context) -> Summary: ...

    @abstractmethod
    def evidence(self, summaries: Summaries) -> Evidence: ...

    @abstractmethod
    def surface(self, subject: Subject, belief: Belief, context: Context) -> Surface: ...

    def first_anchor(self, subjects: Sequence[Subject]) -> Shared:
        """Where the warm-up starts. A model with anchored parameters must give it."""
        raise NotImplementedError(f"{type(self).__name__} has no anchored parameters")

    def structure(self, subject: Subject) -> str:
        """A key that is equal for subjects who can share work; empty for none."""
        return ""

    def default_design(self, times: Array) -> Design:
        return _default_design(self.default_formula, times.tobytes())

    def stacked(self, rows: Sequence[Summary]) -> Summaries:
        return Summaries.of(rows, self.ragged)

    def unanchored(self) -> Context:
        """A context for summaries that are exact."""
        return Context(self.options, Shared(self.parameters, np.zeros(len(self.parameters))))


def model_of(options: FitOptions) -> Model:
    return MODELS[options.model](options)


def checked_scale(evidence: Evidence) -> Scale:
    scale = evidence.scale()
    if not scale.variance > 0:
        raise InputError("y is constant, or the design explains it exactly, so there is no noise to estimate")
    return scale
