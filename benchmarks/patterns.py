"""Subtypes by pattern, change maps and forecasts by location, on real data with planted or known truth."""

import resource
import subprocess
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
from parts import Rows, main, real_file
from sklearn.metrics import adjusted_rand_score

from ovb import OnlineVB, Subject, read_study
from ovb._estimator import individuals
from ovb.posterior._separation import separation

DRAWS = 10
FAST = -1  # dB a year


@cache
def subjects_of(name: str) -> list[Subject]:
    graph = real_file("tract/profiles.gal" if "tract" in name else "progression/fields.gal")
    return [source() for source in read_study(real_file(name), "spatial", formula="1 + time", graph=graph)]


def tract(visits: int = 1) -> list[Subject]:
    return [each for each in subjects_of("tract/profiles.csv") if len(each.y) >= visits]


def like(subject: Subject, y: np.ndarray, group: str | None = None) -> Subject:
    """The subject with other values, at as many of its first visits as they have."""
    times = subject.times[: len(y)]
    design = pd.DataFrame({"Intercept": 1.0, "time": times})
    return Subject(y, design, times=times, graph=subject.graph, name=subject.name, group=group)


def points(first: int, last: int) -> np.ndarray:
    return (first <= np.arange(1, 94)) & (np.arange(1, 94) <= last)


def fitted(subjects: list[Subject], model: str = "spatial", **options: object) -> OnlineVB:
    return OnlineVB(model, threads=1, resamples=19, **options).fit(subjects)


def subtypes() -> Rows:
    """Two subtypes planted in random halves of the tract's subjects, and found with 3 patterns or auto."""
    plans = {
        "level, 0.08": (1, lambda times: 0.08 + 0 * times, (points(1, 46), points(47, 93))),
        "change, 0.05 a year": (3, lambda times: 0.05 * times, (points(11, 35), points(56, 80))),
        "change, 0.03 a year": (3, lambda times: 0.03 * times, (points(11, 35), points(56, 80))),
    }
    for name, (visits, loss, regions) in plans.items():
        for patterns in (3, "auto"):
            indices = []
            for seed in range(DRAWS):
                kinds = np.random.default_rng(seed).permutation(len(tract(visits))) % 2
                subjects = [
                    like(each, each.y - np.outer(loss(each.times), regions[kind]))
                    for each, kind in zip(tract(visits), kinds, strict=True)
                ]
                clusters = fitted(subjects, patterns=patterns).posterior_.membership.argmax(axis=1)
                indices.append(adjusted_rand_score(kinds, clusters))
            yield {"planted": name, "patterns": patterns, "median": np.median(indices), "least": min(indices)}


def null() -> Rows:
    """Nothing planted: a random 90% of the tract's subjects, in two random groups."""
    separated = 0
    significant = []
    for seed in range(4 * DRAWS):
        rng = np.random.default_rng(seed)
        subjects = [like(each, each.y, "ab"[rng.integers(2)]) for each in tract() if rng.random() < 0.9]
        posterior = fitted(subjects, "spatial" if seed < DRAWS else "regression", patterns=3).posterior_
        separated += len(separation(posterior.clusters).modes) > 1
        significant += [
            row.p < 0.05 for row in posterior.effects if "pattern" in row.term and row.group == "b - a"
        ]
    yield {
        "draws": 4 * DRAWS,
        "separated": separated,
        "differences": len(significant),
        "significant": np.mean(significant),
    }


def _write_contrasts(folder: Path, count: int) -> np.ndarray:
    """Random mixtures of the 30 real images, with their covariance. Each subtype loses 2 SD in a ball."""
    mask = nibabel.load(real_file("contrasts/mask.nii.gz"))
    inside = mask.get_fdata() > 0
    files = pd.read_csv(real_file("contrasts/manifest.csv"))["image"]
    real = np.array([nibabel.load(real_file(f"contrasts/{name}")).get_fdata()[inside] for name in files])
    departures = real - real.mean(axis=0)
    places = np.argwhere(inside)
    balls = [
        np.argsort(
            ((places - np.quantile(places, [side, 0.5], axis=0)[[0, 1, 1], [0, 1, 2]]) ** 2).sum(axis=1)
        )[:4000]
        for side in (0.2, 0.8)
    ]
    rng = np.random.default_rng(0)
    kinds = rng.permutation(count) % 2
    for number, kind in enumerate(kinds):
        values = real.mean(axis=0) + rng.standard_normal(len(real)) @ departures / np.sqrt(len(real) - 1)
        values += rng.normal(0, 0.3 * departures.std(), len(values))
        values[balls[kind]] -= 2 * departures.std()
        image = np.zeros(inside.shape, np.float32)
        image[inside] = values
        nibabel.Nifti1Image(image, mask.affine).to_filename(folder / f"{number}.nii")
    rows = {"subject": range(count), "image": [f"{number}.nii" for number in range(count)]}
    pd.DataFrame(rows).assign(mask=real_file("contrasts/mask.nii.gz")).to_csv(
        folder / "data.csv", index=False
    )
    return kinds


