"""The one error that users are meant to see, and warnings that have two sources."""

from collections.abc import Iterable

# A reader sees this before the fit, and knows the fix. A fit says it too, for subjects that no reader made.
SATURATED = "every value has a coefficient of its own, so the noise cannot be told from the subjects' spread"


class InputError(ValueError):
    """Bad data or options. The message names the file, the row or subject, and the cause."""


def unsaid(warnings: Iterable[str], said: Iterable[str]) -> list[str]:
    """The warnings, each "cause; fix", whose cause is not among those `said`."""
    causes = {warning.partition(";")[0] for warning in said}
    return [warning for warning in warnings if warning.partition(";")[0] not in causes]
