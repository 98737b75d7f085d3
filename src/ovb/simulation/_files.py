"""A synthetic study as the files that `ovb fit` reads, with its truth beside them."""

import json
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from ovb.base._atomic import atomic_path
from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.data.tables._writing import write_table
from ovb.simulation._settings import SimulationOptions
from ovb.simulation._simulation import Draw, Simulation, simulate
from ovb.simulation._truth import TRUTH, VISITS, TruthWriter


def write_simulation(study: Simulation, out: Path, advance: Callable[[], object] = lambda: None) -> Path:
    """Write data.csv (a long table for the temporal model, else a manifest), and the truth beside it."""
    data = out / "data.csv"
    if data.exists() and not (out / TRUTH).exists():
        raise InputError(f"{data}: exists and is not simulated; choose another folder")
    data.unlink(missing_ok=True)  # written last, so that it never names a mixture of old and new images
    truth = TruthWriter(study, out)

    def draws() -> Iterator[Draw]:
        for index in range(len(study)):
            draw = study.draw(index)
            truth.add(index, draw)
            yield draw
            advance()
        truth.finish()

    (_write_series if study.options.model == "temporal" else _write_images)(study.options, draws(), data)
    return data


def read_simulation(folder: Path) -> Simulation:
    """The study that was written to `folder`, made again from its options."""
    study = simulate(**json.loads((folder / TRUTH).read_text(encoding="utf-8"))["options"])
    if study.options.has_field and (folder / VISITS).exists():  # which saves drawing every subject again
        means = pd.read_csv(folder / VISITS)["field_mean"]
        study.field_means[:] = means.to_numpy().reshape(study.field_means.shape)
    return study


def _write_series(options: SimulationOptions, draws: Iterable[Draw], data: Path) -> None:
    units = np.prod(options.grid) > 1
    with atomic_path(data) as scratch, scratch.open("w", encoding="utf-8", newline="") as handle:
        handle.write(f"subject,{'group,' * bool(options.groups)}time,{'unit,' if units else ''}y\n")
        for draw in draws:
            who = f"{draw.subject.name},{draw.subject.group}" if options.groups else draw.subject.name
            cells = [f"u{place + 1}," if units else "" for place in np.flatnonzero(draw.mask)]
            handle.writelines(
                f"{who},{time},{cell}{value:.10g}\n".replace(",nan\n", ",\n")
                for time, row in enumerate(draw.subject.y.tolist(), 1)
                for cell, value in zip(cells, row, strict=True)
            )


def _write_images(options: SimulationOptions, draws: Iterable[Draw], data: Path) -> None:
    import nibabel

    def save(voxels: Array, name: str) -> str:
        with atomic_path(data.parent / name) as scratch:
            nibabel.Nifti1Image(voxels.T, np.eye(4)).to_filename(scratch)
        return name

    rows: list[dict[str, str | None]] = []
    shape = (*options.grid, 1, 1)[2::-1]
    for index, draw in enumerate(draws):
        name = str(draw.subject.name)
        voxels, row = draw.subject.y, {"subject": name, "image": f"images/{name}.nii"}
        if options.masks != "none":
            voxels = np.zeros((options.visits, draw.mask.size), np.float32)
            voxels[:, draw.mask.ravel()] = draw.subject.y
            row["mask"] = f"images/{name}-mask.nii" if options.masks == "ragged" else "images/mask.nii"
            if options.masks == "ragged" or index == 0:
                save(draw.mask.reshape(shape).astype(np.uint8), row["mask"])
        save(voxels.reshape(-1, *shape), row["image"])
        rows.append(row | ({"group": draw.subject.group} if options.groups else {}))
    write_table(pd.DataFrame(rows), data)
