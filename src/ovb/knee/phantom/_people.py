"""The synthetic cohort's subjects, and their clinical tables in the OAI's ASCII form."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ovb.base._atomic import atomic_path
from ovb.knee._records import knee_name
from ovb.knee._settings import VISIT_NUMBER, SyntheticSettings

# Subjects beyond the number asked for, each with a fault that the study has to notice.
FAULTS = ("missed visit", "truncated series", "no knee in the scan", "no clinical data")
_OA_SHARE = 0.6
_SUBGROUP_SHARE = 0.6  # of those with OA
_BILATERAL = 0.6  # the chance that the left knee shares the right one's OA
_MISSING = ".: Missing Form/Incomplete Workbook"


@dataclass(frozen=True)
class Person:
    number: int
    side: str  # the knee under study; the other one is healthy, unless it is studied too
    grade: int
    pain: dict[int, bool]  # by follow-up visit
    affected: bool  # in the subgroup that has the effect
    fault: str
    paired: bool = False  # whether the other knee is a `Person` too, with the same number

    @property
    def subject(self) -> str:
        return str(9_000_001 + self.number)

    @property
    def name(self) -> str:
        """The knee's name in the study."""
        return knee_name(self.subject, self.side) if self.paired else self.subject

    @property
    def has_oa(self) -> bool:
        return self.grade >= 2 or any(self.pain.values())


def draw_people(settings: SyntheticSettings, visits: Sequence[int], side: str) -> list[Person]:
    """Status has a random stream of its own, so that without the effect it says nothing about the images."""
    rng = np.random.default_rng([settings.seed, 0])
    count, follow_ups = settings.subjects, [visit for visit in visits if visit]
    ranks = (rng.permutation(count) + 0.5) / count
    people = []
    for number, fault in enumerate([""] * count + list(FAULTS if settings.faults else ())):
        rank = 1.0 if fault else ranks[number]
        oa = rank < _OA_SHARE
        by_grade = oa and (not follow_ups or rng.random() < 0.7)
        grade = int(rng.integers(2, 5) if by_grade else rng.integers(0, 2))
        pain = {visit: bool(oa and rng.random() < 0.5) for visit in follow_ups}
        if oa and not by_grade:
            pain[int(rng.choice(follow_ups))] = True
        knee = "left" if side == "left" or (side == "worse" and grade and number % 2) else "right"
        people.append(Person(number, knee, grade, pain, bool(rank < _OA_SHARE * _SUBGROUP_SHARE), fault))
    if side != "both":
        return people
    knees = []
    for right in (replace(person, paired=True) for person in people):
        healthy = replace(right, grade=0, pain=dict.fromkeys(follow_ups, False), affected=False)
        knees += [right, replace(right if rng.random() < _BILATERAL else healthy, side="left")]
    return knees


def _write(path: Path, rows: Iterable[Sequence[object]]) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text("".join("|".join(map(str, row)) + "\n" for row in rows), encoding="ascii")


def write_clinical(people: Sequence[Person], visits: Sequence[int], folder: Path) -> None:
    knees = {(person.number, person.side): person for person in people}
    people = list({person.number: person for person in people}.values())
    grades: list[Sequence[object]] = [("ID", "SIDE", "READPRJ", "V00XRKL")]
    for person in (person for person in people if person.fault != "no clinical data"):
        for side, code in (("right", "1: Right"), ("left", "2: Left")):
            knee = knees.get((person.number, side))
            grade = knee.grade if knee else 0
            grades.append((person.subject, code, 15, f"{grade}: {grade}"))
            if person.number % 3 == 0:  # a second reading project, which disagrees
                grades.append((person.subject, code, 37, (grade + 2) % 5))
    _write(folder / "kxr_sq_bu00.txt", grades)
    for visit in visits:
        prefix = f"V{VISIT_NUMBER[visit]:02d}" if visit else "P01"
        pain = [["ID", f"{prefix}KPR12CV", f"{prefix}KPL12CV"]]
        for person in people:
            both = [knees.get((person.number, side)) for side in ("right", "left")]
            answers = ["1: Yes" if knee and knee.pain.get(visit) else "0: No" for knee in both]
            pain.append(
                [person.subject, *([_MISSING] * 2 if person.fault == "no clinical data" else answers)]
            )
        _write(folder / f"AllClinical{VISIT_NUMBER[visit]:02d}.txt", pain)
