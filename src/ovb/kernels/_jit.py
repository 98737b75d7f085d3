"""The one JIT wrapper, with a cache that survives source edits, parallel jobs and read-only installs.

Numba keys its cache on the function's own file, so it serves stale code when a callee elsewhere changes,
and two processes that save different signatures at once can cross their index entries. Here the cache folder
is named by a hash of the module and the kernel modules it imports, and a file lock guards every access.
"""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.core.caching import FunctionCache

from ovb.base._lock import locked

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorise. NaN keeps its meaning, because it marks missing data.
_FAST_MATH = {"reassoc", "contract", "nsz"}


def _sources(path: Path) -> set[Path]:
    names = re.findall(r"^from ovb\.kernels\.(\w+) import", path.read_text(encoding="utf-8"), re.MULTILINE)
    return {path}.union(*(_sources(Path(__file__).with_name(f"{name}.py")) for name in names))


@cache
def _cache_folder(module: Path) -> Path | None:
    digest = hashlib.sha256(numba.__version__.encode())
    for source in sorted(_sources(module)):
        digest.update(source.read_bytes())
    roots = [
        os.environ.get("NUMBA_CACHE_DIR"),
        platformdirs.user_cache_dir("ovb"),
        module.parent / "__pycache__",
    ]
    for root in filter(None, roots):
        folder = Path(str(root), f"{module.stem}-{digest.hexdigest()[:16]}")
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


class _LockedCache(FunctionCache):
    """A cache whose failures cost only a compilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(OSError), locked(Path(self.cache_path, "lock")):
            try:
                return super().load_overload(sig, target_context)
            except Exception:  # unpickling an empty or cut file can raise nearly anything
                self.flush()  # a new, empty index, to which the recompiled kernel is then saved
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception), locked(Path(self.cache_path, "lock")):
            super().save_overload(sig, data)


def _compiled(function: Function, nogil: bool) -> Function:
    # Each caller gets its own copy of a callee. Otherwise the copy that runs, and so the order of its sums,
    # depends on what was compiled or loaded first, and a first run differs from later ones in the last bits.
    compiled: Any = numba.njit(
        function, nogil=nogil, fastmath=_FAST_MATH, error_model="numpy", forceinline=True
    )
    folder = _cache_folder(Path(function.__code__.co_filename))
    if folder is not None and compiled is not function:
        config: Any = numba.config
        previous, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            compiled._cache = _LockedCache(function)
        finally:
            config.CACHE_DIR = previous
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile `function` on first call. It releases the GIL, so threads can run subjects side by side."""
    return _compiled(function, nogil=True)


def brief_kernel(function: Function) -> Function:
    """A kernel that keeps the GIL, because winning it back would take longer than the work."""
    return _compiled(function, nogil=False)
