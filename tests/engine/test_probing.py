"""Graphs, and estimated traces against exact ones."""

import numpy as np
import pytest
from dense import car_precision
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import spsolve

from ovb import Graph, InputError, OnlineVB
from ovb.base._options import FitOptions
from ovb.fields._coarse import coarse_grid
from ovb.fields._layout import TRACE_VARIANCE_SHARE, layout_of
from ovb.fields._work import FieldWork
from ovb.kernels import _probing
from ovb.kernels._solver import neighbour_sum, reciprocal, solve
from ovb.paper._rho import RhoGrid
from ovb.simulation._simulation import simulate


def traces_with(context, layout, counts, ratio, probes):
    tracer = context.tracer(layout, "", None)
    tracer.probes = probes
    return tracer.traces(counts, ratio)


@pytest.mark.parametrize("neighbours", ["face", "window:2"])
@pytest.mark.parametrize(
    ("shape", "fill"), [((9, 7), 0.8), ((5, 4, 6), 0.7), ((30, 30), 0.08), ((2, 1, 3), 1.0)]
)
def test_weights_follow_distance(shape, fill, neighbours):
    rng = np.random.default_rng(1)
    mask, spacing = rng.random(shape) < fill, np.array([2.0, 3.0, 5.0])[: len(shape)]
    graph = Graph.grid(mask, spacing=spacing, neighbours=neighbours, decay=1.5)
    steps = np.abs(np.argwhere(mask)[:, None] - np.argwhere(mask))
    linked = steps.sum(axis=2) == 1 if neighbours == "face" else (steps.max(axis=2) <= 2) & steps.any(axis=2)
    distance = np.linalg.norm(steps * spacing / 2, axis=2)
    expected = np.where(linked, np.maximum(distance, 1) ** -1.5, 0)
    np.testing.assert_allclose(graph.adjacency().toarray(), expected)
    layout, x = layout_of(graph), rng.normal(size=graph.size)
    np.testing.assert_allclose(
        neighbour_sum(layout.links, layout.embed(x))[layout.positions], expected @ x, atol=1e-12
    )


def test_an_asymmetric_graph_is_refused():
    with pytest.raises(InputError, match="not symmetric"):
        Graph.from_adjacency([[0, 1], [0, 0]])


@pytest.mark.parametrize(
    ("shape", "rho", "sharers"), [((30, 30), 0.99, 1), ((30, 30), 0.9, 100), ((9, 9, 9), 0.95, 30)]
)
def test_probing_error_is_unbiased_and_within_its_share(shape, rho, sharers):
    rng = np.random.default_rng(2)
    layout = layout_of(Graph.grid(rng.random(shape) < 0.9))
    context = FieldWork(FitOptions(model="spatial", plain=True), rho)
    counts, colours = (
        layout.embed(rng.integers(0, 6, layout.size).astype(float)),
        layout.colour_count(rho, sharers),
    )
    assert colours < layout.size / 2
    exact = traces_with(context, layout, counts, 4.0, layout.probes(layout.size, rng))
    errors = np.array(
        [traces_with(context, layout, counts, 4.0, layout.probes(colours, rng)).slope for _ in range(30)]
    )
    errors = (errors - exact.slope)[:, 1:]
    assert np.all(np.abs(errors.mean(axis=0)) < 4 * errors.std(axis=0) / np.sqrt(30) + 1e-3)
    assert np.all(sharers * errors.var(axis=0) < TRACE_VARIANCE_SHARE * exact.information.diagonal()[1:])


@pytest.mark.parametrize(("side", "tolerance"), [(8, 1e-6), (30, 0.5)])
@pytest.mark.parametrize("steps", [10, 0])
def test_log_determinants_on_the_grid_of_rho(side, tolerance, steps):
    graph = Graph.grid((side, side))
    grid = RhoGrid(FitOptions(model="spatial", family="mean-field", rho_grid=steps))
    chosen = np.linspace(0, np.searchsorted(grid.points, 0.95) - 1, 4).astype(int)
    exact = [np.linalg.slogdet(car_precision(graph, rho))[1] for rho in grid.points[chosen]]
    np.testing.assert_allclose(
        grid.at_points(grid.log_dets(graph)[0])[chosen], exact, atol=max(tolerance, 1e-3 * (not steps))
    )


def test_the_constant_field_adds_no_noise_when_rho_is_nearly_one():
    rng, layout = np.random.default_rng(0), layout_of(Graph.grid((20, 20)))
    context, counts = (
        FieldWork(FitOptions(model="spatial", plain=True), 0.9999),
        layout.embed(np.full(400, 2.0)),
    )
    exact = traces_with(context, layout, counts, 1.0, layout.probes(400, rng)).slope[2]
    errors = [
        traces_with(context, layout, counts, 1.0, layout.probes(8, rng)).slope[2] - exact for _ in range(10)
    ]
    assert np.abs(errors).max() < 0.03  # left in, it would have a standard deviation of 0.25


