"""Neighbours from coordinates, and the pictures of each domain."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from meshes import sphere

from ovb import Graph, InputError, read_study
from ovb.data._neighbours import gabriel_graph
from ovb.output._drawing import Picture, draw_images, draw_on, style_of
from ovb.output._views import views
from ovb.study._regions import Regions
from ovb.study._surface import Mesh, Surface
from ovb.study._volume import Volume


def table(points):
    rows = itertools.product("ab", range(3), enumerate(points))
    frame = pd.DataFrame([(who, time, f"u{unit}", *point) for who, time, (unit, point) in rows])
    frame.columns = ["subject", "months", "site", "east", "north"]
    return frame.assign(dB=np.random.default_rng(0).normal(size=len(frame)))


def read(frame, model="spatial"):
    names = {"time": "months", "unit": "site", "unit_x": "east", "unit_y": "north", "y": "dB"}
    return read_study(frame, model, columns=names)


@pytest.mark.parametrize("shape", [(1, 2), (2, 2), (1, 9), (5, 4)])
def test_a_turned_and_rounded_grid_gets_its_four_neighbours(shape):
    points = np.argwhere(np.ones(shape)) @ np.array([[0.8, 0.6], [-0.6, 0.8]]) / 3 + 1e4
    assert (gabriel_graph(points.round(3)).adjacency() != Graph.grid(shape).adjacency()).nnz == 0


def test_scattered_points_get_the_graph_of_the_definition():
    points = np.random.default_rng(0).random((40, 2))
    found = gabriel_graph(points).adjacency().toarray()
    for first, second in itertools.combinations(range(40), 2):
        a, b = (points[end] - np.delete(points, [first, second], axis=0) for end in (first, second))
        widest = np.min((a * b).sum(axis=1) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1))
        if not 0 <= widest <= 0.05:
            assert found[first, second] == (widest > 0)


def test_a_table_with_coordinates_needs_no_graph_and_says_how():
    study = read(table([(0, 0), (0, 6), (6, 0), (6, 6)]))
    assert study.read(0).graph.adjacency().nnz == 8
    assert study.describe()["Neighbours"].startswith("from east and north")
    assert study.axis_names() == ("dB", "months")
    for points, cause in (
        ([(0, 0), (0, 0)], "same coordinates"),
        ([(0, 0), (1, None)], "no coordinates: 'u1'"),
    ):
        with pytest.raises(InputError, match=cause):
            read(table(points))
        assert read(table(points), "regression").read(0).domain.graph is None
    mirrored = table([(1, 0), (2, 0)])
    mirrored.loc[mirrored.subject == "b", "east"] *= -1
    with pytest.warns(UserWarning, match="other coordinates on different rows"):
        read(mirrored)


def test_a_forest_plot_is_labelled_and_sorted():
    figure = Figure(layout="constrained")
    draw_on(figure, Regions(names=["a", "b", "c", "d"]), Picture("", np.array([0, np.nan, -3, 2.0])), 3)
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == ["d", "a", "c", "b"]


def test_a_view_shows_the_near_side_of_a_mesh_unmirrored():
    points, triangles = sphere(300)
    (row,) = views(Mesh(points, triangles))
    view = {view.name: view for view in row}["from +x"]
    rows, columns = np.nonzero(view.vertices >= 0)
    x, y, z = points[view.vertices[rows, columns]].T
    assert len(rows) == pytest.approx(np.pi * 150**2, rel=0.03)
    assert np.median(x) > 30
    assert min(np.corrcoef(columns, y)[0, 1], np.corrcoef(rows, z)[0, 1]) > 0.98


@pytest.mark.parametrize(
    ("style", "domain"),
    [
        ("slices", Volume.of((3, 2, 2), np.eye(4), True, {})),
        ("mesh", Surface(stored=(12, 1, 1), extension=".mgz", mesh=Mesh(*sphere(12)))),
        ("histogram", Surface(stored=(12, 1, 1), extension=".mgz")),
        ("plan", Regions(names=list("abcdefghijkl"), points=sphere(12)[0][:, :2])),
        ("profile", Regions(names=list("abcdefghijkl"), neighbours=Graph.grid((12,)))),
    ],
)
def test_every_domain_is_drawn_with_its_gaps(style, domain):
    assert style_of(domain) == style
    draw_images(Path("out.png"), domain, {"a": np.append(np.nan, np.arange(11.0))})
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
