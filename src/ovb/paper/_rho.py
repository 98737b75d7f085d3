"""q(rho) on the paper's grid, and the log-determinants that it needs."""

import threading

import numpy as np

from ovb.base._options import FitOptions
from ovb.base._types import Array
from ovb.fields._layout import layout_of
from ovb.kernels._probing import log_determinants
from ovb.models._parameters import MAX_RHO_COORDINATE
from ovb.posterior._clusters import Estimate
from ovb.study._graph import Graph

_DEFAULT_STEPS = 100
_MOST_COLOURS = 128


class RhoGrid:
    """Equal prior mass on l / M for l < M and on (M - epsilon) / M.

    M = 0 asks for a continuous rho. It gets 20,000 points, with log-determinants splined from 100 of them.
    """

    def __init__(self, options: FitOptions) -> None:
        self._options = options
        steps = _DEFAULT_STEPS if options.rho_grid is None else options.rho_grid
        if steps:
            self.points = self.nodes = np.append(np.arange(steps), steps - options.rho_epsilon) / steps
            mass = np.ones(steps + 1)
        else:
            self.points, self.nodes = (
                -np.expm1(-np.linspace(0, MAX_RHO_COORDINATE, n)) for n in (20_000, 100)
            )
            mass = 1 - self.points
        self.prior = mass / mass.sum()
        self._known: dict[str, tuple[Array, bool]] = {}
        self._lock = threading.Lock()

    def log_dets(self, graph: Graph) -> tuple[Array, bool]:
        """log det Q at the nodes, and whether the solves converged. A run for each probe serves them all."""
        with self._lock:
            if graph._key not in self._known:
                layout = layout_of(graph, double=True)
                top = self.nodes[-1]
                count = min(layout.colour_count(0.9, 20), _MOST_COLOURS)
                probes = layout.probes(
                    count, np.random.default_rng([self._options.seed, int(graph._key, 16)])
                )
                # The error in a log-determinant is of second order in the solve's.
                limits = 1e-6 if count == layout.size else 1e-3, self._options.solver_iterations
                self._known[graph._key] = log_determinants(
                    layout.links, layout.degree, top, self.nodes / top, probes, *limits
                )
            return self._known[graph._key]

    def at_points(self, log_dets: Array) -> Array:
        """From the nodes to the points, by a spline in -log(1 - rho) where they differ."""
        if self.points is self.nodes:
            return log_dets
        from scipy.interpolate import CubicSpline

        return CubicSpline(-np.log1p(-self.nodes), log_dets)(-np.log1p(-self.points))

    def estimate(self, probabilities: Array) -> Estimate:
        """The mean and 95% interval of q(rho)."""
        mean = float(probabilities @ self.points)
        lower, upper = self.points[np.searchsorted(probabilities.cumsum(), [0.025, 0.975])]
        return Estimate(mean, min(float(lower), mean), max(float(upper), mean))
