"""A study on disk, fitted whole or in shards. Each step but the last leaves a state, and the time it took."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ovb._run import parse_settings, run_fit
from ovb._shards import fit_shard, merge_shards, warm_start
from ovb.data._study import open_study
from ovb.data._tables import write_table
from ovb.output._record import Run, peak_memory, timed
from ovb.output._result import write_result

TAGS = {"experiment": "study"}
STATE, COST = "state.npz", "cost.json"


class StudyFit:
    def __init__(self, data: Path, settings: Mapping[str, Any], threads: int, *, synthetic: bool) -> None:
        self._data, self._settings, self._threads = data, {**settings, "threads": threads}, threads
        self._estimator, self._reading, self._running = parse_settings(self._settings)
        self._name = "simulated study" if synthetic else data.name

    def _subjects(self) -> Any:
        return open_study(self._data, self._settings["model"], self._reading)

    def whole(self, out: Path) -> None:
        run_fit(self._data, out, self._settings, name=f"{self._name}, whole", tags=TAGS)

    def start(self, out: Path) -> None:
        with timed() as seconds:
            warm_start(self._estimator, self._subjects(), out / STATE)
        _write_cost(out, seconds)

    def shard(self, start: Path, index: int, count: int, out: Path) -> None:
        with timed() as seconds:
            fit_shard(start / STATE, self._subjects(), index, count, out / STATE, self._threads)
        _write_cost(out, seconds)

    def merge(self, start: Path, shards: Sequence[Path], out: Path) -> None:
        """Write the folder that `ovb fit` would. Its seconds are the sum over the jobs."""
        with timed() as seconds:
            subjects = self._subjects()
            estimator = merge_shards(start / STATE, [shard / STATE for shard in shards], self._threads)
            estimator._identity = subjects.identity
            _ = estimator.posterior_
        costs = [json.loads((folder / COST).read_text(encoding="utf-8")) for folder in (start, *shards)]
        run = Run(
            f"{self._name}, in shards",
            TAGS,
            self._reading.model_dump()
            | {"formula": subjects.formula, "data": self._data.name, "shards": len(shards)},
            {f"largest_shard.{key}": max(cost[key] for cost in costs[1:]) for key in ("total", "memory_mb")},
            {key: value + sum(cost[key] for cost in costs) for key, value in seconds.items()},
            subjects.notes,
        )
        write_result(estimator, out, run, study=subjects, maps=self._running.maps)


def _write_cost(folder: Path, seconds: dict[str, float]) -> None:
    (folder / COST).write_text(json.dumps(seconds | {"memory_mb": peak_memory() or 0}), encoding="utf-8")


def compare(whole: Path, sharded: Path, out: Path) -> None:
    """The two fits side by side, with their difference in posterior SDs of the whole fit."""
    first, second = (
        json.loads((fit / "summary.json").read_text(encoding="utf-8")) for fit in (whole, sharded)
    )
    rows = [["clusters", len(first["clusters"]), len(second["clusters"]), None]]
    for name in ("noise_precision", "tau", "rho"):
        if name in first:
            means = first[name]["mean"], second[name]["mean"]
            width = first[name]["upper"] - first[name]["lower"]
            rows.append([name, *means, round(abs(means[1] - means[0]) / (width / 3.92), 2)])
    write_table(
        pd.DataFrame(rows, columns=["quantity", "whole", "shards", "difference_in_sds"]), out, digits=6
    )
