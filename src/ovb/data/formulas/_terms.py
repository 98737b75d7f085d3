"""A formula's text as terms: checked so that it can only compute columns, and means what it seems to."""

from __future__ import annotations

import ast
import copy
import math
import operator
import re
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

from ovb.base._errors import InputError

MAX_COEFFICIENTS = 256
_MAX_PRODUCTS = 100_000  # that formulaic may try while it expands one operator

_NUMBERS = "a number other than 0 or 1 is no term; write arithmetic inside I(...), as in I(time / 12)"
# formulaic's own words for these would lead to a rescaled term, or to its Python interface.
_REWORDED = {"Numeric literals": _NUMBERS, "numerical scaling": _NUMBERS, "`.` operator": "name each column"}
_FROM_R = {
    "factor": "C",
    "as.factor": "C",
    "pmin": "np.minimum",
    "pmax": "np.maximum",
    "sqrt": "np.sqrt",
    "abs": "np.abs",
    "ifelse": "np.where",
}
_STATEFUL = {"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"}  # these learn from the rows
_MATH = {"log", "log10", "log2", "exp", "exp2"}
_NUMPY = _MATH | {
    "log1p",
    "expm1",
    "sqrt",
    "square",
    "abs",
    "sign",
    "floor",
    "ceil",
    "sin",
    "cos",
    "tan",
    "tanh",
}
# How many arguments each takes. NumPy would write its result into one more.
_ELEMENTWISE = dict.fromkeys({"I", "exp10"} | _MATH | {f"np.{name}" for name in _NUMPY}, 1)
_ELEMENTWISE |= {"np.power": 2, "np.minimum": 2, "np.maximum": 2, "np.clip": 3, "np.where": 3}
_CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_CONTRASTS |= {f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")}
_KNOWN = {"C", "np.pi", "np.e"} | _STATEFUL | _CONTRASTS | set(_ELEMENTWISE)
_PLAIN = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Constant, ast.keyword)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.expr_context)
_ARITHMETIC: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def _check_operator(symbol: str, left: list[Any], right: list[Any]) -> None:
    """Refuse an operator on terms that reads as arithmetic and does nothing, or that would never end."""
    first, second = (" + ".join(map(str, side)) for side in (left, right))
    products = len(left) * len(right)
    if symbol in ("**", "^"):
        named = [str(term) for term in left if str(term) not in ("0", "1")]
        if not second.isdecimal() or not named:
            raise InputError(f"between terms, {symbol} takes a whole number; write arithmetic inside I(...)")
        if len(named) == 1 and int(second) != 1:
            raise InputError(
                f"between terms, {symbol} makes interactions, so the power would vanish; "
                f"write I({named[0]}**{second})"
            )
        products = len(left) ** min(int(second), _MAX_PRODUCTS.bit_length())
    elif symbol in ("*", ":") and products == 1 and first == second and first != "1":
        raise InputError(f"{first}{symbol}{first} is {first} alone, not its square; write I({first}**2)")
    elif symbol == "-" and not {*map(str, right)} <= {"0", "1"} and not set(left) & set(right):
        raise InputError(
            f"between terms, - removes a term, and {second} is not there; "
            f"to subtract, write I({left[-1] if left else 0} - {second})"
        )
    if symbol not in "+-" and products > (_MAX_PRODUCTS if symbol in ("**", "^") else MAX_COEFFICIENTS):
        raise InputError(f"it makes too many terms; the limit is {MAX_COEFFICIENTS} columns")


@cache
def _parser() -> Any:
    from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver

    def checked(plain: Any) -> Any:
        def to_terms(left: Any, right: Any) -> Any:
            _check_operator(plain.symbol, list(left), list(right))
            return plain.to_terms(left, right)

        wrapped = copy.copy(plain)
        wrapped._to_terms = to_terms
        return wrapped

    class Resolver(DefaultOperatorResolver):
        @property
        def operators(self) -> list[Any]:
            return [
                checked(one) if one.arity == 2 and not one.structural else one for one in super().operators
            ]

    return DefaultFormulaParser(operator_resolver=Resolver())


