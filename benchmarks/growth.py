"""How memory and time grow with long series and with many labels. Each row is a whole `ovb fit`."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from parts import Rows, main
from scipy.ndimage import gaussian_filter

FILES = 10  # of long series. A study lists them again and again, which saves gigabytes and changes no cost.


def save(values: np.ndarray, path: Path) -> None:
    nib.save(nib.Nifti1Image(values, np.eye(4)), path)


def cost(folder: Path, manifest: str, options: str) -> dict[str, float]:
    (folder / "study.csv").write_text(manifest)
    with tempfile.TemporaryDirectory(dir=folder) as out:
        command = f"-m ovb fit study.csv {options} --threads 1 --quiet --out {Path(out).name}/fit"
        child = subprocess.Popen([sys.executable, *command.split()], cwd=folder, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(child.pid, 0)
    return {"CPU s": usage.ru_utime + usage.ru_stime, "peak MB": usage.ru_maxrss / 1024, "exit": status}


def long_series() -> Rows:
    """The temporal model on synthetic images of 12 x 12 x 12 voxels"""
    rng = np.random.default_rng(0)
    for volumes, missing in ((100, 0.03), (1000, 0.0)):
        with tempfile.TemporaryDirectory() as name:
            shape = 12, 12, 12, volumes
            for file in range(FILES):
                values = rng.standard_normal(shape, "f4") + 0.3 * rng.standard_normal(shape, "f4").cumsum(-1)
                values[rng.random(shape) < missing] = np.nan
                save(values, Path(name, f"{file}.nii"))
            for subjects in (20, 200):
                manifest = "subject,image\n" + "".join(f"{i},{i % FILES}.nii\n" for i in range(subjects))
                study = {"volumes": volumes, "missing": missing, "subjects": subjects}
                yield study | cost(Path(name), manifest, "--model temporal")


def many_labels() -> Rows:
    """The spatial model with a coefficient for each label: 30 synthetic subjects, 3 visits, 4,000 voxels"""
    rng = np.random.default_rng(0)
    shape = 20, 20, 10
    manifest = "subject,time,image,labels\n"
    with tempfile.TemporaryDirectory() as name:
        for i in range(30):
            field = gaussian_filter(rng.standard_normal(shape, "f4"), 1)
            field = field / field.std() + np.float32(100 + rng.normal())
            for t in range(3):
                shift = np.float32(0.3 * t + 0.1 * rng.normal())
                save(field + shift + rng.standard_normal(shape, "f4"), Path(name, f"{i}_{t}.nii"))
                manifest += f"s{i},{t},{i}_{t}.nii,labels.nii\n"
        for labels in (20, 200):
            save((np.arange(4000) * labels // 4000 + 1).reshape(shape).astype("i2"), Path(name, "labels.nii"))
            yield {"labels": labels} | cost(Path(name), manifest, "--model spatial --formula 0+C(label)")


if __name__ == "__main__":
    main(__doc__, long_series, many_labels)
