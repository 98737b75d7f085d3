"""The costs and the guards of the knee study, on synthetic data: for docs/speed.md and validation.md."""

import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import islice, product
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from parts import Rows, main

from ovb.base._errors import InputError
from ovb.knee import _steps

INDEX_ROWS, INDEX_COLUMNS, SUBJECTS = 435_000, 156, 4796  # of the whole OAI's image03.txt


def _cost(work: Callable[[], object]) -> dict[str, Any]:
    began = time.process_time()
    work()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"CPU s": round(time.process_time() - began, 1), "peak MB": round(peak / 1000)}


def alone(work: Callable[[], object]) -> dict[str, Any]:
    """The cost of some work, with its imports, in a process of its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_cost, work).result()


def one_knee(folder: Path, matrix: int, slices: int) -> dict[str, Any]:
    """Write four visits in the archive's layout, and return the settings that name them."""
    options = {"synthetic": {"subjects": 4, "matrix": matrix, "slices": slices, "faults": False}}
    alone(partial(_steps.synthesize_tables, options, folder / "clinical"))
    alone(partial(_steps.synthesize_images, options, folder / "images", 3, 4))
    return {name: str(folder / name) for name in ("images", "clinical")}


def steps() -> Rows:
    """Each step for one synthetic knee: four visits of 384 x 384 x 160, all segmented"""
    with tempfile.TemporaryDirectory() as name:
        out = Path(name)
        options, selection, batch = one_knee(out, 384, 160), out / "selection.json", out / "scans/batch"
        preprocess = partial(_steps.preprocess, {}, selection, batch, batch=0, batches=1, code="", threads=1)
        for step, work in (
            ("select", partial(_steps.select, options, selection)),
            ("preprocess", preprocess),
            ("preprocess, when up to date", preprocess),
            ("check", partial(_steps.check, options, selection, [batch], out)),
        ):
            yield {"step": step} | alone(work)
        if len((out / "manifest.csv").read_text().splitlines()) != 5:
            raise RuntimeError(f"the knee was left out:\n{(out / 'excluded.csv').read_text()}")


def index() -> Rows:
    """Selecting one synthetic knee from beside a mock index of the whole OAI"""
    sequences = ["MP_LOCATOR", "COR_IW_TSE", "SAG_3D_DESS", "COR_MPR", "AX_MPR", "SAG_IW_TSE", "SAG_T2_MAP"]
    releases = ["00m/0.C.2", "12m/1.C.2", "24m/3.C.2", "36m/5.C.2", "48m/6.C.1", "72m/8.C.1", "96m/10.C.1"]
    series = product(releases, range(9_100_000, 9_100_000 + SUBJECTS), sequences, ("LEFT", "RIGHT"))
    others = range(INDEX_COLUMNS - 3)
    filler = "".join('\t"Siemens Trio"' if column % 4 == 0 else '\t""' for column in others)
    with tempfile.TemporaryDirectory() as name:
        out = Path(name)
        options, path = one_knee(out, 32, 16), out / "images/image03.txt"
        with path.open("w") as file:
            header = ["src_subject_id", "image_file", "image_description", *(f"field_{n}" for n in others)]
            file.write(2 * ("\t".join(header) + "\n"))  # The second row holds descriptions.
            for code, (release, subject, sequence, side) in enumerate(islice(series, INDEX_ROWS), 10**7):
                place = f"image03/{release}/{subject}/20050301/{code}.tar.gz"
                file.write(f'"{subject}"\t"{place}"\t"{sequence}_{side}"{filler}\n')
        size = {"rows": INDEX_ROWS, "columns": INDEX_COLUMNS, "file MB": round(path.stat().st_size / 1e6)}
        yield size | alone(partial(_steps.select, options, out / "selection.json"))


def masks() -> Rows:
    """Masks laid on 20 synthetic scans of 128 x 128 x 40. As in OAI-ZIB, they have no pose"""
    import numpy as np
    import SimpleITK as sitk

    from ovb.knee._masks import read_mask
    from ovb.knee.phantom._anatomy import Anatomy
    from ovb.knee.phantom._scanner import make_phantom, scan_knee

    def accepted(labels: sitk.Image, image: sitk.Image) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "mask.mhd")
            sitk.WriteImage(sitk.GetImageFromArray(sitk.GetArrayFromImage(labels)[:, ::-1]), path)
            try:
                read_mask(path, image, "ovb")
            except InputError:
                return False
        return True

    counts = dict.fromkeys(("the scan's own", "the other knee's", "another subject's"), 0)
    stranger = make_phantom(20)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        anatomy = Anatomy.draw(rng)
        right, left = (scan_knee(anatomy, rng, side=side) for side in ("right", "left"))
        for kind, source in zip(counts, (right, left, stranger), strict=True):
            counts[kind] += accepted(source.labels, right.image)
        stranger = right
    for kind, count in counts.items():
        yield {"mask": kind, "accepted": count, "refused": 20 - count}


if __name__ == "__main__":
    main(__doc__, steps, index, masks)  # Masks go last, since a child inherits its parent's peak memory.
