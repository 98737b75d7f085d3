"""The one JIT wrapper, with a cache that survives source edits, parallel jobs and read-only installs.

Numba keys its cache on the function's own file, so it serves stale code when a callee elsewhere changes,
and two processes that save different signatures at once can cross their index entries. Here the cache folder
is named by a hash of the module and the kernel modules it imports, and a file lock guards every access.
"""

import hashlib
import logging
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
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from ovb.base._lock import locked

Function = TypeVar("Function", bound=Callable[..., Any])

_LOG = logging.getLogger(__name__)  # a command shows that it is compiling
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

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        config: Any = numba.config
        previous = config.CACHE_DIR
        config.CACHE_DIR = str(folder)
        try:
            super().__init__(function)
        finally:
            config.CACHE_DIR = previous
        # Numba would add the source's path to the key, and so compile again in every environment.
        self._cache_path = str(folder)
        self._cache_file = IndexDataCacheFile(str(folder), self._impl.filename_base, folder.name)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        found = None
        with suppress(OSError), locked(Path(self.cache_path, "lock")):
            try:
                found = super().load_overload(sig, target_context)
            except Exception:  # unpickling an empty or cut file can raise nearly anything
                self.flush()  # a new, empty index, to which the recompiled kernel is then saved
        if found is None:
            _LOG.info("compiling %s", self._py_func.__name__)
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception), locked(Path(self.cache_path, "lock")):
            super().save_overload(sig, data)


class _EntryLibrary(JITCodeLibrary):
    """Leaves unoptimised the code that unpacks Python's arguments, which can be longer than the kernel."""

    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions:
            if function.name.startswith("_ZN7cpython"):
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(ir_module)


class _InlinedLibrary(JITCodeLibrary):
    """Leaves the optimising to the callers, who would do it again anyway."""

    def _optimize_final_module(self) -> None:
        pass


class _Compiler(Compiler):
    def define_pipelines(self) -> Any:
        state = self.state
        library = _InlinedLibrary if state.flags.no_cpython_wrapper else _EntryLibrary
        state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()


def _compiled(function: Function, **options: Any) -> Any:
    # Each caller gets its own copy of a callee. Otherwise the copy that runs, and so the order of its sums,
    # depends on what was compiled or loaded first, and a first run differs from later ones in the last bits.
    options |= {"forceinline": True, "no_cfunc_wrapper": True}
    return numba.njit(function, fastmath=_FAST_MATH, error_model="numpy", pipeline_class=_Compiler, **options)


def kernel(function: Function, *, nogil: bool = True) -> Function:
    """Compile `function` on first call. It releases the GIL, so threads can run subjects side by side."""
    compiled = _compiled(function, nogil=nogil, _nrt=True)
    folder = _cache_folder(Path(function.__code__.co_filename))
    if folder is not None and compiled is not function:
        compiled._cache = _LockedCache(function, folder)
    return cast(Function, compiled)


def brief_kernel(function: Function) -> Function:
    """A kernel that keeps the GIL, because winning it back would take longer than the work."""
    return kernel(function, nogil=False)


def inner_kernel(function: Function) -> Function:
    """A kernel that only kernels call, and that makes no array and returns none.

    It needs no entry from Python and counts no references, so it compiles in half the time.
    """
    return cast(Function, _compiled(function, no_cpython_wrapper=True, _nrt=False))
