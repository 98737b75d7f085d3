"""The regression model, y_t = X_t beta + noise."""

import math

import numpy as np

from ovb.data._subject import Subject
from ovb.models._context import Context
from ovb.models._least_squares import least_squares
from ovb.models._summary import Summary


def summarise(subject: Subject, context: Context) -> Summary:
    fit = least_squares(subject)
    size, count = len(fit.beta), fit.observations
    parts = np.zeros((3, size, size + 1))
    parts[0, :, :size] = fit.gram
    along_noise = np.array([1.0, 0.0, 0.0])
    return Summary(
        origin=fit.beta,
        parts=parts,
        anchor=np.zeros(3),
        value=-0.5 * count * math.log(2 * math.pi),
        slope=0.5 * count * along_noise,
        misfit=fit.squares,
        direction=along_noise,
        curvature=np.zeros((3, 3)),
        degrees_of_freedom=count - fit.rank,
        observations=count,
        squares=fit.squares,
    )
