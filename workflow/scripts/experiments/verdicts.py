"""A claim of the paper, what we found, and the verdict that follows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import pandas as pd

REPRODUCED, DIFFERS, NEEDS_DATA = "reproduced", "differs", "needs OAI data"
COLUMNS = {"default": "default_recipe", "paper": "paper_recipe", "printed": "as_printed"}


@dataclass(frozen=True)
class Finding:
    text: str
    holds: bool | None  # None where only the OAI's data could tell
    size: str = ""

    @property
    def verdict(self) -> str:
        return NEEDS_DATA if self.holds is None else REPRODUCED if self.holds else DIFFERS


@dataclass(frozen=True)
class Claim:
    key: str
    section: str
    claim: str
    paper: str
    rule: str  # when the verdict is "reproduced"
    check: Callable[[str], Finding]  # given a recipe
    printed: bool = False  # whether the printed equations are judged too
    note: str = ""


def judge(claims: Iterable[Claim]) -> pd.DataFrame:
    """The content of claims.csv."""
    rows = []
    for claim in claims:
        row = {"id": claim.key, "section": claim.section, "claim": claim.claim, "paper": claim.paper}
        found = {name: claim.check(name) for name in COLUMNS if claim.printed or name != "printed"}
        for recipe, column in COLUMNS.items():
            finding = found.get(recipe)
            row[column] = finding.text if finding else ""
            row[f"{column}_verdict"] = finding.verdict if finding else ""
        size = found["default"].size
        if claim.printed and found["printed"].size != size:
            size += f"; as printed, {found['printed'].size}"
        rows.append(row | {"rule": claim.rule, "our_size": size, "note": claim.note})
    return pd.DataFrame(rows)