# A fresh process, so that its peak memory is its own.
_FIT = """
import sys
from collections import Counter
from contextlib import suppress
from ovb.cli._main import main
from ovb.data._manifest import Manifest
reads, read = Counter(), Manifest.read
Manifest.read = lambda self, index: reads.update([index]) or read(self, index)
with suppress(SystemExit):
    main(sys.argv[1:])
peak = next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(sum(reads.values()) / len(reads), int(peak) / 1000)
"""


def _images(count: int, runs: list[str]) -> Rows:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        kinds = _write_contrasts(folder, count)
        for options in runs:
            command = f"fit data.csv --formula 1 --threads 1 --quiet --out fit --model {options}"
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            done = subprocess.run(
                [sys.executable, "-c", _FIT, *command.split()],
                cwd=folder,
                check=True,
                stdout=subprocess.PIPE,
                text=True,
            )
            passes, memory = map(float, done.stdout.split())
            found = pd.read_csv(folder / "fit/subjects.csv")
            yield {
                "subjects": count,
                "options": options,
                "adjusted Rand index": adjusted_rand_score(kinds[found["subject"]], found["cluster"]),
                "passes": passes,
                "CPU s": sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before,
                "MB": memory,
            }


def images() -> Rows:
    """Two subtypes of equal mean in 200 images made from the real fMRI contrasts: the whole command."""
    runs = ["--common-space", "--patterns 3", "--patterns auto"]
    yield from _images(
        200, [f"regression {each}" for each in runs] + [f"spatial {each}" for each in runs[:2]]
    )


def memory() -> Rows:
    """The same with ten times the subjects."""
    for count in (50, 500):
        yield from _images(count, ["regression --patterns 3 --resamples 19"])


@dataclass
class Maps:
    """Change maps of many subjects, as (subjects, locations)."""

    subjects: list[Subject]

    def __post_init__(self) -> None:
        self.fit = fitted(self.subjects)
        self._maps = [individuals(self.fit).changes(each)[0] for each in self.subjects]

    def __getitem__(self, name: str) -> np.ndarray:
        return np.array([getattr(each, name) for each in self._maps])

    @property
    def falling(self) -> np.ndarray:
        """One-sided p-values."""
        return np.where(self["estimate"] < 0, self["p"] / 2, 1 - self["p"] / 2)


def changes() -> Rows:
    """Change maps of the visual fields whose true slopes are known, and of a patch in the shuffled tract."""
    moving = Maps(subjects_of("progression/fields.csv.gz"))
    stable = Maps(subjects_of("progression/stable.csv.gz"))
    slopes = pd.read_csv(real_file("progression/true-slopes.csv"), dtype={"subject": str, "unit": str})
    slopes = slopes.pivot(index="subject", columns="unit", values="slope")
    truth = np.array([slopes.loc[each.name, list(each.domain.units)] for each in moving.subjects])
    covered = (moving["lower"] <= truth) & (truth <= moving["upper"])
    figures = {
        "fast slopes found, at 2.5% of stable": (
            moving.falling[truth < FAST] < np.quantile(stable.falling, 0.025)
        ).mean(),
        "stable locations with p < 0.05": (stable["p"] < 0.05).mean(),
        "stable eyes with time_p < 0.05": (stable.fit.tables()["subjects"]["time_p"] < 0.05).mean(),
        "coverage": covered.mean(),
        "coverage of fast slopes": covered[truth < FAST].mean(),
        "error of estimate": np.sqrt(np.mean((moving["estimate"] - truth) ** 2)),
        "error of shrunk": np.sqrt(np.mean((moving["shrunk"] - truth) ** 2)),
    }
    for visits in (3, 4):
        found = []
        for seed in range(2 * DRAWS):
            rng = np.random.default_rng(seed)
            starts = rng.integers(1, 83, len(tract(visits)))
            patches = np.array([points(start, start + 11) & (rng.random() < 1 / 3) for start in starts])
            maps = Maps(
                [
                    like(each, rng.permutation(each.y) - 0.02 * np.outer(each.times, patch))
                    for each, patch in zip(tract(visits), patches, strict=True)
                ]
            )
            threshold = np.nanquantile(maps.falling[~patches], 0.05)
            found.append([(maps.falling[patches] < threshold).mean(), (maps["p"][~patches] < 0.05).mean()])
        names = [
            f"tract, {visits} visits or more: {what}" for what in ("patch found", "others with p < 0.05")
        ]
        figures |= dict(zip(names, np.mean(found, axis=0), strict=True))
    yield from ({"figure": name, "value": value} for name, value in figures.items())


