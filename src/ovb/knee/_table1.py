"""The paper's Table 1: do knees with OA have a higher median intensity?"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from ovb.base._errors import InputError
from ovb.data.tables._tables import read_table
from ovb.data.tables._writing import write_table
from ovb.knee._records import COMPARTMENTS, NO_OA, OA, PERSON, PLATES

_COLUMNS = ["compartment", "visit", "n_oa", "n_no_oa", "median_oa", "median_no_oa", "p_value"]


def _clustered_rank_sum(values: pd.Series, has_oa: pd.Series, people: pd.Series) -> float:
    """The one-sided p-value of the rank sum where a person may have two knees, in one group or in both.

    The centred rank sum is the sum over knees of (has_oa - its mean) (rank - its mean). People's parts of
    that sum are independent, and have mean 0 under the null, so Student's test applies to them.
    """
    ranks = values.rank()
    parts = ((has_oa - has_oa.mean()) * (ranks - ranks.mean())).groupby(people).sum()
    if not parts.std() > 0:
        return np.nan
    return float(stats.t.sf(parts.mean() / parts.sem(), len(parts) - 1))


def compare_groups(medians: pd.DataFrame) -> pd.DataFrame:
    """One-sided Wilcoxon rank-sum tests on one median for each subject, with Holm's adjustment beside them.

    A compartment and visit at which one group has nobody gets no row.
    """
    rows = []
    for name in (name for name in COMPARTMENTS | PLATES if name in medians):
        for visit, scans in medians.groupby("visit"):
            oa, no_oa = (scans.loc[scans["group"] == group, name].dropna() for group in (OA, NO_OA))
            if len(oa) and len(no_oa):
                knees = scans.loc[[*oa.index, *no_oa.index]]
                if PERSON in knees and knees[PERSON].duplicated().any():
                    p_value = _clustered_rank_sum(knees[name], knees["group"] == OA, knees[PERSON])
                else:
                    p_value = stats.mannwhitneyu(oa, no_oa, alternative="greater").pvalue
                rows.append([name, visit, len(oa), len(no_oa), oa.median(), no_oa.median(), p_value])
    table = pd.DataFrame(rows, columns=_COLUMNS)
    ranked = table["p_value"].astype(float).fillna(1.0).sort_values()  # NaN if all values are equal
    table["p_value"] = ranked
    table["p_holm"] = (ranked * np.arange(len(ranked), 0, -1)).cummax().clip(upper=1)
    return table


def write_table1(medians: Path, path: Path, *, synthetic: bool) -> pd.DataFrame:
    frame = read_table(medians, ["subject", "visit", "group", *COMPARTMENTS], [*PLATES, PERSON])
    numbers = [name for name in ("visit", *COMPARTMENTS, *PLATES) if name in frame]
    frame = frame.assign(**{name: pd.to_numeric(frame[name]) for name in numbers})
    table = compare_groups(frame).assign(data="synthetic" if synthetic else "real")
    if table.empty:
        counts = [frame.loc[frame["group"] == group, "subject"].nunique() for group in (OA, NO_OA)]
        raise InputError(
            f"{medians}: no visit has both groups ({counts[0]} subjects with OA, {counts[1]} without); "
            "excluded.csv and qc.html say who was left out and why"
        )
    write_table(table, path, digits=4)
    return table
