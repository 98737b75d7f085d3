"""A user's own files, as a rule's param. Snakemake sees neither a manifest's images nor a `touch`."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ovb import InputError

_FILE_OPTIONS = ("graph", "join")


def with_paths(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Options of `ovb fit`, with the home folder spelt out in those that name files."""

    def expanded(value: Any) -> Any:
        return list(map(expanded, value)) if isinstance(value, list) else str(Path(value).expanduser())

    return {**settings} | {key: expanded(settings[key]) for key in _FILE_OPTIONS if settings.get(key)}


def fingerprint(data: Path, settings: Mapping[str, Any]) -> str:
    """Changes with the size or time of any file that a fit of `data` reads. A fault is left for the job."""
    from ovb._workflow import input_files, parse_settings

    try:
        files = input_files(data, parse_settings(settings)[1])
        states = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in files]
    except (InputError, OSError):
        return "faulty"
    return hashlib.sha256(ascii(states).encode()).hexdigest()[:16]
