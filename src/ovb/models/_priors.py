"""The prior, with every hyperparameter a number."""

from dataclasses import dataclass

from ovb.base._types import Array


@dataclass(frozen=True, eq=False)
class Priors:
    """Gamma laws are (shape, rate). W(n, V) is the Wishart law with mean n V.

    s ~ Ga(noise_precision)        tau ~ Ga(tau)           rho ~ Uniform[0, 1)
    alpha ~ Ga(alpha)              v_r ~ Beta(1, alpha), v_R = 1
    theta_r ~ Ga(theta)            m_r ~ N(beta_mean, beta_cov)
    atoms:     beta_i = m_r
    gaussian:  beta_i ~ N(m_r, S_r),  S_r^-1 ~ W(g + 2, Psi^-1),  Psi ~ W(g, spread / g)
    each walk: mu_0 ~ N(walk_mean, walk_variance); its first step has gap 1

    The clusters share Psi (Richardson and Green, 1997), so the data decide how wide a cluster is.
    """

    noise_precision: tuple[float, float]
    tau: tuple[float, float]
    theta: tuple[float, float]
    alpha: tuple[float, float]
    beta_mean: Array  # (g,), the paper's beta_0
    beta_cov: Array  # (g, g), the paper's Sigma_0
    spread: Array  # (g, g)
    walk_mean: float  # the paper's mu_0
    walk_variance: float  # the paper's vartheta
