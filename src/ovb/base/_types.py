"""Type names shared by the package."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

LARGEST_VALUE = 1e100  # beyond it, sums of squares overflow
