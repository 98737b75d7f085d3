"""Bringing a saved fit up to date with its study: who is added, who has changed, and who is kept."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ovb.base._errors import InputError
from ovb.base._options import FitOptions
from ovb.common_space._patterns import pattern_names
from ovb.inference._stream import Stream
from ovb.storage._schema import SavedFit
from ovb.study._provenance import UNKNOWN, Provenance
from ovb.study._sources import LazySubjects

# Options on which no subject's summary depends, so that they may change.
_QUESTIONS = {"reference", "contrast", "map_terms", "tfce", "resamples"}
# The keys of a study's identity that follow its rows. The subjects' digests show whom a change concerns.
_CODING = ("times", "first date", "first time", "what the formula learned from the rows", "fixed columns")
_FREE = (*_CODING, "nested_in")


class ChangedSettingsError(InputError):
    """The saved fit is of other options."""


class OtherCodingError(InputError):
    """The study's columns do not mean what they meant for subjects that cannot be read again."""


def _flat(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        yield from _flat(value, f"{key}.") if isinstance(value, dict) else [(prefix + key, value)]


def require_same_settings(saved: SavedFit, options: FitOptions, identity: Mapping[str, Any]) -> None:
    before = dict(_flat(saved.options.model_dump(mode="json", exclude=_QUESTIONS) | saved.identity))
    now = dict(_flat(options.model_dump(mode="json", exclude=_QUESTIONS) | dict(identity)))
    for key in before | now:
        if before.get(key) != now.get(key):
            raise ChangedSettingsError(
                f"cannot resume with changed options: {key} was {before.get(key)!r} "
                f"and is now {now.get(key)!r}"
            )


def _binding(identity: Mapping[str, Any], other: Mapping[str, Any]) -> dict[str, Any]:
    """The part of an identity that the `other` must share. --times may gain the label of a new visit."""
    times = {
        label: time for label, time in identity.get("times", {}).items() if label in other.get("times", {})
    }
    return {key: value for key, value in identity.items() if key not in _FREE} | {"times": times}


def _extends(now: Sequence[Any], before: Sequence[Any]) -> bool:
    """Whether `now` has all of `before`, in the same order."""
    known = set(before)
    return [each for each in now if each in known] == list(before)


def _factors(recipe: Mapping[str, Any] | None) -> dict[tuple[str, str], list[Any]]:
    """The levels of each factor of the design."""
    parts = {part: recipe["columns"].get(part) for part in ("own", "fixed")} if recipe else {}
    return {
        (part, key): levels for part in parts if parts[part] for key, levels in parts[part]["levels"].items()
    }


def _other_coding(saved: SavedFit, study: LazySubjects, identity: Mapping[str, Any]) -> str | None:
    """How the study codes a row otherwise than the fit did. More levels and more labels change no row."""
    now = dict(_flat(identity))
    for key, value in _flat({key: saved.identity[key] for key in _CODING[:-1] if key in saved.identity}):
        if now.get(key) != value:
            return f"{key} was {value!r} and is now {now.get(key)!r}"
    factors = _factors(getattr(study, "recipe", None))
    for (part, key), before in _factors(saved.extras.get("recipe")).items():
        levels = factors.get((part, key), [])
        if levels[:1] != before[:1] or not _extends(levels, before):
            return f"the levels of {key} were {before} and are now {levels}"
    return None


def subjects_of(saved: SavedFit) -> dict[str, str | None]:
    """Each subject's group, by name."""
    if saved.stream:
        return dict(saved.stream.roster.groups)
    return dict(zip(saved.posterior.subjects, saved.posterior.groups, strict=True)) if saved.posterior else {}


def _some(names: Sequence[str]) -> str:
    return f"{len(names):,} subject(s), such as {names[0]!r},"


@dataclass(eq=False)
class Revision:
    """How a study differs from the one that a saved fit read. Each list holds subjects' names."""

    saved: SavedFit
    study: LazySubjects
    now: Provenance
    before: Provenance
    added: list[str] = field(default_factory=list)
    changed: list[str] = field(default_factory=list)  # have other rows or files
    kept: list[str] = field(default_factory=list)  # are in the study, and need no reading
    regrouped: list[str] = field(default_factory=list)  # those of `kept` with another group or nest
    unchecked: list[str] = field(default_factory=list)  # those of whom the fit has no record
    absent: list[str] = field(default_factory=list)  # are not in the study, and stay in the fit
    removed: list[str] = field(default_factory=list)  # are in the study's table, with nothing left to fit
    restart: str | None = None  # why every subject must be read again

    @classmethod
    def of(
        cls, saved: SavedFit, study: LazySubjects, options: FitOptions, identity: Mapping[str, Any]
    ) -> Revision:
        """Compare the two without reading a subject, and refuse what could not be right."""
        settled = replace(saved, identity=_binding(saved.identity, identity))
        require_same_settings(settled, options, _binding(identity, saved.identity))
        groups = subjects_of(saved)
        before = saved.provenance or Provenance.unknown({})
        if unrecorded := dict.fromkeys(groups.keys() - before.places.keys(), 0):
            before = before.keeping(list(unrecorded), Provenance.unknown(unrecorded))
        revision = cls(saved, study, study.provenance(), before)
        revision._sort(groups)
        revision.restart = revision._cause_of_restart(options)
        revision._check(identity)
        return revision

    def _recorded(self, name: str) -> bool:
        return bool(self.before.digests[self.before.places[name]] != UNKNOWN)

    def _differs(self, name: str) -> bool:
        new = self.now.places[name]
        old = self.before.places[name]
        if self._recorded(name):
            same_rows = self.now.digests[new] == self.before.digests[old]
            return not (same_rows and self.now.same_files(name, self.before))
        has_images = name in self.now.stamps  # rows are cheap to read again, and images are not
        return not has_images or self.before.visits[old] not in (0, self.now.visits[new])

    def _sort(self, groups: Mapping[str, str | None]) -> None:
        study = self.study
        nests = self.saved.stream.roster.nests if self.saved.stream else {}
        for place, name in enumerate(study.names):
            if name not in groups:
                self.added.append(name)
            elif self._differs(name):
                self.changed.append(name)
            else:
                self.kept.append(name)
                if (groups[name], nests.get(name)) != self._labels(place):
                    self.regrouped.append(name)
        self.unchecked = [name for name in (*self.changed, *self.kept) if not self._recorded(name)]
        for name in groups:
            if name not in self.now.places:
                (self.removed if name in study.left_out else self.absent).append(name)

    def _labels(self, place: int) -> tuple[str | None, str | None]:
        """A subject's group and nest."""
        return self.study.groups[place], self.study.nests[place] if self.study.nests else None

    def _cause_of_restart(self, options: FitOptions) -> str | None:
        stream = self.saved.stream
        if stream is None:
            return f"--method {options.method} keeps no summaries"
        study = self.study
        if not (
            _extends(study.coefficients, self._formula_columns)
            and _extends(study.fixed_names, stream.roster.fixed)
        ):
            return "the design has lost a column"
        if options.common_space:
            asks_more = self.saved.options.model_dump(include=_QUESTIONS) != options.model_dump(
                include=_QUESTIONS
            )
            # An interrupted fit made them from subjects that it had yet to read.
            new = [name for name in self.added if name not in self.before.places or self._differs(name)]
            if new or self.changed or self.removed or self.regrouped or self.absent or asks_more:
                return "with --common-space, the mean image and the maps depend on every subject"
        if options.family == "mean-field" and (self.changed or self.removed or self._widens):
            return "the mean-field family cannot take back what a subject has added"
        return None

    @property
    def _formula_columns(self) -> tuple[str, ...]:
        """The saved fit's own columns, less those that patterns added."""
        assert self.saved.stream is not None
        patterns = pattern_names(self.saved.options.patterns, self.saved.options.patterns)
        return tuple(name for name in self.saved.stream.roster.coefficients if name not in patterns)

    @property
    def _widens(self) -> bool:
        assert self.saved.stream is not None
        roster = self.saved.stream.roster
        return (self._formula_columns, roster.fixed) != (self.study.coefficients, self.study.fixed_names)

    def _check(self, identity: Mapping[str, Any]) -> None:
        unverified = self.absent or (not self.restart and set(self.unchecked) & set(self.kept))
        if unverified and (cause := _other_coding(self.saved, self.study, identity)):
            raise OtherCodingError(f"cannot resume without reading the earlier subjects again, since {cause}")
        if self.absent and self.restart:
            raise InputError(
                f"cannot resume without all the fit's subjects, since {self.restart}; "
                f"{len(self.absent):,} are absent, such as {self.absent[0]!r}: put them back, or fit afresh"
            )
        if self.absent and self.saved.identity.get("nested_in") != identity.get("nested_in"):
            raise InputError(f"cannot resume with another --nested-in, since {_some(self.absent)} are absent")
        later = [
            name
            for name in self.changed
            if self.now.spans[self.now.places[name], 0] > self.before.spans[self.before.places[name], 1]
        ]
        if later:
            raise InputError(
                f"cannot resume, since {_some(later)} now have only visits after those in the fit, which "
                "would be lost: list all of a subject's visits, or fit afresh"
            )

    @property
    def unread(self) -> list[str]:
        """The earlier subjects whose summaries serve as they are."""
        return [] if self.restart else [*self.absent, *self.kept]

    @property
    def provenance(self) -> Provenance:
        """Of the fit, once it is up to date."""
        return self.now.keeping(self.unread, self.before)

    def account(self) -> str:
        counts = f"{len(self.added):,} subject(s) added, {len(self.changed):,} changed, "
        counts += f"{len(self.kept) + len(self.absent):,} kept"
        counts += f", of which {len(self.regrouped):,} in another group or nest" * bool(self.regrouped)
        return counts + f"; {len(self.removed):,} removed, who have nothing left to fit" * bool(self.removed)

    def warnings(self) -> list[str]:
        found = []
        if self.absent:
            found.append(
                f"{len(self.absent)} subject(s) in the fit, such as {self.absent[0]!r}, are no longer in DATA"
            )
        if self.unchecked:
            trusted = not self.restart and set(self.unchecked) & set(self.kept)
            outcome = "a correction of their rows or images goes unnoticed: fit afresh if there was one"
            found.append(
                f"the saved fit is of an older format, with no record of what {_some(self.unchecked)} were "
                f"read from, so {outcome if trusted else 'they are read again'}"
            )
        fewer = [
            name
            for name in self.changed
            if self.now.visits[self.now.places[name]] < self.before.visits[self.before.places[name]]
        ]
        if fewer:
            found.append(
                f"{_some(fewer)} have fewer visits than before, and the fit now has only those in DATA"
            )
        return found

    def stream(self, options: FitOptions) -> Stream | None:
        """The saved stream with only the subjects that need no reading; None to start afresh."""
        if self.saved.stream is None or not (unread := set(self.unread)):
            return None
        stream = replace(self.saved.stream, options=options).copied()
        stream.keep([name for name in stream.roster.groups if name in unread])
        for name in self.regrouped:
            stream.regroup(name, *self._labels(self.now.places[name]))
        if self._widens:
            stream.widen(self.study.coefficients, self.study.fixed_names)
        return stream

    def order(self, reading_order: Sequence[str]) -> Sequence[str]:
        """A fresh fit's, which a discount depends on; with only a part of the study, the earlier one."""
        if not self.absent:
            return reading_order
        removed = set(self.removed)
        earlier = [name for name in subjects_of(self.saved) if name not in removed]
        return list(dict.fromkeys([*earlier, *reading_order]))
