"""How many threads a fit uses."""

import os
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


def single_threaded_blas() -> AbstractContextManager[Any]:
    """The matrices are small, and the numbers must not depend on the thread count."""
    return _controller().limit(limits=1, user_api="blas")


def thread_count(wanted: int | None) -> int:
    """All the cores allowed, unless a number is `wanted`."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return wanted or allowed or 1
