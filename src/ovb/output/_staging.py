"""A result is written aside, and moved into its folder only when all of it is there."""

import os
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from ovb.base._errors import InputError
from ovb.base._lock import locked
from ovb.output._record import read_record

_LAST = ("run.json", "summary.json")


def exclusive(out: Path) -> AbstractContextManager[None]:
    """Keep other fits out of the folder."""
    return locked(out, busy=InputError(f"{out}: another fit is writing to this folder"))


def files_in(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


@contextmanager
def staged(out: Path) -> Iterator[Path]:
    """Yield an empty folder whose files replace the result in `out` if the block succeeds.

    Files of the earlier result that have no successor are removed. No other file is touched.
    """
    stage = out / ".staging"
    shutil.rmtree(stage, ignore_errors=True)
    stage.mkdir(parents=True)
    try:
        yield stage
        names = sorted(files_in(stage), key=lambda name: _LAST.index(name) if name in _LAST else -1)
        for name in names:
            (out / name).parent.mkdir(exist_ok=True)
            with (stage / name).open("rb+") as handle:
                os.fsync(handle.fileno())
        stale: set[str] = set()
        with suppress(InputError):
            stale = set(read_record(out).get("files", ())) - set(names)
        for name in names:
            (stage / name).replace(out / name)
        for path in (out / name for name in stale):
            with suppress(OSError):
                if path.parent.resolve().is_relative_to(out.resolve()):
                    path.unlink()
        with suppress(OSError):
            (out / "maps").rmdir()
    finally:
        shutil.rmtree(stage, ignore_errors=True)
