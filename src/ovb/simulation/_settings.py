"""What to simulate. The defaults of each model are its example."""

import math
import re
from typing import Any, Literal, Self

from pydantic import Field, PositiveInt, model_validator

from ovb._options import Model, Positive, Settings
from ovb.data._graph import window_radius

_EXAMPLES: dict[str, dict[str, Any]] = {
    "temporal": {"subjects": 10_000, "visits": 50, "grid": (1,), "noise_precision": 7.0},
    "spatial": {"subjects": 400, "visits": 5, "grid": (256, 256), "noise_precision": 1.0},
    "regression": {"subjects": 400, "visits": 5, "grid": (50, 50), "noise_precision": 1.0},
    "factor": {"subjects": 100, "visits": 20, "grid": (32, 32), "noise_precision": 1.0, "rho": 0.9},
}


class SimulationOptions(Settings):
    model: Model
    subjects: int = Field(ge=1, le=10**7)
    visits: PositiveInt
    grid: tuple[PositiveInt, ...] = Field(min_length=1, max_length=3)  # the image's (x, y, z)
    noise_precision: Positive
    seed: int = Field(0, ge=0)

    tau: Positive = 1.0
    rho: float | None = Field(None, ge=0, lt=1)  # None: independent voxels of precision tau, not a CAR field
    neighbours: str = "face"
    decay: float = Field(2.0, ge=0)
    factors: int = Field(2, ge=1, le=32)

    clusters: int = Field(2, ge=1, le=200)  # the length of any list below, where one is given
    weights: tuple[Positive, ...] | None = None
    thetas: tuple[Positive, ...] | None = None
    draw_thetas: bool = False  # from the paper's Ga(2, 1/3) and Ga(4, 1/5), whose means are the default
    beta_means: tuple[tuple[float, ...], ...] | None = None  # a row for each cluster
    beta_sd: float | None = Field(None, ge=0)  # None: Sigma^-1 ~ W(I, g + 5), but 0 in the factor model
    atoms: bool = False  # one beta is drawn for each cluster, not for each subject
    drift: float = 0.0  # added to every coefficient, growing evenly from 0 at the first subject

    masks: Literal["none", "shared", "ragged"] = "none"  # ragged masks differ by subject
    missing: float = Field(0.0, ge=0, lt=1)  # the chance that a value is missing
    missing_visits: float = Field(0.0, ge=0, lt=1)
    order: Literal["generated", "sorted"] = "generated"  # the same subjects, sorted by cluster

    @model_validator(mode="before")
    @classmethod
    def _from_example(cls, given: dict[str, Any]) -> dict[str, Any]:
        values = _EXAMPLES.get(given.get("model", ""), {}) | given
        if isinstance(values.get("grid"), str | int):
            values["grid"] = re.split("[x,]", str(values["grid"]).lower())
        for name in ("weights", "thetas", "beta_means"):
            if isinstance(values.get(name), str):
                values[name] = values[name].split(",")
            if hasattr(values.get(name), "__len__"):
                values.setdefault("clusters", len(values[name]))
        return values

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name in ("weights", "thetas", "beta_means"):
            if getattr(self, name) is not None and len(getattr(self, name)) != self.clusters:
                raise ValueError(f"{name} needs one entry for each of the {self.clusters} clusters")
        if self.thetas and self.model not in ("temporal", "factor"):
            raise ValueError(f"the {self.model} model has no thetas")
        if self.rho is not None and self.model not in ("spatial", "factor"):
            raise ValueError(f"the {self.model} model has no rho")
        if self.draw_thetas and (self.model != "temporal" or self.thetas or self.clusters > 2):
            raise ValueError("draw_thetas is for the temporal model with at most 2 clusters, without thetas")
        if any(len(row) != self.coefficient_count for row in self.beta_means or ()):
            raise ValueError(f"each row of beta_means needs {self.coefficient_count} numbers")
        if math.prod(self.grid) * self.visits > 2**31 or (self.coefficient_count > 256):
            raise ValueError("past the limits of a fit: 2^31 values for a subject, and 256 coefficients")
        if self.model != "temporal" and max(*self.grid, self.visits) >= 2**15:
            raise ValueError("an image's sides and visits must be under 32,768")
        window_radius(self.neighbours)
        return self

    @property
    def coefficient_count(self) -> int:
        return {"temporal": 0, "factor": 1}.get(self.model, self.visits)
