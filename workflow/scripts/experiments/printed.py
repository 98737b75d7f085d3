"""The online updates of the paper's section 4 exactly as printed, in plain NumPy, for its examples 1 and 2.

This is a baseline, and its faults are the paper's. Three places cannot be run as they stand:
`c` is read as a_alpha, `K_j` as K, and the logarithm of rho's log-weight, which is negative, as the
logarithm of its weight. The term of that update with the stray n is the same for every rho, and cancels.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, log_softmax, softmax

MAX_ITERATIONS = 500


@dataclass(frozen=True)
class Hyperparameters:
    """Gamma laws are (shape, rate). beta_0 and Sigma_0 are multiples of 1 and I."""

    noise_precision: tuple[float, float] = (1, 1)
    alpha: tuple[float, float] = (1, 1)
    theta: tuple[float, float] = (1e-4, 1e-4)
    tau: tuple[float, float] = (1, 1)
    beta_mean: float = 0
    beta_cov: float = 1
    walk_mean: float = 0
    walk_variance: float = 1
    truncation: int = 20
    tolerance: float = 1e-6
    rho_grid: int = 100
    rho_epsilon: float = 0.01


def _mean(gamma: np.ndarray) -> np.ndarray:
    return gamma[0] / gamma[1]


class _Printed:
    """What the two examples share: s, the sticks, alpha and h(l) = 1/l. Everything starts at the prior."""

    def __init__(self, prior: Hyperparameters) -> None:
        self.prior, self.count, self.converged = prior, 0, True
        self.noise, self.alpha = np.array(prior.noise_precision, float), np.array(prior.alpha, float)
        self.sticks = np.outer([1, _mean(self.alpha)], np.ones(prior.truncation))

    def _blend(
        self, old: np.ndarray, prior: np.ndarray | tuple | float, statistic: np.ndarray | list
    ) -> np.ndarray:
        h = 1 / self.count
        return (1 - h) * old + h * (np.asarray(prior) + np.asarray(statistic) / h)

    def _settled(self, *pairs: tuple[np.ndarray, np.ndarray]) -> bool:
        return all(np.abs(new - old).max() < self.prior.tolerance for new, old in pairs)

    def _log_weights(self) -> np.ndarray:
        taken, left = digamma(self.sticks) - digamma(self.sticks.sum(axis=0))
        return taken + np.cumsum(left) - left

    def _update_sticks(self, kappa: np.ndarray) -> None:
        old, later = self.sticks, kappa.sum() - np.cumsum(kappa)
        shape, rate = self.prior.alpha
        for _ in range(MAX_ITERATIONS):
            before = self.alpha
            self.sticks = self._blend(old, [[1], [_mean(before)]], [kappa, later])
            left = digamma(self.sticks[1]) - digamma(self.sticks.sum(axis=0))
            self.alpha = np.array([shape + len(kappa) - 1, rate - left[:-1].sum()])
            if self._settled((_mean(self.alpha), _mean(before))):
                return
        self.converged = False

    def weights(self) -> np.ndarray:
        """The printed E[pi_r], with gamma_1 in the product too. They need not sum to 1."""
        return np.cumprod(self.sticks[0] / self.sticks.sum(axis=0))


class PrintedTemporal(_Printed):
    """Example 1: one series a subject, so xi = 1, Psi = 0 and there is no X."""

    def __init__(self, prior: Hyperparameters) -> None:
        super().__init__(prior)
        self.theta = np.outer(prior.theta, np.ones(prior.truncation))

    def local(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, float]:
        """kappa, the means of mu_0 to mu_T, and the expected squares of the errors and of the steps."""
        s, thetas, prior = float(_mean(self.noise)), _mean(self.theta), self.prior
        sticks = self._log_weights()
        kappa, mu, values = softmax(sticks), np.zeros(len(y) + 1), y.tolist()
        for _ in range(MAX_ITERATIONS):
            theta = float(kappa @ thetas)
            first, variance = 1 / (1 / prior.walk_variance + theta), 1 / (s + theta)
            walk = [first * (float(mu[1]) * theta + prior.walk_mean / prior.walk_variance)]
            for value in values:
                walk.append(variance * (value * s + walk[-1] * theta))
            before, mu = (kappa, mu), np.array(walk)
            steps = np.sum(np.diff(mu) ** 2) + (2 * len(y) - 1) * variance + first
            kappa = softmax(sticks - 0.5 * thetas * steps)  # the terms in s are the same for every r
            if self._settled(*zip((kappa, mu), before, strict=True)):
                break
        else:
            self.converged = False
        return kappa, mu, np.sum((y - mu[1:]) ** 2) + len(y) * variance, steps

    def update(self, y: np.ndarray) -> np.ndarray:
        """Take in a series of T values, and return its kappa."""
        kappa, _, errors, steps = self.local(y)
        self.count += 1
        self.noise = self._blend(self.noise, self.prior.noise_precision, [len(y) / 2, errors / 2])
        prior = np.array(self.prior.theta)[:, None]
        self.theta = self._blend(self.theta, prior, np.outer([len(y), steps], kappa) / 2)
        self._update_sticks(kappa)
        return kappa


class PrintedSpatial(_Printed):
    """Example 2: mu = 1, and X holds an indicator for each visit, so each Sigma_r is a multiple of I."""

    def __init__(self, prior: Hyperparameters, proximity: np.ndarray, visits: int) -> None:
        super().__init__(prior)
        self.proximity, self.degrees = proximity, proximity.sum(axis=1)
        self.tau = np.array(prior.tau, float)
        self.beta = np.full((prior.truncation, visits), float(prior.beta_mean))
        self.beta_precision = np.full(prior.truncation, 1 / prior.beta_cov)
        self.rhos = np.append(np.arange(prior.rho_grid), prior.rho_grid - prior.rho_epsilon) / prior.rho_grid
        self.log_rho = log_softmax(np.zeros(len(self.rhos)))
        spectrum = np.linalg.eigvalsh(proximity / np.sqrt(np.outer(self.degrees, self.degrees)))
        self.log_determinants = np.log1p(-np.outer(self.rhos, spectrum)).sum(axis=1)

    def _errors(self, y: np.ndarray, xi: np.ndarray, psi: np.ndarray) -> np.ndarray:
        """For each component, the expected sum of squared errors."""
        visits, locations = y.shape
        residual = y - xi
        means = residual.mean(axis=1)
        within = np.sum((residual - means[:, None]) ** 2) + visits * psi.sum()
        return within + locations * (np.sum((means - self.beta) ** 2, axis=1) + visits / self.beta_precision)

    def local(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """kappa, and the means xi and variances psi of the field."""
        s, sticks = _mean(self.noise), self._log_weights()
        psi = 1 / (len(y) * s + _mean(self.tau) * self.degrees)
        kappa, xi = softmax(sticks), np.zeros(y.shape[1])
        for _ in range(MAX_ITERATIONS):
            before = kappa, xi
            xi = psi * s * (y.sum(axis=0) - kappa @ self.beta.sum(axis=1))
            kappa = softmax(sticks - 0.5 * s * self._errors(y, xi, psi))
            if self._settled(*zip((kappa, xi), before, strict=True)):
                break
        else:
            self.converged = False
        return kappa, xi, psi

    def update(self, y: np.ndarray) -> np.ndarray:
        """Take in (T, K) values, and return their kappa."""
        kappa, xi, psi = self.local(y)
        self.count += 1
        prior, locations = self.prior, y.shape[1]
        noise, precision, shift = self.noise, self.beta_precision, self.beta_precision[:, None] * self.beta
        sums = np.outer(kappa, (y - xi).sum(axis=1))
        for _ in range(MAX_ITERATIONS):
            s, beta = _mean(self.noise), self.beta
            self.beta_precision = self._blend(precision, 1 / prior.beta_cov, s * kappa * locations)
            self.beta = self._blend(shift, prior.beta_mean / prior.beta_cov, s * sums)
            self.beta /= self.beta_precision[:, None]
            errors = kappa @ self._errors(y, xi, psi)
            self.noise = self._blend(noise, prior.noise_precision, [y.size / 2, errors / 2])
            if self._settled((_mean(self.noise), s), (self.beta, beta)):
                break
        else:
            self.converged = False
        forms = self.degrees @ (psi + xi**2) - self.rhos * (xi @ self.proximity @ xi)
        gain = 0.5 * self.log_determinants - 0.5 * _mean(np.array(prior.tau)) * forms  # tau's prior
        self.log_rho = log_softmax((1 - 1 / self.count) * self.log_rho + gain)
        self.tau = self._blend(self.tau, prior.tau, [locations / 2, np.exp(self.log_rho) @ forms / 2])
        self._update_sticks(kappa)
        return kappa
