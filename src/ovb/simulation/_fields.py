"""Random masks, and exact draws of a CAR field."""

import threading

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ovb.base._types import Array
from ovb.study._graph import Graph


def ragged_mask(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """A blob over about 63% of the grid, with a rough edge, holes and a few voxels on their own."""
    axes = np.meshgrid(*(np.linspace(-1, 1, side) * (side > 1) for side in shape), indexing="ij", sparse=True)
    height = np.sqrt(sum(axis**2 for axis in axes)) + 0.05 * rng.standard_normal(shape)
    for _ in range(6):
        height += 0.07 * np.sin(sum(rng.normal(0, 5) * axis for axis in axes) + rng.uniform(0, 2 * np.pi))
    mask = (height <= np.quantile(height, rng.uniform(0.6, 0.69))) & (rng.random(shape) > 0.02)
    mask.flat[height.argmin()] = True
    return mask


class FieldSampler:
    """Draws from N(0, Q^-1), Q = D+ - rho D.

    Q is a diagonal plus rho times the Laplacian, so z ~ N(0, Q) takes one normal for each node and edge,
    and Q^-1 z has the law wanted. `direct` factorises Q, which pays on planar graphs that are used again.
    """

    def __init__(self, graph: Graph, rho: float, *, direct: bool) -> None:
        weights = graph.adjacency()
        total = weights.sum(axis=1)
        self._degree = np.where(total > 0, total, 1.0)
        edges = sparse.triu(weights, format="coo")
        self._ends = edges.row, edges.col
        self._edge_sd = np.sqrt(rho * edges.data)
        self._node_sd = np.sqrt(self._degree - rho * total)
        self._precision = (sparse.diags_array(self._degree) - rho * weights).tocsr()
        self._direct, self._factor, self._lock = direct, None, threading.Lock()

    def draw(self, rng: np.random.Generator) -> Array:
        size = len(self._degree)
        flow = self._edge_sd * rng.standard_normal(len(self._edge_sd))
        z = self._node_sd * rng.standard_normal(size)
        z += np.bincount(self._ends[0], flow, size) - np.bincount(self._ends[1], flow, size)
        return self._solve(z)

    def mean_variance(self) -> float:
        """The variance of a draw's mean over its K nodes, 1' Q^-1 1 / K^2."""
        return float(self._solve(np.ones(len(self._degree))).mean()) / len(self._degree)

    def _solve(self, z: Array) -> Array:
        if not self._direct:
            jacobi = sparse.diags_array(1 / self._degree)
            field, failed = linalg.cg(self._precision, z, rtol=1e-9, maxiter=100 * len(z), M=jacobi)
            if failed:
                raise ArithmeticError("the solve for a simulated field did not converge")
            return field
        with self._lock:
            factor = self._factor = self._factor or linalg.splu(
                self._precision.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
            )
            return factor.solve(z)
