"""The design's columns for a whole study: each subject's own, and the fixed ones."""

from __future__ import annotations

import itertools
import shlex
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ovb.base._types import Array
from ovb.data._names import listed
from ovb.data.formulas._formula import DesignFormula, RowError
from ovb.data.tables._table import as_text
from ovb.study._subject import Design

_INDEPENDENT = 1e-9  # the least share of a column's length that lies outside the span of the others
_ROUNDING = 1e-6  # relative to its terms, the error within which a column is a sum of others
_BLOCK = 2**16  # rows in one step of a QR decomposition


def _distinct_rows(variables: Mapping[str, Any], size: int) -> tuple[Array, Array]:
    """Which distinct row each row is, and the first row of each."""
    ids, count = np.zeros(size, np.int32), 1
    for name in sorted(variables):
        codes, levels = pd.factorize(variables[name], sort=True)
        if count > 1:
            codes, levels = pd.factorize(ids * np.int64(len(levels)) + codes, sort=True)
        ids, count = codes.astype(np.int32), len(levels)
    first = np.empty(count, np.int32)
    first[ids[::-1]] = np.arange(size, dtype=np.int32)[::-1]
    return ids, first


def _weights(others: Array, column: Array) -> list[float]:
    """The w with `column` = `others` @ w, which is known to exist. Rounding errors are set to zero."""
    lengths = np.linalg.norm(others, axis=0)
    lengths[lengths == 0] = 1
    scaled = np.linalg.lstsq(others / lengths, column, rcond=None)[0]
    scaled[np.abs(scaled) <= _INDEPENDENT * np.linalg.norm(column)] = 0
    return (scaled / lengths).tolist()


def _cell(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} {as_text(value)}" for name, value in values.items())


