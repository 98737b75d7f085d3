import json
import re
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from command import numbers, ovb, summary

from ovb import OnlineVB, read_study
from ovb.data.tables._tables import read_table
from ovb.simulation._files import read_simulation

DOCS = Path(__file__).parents[2] / "docs"


def test_the_worked_example(capsys):
    page = (DOCS / "fitting.md").read_text("utf-8")
    (first,) = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)
    assert [ovb(line.removeprefix("ovb ")) for line in first.splitlines()] == [0, 0]
    assert "60 subjects in 2 clusters" in capsys.readouterr().out
    found, truth = summary("fit"), json.loads(Path("study/truth.json").read_text())
    for name in ("noise_precision", "tau", "rho"):
        assert found[name]["mean"] == pytest.approx(truth[name], rel=0.05)
    assert found["seconds"]["total"] > found["seconds"]["compile"] >= 0
    subjects, true = pd.read_csv("fit/subjects.csv"), pd.read_csv("study/truth.csv")
    assert abs(np.corrcoef(subjects["cluster"], true["cluster"])[0, 1]) > 0.99
    assert list(subjects)[:5] == ["subject", "cluster", "probability", "C(time)[1]", "C(time)[1]_sd"]
    assert np.abs(subjects["C(time)[3]"] - true["C(time)[3]"]).max() < 0.3
    draw = read_simulation(Path("study")).draw(0)
    field = nib.load("fit/maps/s00001_field.nii.gz").get_fdata()[..., 0].T
    assert np.corrcoef(field[draw.mask], draw.fields[0])[0, 1] > 0.75
    assert not field[~draw.mask].any()

    Path(re.search(r"\$ touch (\S+)", page)[1]).touch()
    assert ovb(re.search(r"\$ ovb (.*)", page)[1]) == 0
    assert re.search(r"Resumed .*", page)[0] in capsys.readouterr().out
    assert not Path("fit/maps").exists()  # they belonged to the earlier posterior


def test_the_reference_lists_every_option(capsys):
    assert ovb("fit --help") == 0
    page = (DOCS / "files.md").read_text("utf-8")
    page += (DOCS / "inputs.md").read_text("utf-8") if (DOCS / "inputs.md").exists() else ""
    flags = set(re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.MULTILINE)) - {"--help"}
    assert flags <= set(re.findall(r"^\| `(--[\w-]+)", page, re.MULTILINE))
    for key in OnlineVB().get_params():
        assert "--" + key.replace("_", "-") in flags or f"`{key}" in page


@pytest.mark.parametrize(
    ("model", "options", "maps"),
    [
        ("regression", "--grid 6x5 --missing 0.1", set()),
        ("temporal", "--visits 12 --missing-visits 0.2", {"walks.csv"}),
        ("factor", "--grid 8x8 --visits 8", {"walks.csv", "images.csv", "s00001_field.nii.gz"}),
    ],
)
def test_each_model_from_simulate_to_its_files(model, options, maps):
    assert ovb(f"simulate {model} --subjects 12 {options} --out in") == 0
    for source, made in zip(read_study("in/data.csv", model), read_simulation(Path("in")), strict=True):
        np.testing.assert_allclose(source().y[np.isfinite(source().y)], made().y[np.isfinite(made().y)], 1e-9)
    assert ovb(f"fit in/data.csv --model {model} --maps --out fit") == 0
    found = summary("fit")
    assert ("rho" in found) == (model == "factor")
    assert ("theta" in found["clusters"][0]) == (model != "regression")
    assert maps <= {path.name for path in Path("fit").glob("maps/*")}
    predictive = pd.read_csv("fit/predictive.csv")
    assert list(predictive) == ["group", "coefficient", "x", "density"]
    assert predictive["coefficient"].unique().tolist() == found["coefficients"]
    assert str(Path.cwd()) not in Path("fit/run.json").read_text()


def test_names_stay_text_everywhere():
    names = ["../x", "a b;c", "<b>", "=1+1", "007", "$x^$", "A", "a"]
    ovb("simulate spatial --subjects 8 --grid 6x6 --visits 2 --out in")
    table = pd.read_csv("in/data.csv").assign(subject=names[::-1], group=["<i>", "_$g^$"] * 4)
    table.to_csv("in/data.csv", index=False)
    assert ovb("fit in/data.csv --model spatial --maps --out a/fit") == 0
    assert read_table("a/fit/subjects.csv")["subject"].tolist() == names[::-1]
    assert "\n'=1+1," in Path("a/fit/subjects.csv").read_text()
    images = read_table("a/fit/maps/images.csv")["image"]
    assert len({name.lower() for name in images}) == 8
    assert sorted(Path().rglob("*_field.nii.gz")) == sorted(Path("a/fit/maps", name) for name in images)
    assert set(pd.read_csv("a/fit/predictive.csv")["group"]) == {"all", "<i>", "_$g^$"}


def test_a_config_is_the_command_line_and_yields_to_it(no_figures):
    Path("in").mkdir()
    rng = np.random.default_rng(0)
    rows = [(name, week, unit, rng.normal()) for name in "abcde" for week in (0, 1, 3) for unit in "pq"]
    pd.DataFrame(rows, columns=["ID", "week", "unit", "y"]).to_csv("in/data.csv", index=False)
    Path("in/units.gal").write_text("2\np 1\nq\nq 1\np\n")
    config = "model: spatial\nformula: 1\ngraph: units.gal\nmixing: atoms\nmax-passes: 100\ntolerance: 1e-6\n"
    Path("in/fit.yaml").write_text(config + "columns: {subject: ID}\nmaps: yes\n", "utf-16")
    assert ovb("fit in/data.csv --config in/fit.yaml --column time=week --mixing gaussian --out one") == 0
    flags = "--model spatial --formula 1 --graph in/units.gal --column subject=id --column time=week"
    assert ovb(f"fit in/data.csv {flags} --out two") == 0
    assert numbers("one") == numbers("two")
    assert pd.read_csv("one/maps/fields.csv")["unit"].tolist() == ["p", "q"] * 5


