import numpy as np
import pandas as pd
import pytest


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ovb.runs._result.draw_all", lambda *_: [])


@pytest.fixture
def lines():
    """40 subjects on lines of their own, with the noise SD 0.2."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"subject": np.repeat([f"s{i}" for i in range(40)], 5), "time": np.tile(range(5), 40)}
    )
    level, slope = rng.normal([10, 2], [2, 0.5], (40, 2)).repeat(5, axis=0).T
    table["site"] = np.tile(["a", "b"], 20).repeat(5)
    table["truth"] = level + slope * table["time"] + 3 * (table["site"] == "b")
    return table.assign(y=table["truth"] + rng.normal(0, 0.2, len(table)))


@pytest.fixture
def scans(tmp_path):
    """A manifest of 12 subjects whose 4 images rise by 1 a visit, and the mask."""
    import nibabel

    rng, affine, rows = np.random.default_rng(0), np.diag([-2.0, 1, 3, 1]), []
    mask = np.ones((5, 4, 3), np.uint8)
    mask[:2, 0] = 0
    nibabel.Nifti1Image(mask, affine).to_filename(tmp_path / "mask.nii")
    for subject in range(12):
        own = rng.normal(50, 3) + 0.5 * np.arange(5)[:, None, None] + rng.normal(0, 1, mask.shape)
        for time in range(4):
            rows.append((f"s{subject}", time, f"{subject}-{time}.nii", "mask.nii"))
            values = own + time + rng.normal(0, 0.1, mask.shape)
            nibabel.Nifti1Image(values.astype(np.float32), affine).to_filename(tmp_path / rows[-1][2])
    return pd.DataFrame(rows, columns=["subject", "time", "image", "mask"]), mask.astype(bool)
