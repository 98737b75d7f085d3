"""A subject to its summary. `MODELS` lists the models, and `_terms.py` has their density.

A model is a latent term. `--plain` fits that term alone, as the paper does. By default visit effects, a noise
level for each subject and the outlier rule join it.
"""

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ovb.base._options import FitOptions


@dataclass(frozen=True)
class Configuration:
    """It stands for a model's class, but imports the numerical libraries only when it is used."""

    latent: str
    default_formula: str | None = None  # None is a coefficient for each visit

    def _term(self) -> Any:
        module, name = self.latent.split(".")
        return getattr(import_module(f"ovb.models.{module}"), name)

    def __getattr__(self, trait: str) -> Any:
        return getattr(self._term(), trait)

    def __call__(self, options: "FitOptions") -> Any:
        latent = self._term()(options)
        latent.default_formula = self.default_formula
        return latent if options.plain else latent.with_default_terms()


MODELS: dict[str, Any] = {  # a subclass of `Model` may be listed too
    "regression": Configuration("_terms.Latent"),
    "temporal": Configuration("_walks.Walks", default_formula="0"),
    "spatial": Configuration("_field.CarField"),
    "factor": Configuration("_factors.Factors", default_formula="1"),
}