def parse_terms(text: str) -> list[Any]:
    """formulaic's terms. Errors give the cause alone."""
    from formulaic import Formula
    from formulaic.parser.algos import tokenize

    right = re.sub(r"^\s*y?\s*~", "", text)
    try:
        # formulaic's parser runs the calls to the left of a ~, before `Factor` could check them.
        operators = "".join(token.token for token in tokenize(right) if token.kind is token.Kind.OPERATOR)
        if "~" in operators or "|" in operators or not text.strip():
            raise InputError(
                "give one right-hand side, such as '1 + time'; lme4's y ~ sex * time + (time | subject) is "
                "--formula '1 + time' --fixed 'sex * time'"
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SyntaxWarning)
            return list(Formula(right, _parser=_parser()))
    except InputError:
        raise
    except Exception as error:  # formulaic's parser lets those of Python's own through
        cause = first_line(error)
        raise InputError(next((fix for start, fix in _REWORDED.items() if start in cause), cause)) from None


def first_line(error: BaseException) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0]


def _constant(node: ast.AST) -> float | None:
    """The value of arithmetic on numbers alone, in floats, since Python's whole numbers grow without end."""
    try:
        if isinstance(node, ast.Constant):
            return float(node.value) if isinstance(node.value, int | float) else None
        if isinstance(node, ast.Attribute):
            return {"np.pi": math.pi, "np.e": math.e}.get(ast.unparse(node))
        if not isinstance(node, ast.BinOp | ast.UnaryOp) or type(node.op) not in _ARITHMETIC:
            return None
        values = [_constant(part) for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)]
        value = None if None in values else _ARITHMETIC[type(node.op)](*values)
        if value is not None and not math.isfinite(value):
            raise OverflowError
    except (ArithmeticError, ValueError):
        raise InputError(f"{ast.unparse(node)[:60]} is not a finite number") from None
    return value


def _is_truth(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp):
        return isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor)
    return isinstance(node, ast.Compare) or (
        isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert)
    )


