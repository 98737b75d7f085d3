"""The names under which MLflow holds a run's parameters and metrics."""

import hashlib
import re
from collections import Counter
from collections.abc import Mapping
from typing import TypeVar

Value = TypeVar("Value")

_LONGEST = 250  # MLflow's limit
_SUFFIX = 6  # hexadecimal digits
# Signs that tell levels apart, as in <65 and >65.
_SPELT: dict[str, str | int | None] = {
    "<": "lt",
    ">": "gt",
    "\N{LESS-THAN OR EQUAL TO}": "le",
    "\N{GREATER-THAN OR EQUAL TO}": "ge",
}


def _accepted(name: str) -> str:
    """MLflow refuses most signs, and a name that reads as a path with an empty or a dotted part."""
    spelt = name.replace("<=", "le").replace(">=", "ge").translate(str.maketrans(_SPELT))
    return re.sub(r"[^\w./ -]|/(?![\w ])", "_", spelt[:_LONGEST])


def with_keys(values: Mapping[str, Value]) -> dict[str, Value]:
    """The values under keys that MLflow accepts. Names that would share a key gain a digest of themselves."""
    keys = {name: _accepted(name) for name in values}
    users = Counter(keys.values())
    for name, key in keys.items():
        if users[key] > 1 and key != name:
            digest = hashlib.sha256(ascii(name).encode()).hexdigest()[:_SUFFIX]
            keys[name] = f"{key[: _LONGEST - _SUFFIX - 1]}_{digest}"
    return {keys[name]: value for name, value in values.items()}
