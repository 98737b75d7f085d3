"""Online variational Bayes for high-dimensional correlated data.

The names in `__all__` are the whole Python interface. They load on first use, so that `ovb --help` is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ovb._estimator import OnlineVB
    from ovb._reading import read_study
    from ovb.base._errors import InputError
    from ovb.forecasts._predict import predict
    from ovb.forecasts._validate import validate
    from ovb.runs._contrast import contrast
    from ovb.study._graph import Graph
    from ovb.study._subject import Subject

__version__ = "0.3.0"
__all__ = ["Graph", "InputError", "OnlineVB", "Subject", "contrast", "predict", "read_study", "validate"]

_HOMES = {
    "Graph": "ovb.study._graph",
    "InputError": "ovb.base._errors",
    "OnlineVB": "ovb._estimator",
    "Subject": "ovb.study._subject",
    "contrast": "ovb.runs._contrast",
    "predict": "ovb.forecasts._predict",
    "read_study": "ovb._reading",
    "validate": "ovb.forecasts._validate",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ovb' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
