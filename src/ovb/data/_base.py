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
from ovb.data._columns import Columns, unidentified
from ovb.data._formula import DesignFormula
from ovb.data._graph import window_radius
from ovb.data._sources import LazySubjects
from ovb.data._tables import MISSING, TableFile, clean, header_key
from ovb.data._values import NumberReader, looks_numeric, read_times

COLUMNS = ("subject", "time", "y", "unit", "group", "image", "mask", "labels")


class DataOptions(Settings):
    """How a study's files become subjects."""

    formula: str | None = None
    fixed: str | None = None
    voxel_covariates: tuple[str, ...] = ()
    neighbours: str = "face"
    decay: float = Field(2.0, ge=0, le=50)
    graph: Path | None = None
    columns: dict[str, str] = Field(default_factory=dict)  # our name: the file's
    encoding: str | None = None

    @field_validator("formula", "fixed", mode="before")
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
class ModelNeeds:
    """What reading a study depends on in its model."""

    name: str
    has_field: bool  # so subjects need a graph
    has_walks: bool  # so the gaps between times matter
    default_formula: str | None  # None is a coefficient for each visit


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

    def __init__(self, table: TableFile, model: ModelNeeds, options: DataOptions, by_visit: str) -> None:
        self.path, self.notes = table.path, table.notes
        self._table, self._options = table, options
        self._has_field = model.has_field
        default = by_visit if model.default_formula is None else model.default_formula
        self._own = DesignFormula(default if options.formula is None else options.formula)
        self._fixed = None if options.fixed is None else DesignFormula(options.fixed, self._own)
        self._formula = self._fixed or self._own  # it reads the variables of both
        self.formula = self._own.text
        # What must stay the same when a fit is resumed.
        self.identity: dict[str, Any] = {"formula": str(self._own)}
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

    def _design_rows(self, variables: Mapping[str, Any], rows: Array) -> Columns:
        """The design's columns for `rows`. Sets `coefficients` and `fixed_names`."""
        try:
            columns = Columns(self._own, self._fixed, variables, len(rows))
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        if columns.learned:
            self.identity["what the formula learned from the rows"] = columns.learned
        if found := columns.not_finite():
            raise self._fault(rows[found[0]], f"the design column {found[1]} is not finite")
        self.notes += columns.notes
        if dropped := columns.drop_spanned(np.arange(len(columns.own))):
            self.notes.append(f"left out of --fixed, since other columns span them: {', '.join(dropped)}")
        self.coefficients, self.fixed_names = columns.names, columns.fixed_names
        if self._fixed:
            self.identity |= {"fixed": str(self._fixed), "fixed columns": ", ".join(self.fixed_names)}
        return columns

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
                f"{self.formula!r}. Each subject has its own coefficients, so its columns must vary "
                "independently within a subject; a trait of whole subjects belongs in --fixed, "
                "or in the column 'group'"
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
