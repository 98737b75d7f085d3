"""What a fit keeps of how its study was read, so that other rows get the same columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ovb.base._errors import InputError
from ovb.data._names import header_key
from ovb.data._options import DataOptions
from ovb.data.tables._times import Timeline

RECIPE_FORMAT = 1
_BINDING = {"formula", "fixed", "voxel_covariates", "neighbours", "decay", "time_origin"}
_EXTENSIBLE = {"missing", "times", "time_format", "columns"}  # new rows may need more of these


@dataclass(frozen=True)
class Recipe:
    """Plain values only. Its formulas are checked again like any others, so it can run no code."""

    options: dict[str, Any]
    timeline: Timeline
    levels: dict[str, list[str]]  # of the variables that are text; the others are numbers
    columns: dict[str, Any]  # `Columns.state`
    format: int = RECIPE_FORMAT
    traits: list[str] = field(default_factory=list)  # the covariates that had one value for each subject

    @classmethod
    def of(
        cls,
        options: DataOptions,
        formula: str,
        timeline: Timeline,
        levels: dict[str, list[str]],
        columns: dict[str, Any],
        traits: Sequence[str] = (),
    ) -> Recipe:
        kept = options.model_dump(mode="json", include=_BINDING | _EXTENSIBLE)
        return cls(kept | {"formula": formula}, timeline, levels, columns, traits=list(traits))

    @classmethod
    def parse(cls, document: Mapping[str, Any]) -> Recipe:
        try:
            if document["format"] != RECIPE_FORMAT:
                raise InputError(
                    f"the fit's design has format {document['format']!r}, which needs a newer ovb"
                )
            return cls(**{**document, "timeline": Timeline(**document["timeline"])})
        except (KeyError, TypeError):
            raise InputError("the fit's record of its design is damaged; fit again") from None

    def usual_columns(self, given: Mapping[str, str]) -> dict[str, str]:
        """The fit's --column pairs that those `given` leave open. A new table need not have them."""
        taken = set(map(header_key, given.values()))
        pairs = self.options.get("columns", {}).items()
        return {
            ours: theirs for ours, theirs in pairs if ours not in given and header_key(theirs) not in taken
        }

    def applied_to(self, options: DataOptions) -> DataOptions:
        """The options for new rows: the fit's design, with the given ways to read their file."""
        own = self.options
        return DataOptions.parse(
            options.model_dump()
            | {key: own[key] for key in _BINDING}
            | {
                "missing": [
                    *(code for code in own["missing"] if "=" not in code or code[:2] == "y="),
                    *options.missing,
                ],
                "times": own["times"] | options.times,
                "time_format": options.time_format or own["time_format"],
            }
        )
