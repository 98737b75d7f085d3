"""What the speed benchmarks share: a row of results, clocks, and runs in a process of their own.

Work on one thread is timed in CPU seconds, which a busy machine changes far less than it does the wall clock.
"""

import io
import json
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

RELEASE = "a40fc7e"
# Run by the release, so it uses only what that has. A small first fit loads the kernels.
_RELEASE_FIT = """
import json, sys, time
from ovb import OnlineVB, read_study
data, model, reading, options = json.loads(sys.argv[1])
OnlineVB(model, max_passes=1, threads=1).fit(list(read_study(data, model, **reading))[:2])
began = time.process_time()
posterior = OnlineVB(model, threads=1, **options).fit(read_study(data, model, **reading)).posterior_
print(json.dumps([time.process_time() - began, posterior.converged]))
"""


class Row(NamedTuple):
    work: str
    against: str
    ours: float
    theirs: float | None = None
    unit: str = "s"
    target: str = ""  # for ours over theirs, or for ours alone
    our_accuracy: str = ""
    their_accuracy: str = ""


def cpu_seconds() -> float:
    """Of this process, and of its children that have ended."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def timed(work: Callable[[], Any], clock: Callable[[], float] = cpu_seconds) -> tuple[float, Any]:
    began = clock()
    result = work()
    return clock() - began, result


def in_turns(
    works: Sequence[Callable[[], Any]], repeats: int = 3, clock: Callable[[], float] = cpu_seconds
) -> list[tuple[float, Any]]:
    """Each one's median time when warm, and its result. Taking turns, a busy spell slows all alike."""
    results = [work() for work in works]
    times = [[timed(work, clock)[0] for work in works] for _ in range(repeats)]
    return list(zip(np.median(times, axis=0).tolist(), results, strict=True))


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def command(*arguments: Any) -> tuple[float, float]:
    """The time and peak memory in MB of `ovb ARGUMENTS`. A small parent keeps ours out of the count."""
    code = "import resource, subprocess as s, sys; s.run(sys.argv[1:], check=True, stdout=s.DEVNULL)"
    code += "; print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    line = [sys.executable, "-S", "-c", code, sys.executable, "-m", "ovb", *map(str, arguments)]
    seconds, done = timed(lambda: subprocess.run(line, check=True, capture_output=True))
    return seconds, int(done.stdout) / 1000


def fit_command(data: Path, model: str = "spatial", *arguments: str) -> tuple[float, float, dict[str, Any]]:
    """The time and memory of a whole `ovb fit`, and its summary."""
    with scratch() as folder:
        options = "--model", model, "--threads", 1, "--out", folder / "fit"
        seconds, megabytes = command("fit", data, *options, *arguments)
        return seconds, megabytes, json.loads((folder / "fit/summary.json").read_text())


def release_fit(data: Path, model: str, reading: dict[str, Any], **options: Any) -> tuple[float | None, str]:
    """The seconds that the first release takes, from this repository's history, and whether it converged."""
    archive = subprocess.run(
        ["git", "archive", RELEASE, "src"], cwd=Path(__file__).parents[1], capture_output=True
    )
    if archive.returncode:
        return None, f"not run: this copy lacks commit {RELEASE}"
    with scratch() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        line = [sys.executable, "-c", _RELEASE_FIT, json.dumps([str(data), model, reading, options])]
        paths = os.environ | {"PYTHONPATH": str(folder / "src")}
        seconds, converged = json.loads(
            subprocess.run(line, env=paths, check=True, stdout=subprocess.PIPE).stdout
        )
    return seconds, "converged" if converged else "did not converge"
