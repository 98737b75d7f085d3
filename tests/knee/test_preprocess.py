"""From scans to a manifest. True labels are supplied as masks, so these tests do not rest on segmentation."""

import json
import os
import shutil

import nibabel
import numpy as np
import pandas as pd
import pytest
import SimpleITK as sitk
from PIL import Image

from ovb import read_study
from ovb.data.tables._tables import read_table
from ovb.data.tables._writing import write_table
from ovb.knee._checks import flag_scan
from ovb.knee._cohort import select_cohort
from ovb.knee._collect import collect
from ovb.knee._preprocess import correct_bias, folder_name, middle_slices, preprocess_batch, preprocess_knee
from ovb.knee._records import COMPARTMENTS, Measured, Scan
from ovb.knee._scans import image_like, read_scan, write_scan
from ovb.knee._settings import CheckSettings, KneeSettings, PreprocessSettings
from ovb.knee.phantom._anatomy import Anatomy
from ovb.knee.phantom._scanner import scan_knee
from ovb.knee.segmentation._plates import parted

NAMES = ["../x", "a b;c", "<b>", "=1+1", "007"]
OWN_MASKS = PreprocessSettings(label_map="ovb", segment="baseline")


def test_the_papers_slices():
    assert list(range(160)[middle_slices(160, 0.7, OWN_MASKS)]) == list(range(55, 105, 4))
    assert list(range(160)[middle_slices(160, 0.69999, OWN_MASKS)]) == list(range(55, 105, 4))
    assert list(range(40)[middle_slices(40, 2.8, OWN_MASKS)]) == list(range(13, 26))
    assert list(range(8)[middle_slices(8, 0.7, OWN_MASKS)]) == [0, 4]


