"""A synthetic study as the files that `ovb fit` reads, with its truth beside them."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ovb._atomic import atomic_path
from ovb._errors import InputError
from ovb._types import Array
from ovb.data._tables import write_table
from ovb.simulation._simulation import Simulation, simulate

TRUTH_FORMAT = 1


def write_simulation(study: Simulation, out: Path, advance: Callable[[], object] = lambda: None) -> Path:
    """Write data.csv (a long table for the temporal model, else a manifest), truth.json and truth.csv."""
    data = out / "data.csv"
    if data.exists() and not (out / "truth.json").exists():
        raise InputError(f"{data}: exists and is not simulated; choose another folder")
    data.unlink(missing_ok=True)  # written last, so that it never names a mixture of old and new images
    _write_truth(study, out)
    if study.options.model == "temporal":
        _write_series(study, data, advance)
    else:
        _write_images(study, data, advance)
    return data


def read_simulation(folder: Path) -> Simulation:
    """The study that was written to `folder`, made again from its options."""
    return simulate(**json.loads((folder / "truth.json").read_text(encoding="utf-8"))["options"])


def _write_series(study: Simulation, data: Path, advance: Callable[[], object]) -> None:
    units = np.prod(study.options.grid) > 1
    with atomic_path(data) as scratch, scratch.open("w", encoding="utf-8", newline="") as handle:
        handle.write("subject,time,unit,y\n" if units else "subject,time,y\n")
        for index, name in enumerate(study.names):
            draw = study.draw(index)
            cells = [f"u{place + 1}," if units else "" for place in np.flatnonzero(draw.mask)]
            handle.writelines(
                f"{name},{time},{cell}{value:.10g}\n".replace(",nan\n", ",\n")
                for time, row in enumerate(draw.subject.y.tolist(), 1)
                for cell, value in zip(cells, row, strict=True)
            )
            advance()


def _write_images(study: Simulation, data: Path, advance: Callable[[], object]) -> None:
    import nibabel

    def save(voxels: Array, name: str) -> str:
        with atomic_path(data.parent / name) as scratch:
            nibabel.Nifti1Image(voxels.T, np.eye(4)).to_filename(scratch)
        return name

    options, rows = study.options, []
    shape = (*options.grid, 1, 1)[2::-1]
    for index, name in enumerate(study.names):
        draw = study.draw(index)
        voxels, row = draw.subject.y, {"subject": name, "image": f"images/{name}.nii"}
        if options.masks != "none":
            voxels = np.zeros((options.visits, draw.mask.size), np.float32)
            voxels[:, draw.mask.ravel()] = draw.subject.y
            row["mask"] = f"images/{name}-mask.nii" if options.masks == "ragged" else "images/mask.nii"
            if options.masks == "ragged" or index == 0:
                save(draw.mask.reshape(shape).astype(np.uint8), row["mask"])
        save(voxels.reshape(-1, *shape), row["image"])
        rows.append(row)
        advance()
    write_table(pd.DataFrame(rows), data)


def _write_truth(study: Simulation, out: Path) -> None:
    options = study.options
    truth: dict[str, Any] = {"format": TRUTH_FORMAT, "model": options.model, "subjects": len(study)}
    truth |= {"coefficients": study.coefficients, "noise_precision": options.noise_precision}
    if options.model in ("spatial", "factor"):
        independent = options.rho is None
        truth |= {"rho": 0.0, "field_precision": options.tau} if independent else {"rho": options.rho}
        truth |= {} if independent else {"tau": options.tau}
    truth["clusters"] = [
        {"weight": weight, "beta_mean": study.beta_means[place].tolist(), "beta_cov": study.beta_cov.tolist()}
        | ({} if study.atoms is None else {"atom": study.atoms[place].tolist()})
        | ({} if study.thetas is None else {"theta": study.thetas[place]})
        for place, weight in enumerate(study.weights)
    ]
    truth["options"] = options.model_dump()
    with atomic_path(out / "truth.json") as scratch:
        scratch.write_text(json.dumps(truth, indent=2) + "\n", encoding="utf-8")
    columns: dict[str, Any] = {"subject": study.names, "cluster": study.labels}
    columns |= {} if study.thetas is None else {"theta": study.thetas[study.labels]}
    write_table(
        pd.DataFrame(columns | dict(zip(study.coefficients, study.betas.T, strict=True))), out / "truth.csv"
    )
