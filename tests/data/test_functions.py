"""Every function that a formula may use, against the standard library, SciPy and R's contrasts."""

import math
import statistics

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline, CubicSpline

from ovb.data.formulas import _terms
from ovb.data.formulas._formula import DesignFormula

X = [0.3, 0.5, 1.0, 1.6, 2.2, 2.5, 3.1, 4.0]
SCALAR = {name: getattr(math, name) for name in _terms._NUMPY if hasattr(math, name)}
SCALAR |= {"abs": abs, "square": lambda x: x * x, "sign": lambda x: math.copysign(1, x)}
EXPECTED = {f"np.{name}(x)": function for name, function in SCALAR.items()}
EXPECTED |= {f"{name}(x)": SCALAR[name] for name in _terms._MATH}
EXPECTED |= {
    "exp10(x)": lambda x: 10**x,
    "np.power(x, 3)": lambda x: x**3,
    "np.minimum(x, 2)": lambda x: min(x, 2),
    "np.maximum(x, 2)": lambda x: max(x, 2),
    "np.clip(x, 1, 3)": lambda x: min(max(x, 1), 3),
    "np.where(x > 2, x, 0)": lambda x: x * (x > 2),
    "I(np.pi * x + np.e)": lambda x: math.pi * x + math.e,
    "center(x)": lambda x: x - statistics.mean(X),
    "scale(x)": lambda x: (x - statistics.mean(X)) / statistics.stdev(X),
    "standardize(x)": lambda x: (x - statistics.mean(X)) / statistics.pstdev(X),
}
KNOTS = np.quantile(X, [0, 1 / 3, 2 / 3, 1])
NATURAL = CubicSpline(KNOTS, np.eye(4), bc_type="natural")(X)
ORTHOGONAL = np.linalg.qr(np.vander(X, 3, increasing=True))
BASES = {
    "poly(x, 2)": (ORTHOGONAL.Q * np.sign(np.diag(ORTHOGONAL.R)))[:, 1:],
    "bs(x, df=5)": BSpline.design_matrix(X, [*X[:1] * 3, *KNOTS, *X[-1:] * 3], 3).toarray()[:, 1:],
    "cr(x, df=4)": NATURAL,
    "cs(x, df=4)": NATURAL,
    "cc(x, df=3)": CubicSpline(KNOTS, np.eye(3)[[0, 1, 2, 0]], bc_type="periodic")(X),
}
CONTRASTS = {
    "treatment": [[0, 0], [1, 0], [0, 1]],
    "SAS": [[1, 0], [0, 1], [0, 0]],
    "sum": [[1, 0], [0, 1], [-1, -1]],
    "helmert": [[-1, -1], [1, -1], [0, 2]],
    "diff": np.array([[-2, -1], [1, -1], [1, 2]]) / 3,
    "poly": np.array([[-1, 1], [0, -2], [1, 1]]) / np.sqrt([2, 6]),
}
CONTRASTS = {f"contr.{name}": rows for name, rows in CONTRASTS.items()} | {
    f"{name.title()}()": rows for name, rows in CONTRASTS.items() if name != "SAS"
}


def columns(term, values):
    return DesignFormula(term).evaluate(pd.DataFrame({"x": values}), np.ones(len(values), int)).values[:, 1:]


def test_each_function_computes_what_its_name_says():
    for term, function in EXPECTED.items():
        np.testing.assert_allclose(columns(term, X)[:, 0], list(map(function, X)), err_msg=term)
    for term, basis in BASES.items():
        np.testing.assert_allclose(columns(term, X), basis, atol=1e-12, err_msg=term)
    for name, rows in CONTRASTS.items():
        np.testing.assert_allclose(columns(f"C(x, {name})", [1.0, 2, 3]), rows, atol=1e-12, err_msg=name)
    tested = {term.partition("(")[0] for term in [*EXPECTED, *BASES, *CONTRASTS]}
    assert tested | {"C", "np.pi", "np.e"} == _terms._KNOWN