def test_folder_names_are_plain_and_distinct():
    names = [folder_name(name) for name in [*NAMES, "a_b_c", "A B;C", "..", "é" * 300]]
    assert len({name.lower() for name in names}) == len(names)
    assert all(name.replace("-", "").replace("_", "").isalnum() and len(name) < 64 for name in names)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Two visits of one knee, and scans that are wrong in some way."""
    folder, rng = tmp_path_factory.mktemp("scans"), np.random.default_rng(0)
    anatomy = Anatomy.draw(rng)
    first, later = (
        scan_knee(anatomy, rng, matrix=96, slices=32, bias=0, gain=(gain, 1, 1)) for gain in (1, 1.3)
    )
    noise = image_like(rng.rayleigh(15, (32, 96, 96)), first.image)
    images = {"first": first.image, "mask": first.labels, "later": later.image, "later-mask": later.labels}
    images |= {"noise": noise, "leak": first.labels + (first.labels == 0) * 2, "blank": first.image * 0}
    images |= {"rescaled": later.image * 10}
    for name in ("first", "mask"):
        images[f"left-{name}"] = mirrored = sitk.Image(images[name])
        mirrored.SetDirection((np.reshape(mirrored.GetDirection(), (3, 3)) * [[-1], [1], [1]]).ravel())
    for name, image in images.items():
        write_scan(image, folder / f"{name}.nii")
    (folder / "cut.nii").write_bytes((folder / "later.nii").read_bytes()[:5000])
    return folder


def process(files, out, *pairs, side="right", **settings):
    scans = [
        Scan(subject="1", visit=12 * number, side=side, image=files / image, mask=mask and files / mask)
        for number, (image, mask) in enumerate(pairs)
    ]
    return preprocess_knee(scans, OWN_MASKS.model_copy(update=settings), out)


@pytest.mark.parametrize("step", [1, 3])
def test_slices_keep_their_place_and_scale(files, tmp_path, step):
    knee = process(files, tmp_path, ("first.nii", "mask.nii"), pixel_step=step)
    slab, scan = nibabel.load(tmp_path / knee.visits[0].image), nibabel.load(files / "first.nii")
    assert slab.shape == (96 // step, 96 // step, 10)
    voxels = np.argwhere(np.ones(slab.shape))
    index = nibabel.affines.apply_affine(np.linalg.inv(scan.affine) @ slab.affine, voxels)
    np.testing.assert_allclose(index, index.round(), atol=1e-3)
    expected = scan.get_fdata()[tuple(index.round().astype(int).T)] / 100
    np.testing.assert_allclose(slab.get_fdata().ravel(), expected, rtol=1e-6)


def test_a_mirrored_knee_gives_the_same_arrays(files, tmp_path):
    right = process(files, tmp_path / "r", ("first.nii", "mask.nii"))
    process(files, tmp_path / "l", ("left-first.nii", "left-mask.nii"), side="left")
    for name in (right.labels, right.visits[0].image):
        one, other = (nibabel.load(tmp_path / side / name) for side in "rl")
        np.testing.assert_array_equal(one.get_fdata(), other.get_fdata())
        assert (nibabel.aff2axcodes(one.affine)[2], nibabel.aff2axcodes(other.affine)[2]) == ("R", "L")


@pytest.mark.parametrize("mask", [None, "later-mask.nii"])
def test_a_change_in_one_compartment_survives(files, tmp_path, mask):
    first, later = process(files, tmp_path, ("first.nii", "mask.nii"), ("later.nii", mask)).visits
    ratios = {name: later.medians[name] / first.medians[name] for name in first.medians}
    assert ratios == pytest.approx({"femur": 1.3, "tibia": 1, "cartilage": 1}, rel=0.07)
    assert (later.coverage < 0.95) == bool(later.labels) == bool(mask)
    if mask:  # A voxel is missing just where the visit's saved label is not the baseline's.
        shared, own, values = (
            nibabel.load(tmp_path / name).get_fdata() for name in (first.labels, later.labels, later.image)
        )
        np.testing.assert_array_equal(np.isnan(values[shared > 0]), (own != shared)[shared > 0])
    with Image.open(tmp_path / "1/overlays.jpg") as sheet:
        assert sheet.size == (1252, 834)  # a row for each visit


@pytest.mark.parametrize(("lost", "flagged"), [(0, False), (0.3, True)])
def test_a_tibia_without_its_front_is_flagged(files, tmp_path, lost, flagged):
    labels = read_scan(files / "mask.nii")
    values = sitk.GetArrayFromImage(labels)
    _, rows, columns = np.nonzero(values == 2)
    bite = values[:, : rows.min() + 20, : round(np.quantile(columns, lost))]
    bite[bite == 2] = 0
    write_scan(image_like(values, labels), tmp_path / "bitten.nii")
    (scan,) = process(files, tmp_path, ("first.nii", tmp_path / "bitten.nii")).visits
    flags = flag_scan(scan, scan, CheckSettings())
    assert [flag.partition(":")[0] for flag in flags] == ["a bone lacks a piece or leaks"] * flagged


def test_cartilage_alone_with_its_plates_apart(files, tmp_path):
    labels = read_scan(files / "mask.nii")
    plates = parted(sitk.GetArrayFromImage(labels), np.array(labels.GetSpacing()[::-1]))
    for name, label in (("fc", 3), ("tc", 4)):
        write_scan(image_like(plates, labels) == label, tmp_path / f"mask/{name}.nii")
    settings = {"label_map": "dosma", "add_bones": False, "plates": True}
    knee = process(files, tmp_path, ("first.nii", tmp_path / "mask"), ("later.nii", None), **settings)
    assert set(np.unique(nibabel.load(tmp_path / knee.labels).dataobj)) == {0, 3, 4}
    for scan in knee.visits:
        assert set(scan.medians) == {"cartilage", "femoral_cartilage", "tibial_cartilage"}
        assert flag_scan(scan, knee.visits[0], CheckSettings()) == []


def test_only_what_changed_is_processed_again(files, tmp_path):
    scan = Scan(
        subject="1",
        visit=0,
        side="right",
        image=shutil.copy(files / "first.nii", tmp_path),
        mask=files / "mask.nii",
    )

    def written(scan, settings=OWN_MASKS, code=""):
        knee = preprocess_knee([scan], settings, tmp_path / "out", code)
        assert knee.group == scan.group
        path = tmp_path / "out" / knee.labels
        fresh = path.stat().st_mtime > 0
        os.utime(path, (0, 0))
        return fresh

    assert written(scan)
    assert not written(scan.model_copy(update={"group": "OA"}))
    os.utime(scan.image, (1, 1))
    assert [written(scan), written(scan)] == [True, False]
    (tmp_path / "out" / "1" / "month-00.nii.gz").unlink()
    assert written(scan)
    assert written(scan, code="edited")
    assert written(scan, OWN_MASKS.model_copy(update={"scale": 1.0}), "edited")


@pytest.mark.parametrize(
    ("ratios", "flagged"),
    [((1.25, 1, 1.25), []), ((2, 2, 2), []), ((1, 1, 1.7), ["cartilage"]), ((2, 1.1, 2), ["tibia"])],
)
def test_one_compartment_that_jumps_is_flagged(ratios, flagged):
    scan = Scan(subject="1", visit=0, side="right", image="scan.nii")
    first, later = (
        Measured(scan=scan, medians=dict(zip(COMPARTMENTS, medians, strict=True)))
        for medians in ((0.7, 0.6, 2.3), np.multiply((0.7, 0.6, 2.3), ratios))
    )
    assert [flag.split()[1][:-2] for flag in flag_scan(later, first, CheckSettings())] == flagged


def test_bias_correction_removes_shading_and_keeps_the_scale(files):
    image = sitk.ReadImage(files / "first.nii", sitk.sitkFloat32)
    shaded = image * image_like(
        np.exp(np.linspace(-0.4, 0.4, 96, dtype=np.float32)) * np.ones((32, 96, 1), "f"), image
    )
    bone = np.isin(sitk.GetArrayFromImage(sitk.ReadImage(files / "mask.nii")), [1, 2])

    def log_ratio(one):
        return np.log((sitk.GetArrayFromImage(one)[bone] + 1) / (sitk.GetArrayFromImage(image)[bone] + 1))

    corrected = correct_bias(shaded)
    assert log_ratio(corrected).std() < 0.6 * log_ratio(shaded).std()
    assert abs(log_ratio(corrected).mean()) < 0.1


@pytest.fixture(scope="module")
def gather(files):
    cases = dict.fromkeys(NAMES, ("mask", "later")) | {"leak": ("leak", "later")}
    cases |= {name: ("mask", name) for name in ("cut", "noise", "blank", "rescaled")}
    rows = [
        row
        for name, (mask, later) in cases.items()
        for row in ((name, 0, "first.nii", f"{mask}.nii", "OA"), (name, 12, f"{later}.nii", "", "OA"))
    ]
    write_table(
        pd.DataFrame(rows, columns=["subject", "visit", "image", "mask", "group"]), files / "scans.csv"
    )
    selection = select_cohort(KneeSettings(scans=files / "scans.csv"))
    batches = [files / "out" / str(batch) for batch in range(2)]
    for batch, folder in enumerate(batches):
        preprocess_batch(selection, OWN_MASKS, folder, batch, 2)

    def run(**settings):
        collect(selection, batches, KneeSettings(scans=files / "scans.csv", **settings), files / "out")
        return read_table(files / "out" / "manifest.csv"), read_table(files / "out" / "excluded.csv")

    return run


def test_bad_scans_are_listed_and_the_rest_go_on(gather, files):
    manifest, excluded = gather()
    assert sorted(manifest["subject"]) == sorted(NAMES * 2)
    reasons = excluded[excluded["visit"] != "all"].set_index("subject")["reason"]
    causes = {"cut": "truncated", "noise": "registration", "blank": "blank", "leak": "tibia volume"}
    causes |= {"rescaled": "another intensity scale"}
    assert {name: cause in reasons[name] for name, cause in causes.items()} == dict.fromkeys(causes, True)
    cohort = json.loads((files / "out" / "cohort.json").read_text())
    assert (cohort["synthetic"], cohort["subjects"], cohort["left_out"]) == (False, 5, 5)
    counts = [cohort["counts"][name] for name in ("excluded", "not_sampled", "scans_failed", "scans_used")]
    assert counts == [5, 0, 2, 10]
    series = read_table(files / "out" / "series.csv")
    assert len(series) == 20
    assert sorted(series["subject"][series["reason"] == ""]) == sorted(NAMES * 2)


def test_incomplete_subjects_and_overruled_flags(gather):
    manifest, _ = gather(cohort={"complete": False}, checks={"keep": ["leak", "cut"], "exclude": ["007"]})
    counts = manifest["subject"].value_counts()
    assert [counts.get(name, 0) for name in ("cut", "noise", "leak", "007")] == [1, 1, 2, 0]


def test_both_knees_of_a_sample_of_people(files, tmp_path):
    knees = [(person, side) for person in "123" for side in ("right", "left")]
    rows = [
        (person, 0, side, *(files / f"{'left-' * (side == 'left')}{name}.nii" for name in ("first", "mask")))
        for person, side in knees
    ]
    table = pd.DataFrame(rows, columns=["subject", "visit", "side", "image", "mask"])
    write_table(table.assign(group=["OA", "no OA"] * 3), tmp_path / "scans.csv")
    settings = KneeSettings(scans=tmp_path / "scans.csv", cohort={"side": "both", "subjects": 2})
    selection = select_cohort(settings)
    preprocess_batch(selection, OWN_MASKS, tmp_path / "batch")
    cohort = collect(selection, [tmp_path / "batch"], settings, tmp_path)
    assert (cohort["subjects"], cohort["people"], cohort["groups"]) == (4, 2, {"OA": 2, "no OA": 2})
    assert (cohort["counts"]["excluded"], cohort["counts"]["not_sampled"]) == (0, 1)
    page = (tmp_path / "qc.html").read_text(encoding="utf-8")
    assert "Nobody, and no scan" in page and "1 not in the random sample" in page
    study = read_study(tmp_path / "manifest.csv", model="spatial", **settings.fit)
    people = {subject.name: subject.nested_in for subject in (source() for source in study)}
    assert len(people) == 4
    assert all(name in (f"{person}_right", f"{person}_left") for name, person in people.items())


def test_names_stay_text(gather, files):
    manifest, _ = gather()
    out = files / "out"
    assert all((out / name).resolve().parents[2] == out.resolve() for name in manifest["image"])
    page = (out / "qc.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;" in page and "<b>" not in page
    assert page.count("<img") == 10
    assert all("\n'=1+1," in (out / name).read_text() for name in ("manifest.csv", "medians.csv"))


def test_the_manifest_is_an_ordinary_study(gather, files):
    gather()
    subjects = [source() for source in read_study(files / "out" / "manifest.csv", model="spatial")]
    assert [subject.name for subject in subjects] == sorted(NAMES)
    assert (len(subjects[0].design.names), subjects[0].group) == (6, "OA")
