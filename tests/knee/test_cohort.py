"""Finding the right series, and accounting for everyone who is left out."""

import shlex
import shutil
import zipfile

import pytest
from knee_files import oblique_image, series

from ovb import InputError
from ovb.knee._cohort import select_cohort
from ovb.knee._download import barcode, find_scans
from ovb.knee._fingerprint import fingerprint
from ovb.knee._packages import zip_members
from ovb.knee._settings import KneeSettings
from ovb.knee.phantom._people import Person, write_clinical
from ovb.knee.phantom._series import write_series

VISITS = (0, 12, 24, 36)
TINY = oblique_image((2, 4, 4))


def put(root, *args, archive=False, **changes):
    return write_series(TINY, series(*args, **changes), root, archive=archive)


@pytest.mark.parametrize("archive", [False, True])
def test_series_are_picked_by_side_visit_and_time(tmp_path, archive):
    wanted = [put(tmp_path, visit=visit, archive=archive) for visit in VISITS]
    left = put(tmp_path, side="left", barcode="2", archive=archive)
    put(tmp_path, visit=18, archive=archive)
    put(tmp_path, description="SAG_IW_TSE_RIGHT", barcode="3", archive=archive)
    put(tmp_path, visit=24, date="20060201", barcode="99999999", archive=archive)
    put(tmp_path, visit=36, time="080000", barcode="99999999", archive=archive)
    (wanted[0].parent / "10000005_1x1.jpg").write_bytes(b"thumbnail")
    found = find_scans(tmp_path, VISITS)
    assert [scan.image for scan in found.scans] == [left, *wanted]
    assert [(scan.visit, "latest of 2" in scan.note) for scan in found.scans[1:]] == [
        (visit, visit >= 24) for visit in VISITS
    ]
    assert not found.problems


def test_headers_suffice_in_any_folder(tmp_path):
    (tmp_path / "in").mkdir()
    put(tmp_path, "9000007", 24).rename(tmp_path / "in" / "some scan")
    (tmp_path / "in" / "loop").symlink_to(tmp_path / "in")
    (scan,) = find_scans(tmp_path / "in", VISITS).scans
    assert (scan.subject, scan.visit, scan.side) == ("9000007", 24, "right")


def test_an_unpacked_copy_is_not_a_repeat(tmp_path):
    put(tmp_path), put(tmp_path, archive=True)
    (scan,) = find_scans(tmp_path, VISITS).scans
    assert (scan.note, barcode(scan.image)) == ("", "10000005")


def test_unreadable_and_misfiled_series_are_listed(tmp_path):
    put(tmp_path)
    broken = put(tmp_path, "9000002", 12, archive=True)
    broken.write_bytes(b"")
    misfiled = put(tmp_path, "9000003").parents[1]
    misfiled.rename(misfiled.with_name("9000004"))
    problems = find_scans(tmp_path, VISITS).problems
    assert [(row.subject, row.visit) for row in problems] == [("9000004", 0), ("9000002", 12)]
    index = (
        f"image_file\timage_description\nData file\tDescription\n{broken}\tBilateral PA Fixed Flexion Knee\n"
    )
    (tmp_path / "image03.txt").write_text(index)
    assert [row.subject for row in find_scans(tmp_path, VISITS).problems] == ["9000004"]


def test_a_broken_repeat_is_not_replaced_in_silence(tmp_path):
    put(tmp_path)
    put(tmp_path, date="20040401", archive=True).write_bytes(b"")
    found = find_scans(tmp_path, VISITS)
    assert (len(found.scans), [row.visit for row in found.problems]) == (1, [0])


@pytest.mark.parametrize("moved", [False, True])
def test_a_stray_sub_folder_hides_no_series(tmp_path, moved):
    path = put(tmp_path)
    path = path.rename(tmp_path / "some scan") if moved else path
    (path / "efs").mkdir()
    (tmp_path / "README").write_text("A file without a suffix is not always DICOM. " * 9)
    found = find_scans(tmp_path, VISITS)
    assert ([scan.image for scan in found.scans], found.problems) == ([path], [])


