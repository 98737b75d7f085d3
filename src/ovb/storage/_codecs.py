"""Ways to turn a value into a document's node and back. A node is JSON, with arrays among its leaves."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Codec(NamedTuple):
    encode: Callable[[Any], Any]
    decode: Callable[[Any], Any]


AS_IS = Codec(lambda value: value, lambda node: node)
TUPLE = Codec(list, tuple)


def optional(codec: Codec) -> Codec:
    return Codec(
        lambda value: None if value is None else codec.encode(value),
        lambda node: None if node is None else codec.decode(node),
    )


def each(codec: Codec, container: type = tuple) -> Codec:
    return Codec(lambda items: [*map(codec.encode, items)], lambda node: container(map(codec.decode, node)))


def by_name(codec: Codec) -> Codec:
    return Codec(
        lambda items: {name: codec.encode(item) for name, item in items.items()},
        lambda node: {name: codec.decode(item) for name, item in node.items()},
    )


def record(make: Callable[..., Any], **keys: Codec | tuple[str, Codec]) -> Codec:
    """An object under the stored `keys`. Where the attribute has another name, give (attribute, codec).

    A key that a document lacks takes the attribute's default.
    """
    table = {key: (key, entry) if isinstance(entry, Codec) else entry for key, entry in keys.items()}
    return Codec(
        lambda item: {key: codec.encode(getattr(item, name)) for key, (name, codec) in table.items()},
        lambda node: make(**{name: c.decode(node[key]) for key, (name, c) in table.items() if key in node}),
    )
