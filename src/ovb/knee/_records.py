"""What the steps of the study hand to each other, as JSON."""

from __future__ import annotations

from pathlib import Path
from typing import Self

from pydantic import BaseModel, Field

from ovb._atomic import atomic_path
from ovb.knee.segmentation._labels import CARTILAGE, FEMUR, TIBIA

COMPARTMENTS = {"femur": FEMUR, "tibia": TIBIA, "cartilage": CARTILAGE}
OA, NO_OA = "OA", "no OA"


class Record(BaseModel):
    def save(self, path: Path) -> None:
        with atomic_path(path) as scratch:
            scratch.write_text(self.model_dump_json(indent=1), encoding="utf-8")

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls.model_validate_json(path.read_bytes())


class Scan(Record):
    subject: str
    visit: int  # months since baseline
    side: str
    image: Path
    group: str = ""
    mask: Path | None = None
    seeds: Path | None = None
    note: str = ""


class Exclusion(Record):
    """One row of excluded.csv: a scan, or without a visit, a whole subject."""

    subject: str
    visit: int | None = None
    stage: str
    reason: str


class Selection(Record):
    """The cohort, before any pixel is read."""

    visits: list[int]
    scans: list[Scan]  # by subject, then by visit
    excluded: list[Exclusion]
    notes: list[str]


class Measured(Record):
    """A scan after preprocessing. File names are relative to the folder of its batch."""

    scan: Scan
    error: str = ""  # if set, the rest is empty
    image: str = ""
    size: tuple[int, ...] = ()  # of the scan as it came
    labels_from: str = ""  # automatic, seeds, mask or baseline
    volumes: dict[str, float] = Field(default_factory=dict)  # cm3; empty where the labels are the baseline's
    medians: dict[str, float] = Field(default_factory=dict)
    coverage: float = 1.0  # the share of the baseline's labelled voxels that have a value at this visit
    correlation: float | None = None  # with the baseline, which itself has None
    shift: float | None = None  # mm
    rotation: float | None = None  # degrees


class Knee(Record):
    visits: list[Measured]
    labels: str = ""
    picture: str = ""

    @property
    def subject(self) -> str:
        return self.visits[0].scan.subject

    @property
    def group(self) -> str:
        return self.visits[0].scan.group


class Batch(Record):
    knees: list[Knee]


def visit_name(months: int) -> str:
    return f"{months} months" if months else "baseline"