@pytest.mark.parametrize("index", ["contents.csv", "contents.0E1.csv", "Contents_12m.CSV", "image03.txt"])
def test_every_promised_series_is_used_or_listed(tmp_path, index):
    paths = {number: put(tmp_path, f"900000{number}") for number in (1, 2, 3, 4)}
    paths[5] = put(tmp_path, "9000005", description="MP_LOCATOR_RIGHT")
    paths[6], paths[7] = put(tmp_path, "9000006", 48), put(tmp_path, date="20040101")
    header = "image_file,image_description" if index == "image03.txt" else "Folder,SeriesDescription"
    rows = [f"{path.relative_to(tmp_path)},SAG_3D_DESS_RIGHT" for path in paths.values()]
    (tmp_path / index).write_text("\n".join([header, *rows]))
    for number in (2, 3, 4, 6):
        shutil.rmtree(paths[number])
    paths[3].mkdir()
    (paths[4] / "efs").mkdir(parents=True)
    found = find_scans(tmp_path, VISITS)
    assert [scan.image for scan in found.scans] == [paths[1]]
    reasons = {int(row.subject[-1]): row.reason for row in found.unused}
    causes = {1: "latest", 2: "missing", 3: "no DICOM", 4: "missing", 5: "LOCATOR", 6: "visits"}
    assert {number: cause in reasons[number] for number, cause in causes.items()} == dict.fromkeys(
        causes, True
    )
    assert sorted(row.subject[-1] for row in found.problems) == list("2345")


@pytest.mark.parametrize("archive", [False, True])
def test_a_zipped_package_says_how_to_unzip_it(tmp_path, archive):
    root = tmp_path / "my images"
    put(root)
    for name, visit in (("12m", 12), ("48m", 48)):
        put(tmp_path / name, visit=visit, archive=archive)
        shutil.make_archive(root / "results" / name, "zip", tmp_path / name)
    with pytest.raises(InputError, match="still zipped") as refusal:
        find_scans(root, VISITS)
    (command,) = str(refusal.value).splitlines()[1:]
    program, _, package, _, folder = shlex.split(command)
    assert (program, package) == ("unzip", str(root / "results" / "12m.zip"))
    shutil.unpack_archive(package, folder)
    found = find_scans(root, VISITS)
    assert ([scan.visit for scan in found.scans], found.problems) == ([0, 12], [])


@pytest.mark.parametrize("large", [False, True])
def test_the_names_in_a_zip_file(tmp_path, monkeypatch, large):
    if large:  # the format for over 65,535 members
        monkeypatch.setattr(zipfile, "ZIP_FILECOUNT_LIMIT", 1)
    names, path = ["a/", "a/001", "b/é"], tmp_path / "package.zip"
    with zipfile.ZipFile(path, "w") as package:
        package.comment = b"a comment"
        for name in names:
            package.writestr(name, "content")
    assert list(zip_members(path)) == names
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="truncated"):
        list(zip_members(path))


@pytest.fixture(scope="module")
def select(tmp_path_factory):
    root, calm = tmp_path_factory.mktemp("oai"), dict.fromkeys(VISITS[1:], False)
    people = [
        Person(0, "left", 3, calm, False, ""),
        Person(1, "right", 1, calm | {24: True}, False, ""),
        Person(2, "right", 0, calm, False, "missed visit"),
        Person(3, "right", 0, calm, False, "no clinical data"),
    ]
    write_clinical(people, VISITS, root / "clinical")
    for person in people:
        for visit in VISITS[: -1 if person.fault == "missed visit" else None]:
            (
                put(root / "images", person.subject, visit),
                put(root / "images", person.subject, visit, "left", barcode="2"),
            )

    def run(**cohort):
        settings = {"images": root / "images", "clinical": root / "clinical", "cohort": cohort}
        selection = select_cohort(KneeSettings.parse(settings))
        knees = {scan.subject[-1]: (scan.side, scan.group) for scan in selection.scans}
        return knees, {row.subject[-1]: row.reason for row in selection.excluded}

    return run


def test_complete_cases_by_default(select):
    knees, reasons = select()
    assert knees == {"1": ("right", "no OA"), "2": ("right", "OA")}
    assert reasons["3"] == "no scan of the right knee at 36 months"
    assert "no baseline grade" in reasons["4"]


