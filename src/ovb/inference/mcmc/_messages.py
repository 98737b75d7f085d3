"""What a subject's data say about its coefficients."""

from typing import NamedTuple

import numpy as np

from ovb._types import Array


class Messages(NamedTuple):
    """-2 log p(y | beta) = offset + [1, -d]' gram [1, -d], where d = beta - reference; one for each row."""

    gram: Array
    offset: Array

    def forms(self, deviations: Array) -> Array:
        """The quadratic forms at d."""
        vectors = np.concatenate([np.ones((len(deviations), 1)), -deviations], axis=1)
        return np.einsum("ia,iab,ib->i", vectors, self.gram, vectors)
