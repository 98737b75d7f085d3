"""The named parameters that all subjects share.

Each has a coordinate in which its log-likelihood is close to quadratic. Fits move in those coordinates.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ovb.base._types import Array
from ovb.models._priors import Priors

MAX_RHO_COORDINATE = -math.log(1e-5)  # beyond it, single precision cannot tell Q from a singular matrix


@dataclass(frozen=True)
class Parameter(ABC):
    name: str
    limits = (-math.inf, math.inf)  # of the coordinate

    @abstractmethod
    def value(self, coordinate: float) -> float: ...

    @abstractmethod
    def coordinate(self, value: float) -> float: ...

    @abstractmethod
    def prior_slope(self, coordinate: float, priors: Priors) -> tuple[float, float]:
        """The first derivative of the coordinate's log prior density, and minus the second."""


class Precision(Parameter):
    """A positive number, whose coordinate is its logarithm. `Priors` has its Gamma law under its name."""

    def value(self, coordinate: float) -> float:
        return math.exp(coordinate)

    def coordinate(self, value: float) -> float:
        return math.log(value)

    def law(self, priors: Priors) -> tuple[float, float]:
        return getattr(priors, self.name)

    def prior_slope(self, coordinate: float, priors: Priors) -> tuple[float, float]:
        shape, rate = self.law(priors)
        return shape - rate * math.exp(coordinate), rate * math.exp(coordinate)


class Correlation(Parameter):
    """Uniform on [0, 1) a priori. Its coordinate, -log(1 - value), serves near 0 and near 1 alike."""

    limits = (0.0, MAX_RHO_COORDINATE)

    def value(self, coordinate: float) -> float:
        return -math.expm1(-coordinate)

    def coordinate(self, value: float) -> float:
        return -math.log1p(-value)

    def prior_slope(self, coordinate: float, priors: Priors) -> tuple[float, float]:
        return -1.0, 0.0


NOISE = Precision("noise_precision")  # s, the paper's sigma^2
TAU = Precision("tau")
RHO = Correlation("rho")
FIELD_PARAMETERS = (NOISE, TAU, RHO)


@dataclass(frozen=True, eq=False)
class Shared(Mapping[str, float]):
    """A model's shared parameters at one point: `shared["tau"]` is a value."""

    parameters: tuple[Parameter, ...]
    coordinates: Array

    @classmethod
    def of(cls, parameters: tuple[Parameter, ...], values: Mapping[str, float]) -> "Shared":
        return cls(parameters, np.array([each.coordinate(values[each.name]) for each in parameters]))

    def at(self, coordinates: Array) -> "Shared":
        return Shared(self.parameters, coordinates)

    def with_values(self, **values: float) -> "Shared":
        pairs = zip(self.parameters, self.coordinates, strict=True)
        return self.at(np.array([p.coordinate(values[p.name]) if p.name in values else x for p, x in pairs]))

    def __getitem__(self, name: str) -> float:
        for axis, parameter in enumerate(self.parameters):
            if parameter.name == name:
                return parameter.value(self.coordinates[axis])
        raise KeyError(name)

    def __iter__(self) -> Iterator[str]:
        return (parameter.name for parameter in self.parameters)

    def __len__(self) -> int:
        return len(self.parameters)
