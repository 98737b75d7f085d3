"""What a job keeps of each fit, for the figures, the tables and the claims."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments.distances import Population
from ovb._workflow import Marginals, write_json

FILE = "outcomes.json"
MAIN_SHARE = 0.02  # of the subjects: a smaller cluster is not counted


@dataclass(frozen=True)
class Outcome:
    name: str
    labels: dict[str, Any]
    study: dict[str, Any]  # every option of the simulation, or the `data`, `subjects` and `grid` of a table
    metrics: dict[str, float]  # the run's, with `seconds`
    weights: list[float]  # of the clusters
    warnings: list[str]
    laws: dict[str, dict[str, list]]  # "found", and "truth" or "batch"; see `as_laws`
    curves: dict[str, list] = field(default_factory=dict)  # true and estimated walks, or fitted surfaces
    sizes: list[float] = field(default_factory=list)  # of the clusters, in subjects
    coefficients: list[str] = field(default_factory=list)
    stream: dict[str, Any] = field(default_factory=dict)  # the distances along the stream
    folder: str = ""  # within the job's
    graph: dict[str, Any] = field(default_factory=dict)  # the fit's neighbours, where not the simulation's

    def __getitem__(self, metric: str) -> float:
        return self.metrics.get(metric, math.nan)

    def law(self, which: str = "found") -> Marginals:
        return Marginals(**{key: np.array(value) for key, value in self.laws[which].items()})

    def population(self, which: str = "found") -> Population:
        walks = f"{which}.log_theta"
        return Population(self.law(which), self.law(walks) if walks in self.laws else None)

    @property
    def yardstick(self) -> str:
        """The law to draw the fit against. A user's table has no truth, and its batch fit only itself."""
        return next(name for name in ("truth", "batch", "found") if name in self.laws)

    @property
    def small_clusters(self) -> list[bool]:
        return [size <= MAIN_SHARE * self.study["subjects"] for size in self.sizes]

    @property
    def locations(self) -> int:
        return math.prod(self.study["grid"])

    @property
    def values(self) -> int:
        return self.study["subjects"] * self.study["visits"] * self.locations

    @property
    def study_title(self) -> str:
        return f"{self.study.get('data', 'synthetic')}, {self.study['model']} model, {self.size}"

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


def as_laws(populations: Mapping[str, Population]) -> dict[str, dict[str, list]]:
    return {
        name + suffix: {key: value.tolist() for key, value in asdict(law).items()}
        for name, population in populations.items()
        for suffix, law in zip(("", ".log_theta"), population, strict=True)
        if law is not None
    }
