"""What to simulate. The defaults of each model are its example."""

import math
import re
from typing import Any, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveInt, model_validator

from ovb.base._settings import Positive, Settings
from ovb.study._graph import window_radius

EXAMPLES: dict[str, dict[str, Any]] = {
    "temporal": {"subjects": 10_000, "visits": 50, "grid": (1,), "noise_precision": 7.0},
    "spatial": {"subjects": 400, "visits": 5, "grid": (256, 256), "noise_precision": 1.0},
    "regression": {"subjects": 400, "visits": 5, "grid": (50, 50), "noise_precision": 1.0},
    "factor": {"subjects": 100, "visits": 20, "grid": (32, 32), "noise_precision": 1.0, "rho": 0.9},
}


class SimulationOptions(Settings):
    model: str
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
    beta_correlation: float = Field(0.0, ge=0, lt=1)  # of any two coefficients, with beta_sd
    trend: bool = False  # the coefficients are those of 1 + time
    atoms: bool = False  # one beta is drawn for each cluster, not for each subject
    drift: float = 0.0  # added to every coefficient, growing evenly from 0 at the first subject

    visit_sd: float = Field(0.0, ge=0)  # of a shift of a whole visit; it scales with the subject's noise
    noise_spread: float = Field(0.0, ge=0, le=3)  # the SD over subjects of the log of the noise's SD
    outliers: float = Field(0.0, ge=0, le=1)  # the chance that a subject has one gross value
    outlier_size: Positive = 1000.0  # in SDs of the noise
    subgroup: float = Field(0.0, ge=0, lt=1)  # the share of each cluster that lies apart, along a minor axis
    subgroup_distance: Positive = 8.0  # in SDs along that axis
    groups: tuple[Positive, ...] | None = Field(None, min_length=1, max_length=26)  # the shares of A, B, ...
    group_shift: tuple[float, ...] | None = None  # from each group to the next: for all coefficients, or each
    group_weights: tuple[tuple[NonNegativeFloat, ...], ...] | None = None  # the clusters', by group
    patch: tuple[float, ...] | None = None  # as group_shift, but within a ball alone
    subtypes: int = Field(1, ge=1, le=8)  # equally common, each with a region of its own
    subtype_shift: tuple[float, ...] = (
        -1.0,
    )  # as group_shift, of a subtype's region from the other locations
    anatomy: float = Field(0.0, ge=0)  # the SD of a smooth image that all subjects share

    masks: Literal["none", "shared", "ragged"] = "none"  # ragged masks differ by subject
    missing: float = Field(0.0, ge=0, lt=1)  # the chance that a value is missing
    missing_visits: float = Field(0.0, ge=0, lt=1)
    order: Literal["generated", "sorted"] = "generated"  # the same subjects, sorted by cluster

    @model_validator(mode="before")
    @classmethod
    def _from_example(cls, given: dict[str, Any]) -> dict[str, Any]:
        if given.get("model") not in list(EXAMPLES):
            raise ValueError(f"model must be one of {', '.join(EXAMPLES)} (got {given.get('model')!r})")
        values = EXAMPLES[given["model"]] | given
        if isinstance(values.get("grid"), str | int):
            values["grid"] = re.split("[x,]", str(values["grid"]).lower())
        for name in ("weights", "thetas", "groups", "group_shift", "patch", "subtype_shift"):
            if isinstance(values.get(name), str | int | float):
                values[name] = str(values[name]).split(",")
        for name in ("beta_means", "group_weights"):
            if isinstance(values.get(name), str):
                values[name] = [row.split(",") for row in values[name].split("/")]
        if isinstance(rows := values.get("group_weights"), list | tuple) and rows:
            values.setdefault("groups", [1] * len(rows))
            if hasattr(rows[0], "__len__"):
                values.setdefault("clusters", len(rows[0]))
        elif values.get("group_shift") is not None or values.get("patch") is not None:
            values.setdefault("groups", [1, 1])
        for name in ("weights", "thetas", "beta_means"):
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
        if self.rho is not None and not self.has_field:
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

    @model_validator(mode="after")
    def _plantable(self) -> Self:
        if self.trend and (self.model == "temporal" or self.visits < 2):
            raise ValueError("trend needs two visits or more, and a model other than temporal")
        if self.beta_correlation and not self.beta_sd:
            raise ValueError("beta_correlation needs beta_sd")
        if (self.subgroup or self.group_shift or self.patch) and not self.coefficient_count:
            raise ValueError(
                "the temporal model has no coefficients for a subgroup, group_shift or patch to move"
            )
        if self.subgroup and (
            self.atoms or self.beta_sd == 0 or (self.model, self.beta_sd) == ("factor", None)
        ):
            raise ValueError("a subgroup needs coefficients that vary: set beta_sd, and leave atoms off")
        for name, shift in (("group_shift", self.group_shift), ("patch", self.patch)):
            if shift and len(shift) not in (1, self.coefficient_count):
                raise ValueError(f"{name} needs 1 or {self.coefficient_count} numbers")
            if shift and len(self.groups or ()) < 2:
                raise ValueError(f"{name} needs two groups or more")
        if (self.patch or self.anatomy) and self.masks == "ragged":
            raise ValueError("patch and anatomy need one mask for all subjects: masks none or shared")
        if self.subtypes == 1 and self.subtype_shift != (-1.0,):
            raise ValueError("subtype_shift needs two subtypes or more")
        if self.subtypes > 1:
            if not self.coefficient_count:
                raise ValueError("the temporal model has no coefficients for subtypes to move")
            if len(self.subtype_shift) not in (1, self.coefficient_count):
                raise ValueError(f"subtype_shift needs 1 or {self.coefficient_count} numbers")
            if self.masks == "ragged" or math.prod(self.grid) < 2 * self.subtypes:
                raise ValueError(
                    "subtypes need one mask for all subjects, and two locations for each subtype"
                )
        if (rows := self.group_weights) is not None:
            if self.weights:
                raise ValueError("give weights or group_weights, not both")
            if len(rows) != len(self.groups or ()) or any(len(row) != self.clusters for row in rows):
                raise ValueError(f"group_weights needs {self.clusters} numbers for each of the groups")
            if not all(map(any, rows)):
                raise ValueError("group_weights gives a group no weight at all")
        return self

    @property
    def coefficient_count(self) -> int:
        return 2 if self.trend else {"temporal": 0, "factor": 1}.get(self.model, self.visits)

    @property
    def has_field(self) -> bool:
        return self.model in ("spatial", "factor")
