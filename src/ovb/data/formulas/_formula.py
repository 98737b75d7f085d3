"""A design formula, evaluated once for a whole study."""

from __future__ import annotations

import bisect
import math
import re
import shlex
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.data._names import listed
from ovb.data.formulas._terms import MAX_COEFFICIENTS, Factor, first_line, parse_terms

_MENDED = {"exp10": lambda x: np.power(10.0, x)}  # formulaic's own computes x to the tenth


class RowError(InputError):
    """A fault of one row, known so far by its `place` among the rows that were evaluated."""

    def __init__(self, place: int, cause: str) -> None:
        super().__init__(cause)
        self.place = int(place)


@dataclass(frozen=True)
class Evaluated:
    """A formula's columns for some rows."""

    names: tuple[str, ...]
    values: Array
    state: dict[str, Any]  # for JSON: the levels of each factor, and what transforms such as `center` learned
    learned: str  # the latter, rounded
    notes: list[str]


class DesignFormula:
    """Attributes: `variables`, the columns that it reads, and `categorical`, those inside `C()`.

    Args:
        after: a formula whose terms come first. They are left out of this one, and decide its contrasts.
    """

    def __init__(self, text: str, after: DesignFormula | None = None) -> None:
        self.text, self._option = text, "formula" if after is None else "--fixed"
        self._earlier: list[Any] = after._terms if after else []
        try:
            self._terms: list[Any] = [term for term in parse_terms(text) if term not in self._earlier]
            self._factors = [list(map(Factor, term.factors)) for term in self._earlier + self._terms]
        except InputError as error:
            raise self._fault(str(error)) from None
        self.factors = [factor for term in self._factors for factor in term]
        self.variables: set[str] = set().union(*(factor.variables for factor in self.factors))
        self.categorical: set[str] = set().union(*(factor.categorical for factor in self.factors))
        self.mended = [name for name in _MENDED if any(name in factor.functions for factor in self.factors)]

    def __str__(self) -> str:
        """The same for any spacing of one formula."""
        return " + ".join(map(str, self._terms)) or "0"

    def _fault(self, cause: str) -> InputError:
        return InputError(f"{self._option} {self.text!r}: {cause}")

    def split(self, variables: set[str]) -> tuple[str, str]:
        """Formulas of the terms that use none of `variables`, and of the others."""
        parts: tuple[list[str], list[str]] = ([], [])
        for term in self._factors:
            parts[any(factor.variables & variables for factor in term)].append(_written(term))
        return " + ".join(parts[0] if "1" in parts[0] else ["0", *parts[0]]), " + ".join(parts[1])

    def crossings(self, rows: pd.DataFrame) -> list[list[str]]:
        """The variables of each term that crosses several kinds of category, lowest order first."""
        terms = [_categories(term, rows) for term in self._factors[len(self._earlier) :]]
        return sorted((names for names in terms if len(names) > 1), key=len)

    def without(self, crossed: list[str], rows: pd.DataFrame) -> str:
        """The formula less the terms that cross all of these categories, though with each of them."""
        terms = self._factors[len(self._earlier) :]
        gone = [term for term in terms if set(crossed) <= set(_categories(term, rows))]
        kept = [term for term in terms if term not in gone]
        single = [[factor] for term in gone for factor in term if factor.variables <= set(crossed)]
        earlier = set(map(_written, self._factors[: len(self._earlier)]))
        return " + ".join(text for text in dict.fromkeys(map(_written, kept + single)) if text not in earlier)

    def _refuse_new(self, rows: pd.DataFrame, levels: dict[str, list[Any]]) -> None:
        for factor in self.factors:
            for name in factor.variables if factor.plain and factor.text in levels else ():
                for place, level in rows[name][~rows[name].isin(levels[factor.text])].items():
                    cause = (
                        f"the level {level} of {name} is new to the fit, which has "
                        f"{listed(levels[factor.text])}; leave such rows out, or fit a trend in {name}"
                    )
                    raise RowError(place, str(self._fault(cause)))

    def _beyond_spline(self, rows: pd.DataFrame, spec: Any, cause: str) -> InputError:
        """The error for the first row that lies outside the range of a B-spline."""
        factor = next((one for one in self.factors if f"`{one.text}`" in cause), None)
        bounds = [own for key, own in spec.transform_state.items() if key in cause and "upper_bound" in own]
        if factor is None or not bounds:
            return self._fault("some rows lie outside a spline's lower_bound and upper_bound; widen those")

        def fails(count: int) -> bool:
            try:
                spec.get_model_matrix(rows[: count + 1], context=_MENDED)
            except Exception:
                return True
            return False

        place = bisect.bisect_left(range(len(rows) - 1), True, key=fails)
        values = ", ".join(f"{name} is {rows[name].iloc[place]:.6g}" for name in sorted(factor.variables))
        spline = re.sub(
            r"\bbs\(([^,]+), (?:df=)?(\d+).*\)", r"cr(\1, df=\2, constraints='center')", factor.text
        )
        other = spline if spline != factor.text else "cr(..., constraints='center')"
        return RowError(
            place,
            f"{values}, outside the range of {factor.text} in the fit, {bounds[0]['lower_bound']:.6g} to "
            f"{bounds[0]['upper_bound']:.6g}; leave such rows out, or fit again with {other}, "
            "which goes on as a straight line",
        )

    def _refuse_mismatch(self, rows: pd.DataFrame) -> None:
        """A comparison with a level that no row has is false throughout, whatever was meant."""
        for factor in self.factors:
            for name, value in factor.compared:
                if rows[name].dtype.kind in "fi":
                    if isinstance(value, str):
                        raise self._fault(f"{name} holds numbers; compare it with one, not with {value!r}")
                elif value not in (levels := rows[name].cat.categories.tolist()):
                    raise self._fault(
                        f"{name} is never {value!r}; its levels are {listed(map(repr, levels))}"
                    )

    def _refuse_wide(self, count: int, levels: dict[str, int]) -> None:
        """`levels` counts those of the categories that make so many columns."""
        if count <= MAX_COEFFICIENTS:
            return
        name = max(levels, key=levels.__getitem__, default=None)
        if name is None or levels[name] ** 2 < MAX_COEFFICIENTS:
            fix = "take out a term"
        elif name == "time":
            fix = "where times differ between subjects, use a trend such as --formula '1 + time'"
        else:
            fix = f"{name} has {levels[name]:,} levels, so merge some, or take it out"
            if name not in ("subject", "unit", "label"):
                fix += f" and allow for what its subjects share with --nested-in {shlex.quote(name)}"
            if name in self.categorical:
                fix += "; if it is a quantity, write it without C()"
        raise self._fault(f"it makes {count:,} columns or more, and the limit is {MAX_COEFFICIENTS}; {fix}")

    def _level_counts(self, rows: pd.DataFrame) -> dict[str, int]:
        names = [name for name in rows if name in self.categorical or rows[name].dtype.kind not in "fi"]
        return {name: rows[name].nunique() for name in names}

    def _prepared(self, rows: pd.DataFrame) -> tuple[pd.DataFrame, bool]:
        """The rows as formulaic should see them, and whether whole levels were left as floats."""
        rows = rows[sorted(self.variables)]
        levels = self._level_counts(rows)
        for term in self._factors:
            own = {name: levels[name] for name in _categories(term, rows)}
            self._refuse_wide(math.prod(count - 1 for count in own.values()), own)
        whole = {
            name
            for name in self.categorical
            if rows[name].dtype.kind == "f" and ((rows[name] % 1 == 0) & (rows[name].abs() < 2**62)).all()
        }
        # As integers they give C(time)[1], not C(time)[1.0], but their powers could overflow.
        raised = {
            name
            for factor in self.factors
            if re.search(r"\*\*|power", factor.text)
            for name in factor.variables
        }
        return rows.astype(dict.fromkeys(whole - raised, np.int64)), bool(whole & raised)

    def _specification(self, state: dict[str, Any] | None) -> Any:
        from formulaic import Formula, ModelSpec
        from formulaic.parser.types import Factor as Parsed

        known: dict[str, Any] = state or {"levels": {}, "transforms": {}}
        return ModelSpec(
            formula=Formula(self._earlier + self._terms, _ordering="none"),
            na_action="ignore",  # type: ignore[arg-type]
            output="numpy",
            transform_state={key: _from_json(value) for key, value in known["transforms"].items()},
            encoder_state={
                key: (Parsed.Kind.CATEGORICAL, {"categories": list(levels)})
                for key, levels in known["levels"].items()
            },
        )

    def evaluate(self, rows: pd.DataFrame, counts: Array, state: dict[str, Any] | None = None) -> Evaluated:
        """The columns for distinct `rows`, under the `state` of an earlier evaluation if there is one.

        `counts` says how often each row occurs, which matters only to transforms such as `center`.
        """
        from formulaic.errors import DataMismatchWarning

        if not self._terms:
            return Evaluated((), np.zeros((len(rows), 0)), {"levels": {}, "transforms": {}}, "", [])
        rows, floats = self._prepared(rows)
        self._refuse_new(rows, state["levels"] if state else {})
        self._refuse_mismatch(rows)
        if state is not None and self.mended != state.get("mended", []):
            raise self._fault(f"the ovb that made the fit computed {self.mended[0]} wrongly; fit again")
        stateful = any(factor.stateful for factor in self.factors)
        try:
            with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
                warnings.simplefilter("always")
                spec = self._specification(state)
                if stateful and state is None:
                    every = rows.loc[rows.index.repeat(counts)].reset_index(drop=True)
                    spec = spec.get_model_matrix(every, context=_MENDED).model_spec
                matrix = spec.get_model_matrix(rows, context=_MENDED)
                spec, values = matrix.model_spec, np.asarray(matrix, float)
        except Exception as error:  # formulaic passes on whatever a transform raises
            cause = first_line(error)
            if "extend beyond" in cause:
                raise self._beyond_spline(rows, self._specification(state), cause) from None
            for name in sorted(self.variables) if "TypeError" in cause else ():
                if rows[name].dtype.kind not in "fi" and re.search(rf"`.*\b{re.escape(name)}\b.*`", cause):
                    level = rows[name].iloc[0]
                    cause = f"{name} holds text; to compute with it, compare first: I({name} == {level!r})"
            raise self._fault(cause) from None
        said = [one for one in caught if not issubclass(one.category, DeprecationWarning | FutureWarning)]
        for warning in said:
            if issubclass(warning.category, DataMismatchWarning):
                found = re.search(r"\{(.*)\}", str(warning.message))
                extra = re.sub(r"np\.\w+\((.*?)\)", r"\1", found[1]) if found else "of some rows"
                cause = (
                    "is not among the levels given; list every level"
                    if state is None
                    else "is new to the fit"
                )
                raise self._fault(f"the level {extra} {cause}")
        if values.shape != (len(rows), len(spec.column_names)):
            raise self._fault("a term does not give one number for each row")
        first = sum(len(part.columns) for part in spec.structure[: len(self._earlier)])
        names = [re.sub(r"(?<=\d)\.0\]", "]", name) if floats else name for name in spec.column_names[first:]]
        self._refuse_wide(len(names), self._level_counts(rows))
        levels = {
            key: own["categories"] for key, (_, own) in spec.encoder_state.items() if "categories" in own
        }
        transforms = dict(sorted(spec.transform_state.items()))
        notes = [*dict.fromkeys(str(warning.message) for warning in said), *self._doubts(spec, levels)]
        return Evaluated(
            tuple(names),
            np.ascontiguousarray(values[:, first:]),
            {
                "levels": {key: _to_json(list(own)) for key, own in levels.items()},
                "transforms": {key: _to_json(own) for key, own in transforms.items()},
                **({"mended": self.mended} if self.mended else {}),
            },
            _rounded(transforms) if stateful else "",
            [str(self._fault(note)) for note in notes],
        )

    def _doubts(self, spec: Any, levels: dict[str, list[Any]]) -> list[str]:
        """Terms that give no column, or another than they seem to."""
        notes = []
        for term, _, columns in spec.structure[len(self._earlier) :]:
            factors = [factor.expr for factor in term.factors]
            single = [name for name in factors if len(levels.get(name, ())) == 1]
            ratio = re.search(r"\s*/\s*".join(map(re.escape, factors)), self.text)
            if not columns and factors != ["1"]:
                cause = (
                    f"{single[0]} is {levels[single[0]][0]} on every row" if single else "other terms span it"
                )
                notes.append(f"the term {term} is left out, since {cause}")
            elif len(factors) > 1 and any(factor.eval_method.value == "literal" for factor in term.factors):
                notes.append(
                    f"the term {term} multiplies {columns[0]} by a number, which its name does not show"
                )
            elif len(factors) == 2 and not levels.keys() & factors and ratio:
                notes.append(f"between terms, / makes the product {term}; a ratio is I({ratio[0]})")
        return notes


