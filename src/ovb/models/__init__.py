"""A subject to its summary. One file holds all that a model knows, and `MODELS` lists them."""

from collections import UserDict
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ovb.models._model import Model


class _Registry(UserDict[str, Any]):
    """Model classes by name. The names are known without importing the numerical libraries."""

    def __getitem__(self, name: str) -> "type[Model]":
        if isinstance(home := self.data[name], str):
            module, _, attribute = home.rpartition(".")
            self.data[name] = getattr(import_module(module), attribute)
        return self.data[name]


MODELS = _Registry(
    regression="ovb.models._regression.Regression",
    temporal="ovb.models._temporal.Temporal",
    spatial="ovb.models._spatial.Spatial",
    factor="ovb.models._factor.Factor",
)
