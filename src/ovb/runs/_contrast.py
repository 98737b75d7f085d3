"""Contrasts and joint tests of a finished fit: `ovb contrast` and `ovb.contrast`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ovb.base._errors import InputError
from ovb.population._contrasts import contrast_effects, contrast_test
from ovb.population._effects import Effect, JointTest
from ovb.population._population import PopulationFit
from ovb.storage._archive import read

if TYPE_CHECKING:
    import pandas as pd

    from ovb._estimator import OnlineVB


def saved_fit(path: Path) -> Path:
    """The archive in a result folder, unless `path` is an archive itself."""
    saved = path if path.suffix == ".npz" and not path.is_dir() else path / "posterior.npz"
    if not saved.is_file():
        raise InputError(f"{path}: not a finished fit; give the folder that `ovb fit --out` wrote")
    return saved


def _populations(fit: OnlineVB | str | os.PathLike[str]) -> tuple[PopulationFit, ...]:
    is_path = isinstance(fit, str | os.PathLike)
    posterior = read(saved_fit(Path(fit))).posterior if isinstance(fit, str | os.PathLike) else fit.posterior_
    if posterior is not None and posterior.populations:
        return posterior.populations
    if posterior is None:
        cause = "this is a checkpoint; finish the fit with --resume"
    elif posterior.effects:
        cause = "this fit is of an older format, without its effects' covariances, so contrasts need a refit"
    else:
        cause = (
            "this fit has no effects, so contrasts need a refit by the online or batch method, in the "
            "structured family"
        )
    raise InputError(f"{fit}: " * is_path + cause)


def contrast_rows(
    fit: OnlineVB | str | os.PathLike[str], expressions: Sequence[str], joint: bool
) -> list[Effect] | list[JointTest]:
    """The rows of the table that `contrast` returns."""
    if not expressions or not all(isinstance(each, str) for each in expressions):
        raise InputError("give one or more contrasts, as text such as 'time@B - time@A'")
    populations = _populations(fit)
    return [contrast_test(expressions, populations)] if joint else contrast_effects(expressions, populations)


def contrast(
    fit: OnlineVB | str | os.PathLike[str], *expressions: str | Sequence[str], joint: bool = False
) -> pd.DataFrame:
    """Estimate sums of multiples of the rows of effects.csv, without reading any subject again.

    Args:
        fit: a result folder, a saved fit, or a fitted estimator.
        *expressions: such as "Intercept@B + 3*time@B - Intercept@A - 3*time@A", or lists of them. A row is
            TERM@GROUP, or TERM for the group `all`. Awkward names go in backticks.
        joint: test that all are 0, instead of estimating each.

    Returns:
        The columns of effects.csv, or with `joint` those of tests.csv.

    Raises:
        InputError: an expression is malformed or names no row, or the fit has no effects.
    """
    import pandas as pd

    flat: list[str] = []
    for given in expressions:
        flat += given if isinstance(given, list | tuple) else [str(given)]
    return pd.DataFrame(contrast_rows(fit, flat, joint))
