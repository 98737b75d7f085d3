"""What an online fit would have said had the stream ended early."""

from functools import cached_property

from ovb._estimator import OnlineVB, snapshot
from ovb.inference._stream import Stream
from ovb.inference._threads import single_threaded_blas
from ovb.posterior._posterior import Posterior


class Interim:
    """States of a fit along its stream. Marking one is cheap, so it costs the fit no time."""

    def __init__(self, estimator: OnlineVB) -> None:
        self._estimator = estimator
        self._states: dict[int, Stream] = {}

    def _stream(self) -> Stream:
        stream = snapshot(self._estimator).stream
        assert stream is not None
        return stream

    def mark(self, count: int) -> None:
        """To call from the fit's `progress`, after `count` subjects."""
        self._states[count] = self._stream().copied()

    @cached_property
    def _whole(self) -> Stream:
        return self._stream().warmed(1)

    def posterior(self, count: int) -> Posterior:
        """The fit to the first `count` subjects, once the whole fit has ended.

        The structured family summarises the subjects of its warm-up together. Within the warm-up, those
        summaries serve, since another warm-up for each count would take many times as long as the fit.
        """
        state = self._states[count]
        with single_threaded_blas():
            if state.held and state.options.family == "structured":
                names = list(state.roster.groups)
                state = self._whole.copied()
                state.keep(names)
            return state.posterior(1)
