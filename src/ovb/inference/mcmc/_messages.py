"""What a subject's data say about its coefficients."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ovb.base._types import Array


class Messages(NamedTuple):
    """-2 log p(y | beta) = offset + [1, -d]' gram [1, -d], where d = beta - reference; one for each row."""

    gram: Array
    offset: Array

    def forms(self, deviations: Array) -> Array:
        """The quadratic forms at d."""
        vectors = np.concatenate([np.ones((len(deviations), 1)), -deviations], axis=1)
        return np.einsum("ia,iab,ib->i", vectors, self.gram, vectors)


class MessageSource(ABC):
    """All that the mixture knows of a model."""

    has_theta = False

    @abstractmethod
    def messages(self, subjects: Array, components: Array, thetas: Array) -> Messages:
        """Row p is for subject `subjects[p]`, if its theta were `thetas[components[p]]`."""

    def theta_guess(self, subjects: Array, groups: Array, count: int) -> tuple[Array, Array]:
        """The rough mean and SD of log theta for each of `count` groups, whatever the mixture's state."""
        raise NotImplementedError("this model has no theta")