def smooth_case(shape, level, neighbours="face", spacing=None):
    """A mask with holes and islands, which fills less of its box as `level` rises."""
    rng = np.random.default_rng(3)
    height = gaussian_filter(rng.normal(size=shape), 5)
    mask = (height > np.quantile(height, level)) | (rng.random(shape) < 0.01)
    return Graph.grid(mask, neighbours=neighbours, spacing=spacing)


SMOOTH_CASES = [
    ((2500,), 0.0),
    ((70, 60), 0.3),
    ((70, 60), 0.3, "window:2"),
    ((160, 150), 0.9),
    ((6, 30, 40), 0.4, "face", (3.0, 0.4, 0.4)),
    ((16, 18, 14), 0.3, "window:1"),
]


@pytest.mark.parametrize("case", SMOOTH_CASES, ids=str)
def test_the_coarse_grid_solves_in_fewer_iterations(case):
    graph, rho = smooth_case(*case), 1 - 1e-5
    layout, weights = layout_of(graph), graph.adjacency()
    right = np.random.default_rng(0).normal(size=graph.size)
    expected = spsolve(sparse.diags_array(layout.degree[layout.positions]).tocsc() - rho * weights, right)
    system = layout.links, layout.degree, reciprocal(layout.degree), rho
    plain = len(solve(*system, layout.embed(right), 1e-9, 20_000)[1])
    found, _, solved = solve(*system, layout.embed(right), 1e-9, plain, coarse_grid(layout, rho))
    assert solved
    np.testing.assert_allclose(found[layout.positions], expected, atol=1e-6 * np.abs(expected).max())
    assert not solve(*system, layout.embed(right), 1e-9, 3, coarse_grid(layout, rho))[2]


@pytest.mark.parametrize("case", SMOOTH_CASES, ids=str)
@pytest.mark.parametrize("rho", [0.981, 0.999, 1 - 1e-5])
def test_short_solves_for_smooth_fields_leave_the_traces_as_they_are(case, rho, monkeypatch):
    layout = layout_of(smooth_case(*case))
    arguments = (
        layout,
        layout.embed(np.full(layout.size, 4.0)),
        1.0,
        layout.probes(16, np.random.default_rng(0)),
    )
    context = FieldWork(FitOptions(model="spatial", plain=True, solver_tolerance=1e-10), rho)
    short = traces_with(context, *arguments)
    for name in ("_PROBE_TOLERANCE", "_SMOOTH_TOLERANCE"):
        monkeypatch.setattr(f"ovb.fields._work.{name}", 0)
    monkeypatch.setattr("ovb.fields._coarse._LEAST_RHO", 1)
    full = traces_with(context, *arguments)
    # In units of one subject's noise, so that it would take 100,000 subjects for the error to show.
    assert np.all(np.abs(short.slope - full.slope)[1:] < 3e-3 * np.sqrt(full.information.diagonal()[1:]))
    np.testing.assert_allclose(short.information, full.information, rtol=0.01)


@pytest.mark.parametrize("plain", [True, False])
@pytest.mark.parametrize(("iterations", "solved"), [(2, False), (500, True)])
def test_every_estimate_says_whether_its_solves_converged(plain, iterations, solved):
    graph = Graph.grid((20, 20))
    options = FitOptions(model="spatial", plain=plain, solver_iterations=iterations)
    layout = layout_of(graph)
    tracer, counts = (
        FieldWork(options, 0.9, with_bound=True).tracer(layout, "", "a"),
        layout.embed(np.ones(400)),
    )
    assert tracer.variances(counts, 1.0)[1] == solved
    assert tracer.traces(counts, 1.0).solved == solved
    assert RhoGrid(options).log_dets(graph)[1] == solved


@pytest.mark.parametrize(
    ("model", "options", "starved"),
    [
        ("factor", {"factors": 1, "plain": True}, "ovb.fields._work.inverse_diagonal"),
        ("spatial", {"family": "mean-field"}, "ovb.paper._rho.log_determinants"),
    ],
)
def test_one_starved_solver_reaches_the_warnings(model, options, starved, monkeypatch):
    kernel = getattr(_probing, starved.rpartition(".")[2])
    monkeypatch.setattr(starved, lambda *arguments: kernel(*arguments[:-1], 2))
    subjects = simulate(model, subjects=4, grid=(5, 5), visits=4).subjects()
    posterior = OnlineVB(model, max_passes=2, **options).fit(subjects).posterior_
    assert any("solver_iterations" in warning for warning in posterior.warnings)
