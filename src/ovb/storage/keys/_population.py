"""The stored keys of the population's effects and courses."""

import numpy as np

from ovb.posterior._effects import Course, Effect
from ovb.storage._codecs import AS_IS, Codec, as_is, optional, record

EFFECT = record(Effect, **as_is("term", "group", "estimate", "se", "lower", "upper", "p"))
COURSE = record(
    lambda name, times, mean, band: Course(name, np.array(times), np.array(mean), band and np.array(band)),
    name=AS_IS,
    **dict.fromkeys(("times", "mean", "band"), optional(Codec(np.ndarray.tolist, list))),
)
