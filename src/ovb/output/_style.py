"""The one look of every figure.

with figure(path, panels=5) as axes:
    axes[0].plot(x, density, color=COLOURS[0])
    axes[0].plot(x, truth, **TRUTH)
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ovb.base._atomic import atomic_path

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7A5C00", "#555555")
GREY = "#8A8A8A"
TRUTH: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1.1}
STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "figure.labelsize": 10,
    "axes.titlesize": 10,
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#555555",
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "lines.linewidth": 1.6,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "savefig.dpi": 130,
}


class Margins(NamedTuple):
    """Inches around each panel."""

    left: float = 0.75
    bottom: float = 0.5
    right: float = 0.15
    top: float = 0.3


class Names(NamedTuple):
    """What the user's table calls the values and the times, for the axes."""

    y: str = "y"
    time: str = "time"


def plain(text: str, length: int = 40) -> str:
    """A user's name as a label: short, and never read as mathematics or hidden from a legend."""
    text = text if len(text) <= length else f"{text[: length - 1]}\N{HORIZONTAL ELLIPSIS}"
    return " " * text.startswith("_") + text.replace("$", r"\$")


@contextmanager
def canvas(path: Path, size: tuple[float, float], layout: Any = "constrained") -> Iterator[Any]:
    """Yield an empty Matplotlib figure of `size` inches, then write it whole."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        whole = Figure(size, layout=layout)
        yield whole
        with atomic_path(path) as scratch:
            whole.savefig(scratch)


@contextmanager
def figure(
    path: Path,
    panels: int = 1,
    *,
    columns: int = 3,
    size: tuple[float, float] = (3.4, 2.6),
    margins: Margins | None = None,
    **shared: Any,
) -> Iterator[list[Any]]:
    """Yield a list of axes, each of `size` inches, then write the figure whole. `shared` goes to subplots.

    Fixed `margins` halve the time that a figure takes; by default Matplotlib fits them to the labels.
    """
    columns = min(columns, panels)
    rows = -(-panels // columns)
    with canvas(path, (size[0] * columns, size[1] * rows), None if margins else "constrained") as whole:
        axes = whole.subplots(rows, columns, squeeze=False, **shared).ravel().tolist()
        for spare in axes[panels:]:
            spare.remove()
        for place, panel in enumerate(axes[:panels] if margins else ()):
            panel.locator_params(nbins=6, steps=[1, 2, 5, 10])  # ticks are most of the cost
            _place(panel, divmod(place, columns), size, margins or Margins())
        yield axes[:panels]


def _place(panel: Any, cell: tuple[int, int], size: tuple[float, float], margins: Margins) -> None:
    width, height = panel.figure.get_size_inches()
    left, bottom = cell[1] * size[0] + margins.left, height - (cell[0] + 1) * size[1] + margins.bottom
    across, up = size[0] - margins.left - margins.right, size[1] - margins.bottom - margins.top
    panel.set_position((left / width, bottom / height, across / width, up / height))
