"""The table, figure and claims of the paper's section 6. A synthetic cohort is shown, and decides nothing."""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks

from experiments.knee_study import cell_of
from experiments.verdicts import Claim, Finding
from ovb.knee._steps import NO_OA, OA

LEVEL = 0.05
DIFFERENT = 0.10  # total variation
SUBGROUP = 0.05
VISITS = (0, 12, 24, 36)
# Median with OA, median without, and the one-sided p-value, at each visit.
TABLE1 = {
    "femur": [(0.678, 0.669, 0.20), (0.723, 0.704, 0.14), (0.830, 0.759, 0.20), (0.998, 1.017, 0.43)],
    "tibia": [(0.770, 0.749, 0.26), (0.767, 0.741, 0.14), (0.893, 0.828, 0.03), (1.092, 1.031, 0.02)],
    "cartilage": [(2.310, 2.232, 0.22), (2.424, 2.336, 0.30), (2.676, 2.591, 0.08), (3.276, 3.058, 0.01)],
}
CELLS = [(name, visit) for name in TABLE1 for visit in VISITS]
PAPER = {(name, visit): TABLE1[name][VISITS.index(visit)] for name, visit in CELLS}
Cell = tuple[str, int]


class NotMeasured(Exception):
    """The cohort lacks a visit, a compartment or a group that a claim is about."""


@dataclass(frozen=True)
class Knee:
    cohort: dict[str, Any]
    table: dict[Cell, tuple[float, float, float]]
    predictive: dict[str, pd.DataFrame]  # by recipe

    @classmethod
    def read(cls, folder: Path, fits: dict[str, Path]) -> Self:
        rows = pd.read_csv(folder / "table1.csv").itertuples()
        return cls(
            json.loads((folder / "cohort.json").read_text(encoding="utf-8")),
            {(row.compartment, row.visit): (row.median_oa, row.median_no_oa, row.p_value) for row in rows},
            {recipe: pd.read_csv(fit / "predictive.csv") for recipe, fit in fits.items()},
        )

    def row(self, cell: Cell) -> tuple[float, float, float]:
        if cell not in self.table:
            raise NotMeasured
        return self.table[cell]

    def gap(self, *cell: Any) -> float:
        return self.row(cell)[0] - self.row(cell)[1]

    def masses(self, recipe: str, cell: Cell) -> tuple[np.ndarray, np.ndarray]:
        """The predictive mass with OA and without, on one even grid, smoothed over a hundredth of it."""
        table = self.predictive[recipe]
        names = [name for name in table["coefficient"].unique() if cell_of(name) == cell]
        curves = [table[table["coefficient"].isin(names) & (table["group"] == g)] for g in (OA, NO_OA)]
        if any(curve.empty for curve in curves):
            raise NotMeasured
        below = [(cumulative_trapezoid(c["density"], c["x"], initial=0), c["x"].to_numpy()) for c in curves]
        ends = np.array([np.interp([0.01, 0.99], *each) for each in below])
        low, high = ends.min(), ends.max()
        edges = np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), 401)
        first, second = (gaussian_filter1d(np.diff(np.interp(edges, x, cdf)), 4) for cdf, x in below)
        return first, second


def mode_count(mass: np.ndarray) -> int:
    return len(find_peaks(np.pad(mass, 1), prominence=0.05 * mass.max())[0])


def cartilage_modes(knee: Knee) -> dict[int, int]:
    """By visit, the number of modes in the default fit's density with OA."""
    modes = {}
    for name, visit in knee.table:
        with suppress(NotMeasured):
            modes |= (
                {visit: mode_count(knee.masses("default", (name, visit))[0])} if name == "cartilage" else {}
            )
    return modes


def _listed(cells: list[Cell]) -> str:
    return ", ".join(f"{name} {visit}" for name, visit in cells) or "none"


def _cohort(knee: Knee) -> Iterator[Claim]:
    def count(ours: int, paper: int, recipe: str) -> Finding:
        return Finding(str(ours), ours == paper)

    def unknown(recipe: str) -> Finding:
        return Finding("not measured", None)

    rule, note = "the counts are equal", "The paper does not say which subjects it took."
    counted = {
        "subjects": ("Subjects with images at all four visits", knee.cohort["subjects"], 131),
        "no_oa": ("Subjects with neither X-ray signs nor later pain", knee.cohort["groups"][NO_OA], 13),
    }
    for key, (claim, ours, paper) in counted.items():
        yield Claim(f"knee.{key}", "6", claim, str(paper), rule, partial(count, ours, paper), note=note)
    described = {
        "x_ray": ("Subjects with X-ray signs at baseline, and those of them without later pain", "81 and 9"),
        "oai": ("The OAI's participants", "4,796, aged 45 to 79"),
        "scans": ("The DESS scans", "384 x 384 x 160, at 0.365 x 0.365 x 0.7 mm; TR 16.3 ms, TE 4.7 ms"),
        "multimodal": ("The subjects' intensities within a visit and compartment", "multimodal"),
    }
    rule = "it describes the paper's own sample, and no rule here can judge it"
    for key, (claim, paper) in described.items():
        yield Claim(f"knee.{key}", "6", claim, paper, rule, unknown)