class Factor:
    """What one factor of a term reads.

    Attributes:
        variables: its columns.
        categorical: those inside `C()`.
        bare, plain: whether it is a column's name; and that, or `C()` of one.
        functions: those that it calls.
        stateful: whether it learns from the rows.
        compared: the (column, constant) pairs that it compares.
    """

    def __init__(self, factor: Any) -> None:
        self.text: str = factor.expr
        self.bare = factor.eval_method.value == "lookup"
        self.plain = self.bare or bool(re.fullmatch(r"C\((\w+|`[^`]*`)(,.*)?\)", self.text))
        self.variables: set[str] = {self.text} if self.bare else set()
        self.categorical: set[str] = set()
        self.functions: set[str] = set()
        self.stateful = False
        self.compared: list[tuple[str, Any]] = []
        if factor.eval_method.value == "python":
            quoted = re.findall(r"`([^`]*)`", self.text)
            if any(set(name) & set("'\"\\#") for name in quoted):
                raise InputError("a name in backticks cannot hold a quotation mark, backslash or #")
            self._aliases = {f"_quoted{place}": name for place, name in enumerate(quoted)}
            code = self.text
            for alias, name in self._aliases.items():
                code = code.replace(f"`{name}`", f" {alias} ", 1)
            try:
                self.variables = self._columns(ast.parse(code.strip(), mode="eval").body)
            except (SyntaxError, RecursionError):
                raise InputError(f"cannot read {self.text!r}") from None

    def _columns(self, node: ast.AST) -> set[str]:
        """The columns under `node`, which may hold only arithmetic and the known functions."""
        if isinstance(node, ast.keyword) and ast.unparse(node.value) in ("TRUE", "FALSE"):
            raise InputError(f"in {self.text}, write {node.arg}={ast.unparse(node.value).title()}")
        if isinstance(node, ast.Name):
            return set() if node.id in _CONTRASTS else {self._aliases.get(node.id, node.id)}
        if isinstance(node, _OPERATORS) or (isinstance(node, ast.Attribute) and ast.unparse(node) in _KNOWN):
            return set()
        if isinstance(node, ast.Call) and (function := ast.unparse(node.func)) in _KNOWN:
            found = set().union(*map(self._columns, [*node.args, *node.keywords]))
            self.functions.add(function)
            self.stateful |= function in _STATEFUL
            self.categorical |= found if function == "C" else set()
            self._check_call(function, node)
            return found
        if isinstance(node, _PLAIN):
            found = set().union(*map(self._columns, ast.iter_child_nodes(node)))
            if isinstance(node, ast.BinOp):
                self._check_arithmetic(node, found)
            if isinstance(node, ast.Compare):
                self._check_comparison(node, found)
            return found
        culprit = ast.unparse(node.func if isinstance(node, ast.Call) else node)
        if culprit == "ns" and isinstance(node, ast.Call):
            # R's natural spline leaves out the constant, which cr holds unless it is centred.
            arguments = ", ".join(map(ast.unparse, [*node.args, *node.keywords]))
            for alias, name in self._aliases.items():
                arguments = arguments.replace(alias, f"`{name}`")
            raise InputError(f"'ns' is not allowed; write cr({arguments}, constraints='center') in its place")
        if culprit in _FROM_R:
            raise InputError(f"{culprit!r} is not allowed; write {_FROM_R[culprit]} in its place")
        raise InputError(
            f"{culprit!r} is not allowed; a formula may use columns, arithmetic, C, I, center, scale, poly, "
            "bs, cr, cc, log, exp and simple NumPy functions such as np.sqrt"
        )

    def _check_call(self, function: str, node: ast.Call) -> None:
        words = {word.arg: word.value for word in node.keywords}
        count = _ELEMENTWISE.get(function)
        if count and (len(node.args) > count or words.keys() & {"out", "where"}):
            raise InputError(f"{function} takes {count} argument(s) in {self.text}")
        if "Treatment" in map(ast.unparse, node.args):
            raise InputError(f"in {self.text}, write Treatment(), or name the reference as in Treatment('B')")
        words_given = any(isinstance(one, ast.Constant) and isinstance(one.value, str) for one in node.args)
        if function == "np.where" and words_given and not self.text.startswith("C("):
            raise InputError(f"{self.text} gives text; write C({self.text})")
        if function in _STATEFUL - {"center", "scale", "standardize"}:
            sizes = [*node.args[1:2], *node.args[3:4] * (function == "bs")]
            for size in [*sizes, *(words[name] for name in ("df", "degree") if name in words)]:
                value = _constant(size)
                if value is None and not isinstance(size, ast.Constant):
                    raise InputError(f"{function} needs a plain number, not {ast.unparse(size)}")
                if (value or 0) > MAX_COEFFICIENTS:
                    raise InputError(f"{function} would make more than {MAX_COEFFICIENTS} columns")

    def _check_comparison(self, node: ast.Compare, columns: set[str]) -> None:
        if len(node.ops) > 1:
            raise InputError(f"in {self.text}, join two comparisons with &, as in I((0 < time) & (time < 6))")
        if isinstance(node.ops[0], ast.In | ast.NotIn | ast.Is | ast.IsNot):
            raise InputError(f"in {self.text}, compare with == or !=, and join comparisons with |")
        for one, other in ((node.left, node.comparators[0]), (node.comparators[0], node.left)):
            if isinstance(one, ast.Name) and isinstance(other, ast.Constant) and columns:
                self.compared.append((next(iter(columns)), other.value))

    def _check_arithmetic(self, node: ast.BinOp, columns: set[str]) -> None:
        sides = (node.left, node.right)
        truths = all(map(_is_truth, sides))
        if isinstance(node.op, ast.BitXor) and not truths:
            raise InputError(f"^ is not a power in {self.text}; write {self.text.replace('^', '**')}")
        if isinstance(node.op, ast.Add) and truths:
            raise InputError(
                f"in {self.text}, + between comparisons means 'or'; put 1 * before each to count"
            )
        if isinstance(node.op, ast.LShift | ast.RShift | ast.MatMult):
            raise InputError(f"<<, >> and @ are not allowed, as in {self.text}")
        for side in sides:
            while isinstance(side, ast.Call) and ast.unparse(side.func) == "I" and side.args:
                side = side.args[0]
            text = isinstance(side, ast.Constant) and _constant(side) is None
            if text or isinstance(side, ast.List | ast.Tuple):
                raise InputError(f"arithmetic needs numbers, not {ast.unparse(side)}")
        if not columns and _constant(node) is None and isinstance(node.op, ast.Pow):
            raise InputError(f"write {ast.unparse(node)[:60]} as a number")
