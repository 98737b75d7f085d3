"""The one lock between processes."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def _acquire(path: Path, busy: Exception | None) -> int:
    """A descriptor that holds the lock. NFS shares a lock between nodes only on a file open for writing."""
    import fcntl

    while True:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (fcntl.LOCK_NB if busy else 0))
        except OSError as error:
            if busy and isinstance(error, BlockingIOError):
                os.close(descriptor)
                raise busy from None
            return descriptor  # the file system has no locks
        with suppress(FileNotFoundError):  # the last holder may have removed the file meanwhile
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)


@contextmanager
def locked(path: Path, *, busy: Exception | None = None, transient: bool = False) -> Iterator[None]:
    """Hold the lock of a file, which is made if need be. The lock never outlives the process.

    If another process holds it, wait, or raise `busy` if that is given. A `transient` file is removed at the
    end. On Windows, and on network file systems that have no locks, the block runs unguarded.
    """
    if sys.platform == "win32":
        yield
        return
    descriptor = _acquire(path, busy)
    try:
        yield
    finally:
        if transient:
            with suppress(OSError):
                path.unlink()
        os.close(descriptor)
