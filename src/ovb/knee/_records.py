"""What the steps of the study hand to each other, as JSON."""

from __future__ import annotations

from pathlib import Path
from typing import Self

from pydantic import BaseModel, Field

from ovb.base._atomic import atomic_path
from ovb.knee.segmentation._labels import CARTILAGE, FEMUR, TIBIA, TIBIAL_CARTILAGE

COMPARTMENTS = {"femur": FEMUR, "tibia": TIBIA, "cartilage": CARTILAGE}
PLATES = {"femoral_cartilage": CARTILAGE, "tibial_cartilage": TIBIAL_CARTILAGE}  # if they are kept apart
PERSON = "person"  # the column that says whose knee it is, where both are analysed
OA, NO_OA = "OA", "no OA"
BATCH_FILE = "batch.json"


class Record(BaseModel):
    def save(self, path: Path) -> None:
        with atomic_path(path) as scratch:
            scratch.write_text(self.model_dump_json(indent=1), encoding="utf-8")

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls.model_validate_json(path.read_bytes())


class Unused(Record):
    """A DESS series that was found or promised, and is not in the cohort."""

    subject: str
    visit: int | None = None
    side: str = ""
    place: str  # its path, on disk or in the index
    reason: str


class Scan(Record):
    subject: str
    person: str = ""  # Where both knees are analysed, each is a subject, and this says whose.
    visit: int  # months since baseline
    side: str
    image: Path
    group: str = ""
    mask: Path | None = None
    seeds: Path | None = None
    note: str = ""

    def unused(self, reason: str) -> Unused:
        return Unused(
            subject=self.subject, visit=self.visit, side=self.side, place=str(self.image), reason=reason
        )


class Exclusion(Record):
    """One row of excluded.csv: a scan, or without a visit, a whole subject."""

    subject: str
    visit: int | None = None
    stage: str
    reason: str
    in_sample: bool = True  # False if the settings never asked for this subject


class Selection(Record):
    """The cohort, before any pixel is read."""

    visits: list[int]
    scans: list[Scan]  # by subject, then by visit
    excluded: list[Exclusion]
    notes: list[str]
    unused: list[Unused] = Field(default_factory=list)


class Measured(Record):
    """A scan after preprocessing. File names are relative to the store of its batch."""

    scan: Scan
    error: str = ""  # if set, the rest is empty
    image: str = ""
    size: tuple[int, ...] = ()  # of the scan as it came
    labels: str = ""  # its own, on the slices analysed; empty where they are the baseline's
    labels_from: str = ""  # automatic, seeds, mask or baseline
    volumes: dict[str, float] = Field(default_factory=dict)  # cm3; empty where the labels are the baseline's
    plateau: float | None = None  # the cross-section of the tibia's end over that of the femur's
    medians: dict[str, float] = Field(default_factory=dict)
    quality: float | None = None  # of the labels, from 0 to 1; None where they are the baseline's
    coverage: float = 1.0  # the share of the baseline's labelled voxels that have a value at this visit
    correlation: float | None = None  # with the baseline, which itself has None
    shift: float | None = None  # mm
    rotation: float | None = None  # degrees


class Knee(Record):
    visits: list[Measured]
    labels: str = ""
    picture: str = ""
    made_from: str = ""  # a digest of the files, settings and code; empty if another try might do better

    @property
    def subject(self) -> str:
        return self.visits[0].scan.subject

    @property
    def names(self) -> set[str]:
        """What the settings may call it: its own name, or its person's."""
        return {self.subject, self.visits[0].scan.person} - {""}

    @property
    def group(self) -> str:
        return self.visits[0].scan.group

    @property
    def quality(self) -> float:
        """That of its worst labels."""
        return min((visit.quality for visit in self.visits if visit.quality is not None), default=0.0)


class Batch(Record):
    knees: list[Knee]
    store: str = "."  # the way from the batch's folder to its subjects' files


def fitted_compartments(plates: bool) -> dict[str, int]:
    """The names of the labels that a fit sees."""
    return {"femur": FEMUR, "tibia": TIBIA} | PLATES if plates else COMPARTMENTS


def knee_name(person: str, side: str) -> str:
    return f"{person}_{side}"


def visit_name(months: int) -> str:
    return f"{months} months" if months else "baseline"
