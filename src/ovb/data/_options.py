"""The options that say how a study's files become subjects."""

from __future__ import annotations

import datetime
import re
from pathlib import Path
from typing import Any

from pydantic import Field, field_validator

from ovb.base._settings import Settings
from ovb.data._names import clean, header_key
from ovb.study._graph import window_radius

COLUMNS = (
    "subject",
    "time",
    "y",
    "unit",
    "group",
    "image",
    "mask",
    "labels",
    "unit_x",
    "unit_y",
    "subject_part",
)
JOIN_KEYS = ("join_subject", "join_time")  # the keys of a joined table, where they have names of their own
YEARS = (1680, 2260)  # of dates; versions of pandas differ in the others that they can hold
_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?"


class DataOptions(Settings):
    """How a study's files become subjects. `read_study` describes each."""

    formula: str | None = None
    fixed: str | None = None
    nested_in: str | None = None
    voxel_covariates: tuple[str, ...] = ()
    neighbours: str = "face"
    decay: float = Field(2.0, ge=0, le=50)
    graph: Path | None = None
    columns: dict[str, str] = Field(default_factory=dict)  # our name: the file's
    encoding: str | None = None
    sheet: str | None = None
    wide: str | None = None
    join: tuple[Path, ...] = ()
    missing: tuple[str, ...] = ()
    times: dict[str, float] = Field(default_factory=dict)
    time_format: str | None = None
    time_origin: str = "study"

    def recorded(self) -> dict[str, Any]:
        """For a run's record, which holds no path of the machine."""
        return self.model_dump() | {
            "graph": self.graph and self.graph.name,
            "join": ", ".join(path.name for path in self.join) or None,
        }

    @field_validator("formula", "fixed", "sheet", "time_origin", mode="before")
    @classmethod
    def _text(cls, value: Any) -> Any:
        # YAML reads `formula: 1` as a number, and `time_origin: 2020-01-01` as a date.
        return (
            clean(str(value))
            if type(value) in (int, float, str) or isinstance(value, datetime.date)
            else value
        )

    @field_validator("fixed", mode="before")
    @classmethod
    def _summed(cls, value: Any) -> Any:
        return " + ".join(map(str, value)) or None if isinstance(value, list | tuple) else value

    @field_validator("join", mode="before")
    @classmethod
    def _several(cls, value: Any) -> Any:
        return value if isinstance(value, list | tuple) else () if value is None else [value]

    @field_validator("voxel_covariates", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        return (
            [name.strip() for name in value.split(",") if name.strip()] if isinstance(value, str) else value
        )

    @field_validator("wide", mode="before")
    @classmethod
    def _joined(cls, value: Any) -> Any:
        return ",".join(map(str, value)) if isinstance(value, list | tuple) else value

    @field_validator("missing", mode="before")
    @classmethod
    def _codes(cls, value: Any) -> Any:
        given = value if isinstance(value, list | tuple | set) else () if value is None else [value]
        codes = sorted({clean(str(code)) for code in given})
        if any(re.fullmatch(rf"(\w+=)?{_NUMBER}(,\s*{_NUMBER})+", code) for code in codes):
            raise ValueError("give one code at a time, as in --missing -99 --missing -999")
        return codes

    @field_validator("times", mode="before")
    @classmethod
    def _labelled(cls, value: Any) -> Any:
        if isinstance(value, str):
            pairs = [pair.rpartition("=") for pair in value.split(",") if pair.strip()]
            if not all(label.strip() and re.fullmatch(_NUMBER, time.strip()) for label, _, time in pairs):
                raise ValueError("must be LABEL=NUMBER,..., as in bl=0,m06=6")
            value = {clean(label): float(time) for label, _, time in pairs}
            if len(value) < len(pairs):
                raise ValueError("a label stands twice")
        return (
            {clean(str(label)): time for label, time in value.items()} if isinstance(value, dict) else value
        )

    @field_validator("time_format")
    @classmethod
    def _known_format(cls, value: str | None) -> str | None:
        if value not in (None, "number") and "%" not in str(value):
            raise ValueError("must be 'number', or the form of a date such as %y-%m-%d")
        return value

    @field_validator("time_origin")
    @classmethod
    def _known_origin(cls, value: str) -> str:
        if value not in ("study", "subject") and not re.fullmatch(_NUMBER, value):
            try:
                year = datetime.datetime.fromisoformat(value).year
            except ValueError:
                raise ValueError("must be study, subject, a number or a date such as 2020-01-31") from None
            if not YEARS[0] <= year <= YEARS[1]:
                raise ValueError(f"must lie in the years {YEARS[0]} to {YEARS[1]}")
        return value

    @field_validator("neighbours")
    @classmethod
    def _known_neighbours(cls, value: str) -> str:
        window_radius(value)
        return value

    @field_validator("columns")
    @classmethod
    def _known_columns(cls, value: dict[str, str]) -> dict[str, str]:
        if unknown := sorted(set(value) - {*COLUMNS, *JOIN_KEYS}):
            raise ValueError(f"{unknown[0]!r} is not one of {', '.join((*COLUMNS, *JOIN_KEYS))}")
        meant = [header_key(theirs) for ours, theirs in value.items() if ours not in JOIN_KEYS]
        if len(set(meant)) < len(meant):
            raise ValueError("one column is given two meanings")
        return value
