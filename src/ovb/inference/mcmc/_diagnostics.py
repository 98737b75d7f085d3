"""R-hat and effective sample sizes, and the verdict on them."""

from __future__ import annotations

import warnings
from collections.abc import Container
from typing import Any

import numpy as np

from ovb.base._errors import InputError
from ovb.base._types import Array

# The largest R-hat and the least ESS: for the shared parameters, and for the summaries of the mixture.
STRICT = (1.01, 400)
LENIENT = (1.05, 100)


def require_arviz() -> Any:
    """ArviZ, imported without its announcements."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import arviz
    except ImportError:
        raise InputError("MCMC needs ArviZ: in a clone of ovb, run pip install '.[mcmc]'") from None
    except OSError as error:
        raise InputError(
            f"ArviZ cannot write its cache ({error}); set XDG_CACHE_HOME to a writable folder"
        ) from None
    return arviz


def _measure(trace: Array) -> tuple[float, float]:
    """Rank-normalised split R-hat and bulk ESS of (chains, draws)."""
    arviz = require_arviz()
    with np.errstate(all="ignore"):
        if np.ptp(trace) == 0:
            return 1.0, float(trace.size)
        # ArviZ wants two chains of four draws, so one chain is cut in halves, which overlap if they must.
        half = max(trace.shape[1] // 2, 4)
        chains = trace if len(trace) > 1 else np.vstack([trace[:, :half], trace[:, -half:]])
        r_hat = float(arviz.rhat(chains))
        ess = float(arviz.ess(trace))
    # Chains that each stand still give an infinite R-hat, which JSON cannot hold.
    return (r_hat if r_hat < 1e6 else 1e6), (ess if np.isfinite(ess) else 0.0)


def diagnose(traces: dict[str, Array], shared: Container[str]) -> tuple[dict[str, float], str | None]:
    """The figures for each trace, and a warning if any falls short."""
    figures = {}
    faults = []
    for name, trace in traces.items():
        figures[f"r_hat.{name}"], figures[f"ess.{name}"] = r_hat, ess = _measure(trace)
        highest, least = STRICT if name in shared else LENIENT
        if r_hat > highest or ess < least:
            faults.append(
                (ess / least, f"{name} has R-hat {r_hat:.3f} and ESS {ess:.0f} (needs {highest}, {least})")
            )
    if not faults:
        return figures, None
    worst = [text for _, text in sorted(faults)]
    more = f"; and {len(worst) - 3} more" if len(worst) > 3 else ""
    return figures, f"MCMC has not converged: {'; '.join(worst[:3])}{more}. Raise mcmc.iterations."
