"""Tables of traces, against dense algebra."""

from collections import Counter

import numpy as np
import pytest
from dense import car_precision
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.spatial import Delaunay

from ovb import Graph
from ovb.base._options import FitOptions
from ovb.fields._accuracy import ScoreScatter
from ovb.fields._layout import layout_of
from ovb.fields._work import FieldWork
from ovb.kernels._spectra import components, distant_colours

RNG = np.random.default_rng(0)
SHARERS = 16


def triangulation(size):
    corners = Delaunay(RNG.random((size, 2))).simplices
    edges = sparse.coo_array((np.ones(corners.size), (corners.ravel(), np.roll(corners, 1, 1).ravel())))
    return Graph.from_adjacency((edges + edges.T > 0).astype(float))


def ring(side):
    radius = np.hypot(*np.indices((side, side)) - side / 2)
    return abs(radius - side / 2 + 3) < 1


GRAPHS = {
    "ragged": Graph.grid(RNG.random((26, 26)) < 0.7),
    "thick slices": Graph.grid(gaussian_filter(RNG.normal(size=(6, 12, 12)), 2) > 0, spacing=(1.5, 0.3, 0.3)),
    "thin": Graph.grid(ring(70), neighbours="window:1"),
    "regions": triangulation(400),
}


def dense(graph, counts, ratio, rho):
    """The value, slope and information, from the precision of the observed locations' means, at s = 1."""
    seen, weights = counts > 0, graph.adjacency().toarray()
    field = np.linalg.inv(ratio * car_precision(graph, rho))
    changes = (
        np.diag(1 / counts[seen]),
        field[seen][:, seen],
        -ratio * (1 - rho) * field[seen] @ weights @ field[:, seen],
    )
    covariance = changes[0] + changes[1]
    parts = [np.linalg.solve(covariance, change) for change in changes]
    value = -(np.linalg.slogdet(covariance)[1] + np.log(counts[seen]).sum()) / 2
    information = np.array([[(one * other.T).sum() for one in parts] for other in parts]) / 2
    half = np.array([seen.sum() / 2, 0, 0])
    return value, np.array([part.trace() for part in parts]) / 2 - half, information - np.diag(half)


def tracer_of(graph, rho, scatter, **options):
    work = FieldWork(
        FitOptions(model="spatial", **options), rho, sharers=Counter(all=SHARERS), scatter=scatter
    )
    return work.tracer(layout_of(graph), "all", "one")


@pytest.mark.parametrize("rho", [0.0, 0.9, 0.99999])
def test_a_small_graph_is_exact_at_every_ratio(rho):
    graph = Graph.grid(np.random.default_rng(1).random((8, 9)) < 0.7)
    counts, layout = np.arange(graph.size) % 4.0, layout_of(graph)
    tracer = tracer_of(graph, rho, ScoreScatter())
    for ratio, multiple in [(1e-3, 1), (1, 2.5), (50, 1)]:
        found = tracer.traces(layout.embed(multiple * counts), ratio)
        for ours, theirs in zip(
            (found.value, found.slope, found.information),
            dense(graph, multiple * counts, ratio, rho),
            strict=True,
        ):
            np.testing.assert_allclose(ours, theirs, atol=1e-6)
        variances = tracer.variances(layout.embed(counts), ratio)[0][layout.positions]
        inverse = np.linalg.inv(ratio * car_precision(graph, rho) + np.diag(counts))
        np.testing.assert_allclose(variances, inverse.diagonal(), rtol=1e-6)


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize(("rho", "ratio", "gaps"), [(0.3, 0.1, 0), (0.9, 10, 0.3), (0.9999, 1, 0.3)])
def test_a_table_moves_no_estimate_by_a_third_of_its_standard_error(name, rho, ratio, gaps):
    graph = GRAPHS[name]
    counts = np.random.default_rng(2).binomial(3, 1 - gaps, graph.size).astype(float)
    value, slope, information = dense(graph, counts, ratio, rho)
    tracer = tracer_of(graph, rho, ScoreScatter(ratio, rho_information=information[2, 2]))
    found = tracer.traces(layout_of(graph).embed(counts), ratio)
    exact, estimated = (
        np.linalg.inv(SHARERS * (each + np.diag([counts.sum() / 2, 0, 0])))
        for each in (information, found.information)
    )
    assert found.solved
    assert not found.exact
    assert np.all(np.abs(exact @ (SHARERS * (found.slope - slope))) < np.sqrt(exact.diagonal()) / 3)
    np.testing.assert_allclose(np.sqrt(estimated.diagonal()), np.sqrt(exact.diagonal()), rtol=0.06)
    assert found.value == pytest.approx(value, abs=0.3)


