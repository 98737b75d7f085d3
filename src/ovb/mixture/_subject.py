"""One subject's posterior, with the clusters held fixed."""

from dataclasses import dataclass

import numpy as np

from ovb.base._types import Array
from ovb.kernels._components import conditional_covariances
from ovb.mixture._bound import Mixture, normalise
from ovb.mixture._components import Components, inverse
from ovb.mixture._sticks import log_gap
from ovb.models._evidence import Belief, Evidence
from ovb.models._model import Model
from ovb.models._parameters import Shared
from ovb.models._priors import Priors
from ovb.models._quadratic import Quadratic
from ovb.posterior._posterior import Posterior

_KNOWN = 1e12  # the degrees of freedom of a Wishart law that stands for a known matrix


def beta_moments(
    components: Components, messages: Quadratic, deviations: Array, membership: Array
) -> tuple[Array, Array]:
    """Each subject's posterior mean (n, g) and covariance (n, g, g) of beta, over all the clusters."""
    given = components.means[:, None] + deviations
    mean = np.einsum("ri,ria->ia", membership, given)
    cov = np.einsum("ria,rib->iab", (given - mean) * membership[..., None], given - mean)
    if components.gaussian:
        return mean, cov + conditional_covariances(
            messages.precision, components.precisions, membership, True
        )
    return mean, cov + np.tensordot(membership, components.covs, (0, 0))


@dataclass(frozen=True, eq=False)
class FixedClusters:
    """The prior that a fit gives to one more subject."""

    shared: Shared
    log_weights: Array
    components: Components
    thetas: Array
    theta_gaps: Array  # E[log theta] - log E[theta]
    priors: Priors

    @classmethod
    def of_mixture(cls, mixture: Mixture, priors: Priors) -> "FixedClusters":
        gaps = log_gap(mixture.theta_shapes)
        log_weights = mixture.sticks.log_weights
        return cls(mixture.shared, log_weights, mixture.components, mixture.thetas, gaps, priors)

    @classmethod
    def of_posterior(cls, posterior: Posterior, model: Model) -> "FixedClusters":
        """The listed clusters at their posterior means, which every method reports alike."""
        clusters = posterior.clusters
        means = {name: value.mean for name, value in posterior.shared.items()}
        covs = np.array([cluster.beta_cov for cluster in clusters])
        gaussian = model.options.mixing == "gaussian" and covs.size > 0
        components = Components(
            means=np.array([cluster.beta_mean for cluster in clusters]),
            covs=0 * covs if gaussian else covs,
            precisions=inverse(covs) if gaussian else covs[:0],
            dof=np.full(len(clusters), _KNOWN),
            psi=posterior.priors.spread,
            psi_dof=_KNOWN,
        )
        shared = Shared.of(model.parameters, means)
        thetas = np.array([cluster.theta.mean if cluster.theta else 1.0 for cluster in clusters])
        log_weights = np.log([max(cluster.weight, 1e-300) for cluster in clusters])
        return cls(shared, log_weights, components, thetas, np.zeros(len(clusters)), posterior.priors)

    def spread(self, membership: Array) -> Array:
        """The covariance of beta within a cluster, averaged by `membership`."""
        components = self.components
        return np.tensordot(membership, components.spreads() if components.gaussian else components.covs, 1)

    def believe(self, evidence: Evidence) -> Belief:
        """For the evidence of a single subject."""
        messages = evidence.messages(self.shared, self.thetas, self.priors)
        log_evidence, deviations = self.components.log_evidence(messages, evidence.origin)
        logits = log_evidence + (self.log_weights + self.theta_gaps * evidence.walk_steps[0] / 2)[:, None]
        membership, bound = normalise(logits)
        mean, cov = beta_moments(self.components, messages, deviations, membership)
        return Belief(mean[0], cov[0], membership[:, 0], self.thetas, float(bound[0]))
