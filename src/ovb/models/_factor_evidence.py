"""What the factor model's summaries say about theta: each cluster integrates the walks under its own."""

import numpy as np

from ovb.base._types import Array
from ovb.kernels._walks import factor_evidence
from ovb.models._anchored import AnchoredEvidence
from ovb.models._evidence import Messages, Scale
from ovb.models._levelled_field import FieldEvidence
from ovb.models._parameters import Shared
from ovb.models._pooled import Pooled
from ovb.models._priors import Priors
from ovb.models._summaries import Summaries
from ovb.models.visits._cell_evidence import CellEvidence

_IDLE_SHARE = 0.25  # of the subjects may have a factor too weak to see, without a warning
_REMEMBERED = 8


def packed_sites(precision: Array, gradient: Array, means: Array, gaps: Array) -> Array:
    """(T, m, m + 3): the Gaussian evidence about each mu_t tau^-1/2, as `factor_evidence` takes it."""
    spans = np.broadcast_to(gaps[:, None], gradient.shape)
    return np.concatenate([precision, np.stack([gradient, means, spans], axis=2)], axis=2)


class WalkSites:
    def __init__(self, summaries: Summaries, first_gap: float) -> None:
        self._sites, self._summaries, self._first_gap = summaries["sites"], summaries, first_gap
        self.steps = self._sites.shapes[:, :2].prod(axis=1).astype(float)
        self._known: dict[tuple[bytes, bytes], Array] = {}

    def log_evidence(self, tau: float, thetas: Array, priors: Priors) -> Array:
        """(clusters, n)."""
        first = tau / (priors.walk_variance + self._first_gap / thetas)
        # Differences in the other parameters ask for the same few again and again.
        if (key := (first.tobytes(), (tau * thetas).tobytes())) not in self._known:
            if len(self._known) >= _REMEMBERED:
                del self._known[next(iter(self._known))]
            self._known[key] = factor_evidence(self._sites.rows, self._sites.row_starts, first, tau * thetas)
        return self._known[key]

    def _is_idle(self, index: int) -> bool:
        """q holds still the walk of a factor that the data barely show, which inflates theta."""
        sites = self._sites[index]
        factors = sites.shape[1]
        precision, means = sites[..., :factors].mean(axis=0), sites[..., factors + 1]
        # A factor fitted to the noise of a T x K matrix reaches a strength of about sqrt(T K).
        chance = np.sqrt(len(means) * self._summaries["field_values"][index] / factors)
        return bool(np.linalg.eigvals(precision @ means.T @ means).real.min() < 1.5 * chance)

    def warnings(self) -> list[str]:
        count, found = len(self._sites), []
        if (idle := sum(map(self._is_idle, range(count)))) > _IDLE_SHARE * count:
            found.append(
                f"in {idle} of {count} subjects a factor is too weak to tell from noise, so theta is "
                "overestimated; use fewer factors, or method mcmc"
            )
        if unsettled := np.count_nonzero(~self._summaries["settled"]):
            found.append(
                f"the factors of {unsettled} of {count} subjects were still changing when their rounds ran "
                "out, so theta and rho are less sure than stated; use fewer factors, or method mcmc"
            )
        return found


class FactorEvidence(AnchoredEvidence):
    def __init__(self, summaries: Summaries) -> None:
        super().__init__(summaries, exact_in_tau=True)
        self._walks = WalkSites(summaries, 1.0)
        self.walk_steps = self._walks.steps

    def messages(self, shared: Shared, thetas: Array, priors: Priors) -> Messages:
        rest = super().messages(shared, thetas, priors)
        return rest._replace(constant=rest.constant + self._walks.log_evidence(shared["tau"], thetas, priors))

    def warnings(self, shared: Shared) -> list[str]:
        return self._walks.warnings()


class CentredFactorEvidence(FieldEvidence):
    def __init__(self, summaries: Summaries, pooled: Pooled) -> None:
        super().__init__(summaries, pooled, exact_in_tau=True)
        self._walks = WalkSites(summaries, 0.0)
        shapes = summaries["sites"].shapes
        self.walk_steps = (self._walks.steps - shapes[:, 1]) * self._sound

    def messages(self, shared: Shared, thetas: Array, priors: Priors) -> Messages:
        rest = super().messages(shared, thetas, priors)
        walks = self._walks.log_evidence(shared["tau"], thetas, priors)
        return rest._replace(constant=rest.constant + np.where(self._sound, walks, 0))

    def scale(self) -> Scale:
        return Scale(self.pooled.unexplained, 1 / self._table.visits.mean_gap())

    def warnings(self, shared: Shared) -> list[str]:
        return super().warnings(shared) + self._walks.warnings()


class OneSubject(CellEvidence):
    """As much of one subject's evidence as tells its cluster, while its `sites` still change."""

    sites: Array

    def messages(self, shared: Shared, thetas: Array, priors: Priors) -> Messages:
        rest, starts = super().messages(shared, thetas, priors), np.array([0, len(self.sites)])
        first = np.full(len(thetas), shared["tau"] / priors.walk_variance)
        self.walk_steps[:] = (len(self.sites) - 1) * self.sites.shape[1]
        return rest._replace(constant=factor_evidence(self.sites, starts, first, shared["tau"] * thetas))