def test_the_slope_is_that_of_the_value():
    """Batch fits climb the one with the other."""
    graph, step = GRAPHS["ragged"], 1e-4
    counts, layout = layout_of(graph).embed(np.arange(graph.size) % 3 + 1.0), layout_of(graph)

    def traces(log_ratio, coordinate):
        work = FieldWork(FitOptions(model="spatial"), -np.expm1(-coordinate), probe_rho=0.99, with_bound=True)
        return work.tracer(layout, "", "one").traces(counts, np.exp(log_ratio))

    differences = [
        traces(0.2 + step, 4.5).value - traces(0.2 - step, 4.5).value,
        traces(0.2, 4.5 + step).value - traces(0.2, 4.5 - step).value,
    ]
    np.testing.assert_allclose(np.divide(differences, 2 * step), traces(0.2, 4.5).slope[1:], rtol=1e-5)


def test_an_entry_does_not_depend_on_those_before_it():
    graph = GRAPHS["regions"]
    counts, ratios = layout_of(graph).embed(np.full(graph.size, 2.0)), [0.3, 0.4, 2.0]
    first, second = (tracer_of(graph, 0.6, ScoreScatter(1.0)) for _ in range(2))
    forwards = [first.traces(counts, ratio).slope for ratio in ratios]
    backwards = [second.traces(counts, ratio).slope for ratio in ratios[::-1]]
    np.testing.assert_array_equal(forwards, backwards[::-1])


def test_shared_variances_have_the_right_sum():
    graph, layout = GRAPHS["thick slices"], layout_of(GRAPHS["thick slices"])
    variances, solved = tracer_of(graph, 0.9, ScoreScatter()).variances(
        layout.embed(np.full(graph.size, 2.7)), 0.5
    )
    exact = np.linalg.inv(0.5 * car_precision(graph, 0.9) + 2.7 * np.eye(graph.size)).diagonal()
    assert solved
    assert variances.sum() == pytest.approx(exact.sum(), rel=1e-3)
    np.testing.assert_allclose(variances[layout.positions], exact, rtol=0.1)


def test_two_smooth_hemispheres_need_no_probe_for_each_location():
    graph = Graph.from_adjacency(sparse.block_diag([GRAPHS["regions"].adjacency()] * 2))
    counts = np.ones(graph.size)
    rho = 0.9999
    _, slope, information = dense(graph, counts, 1.0, rho)
    restricted = information[2, 2] - 0.5  # an intercept takes one constant field
    tracer = tracer_of(graph, rho, ScoreScatter(1.0, rho_information=restricted), trace_error=0.1)
    embedded = layout_of(graph).embed(counts)
    assert tracer._table(embedded)._plan.prior_colours <= 64
    assert abs(tracer.traces(embedded, 1.0).slope[2] - slope[2]) < 0.1 * np.sqrt(restricted / SHARERS)


