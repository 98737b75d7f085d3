"""run.json: what a run was asked, what it measured, and what it cost."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import math
import os
import re
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ovb
from ovb.base._atomic import atomic_path
from ovb.base._errors import InputError

if TYPE_CHECKING:
    from ovb.posterior._posterior import Posterior

RECORD_FORMAT = 1
_MAX_STEPS = 500
_MAX_EFFECTS = 60  # rows of effects.csv among the metrics, beside the contrasts that were asked for


@dataclasses.dataclass(frozen=True)
class Run:
    """What the caller knows about a run. The record of a fit adds what its posterior holds."""

    name: str | None = None
    tags: Mapping[str, str] = dataclasses.field(default_factory=dict)
    parameters: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    metrics: Mapping[str, float] = dataclasses.field(default_factory=dict)
    seconds: Mapping[str, float] = dataclasses.field(default_factory=dict)  # of `timed`
    notes: Sequence[str] = ()  # join the warnings
    command: str = "ovb fit"


@cache
def source_hash() -> str:
    """Changes with any module of the package."""
    root, digest = Path(ovb.__file__).parent, hashlib.sha256()
    for path in sorted(root.rglob("*.py")):
        digest.update(path.relative_to(root).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()[:16]


def peak_memory() -> float | None:
    """The most that this process has held, in MB."""
    with suppress(OSError):  # Linux's getrusage also counts the process that started this one
        if match := re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text()):
            return int(match[1]) * 1024 / 1e6
    if sys.platform == "win32":
        return None
    import resource

    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    )


@contextmanager
def timed() -> Iterator[dict[str, float]]:
    """Yield a dictionary that ends with the block's `total` seconds, and those that Numba spent compiling."""
    from numba.core import event

    seconds: dict[str, float] = {}
    listener, start = event.TimingListener(), time.perf_counter()
    with event.install_listener("numba:compile", listener):
        yield seconds
    seconds |= {"total": time.perf_counter() - start, "compile": listener.duration if listener.done else 0.0}


def finite(values: Mapping[str, Any]) -> dict[str, float]:
    return {
        name: float(value) for name, value in values.items() if value is not None and math.isfinite(value)
    }


def flattened(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in values.items():
        flat |= flattened(value, f"{prefix}{name}.") if isinstance(value, Mapping) else {prefix + name: value}
    return flat


def final_metrics(posterior: Posterior) -> dict[str, float]:
    metrics: dict[str, Any] = {"subjects": len(posterior.subjects), "clusters": len(posterior.clusters)}
    metrics |= {"converged": posterior.converged, "warnings": len(posterior.warnings)}
    for name, estimate in posterior.shared.items():
        metrics |= {name: estimate.mean, f"{name}.lower": estimate.lower, f"{name}.upper": estimate.upper}
    for place, cluster in enumerate(posterior.clusters[:5]):
        metrics |= {f"weight.{place}": cluster.weight, f"theta.{place}": cluster.theta and cluster.theta.mean}
    contrasts = [row for row in posterior.effects if row.group == "contrast"]
    for row in (*posterior.effects[:_MAX_EFFECTS], *contrasts):
        name = f"effect.{row.term}.{row.group}"
        metrics |= {name: row.estimate, f"{name}.lower": row.lower, f"{name}.upper": row.upper}
    return finite(metrics | posterior.diagnostics)


def _stream(history: Mapping[str, Any]) -> dict[str, Any]:
    """{"step": its name, "steps": [...], "metrics": {name: [...]}}, with null where there is no value."""
    columns = {name: values.tolist() for name, values in history.items()} or {"subjects": []}
    step = next(iter(columns))
    stride = 1 + len(columns[step]) // _MAX_STEPS
    thinned: dict[str, list[Any]] = {
        name: [value if math.isfinite(value) else None for value in values[::-stride][::-1]]
        for name, values in columns.items()
    }
    return {"step": step, "steps": [int(value) for value in thinned.pop(step)], "metrics": thinned}


def _jsonable(value: Any) -> Any:
    for method in ("model_dump", "tolist"):
        if hasattr(value, method):
            return getattr(value, method)()
    return str(value)


def _as_parameters(settings: Mapping[str, Any]) -> dict[str, Any]:
    return flattened(json.loads(json.dumps(settings, default=_jsonable)))


def write_json(path: Path, content: Any, indent: int | None = 2) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps(content, indent=indent, allow_nan=False) + "\n", encoding="utf-8")


