"""The one lock between processes."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def locked(path: Path, *, busy: Exception | None = None) -> Iterator[None]:
    """Hold the lock of a folder, or of a file that is made if need be. It never outlives the process.

    If another process holds it, wait, or raise `busy` if that is given.
    On Windows, and on network file systems that have no locks, the block runs unguarded.
    """
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_WRONLY | os.O_CREAT, 0o666)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (fcntl.LOCK_NB if busy else 0))
        except OSError as error:
            if busy and isinstance(error, BlockingIOError):
                raise busy from None
        yield
    finally:
        os.close(descriptor)
