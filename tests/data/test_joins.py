"""Several joined tables, keys with names of their own, and the files that a study reads."""

from pathlib import Path

import numpy as np
import pytest
from command import ovb

from ovb import read_study
from ovb.data._options import DataOptions
from ovb.data._study import input_files


@pytest.fixture
def visits(clean, check):
    """`clean` with a covariate for each visit, spread over BIDS's tables."""
    table = clean.assign(motion=np.arange(120) % 7, participant_id="sub-" + clean.subject)
    table["session_id"] = "ses-" + table.time.astype(str)
    table[["subject", "time", "y"]].to_csv("visits.csv", index=False)
    table[["participant_id", "age", "sex"]].drop_duplicates().to_csv("people.tsv", sep="\t", index=False)
    table[["participant_id", "session_id", "motion"]].to_csv("sessions.tsv", sep="\t", index=False)
    for name, own in table.groupby("participant_id"):
        Path(name).mkdir()
        own[["session_id", "motion"]].to_csv(f"{name}/{name}_sessions.tsv", sep="\t", index=False)
    return table


def same_subjects(one, other):
    assert (one.names, one.fixed_names) == (other.names, other.fixed_names)
    np.testing.assert_equal(one.series(range(len(one))), other.series(range(len(other))))


@pytest.mark.parametrize("sessions", ["sessions.tsv", "sub-{subject}/sub-{subject}_sessions.tsv"])
def test_every_join_and_fixed_term_counts(visits, check, sessions):
    said = check("visits.csv", f"--join people.tsv --join {sessions} --fixed age --fixed motion")
    assert (said.message, said.read["Fixed"]) == ("", "age + motion, giving age, motion")
    design = {"formula": "1 + time", "fixed": ["age", "motion"]}
    study = read_study("visits.csv", "regression", join=["people.tsv", sessions], **design)
    same_subjects(study, read_study(visits, "regression", **design))
    assert len(study.inputs) == (3 if sessions == "sessions.tsv" else 26)
    assert study.inputs == input_files(Path("visits.csv"), DataOptions(join=["people.tsv", sessions]))
    Path("fit.yaml").write_text(f"join: [people.tsv, '{sessions}']\nfixed: [age, motion]")
    assert check("visits.csv", "--config fit.yaml").read == said.read


def test_a_fault_in_one_subjects_table_names_its_file(visits, check):
    Path("sub-s03/sub-s03_sessions.tsv").write_text("session_id\tmotion\nses-0\t1\nses-6\tlost\n")
    said = check("visits.csv", "--join 'sub-{subject}/*_sessions.tsv' --fixed motion")
    assert "row 3 of sub-s03_sessions.tsv: motion is 'lost'" in said.message


def test_each_key_may_have_its_own_name(visits, check):
    other = visits[["subject", "time", "motion"]].rename(columns={"subject": "PatID", "time": "month"})
    other.to_csv("other.csv", index=False)
    data = visits[["subject", "time", "y"]].rename(columns={"subject": "ID"})
    said = check(data, "--column subject=ID --join other.csv --fixed motion")
    said = said.again(f"{said.arguments} {said.advice('--column')}")
    assert said.advice("--column") == "--column join_time=YOURS"
    said = said.again(f"{said.arguments} --column join_time=month")
    assert (said.message, said.read["Covariates"]) == ("", "motion: numbers, 0 to 6")


@pytest.mark.parametrize("stream", ["{fsid}.long.{subject}", "{fsid}"])
def test_freesurfers_table_joins_its_qdec_table(clean, check, stream):
    table = clean.assign(fsid=clean.subject + "_MR" + clean.time.astype(str))
    table["lh.aparc.thickness"] = [stream.format(**row) for row in table.to_dict("records")]
    table[["lh.aparc.thickness", "y"]].to_csv("aparc.tsv", sep="\t", index=False)
    qdec = table[["fsid", "subject", "time"]].set_axis(["fsid", "fsid-base", "years"], axis=1)
    qdec[::-1].to_csv("long.qdec.table.dat", sep=" ", index=False)
    names = {"subject": "lh.aparc.thickness", "time": "years"}
    study = read_study("aparc.tsv", "regression", formula="time", join="long.qdec.table.dat", columns=names)
    same_subjects(study, read_study(clean, "regression", formula="time"))


def test_a_manifest_lists_its_images_and_overwrites_only_a_manifest(check, capsys):
    for name in ("P_01_0", "P_01_6", "P_02_0", "P_02_6", "mask"):
        np.save(f"{name}.npy", np.ones((3, 3)) if name == "mask" else np.arange(9.0).reshape(3, 3))
    Path("participants.tsv").write_text("participant_id\tage\nP_01\t3\n")
    line = "manifest '{subject}_{time}.npy' --mask mask.npy --out"
    assert [ovb(f"{line} {out}") for out in ("m.csv", "m.csv", "participants.tsv")] == [0, 0, 2]
    assert "participants.tsv: exists, and is not a manifest" in capsys.readouterr().err
    study = read_study("m.csv", "regression", formula="1")
    assert study.names == ("P_01", "P_02")
    assert set(study.inputs) == {Path("m.csv"), *Path().glob("*.npy")}
    assert study.inputs == input_files(Path("m.csv"), DataOptions())


def test_any_other_option_given_twice_says_that_the_last_counts(visits, check, capsys):
    said = check("visits.csv", "--formula=1 --maps --maps --column y=score --column y=y")
    assert said.read["Design"] == "1, giving Intercept"
    assert said.message.splitlines() == [
        "warning: --formula is given 2 times, and only the last counts",
        "warning: --column names y twice, and only the last, y=y, counts",
    ]
    assert ovb("manifest '{subject}.nii' --out a.csv --out b.csv") == 2
    assert "--out is given 2 times" in capsys.readouterr().err


def test_visits_match_by_a_column_that_both_tables_have(visits, check):
    table = visits.assign(VISCODE="m" + visits.time.astype(str), time=visits.time + visits.age / 100)
    table[["subject", "VISCODE", "motion"]].to_csv("other.csv", index=False)
    said = check(
        table[["subject", "VISCODE", "time", "y"]],
        "--join other.csv --column join_time=VISCODE --fixed motion",
    )
    assert (said.message, said.read["Covariates"]) == ("", "motion: numbers, 0 to 6")
