"""What manifests and long tables have in common."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field, field_validator

from ovb._errors import InputError
from ovb._options import Settings
from ovb._types import Array
from ovb.data._formula import DesignFormula, unidentified
from ovb.data._graph import window_radius
from ovb.data._sources import LazySubjects
from ovb.data._tables import MISSING, TableFile, clean, header_key
from ovb.data._values import NumberReader, looks_numeric, read_times

COLUMNS = ("subject", "time", "y", "unit", "group", "image", "mask", "labels")


class DataOptions(Settings):
    """How a study's files become subjects."""

    formula: str | None = None
    voxel_covariates: tuple[str, ...] = ()
    neighbours: str = "face"
    decay: float = Field(2.0, ge=0, le=50)
    graph: Path | None = None
    columns: dict[str, str] = Field(default_factory=dict)  # our name: the file's
    encoding: str | None = None

    @field_validator("formula", mode="before")
    @classmethod
    def _text(cls, value: Any) -> Any:
        # YAML reads `formula: 1` as a number.
        return clean(str(value)) if type(value) in (int, str) else value

    @field_validator("voxel_covariates", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        return (
            [name.strip() for name in value.split(",") if name.strip()] if isinstance(value, str) else value
        )

    @field_validator("neighbours")
    @classmethod
    def _known_neighbours(cls, value: str) -> str:
        window_radius(value)
        return value

    @field_validator("columns")
    @classmethod
    def _known_columns(cls, value: dict[str, str]) -> dict[str, str]:
        if unknown := sorted(set(value) - set(COLUMNS)):
            raise ValueError(f"{unknown[0]!r} is not one of {', '.join(COLUMNS)}")
        if len(set(map(header_key, value.values()))) < len(value):
            raise ValueError("one column is given two meanings")
        return value


@dataclass(frozen=True)
class Outline:
    """What a resumed fit needs to know of the subjects whose images it will not open again."""

    visits: dict[str, int] = field(default_factory=dict)
    labels: list[int] = field(default_factory=list)


class Study(LazySubjects):
    """The subjects of a checked table, in order of first appearance. `study[i]()` reads one.

    Attributes:
        names, groups: each subject's name and group.
        coefficients: the columns of X, which are the same for every subject.
        formula: the design, given or by default.
        notes: what was left out or assumed.
    """

    groups: tuple[str | None, ...]
    outline: Outline

    def __init__(self, table: TableFile, model: str, options: DataOptions, default_formula: str) -> None:
        self.path, self.notes = table.path, table.notes
        self._table, self._options = table, options
        self._has_field = model in ("spatial", "factor")
        default = {"temporal": "0", "factor": "1"}.get(model, default_formula)
        self._formula = DesignFormula(default if options.formula is None else options.formula)
        self.formula = self._formula.text
        # What must stay the same when a fit is resumed.
        self.identity: dict[str, Any] = {"formula": str(self._formula)}
        used = set(map(header_key, (*self._formula.variables, *options.voxel_covariates)))
        for name in table.names:
            for ours in ("mask", "labels", "group", "time", "unit"):
                near = header_key(name).rstrip("s") == ours.rstrip("s") and header_key(name) not in used
                if near and ours not in table.names and (ours != "labels" or "image" in table.names):
                    self.notes.append(f"the column {name!r} is unused; --column {ours}={name} would use it")

    def _fault(self, row: Any, cause: str) -> InputError:
        return InputError(f"{self.path}, row {row}: {cause}")

    def _column_for(self, name: str, user: str) -> str:
        """The table's spelling of a column that the formula or an option names."""
        ours = {header_key(theirs): ours for ours, theirs in self._options.columns.items()}
        matches = [column for column in self._table.names if header_key(column) == header_key(name)]
        matches = [name] if name in matches else matches
        if not matches and header_key(name) in ours:
            return ours[header_key(name)]
        if not matches:
            raise self._table.lacks(name, user=user)
        if len(matches) > 1 or self._table.counts[matches[0]] > 1:
            raise InputError(f"{self.path}: two columns are named {name!r}, which {user} needs")
        return matches[0]

    def _require(self, absent: Array, rows: Array, name: str) -> None:
        if absent.any():
            raise self._fault(rows[absent].min(), f"{name} is missing")

    def _times(self, cells: pd.Categorical, rows: Array) -> Array:
        levels = _first_rows(cells, rows)
        values, origin = read_times(levels, self.path, self._table.separator)
        if origin and self._formula.variables:
            self.identity["first date"] = origin
        times = values[cells.codes]
        self._require(np.isnan(times), rows, "time")
        return times

    def _covariate(self, name: str, cells: pd.Categorical, rows: Array) -> Any:
        """Floats if the cells are numbers, or else categories in alphabetical order."""
        levels = _first_rows(cells, rows)
        if name not in ("subject", "unit"):
            self._require(
                levels.isin(MISSING).to_numpy()[cells.codes], rows, f"{name}, which the formula uses,"
            )
            numeric = np.array([looks_numeric(level) for level in levels])
            # A slip among numbers is an error, not a reason to read them all as categories.
            mostly = numeric[cells.codes].mean() >= 0.5 and name not in self._formula.categorical
            if numeric.all() or mostly:
                return NumberReader(self.path, name, self._table.separator)(levels)[cells.codes]
        return cells.reorder_categories(sorted(levels))

    def _groups(self, cells: pd.Categorical | None, subjects: Array, rows: Array) -> tuple[str | None, ...]:
        """Each subject's group, which some of its rows may leave blank."""
        if cells is None:
            return (None,) * len(self.names)
        levels = cells.categories.tolist()
        given = np.array([level not in MISSING for level in levels])[cells.codes]
        codes, subjects, rows = cells.codes[given], subjects[given], rows[given]
        chosen = np.full(len(self.names), -1)
        chosen[subjects[::-1]] = codes[::-1]
        if (differs := chosen[subjects] != codes).any():
            place = differs.argmax()
            both = f"{levels[chosen[subjects[place]]]!r} and {levels[codes[place]]!r}"
            raise self._fault(
                rows[place], f"subject {self.names[subjects[place]]!r} is in two groups, {both}"
            )
        if "all" in levels and len(set(chosen.tolist())) > 1:
            row = rows[codes == levels.index("all")].min()
            raise self._fault(row, "the group name 'all' is kept for the whole study; choose another")
        return tuple(None if code < 0 or levels[code] == "all" else levels[code] for code in chosen.tolist())

    def _design_rows(self, variables: Mapping[str, Any], rows: Array) -> tuple[Array, Array]:
        """The distinct rows of X, and which of them each of `rows` has. Sets `coefficients`."""
        ids, count = np.zeros(len(rows), np.int64), 1
        for name in sorted(variables):
            codes, levels = pd.factorize(variables[name], sort=True)
            ids, kinds = (codes, levels) if count == 1 else pd.factorize(ids * len(levels) + codes, sort=True)
            count = len(kinds)
        first = np.empty(count, np.int64)
        first[ids[::-1]] = np.arange(len(rows))[::-1]
        frame = pd.DataFrame({name: values[first] for name, values in variables.items()}, index=range(count))
        try:
            self.coefficients, matrix, learned = self._formula.evaluate(frame, np.bincount(ids))
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        if learned:
            self.identity["what the formula learned from the rows"] = learned
        for kind, column in np.argwhere(~np.isfinite(matrix))[:1]:
            raise self._fault(
                rows[first[kind]], f"the design column {self.coefficients[column]} is not finite"
            )
        return matrix, ids.astype(np.int32)

    def _require_identified(self, matrix: Array, ids: Iterable[Array]) -> None:
        def distinct() -> Iterable[Array]:
            seen = set()
            for own in map(np.unique, ids):
                if own.tobytes() not in seen:
                    seen.add(own.tobytes())
                    yield matrix[own]

        if lacking := unidentified(distinct(), self.coefficients[: matrix.shape[1]]):
            raise InputError(
                f"{self.path}: no subject can identify {', '.join(lacking[:6])} in the design "
                f"{self._formula.text!r}. Each subject has its own coefficients, so its columns must vary "
                "independently within a subject; a trait of whole subjects belongs in the column 'group'"
            )

    def _note_left_out(self, names: list[str]) -> None:
        if names:
            shown = ", ".join(map(repr, names[:5])) + (", ..." if len(names) > 5 else "")
            self.notes.append(f"left out {len(names)} subject(s) with no observation: {shown}")


def used_levels(codes: Array, levels: list[str]) -> pd.Categorical:
    """Categories that all occur, in order of first appearance."""
    codes, kept = pd.factorize(codes)
    names = pd.Index([levels[code] for code in kept.tolist()], dtype=object)
    return pd.Categorical.from_codes(codes, names, validate=False)


def _first_rows(cells: pd.Categorical, rows: Array) -> pd.Series:
    """The categories, indexed by a row on which each occurs."""
    first = np.zeros(len(cells.categories), rows.dtype)
    first[cells.codes[::-1]] = rows[::-1]
    return pd.Series(cells.categories.tolist(), first, dtype=object)
