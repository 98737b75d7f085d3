"""What a block of subjects is summarised under."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

from ovb.base._options import FitOptions
from ovb.fields._accuracy import ScoreScatter
from ovb.fields._work import FieldWork
from ovb.models._evidence import Belief, Evidence
from ovb.models._parameters import Shared
from ovb.models._pooled import Pooled
from ovb.models._priors import Priors
from ovb.study._subject import Subject

Value = TypeVar("Value")


@dataclass(eq=False)
class Context:
    """Summaries made under one context depend on their own subject alone, so threads cannot change them.

    The settings from `block` to `scored` are those of `FieldWork`.
    """

    options: FitOptions
    shared: Shared  # the anchor; models whose summaries are exact do not look at it
    priors: Priors | None = None  # with `believe`, known once there is a fit
    believe: Callable[[Evidence], Belief] | None = None  # one subject's evidence -> the mixture's view of it
    pooled: Pooled | None = None  # likewise, in a model that pools
    earlier: dict[Any, Any] | None = (
        None  # over several passes: spectra, and where subjects' iterations ended
    )
    held: dict[Any, Any] | None = None  # likewise, for subjects that stay in memory
    block: int = 0
    sharers: Counter[str] = field(default_factory=Counter)
    probe_rho: float | None = None
    rough: bool = False
    with_bound: bool = False
    scatter: ScoreScatter = field(default_factory=ScoreScatter)
    scored: bool = True

    def __post_init__(self) -> None:
        settings = self.block, self.sharers, self.probe_rho, self.rough, self.with_bound, self.scatter
        self.fields = FieldWork(
            self.options, self.shared.get("rho", 0.0), *settings, self.earlier, self.scored
        )

    def kept(self, function: Callable[[Subject], Value], subject: Subject) -> Value:
        """`function(subject)`, which a warm-up computes only in its first pass."""
        if self.held is None:
            return function(subject)
        if (function, subject.name) not in self.held:
            self.held[function, subject.name] = function(subject)
        return cast(Value, self.held[function, subject.name])
