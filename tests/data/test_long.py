import formulaic
import numpy as np
import pandas as pd
import pytest

from ovb import InputError, read_study

GAL = "4\nu1 1\nu2\nu2 2\nu1 u10\nu10 1\nu2\nalone 0\n\n"


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    cells = pd.MultiIndex.from_product([["b", "a", "c"], [1, 2, 5, 10], ["u1", "u2", "u10"]])
    frame = cells.to_frame(index=False, name=["subject", "time", "unit"])
    frame["y"], frame["dose"] = rng.normal(size=(2, len(frame))).round(6)
    frame["arm"] = np.where(frame["time"] > 2, "on", "off")
    frame["age"] = frame["subject"].map({"a": 30, "b": 41, "c": 57})
    return frame.drop([4, 12, 13, 14])  # a value of b, and the first visit of a


@pytest.fixture
def read(tmp_path):
    def read(frame, model="spatial", gal=GAL, **options):
        frame.to_csv(tmp_path / "data.csv", index=False)
        (tmp_path / "units.gal").write_text(gal or "")
        return read_study(tmp_path / "data.csv", model, graph=gal and tmp_path / "units.gal", **options)

    return read


@pytest.mark.parametrize(
    "formula",
    [
        "0 + C(time)",
        "1 + time + I(time**2)",
        "1 + center(time) + scale(dose)",
        "arm * dose",
        "0 + C(time):C(unit)",
        "C(time, contr.sum) + np.exp(`dose`)",
        "bs(time, df=3)",
    ],
)
@pytest.mark.filterwarnings("ignore:every value has a coefficient")
def test_designs_match_formulaic_on_the_whole_table(formula, frame, read):
    expected = formulaic.model_matrix(formula, frame)
    study = read(frame.sample(frac=1, random_state=1), formula=formula)
    assert list(study.coefficients) == list(expected.columns)
    subjects = {source.name: source() for source in study}
    for number, row in frame.iterrows():
        subject = subjects[row.subject]
        cell = subject.times.tolist().index(row.time), ["alone", "u1", "u2", "u10"].index(row.unit)
        assert subject.y[cell] == row.y
        np.testing.assert_allclose(subject.design.dense(4)[cell], expected.loc[number], atol=1e-12)
    assert sum(np.isfinite(subject.y).sum() for subject in subjects.values()) == len(frame)


def test_defaults_order_and_sharing(frame, read):
    study = read(frame)
    assert study.names == ("b", "a", "c")
    assert study.coefficients == ("C(time)[1]", "C(time)[2]", "C(time)[5]", "C(time)[10]")
    first, last = study[0](), study[-1]()
    assert first.design is last.design
    assert first.graph is last.graph
    assert first.design.table.shape == (4, 1, 4)
    assert read(frame, "temporal").coefficients == ()
    assert read(frame, "factor").coefficients == ("Intercept",)
    assert read(frame, "regression", None)[0]().y.shape == (4, 3)


@pytest.mark.parametrize(
    "gal", [GAL, "0 4 layer ID" + GAL[1:], "4\nalone 0\nu10 1\nu2\nu2 2\nu10\nu1\nu1 1\nu2"]
)
def test_gal_forms_give_one_graph(gal, frame, read):
    weights = read(frame, gal=gal)[0]().graph.adjacency().toarray()
    assert weights.tolist() == [[0, 0, 0, 0], [0, 0, 1, 0], [0, 1, 0, 1], [0, 0, 1, 0]]


@pytest.mark.parametrize(
    ("gal", "message"),
    [
        (None, "give --graph"),
        ("2\nu1 1\nu2\nu2 1\nu1\n", "row 4: unit 'u10' is not in the graph"),
        (GAL.replace("u10 1\nu2", "u10 0"), "units.gal, line 4: the graph is not symmetric: 'u2'.*'u10'"),
        (GAL.replace("u1 u10", "u1 u11"), "line 4: .*unknown neighbour 'u11'"),
        (GAL.replace("u1 u10", "u1 u2"), "line 4: .*itself"),
        (GAL.replace("u2 2", "u2 1"), "line 4: .*the 1 neighbours stated"),
        ("5" + GAL[1:], "states 5 units"),
        ("unit,neighbour\n", "line 1: a GAL file starts"),
    ],
)
def test_bad_graphs(gal, message, frame, read):
    with pytest.raises(InputError, match=message):
        read(frame, gal=gal)


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (
            lambda f: pd.concat([f, f.iloc[[1]]]),
            None,
            r"row 34: subject 'b', time 1, unit 'u2' is repeated .*row 3\)",
        ),
        (lambda f: f.assign(y=3), None, "y is constant"),
        (lambda f: f.assign(group=f.arm), None, "row 7: subject 'b' is in two groups"),
        (lambda f: f.assign(dose=np.nan), "dose", "every row lacks dose"),
        (lambda f: f.assign(age=f.age.astype(str).mask(f.index == 2, "4l")), "0 + age", "row 4: age is '4l'"),
        (lambda f: f, "1 + age", "no subject can identify Intercept, age.*'group'"),
        (lambda f: f, "time + I(2 * time)", r"no subject can identify time, I\(2 \* time\)"),
        (lambda f: f, "np.log(time - 1)", r"row 2: the design column np.log\(time - 1\) is not finite"),
        (lambda f: f, "weight", "no column 'weight'.*the formula needs it"),
        (lambda f: f, "y", "y cannot be"),
        (lambda f: f, "1 + (time", "formula '1 \\+ \\(time'"),
        (lambda f: f, "time | dose", "one right-hand side"),
        (lambda f: f, "C(dose):C(time):C(unit):C(age)", "the limit is 256"),
        (lambda f: f, "poly(time, 100000)", "more than 256 columns"),
    ],
)
def test_bad_tables_and_designs(change, formula, message, frame, read):
    with pytest.raises(InputError, match=message):
        read(change(frame), formula=formula)


@pytest.mark.parametrize(
    "formula", ["{print(time)}", "np.load('x')", "I(time.shape)", "I([t for t in time])"]
)
def test_formulas_only_compute(formula, frame, read):
    with pytest.raises(InputError, match="is not allowed"):
        read(frame, formula=formula)


def test_visits_that_no_one_has_all_of_are_identified(frame, read):
    staggered = frame[frame.time != frame.subject.map({"a": 1, "b": 2, "c": 5})]
    assert len(read(staggered).coefficients) == 4


@pytest.mark.filterwarnings("ignore:left out 1 subject")
def test_groups_header_case_and_subjects_without_data(frame, read):
    frame["Group"] = np.where((frame.subject == "b") & (frame.time == 2), "OA", "")
    frame.loc[frame.subject == "a", ["y", "dose"]] = np.nan
    study = read(frame.rename(columns={"dose": " DOSE"}), formula="y ~ dose")
    assert [(source.name, source().group) for source in study] == [("b", "OA"), ("c", None)]
    assert study.coefficients == ("Intercept", "dose")
    assert study.notes == ["left out 1 subject(s) with no observation: 'a'"]
