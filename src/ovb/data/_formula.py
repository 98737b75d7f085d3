"""A design formula: checked so that it can only compute columns, and evaluated once for a whole study."""

from __future__ import annotations

import ast
import math
import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ovb._errors import InputError
from ovb._types import Array

MAX_COEFFICIENTS = 256

_STATEFUL = {"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"}  # these learn from the rows
_MATH = {"log", "log10", "log2", "exp", "exp2"}
_NUMPY = _MATH | {"log1p", "expm1", "sqrt", "square", "abs", "sign", "floor", "ceil", "sin", "cos", "tan"}
_NUMPY |= {"tanh", "power", "minimum", "maximum", "clip", "where", "pi", "e"}
_CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_CONTRASTS |= {f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")}
_KNOWN = {"C", "I", "exp10"} | _STATEFUL | _MATH | _CONTRASTS | {f"np.{name}" for name in _NUMPY}
_PLAIN = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Constant, ast.keyword)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.expr_context)


class DesignFormula:
    """Attributes: `variables`, the columns that it reads, and `categorical`, those inside `C()`."""

    def __init__(self, text: str) -> None:
        from formulaic import Formula
        from formulaic.errors import FormulaicError

        self.text = text
        self.variables: set[str] = set()
        self.categorical: set[str] = set()
        self._stateful = False
        self._terms: list[list[tuple[set[str], bool]]] = []  # each factor's variables, and if it is plain
        try:
            self._formula: Any = Formula(re.sub(r"^\s*y?\s*~", "", text))
        except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
            raise self._fault(str(error).splitlines()[0]) from None
        if hasattr(self._formula, "_structure") or not text.strip():
            raise self._fault("give one right-hand side, such as '1 + time'")
        for term in self._formula:
            self._terms.append([self._inspect(factor) for factor in term.factors])

    def __str__(self) -> str:
        """The same for any spacing of one formula."""
        return " + ".join(map(str, self._formula)) or "0"

    def _fault(self, cause: str) -> InputError:
        return InputError(f"formula {self.text!r}: {cause}")

    def _inspect(self, factor: Any) -> tuple[set[str], bool]:
        kind = factor.eval_method.value
        found = {factor.expr} if kind == "lookup" else set()
        if kind == "python":
            quoted = re.findall(r"`([^`]*)`", factor.expr)
            if any(set(name) & set("'\"\\#") for name in quoted):
                raise self._fault("a name in backticks cannot hold a quotation mark, backslash or #")
            aliases = {f"_quoted{place}": name for place, name in enumerate(quoted)}
            code = factor.expr
            for alias, name in aliases.items():
                code = code.replace(f"`{name}`", f" {alias} ", 1)
            try:
                found = self._columns(ast.parse(code.strip(), mode="eval").body, aliases)
            except SyntaxError:
                raise self._fault(f"cannot read {factor.expr!r}") from None
        self.variables |= found
        return found, kind == "lookup" or bool(re.fullmatch(r"C\((\w+|`[^`]*`)(,.*)?\)", factor.expr))

    def _columns(self, node: ast.AST, aliases: dict[str, str]) -> set[str]:
        """The columns under `node`, which may hold only arithmetic and the known functions."""
        if isinstance(node, ast.Name):
            return set() if node.id in _CONTRASTS else {aliases.get(node.id, node.id)}
        if isinstance(node, _OPERATORS) or (isinstance(node, ast.Attribute) and ast.unparse(node) in _KNOWN):
            return set()
        if isinstance(node, ast.Call) and (function := ast.unparse(node.func)) in _KNOWN:
            found = set().union(*(self._columns(part, aliases) for part in [*node.args, *node.keywords]))
            self._stateful |= function in _STATEFUL
            self.categorical |= found if function == "C" else set()
            sizes = [*node.args[1:2], *(word.value for word in node.keywords if word.arg in ("df", "degree"))]
            if function in _STATEFUL and any(
                isinstance(size, ast.Constant) and type(size.value) is int and size.value > MAX_COEFFICIENTS
                for size in sizes
            ):
                raise self._fault(f"{function} would make more than {MAX_COEFFICIENTS} columns")
            return found
        if isinstance(node, _PLAIN):
            return set().union(*(self._columns(part, aliases) for part in ast.iter_child_nodes(node)))
        culprit = ast.unparse(node.func if isinstance(node, ast.Call) else node)
        raise self._fault(
            f"{culprit!r} is not allowed; a formula may use columns, arithmetic, C, I, center, scale, poly, "
            "bs, cr, cc, log, exp and simple NumPy functions such as np.sqrt"
        )

    def _refuse_wide(self, count: int) -> None:
        if count > MAX_COEFFICIENTS:
            raise self._fault(
                f"it makes {count:,} columns or more, and the limit is {MAX_COEFFICIENTS}; "
                "where times differ between subjects, use a trend such as --formula '1 + time'"
            )

    def evaluate(self, rows: pd.DataFrame, counts: Array) -> tuple[tuple[str, ...], Array, str]:
        """The names and values of X for distinct `rows`, and what transforms such as `center` learned.

        `counts` says how often each row occurs, which matters only to those transforms.
        """
        if not self._terms:
            return (), np.zeros((len(rows), 0)), ""
        rows = rows.copy()
        levels = {}
        for name in self.variables:
            if name in self.categorical or rows[name].dtype.kind != "f":
                levels[name] = rows[name].nunique()
                if rows[name].dtype.kind == "f" and (rows[name] % 1 == 0).all():
                    rows[name] = rows[name].astype(np.int64)  # C(time)[1], not C(time)[1.0]
        for term in self._terms:
            sizes = [levels.get(name, 2) - 1 for names, plain in term if plain for name in names]
            self._refuse_wide(math.prod(sizes))
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                basis = rows.loc[rows.index.repeat(counts)].reset_index(drop=True) if self._stateful else rows
                matrix = self._formula.get_model_matrix(basis, context={}, na_action="ignore", output="numpy")
                spec = matrix.model_spec
                values = np.asarray(
                    spec.get_model_matrix(rows, context={}) if self._stateful else matrix, float
                )
        except Exception as error:  # formulaic passes on whatever a transform raises
            raise self._fault((str(error) or type(error).__name__).splitlines()[0]) from None
        self._refuse_wide(values.shape[1])
        learned = _rounded(spec.transform_state) if self._stateful else ""
        return tuple(spec.column_names), np.ascontiguousarray(values), learned


def _rounded(state: Any) -> str:
    if isinstance(state, dict):
        return " ".join(f"{key}={_rounded(value)}" for key, value in state.items())
    if isinstance(state, list | tuple) or np.ndim(state):
        return ",".join(map(_rounded, state))
    return f"{state:.9g}" if np.asarray(state).dtype.kind == "f" else str(state)


def unidentified(designs: Iterable[Array], names: tuple[str, ...]) -> list[str]:
    """The coefficients that none of the subjects' designs, (rows, g) each, can tell from the others."""
    pending = np.ones(len(names), bool)
    for design in designs if names else ():
        lengths = np.linalg.norm(design, axis=0)
        _, singular, basis = np.linalg.svd(design / np.where(lengths > 0, lengths, 1), full_matrices=False)
        # A coefficient is identified where its unit vector lies in the row space.
        pending &= (basis[singular > 1e-11] ** 2).sum(axis=0) < 1 - 1e-9
        if not pending.any():
            break
    return [name for name, lacking in zip(names, pending, strict=True) if lacking]
