"""What a job's outputs were made with, kept beside them.

Snakemake compares a job's settings with its record in `.snakemake/`, which stays behind when the results
move. A stamp moves with them. It is an input of the job, and holds the digest of the settings of its last
success. It looks ancient while that is the present digest, and new otherwise.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

_ANCIENT = (10**9, 10**9)  # the year 2001


def _evaluated(items: Iterable[Any], wildcards: Any) -> list[Any]:
    """A rule's inputs or params, without those that derive from its inputs, outputs or threads."""
    functions = (getattr(item, "callable", None) or item for item in items)
    return [
        item(wildcards) if callable(item) else item
        for item in functions
        if not callable(item) or item.__code__.co_argcount == 1
    ]


def _text(value: Any, roots: Sequence[Path]) -> Any:
    """Paths without the folder that may move."""
    if isinstance(value, list | tuple):
        return [_text(each, roots) for each in value]
    path = Path(value)
    return next((path.relative_to(root) for root in roots if path.is_relative_to(root)), path).as_posix()


def stamp_functions(rule: Any, results: Path, data: Path) -> tuple[Callable, Callable]:
    """For a rule, the functions of its wildcards that give the stamp's file and the present digest."""
    inputs, params, log = list(rule.input), list(rule.params), rule.log[0]
    home = data if Path(rule.output[0]).is_relative_to(data / "simulated") else results
    roots = (data / "simulated", results, Path(rule.workflow.basedir))

    def digest(wildcards: Any) -> str:
        content = [_text(_evaluated(inputs, wildcards), roots), _evaluated(params, wildcards)]
        return hashlib.sha256(json.dumps(content, default=str).encode()).hexdigest()[:16]

    def file(wildcards: Any) -> str:
        job = Path(log.apply_wildcards(wildcards)).relative_to(results / "logs")
        path = home / ".stamps" / job.with_suffix(".txt")
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()
        if path.read_text() != digest(wildcards):
            os.utime(path)
        elif path.stat().st_mtime != _ANCIENT[1]:
            os.utime(path, _ANCIENT)
        return str(path)

    return file, digest


def write_stamp(path: Path, digest: str) -> None:
    path.write_text(digest)
    os.utime(path, _ANCIENT)
