"""What an online fit would have said had the stream ended early."""

from collections.abc import Callable

from ovb._estimator import OnlineVB, snapshot
from ovb.inference._threads import single_threaded_blas
from ovb.posterior._posterior import Posterior


def fit_so_far(estimator: OnlineVB) -> Callable[[], Posterior]:
    """To call from `progress`, during a fit. The result can wait until later, and so cost the fit no time."""
    stream = snapshot(estimator).stream
    assert stream is not None
    frozen = stream.copied()

    def conclude() -> Posterior:
        with single_threaded_blas():
            return frozen.posterior(1)

    return conclude
