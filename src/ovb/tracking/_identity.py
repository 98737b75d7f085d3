"""When two records are the same run: they have one name, and the same settings, data and code."""

import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

_ALWAYS_LOGGED = ("report.html", "summary.json", "effects.csv", "tests.csv")
_CHANGE_NO_NUMBER = ("threads",)
_COST = re.compile(r"(.*_)?seconds(_per_\w+)?|largest_shard\..*")


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:24]


def artifacts(folder: Path, record: Mapping[str, Any]) -> list[Path]:
    """The files that go to MLflow with a run. None lies outside its folder."""
    paths = ((folder / name).resolve() for name in dict.fromkeys([*record["figures"], *_ALWAYS_LOGGED]))
    return [path for path in paths if path.is_file() and path.is_relative_to(folder.resolve())]


def contents(folder: Path, record: Mapping[str, Any], *suffixes: str) -> list[str]:
    """A digest of each artifact of these kinds."""
    paths = (path for path in artifacts(folder, record) if path.suffix in suffixes)
    return [hashlib.sha256(path.read_bytes()).hexdigest() for path in paths]


def identity(folder: Path, record: Mapping[str, Any]) -> str:
    """The same for a repeat of the run, wherever and whenever it was made.

    Hashing images would take as long as fitting them. But a run is deterministic, so its data are known by
    what it found in them: its tables, and its metrics other than costs. A parent's data are its children.
    """
    settings = {name: value for name, value in record["parameters"].items() if name not in _CHANGE_NO_NUMBER}
    metrics = {name: value for name, value in record["metrics"].items() if not _COST.fullmatch(name)}
    data = record["children"] if "children" in record else [metrics, contents(folder, record, ".csv")]
    return digest([record["name"], record["tags"], settings, data, record["source_hash"]])