def _last_visits(subjects: list[Subject], kept: int, **options: object) -> pd.DataFrame:
    """A row for each value of a last visit, forecast from the visits `[:kept]`."""
    fit = fitted([like(each, each.y[:kept]) if len(each.y) > 1 else each for each in subjects], **options)
    parts = []
    for subject in (each for each in subjects if len(each.y) > 1):
        earlier = subject.y.copy()
        earlier[kept:] = np.nan
        found = fit.forecast(like(subject, earlier))
        inside = (found.lower <= subject.y) & (subject.y <= found.upper)
        parts.append(
            pd.DataFrame({"mean": found.mean[-1], "y": subject.y[-1], "inside": inside[-1]}).dropna()
        )
    return pd.concat(parts)


def levels() -> Rows:
    """Coverage of the last visit of the progressing visual fields, forecast from the first six."""
    for options in ({}, {"common_space": True}, {"patterns": 3}):
        rows = _last_visits(subjects_of("progression/fields.csv.gz"), 6, **options)
        bands = pd.cut(rows["mean"], [-np.inf, 10, 20, 26, np.inf])
        yield {"options": options, "all": rows["inside"].mean()} | rows.groupby(bands)[
            "inside"
        ].mean().to_dict()


def bias() -> Rows:
    """The bias of last visits' forecasts in 15 points of the tract where every subject loses 0.02 a year."""
    for first in (6, 21, 40, 56, 71):
        region = points(first, first + 14)
        subjects = [like(each, each.y - 0.02 * np.outer(each.times, region)) for each in tract()]
        row = {"points": f"{first} to {first + 14}"}
        for name, options in (("default", {}), ("common space", {"common_space": True})):
            rows = _last_visits(subjects, -1, **options)
            row[name] = (rows["mean"] - rows["y"])[region[rows.index]].mean()
        errors = []
        for seed in range(2):  # without the trends that the real visits have of their own
            rng = np.random.default_rng(seed)
            shuffled = [
                like(each, rng.permutation(each.y) - 0.02 * np.outer(each.times, region)) for each in tract()
            ]
            rows = _last_visits(shuffled, -1, common_space=True)
            errors.append((rows["mean"] - rows["y"])[region[rows.index]].mean())
        yield row | {"common space, visits shuffled": np.mean(errors)}


def stretches() -> Rows:
    """The error in a stretch of the tract, hidden at every visit of subjects that the fit never saw."""
    halves = [[like(each, each.y) for each in tract()[start::2]] for start in (0, 1)]
    for patterns in (0, 3, "auto"):
        fits = [fitted(half, common_space=True, patterns=patterns) for half in halves]
        row: dict[str, object] = {"patterns": patterns}
        for width in (10, 20):
            rng = np.random.default_rng(0)
            totals: Counter[str] = Counter()
            for fit, others in zip(fits, halves[::-1], strict=True):
                for subject in 2 * others:
                    start = rng.integers(1, 95 - width)
                    hidden = points(start, start + width - 1) & ~np.isnan(subject.y)
                    found = fit.forecast(like(subject, np.where(hidden, np.nan, subject.y)))
                    inside = (found.lower <= subject.y) & (subject.y <= found.upper)
                    squares = (found.mean - subject.y)[hidden] ** 2
                    totals.update(values=len(squares), squares=squares.sum(), inside=inside[hidden].sum())
            row[f"error, {width} points"] = np.sqrt(totals["squares"] / totals["values"])
            row[f"coverage, {width}"] = totals["inside"] / totals["values"]
        yield row


if __name__ == "__main__":
    main(__doc__, subtypes, null, images, memory, changes, levels, bias, stretches)