def _table(knee: Knee) -> Iterator[Claim]:
    form = "{:.3f} against {:.3f}, p = {:.2g}".format

    def row(cell: Cell, recipe: str) -> Finding:
        ours, paper = knee.row(cell), PAPER[cell]
        sides = [(first > second, p_value < LEVEL) for first, second, p_value in (ours, paper)]
        return Finding(form(*ours), sides[0] == sides[1])

    def significant(recipe: str) -> Finding:
        found = [cell for cell in CELLS if knee.row(cell)[2] < LEVEL]
        claimed = {(name, visit) for name in ("tibia", "cartilage") for visit in (24, 36)}
        return Finding(f"significant: {_listed(found)}", claimed <= set(found))

    def growing(recipe: str) -> Finding:
        found = [name for name in TABLE1 if knee.gap(name, 36) > knee.gap(name, 0)]
        return Finding(f"larger in: {', '.join(found) or 'none'}", len(found) == 3)

    def largest(recipe: str) -> Finding:
        gaps = {name: np.mean([knee.gap(name, visit) for visit in VISITS]) for name in TABLE1}
        return Finding(f"largest in {max(gaps, key=gaps.get)}", max(gaps, key=gaps.get) == "cartilage")

    rule = f"the difference has the paper's sign, and p is on the same side of {LEVEL}"
    for name, visit in CELLS:
        claim, check = f"Table 1: {name} at month {visit}, OA against no OA", partial(row, (name, visit))
        yield Claim(f"table1.{name}_{visit}", "6", claim, form(*PAPER[name, visit]), rule, check)
    yield Claim(
        *("knee.significant", "6", "Significant differences", "tibia and cartilage, at 24 and 36 months"),
        *(f"all four have p under {LEVEL}", significant),
        note="The paper's own Table 1 contradicts this: cartilage at 24 months has p = 0.08.",
    )
    yield Claim(
        *("knee.growing", "6", "The difference at 36 months against baseline", "larger in all compartments"),
        *("OA minus no OA is larger at 36 months in all three", growing),
        note="The paper's own Table 1 contradicts this: the femur's difference at 36 months is negative "
        "(0.998 against 1.017), and positive at baseline.",
    )
    claim, rule = "The difference by compartment", "its mean over the visits is largest in cartilage"
    yield Claim("knee.largest", "6", claim, "largest in cartilage", rule, largest)


def _figure(knee: Knee) -> Iterator[Claim]:
    def shapes(recipe: str) -> Finding:
        value = np.mean([np.abs(np.subtract(*knee.masses(recipe, cell))).sum() / 2 for cell in CELLS])
        return Finding(f"total variation {value:.2f}", value > DIFFERENT)

    def modes(recipe: str) -> Finding:
        count = sum(mode_count(knee.masses(recipe, cell)[0]) in (2, 3) for cell in CELLS)
        return Finding(f"2 or 3 modes in {count} of 12 panels", count > 6)

    def shifted(recipe: str) -> Finding:
        right = [cell for cell in CELLS if np.greater(*np.argmax(knee.masses(recipe, cell), axis=1))]
        most = [sum(visit == month for _, visit in right) >= 2 for month in (12, 24, 36)]
        return Finding(f"to the right in: {_listed(right)}", most == [False, True, True])

    def lower(recipe: str) -> Finding:
        shares = []
        for cell in (("femur", 36), ("cartilage", 12), ("cartilage", 36)):
            oa, no_oa = knee.masses(recipe, cell)
            shares.append(oa[no_oa.cumsum() < 0.01].sum())
        return Finding(", ".join(f"{share:.0%}" for share in shares), min(shares) >= SUBGROUP)

    rule = f"the mean total variation between the groups is over {DIFFERENT}"
    yield Claim(
        "figure9.shapes", "6", "Figure 9: shapes and spreads, OA against no OA", "different", rule, shapes
    )
    rule = "most panels have 2 or 3 modes whose prominence is 5% of the highest"
    yield Claim("figure9.modes", "6", "Figure 9: the densities with OA", "bimodal or trimodal", rule, modes)
    paper = "to the right at 24 and 36 months, not at 12"
    rule = "it lies right of the other group's in most compartments at 24 and 36 months, and not at 12"
    yield Claim("figure9.shift", "6", "Figure 9: the main mode with OA", paper, rule, shifted)
    paper = "femur at 36 months, cartilage at 12 and 36"
    rule = f"in all three, {SUBGROUP:.0%} of the OA density lies below the other group's first percentile"
    yield Claim("figure9.lower", "6", "Figure 9: a subgroup with OA and low intensity", paper, rule, lower)


def knee_claims(knee: Knee) -> Iterator[Claim]:
    synthetic = knee.cohort["synthetic"]
    size = f"{knee.cohort['subjects']} {'synthetic ' * synthetic}subjects"

    def guarded(check: Callable[[str], Finding], recipe: str) -> Finding:
        try:
            found = check(recipe)
        except NotMeasured:
            return Finding("not in this cohort", None, size)
        if synthetic and found.holds is not None:
            return Finding(f"synthetic: {found.text}", None, size)
        return replace(found, size=size)

    for claim in (*_cohort(knee), *_table(knee), *_figure(knee)):
        yield replace(claim, check=partial(guarded, claim.check))
