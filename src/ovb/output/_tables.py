"""subjects.csv and predictive.csv."""

import numpy as np
import pandas as pd

from ovb._posterior import Posterior
from ovb._types import Array
from ovb.output._density import density_curve

Curves = dict[str, list[tuple[Array, Array]]]  # by group, (x, density) for each coefficient


def subjects_table(posterior: Posterior) -> pd.DataFrame:
    names = ["subject", "cluster", "probability"]
    columns = [posterior.subjects, posterior.membership.argmax(axis=1), posterior.membership.max(axis=1)]
    for place, name in enumerate(posterior.coefficients):
        while name in names or f"{name}_sd" in names:  # a covariate named, say, probability
            name += "_"
        names += [name, f"{name}_sd"]
        columns += [posterior.beta_mean[:, place], posterior.beta_sd[:, place]]
    return pd.DataFrame(dict(zip(names, columns, strict=True)))


def predictive_curves(posterior: Posterior) -> Curves:
    groups = sorted(posterior.predictive, key=lambda group: (group != "all", group))
    places = range(len(posterior.coefficients))
    return {
        group: [density_curve(posterior.predictive[group], place) for place in places] for group in groups
    }


def predictive_table(posterior: Posterior, curves: Curves) -> pd.DataFrame:
    keys = [(group, name) for group in curves for name in posterior.coefficients]
    points = [np.stack(curve, axis=1) for group in curves for curve in curves[group]]
    table = pd.DataFrame(keys, columns=["group", "coefficient"])
    table = table.loc[table.index.repeat([len(part) for part in points])].reset_index(drop=True)
    table[["x", "density"]] = np.concatenate([np.empty((0, 2)), *points])
    return table
