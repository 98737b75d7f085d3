"""Ways to turn a value into a document's node and back. A node is JSON, with arrays among its leaves."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Codec(NamedTuple):
    encode: Callable[[Any], Any]
    decode: Callable[[Any], Any]
    required: bool = True  # whether a record must have its key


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


def added(codec: Codec) -> Codec:
    """For a key that earlier formats lack. Without it, the attribute takes its default."""
    return codec._replace(required=False)


def as_is(*keys: str) -> dict[str, Codec]:
    return dict.fromkeys(keys, AS_IS)


class MissingKeyError(LookupError):
    """A document lacks a key that the schema requires."""


def record(make: Callable[..., Any], **keys: Codec | tuple[str, Codec]) -> Codec:
    """An object under the stored `keys`. Where the attribute has another name, give (attribute, codec)."""
    table = {key: (key, entry) if isinstance(entry, Codec) else entry for key, entry in keys.items()}

    def encode(item: Any) -> dict[str, Any]:
        return {key: codec.encode(getattr(item, name)) for key, (name, codec) in table.items()}

    def decode(node: dict[str, Any]) -> Any:
        attributes = {}
        for key, (name, codec) in table.items():
            if key in node:
                attributes[name] = codec.decode(node[key])
            elif codec.required:
                raise MissingKeyError(key)
        return make(**attributes)

    return Codec(encode, decode)
