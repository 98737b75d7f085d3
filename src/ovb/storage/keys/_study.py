"""The stored keys of a subject that a checkpoint holds whole."""

from ovb.storage._codecs import AS_IS, TUPLE, added, as_is, optional, record
from ovb.study._graph import Graph
from ovb.study._subject import Design, ImageBasis, Subject

_GRAPH = record(
    Graph,
    size=AS_IS,
    **{key: (f"_{key}", AS_IS) for key in ("weights", "mask", "offsets", "indptr", "indices")},
)
SUBJECT = record(
    Subject,
    **as_is("y", "times", "name", "group"),
    nested_in=added(AS_IS),
    design=record(
        Design,
        names=TUPLE,
        fixed_names=TUPLE,
        basis=added(optional(record(ImageBasis, **as_is("images", "rows", "levelled")))),
        **as_is("table", "labels", "voxel", "fixed"),
    ),
    graph=optional(_GRAPH),
)
