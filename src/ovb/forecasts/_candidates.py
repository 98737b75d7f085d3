"""The models that `ovb validate` compares, each with its own reading of the study."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ovb._estimator import OnlineVB
from ovb._reading import open_study
from ovb.base._errors import InputError
from ovb.data._base import Study
from ovb.data._manifest import Manifest
from ovb.data._names import listed
from ovb.data._options import DataOptions
from ovb.forecasts._holdout import Earlier
from ovb.models import MODELS
from ovb.runs._run import parse_settings

# Only forecasts are wanted, and no contrast or test of a map.
_NO_FINDINGS = {"resamples": 19, "tfce": False, "map_terms": (), "contrast": ()}


@dataclass(frozen=True, eq=False)
class Candidate:
    estimator: OnlineVB
    study: Study
    notes: list[str]
    obstacle: str | None  # why it cannot forecast a last visit


def _forecasting_default(data: Path | pd.DataFrame, model: str, options: DataOptions) -> Study:
    """The study under a line in time, or a level where too few visits are left to fit a line."""

    def opened(formula: str) -> Study:
        return open_study(data, model, options.model_copy(update={"formula": formula}))

    study = opened("1")
    by_label = isinstance(study, Manifest) and any(study._files.get("labels", ()))
    if max(study.outline.visits.values()) > 2 and study.recipe["timeline"]["kind"] != "labels":
        return opened("0 + C(label) + C(label):time" if by_label else "1 + time")
    return opened("0 + C(label)") if by_label else study


def prepare(data: Path | pd.DataFrame, settings: Mapping[str, Any]) -> Candidate:
    """Check the settings, which are the keys of a config file, and open the study under them."""
    estimator, options, _ = parse_settings({**settings, **_NO_FINDINGS})
    model, notes = estimator.get_params()["model"], []
    if options.formula is None and MODELS[model].default_formula is None:
        study = _forecasting_default(data, model, options)
        notes.append(
            "the default design has a coefficient for each visit, and cannot forecast a visit that no "
            f"subject has had, so {study.formula!r} took its place; give `ovb fit` the same --formula"
        )
    else:
        study = open_study(data, model, options)
    if max(study.outline.visits.values()) < 2:
        raise InputError(f"{study.path}: no subject has a second visit, so there is none to hold out")
    obstacle = None
    if lost := Earlier(study).unidentified():
        obstacle = (
            f"without the last visits, no row is left to estimate {listed(lost)}; a design must carry on "
            "past the visits that were fitted, as --formula '1 + time' or '1' does"
        )
    return Candidate(estimator, study, [*study.notes, *notes], obstacle)
