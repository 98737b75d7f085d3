"""Feed damaged and random input to the readers of tables, dates, GAL files and formulas.

A reader must return a study whose subjects can be read, or raise InputError. Any other exception, a
library's warning, and any case that takes over 10 CPU seconds is a failure.

    python benchmarks/fuzz.py --seconds 600             # each reader in turn; Ctrl-C ends a turn
    python benchmarks/fuzz.py dates --seed 7 --cases 1  # repeat one case
"""

# ruff: noqa: SIM905

import argparse
import gzip
import io
import itertools
import random
import signal
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd

import ovb

HANG_SECONDS = 10
CELLS = [
    *"NA . .a - -99 0 1 007 1.0 1e400 -inf nan 1,5 1.234,5 1_0 0x10 1e-320 9e307 TRUE all label".split(),
    *"# =1+1 '=1 subject time y unit group image bl m06 2020-01-31 31/01/20 20200131 s0 S0 sub-s0".split(),
    *["{time}", "*", "%", "", " ", '"', '""', '"a\nb"', '="1"', *"\t;\0\x1a\ufeff\u2212\u00b2\u0663\u00e9"],
    *["9" * 25, "9" * 5000, "-" * 300, "\U0001f600"],
]
DATE_FORMS = [
    *"%Y-%m-%d %d/%m/%Y %m/%d/%y %y-%m-%d %d.%m.%y %Y%m%d %y%m%d %d%m%Y %Y%m %Y-%m %m/%Y %Y.%m".split(),
    *"%Y%j|%Ym%m|%d%b%Y:%H:%M:%S|%d %B %Y|%b-%y|%d-%b-%y|%d %b %H:%M|%G-W%V".split("|"),
    *"%Y-%m-%dT%H:%M:%S+01:00|%m/%d/%Y %I:%M %p|%Y%m%dT%H%M%S|%H:%M|ses-%m|week %d|%Y|%j".split("|"),
]
DATE_PARTS = [*"0123456789-/.:, TZ+%", *"00 13 31 99 0000 9999 Jan may Q5 W53 PM UTC".split()]
NAMES = ["time", "time", "age", "sex", "dose", "unit", "group", "subject", "y", "label", "`my col`", "none"]
CONSTANTS = [*"0 1 2 -1 0.5 12 999999999 1e308 9**9**9 'F' '' None True".split(), "[1, 2]"]
OPERATORS = [*"+++--**/:^|~&<>%@,=", "**", "==", "//", "<<", "%in%", " and ", " if "]
FUNCTIONS = [
    *"I I C C center scale poly bs cr cc log exp np.where np.power np.clip np.sqrt".split(),
    *["Treatment", "contr.poly", "open", ""],
]
KEYWORDS = ["df", "degree", "levels", "knots", "contrasts", "center", "raw", "lower_bound", "ddof", "_state"]


