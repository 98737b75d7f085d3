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


class Field:
    """Vectors over a graph's locations. A grid's are padded, so that D is a stencil without bounds checks."""

    def __init__(self, graph: Graph, dtype: type) -> None:
        self.size, self.dtype = graph.size, dtype
        self.box: Array | None = None
        self.reach, self.spreads = 1, np.ones(1)  # the longest step to a neighbour; each axis's mean square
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
            self.length, self.positions = graph.size, np.arange(graph.size, dtype=np.uint32)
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

    def embed(self, values: Array) -> Array:
        return embed(values, 1.0, self.positions, np.zeros(self.length, self.dtype))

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

    def _decay(self, rho: float) -> float:
        """The rate at which Q^-1 falls with distance, at its slowest."""
        pull = max(rho, 1e-9) * self.spreads.max() / self.reach**2
        return 0.7 * math.acosh(1 + (1 - rho) / pull) / self.reach  # slower beside holes and edges

    def _graph_colouring(self, count: int) -> tuple[Array, float]:
        if count not in self._colourings:
            self._colourings[count] = distant_colours(*self.links[2:], count)
        return self._colourings[count]

    def noise_left(self, count: int, rho: float) -> float:
        """The variance of a score's error under `distant_probes`, as a share of Fisher's information.

        As in `colour_count`, but the pairs within two steps add nothing, since a spectrum has exact moments.
        """
        spacing = 0.0
        if count > 1:
            spacing = (
                self._graph_colouring(count)[1] if self.box is None else _lattice(count, self.box.ndim)[1]
            )
        distance = self._decay(rho) * max(spacing - self.reach, 1.5 * self.reach)
        return (1 + distance) * math.exp(-2 * distance) / count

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
        """Colours enough for traces that `sharers` subjects will reuse, whose errors add up in step.

        One probe is as noisy as one subject's score. C colours divide that variance by C, and again by the
        decay of Q^-1 over the distance between locations of one colour.
        """
        decay = self._decay(rho)
        ladder = (base << power for power in itertools.count() for base in (4, 6))
        for count in itertools.takewhile(lambda count: count < self.size, ladder):
            spacing = 0.0 if self.box is None else _lattice(count, self.box.ndim)[1]
            distance = decay * max(spacing - self.reach, 0)
            left = (1 + distance) * math.exp(-2 * distance) / count
            if count * self.size >= _PROBED_PAIRS and sharers * left <= TRACE_VARIANCE_SHARE:
                return count
        return self.size

    def probes(self, count: int, rng: np.random.Generator) -> Probes:
        if self.box is None or count == self.size:
            colours = np.arange(self.size, dtype=np.int32) % count
        else:
            axes = np.ix_(*(np.arange(length, dtype=np.int64) for length in self.box.shape))
            steps = zip(_lattice(count, self.box.ndim)[0], axes, strict=True)
            colours = sum((step * axis % count).astype(np.int32) for step, axis in steps)[self.box] % count  # type: ignore[index]
        signs = 2 * rng.integers(0, 2, self.size, dtype=np.int8) - 1
        placed = np.full(self.length, -1, np.int32), np.zeros(self.length, np.int8)
        placed[0][self.positions], placed[1][self.positions] = colours, signs
        return *placed, count


def _bounding_box(mask: Array) -> Array:
    axes = range(mask.ndim)
    spans = [np.flatnonzero(mask.any(axis=tuple(other for other in axes if other != axis))) for axis in axes]
    return np.ascontiguousarray(mask[tuple(slice(span[0], span[-1] + 1) for span in spans)])


@cache
def _lattice(count: int, axes: int) -> tuple[tuple[int, ...], float]:
    """Steps (1, a, a^2) for the colouring `steps . position mod count`, and a colour's least spacing."""
    if axes == 1:
        return (1,), float(count)
    bound = math.ceil(1.2 * count ** (1 / axes))
    others = np.array([v for v in itertools.product(range(-bound, bound + 1), repeat=axes - 1) if any(v)])
    bases = np.unique(np.linspace(1, count - 1, 256).astype(np.int64))
    steps = np.stack([bases**power % count for power in range(axes)], axis=1)
    first = steps[:, 1:] @ others.T % count
    least = (np.minimum(first, count - first) ** 2 + (others**2).sum(axis=1)).min(axis=1)
    return tuple(steps[least.argmax()].tolist()), math.sqrt(least.max())


_fields: WeakKeyDictionary[Graph, dict[type, Field]] = WeakKeyDictionary()
_lock = threading.Lock()


def field_of(graph: Graph | None, *, double: bool = False) -> Field:
    """The graph's layout, built once and kept while the graph lives."""
    assert graph is not None
    dtype = np.float64 if double or graph.size < SINGLE_PRECISION_FROM else np.float32
    with _lock:
        layouts = _fields.setdefault(graph, {})
        if dtype not in layouts:
            layouts[dtype] = Field(graph, dtype)
        return layouts[dtype]
