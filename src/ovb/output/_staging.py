"""A result is written aside, and moved into its folder only when all of it is there."""

import os
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ovb.base._errors import InputError
from ovb.base._inputs import among, refuse_overwriting
from ovb.base._lock import locked
from ovb.output._record import read_record

_LAST = ("run.json", "summary.json")


@contextmanager
def exclusive(out: Path) -> Iterator[None]:
    """Keep other commands out of the folder. It is made if need be, and then goes again if it stays empty."""
    made = [folder for folder in (out, *out.parents) if not folder.exists()]
    out.mkdir(parents=True, exist_ok=True)
    try:
        busy = InputError(f"{out}: another fit is writing to this folder")
        with locked(out / ".lock", busy=busy, transient=True):
            yield
    finally:
        with suppress(OSError):
            for folder in made:
                folder.rmdir()


def files_in(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


@contextmanager
def staged(out: Path, inputs: Collection[Path] = ()) -> Iterator[Path]:
    """Yield an empty folder whose files replace the result in `out` if the block succeeds.

    Files of the earlier result that have no successor are removed. No other file is touched, and none
    of the `inputs`.
    """
    stage = out / ".staging"
    shutil.rmtree(stage, ignore_errors=True)
    stage.mkdir(parents=True)
    try:
        yield stage
        names = sorted(files_in(stage), key=lambda name: _LAST.index(name) if name in _LAST else -1)
        refuse_overwriting(inputs, (out / name for name in names))
        for name in names:
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            with (stage / name).open("rb+") as handle:
                os.fsync(handle.fileno())
        stale: set[str] = set()
        with suppress(InputError):
            stale = set(read_record(out).get("files", ())) - set(names)
        for name in names:
            (stage / name).replace(out / name)
        outdated = {out / name for name in stale}
        for path in outdated.difference(among(inputs, outdated)):
            with suppress(OSError):
                if path.parent.resolve().is_relative_to(out.resolve()):
                    path.unlink()
                    path.parent.rmdir()  # if that was its last file
    finally:
        shutil.rmtree(stage, ignore_errors=True)
