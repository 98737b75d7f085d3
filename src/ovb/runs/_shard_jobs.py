"""`ovb fit` as jobs for a cluster. Each takes the DATA and the settings of `run_fit`, and writes a folder."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ovb._estimator import make_maps
from ovb._reading import open_study
from ovb.output._record import Run, peak_memory, timed, write_json
from ovb.runs import _shards
from ovb.runs._result import Result, write_result
from ovb.runs._run import checked_study, parse_settings, recorded

_STATE, _COST = "state.npz", "cost.json"


def _write_cost(folder: Path, seconds: dict[str, float]) -> None:
    write_json(folder / _COST, seconds | {"memory_mb": peak_memory() or 0})


def start_shards(data: Path, settings: Mapping[str, Any], out: Path) -> None:
    """Read the subjects of the warm-up, from which every shard goes on."""
    estimator, reading, _ = parse_settings(settings)
    with timed() as seconds:
        _shards.warm_start(estimator, checked_study(data, estimator, reading), out / _STATE)
    _write_cost(out, seconds)


def fit_shard(
    data: Path, settings: Mapping[str, Any], start: Path, index: int, count: int, out: Path
) -> None:
    """Read part `index`, from 0, of the `count` parts of the other subjects."""
    _, reading, _ = parse_settings(settings)
    with timed() as seconds:
        study = open_study(data, settings["model"], reading)
        _shards.fit_shard(start / _STATE, study, index, count, out / _STATE, settings.get("threads"))
    _write_cost(out, seconds)


def merge_shards(
    data: Path,
    settings: Mapping[str, Any],
    start: Path,
    shards: Sequence[Path],
    out: Path,
    *,
    name: str | None = None,
    tags: Mapping[str, str] | None = None,
) -> Result:
    """Write the folder that `run_fit` would. Its seconds are the sum over the jobs."""
    _, reading, running = parse_settings(settings)
    with timed() as seconds:
        study = open_study(data, settings["model"], reading)
        states = [shard / _STATE for shard in shards]
        estimator = _shards.merge_shards(start / _STATE, states, settings.get("threads"), study.identity)
        _ = estimator.posterior_
        make_maps(estimator, study, out)
    costs = [json.loads((folder / _COST).read_text(encoding="utf-8")) for folder in (start, *shards)]
    run = Run(
        name,
        tags or {},
        recorded(reading, study) | {"shards": len(shards)},
        {f"largest_shard.{key}": max(cost[key] for cost in costs[1:]) for key in ("total", "memory_mb")},
        {key: value + sum(cost[key] for cost in costs) for key, value in seconds.items()},
        [*study.notes, *study.reference_notes(settings.get("reference"))],
    )
    return write_result(estimator, out, run, study=study, maps=running.maps, inputs=study.inputs)
