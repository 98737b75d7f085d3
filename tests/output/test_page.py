"""What the page, the console and the tables say of effects and clusters."""

import dataclasses
import re

import numpy as np
import pytest

from ovb import OnlineVB
from ovb.output import _wording
from ovb.output._figures import draw_all
from ovb.output._page import closing_summary, write_page
from ovb.output._tables import posterior_tables, predictive_curves
from ovb.population._effects import Course, Effect
from ovb.posterior._clusters import Cluster
from ovb.posterior._outliers import Outlier
from ovb.posterior._separation import Separation
from ovb.simulation._simulation import simulate

SECONDS = {"total": 1.0, "compile": 0.0}


def effect(term, group, estimate):
    return Effect(term, group, estimate, 0.1, estimate - 0.2, estimate + 0.2, 0.0312)


@pytest.fixture(scope="module")
def posterior():
    fitted = OnlineVB("regression").fit(simulate("regression", subjects=40, visits=1, grid=(9,))).posterior_
    g, times, first = len(fitted.coefficients), np.arange(3.0), fitted.coefficients[0]
    clusters = [
        Cluster(
            0.5, 20, np.full(g, at), np.eye(g), None, np.array([0.35, 0.65]), at + np.outer([-1, 1], [1] * g)
        )
        for at in (0.0, 9.0)
    ]
    return dataclasses.replace(
        fitted,
        plain=False,
        groups=("<b>",) * 25 + ("a",) * 10 + (None,) * 5,
        predictive=dict.fromkeys(("all", "<b>", "a"), fitted.predictive["all"]),
        clusters=tuple(clusters),
        membership=np.repeat(np.eye(2), 20, axis=0),
        effects=(
            *(effect(first, group, 2.0) for group in ("all", "<b>", "a", "a - <b>")),
            effect("age", "all", -0.5),
        ),
        courses=(
            Course("<b>", times, times, np.array([times - 1, times + 1])),
            Course("a", times[:1], times[:1]),
        ),
        subject_courses=tuple(Course(name, times, times) for name in fitted.subjects[::7]),
        noise_sd=np.linspace(1, 2, 40),
        variation={"visit_sd": 0.0123, "noise_sd_low": 1.04, "noise_sd_high": 1.93},
        outliers=(Outlier("<i>", 0, 0, 2.0, 9999.0),),
    )


def test_effects_lead_the_console(posterior):
    text = closing_summary(posterior, SECONDS)
    assert re.search(r"age +all +-0.50 \(-0.70 to -0.30\) +0.031", text.split("\n\n")[1])
    assert "all subjects share: age." in text
    assert "A dip in the density separates cluster 0 from cluster 1." in text
    assert "0.50 (0.35 to 0.65)" in text
    assert re.search(r"between\s1\sand\s1.9\..*SD\sof\s0.012\.", text, re.DOTALL)


def test_a_long_list_keeps_fixed_terms_and_differences(posterior):
    names = tuple(f"x{place}" for place in range(30))
    rows = [effect(name, group, 1) for group in ("all", "a", "a - <b>") for name in names]
    many = dataclasses.replace(posterior, coefficients=names, effects=(*rows, effect("age", "all", 1)))
    shown = [tuple(row[:2]) for row in _wording.effect_rows(many, 5)[1:]]
    assert shown == [("x0", "all"), ("x0", "a - <b>"), ("x1", "all"), ("x1", "a - <b>"), ("age", "all")]


def test_the_page_has_every_part_in_order(posterior, tmp_path):
    figures = draw_all(tmp_path, posterior, predictive_curves(posterior), None)
    assert {"effects", "courses", "cluster-courses"} <= set(figures)
    record = {
        "name": "n",
        "figures": [f"{name}.png" for name in figures],
        "seconds": SECONDS,
        "parameters": {},
    }
    record |= {"peak_memory_mb": None, "version": "", "source_hash": ""}
    write_page(tmp_path / "page.html", posterior, record, read={"rows": "<u>"}, sections=["<h2>Maps</h2>"])
    page = (tmp_path / "page.html").read_text("utf-8")
    assert re.findall("<h2>(.*?)</h2>", page)[:4] == ["What was read", "Effects", "Maps", "Clusters"]
    assert not re.search("<[biu]>", page)
    assert page.count("<img") == len(figures)
    assert "<td>20.0 (80%)</td><td>5.0 (20%)</td>" in page and "<td>9999</td>" in page


def test_tables(posterior):
    tables = posterior_tables(posterior)
    assert list(tables["effects.csv"]) == ["term", "group", "estimate", "se", "lower", "upper", "p", "df"]
    assert tables["subjects.csv"]["noise_sd"].tolist() == posterior.noise_sd.tolist()
    expected = [["<b>", 0, 20, 0.8], ["<b>", 1, 5, 0.2], ["a", 0, 0, 0], ["a", 1, 10, 1]]
    assert tables["clusters-by-group.csv"].to_numpy().tolist() == expected
    tables = posterior_tables(dataclasses.replace(posterior, noise_sd=None, groups=(None,) * 40))
    assert "clusters-by-group.csv" not in tables
    noise_precision = tables["subjects.csv"]["noise_sd"].to_numpy() ** -2
    assert noise_precision == pytest.approx(posterior.shared["noise_precision"].mean)


def test_clusters_without_a_dip_are_not_called_subtypes(posterior):
    found = Separation(((0, 1, 2),), (3,))
    text = _wording.separation_text(posterior, found)
    assert text.startswith("No clear dip separates clusters 0, 1 and 2:") and "Cluster 3 has too few" in text
    assert _wording.headline(posterior, found).endswith("not clearly separated")


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((0.06123, 0.04312, 0.07934), "0.061 (0.043 to 0.079)"),
        ((251.405, 237.0, 265.8), "251 (237 to 266)"),
        ((1.23456e-9, 1.2e-9, 1.27e-9), "1.235e-09 (1.2e-09 to 1.27e-09)"),
        ((-0.001, -0.42, 0.418), "0.00 (-0.42 to 0.42)"),
        ((3.0, 3.0, 3.0), "3 (3 to 3)"),
    ],
)
def test_numbers_are_rounded_to_their_interval(numbers, text):
    assert _wording.interval(*numbers) == text
