"""A claim of the paper, what we found, and the verdict that follows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import pandas as pd

REPRODUCED, DIFFERS, NEEDS_DATA, NO_VERDICT = "reproduced", "differs", "needs OAI data", "no verdict"
FASTER, SLOWER, BY_CHOICE = "faster", "slower", "matched by our choice"
# The verdicts for a rule that is met and one that is not. Only the first kind is evidence for the paper.
EVIDENCE, HARDWARE, CHOICE = (REPRODUCED, DIFFERS), (FASTER, SLOWER), (BY_CHOICE, DIFFERS)
COLUMNS = {"default": "default_recipe", "paper": "paper_recipe", "printed": "as_printed"}


@dataclass(frozen=True)
class Finding:
    text: str
    holds: bool | None  # None where only the OAI's data could tell
    size: str = ""
    obstacle: str = ""  # why there is no verdict, such as chains that failed their diagnostics


@dataclass(frozen=True)
class Claim:
    key: str
    section: str
    claim: str
    paper: str
    rule: str  # when the verdict is the first of `verdicts`
    check: Callable[[str], Finding]  # given a recipe
    printed: bool = False  # whether the printed equations are judged too
    note: str = ""
    verdicts: tuple[str, str] = EVIDENCE

    def outcome(self, finding: Finding | None) -> tuple[str, str]:
        """What was found, and the verdict."""
        if finding is None:
            return "", ""
        if finding.obstacle:
            return finding.obstacle, NO_VERDICT
        return finding.text, NEEDS_DATA if finding.holds is None else self.verdicts[not finding.holds]


def judge(claims: Iterable[Claim]) -> pd.DataFrame:
    """The content of claims.csv."""
    rows = []
    for claim in claims:
        row = {"id": claim.key, "section": claim.section, "claim": claim.claim, "paper": claim.paper}
        found = {name: claim.check(name) for name in COLUMNS if claim.printed or name != "printed"}
        for recipe, column in COLUMNS.items():
            row[column], row[f"{column}_verdict"] = claim.outcome(found.get(recipe))
        size = found["default"].size
        if claim.printed and found["printed"].size != size:
            size += f"; as printed, {found['printed'].size}"
        rows.append(row | {"rule": claim.rule, "our_size": size, "note": claim.note})
    return pd.DataFrame(rows)
