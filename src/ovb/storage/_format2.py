"""The migration from format 2 to format 3. It works on documents, and knows no class of today's.

Keys that format 3 only adds need none: the schema marks them as `added`.
"""

from typing import Any

Node = dict[str, Any]


def upgraded(document: Node) -> Node:
    return document | {"format": 3}