@pytest.mark.parametrize(
    ("arguments", "config", "message"),
    [
        ("fit absent.csv --model temporal --out o", "", "absent.csv: no such file"),
        ("fit . --model temporal --out o", "", "a folder, not a table"),
        ("fit d.csv --out o", "", "--model is required"),
        ("fit d.csv --model spacial --out o", "", "option 'model'.*'spacial'"),
        ("fit d.csv --model temporal --out o --colour red", "", "No such option"),
        ("fit d.csv --model temporal --out o --discount 1", "", "option 'discount'"),
        ("fit d.csv --model temporal --out o --threads 0", "", "threads"),
        ("fit d.csv --model temporal --out o --neighbours window:0", "", "neighbours must be"),
        ("fit d.csv --model temporal --out o --column age=AGE", "", "'age' is not one of"),
        ("fit d.csv --model temporal --out o --track ftp://x", "", "an MLflow store is"),
        ("fit d.csv --model temporal --out d.csv", "", "not a folder"),
        ("fit d.csv --model temporal --out d.csv/o", "", "Not a directory"),
        (
            "fit d.csv --model temporal --out o --config c.yaml",
            "priors: {tua: 1}",
            "c.yaml: unknown option 'priors.tua'",
        ),
        (
            "fit d.csv --model temporal --out o --config c.yaml",
            "trunction:",
            "c.yaml: unknown option 'trunction'",
        ),
        (
            "fit d.csv --model temporal --out o --config c.yaml",
            "seed: 1\nseed: 2",
            "c.yaml, line 2: seed is set twice",
        ),
        ("fit d.csv --model temporal --out o --config c.yaml", "seed: [1", "c.yaml, line 1: not valid YAML"),
        ("fit d.csv --model temporal --out o --config c.yaml", "- 1", "c.yaml: expected lines"),
        ("simulate spacial --out o", "", "model.*'spacial'"),
        ("simulate spatial --grid 4by4 --out o", "", "option 'grid'"),
        ("simulate spatial --thetas 1,2 --out o", "", "no thetas"),
        ("track . --uri x.db", "", "no finished fit"),
    ],
)
def test_bad_options_exit_with_2_and_write_nothing(arguments, config, message, capsys):
    Path("d.csv").write_text("subject,time,y\na,1,1\na,2,3\n")
    Path("c.yaml").write_text(config)
    assert ovb(arguments) == 2
    assert re.search(message, capsys.readouterr().err)
    assert not Path("o").exists()


def test_constant_images_name_the_manifest(capsys):
    np.save("a.npy", np.ones((4, 4, 1, 3)))
    Path("d.csv").write_text("subject,image\na,a.npy\nb,a.npy\n")
    assert ovb("fit d.csv --model spatial --out o") == 2
    assert re.search(r"d\.csv: .*constant", capsys.readouterr().err)


def test_simulate_spares_a_real_study(capsys):
    Path("data.csv").write_text("mine")
    assert ovb("simulate temporal --subjects 2 --out .") == 2
    assert Path("data.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("line", "absent"),
    [
        ("--help", {"numpy", "pandas", "numba"}),
        ("fit in/data.csv --model regression --out o", {"snakemake", "mlflow", "SimpleITK", "arviz"}),
    ],
)
def test_imports(line, absent):
    ovb("simulate regression --subjects 4 --grid 3 --visits 1 --out in")
    command = [sys.executable, "-X", "importtime", "-m", "ovb", *line.split()]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = set(re.findall(r"\| +(\w+)$", log, re.MULTILINE))
    assert "typer" in imported
    assert not imported & absent


def _series(path="d.csv", subjects=12):
    rng = np.random.default_rng(0)
    rows = [
        (f"s{i}", "ab"[i % 2], time, level + rng.normal(), "x")
        for i, level in enumerate(rng.normal(10, 1, subjects))
        for time in range(6)
    ]
    table = pd.DataFrame(rows, columns=["subject", "group", "time", "y", "remark"])
    table.to_csv(path, index=False)
    return table


def test_check_shows_what_was_read_and_writes_nothing(capsys):
    _series()
    assert ovb("fit d.csv --model regression --check") == 0
    shown = capsys.readouterr().out
    assert re.search(r"Subjects +12 \(a 6, b 6\)", shown)
    assert re.search(r"Unused columns +remark", shown)
    assert ovb("fit d.csv --model regression --check --reference c --out o") == 2
    assert "the groups are 'a', 'b'" in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["d.csv"]


def test_a_fit_shows_what_was_read_and_says_what_implies_plain(capsys, no_figures):
    _series()
    assert ovb("fit d.csv --model regression --formula 1 --family mean-field --out o") == 0
    shown = capsys.readouterr()
    assert "12 (a 6, b 6)" in shown.out
    assert "--family mean-field implies --plain" in shown.err
    assert "12 (a 6, b 6)" in Path("o/report.html").read_text("utf-8")
    assert OnlineVB.load("o/posterior.npz")._extras["recipe"]["options"]["formula"] == "1"
    assert json.loads(Path("o/run.json").read_text())["parameters"]["plain"]
    assert {"effects.csv", "clusters-by-group.csv"} <= {path.name for path in Path("o").iterdir()}
