"""No command writes over a file that it reads."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ovb.base._errors import InputError


def _by_identity(paths: Iterable[Path]) -> dict[tuple[int, int], Path]:
    """The files that exist, whatever link or spelling leads to them."""
    found = {}
    for path in paths:
        with suppress(OSError, ValueError):
            status = path.stat()
            found[status.st_dev, status.st_ino] = path
    return found


def among(inputs: Iterable[Path], outputs: Iterable[Path]) -> list[Path]:
    """Those of the `outputs` that are also `inputs`."""
    existing = _by_identity(outputs)
    return [existing[key] for key in _by_identity(inputs) if key in existing] if existing else []


def refuse_overwriting(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    for path in among(inputs, outputs)[:1]:
        raise InputError(
            f"{path}: is an input, and a result of that name would overwrite it; choose another --out"
        )
