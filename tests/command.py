"""Run `ovb` in this process, and read what it wrote."""

import json
import shlex
from pathlib import Path

import pytest

from ovb.cli._main import main


def ovb(line):
    """The exit status."""
    with pytest.raises(SystemExit) as stop:
        main(shlex.split(line))
    return stop.value.code or 0


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def numbers(folder):
    """Everything in a result that two equal fits share."""
    tables = [Path(folder, name).read_text("utf-8") for name in ("subjects.csv", "predictive.csv")]
    return summary(folder) | {"seconds": None, "tables": tables}


def contents(folder):
    """The bytes of a finished result."""
    paths = (path for path in Path(folder).rglob("*") if path.is_file() and "unfinished" not in path.parts)
    return {path: path.read_bytes() for path in paths if path.name != ".lock"}