def test_scattered_scores_need_fewer_probes():
    graph = Graph.grid((70, 70))
    counts, scores = (
        layout_of(graph).embed(np.full(graph.size, 4.0)),
        np.random.default_rng(3).normal(size=(SHARERS, 2)),
    )
    efforts = [
        tracer_of(graph, 0.99, ScoreScatter.of(spread * scores, np.ones(2), 1.0, at_limit=False))
        ._table(counts)
        ._plan
        for spread in (1, 100)
    ]
    assert efforts[0].prior_colours >= 64
    assert efforts[1].prior_colours == 1
    assert efforts[1].prior_limits[0] > efforts[0].prior_limits[0]


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("ratio", [0.1, 1, 10])
def test_a_medium_goes_uncorrected_only_within_the_bias_allowed(name, ratio):
    graph, rho, spared = GRAPHS[name], 0.999, []
    counts = np.random.default_rng(4).binomial(3, 0.97, graph.size).astype(float)
    slope, embedded = dense(graph, counts, ratio, rho)[1], layout_of(graph).embed(counts)
    for variance in (1e2, 1e4, 1e6):
        scatter = ScoreScatter(ratio, 1.0, 1.0, variance, tau_variance=variance)
        tracer = tracer_of(graph, rho, scatter, trace_error=0.1)
        table = tracer._table(embedded)
        spared.append(not table._needs_correction)
        if spared[-1]:
            assert np.all(np.abs(tracer.traces(embedded, ratio).slope - slope)[1:] < table._plan.biases)
    assert not spared[0]
    assert spared[-1]


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize(("rho", "ratio"), [(0.2, 0.1), (0.9, 30), (0.99999, 0.01), (0.99999, 1)])
@pytest.mark.parametrize("dispersion", [1, 1e4])
def test_a_short_solve_leaves_the_score_within_the_bias_allowed(name, rho, ratio, dispersion):
    graph, rng = GRAPHS[name], np.random.default_rng(5)
    counts, precision = rng.binomial(3, 0.7, graph.size).astype(float), ratio * car_precision(graph, rho)
    field = np.linalg.solve(np.linalg.cholesky(precision).T, rng.normal(size=graph.size))
    means = (field - field.mean() + rng.normal(size=graph.size) / np.sqrt(counts.clip(1))) * (counts > 0)
    best = np.linalg.solve(precision + np.diag(counts), counts * means)
    work = FieldWork(FitOptions(model="spatial"), rho, scatter=ScoreScatter(ratio, dispersion))
    *_, forms, solved = work.score_smoother(layout_of(graph), counts, ratio)(means)
    found = forms[0, 0], ratio * (forms[1, 0] - rho * forms[2, 0])
    expected = counts @ (means - best) ** 2, best @ precision @ best
    assert solved
    np.testing.assert_allclose(found, expected, atol=work.budget.bias(dispersion * min(expected)))


def test_a_graph_without_links_has_independent_locations():
    graph = Graph.from_adjacency(sparse.csr_array((300, 300)))
    found = tracer_of(graph, 0.7, ScoreScatter()).traces(layout_of(graph).embed(np.full(300, 3.0)), 1.0)
    np.testing.assert_allclose(found.slope, np.array([-1, 1, 0]) * 300 * 0.75 / 2, atol=1e-6)


@pytest.mark.parametrize("name", GRAPHS)
def test_components(name):
    layout, weights = layout_of(GRAPHS[name]), GRAPHS[name].adjacency()
    labels, volumes = components(layout.links, layout.degree, layout.linked)
    linked, expected = weights.sum(axis=1) > 0, connected_components(weights)[1]
    labels = labels[layout.positions]
    np.testing.assert_array_equal(labels[linked], 1 + np.unique(expected[linked], return_inverse=True)[1])
    assert not labels[~linked].any()
    np.testing.assert_allclose(volumes[1:], np.bincount(labels, weights.sum(axis=1))[1:])


def test_the_regions_of_one_colour_lie_apart():
    weights = GRAPHS["regions"].adjacency()
    colours, spacing = distant_colours(*layout_of(GRAPHS["regions"]).links[2:], 32)
    steps = shortest_path(weights, unweighted=True) + np.diag(np.full(len(colours), np.inf))
    nearest = np.where(colours[:, None] == colours, steps, np.inf).min(axis=1)
    assert nearest.min() >= 2
    assert spacing - 1.5 < nearest.mean()
