"""The forest plot of a fit's effects, and the courses of its groups and subjects over time."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ovb.output._style import COLOURS, GREY, Margins, Names, figure, plain
from ovb.output._tables import MAX_PANELS, effects_by_term
from ovb.population._courses import observed_courses
from ovb.population._effects import Course, Effect
from ovb.population._sample import Sample
from ovb.posterior._posterior import Posterior

_MAX_LINES = 12  # of one panel of the forest plot
_LABEL = 24  # characters
_INCHES_A_CHARACTER, _INCHES_A_LINE = 0.075, 0.22


def group_colours(posterior: Posterior) -> dict[str, str]:
    """One colour for a group in every figure. Groups past the last colour have none."""
    named = sorted(set(posterior.predictive) - {"all"})
    return {"all": "black" if named else COLOURS[0]} | dict(zip(named, COLOURS, strict=False))


def has_time(courses: Sequence[Course]) -> bool:
    return any(len(course.times) > 1 for course in courses)


def _forest(panel: Any, rows: Sequence[Effect], colours: dict[str, str]) -> None:
    for line, row in enumerate(rows):
        colour = colours.get(row.group, "black")
        panel.plot([row.lower, row.upper], [line, line], color=colour)
        panel.plot(row.estimate, line, "o", color=colour, markersize=5)
    panel.set_yticks(range(len(rows)), [plain(row.group, _LABEL) for row in rows])
    panel.set_ylim(len(rows) - 0.4, -0.6)
    panel.tick_params(axis="y", length=0)
    panel.spines["left"].set_visible(False)


def draw_effects(path: Path, posterior: Posterior) -> None:
    """A panel for each term's means and one for its contrasts, since terms differ in unit."""
    terms = effects_by_term(posterior)
    own = [term for term in terms if term.means][:MAX_PANELS]
    paired = any(term.contrasts for term in own)
    panels: list[tuple[str, list[Effect], bool]] = []  # title, rows, and whether 0 is of interest
    for term in own:
        panels.append((plain(term.name, 30) + ": mean", term.means, False))
        if paired:
            panels.append((plain(term.name, 30) + ": difference", term.contrasts, True))
    # What --contrast asked for comes before the fixed terms.
    others = sorted((term for term in terms if not term.means), key=lambda term: term.name in posterior.fixed)
    panels += [(plain(term.name), term.contrasts, True) for term in others[:MAX_PANELS]]
    lines = min(max(len(rows) for _, rows, _ in panels), _MAX_LINES)
    left = 0.35 + _INCHES_A_CHARACTER * min(max(len(row.group) for row in posterior.effects), _LABEL)
    size = (left + 3.2, 0.85 + _INCHES_A_LINE * lines)
    margins = Margins(left, 0.35, 0.25, 0.4)
    colours = group_colours(posterior)
    with figure(path, len(panels), columns=2 if paired else 3, size=size, margins=margins) as axes:
        for panel, (title, rows, with_zero) in zip(axes, panels, strict=True):
            panel.set_title(title)
            if not rows:
                panel.set_axis_off()
                panel.text(
                    0.5,
                    0.5,
                    "cannot be estimated",
                    color=GREY,
                    ha="center",
                    va="center",
                    transform=panel.transAxes,
                )
                continue
            if with_zero:
                panel.axvline(0, color=GREY, linewidth=1, linestyle="--")
            _forest(panel, rows[:lines], colours)


def _observed(posterior: Posterior) -> tuple[Course, ...]:
    """The groups' observed means, where the fit kept every subject's course and weighs them alike."""
    courses = posterior.subject_courses
    if len(courses) < len(posterior.subjects) or any(each.discounted for each in posterior.populations):
        return ()
    times, values = np.concatenate([(course.times, course.mean) for course in courses], axis=1)
    owners = np.repeat(np.arange(len(courses)), [len(course.times) for course in courses])
    return observed_courses(times, values, owners, Sample.of(posterior.groups))


def draw_courses(path: Path, posterior: Posterior, names: Names) -> None:
    colours = group_colours(posterior)
    courses = [course for course in posterior.courses if course.name in colours]
    with figure(path, size=(7.6, 3.6), margins=Margins(right=1.7)) as (panel,):
        for course in courses:
            colour = colours[course.name]
            label = plain(course.name, 18)
            alone = len(course.times) == 1
            panel.plot(course.times, course.mean, "o" if alone else "-", color=colour, label=label)
            if course.band is not None and alone:
                panel.vlines(course.times, *course.band, color=colour)
            elif course.band is not None:
                panel.fill_between(course.times, *course.band, color=colour, alpha=0.18, linewidth=0)
        observed = [course for course in _observed(posterior) if course.name in colours]
        title = "mean, with 95% band" + "; circles are observed means" * bool(observed)
        for course in observed:
            panel.plot(course.times, course.mean, "o", color=colours[course.name], ms=4, mfc="none")
        panel.set(title=title, xlabel=plain(names.time), ylabel=plain(names.y))
        if len(courses) > 1:
            panel.legend(loc="upper left", bbox_to_anchor=(1, 1))


def draw_cluster_courses(path: Path, posterior: Posterior, names: Names) -> None:
    """The sampled subjects' observed courses, each under its most probable cluster."""
    courses = {course.name: course for course in posterior.subject_courses}
    members: dict[int, list[Course]] = {}
    for place, name in enumerate(posterior.subjects):
        if name in courses:
            members.setdefault(int(posterior.membership[place].argmax()), []).append(courses[name])
    shown = sorted(members)[: len(COLOURS)]
    size = (3.4, 2.6) if len(shown) > 1 else (6, 3.2)
    with figure(path, len(shown), size=size, margins=Margins(), sharex=True, sharey=True) as axes:
        for panel, cluster in zip(axes, shown, strict=True):
            colour = COLOURS[min(cluster, len(COLOURS) - 1)]
            own = members[cluster]
            style = {"color": colour, "alpha": 0.55 if len(own) > 15 else 0.9}
            for course in own:
                seen = np.isfinite(course.mean)
                marker = "." if seen.sum() == 1 else ""
                panel.plot(course.times[seen], course.mean[seen], marker=marker, linewidth=0.7, **style)
            panel.set(
                title=f"cluster {cluster}: {len(own)} shown", xlabel=plain(names.time), ylabel=plain(names.y)
            )
            panel.tick_params(labelbottom=True, labelleft=True)