def write_record(
    folder: Path,
    run: Run,
    *,
    posterior: Posterior | None = None,
    options: Mapping[str, Any] | None = None,
    figures: Sequence[str] = (),
    files: Sequence[str] = (),
    writing: Mapping[str, float] | None = None,
    home: Path | None = None,
) -> dict[str, Any]:
    """Write the folder's run.json, and return it.

    Args:
        posterior: if the run is a fit. It gives metrics and warnings.
        options: the estimator's, which join the run's parameters.
        figures: the pictures and tables that MLflow gets, as paths within the folder.
        files: the run's other files. With the figures, they give way to the next run in the folder.
        writing: the `timed` seconds that writing the files took, on top of the run's.
        home: where the folder will be, if it is staged.
    """
    home, writing = (home or folder).resolve(), writing or {}
    parameters = _as_parameters({**(options or {}), **run.parameters})
    kind = f"{posterior.model}, {posterior.method}" if posterior else run.command
    seconds = {name: run.seconds.get(name, 0) + writing.get(name, 0) for name in ("total", "compile")}
    seconds["fit"] = run.seconds.get("total", 0) - run.seconds.get("compile", 0)
    record = {
        "format": RECORD_FORMAT,
        "command": run.command,
        "name": run.name or f"{home.name} ({kind})",
        "key": hashlib.sha256(os.fsencode(run.name or home)).hexdigest()[:24],
        "tags": {name: str(value) for name, value in run.tags.items()},
        "version": ovb.__version__,
        "source_hash": source_hash(),
        "seed": parameters.get("seed"),
        "parameters": parameters,
        "metrics": (final_metrics(posterior) if posterior else {}) | finite(run.metrics),
        "stream": _stream(posterior.history if posterior else {}),
        "warnings": list(dict.fromkeys([*(posterior.warnings if posterior else ()), *run.notes])),
        "finished": round(time.time(), 3),
        "seconds": {name: round(value, 6) for name, value in seconds.items()},
        "peak_memory_mb": peak_memory(),
        "figures": list(figures),
        "files": sorted({*figures, *files, "run.json"}),
    }
    write_json(folder / "run.json", record)
    return record


def add_to_record(
    folder: Path,
    *,
    figures: Sequence[str] = (),
    metrics: Mapping[str, float] | None = None,
    parameters: Mapping[str, Any] | None = None,
    **entries: Any,
) -> None:
    """Add what was learned later: pictures or tables, as paths within the folder, metrics and parameters.

    Args:
        entries: `stream_scores`, in the form of `stream`. For the parent of other runs, `children` (their
            identities), `note` (its question and answer) and `view` (the table that compares them).
            `drawn_by`, a digest of the code that drew the figures.
    """
    record = read_record(folder)
    for key in ("figures", "files"):
        record[key] = list(dict.fromkeys([*record.get(key, ()), *figures]))
    record["metrics"] |= finite(metrics or {})
    record["parameters"] |= _as_parameters(parameters or {})
    write_json(folder / "run.json", record | entries)


def read_record(folder: Path) -> dict[str, Any]:
    path = folder / "run.json"
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        version = record["format"]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; is {folder} the folder of a finished fit?") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path}: not a run record") from None
    if version != RECORD_FORMAT:
        raise InputError(f"{path}: format {version!r}, but this version of ovb reads format {RECORD_FORMAT}")
    return record
