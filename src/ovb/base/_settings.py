"""Settings that are checked when they are made."""

from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ovb.base._errors import InputError

Positive = Annotated[float, Field(gt=0)]


class Settings(BaseModel):
    """Frozen settings that refuse unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @classmethod
    def parse(cls, values: dict[str, Any]) -> Self:
        """Validate `values`, with a short message for the first fault."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            fault = error.errors()[0]
            key = ".".join(str(part) for part in fault["loc"] if str(part).isidentifier())
            if fault["type"] == "extra_forbidden":
                raise InputError(f"unknown option {'.'.join(map(str, fault['loc']))!r}") from None
            cause = fault["msg"].removeprefix("Value error, ")
            given = "" if fault["type"] == "missing" else f" (got {fault['input']!r})"
            raise InputError(f"option {key!r}: {cause}{given}" if key else cause) from None
