"""The stored keys of the population's fit, effects and courses."""

import numpy as np

from ovb.population._effects import Course, Effect, JointTest
from ovb.population._population import Confounding, PopulationFit
from ovb.population._sandwich import Sandwich, Stratum
from ovb.storage._codecs import AS_IS, TUPLE, Codec, added, as_is, each, optional, record

EFFECT = record(Effect, **as_is("term", "group", "estimate", "se", "lower", "upper", "p"), df=added(AS_IS))
JOINT_TEST = record(JointTest, **as_is("test", "f", "df1", "df2", "p"))
COURSE = record(
    lambda name, times, mean, band: Course(name, np.array(times), np.array(mean), band and np.array(band)),
    name=AS_IS,
    **dict.fromkeys(("times", "mean", "band"), optional(Codec(np.ndarray.tolist, list))),
)
_STRATUM = record(Stratum, **as_is("places", "counts", "discounts", "leverages", "directions"))
POPULATION = record(
    PopulationFit,
    **dict.fromkeys(("own", "fixed", "groups"), TUPLE),
    **as_is("reference", "parameters", "gram", "basis", "overall", "shares", "size_cov"),
    **as_is("overlap", "common_variance"),
    sandwich=record(Sandwich, **as_is("scatter", "alone", "shared"), strata=each(_STRATUM)),
    confounding=optional(record(Confounding, **as_is("columns", "unadjusted"))),
)