def test_cohort_options(select):
    assert select(complete=False)[0]["3"] == ("right", "no OA")
    assert select(side="left")[0] == {"1": ("left", "OA"), "2": ("left", "no OA")}
    assert select(side="worse")[0] == {"1": ("left", "OA"), "2": ("right", "OA")}
    assert select(visits=[12, 0])[0]["2"] == ("right", "no OA")
    knees, reasons = select(subjects=1)
    assert (len(knees), len(reasons)) == (1, 3)
    knees, reasons = select(subjects=[9000002, 9000009])
    assert (list(knees), sorted(reasons)) == (["2"], ["1", "3", "4", "9"])
    with pytest.raises(
        InputError, match=r"every subject is left out: no scan of the right knee at 48 months"
    ):
        select(visits=[0, 48], oa_rule="grade")


def listed(folder, text, **settings):
    (folder / "a.nii").touch()
    (folder / "scans.csv").write_text(text)
    return select_cohort(KneeSettings.parse({"scans": folder / "scans.csv", **settings}))


@pytest.mark.parametrize(("side", "used"), [("right", True), ("left", False)])
def test_oai_zib_masks_go_to_right_knees_only(tmp_path, side, used):
    (tmp_path / "9000001.segmentation_masks.mhd").touch()
    text = f"subject,visit,image,group,side\n9000001,0,a.nii,OA,{side}\n"
    (scan,) = listed(tmp_path, text, masks=str(tmp_path / "{subject}.segmentation_masks.mhd")).scans
    assert (scan.mask is not None, "right knees" in scan.note) == (used, not used)


def test_plain_list(tmp_path):
    (tmp_path / "007.mhd").touch()
    text = "Patient;Visit;Image;Group;Side\n007;V03;a.nii;;L\n007;baseline;a.nii;1;L\n"
    text += "b;0;a.nii;no OA;\nb;24;gone.nii;;\n"
    masks = str(tmp_path / "{subject}.mhd")
    selection = listed(tmp_path, text, cohort={"columns": {"subject": "patient"}}, masks=masks)
    assert [(scan.subject, scan.visit, scan.side, scan.group, scan.mask) for scan in selection.scans] == [
        ("007", 0, "left", "OA", tmp_path / "007.mhd"),
        ("007", 24, "left", "OA", None),
    ]
    assert [(row.subject, row.visit) for row in selection.excluded] == [("b", 24), ("b", None)]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a,0,a.nii,OA", "row 3: subject 'a' has this visit in row 2"),
        ("a,12,a.nii,0", "row 3: subject 'a' has another group"),
        ("b,soon,a.nii,OA", "row 3: visit is 'soon'"),
        ("b,0,a.nii,maybe", "row 3: group is 'maybe'"),
        (",0,a.nii,OA", "row 3: subject is empty"),
    ],
)
def test_bad_lists(tmp_path, row, message):
    with pytest.raises(InputError, match=message):
        listed(tmp_path, f"subject,visit,image,group\na,0,a.nii,OA\n{row}\n")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"images": "x"}, "needs both"),
        ({"cohort": {"sid": "left"}}, "unknown option 'cohort.sid'"),
        ({"cohort": {"visits": [0, 1]}}, "not 1"),
        ({"preprocess": {"label_map": "zib"}}, "oai-zib"),
        ({"masks": "masks/"}, "subject"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        KneeSettings.parse(settings)


def test_fingerprint_follows_the_inputs(tmp_path):
    write_clinical([], VISITS, tmp_path / "clinical")
    archive = put(tmp_path, archive=True)
    folders = {"images": tmp_path, "clinical": tmp_path / "clinical", "seeds": f"{tmp_path}/{{subject}}.nii"}
    settings = KneeSettings.parse(folders)
    seen = [fingerprint(settings)]
    (tmp_path / "qc.html").touch()
    assert fingerprint(settings) == seen[0]
    for change in (
        lambda: put(tmp_path, visit=12),
        lambda: archive.write_bytes(b"downloaded again"),
        lambda: (tmp_path / "9000001.nii").touch(),
        lambda: (tmp_path / "clinical" / "AllClinical01.txt").write_text("edited"),
    ):
        change()
        seen.append(fingerprint(settings))
    assert len(set(seen)) == 5
