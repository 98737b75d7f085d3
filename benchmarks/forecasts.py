"""How good forecasts are, and whether `ovb validate` finds the true model, for docs/forecasts.md."""

import tempfile
from pathlib import Path

from parts import Rows, main, real_file

from ovb import validate
from ovb.simulation._files import write_simulation
from ovb.simulation._simulation import simulate

MODELS = ("regression", "temporal", "spatial", "factor")
SIZE = {"subjects": 40, "visits": 6, "grid": (8, 8)}
KINDS = {
    "regression": {"trend": True},
    "temporal": {},
    "spatial": {"trend": True, "rho": 0.9},
    "factor": {},
}


def real() -> Rows:
    """Forecasts of each subject's last visit."""
    for name in ("tract/profiles", "visual-fields/fields"):
        table = validate(real_file(f"{name}.csv"), MODELS, graph=real_file(f"{name}.gal"), threads=1).table
        baseline = table["rmse"][table["log_score"].isna()].min()
        shown = table[["model", "subjects", "rmse", "coverage", "log_score", "verdict"]]
        for row in shown.assign(**{"error over the better baseline's": table["rmse"] / baseline}).to_dict(
            "records"
        ):
            yield {"study": name} | row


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
    main(__doc__, real, choice)
