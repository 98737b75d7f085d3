"""Every setting of a fit, checked in one place."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from ovb._errors import InputError
from ovb.models import MODELS

Positive = Annotated[float, Field(gt=0)]
ShapeRate = tuple[Positive, Positive]
Covariance = Positive | list[Positive] | list[list[float]]  # a variance, a diagonal or a matrix


class Settings(BaseModel):
    """Frozen settings that refuse unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @classmethod
    def parse(cls, values: dict[str, Any]) -> Self:
        """Validate `values`, with a short message for the first fault."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            fault = error.errors()[0]
            key = ".".join(str(part) for part in fault["loc"] if str(part).isidentifier())
            if fault["type"] == "extra_forbidden":
                raise InputError(f"unknown option {'.'.join(map(str, fault['loc']))!r}") from None
            cause = fault["msg"].removeprefix("Value error, ")
            given = "" if fault["type"] == "missing" else f" (got {fault['input']!r})"
            raise InputError(f"option {key!r}: {cause}{given}" if key else cause) from None


class PriorOptions(Settings):
    """Hyperparameters. One left at None follows the scale of the data; `ovb._priors.Priors` has the model."""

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
    discount: Literal["none", "1/l"] | float = "none"
    shuffle: int | None = Field(default=None, ge=0)
    plain: bool = False  # the paper's model; MCMC and the mean-field family imply it
    reference: str | None = None  # the group that the others are compared with
    common_space: bool = False  # a location is the same place in every subject
    resamples: int = Field(default=1000, ge=19, le=100_000)  # for the maps' family-wise p-values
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
        return values | {"plain": True} if papers else values

    @field_validator("model")
    @classmethod
    def _known_model(cls, value: str) -> str:
        if value not in MODELS:
            raise ValueError(f"must be one of {', '.join(MODELS)}")
        return value

    @field_validator("reference", mode="before")
    @classmethod
    def _text(cls, value: Any) -> Any:
        return str(value) if type(value) is int else value  # YAML reads `reference: 0` as a number

    @field_validator("discount", mode="before")
    @classmethod
    def _known_discount(cls, value: Any) -> Any:
        if value is None or value in ("none", "1/l"):
            return value or "none"
        try:
            if 0 <= float(value) < 1:
                return float(value) or "none"
        except (TypeError, ValueError):
            pass
        raise ValueError("must be none, 1/l or a number in [0, 1)")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.rho_grid and (self.family != "mean-field" or self.method == "mcmc"):
            raise ValueError("rho_grid applies only to the mean-field family; elsewhere rho is continuous")
        if self.priors.walk_mean and self.has_field and self.has_walks:
            raise ValueError("priors.walk_mean must be 0 in the factor model, whose factors have no sign")
        return self

    @property
    def has_field(self) -> bool:
        return MODELS[self.model].has_field

    @property
    def has_walks(self) -> bool:
        return MODELS[self.model].has_walks

    @property
    def uses_moves(self) -> bool:
        papers = self.family == "mean-field" and self.mixing == "atoms"
        return not papers if self.moves is None else self.moves

    def forgetting(self, position: int) -> float:
        """h(l), for the subject at `position`, counted from 1. Only the online method discounts."""
        if self.discount == "none" or self.method != "online":
            return 0.0
        return 1 / position if self.discount == "1/l" else float(self.discount)