class Columns:
    """Row r of the study has the own columns `own[ids[r]]` and the fixed columns `fixed[ids[r]]`.

    Args:
        state: that of an earlier study, whose columns these then are.
        repeats: whether enough rows are alike to be worth finding.
    """

    def __init__(
        self,
        own: DesignFormula,
        fixed: DesignFormula | None,
        variables: Mapping[str, Any],
        size: int,
        state: dict[str, Any] | None = None,
        repeats: bool = True,
    ) -> None:
        if repeats:
            self.ids, self.first = _distinct_rows(variables, size)
            variables = {name: values[self.first] for name, values in variables.items()}
        else:
            self.ids = self.first = np.arange(size, dtype=np.int32)
        frame = pd.DataFrame(dict(variables), index=range(len(self.first)), copy=False)
        counts = np.bincount(self.ids) if repeats else np.broadcast_to(1, size)
        self.fixed_names: tuple[str, ...] = ()
        self.fixed = np.zeros((len(frame), 0))
        self._states: dict[str, Any] = {}
        try:
            found = own.evaluate(frame, counts, state and state["own"])
            shared = fixed and fixed.evaluate(frame, counts, state and state["fixed"])
        except RowError as error:
            raise RowError(self.first[error.place], str(error)) from None
        self.names = found.names
        self.own = found.values
        self.learned = found.learned
        self.notes = found.notes
        self._states["own"] = found.state
        if shared:
            self.fixed_names = shared.names
            self.fixed = shared.values
            self.learned = shared.learned or self.learned
            self.notes += shared.notes
            self._states["fixed"] = shared.state
        self._formula = fixed
        crossed = {name for names in fixed.crossings(frame) for name in names} if fixed else ()
        self._frame = frame if crossed else frame[[]]  # only to name an empty cell
        if state is not None:
            self.notes = []
            dropped = set(self.fixed_names) - {"Intercept", *state["fixed_names"]}
            if dropped and "spanned" not in state:
                self.notes.append(
                    f"the fit could not estimate {listed(sorted(dropped))}, so a forecast for a combination "
                    "of levels that it did not have is arbitrary; fit again to have such rows named"
                )
            self._refuse_inestimable(state.get("spanned", {}), state["fixed_names"], frame)
            self._keep([self.fixed_names.index(name) for name in state["fixed_names"]])

    @property
    def state(self) -> dict[str, Any]:
        return self._states | {"fixed_names": list(self.fixed_names)}

    def _refuse_inestimable(
        self, spanned: dict[str, list[float]], kept: list[str], frame: pd.DataFrame
    ) -> None:
        """A row has a forecast only if each column that the fit left out is the same sum of the others."""
        if not spanned:
            return
        assert self._formula is not None
        others = np.hstack([self.own, self.fixed[:, list(map(self.fixed_names.index, kept))]])
        for name, weights in spanned.items():
            column = self.fixed[:, self.fixed_names.index(name)]
            size = np.abs(column) + np.abs(others) @ np.abs(weights)
            for place in np.flatnonzero(np.abs(column - others @ weights) > _ROUNDING * size)[:1]:
                row = frame.iloc[[place]][sorted(self._formula.variables)].to_dict("records")[0]
                raise RowError(
                    self.first[place],
                    f"the fit has no row like this one ({_cell(row)}), and so no estimate of {name}, which "
                    f"it needs; leave such rows out, or fit again {self._remedy(name, frame)}",
                )

    def _remedy(self, column: str, frame: pd.DataFrame) -> str:
        assert self._formula is not None
        for names in self._formula.crossings(frame):
            if all(name in column for name in names):
                return f"with --fixed {shlex.quote(self._formula.without(names, frame))}"
        return "without that term"

    def _keep(self, places: list[int]) -> None:
        if len(places) < len(self.fixed_names):
            self.fixed_names = tuple(self.fixed_names[place] for place in places)
            self.fixed = self.fixed.take(places, axis=1)

    def not_finite(self) -> tuple[int, str] | None:
        """A row of the study and a column's name, if some value is not finite."""
        for names, values in ((self.names, self.own), (self.fixed_names, self.fixed)):
            for kind, column in np.argwhere(~np.isfinite(values))[:1]:
                return self.first[kind], names[column]
        return None

    def drop_spanned(self, used: Array) -> list[str]:
        """Drop, with a note, the fixed columns that own and earlier ones span over the rows `used`."""
        if not self.fixed_names:
            return []
        triangle: Any = np.zeros((0, len(self.names) + len(self.fixed_names)))
        for start in range(0, len(used), _BLOCK):
            rows = used[start : start + _BLOCK]
            triangle = np.linalg.qr(np.vstack([triangle, np.hstack([self.own[rows], self.fixed[rows]])]), "r")
        basis, kept = np.zeros((0, len(triangle))), []
        for place, column in enumerate(triangle.T, -len(self.names)):
            rest = column = column / (np.abs(column).max() or 1)
            for _ in range(2):  # Gram-Schmidt needs a second pass to be exact to rounding
                rest = rest - basis.T @ (basis @ rest)
            if np.linalg.norm(rest) > _INDEPENDENT * np.linalg.norm(column):
                basis = np.vstack([basis, rest / np.linalg.norm(rest)])
                kept += [place] if place >= 0 else []
        others = [*range(len(self.names)), *(len(self.names) + place for place in kept)]
        spanned = {
            name: _weights(triangle[:, others], triangle[:, len(self.names) + place])
            for place, name in enumerate(self.fixed_names)
            if place not in kept
        }
        self._keep(kept)
        self._states["spanned"] = spanned
        dropped = [name for name in spanned if name != "Intercept"]
        if not dropped:
            return []
        cells = self._empty_cells(used, [spanned[name] for name in dropped])
        return [
            "left out of --fixed, since the data cannot tell them from the other columns: "
            f"{', '.join(dropped)}{cells}"
        ]

    def _empty_cells(self, used: Array, weights: list[list[float]]) -> str:
        """The combinations of levels that no row has, and what that does to the columns that are kept."""
        assert self._formula is not None
        for names in self._formula.crossings(self._frame) if len(self._frame.columns) else ():
            rows = self._frame[names].iloc[used].drop_duplicates()
            present = set(rows.itertuples(index=False, name=None))
            cells = itertools.product(*(rows[name].drop_duplicates().sort_values() for name in names))
            empty = [_cell(dict(zip(names, cell, strict=True))) for cell in cells if cell not in present]
            if not empty:
                continue
            # If a column left out is sum(w_j x_j), the coefficient of x_j takes on w_j times its own.
            changed = list(itertools.compress(self.names + self.fixed_names, np.any(weights, axis=0)))
            meaning = f", so {listed(changed, 6)} do not mean what their names say" if changed else ""
            simpler = shlex.quote(self._formula.without(names, self._frame))
            return (
                f". No row has {listed((f'({cell})' for cell in empty), 4)}{meaning}; merge levels, or give "
                f"--fixed {simpler}"
            )
        return ""

    def design(self, ids: Array, voxel_names: tuple[str, ...] = ()) -> Design:
        """For (T, L) distinct rows."""
        fixed = self.fixed[ids] if self.fixed_names else None
        return Design(self.names + voxel_names, self.own[ids], fixed_names=self.fixed_names, fixed=fixed)
