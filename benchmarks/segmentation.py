"""Print the segmentation's figures in docs/validation.md and docs/speed.md.

    OVB_TEST_DATA=... python benchmarks/segmentation.py [PART ...] [--pictures DIR] [--overlays DIR]

The parts are speed, synthetic, cohort, real, slices and pictures. `pictures` needs the files that
knee_pictures.py lists, in the folder of --pictures.

`real` and `slices` need the real knee. Bones have no reference there, so they are compared with the labels of
the unchanged volume: that measures stability, and the overlays show whether those labels are right.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ovb.base._errors import InputError
from ovb.knee._scans import read_scan
from ovb.knee._settings import CheckSettings, SyntheticSettings
from ovb.knee.phantom._download import scan_visits
from ovb.knee.phantom._people import draw_people
from ovb.knee.phantom._scanner import make_phantom
from ovb.knee.phantom._series import write_series
from ovb.knee.segmentation._proportion import plateau_ratio
from ovb.knee.segmentation._segment import score
from ovb.knee.segmentation._volume import Volume
from ovb.output._style import Margins, figure

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import knee_pictures
import knee_variants as variants
from knee_files import series

REFERENCE = 4  # added to the volume's own labels where the reference has femoral cartilage


@cache
def labelled_knee():
    case = variants.real_knee(Path(os.environ["OVB_TEST_DATA"], "knee"))
    return case._replace(labels=case.segmented() + np.uint8(REFERENCE) * (case.labels > 0))


def repainted(case, rng, **options):
    return variants.repainted(case._replace(labels=case.labels % REFERENCE), rng, **options)._replace(
        labels=case.labels
    )


def found_in(case):
    try:
        return case.segmented()
    except InputError:
        return np.zeros(case.values.shape, np.uint8)


def score_of(case, labels):
    return score(case.image(), sitk.GetImageFromArray(labels))


def draw(panels, folder, name):
    """Each panel is a title, a slice and its labels."""
    if folder is None:
        return
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name.replace(' ', '-').replace(',', '')}.png"
    with figure(
        path, len(panels), columns=5, size=(3, 3.2), margins=Margins(0.02, 0.02, 0.02, 0.22)
    ) as cells:
        for axes, (title, values, labels) in zip(cells, panels, strict=True):
            shown = np.sqrt(values - values.min())
            axes.imshow(shown, cmap="gray", vmax=np.percentile(shown, 99.5))
            for label, colour in enumerate(("red", "cyan", "yellow"), 1):
                if (labels == label).any():
                    axes.contour(labels == label, [0.5], colors=colour, linewidths=0.6)
            axes.set_title(title, pad=2)
            axes.set_axis_off()


def pictures(overlays, folder):
    print("| OAI slice | Dice: femur | tibia | cartilage | ratio of medians: femur | tibia | cartilage |")
    groups = {"with masks": []}
    for name, case in knee_pictures.with_masks(folder).items():
        found = found_in(case)
        ratios = [
            np.median(case.values[found == k]) / np.median(case.values[case.labels == k]) for k in (1, 2, 3)
        ]
        print(f"| {name} |", *(f"{x:.3f} |" for x in (*variants.dice(found, case.labels), *ratios)))
        groups["with masks"] += [(name, case.values, found), (f"{name}: reference", case.values, case.labels)]

    scores = []
    for name, case in knee_pictures.without_masks(folder).items():
        group = name.split()[0] if name.startswith(knee_pictures.NOTEBOOK_PANELS) else "other"
        groups.setdefault(group, []).append((name, case.values, found := found_in(case)))
        scores += [score_of(case, found)] if found.any() else []
    print(
        "scores at the 5th, 25th, 50th, 75th and 95th centile:",
        np.percentile(scores, [5, 25, 50, 75, 95]).round(2),
    )
    print("| OAI slices | count | refused |")
    for group, panels in groups.items():
        if group != "with masks":
            refused = [name for name, _, found in panels if not found.any()]
            print(f"| {group} | {len(panels)} | {', '.join(refused) or 'none'} |")
        draw(panels, overlays, f"OAI {group}")

    volume = variants.case_of(scan := read_scan(folder / "T2"), scan)
    cases = [volume, *map(volume.slice, range(len(volume.values)))]
    refusals = sum(not found_in(case).any() for case in cases)
    print(f"bright bone, whole and by slice: {refusals} of {len(cases)} refused")


def real(overlays):
    knee, rng = labelled_knee(), np.random.default_rng(0)
    changes = {
        "unchanged": lambda: knee,
        "all axes flipped": lambda: variants.flipped(knee, (0, 1, 2)),
        "axes permuted": lambda: variants.permuted(knee, (1, 2, 0)),
        "intensity x 0.001 - 3": lambda: variants.rescaled(knee, 0.001, -3),
        "shifted 20 mm on each axis": lambda: variants.shifted(knee, (-20, 20, 20)),
        "shifted back 20 mm on each axis": lambda: variants.shifted(knee, (20, -20, -20)),
        "tilted 15 degrees": lambda: variants.tilted(knee, 15),
        "OAI spacing": lambda: variants.resampled(knee, variants.OAI_SPACING),
        "bias, noise 0.1 of muscle": lambda: variants.degraded(knee, 0.1, rng),
        "bias, noise 0.25 of muscle": lambda: variants.degraded(knee, 0.25, rng),
        "cropped to 90 mm": lambda: knee.both(lambda array: array[8:70, 150:438, 100:388]),
        "middle 36 mm of slices": lambda: knee.both(lambda array: array[26:50]),
        "OAI contrast": lambda: repainted(knee, rng),
    }
    print("| real knee | reference found | volume ratio | femur | tibia |")
    for name, change in changes.items():
        case = change()
        found, reference = found_in(case), case.labels >= REFERENCE
        femur, tibia, _ = variants.dice(found, case.labels % REFERENCE)
        recall, ratio = (found[reference] == 3).mean(), (found == 3).sum() / reference.sum()
        print(f"| {name} | {recall:.2f} | {ratio:.1f} | {femur:.3f} | {tibia:.3f} |", flush=True)
        across = (np.linspace(0.2, 0.8, 15) * len(found)).astype(int)
        draw([(f"slice {index}", case.values[index], found[index]) for index in across], overlays, name)


def slices(overlays):
    knee, rng = labelled_knee(), np.random.default_rng(1)
    changes = {
        "unchanged": lambda case: case,
        "turned and flipped": lambda case: variants.flipped(variants.permuted(case, (1, 0)), 1),
        "tilted 15 degrees": lambda case: variants.tilted(case, -15),
        "no pixel size": lambda case: case._replace(spacing=(1.0, 1.0)),
        "cropped off centre": lambda case: case.both(lambda array: array[130:420, 110:]),
        "bias, noise 0.2 of muscle": lambda case: variants.degraded(case, 0.2, rng),
        "OAI contrast": lambda case: repainted(case, rng),
        "OAI contrast, scars, more noise": lambda case: repainted(case, rng, noise=0.55, scar=True),
    }
    indices = range(19, 59)
    print(
        f"| {len(indices)} slices | median femur | tibia | cartilage | bones 0.90 | cartilage 0.70 | lost |"
    )
    for name, change in changes.items():
        cases = [change(knee.slice(index)) for index in indices]
        found = [found_in(case) for case in cases]
        scores = np.array(
            [variants.dice(a, case.labels % REFERENCE) for a, case in zip(found, cases, strict=True)]
        )
        bones = scores[:, :2].min(1)
        medians = " | ".join(f"{median:.2f}" for median in np.median(scores, 0))
        counts = " | ".join(str(x.sum()) for x in (bones >= 0.9, scores[:, 2] >= 0.7, bones < 0.1))
        print(
            f"| {name} | {medians} | {counts} |",
            flush=True,
        )
        draw(
            [(f"slice {indices[i]}", cases[i].values, found[i]) for i in np.argsort(bones)[:10]],
            overlays,
            f"worst slices {name}",
        )


def synthetic(overlays):
    print("| synthetic knees | femur: mean (least) | tibia | cartilage |")
    for matrix, count, seeds in ((128, 40, range(100, 120)), (384, 160, range(120, 124))):
        scores, panels = [], []
        for seed in seeds:
            phantom = make_phantom(seed, matrix=matrix, slices=count, side=("left", "right")[seed % 2])
            case = variants.case_of(phantom.image, phantom.labels)
            found = found_in(case)
            scores.append(variants.dice(found, case.labels))
            panels.append(
                [
                    (f"synthetic {seed}", case.values[i].copy(), found[i].copy())
                    for i in np.arange(3, 8) * count // 10
                ]
            )
        cells = " | ".join(f"{column.mean():.3f} ({column.min():.3f})" for column in np.transpose(scores))
        print(f"| {len(seeds)} of {matrix} x {matrix} x {count} | {cells} |", flush=True)
        draw(
            [panel for i in np.argsort(np.min(scores, 1))[:3] for panel in panels[i]],
            overlays,
            f"worst synthetic {matrix}",
        )


def cohort(_):
    """The baselines of the default synthetic cohort."""
    settings, rows = SyntheticSettings(faults=False), []
    for person in draw_people(settings, (0,), "right"):
        phantom = next(scan_visits(person, (0,), settings))
        case = variants.case_of(phantom.image, phantom.labels)
        found = found_in(case)
        plateau = plateau_ratio(Volume(found, np.array(case.spacing), np.zeros(3))) or np.nan
        rows.append([*variants.dice(found, case.labels), score_of(case, found), plateau])
    print(f"| {len(rows)} knees | femur | tibia | cartilage | score | plateau |")
    for name, summary in (("mean", np.mean), ("least", np.min), ("most", np.max)):
        print(f"| {name} |", *(f"{value:.3f} |" for value in summary(rows, 0)))
    low, high = CheckSettings().plateau
    print("flagged by the plateau:", sum(not low <= row[-1] <= high for row in rows))
    print("the worst for each tissue:", 9_000_001 + np.argmin(rows, 0)[:3])


def speed(_):
    """The whole command on a synthetic scan of the OAI's size, before and after its kernels are compiled."""
    threads = dict.fromkeys(
        ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"), "1"
    )
    with tempfile.TemporaryDirectory() as folder:
        scan = write_series(
            make_phantom(0, matrix=384, slices=160).image, series(), Path(folder), archive=False
        )
        command = [
            Path(sys.executable).with_name("ovb"),
            "segment",
            scan,
            "--out",
            Path(folder, "labels.nii.gz"),
            "--quiet",
        ]
        for name in ("first run", "later run"):
            start = time.perf_counter()
            child = subprocess.Popen(command, env=os.environ | threads | {"NUMBA_CACHE_DIR": folder})
            _, status, used = os.wait4(child.pid, 0)
            if status:
                sys.exit("ovb segment failed")
            wall, processor = time.perf_counter() - start, used.ru_utime + used.ru_stime
            print(
                f"| {name} | {processor:.1f} s CPU | {wall:.1f} s wall | {used.ru_maxrss / 1e6:.2f} GB |",
                flush=True,
            )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, synthetic, cohort, real, slices, pictures)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--overlays", type=Path, metavar="DIR")
    parser.add_argument("--pictures", type=Path, metavar="DIR")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}")
    # Speed goes first, since a child process inherits its parent's peak memory.
    for name in sorted(arguments.parts or parts, key=list(parts).index):
        if name in ("real", "slices") and "OVB_TEST_DATA" not in os.environ:
            print(f"{name}: skipped, since OVB_TEST_DATA is not set")
        elif name != "pictures":
            parts[name](arguments.overlays)
        elif arguments.pictures:
            pictures(arguments.overlays, arguments.pictures)
        else:
            print("pictures: skipped, since --pictures is not given")
