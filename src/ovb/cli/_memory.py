"""What to say when memory runs out: what grew, and what would help."""

import traceback
from typing import Any

_FEWER_LOCATIONS = "a tighter mask or coarser images"
_WORKING_ARRAYS = (
    "a subject's working arrays, which grow with its locations, visits and coefficients, on each thread",
    f"fewer --threads, {_FEWER_LOCATIONS}, or a shorter formula",
)
_COMMON_SPACE = (
    "the maps in the common space, which grow with the locations times the rows of effects",
    f"fewer --map-terms or --patterns, or {_FEWER_LOCATIONS}",
)
_TABLE = (
    "the table, which is held whole",
    "fewer columns, or images and a manifest, which are read one by one",
)
# By the package that was at work: what grows there, and what helps. The first that was in use is named.
_CAUSES = {
    "knee": ("one scan's working images", "fewer jobs at once"),
    "simulation": ("the simulated images", "a smaller --grid, or fewer --visits or --subjects"),
    "inference.mcmc": (
        "the sampler, which holds every subject and draw",
        "--method online, or more mcmc.thin",
    ),
    "data.images": (
        "one subject's images, which are held whole, once for each thread",
        f"fewer --threads, or {_FEWER_LOCATIONS}",
    ),
    "data.formulas": ("the design, which has a column for each level of each factor", "a shorter formula"),
    "data": _TABLE,
    "mixture": (
        "the search for clusters, which grows with the subjects, the clusters and the coefficients squared",
        "a shorter formula, such as 1 + time, or a lower truncation",
    ),
    "population.maps": _COMMON_SPACE,
    "population": (
        "the effects, which grow with the subjects times the square of the number of terms",
        "fewer --fixed terms or groups, or a shorter formula",
    ),
    "models": _WORKING_ARRAYS,
    "common_space": _COMMON_SPACE,
    "output": ("the results being written", "fewer --map-terms, or no --maps"),
}
_LARGE_STORE = 1 << 28  # bytes: about what the libraries themselves take


def _bytes(value: Any) -> int:
    """Of the arrays that a value holds in memory."""
    if hasattr(value, "nbytes"):
        return 0 if getattr(value, "filename", None) else int(value.nbytes)
    if isinstance(value, list | tuple):
        return sum(map(_bytes, value))
    parts = value if isinstance(value, dict) else getattr(value, "__dict__", {})
    return sum(map(_bytes, parts.values()))


def out_of_memory(error: MemoryError) -> str:
    """The request that failed may be the last straw, so summaries that have piled up are named first."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    modules = [f"{frame.f_globals.get('__name__')}." for frame in frames]
    found = (cause for name, cause in _CAUSES.items() if any(x.startswith(f"ovb.{name}.") for x in modules))
    what, remedy = next(found, _WORKING_ARRAYS)
    request = f" ({error})" if str(error) else ""
    message = f"out of memory{request} for {what}. Try {remedy}"
    for frame in frames:
        summaries = getattr(frame.f_locals.get("self"), "summaries", None)
        if summaries is not None and (size := _bytes(summaries)) > _LARGE_STORE:
            return (
                f"{message}. The summaries of {len(summaries):,} subjects already hold {size / 1e6:,.0f} MB, "
                "and grow with each subject: they shrink with fewer coefficients, and in the temporal model "
                "with a mask that leaves out locations with gaps"
            )
    return message
