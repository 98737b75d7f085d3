"""The `knee:` block of the workflow's config. docs/knee.md says what each setting does."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from ovb.base._errors import InputError
from ovb.base._settings import Positive, Settings
from ovb.knee._label_maps import LabelMap, resolved
from ovb.knee._records import PERSON

# Months since baseline, by the OAI's visit number (V00 to V10), for the visits that had MRI.
MONTHS = {0: 0, 1: 12, 2: 18, 3: 24, 4: 30, 5: 36, 6: 48, 8: 72, 10: 96}
VISIT_NUMBER = {months: number for number, months in MONTHS.items()}
PAPER_VISITS = (0, 12, 24, 36)
FORMULA = "0 + C(time):C(label)"  # one coefficient for each visit and compartment

Name = Annotated[str, BeforeValidator(str)]  # YAML reads 9000099 as a number
Range = tuple[float, float]


class CohortSettings(Settings):
    """Who is in the study."""

    side: Literal["right", "left", "worse", "both"] = "right"
    visits: tuple[Annotated[int, Field(ge=0)], ...] | None = Field(default=None, min_length=1)
    complete: bool = True
    oa_rule: Literal["grade-or-pain", "grade", "pain"] = "grade-or-pain"
    oa_grade: int = Field(default=2, ge=1, le=4)
    subjects: Annotated[int, Field(ge=1)] | tuple[Name, ...] | None = None
    seed: int = Field(default=0, ge=0)
    columns: dict[str, str] = Field(default_factory=dict)
    encoding: str | None = None

    @field_validator("visits")
    @classmethod
    def _in_order(cls, visits: tuple[int, ...] | None) -> tuple[int, ...] | None:
        return visits and tuple(sorted(set(visits)))


class PreprocessSettings(Settings):
    """What is done to each scan."""

    bias_correction: bool = False
    middle_slices: int = Field(default=50, ge=1)
    slice_step: int = Field(default=4, ge=1)
    scale: Positive = 100.0
    segment: Literal["baseline", "every-visit"] = "every-visit"
    pixel_step: int = Field(default=1, ge=1, le=16)
    label_map: str | dict[int, int] | dict[str, int] = Field(default="oai-zib", union_mode="left_to_right")
    add_bones: bool = True
    plates: bool = False

    @field_validator("label_map")
    @classmethod
    def _known(cls, label_map: str | LabelMap) -> str | LabelMap:
        try:
            resolved(label_map)
        except InputError as error:
            raise ValueError(str(error)) from None
        return label_map


class SyntheticSettings(Settings):
    subjects: int = Field(default=131, ge=4, le=100_000)
    matrix: int = Field(default=128, ge=32, le=512)
    slices: int = Field(default=40, ge=16, le=320)
    effect: float = Field(default=0.25, gt=-1, le=4)
    faults: bool = True
    seed: int = Field(default=0, ge=0)
    # These two take the place of their namesakes in `PreprocessSettings`, to keep the default run short.
    segment: Literal["baseline", "every-visit"] = "baseline"
    pixel_step: int = Field(default=3, ge=1, le=16)


class CheckSettings(Settings):
    """When a scan is flagged and left out. Volumes are in cubic centimetres, over the whole scan."""

    femur: Range = (60, 450)
    tibia: Range = (35, 350)
    cartilage: Range = (5, 70)
    plateau: Range = (0.78, 1.25)
    correlation: float = Field(default=0.75, ge=-1, le=1)
    rotation: Positive = 20.0
    coverage: float = Field(default=0.7, ge=0, le=1)
    jump: float = Field(default=1.5, gt=1)
    keep: tuple[Name, ...] = ()
    exclude: tuple[Name, ...] = ()


class KneeSettings(Settings):
    images: Path | None = None
    clinical: Path | None = None
    scans: Path | None = None
    masks: str | None = None
    seeds: str | None = None
    jobs: int = Field(default=4, ge=1, le=10_000)
    cohort: CohortSettings = CohortSettings()
    preprocess: PreprocessSettings = PreprocessSettings()
    checks: CheckSettings = CheckSettings()
    synthetic: SyntheticSettings = SyntheticSettings()
    fit: dict[str, Any] = Field(default_factory=dict)

    @field_validator("images", "clinical", "scans", mode="before")
    @classmethod
    def _expanded(cls, value: Any) -> Any:
        return Path(value).expanduser() if isinstance(value, str) and value else value or None

    @field_validator("masks", "seeds")
    @classmethod
    def _names_a_scan(cls, pattern: str | None) -> str | None:
        if pattern and "{barcode}" not in pattern and "{subject}" not in pattern:
            raise ValueError("must be a path with {subject} or {barcode} in it")
        return pattern

    @field_validator("fit")
    @classmethod
    def _keeps_the_model(cls, options: dict[str, Any]) -> dict[str, Any]:
        if fixed := {"model", "formula"} & set(options):
            raise ValueError(f"the study sets {min(fixed)}; run `ovb fit` on its manifest for another")
        return options

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.images and self.scans:
            raise ValueError("set knee.images or knee.scans, not both")
        if not self.scans and bool(self.images) != bool(self.clinical):
            raise ValueError("an OAI download needs both knee.images and knee.clinical")
        if not self.scans and (unknown := set(self.cohort.visits or ()) - set(VISIT_NUMBER)):
            raise ValueError(
                f"knee.cohort.visits: the OAI has MRI at months {list(VISIT_NUMBER)}, not {min(unknown)}"
            )
        if self.cohort.side == "both":  # A person's two knees are not independent.
            self.fit.setdefault("nested_in", PERSON)
        return self

    def blocks(self, *names: str) -> dict[str, Any]:
        """Just the settings that one rule depends on, so that a change elsewhere does not rerun it."""
        return self.model_dump(mode="json", include=set(names))

    @property
    def is_synthetic(self) -> bool:
        return not (self.images or self.scans)

    @property
    def checking(self) -> CheckSettings:
        """An effect that is planted larger than usual is no fault of a scan, so it widens `jump`."""
        gain, usual = 1 + self.synthetic.effect, 1 + SyntheticSettings().effect
        widening = max(max(gain, 1 / gain) / usual, 1) if self.is_synthetic else 1
        return self.checks.model_copy(update={"jump": self.checks.jump * widening})

    @property
    def parameters(self) -> dict[str, Any]:
        """What shaped the cohort and its images, for a run's record. It names no path and no subject."""
        blocks = self.blocks("cohort", "checks", *["synthetic"] * self.is_synthetic)
        for block, key in (("cohort", "subjects"), ("checks", "keep"), ("checks", "exclude")):
            if isinstance(names := blocks[block][key], list):
                blocks[block][key] = f"{len(names)} named"
        preprocess = self.preprocessing.model_dump(mode="json")
        return blocks | {"preprocess": preprocess | {"masks": bool(self.masks), "seeds": bool(self.seeds)}}

    @property
    def preprocessing(self) -> PreprocessSettings:
        lighter = self.synthetic.model_dump(include={"segment", "pixel_step"}) if self.is_synthetic else {}
        return self.preprocess.model_copy(update=lighter)
