"""Each density lands in the panel of its compartment and visit."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from ovb.knee._figure import draw_predictive


def test_twelve_panels(tmp_path, monkeypatch):
    def peak(label, visit, group):
        return 10 * label + visit / 12 + 0.5 * (group == "OA")

    x = np.linspace(0, 40, 401)
    curves = [
        pd.DataFrame({"x": x, "density": stats.norm.pdf(x, peak(label, visit, group))}).assign(
            group=group, coefficient=f"C(time)[{visit}]:C(label)[{label}]"
        )
        for group in ("all", "no OA", "OA")
        for label in (1, 2, 3)
        for visit in (0, 12, 24, 108)
    ]
    pd.concat(curves).to_csv(tmp_path / "predictive.csv", index=False)
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, path: (figures.append(figure), path.touch()))
    draw_predictive(tmp_path / "predictive.csv", tmp_path / "figure.png", title="synthetic", scale=100)
    panels = {panel.get_title(): panel for panel in figures[0].axes}
    assert len(panels) == 12
    for title, label, visit in (
        ("Femur, baseline", 1, 0),
        ("Tibia, 108 months", 2, 108),
        ("Cartilage, 24 months", 3, 24),
    ):
        found = {line.get_label(): x[np.argmax(line.get_ydata())] for line in panels[title].lines}
        assert found == pytest.approx({group: peak(label, visit, group) for group in ("OA", "no OA")})
        low, high = panels[title].get_xlim()
        assert low < found["OA"] < high < low + 20
