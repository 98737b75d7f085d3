"""How good forecasts are, and whether `ovb validate` finds the true model, for docs/forecasts.md."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from parts import Rows, main, real_file

from ovb import OnlineVB, predict, read_study, validate
from ovb.simulation._files import write_simulation
from ovb.simulation._simulation import simulate

MODELS = ("regression", "temporal", "spatial", "factor")
REAL = ("tract/profiles", "visual-fields/fields")
SIZE = {"subjects": 40, "visits": 6, "grid": (8, 8)}
KINDS = {
    "regression": {"trend": True},
    "temporal": {},
    "spatial": {"trend": True, "rho": 0.9},
    "factor": {},
}


def real() -> Rows:
    """Forecasts of each subject's last visit."""
    for name in REAL:
        table = validate(real_file(f"{name}.csv"), MODELS, graph=real_file(f"{name}.gal"), threads=1).table
        baseline = table["rmse"][table["log_score"].isna()].min()
        shown = table[["model", "subjects", "rmse", "coverage", "log_score", "verdict"]]
        for row in shown.assign(**{"error over the better baseline's": table["rmse"] / baseline}).to_dict(
            "records"
        ):
            yield {"study": name} | row


def _hidden(rows: pd.DataFrame, rng: np.random.Generator) -> Iterator[tuple[str, pd.Series]]:
    """What is asked for, and which rows of subjects that the fit never saw are blanked for it."""
    times = rows.groupby("subject")["time"]
    yield "last visit", (rows["time"] == times.transform("max")) & (rows["time"] > times.transform("min"))
    pairs = rows.groupby(["subject", "unit"]).ngroup()
    yield "a tenth of the locations", pairs.isin(np.flatnonzero(rng.random(pairs.max() + 1) < 0.1))
    yield "everything", pd.Series(True, rows.index)


def unseen() -> Rows:
    """Coverage for subjects that the fit never saw: each half of a study is predicted from the other."""
    for name in REAL:
        table, graph = pd.read_csv(real_file(f"{name}.csv")).dropna(subset="y"), real_file(f"{name}.gal")
        table = table.astype({"subject": str})
        odd = table.groupby("subject").ngroup() % 2 == 1
        for model, formula in zip(MODELS, ("1 + time", None, "1 + time", None), strict=True):
            inside, rng = defaultdict(list), np.random.default_rng(0)
            for fitted, rows in ((table[odd], table[~odd]), (table[~odd], table[odd])):
                fit = OnlineVB(model, threads=1).fit(read_study(fitted, model, formula=formula, graph=graph))
                for asked, blank in _hidden(rows, rng):
                    found = predict(fit, rows.assign(y=rows["y"].mask(blank)), graph=graph).predictions
                    both = found.astype({"time": float}).merge(rows[blank])
                    assert len(both) == blank.sum()
                    inside[asked] += both["y"].between(both["lower"], both["upper"]).tolist()
            yield {"study": name, "model": model} | {asked: np.mean(each) for asked, each in inside.items()}


def _written(kind: str, seed: int, folder: Path) -> tuple[Path, Path | None]:
    """The study's table, and a graph where it is one of units."""
    data = write_simulation(simulate(kind, seed=seed, **SIZE, **KINDS[kind]), folder)
    if kind != "temporal":
        return data, None
    width, height = SIZE["grid"]
    lines = [str(width * height)]
    for place in range(width * height):
        near = [
            f"u{other + 1}"
            for other in range(width * height)
            if abs(other % width - place % width) + abs(other // width - place // width) == 1
        ]
        lines += [f"u{place + 1} {len(near)}", " ".join(near)]
    (folder / "units.gal").write_text("\n".join(lines) + "\n")
    return data, folder / "units.gal"


def choice() -> Rows:
    """The verdicts on the true model, among all four, in ten simulated studies of each kind."""
    for kind in KINDS:
        verdicts = []
        for seed in range(10):
            with tempfile.TemporaryDirectory() as folder:
                data, graph = _written(kind, seed, Path(folder))
                table = validate(data, MODELS, graph=graph, threads=1).table
            verdicts.append(table.set_index("model")["verdict"][kind])
        yield {"true model": kind} | {word: verdicts.count(word) for word in ("best", "tied", "worse")}


if __name__ == "__main__":
    main(__doc__, real, unseen, choice)
