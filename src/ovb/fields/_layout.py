"""A graph laid out for the solver, with the probes that estimate its traces."""

import itertools
import math
import threading
from functools import cache, cached_property
from weakref import WeakKeyDictionary

import numpy as np

from ovb.base._types import Array
from ovb.kernels._probing import Probes, constant_share
from ovb.kernels._solver import Links, embed, neighbour_sum
from ovb.kernels._spectra import components, distant_colours
from ovb.study._graph import Graph

SINGLE_PRECISION_FROM = 30_000  # locations; smaller fields fit the cache in double precision
TRACE_VARIANCE_SHARE = 0.05  # probing may add this share to the variance of the shared parameters' estimates
_PROBED_PAIRS = 16_384  # locations times colours, at least, so that graphs up to 128 locations are exact
_LEAST_STENCIL_FILL = 0.15  # a mask that fills less of its box is faster as a sparse matrix


class GraphLayout:
    """Vectors over a graph's locations. A grid's are padded, so that D is a stencil without bounds checks."""

    def __init__(self, graph: Graph, dtype: type) -> None:
        self.size = graph.size
        self.dtype = dtype
        self.box: Array | None = None  # a grid's mask, cut to its bounding box
        self.reach = 1  # the longest step to a neighbour, along an axis
        self.spreads = np.ones(1)  # the mean squared step along each axis
        self.corners = False  # whether neighbours may differ along several axes
        if graph._mask is not None and graph._offsets is not None:
            self.box = _bounding_box(graph._mask)
            self.reach = int(np.abs(graph._offsets).max())
            self.corners = bool(np.count_nonzero(graph._offsets, axis=1).max() > 1)
            self.spreads = graph._weights @ graph._offsets**2 / graph._weights.sum()
        self.links: Links
        if self.box is not None and graph.size >= _LEAST_STENCIL_FILL * self.box.size:
            padded = np.pad(self.box, (0, self.reach))
            shifts = graph._offsets @ np.array(padded.strides)
            forward = np.flatnonzero(shifts > 0)[np.argsort(shifts[shifts > 0])]
            self.length = padded.size + 2 * int(shifts.max())
            self.positions = (np.flatnonzero(padded) + shifts.max()).astype(np.uint32)
            weights: Array = graph._weights[forward].astype(dtype)
            self.links = (shifts[forward], weights, np.empty(0, np.int64), np.empty(0, np.int32))
        else:
            matrix = graph.adjacency()
            self.length = graph.size
            self.positions = np.arange(graph.size, dtype=np.uint32)
            pattern = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32)
            self.links = (np.empty(0, np.int64), matrix.data.astype(dtype), *pattern)
        inside = self.embed(np.ones(graph.size, np.float32))
        degree = neighbour_sum(self.links, inside)
        self.degree = np.where(degree > 0, degree, 1) * inside  # D+; a location with no neighbour has 1
        self.total_degree = float(self.degree.sum(dtype=float))
        self.linked = (degree > 0) & (inside > 0)  # the places of the locations that have a neighbour
        self._colourings: dict[int, tuple[Array, float]] = {}

    def constant_share(self, probes: Probes) -> float:
        """What the probes make of a trace of 1: that of the projection on the constant field."""
        return constant_share(self.degree, self.linked, probes) if probes[2] < self.size else 1.0

    def embed(self, values: Array, factor: float = 1.0) -> Array:
        """The solver's vector, from a value for each location."""
        return embed(values, factor, self.positions, np.zeros(self.length, self.dtype))

    @cached_property
    def components(self) -> tuple[Array, Array]:
        """Each place's connected component, and each component's total degree."""
        return components(self.links, self.degree, self.linked)

    @cached_property
    def dense_weights(self) -> Array:
        """D, of a small graph."""
        return np.array(
            [neighbour_sum(self.links, self.embed(row))[self.positions] for row in np.eye(self.size)]
        )

    def _variance_left(self, count: int, rho: float, distance: float) -> float:
        """The variance of a score's error, as a share of Fisher's information, under `count` colours.

        One probe is as noisy as one subject's score. The colours divide that variance by their number, and
        again by the squared decay of Q^-1 over the `distance` between locations of one colour. On a line
        that decay has the rate acosh(1 / rho). Beside holes and edges it is slower, so 0.7 of it is taken.
        """
        coupling = max(rho, 1e-9) * self.spreads.max() / self.reach**2
        decay = 0.7 * math.acosh(1 + (1 - rho) / coupling) / self.reach * distance
        return (1 + decay) * math.exp(-2 * decay) / count

    def _graph_colouring(self, count: int) -> tuple[Array, float]:
        """Each location's colour, and the mean distance between those of one colour."""
        if count not in self._colourings:
            self._colourings[count] = distant_colours(*self.links[2:], count)
        return self._colourings[count]

    def probing_variance(self, count: int, rho: float) -> float:
        """That of `distant_probes`. Pairs within two steps add none, since a spectrum has exact moments."""
        spacing = 0.0
        if count > 1:
            _, spacing = self._graph_colouring(count) if self.box is None else _lattice(count, self.box.ndim)
        return self._variance_left(count, rho, max(spacing - self.reach, 1.5 * self.reach))

    def distant_probes(self, count: int, rng: np.random.Generator) -> tuple[Probes, Array]:
        """Probes whose locations lie far apart on any graph, and the number of locations in each."""
        if count == 1:
            bits = np.unpackbits(np.frombuffer(rng.bytes(self.length // 8 + 1), np.uint8), count=self.length)
            return (np.zeros(self.length, np.int32), 2 * bits.view(np.int8) - 1, 1), np.array([self.size])
        colours, signs, _ = self.probes(count, rng)
        if self.box is None and count < self.size:
            colours = self._graph_colouring(count)[0]
        return (colours, signs, count), np.bincount(colours[self.positions])

    def colour_count(self, rho: float, sharers: int) -> int:
        """Colours enough for `probes` that `sharers` subjects will reuse, whose errors add up in step."""
        ladder = (base << power for power in itertools.count() for base in (4, 6))
        for count in itertools.takewhile(lambda count: count < self.size, ladder):
            spacing = 0.0 if self.box is None else _lattice(count, self.box.ndim)[1]
            left = self._variance_left(count, rho, max(spacing - self.reach, 0))
            if count * self.size >= _PROBED_PAIRS and sharers * left <= TRACE_VARIANCE_SHARE:
                return count
        return self.size

    def probes(self, count: int, rng: np.random.Generator) -> Probes:
        """Random signs, and colours that lie on a lattice in a grid, and take turns in any other graph."""
        colours = np.full(self.length, -1, np.int32)
        if self.box is None or count == self.size:
            colours[self.positions] = np.arange(self.size, dtype=np.int32) % count
        else:
            axes = np.ix_(*(np.arange(length, dtype=np.int64) for length in self.box.shape))
            steps = zip(_lattice(count, self.box.ndim)[0], axes, strict=True)
            sums = np.asarray(sum((step * axis % count).astype(np.int32) for step, axis in steps))
            colours[self.positions] = sums[self.box] % count
        signs = np.zeros(self.length, np.int8)
        signs[self.positions] = 2 * rng.integers(0, 2, self.size, dtype=np.int8) - 1
        return colours, signs, count


def squared(links: Links) -> Links:
    """D with each weight squared."""
    return links[0], links[1] ** 2, links[2], links[3]


def _bounding_box(mask: Array) -> Array:
    axes = range(mask.ndim)
    spans = [np.flatnonzero(mask.any(axis=tuple(other for other in axes if other != axis))) for axis in axes]
    return np.ascontiguousarray(mask[tuple(slice(span[0], span[-1] + 1) for span in spans)])


@cache
def _lattice(count: int, axes: int) -> tuple[tuple[int, ...], float]:
    """Steps (1, a, a^2) for the colouring `steps . position mod count`, and a colour's least spacing."""
    if axes == 1:
        return (1,), float(count)
    bound = math.ceil(1.2 * count ** (1 / axes))  # no lattice of this density has a wider spacing (Hermite)
    others = np.array([v for v in itertools.product(range(-bound, bound + 1), repeat=axes - 1) if any(v)])
    bases = np.unique(np.linspace(1, count - 1, 256).astype(np.int64))
    steps = np.stack([bases**power % count for power in range(axes)], axis=1)
    first = steps[:, 1:] @ others.T % count
    least = (np.minimum(first, count - first) ** 2 + (others**2).sum(axis=1)).min(axis=1)
    return tuple(steps[least.argmax()].tolist()), math.sqrt(least.max())


_layouts: WeakKeyDictionary[Graph, dict[type, GraphLayout]] = WeakKeyDictionary()
_lock = threading.Lock()


def layout_of(graph: Graph | None, *, double: bool = False) -> GraphLayout:
    """The graph's layout, built once and kept while the graph lives."""
    assert graph is not None
    dtype = np.float64 if double or graph.size < SINGLE_PRECISION_FROM else np.float32
    with _lock:
        layouts = _layouts.setdefault(graph, {})
        if dtype not in layouts:
            layouts[dtype] = GraphLayout(graph, dtype)
        return layouts[dtype]
