"""The field that best explains given means at its locations."""

from ovb.base._types import Array
from ovb.fields._layout import Field
from ovb.kernels._solver import reciprocal, smooth


class Smoother:
    """Minimises (z - x)' N (z - x) + ratio x' Q x over x, where N holds the `counts` of the K locations.

    `slack` is the error allowed in that minimum, as a share of it, where x itself is not needed.
    """

    def __init__(
        self, layout: Field, counts: Array, ratio: float, rho: float, limits: tuple[float, int], slack: float
    ) -> None:
        self.layout, self.counts, self.ratio = layout, layout.embed(counts), ratio
        diagonal = ratio * layout.degree + self.counts
        self._system = layout.links, diagonal, reciprocal(diagonal), ratio * rho
        self._limits = limits, slack

    def __call__(
        self, means: Array, factor: float = 1.0, earlier: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array, Array, bool]:
        """z = factor * means, its x, their forms with the `earlier` pairs and themselves, and success."""
        layout = self.layout.positions, self.counts, self.layout.degree
        return smooth(
            self._system, *self._limits, layout, means, factor, *(earlier or (self.counts[None][:0],) * 2)
        )
