"""The design's columns for a whole study: each subject's own, and the fixed ones."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ovb.base._types import Array
from ovb.data.formulas._formula import DesignFormula
from ovb.study._subject import Design

_INDEPENDENT = 1e-9  # the least share of a column's length that lies outside the span of the others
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
        found = own.evaluate(frame, counts, state and state["own"])
        self.names, self.own, self.learned = found.names, found.values, found.learned
        self.notes = found.notes
        self.fixed_names: tuple[str, ...] = ()
        self.fixed = np.zeros((len(frame), 0))
        self._states = {"own": found.state}
        if fixed is not None:
            found = fixed.evaluate(frame, counts, state and state["fixed"])
            self.fixed_names, self.fixed, self.learned = (
                found.names,
                found.values,
                found.learned or self.learned,
            )
            self.notes += found.notes
            self._states["fixed"] = found.state
        if state is not None:
            self.notes = []
            self._keep([self.fixed_names.index(name) for name in state["fixed_names"]])

    @property
    def state(self) -> dict[str, Any]:
        return self._states | {"fixed_names": list(self.fixed_names)}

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
        """Drop and name the fixed columns that own and earlier ones span, over the distinct rows `used`."""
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
        dropped = [name for place, name in enumerate(self.fixed_names) if place not in kept]
        self._keep(kept)
        return [name for name in dropped if name != "Intercept"]

    def design(self, ids: Array, voxel_names: tuple[str, ...] = ()) -> Design:
        """For (T, L) distinct rows."""
        fixed = self.fixed[ids] if self.fixed_names else None
        return Design(self.names + voxel_names, self.own[ids], fixed_names=self.fixed_names, fixed=fixed)
