"""The paper's Table 1: do knees with OA have a higher median intensity?"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from ovb.base._errors import InputError
from ovb.data.tables._tables import read_table
from ovb.data.tables._writing import write_table
from ovb.knee._records import COMPARTMENTS, NO_OA, OA

_COLUMNS = ["compartment", "visit", "n_oa", "n_no_oa", "median_oa", "median_no_oa", "p_value"]


def compare_groups(medians: pd.DataFrame) -> pd.DataFrame:
    """One-sided Wilcoxon rank-sum tests on one median for each subject, with Holm's adjustment beside them.

    A compartment and visit at which one group has nobody gets no row.
    """
    rows = []
    for name in COMPARTMENTS:
        for visit, scans in medians.groupby("visit"):
            oa, no_oa = (scans.loc[scans["group"] == group, name].dropna() for group in (OA, NO_OA))
            if len(oa) and len(no_oa):
                p_value = stats.mannwhitneyu(oa, no_oa, alternative="greater").pvalue
                rows.append([name, visit, len(oa), len(no_oa), oa.median(), no_oa.median(), p_value])
    table = pd.DataFrame(rows, columns=_COLUMNS)
    ranked = table["p_value"].astype(float).fillna(1.0).sort_values()  # NaN if all values are equal
    table["p_value"] = ranked
    table["p_holm"] = (ranked * np.arange(len(ranked), 0, -1)).cummax().clip(upper=1)
    return table


def write_table1(medians: Path, path: Path, *, synthetic: bool) -> pd.DataFrame:
    frame = read_table(medians, ["subject", "visit", "group", *COMPARTMENTS])
    frame = frame.assign(**{name: pd.to_numeric(frame[name]) for name in ("visit", *COMPARTMENTS)})
    table = compare_groups(frame).assign(data="synthetic" if synthetic else "real")
    if table.empty:
        counts = [frame.loc[frame["group"] == group, "subject"].nunique() for group in (OA, NO_OA)]
        raise InputError(
            f"{medians}: no visit has both groups ({counts[0]} subjects with OA, {counts[1]} without); "
            "excluded.csv and qc.html say who was left out and why"
        )
    write_table(table, path, digits=4)
    return table