def _written(term: list[Factor]) -> str:
    return ":".join(f"`{one.text}`" if one.bare and not one.text.isidentifier() else one.text for one in term)


def _categories(term: list[Factor], rows: pd.DataFrame) -> list[str]:
    """The variables whose levels a term makes columns of."""
    return [
        name
        for factor in term
        for name in sorted(factor.variables)
        if factor.plain and (name in factor.categorical or rows[name].dtype.kind not in "fi")
    ]


def _rounded(state: Any) -> str:
    if isinstance(state, dict):
        return " ".join(f"{key}={_rounded(value)}" for key, value in state.items())
    if isinstance(state, list | tuple) or np.ndim(state):
        return ",".join(map(_rounded, state))
    return f"{state:.9g}" if np.asarray(state).dtype.kind == "f" else str(state)


def _to_json(state: Any) -> Any:
    """Dicts and arrays are tagged, since JSON has neither integer keys nor arrays."""
    if isinstance(state, dict):
        return {"pairs": [[_to_json(key), _to_json(value)] for key, value in sorted(state.items())]}
    if isinstance(state, np.ndarray):
        return {"array": state.tolist()}
    if isinstance(state, list | tuple):
        return list(map(_to_json, state))
    return state.item() if isinstance(state, np.generic) else state


def _from_json(state: Any) -> Any:
    if isinstance(state, dict):
        return np.array(state["array"]) if "array" in state else {k: _from_json(v) for k, v in state["pairs"]}
    return list(map(_from_json, state)) if isinstance(state, list) else state
