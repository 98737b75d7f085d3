"""What a block of subjects is summarised under."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ovb._options import FitOptions
from ovb._types import Array
from ovb.fields._work import FieldWork
from ovb.models._evidence import Belief
from ovb.models._shared import unpack


@dataclass(eq=False)
class Context:
    """Summaries made under one context depend on their own subject alone, so threads cannot change them."""

    options: FitOptions
    shared: Array  # the anchor
    block: int = 0
    sharers: Counter[str] = field(default_factory=Counter)
    probe_rho: float | None = None
    rough: bool = False
    with_bound: bool = False
    believe: Callable[[Any], Belief] | None = None  # summary -> the current mixture's view of it
    walk_variance: float = 1.0
    earlier: dict[str | None, Any] | None = None  # over several passes: each subject's last q(mu)

    def __post_init__(self) -> None:
        settings = self.block, self.sharers, self.probe_rho, self.rough, self.with_bound
        self.fields = FieldWork(self.options, unpack(self.shared)[2], *settings)
