"""The tables of one fit."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ovb.base._types import Array
from ovb.output._density import density_curve
from ovb.population._effects import CONTRAST, LOG_THETA, Effect, JointTest
from ovb.posterior._posterior import Posterior

Curves = dict[str, list[tuple[Array, Array]]]  # by group, (x, density) for each coefficient

MAX_PANELS = 12  # coefficients or terms that a figure or a page's table shows
_SCORE = re.compile(r"(level|change) pattern \d+")


class Term(NamedTuple):
    """The effects of one term."""

    name: str
    means: list[Effect]  # the population's and the groups'; none for a fixed term
    contrasts: list[Effect]  # differences between groups, or a fixed term's coefficient


def is_contrast(row: Effect, groups: Collection[str | None]) -> bool:
    """Whether --contrast asked for the row."""
    return row.group == CONTRAST and CONTRAST not in groups


def effects_by_term(posterior: Posterior) -> list[Term]:
    """The effects to show, in order. Each row that --contrast asked for is a term of its own.

    Patterns' scores are centred, so their means over everyone say nothing, and are left out.
    """
    telling = [row for row in posterior.effects if not (row.group == "all" and _SCORE.fullmatch(row.term))]
    terms: dict[tuple[str, bool], Term] = {}
    own = {*posterior.coefficients, LOG_THETA}
    populations = {"all", *posterior.groups}
    for row in telling or posterior.effects:
        term = terms.setdefault((row.term, is_contrast(row, populations)), Term(row.term, [], []))
        (term.means if row.term in own and row.group in populations else term.contrasts).append(row)
    return list(terms.values())


def subject_estimates(
    subjects: Sequence[str],
    coefficients: Sequence[str],
    membership: Array,
    means: Array,
    sds: Array,
    noise_sd: Array | float,
    own: Array | None,
) -> pd.DataFrame:
    """Each subject's most probable cluster, coefficients with SDs, noise level, and `Posterior.own`."""
    names = ["subject", "cluster", "probability"]
    columns = [subjects, membership.argmax(axis=1), membership.max(axis=1)]
    for place, name in enumerate(coefficients):
        while {name, f"{name}_sd"} & {*names, "noise_sd"}:  # a covariate named, say, probability
            name += "_"
        names += [name, f"{name}_sd"]
        columns += [means[:, place], sds[:, place]]
    table = pd.DataFrame(dict(zip(names, columns, strict=True))).assign(noise_sd=noise_sd)
    own = np.full((3, *means.shape), np.nan) if own is None else own
    unshrunk = {
        name + suffix + "_" * (name + suffix in names): values[:, place]
        for place, name in enumerate(names[3::2])
        for suffix, values in zip(("_own", "_own_se", "_p"), own, strict=True)
    }
    return table.join(pd.DataFrame(unshrunk, table.index))


def subjects_table(posterior: Posterior) -> pd.DataFrame:
    common = posterior.shared["noise_precision"].mean ** -0.5
    return subject_estimates(
        posterior.subjects,
        posterior.coefficients,
        posterior.membership,
        posterior.beta_mean,
        posterior.beta_sd,
        common if posterior.noise_sd is None else posterior.noise_sd,
        posterior.own,
    )


def clusters_by_group(posterior: Posterior) -> pd.DataFrame:
    """Each group's expected number of `subjects` in each cluster, and their `share` of the group."""
    codes, groups = pd.factorize(np.array(posterior.groups, object), sort=True)
    sizes = np.stack([np.bincount(codes + 1, column)[1:] for column in posterior.membership.T], axis=1)
    clusters = len(posterior.clusters)
    return pd.DataFrame(
        {
            "group": np.repeat(groups, clusters),
            "cluster": np.tile(np.arange(clusters), len(groups)),
            "subjects": sizes.ravel(),
            "share": (sizes / np.bincount(codes + 1)[1:, None]).ravel(),
        }
    )


def predictive_curves(posterior: Posterior) -> Curves:
    """A curve is empty where the group's data cannot estimate the coefficient."""
    nothing = np.empty(0), np.empty(0)
    return {
        group: [
            density_curve(posterior.predictive[group], place) if known else nothing
            for place, known in enumerate(posterior.has_density(group))
        ]
        for group in sorted(posterior.predictive, key=lambda group: (group != "all", group))
    }


def predictive_table(posterior: Posterior, curves: Curves) -> pd.DataFrame:
    keys = [(group, name) for group in curves for name in posterior.coefficients]
    points = [np.stack(curve, axis=1) for group in curves for curve in curves[group]]
    table = pd.DataFrame(keys, columns=["group", "coefficient"])
    table = table.loc[table.index.repeat([len(part) for part in points])].reset_index(drop=True)
    table[["x", "density"]] = np.concatenate([np.empty((0, 2)), *points])
    return table


def posterior_tables(posterior: Posterior, curves: Curves | None = None) -> dict[str, pd.DataFrame]:
    """Every table that this fit has, by file name. Pass `predictive_curves` if they are at hand.

    effects.csv and tests.csv have no rows where the method gives no effects, or the data identify none.
    """
    tables = {
        "effects.csv": pd.DataFrame(posterior.effects, columns=Effect._fields).astype({"df": float}),
        "tests.csv": pd.DataFrame(posterior.tests, columns=JointTest._fields),
        "subjects.csv": subjects_table(posterior),
        "predictive.csv": predictive_table(posterior, curves or predictive_curves(posterior)),
    }
    if any(group is not None for group in posterior.groups):
        tables["clusters-by-group.csv"] = clusters_by_group(posterior)
    return tables
