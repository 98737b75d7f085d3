"""What a job keeps of each fit, for the figures, the tables and the claims."""

import json
import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ovb._workflow import Marginals, write_json

FILE = "outcomes.json"


@dataclass(frozen=True)
class Outcome:
    name: str
    labels: dict[str, Any]
    study: dict[str, Any]  # every option of the simulation
    metrics: dict[str, float]  # the run's, with `seconds`
    weights: list[float]  # of the clusters
    warnings: list[str]
    laws: dict[str, dict[str, list]]  # "found" and "truth"
    curves: dict[str, list] = field(default_factory=dict)  # true and estimated walks, or fitted surfaces

    def __getitem__(self, metric: str) -> float:
        return self.metrics.get(metric, math.nan)

    def law(self, which: str = "found") -> Marginals:
        return Marginals(**{key: np.array(value) for key, value in self.laws[which].items()})

    @property
    def locations(self) -> int:
        return math.prod(self.study["grid"])

    @property
    def values(self) -> int:
        return self.study["subjects"] * self.study["visits"] * self.locations

    @property
    def size(self) -> str:
        return f"n = {self.study['subjects']:,}" + (f", K = {self.locations:,}" * (self.locations > 1))


class Outcomes(list[Outcome]):
    @classmethod
    def read(cls, folders: Iterable[str | Path]) -> "Outcomes":
        texts = (Path(folder, FILE).read_text(encoding="utf-8") for folder in folders)
        return cls(Outcome(**entry) for text in texts for entry in json.loads(text))

    def write(self, folder: Path) -> None:
        write_json(folder / FILE, [asdict(each) for each in self])

    def where(self, **labels: Any) -> "Outcomes":
        return Outcomes(each for each in self if labels.items() <= each.labels.items())

    def one(self, **labels: Any) -> Outcome:
        (found,) = self.where(**labels)
        return found

    def having(self, label: str) -> "Outcomes":
        return Outcomes(each for each in self if label in each.labels)

    def levels(self, label: str) -> list[Any]:
        """The values of a label, in order of first appearance."""
        return list(dict.fromkeys(each.labels[label] for each in self.having(label)))

    def metric(self, name: str) -> np.ndarray:
        return np.array([each[name] for each in self])

    def table(self) -> pd.DataFrame:
        """A row for each fit."""
        labels = pd.DataFrame([each.labels for each in self], dtype=object)
        sizes = {"locations": [each.locations for each in self]}
        return labels.assign(**sizes).join(pd.DataFrame([each.metrics for each in self]))


def as_lists(law: Marginals) -> dict[str, list]:
    return {key: value.tolist() for key, value in asdict(law).items()}
