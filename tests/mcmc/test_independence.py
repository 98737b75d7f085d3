"""The sampler checks the variational fits, so it has their prior and none of their mathematics."""

import re
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np

from ovb.inference import mcmc
from ovb.inference.mcmc._metropolis import log_rho_prior
from ovb.models._parameters import RHO

SOURCES = {path.stem: path.read_text(encoding="utf-8") for path in Path(mcmc.__file__).parent.glob("*.py")}


def test_its_modules_form_no_cycle():
    uses = {
        name: re.findall(r"ovb\.inference\.mcmc(?:\.| import )(\w+)", text) for name, text in SOURCES.items()
    }
    assert set(TopologicalSorter(uses).static_order()) == set(SOURCES)


def test_it_imports_no_variational_mathematics():
    packages = r"from ovb\.(?:models|mixture|fields|paper|kernels(?!\._gibbs| import _gibbs))\S* import (.*)"
    assert set(re.findall(packages, "".join(SOURCES.values()))) == {"Priors", "RHO"}


def test_rho_has_the_cap_of_the_variational_fits():
    gap = 1 - RHO.value(RHO.limits[1])
    below, above = (log_rho_prior(2 * np.arctanh(1 - factor * gap)) for factor in (1.01, 0.99))
    assert np.isfinite(below) and above == -np.inf
