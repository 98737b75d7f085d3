"""run.json: what a fit was asked, what it measured, and what it cost."""

from __future__ import annotations

import hashlib
import json
import math
import re
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ovb
from ovb._errors import InputError

if TYPE_CHECKING:
    from ovb._posterior import Posterior

RECORD_FORMAT = 1
_MAX_STEPS = 500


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
    return finite(metrics | posterior.diagnostics)


def stream_metrics(posterior: Posterior) -> dict[str, Any]:
    """{"step": its name, "steps": [...], "metrics": {name: [...]}}, with null where there is no value."""
    columns = {name: values.tolist() for name, values in posterior.history.items()} or {"subjects": []}
    step = next(iter(columns))
    stride = 1 + len(columns[step]) // _MAX_STEPS
    thinned: dict[str, list[Any]] = {
        name: [value if math.isfinite(value) else None for value in values[::-stride][::-1]]
        for name, values in columns.items()
    }
    return {"step": step, "steps": [int(value) for value in thinned.pop(step)], "metrics": thinned}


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
