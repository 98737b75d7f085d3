"""Which processed scans can be trusted, and so which subjects stay."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from ovb.knee._cohort import lacking_visits
from ovb.knee._records import COMPARTMENTS, Exclusion, Knee, Measured
from ovb.knee._settings import CheckSettings

_SCALE_JUMP = 3.0


@dataclass
class Verdict:
    knee: Knee
    folder: Path  # where its files' names start
    flags: dict[int, list[str]]  # by visit
    used: list[Measured]  # empty if the subject is left out
    excluded: list[Exclusion]

    @property
    def doubtful(self) -> bool:
        return bool(self.excluded or any(self.flags.values()))


def _jumps(scan: Measured, baseline: Measured, limit: float) -> list[str]:
    """Changes of the medians since baseline. A scanner's gain moves all three, and wrong labels only one."""
    ratios = {
        name: value / baseline.medians[name]
        for name, value in scan.medians.items()
        if name in COMPARTMENTS and baseline.medians.get(name)
    }
    if not ratios:
        return []
    common = median(ratios.values())
    if min(ratios.values()) > _SCALE_JUMP or max(ratios.values()) < 1 / _SCALE_JUMP:
        return [f"another intensity scale: every compartment is about {common:.2g} times the baseline's"]
    return [
        f"the {name}'s median jumps to {ratio:.2f} times the baseline's, against {common:.2f} for the"
        " middle compartment"
        for name, ratio in ratios.items()
        if not common / limit <= ratio <= common * limit
    ]


def flag_scan(scan: Measured, baseline: Measured, checks: CheckSettings) -> list[str]:
    """What is implausible about one processed scan."""
    flags = []
    for name, volume in scan.volumes.items():
        low, high = getattr(checks, name)
        if not low <= volume <= high:
            flags.append(f"implausible {name} volume: {volume:.1f} cm³, outside {low:g} to {high:g}")
    if scan.plateau is not None and not checks.plateau[0] <= scan.plateau <= checks.plateau[1]:
        low, high = checks.plateau
        flags.append(
            f"a bone lacks a piece or leaks: the tibia's end has {scan.plateau:.2f} of the femur's"
            f" cross-section, outside {low:g} to {high:g}"
        )
    if scan.correlation is not None and scan.correlation < checks.correlation:
        flags.append(f"failed registration: correlation {scan.correlation:.2f}, under {checks.correlation:g}")
    if scan.rotation is not None and scan.rotation > checks.rotation:
        flags.append(f"failed registration: turned {scan.rotation:.0f} degrees, over {checks.rotation:g}")
    if scan.coverage < checks.coverage:
        flags.append(f"only {scan.coverage:.0%} of the baseline's labelled voxels have a value")
    flags += [f"no {name} in the slices analysed" for name in baseline.volumes if name not in scan.medians]
    return flags or _jumps(scan, baseline, checks.jump)


def judge(knee: Knee, folder: Path, visits: Sequence[int], complete: bool, checks: CheckSettings) -> Verdict:
    """Drop failed and flagged scans, and the subject too if what remains is not enough."""
    readable = [scan for scan in knee.visits if not scan.error]
    flags = {scan.scan.visit: flag_scan(scan, readable[0], checks) for scan in readable}
    used, excluded = [], []
    for scan in knee.visits:
        visit = scan.scan.visit
        overruled = not knee.names.isdisjoint(checks.keep) and scan.medians
        if scan.error or (flags[visit] and not overruled):
            stage, reason = ("preprocess", scan.error) if scan.error else ("check", "; ".join(flags[visit]))
            excluded.append(Exclusion(subject=knee.subject, visit=visit, stage=stage, reason=reason))
        else:
            used.append(scan)
    if not knee.names.isdisjoint(checks.exclude):
        reason = "named in knee.checks.exclude"
    elif readable and readable[0] not in used:
        reason = "the scan that gives every visit its labels is flagged"
    else:
        lacking = lacking_visits([scan.scan.visit for scan in used], visits, complete)
        reason = lacking and f"no usable scan at {lacking}"
    if reason:
        used = []
        excluded.append(Exclusion(subject=knee.subject, stage="check", reason=reason))
    return Verdict(knee, folder, flags, used, excluded)
