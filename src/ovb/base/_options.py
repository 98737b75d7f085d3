"""Every setting of a fit, checked in one place."""

from __future__ import annotations

import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from ovb.base._settings import Positive, Settings

_SCHEDULE = re.compile(r"\((\d+\.?\d*)\+l\)\^-(\d*\.?\d+)")  # (TAU+l)^-KAPPA

ShapeRate = tuple[Positive, Positive]
Covariance = Positive | list[Positive] | list[list[float]]  # a variance, a diagonal or a matrix


class PriorOptions(Settings):
    """Hyperparameters. One left at None follows the scale of the data; `Priors` has the model."""

    noise_precision: ShapeRate | None = None
    tau: ShapeRate | None = None
    theta: ShapeRate | None = None
    alpha: ShapeRate = (1.0, 1.0)
    beta_mean: float | list[float] | None = None
    beta_cov: Covariance | None = None
    spread: Covariance | None = None
    walk_mean: float | None = None
    walk_variance: Positive | None = None


class SamplerOptions(Settings):
    """The MCMC schedule; the defaults are the paper's."""

    chains: int = Field(default=4, ge=1, le=64)
    iterations: int = Field(default=5000, ge=8)
    burn_in: int = Field(default=1000, ge=0)
    thin: int = Field(default=5, ge=1)

    @model_validator(mode="after")
    def _keeps_draws(self) -> Self:
        if (self.iterations - self.burn_in) // self.thin < 4:
            raise ValueError("iterations, burn_in and thin leave fewer than 4 draws")
        return self


class FitOptions(Settings):
    """What decides the numbers of a fit, given its subjects."""

    model: str
    method: Literal["online", "batch", "mcmc"] = "online"
    family: Literal["structured", "mean-field"] = "structured"
    mixing: Literal["gaussian", "atoms"] = "gaussian"
    discount: str | float = "none"  # "none", "1/l", "(TAU+l)^-KAPPA" or a constant
    shuffle: int | None = Field(default=None, ge=0)
    plain: bool = False  # the paper's model; MCMC and the mean-field family imply it
    reference: str | None = None  # the group that the others are compared with
    common_space: bool = False  # a location is the same place in every subject
    resamples: int = Field(default=1000, ge=19, le=100_000)  # for the maps' family-wise p-values
    tfce: bool = False  # the maps gain p-values by threshold-free cluster enhancement
    map_terms: tuple[str, ...] = ()  # the terms that get maps; all by default
    contrast: tuple[str, ...] = ()  # expressions, each one more row of effects.csv
    patterns: Annotated[int, Field(ge=0, le=32)] | Literal["auto"] = 0  # of level, and as many of change
    outliers: Literal["auto", "keep"] = "auto"
    factors: int = Field(default=2, ge=1, le=32)
    seed: int = Field(default=0, ge=0)
    truncation: int = Field(default=20, ge=1, le=200)
    moves: bool | None = None  # split, merge and delete; on by default, except for mean-field atoms
    # Mean-field's M, 100 by default; 0 is continuous.
    rho_grid: int | None = Field(default=None, ge=0, le=10_000)
    rho_epsilon: float = Field(default=0.01, gt=0, lt=1)  # the grid's last point is (M - epsilon) / M
    tolerance: Positive = 1e-6
    solver_tolerance: float = Field(default=1e-6, gt=0, lt=1)
    solver_iterations: int = Field(default=20_000, ge=1)
    # In standard errors of s, tau and rho. A plain fit does not use it.
    trace_error: float = Field(default=0.1, gt=0, le=1)
    max_passes: int = Field(default=200, ge=1)
    priors: PriorOptions = PriorOptions()
    mcmc: SamplerOptions = SamplerOptions()

    @model_validator(mode="before")
    @classmethod
    def _implied(cls, values: Any) -> Any:
        papers = values.get("method") == "mcmc" or values.get("family") == "mean-field"
        patterns = values.get("patterns") not in (None, 0, "0")
        return values | ({"plain": True} if papers else {}) | ({"common_space": True} if patterns else {})

    @field_validator("contrast", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value or ()

    @field_validator("map_terms", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value or ()
        terms = re.split(r",(?![^()]*\)|[^\[\]]*\])", value)  # not at the comma of bs(time, df=3)
        return [term.strip() for term in terms if term.strip()]

    @field_validator("patterns", mode="before")
    @classmethod
    def _known_patterns(cls, value: Any) -> Any:
        if value is None or value == "auto":
            return value or 0
        if not str(value).isdecimal() or int(value) > 32:
            raise ValueError("must be auto, or a whole number up to 32")
        return int(value)

    @field_validator("reference", mode="before")
    @classmethod
    def _text(cls, value: Any) -> Any:
        return str(value) if type(value) is int else value  # YAML reads `reference: 0` as a number

    @field_validator("discount", mode="before")
    @classmethod
    def _known_discount(cls, value: Any) -> Any:
        if value is None or value in ("none", "1/l"):
            return value or "none"
        if schedule := _SCHEDULE.fullmatch(str(value).replace(" ", "")):
            delay, power = map(float, schedule.groups())
            if not 0 < power <= 1:
                raise ValueError("in (TAU+l)^-KAPPA, KAPPA must lie in (0, 1]")
            return f"({delay:.15g}+l)^-{power:.15g}"
        try:
            if 0 <= float(value) < 1:
                return float(value) or "none"
        except (TypeError, ValueError):
            pass
        raise ValueError("must be none, 1/l, a schedule such as (10+l)^-0.7, or a number in [0, 1)")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.rho_grid and (self.family != "mean-field" or self.method == "mcmc"):
            raise ValueError("rho_grid applies only to the mean-field family; elsewhere rho is continuous")
        if (self.tfce or self.map_terms) and not self.common_space:
            raise ValueError("--tfce and --map-terms concern the effect maps; add --common-space")
        if self.contrast and (self.method == "mcmc" or self.family == "mean-field"):
            raise ValueError("--contrast needs effects, which MCMC and the mean-field family do not give")
        return self

    @property
    def uses_moves(self) -> bool:
        papers = self.family == "mean-field" and self.mixing == "atoms"
        return not papers if self.moves is None else self.moves

    def forgetting(self, position: int) -> float:
        """h(l), for the subject at `position`, counted from 1. Only the online method discounts."""
        if self.discount == "none" or self.method != "online":
            return 0.0
        if isinstance(self.discount, float):
            return self.discount
        if schedule := _SCHEDULE.fullmatch(self.discount):
            delay, power = map(float, schedule.groups())
            return (delay + position) ** -power
        return 1 / position
