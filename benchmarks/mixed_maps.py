"""Longitudinal maps against BLMM, which fits a mixed model at each voxel. The study is synthetic.

BLMM_PYTHON names the Python of an environment with pyblmm and NumPy 2.2. Its stages run in one process,
so that Dask's overhead is not counted against it. It gets two samples of the voxels, and its time for all of
them is read off the line through those two. Both tools read the same kind of NIfTI files, on one thread.
"""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import yaml
from parts import Rows, main

SUBJECTS = 300
VISITS = 4
GRID = (38, 50, 40)  # 76,000 voxels
SAMPLES = (1, 4)  # columns of 8 x 40 voxels that BLMM gets
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
STAGES = """
import sys
from blmm.lib import blmm_batch, blmm_cleanup, blmm_concat, blmm_results, blmm_setup
for number in range(blmm_setup.setup(sys.argv[1])):
    blmm_batch.batch(number + 1, sys.argv[1])
blmm_concat.concat(sys.argv[1])
for number in range(int(open(sys.argv[2]).read())):
    blmm_results.results(sys.argv[1], number + 1)
blmm_cleanup.cleanup(sys.argv[1])
"""


def _write_study(folder: Path) -> pd.DataFrame:
    """Each subject has a line for its whole image and one at each voxel. Visits come at uneven times."""
    rng = np.random.default_rng(0)
    gap = np.zeros(GRID, np.float32)
    gap[:2, :4] = 0.3
    rows = []
    for subject in range(SUBJECTS):
        level = np.float32(rng.normal(100, 1)) + rng.standard_normal(GRID, np.float32)
        slope = (
            np.float32(rng.normal(0, 0.2)) + 0.4 * rng.standard_normal(GRID, np.float32) + subject % 2 * gap
        )
        for visit in range(VISITS):
            time = np.float32(visit + (visit > 0) * rng.uniform(-0.3, 0.3))
            y = level + time * slope + rng.standard_normal(GRID, np.float32)
            name = f"{subject}-{visit}.nii"
            nib.save(nib.Nifti1Image(y, np.eye(4)), folder / name)
            for width in SAMPLES:
                nib.save(nib.Nifti1Image(y[:width, :8], np.eye(4)), folder / f"{width}-{name}")
            rows.append((subject, "AB"[subject % 2], float(time), name))
    table = pd.DataFrame(rows, columns=["subject", "group", "time", "image"])
    table.to_csv(folder / "study.csv", index=False)
    return table


def _cpu_seconds(*command: object) -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(
        list(map(str, command)), check=True, env=os.environ | ONE_THREAD, stdout=subprocess.DEVNULL
    )
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def _blmm(folder: Path, table: pd.DataFrame, width: int) -> float:
    """y ~ group * time + (time | subject), with one contrast: the groups' difference in slope."""
    treated = (table.group == "B").to_numpy(float)
    own = np.column_stack([np.ones(len(table)), table.time])
    np.savetxt(folder / "x.csv", np.hstack([own, own * treated[:, None]]), delimiter=",")
    np.savetxt(folder / "z.csv", own, delimiter=",")
    np.savetxt(folder / "subject.csv", table.subject, "%d")
    (folder / "y.txt").write_text("".join(f"{folder}/{width}-{name}\n" for name in table.image))
    settings = {
        "Y_files": f"{folder}/y.txt",
        "X": f"{folder}/x.csv",
        "Z": [{"f1": {"name": "subject", "factor": f"{folder}/subject.csv", "design": f"{folder}/z.csv"}}],
        "contrasts": [{"c1": {"name": "slopes", "vector": [0, 0, 0, 1]}}],
        "outdir": f"{folder}/blmm-{width}",
        "MAXMEM": "2**32",
        "voxelBatching": 1,
    }
    (folder / "blmm.yml").write_text(yaml.safe_dump(settings))
    return _cpu_seconds(
        os.environ["BLMM_PYTHON"],
        "-Wignore",
        "-c",
        STAGES,
        folder / "blmm.yml",
        folder / f"blmm-{width}/nvb.txt",
    )


def blmm() -> Rows:
    """300 subjects of 4 visits and 76,000 voxels: CPU seconds, and the map of the difference in slope"""
    if "BLMM_PYTHON" not in os.environ:
        yield {"figure": "skipped: BLMM_PYTHON does not name a Python with pyblmm"}
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table = _write_study(folder)
        few, more = (_blmm(folder, table, width) for width in SAMPLES)
        voxels = 8 * GRID[2] * np.array(SAMPLES)
        theirs = few + (more - few) * (np.prod(GRID) - voxels[0]) / (voxels[1] - voxels[0])
        options = [
            "--model",
            "regression",
            "--formula",
            "1 + time",
            "--common-space",
            "--threads",
            1,
            "--quiet",
        ]
        ours = _cpu_seconds(
            sys.executable, "-m", "ovb", "fit", folder / "study.csv", *options, "--out", folder / "fit"
        )
        index = pd.read_csv(folder / "fit/effect-maps/index.csv").set_index(["term", "group"])
        files = index.loc[("time", "B - A"), ["estimate", "se"]]
        estimate, se = (
            nib.load(folder / "fit/effect-maps" / file).get_fdata()[: SAMPLES[1], :8] for file in files
        )
        peer, peer_se = (
            nib.load(folder / f"blmm-{SAMPLES[1]}/blmm_vox_{kind}.nii").get_fdata().reshape(estimate.shape)
            for kind in ("con", "conSE")
        )
    figures = {
        f"BLMM, {voxels[0]} voxels": few,
        f"BLMM, {voxels[1]} voxels": more,
        "BLMM, extrapolated to all": theirs,
        "ovb fit, all voxels, 8 maps with 1,000 resamples": ours,
        "ratio": theirs / ours,
        "correlation of the estimates": np.corrcoef(estimate.ravel(), peer.ravel())[0, 1],
        "root mean square difference, in BLMM's SE": np.sqrt(np.mean(((estimate - peer) / peer_se) ** 2)),
        "median ratio of the SEs": np.median(se / peer_se),
    }
    yield from ({"figure": name, "value": value} for name, value in figures.items())


if __name__ == "__main__":
    main(__doc__, blmm)