def clean_table():
    subject, visit, unit = np.indices((4, 4, 2)).reshape(3, -1)
    values = np.random.default_rng(0).normal(size=(2, len(unit))).round(2)
    frame = pd.DataFrame({"subject": [f"s{own}" for own in subject], "time": 6 * visit, "unit": 1001 + unit})
    traits = {"age": 40 + subject, "sex": np.array(["F", "M"])[subject % 2], "group": 1 + subject // 2}
    return frame.assign(y=values[0], dose=values[1], **traits, **{"my col": visit % 2})


TABLE = clean_table()


def damaged(rng, text, parts, most=3):
    """`text`, a string or bytes, with some pieces removed, repeated or replaced by `parts`."""
    for _ in range(rng.randint(0, most)):
        start = rng.randint(0, len(text))
        end = start + rng.choice([0, 0, 1, 1, 2, 10, 1000])
        text = text[:start] + rng.choice([*rng.sample(parts, 2), text[start:end] * 2, text[:0]]) + text[end:]
    return text


def some(rng, **choices):
    """A few of these options, each with one of its values."""
    return {name: rng.choice(values) for name, values in choices.items() if rng.random() < 0.15}


@cache
def workbook_parts():
    book, packed = openpyxl.Workbook(), io.BytesIO()
    for row in [list(TABLE), *TABLE.to_numpy().tolist()]:
        book.active.append(row)
    book.active.merge_cells("A2:A9")
    book.save(packed)
    with zipfile.ZipFile(packed) as archive:
        return {name: archive.read(name) for name in archive.namelist() if "docProps" not in name}


def write_workbook(rng, path):
    pieces = b'<f>1</f>|<v>|</c>| t="d"| t="s"| s="9"|9999999|-1|ZZZ|"|1e999'.split(b"|")
    target = rng.choice([*workbook_parts(), *["xl/worksheets/sheet1.xml"] * 12])
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in workbook_parts().items():
            archive.writestr(name, damaged(rng, content, pieces, 2) if name == target else content)


def write_text(rng, frame, path):
    rows = [list(frame), *frame.astype(str).to_numpy().tolist()]
    rows += rows[1:] * rng.choice([0] * 20 + [10])
    for _ in range(rng.choice([0, 1, 1, 2, 6])):
        place, cell = rng.randrange(len(rows[0])), rng.choice(CELLS)
        for row in rng.choice([[rng.choice(rows)], [rng.choice(rows)], rows[1:], rows[:1]]):
            row[place] = rng.choice([cell, cell, row[place] + cell])
    separator, ending = rng.choice(",,,;\t| "), rng.choice(["\n", "\n", "\r\n", "\r"])
    text = damaged(
        rng, ending.join(map(separator.join, rows)), [*CELLS, separator, ending], rng.randint(0, 2)
    )
    content = text.encode(
        rng.choice(["utf-8"] * 6 + ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"]), "replace"
    )
    content = gzip.compress(content, mtime=0) if path.suffix == ".gz" else content
    path.write_bytes(damaged(rng, content, [b"\xff", b"\0", b"\xc3", b"PK\x03\x04"], int(rng.random() < 0.2)))


def tables(rng, folder):
    frame, path = TABLE, folder / rng.choice(["a.csv"] * 8 + ["a.csv.gz", "a.xlsx"])
    options = some(
        rng,
        missing=[*CELLS, "y=0", "time=6", "age=40"],
        fixed=["age + sex", "group", "C(dose)"],
        encoding=["utf-8", "cp1251", "utf-16", "hex", "none"],
        columns=[{"y": "dose"}, {"unit": "sex"}, {"time": "my col"}],
        time_origin=["subject", "6"],
    )
    if rng.random() < 0.15:
        frame = TABLE.pivot(index=["subject", "unit", "age", "sex"], columns="time", values="y")
        frame = frame.add_prefix("m").reset_index()
        options["wide"] = damaged(rng, "m{time}", [*CELLS, ",", "{unit}"], 1)
    elif rng.random() < 0.2:
        options["join"] = folder / "b.csv"
        write_text(rng, TABLE[rng.choice([["subject", "age"], ["subject", "time", "age"]])], options["join"])
        frame = TABLE.drop(columns="age")
    write_workbook(rng, path) if path.suffix == ".xlsx" else write_text(rng, frame, path)
    return path, rng.choice(["regression", "temporal"]), options


def layouts(rng, folder):
    """Sound cells with blanks and absent rows, spread over tables in the ways that options undo."""
    frame = TABLE.assign(unit=TABLE.unit.map({1001: "hip_l", 1002: "hip_r"}), site=TABLE.age % 3).astype(
        object
    )
    frame = frame.sample(frac=rng.choice([1, 1, 0.8, 0.3]), random_state=rng.randrange(99))
    for name in rng.sample(list(frame), rng.randint(0, 3)):
        frame.loc[[rng.random() < 0.5 * (name != "subject") + 0.02 for _ in frame.index], name] = ""
    options = {"formula": rng.choice(["1", "1 + time", None]), "columns": {}}
    options |= some(
        rng, nested_in=["site", "subject", "group", "dose"], time_origin=["subject"], missing=[1, 40]
    )
    options["fixed"] = rng.choice([None, "age", "sex * C(site)", "sex:C(time) + dose", "group * sex"])
    if rng.random() < 0.3:
        keys = rng.choice([["subject"], ["subject", "time"], ["subject", "time", "unit"]])
        other = frame[[*keys, "age", "sex"]]
        frame = frame.drop(columns=["age", "sex"])
        options["join"] = [folder / "b.csv"] * rng.randint(1, 2)
        other.rename(columns={"subject": rng.choice(["subject", "fsid", "ID"])}).to_csv(folder / "b.csv")
        options["columns"] |= some(rng, join_subject=["ID", "age"], join_time=["time", "unit"])
        if rng.random() < 0.4:
            options["join"] = folder / "b-{subject}.csv"
            for name in TABLE.subject.unique():
                other[other.subject == name].drop(columns="subject").to_csv(folder / f"b-{name}.csv")
    kind = rng.choice(["long", "long", "parts", "untimed", "wide"])
    if kind == "parts":
        frame = frame.rename(columns={"unit": "side"})
        options["columns"] |= {"subject_part": "side"} if rng.random() < 0.8 else {}
    elif kind == "untimed":
        frame = frame.drop_duplicates(["subject", "unit"]).drop(columns="time")
    elif kind == "wide":
        names = frame.unit + "_" + frame.time.astype(str)
        values = frame.groupby(["subject", names]).y.first().unstack()
        frame = frame.drop(columns=["time", "unit", "y"]).drop_duplicates("subject").join(values, "subject")
        options["wide"] = rng.choice(
            ["{unit}_{time}", "hip_{unit}", "*_{time}", "{unit}_{time},!*_0", "!", "!*"]
        )
    frame.to_csv(folder / "a.csv", index=False)
    return folder / "a.csv", "regression", options


def dates(rng, folder):
    start = pd.Timestamp(rng.choice([1700, 1900, 1968, 1999, 2020, 2020, 2020, 2200]), 1, rng.randint(1, 31))
    step, form = pd.Timedelta(hours=rng.choice([1, 24, 745, 9000])), rng.choice(DATE_FORMS)
    cells = [(start + visit * step).strftime(form) for visit in range(4)]
    for place in rng.sample(range(4), rng.choice([0, 1, 1, 4])):
        other = rng.choice([start.strftime(rng.choice(DATE_FORMS)), rng.choice(CELLS), *[cells[place]] * 3])
        cells[place] = damaged(rng, other, DATE_PARTS, 2)
    options = some(
        rng,
        time_format=[form, "number", damaged(rng, form, DATE_PARTS)],
        time_origin=["subject", "2020-01-01", "0001-01-01", "9999-12-31T23:00+05:00", "1e99", "-5"],
        times=[f"{cells[0]}=0", ",".join(f"{cell}={rng.choice(CONSTANTS)}" for cell in cells)],
        missing=[f"time={cells[0]}"],
    )
    frame = TABLE[["subject", "unit", "y"]].assign(time=np.array(cells, object)[TABLE.time // 6])
    return frame, "regression", options | {"formula": rng.choice(["1 + time", "1 + time", None])}


def graphs(rng, folder):
    units = [
        "1001",
        "1002",
        *rng.sample(["1003", "01001", "1002.0", '"a b"', "0", "\u00e9"], rng.randint(0, 4)),
    ]
    pairs = [pair for pair in itertools.combinations(units, 2) if rng.random() < 0.5]
    lines = [rng.choice(["{}", "0 {} layer ID"]).format(len(units))]
    for unit in units:
        others = [other for pair in pairs if unit in pair for other in pair if other != unit]
        lines += [f"{unit} {len(others)}", " ".join(others)]
    text = damaged(rng, "\n".join(lines), [*CELLS, *units, "\n", "\r", " "], 2)
    (folder / "a.gal").write_bytes(text.encode(rng.choice(["utf-8", "utf-8", "utf-16", "cp1252"]), "replace"))
    return TABLE, "spatial", {"graph": folder / "a.gal", "formula": "1"}


def expression(rng, depth):
    kind = rng.random() if depth else 0
    if kind < 0.3:
        return rng.choice(NAMES if rng.random() < 0.7 else CONSTANTS)
    if kind < 0.6:
        return expression(rng, depth - 1) + rng.choice(OPERATORS) + expression(rng, depth - 1)
    arguments = [expression(rng, depth - 1), *rng.choices(CONSTANTS + NAMES, k=rng.choice([0, 0, 0, 1, 2]))]
    arguments += [f"{rng.choice(KEYWORDS)}={rng.choice(CONSTANTS)}"] * (rng.random() < 0.25)
    return f"{rng.choice(FUNCTIONS)}({', '.join(arguments)})"


def formulas(rng, folder):
    text = expression(rng, rng.randint(1, 4))
    if rng.random() < 0.2:
        text = damaged(rng, text, [*"(){}[]`'\"\\.\n", *CELLS, "(" * 500, "-" * 2000, "+time" * 2000], 2)
    return TABLE, "regression", rng.choice([{"formula": text}, {"formula": "1 + time", "fixed": text}])


READERS = {"tables": tables, "layouts": layouts, "dates": dates, "graphs": graphs, "formulas": formulas}


class Hang(BaseException):
    """Not an Exception, which a reader could turn into an InputError."""


def try_case(reader, seed, folder):
    """Whether the case was read, or else refused. Any other outcome raises."""
    data, model, options = READERS[reader](random.Random(seed), folder)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            study = ovb.read_study(data, model, **options)
            subjects = [source() for source in study]
        except ovb.InputError:
            assert not caught, caught[0].message
            return False
        study.describe()
    assert [str(warning.message) for warning in caught] == study.notes, caught[0].message
    for subject in subjects:
        assert np.isfinite(subject.y).any() and not np.isinf(subject.y).any()
        assert np.isfinite(subject.design.table).all() and (np.diff(subject.times) > 0).all()
    return True


def run(reader, seeds, seconds, folder):
    """Counts of the outcomes. The first failure at each line of code is printed."""

    def stop(*_):
        raise Hang

    signal.signal(signal.SIGVTALRM, stop)
    counts, places, start = Counter(read=0, refused=0, failed=0), set(), time.process_time()
    for seed in itertools.takewhile(lambda _: time.process_time() - start < seconds, seeds):
        signal.setitimer(signal.ITIMER_VIRTUAL, HANG_SECONDS)
        try:
            counts["read" if try_case(reader, seed, folder) else "refused"] += 1
        except KeyboardInterrupt:
            break
        except (Exception, Hang) as error:
            counts["failed"] += 1
            frames = traceback.extract_tb(error.__traceback__)
            last = [frame for frame in frames if Path(frame.filename).parent.name == "data"] or frames
            if (place := f"{Path(last[-1].filename).name}:{last[-1].lineno}") not in places:
                print(f"{reader} --seed {seed}: {place}: {error!r:.300}", flush=True)
            places.add(place)
        finally:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    outcomes = ", ".join(f"{count:,} {outcome}" for outcome, count in counts.items())
    print(
        f"{reader}: {counts.total():,} cases in {time.process_time() - start:.0f} CPU seconds: {outcomes}",
        flush=True,
    )
    return counts


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("readers", nargs="*", default=list(READERS), help=", ".join(READERS))
    parser.add_argument("--seconds", type=float, default=600, help="of CPU time for each reader")
    parser.add_argument("--seed", type=int, default=0, help="of the first case")
    parser.add_argument("--cases", type=int, default=sys.maxsize // 2)
    given = parser.parse_args()
    seeds = range(given.seed, given.seed + given.cases)
    with tempfile.TemporaryDirectory() as folder:
        failed = [run(reader, seeds, given.seconds, Path(folder))["failed"] for reader in given.readers]
    sys.exit(any(failed))


if __name__ == "__main__":
    main()
