"""Each model's mean-field update of q(eta) and q(mu), given E[beta] and E[theta]."""

import math
from dataclasses import replace

import numpy as np

from ovb.base._types import Array
from ovb.fields._layout import layout_of
from ovb.kernels._factors import best_rescaling
from ovb.kernels._mean_field import mean_field_walks
from ovb.kernels._small import generalised_inverse
from ovb.kernels._solver import field_forms, neighbour_sum, reciprocal, solve
from ovb.kernels._walks import smooth_factors
from ovb.models._context import Context
from ovb.models._evidence import step_gaps
from ovb.models._factors import leading_walks
from ovb.models._field import mean_design, sum_by_row
from ovb.models._least_squares import design_times, least_squares
from ovb.models._priors import Priors
from ovb.paper._expected import Expected
from ovb.study._subject import Subject

_MAX_SWEEPS = 200  # over the fields, which gaps couple


class Regression:
    """The base of the others: nothing is latent."""

    def __init__(self, subject: Subject, context: Context, priors: Priors) -> None:
        self.subject = subject
        self.context = context
        self.priors = priors
        self.fit = least_squares(subject)
        self.noise = context.shared["noise_precision"]
        self.tau = context.shared.get("tau", 1.0)
        self.rho = context.shared.get("rho", 0.0)
        self.gaps = step_gaps(subject.times)

    def first_latent(self) -> Array:
        """Whatever, beside beta and theta, the update starts from."""
        return np.empty(0)

    def expect(self, beta: Array, theta: float, latent: Array) -> Expected:
        """Update the latent factors, and return the subject's expected sums under them."""
        return Expected(self.fit.beta, self.fit.gram, self.fit.squares, self.fit.observations, 0.0)

    def next_latent(self, beta: Array, theta: float, latent: Array) -> Array:
        """Its update, given what `expect` last found."""
        return latent

    def _less(self, surface: Array, variance_sum: float, value: float) -> Expected:
        """The statistics of y less a latent surface whose variances add up to `variance_sum`."""
        if not self.fit.beta.size:
            squares = float(np.nansum((self.subject.y - surface) ** 2))
            return Expected(
                self.fit.beta, self.fit.gram, squares + variance_sum, self.fit.observations, value
            )
        fit = least_squares(Subject(self.subject.y - surface, self.subject.design, name=self.subject.name))
        return Expected(fit.beta, fit.gram, fit.squares + variance_sum, fit.observations, value)


class Temporal(Regression):
    """q(mu_t) has the precision s + theta (1 / gap_t + 1 / gap_t+1), and the smoother's mean."""

    def expect(self, beta: Array, theta: float, latent: Array) -> Expected:
        y = self.subject.y - design_times(self.subject, beta) if beta.size else self.subject.y.astype(float)
        start = self.priors.walk_mean, self.priors.walk_variance
        means, variance_sum, squares, value = mean_field_walks(y, self.gaps, *start, self.noise, theta)
        return replace(self._less(means, variance_sum, value), walk_steps=y.size, step_squares=squares)


class Spatial(Regression):
    """q(eta_k) has the precision s N_k + tau D+_k. Its mean solves (s N + tau Q) x = s N (y - X beta)."""

    def __init__(self, subject: Subject, context: Context, priors: Priors) -> None:
        super().__init__(subject, context, priors)
        self.layout = layout = layout_of(subject.graph, double=True)
        self.smoother = context.fields.smoother(layout, self.fit.counts, self.tau / self.noise)
        self.rows, self.index = mean_design(subject, self.fit)
        self.target = layout.embed(self.fit.means)
        degree = layout.degree[layout.positions]
        variances = 1 / (self.noise * self.fit.counts.astype(float) + self.tau * degree)  # the paper's psi
        self.variance_sum = float(variances @ self.fit.counts), float(variances @ degree)
        self.entropy = 0.5 * float(np.log(variances).sum() + layout.size)

    def expect(self, beta: Array, theta: float, latent: Array) -> Expected:
        fit = self.fit
        layout = self.layout
        offsets = self.rows @ (beta - fit.beta)
        # The means' fixed point, with the neighbours' pull, is the exact posterior mean.
        _, field, _, solved = self.smoother(
            fit.means - (offsets if self.index is None else offsets[self.index])
        )
        none = field[None][:0]
        residual_form, degree_form, neighbour_form = field_forms(
            layout.links, self.smoother.counts, layout.degree, none, none, self.target, field
        )[:, 0]
        cross = -sum_by_row(fit.counts * field[layout.positions], self.rows, self.index) @ self.rows
        shift = generalised_inverse(fit.gram)[0] @ cross
        squares = fit.squares - fit.between + residual_form - cross @ shift + self.variance_sum[0]
        return Expected(
            fit.beta + shift,
            fit.gram,
            squares,
            fit.observations,
            self.entropy,
            field_values=layout.size,
            degree_form=degree_form + self.variance_sum[1],
            neighbour_form=neighbour_form,
            solved=solved,
        )


class Factor(Regression):
    """q(eta_k) and q(mu_t) are m-variate. The state is each mu_t's mean and Cholesky factor, from t = 0."""

    def __init__(self, subject: Subject, context: Context, priors: Priors) -> None:
        super().__init__(subject, context, priors)
        self.layout = layout_of(subject.graph, double=True)
        self.factors = context.options.factors
        self.degree = self.layout.degree[self.layout.positions]
        self.seen = (~np.isnan(subject.y)).astype(float)

    def _residuals(self, beta: Array) -> Array:
        return np.nan_to_num(self.subject.y - design_times(self.subject, beta))

    @staticmethod
    def _packed(means: Array, covs: Array) -> Array:
        """The state, as a vector."""
        return np.concatenate([means[:, None], np.linalg.cholesky(covs)], axis=1).ravel()

    def _unpacked(self, latent: Array) -> tuple[Array, Array]:
        """Each mu_t's mean and covariance."""
        rows = latent.reshape(-1, self.factors + 1, self.factors)
        return rows[:, 0], rows[:, 1:] @ rows[:, 1:].swapaxes(1, 2)

    def first_latent(self) -> Array:
        """From the residuals' singular vectors."""
        scale = self.tau * self.degree.mean()
        means = leading_walks(self._residuals(self.fit.beta), self.factors, 1e-2 / self.noise) * math.sqrt(
            scale
        )
        covs = np.tile(np.eye(self.factors) * scale / (self.noise * self.layout.size), (len(means) + 1, 1, 1))
        return self._packed(np.vstack([means[:1], means]), covs)

    def _field_means(self, overlap: Array, linear: Array) -> tuple[Array, Array, bool]:
        """Their fixed point (m, K), and D times it. Once rotated, fields without gaps need one solve each."""
        layout = self.layout
        ratio = self.tau / self.noise
        axes = np.linalg.eigh(overlap.sum(axis=0))[1]
        overlap = axes.T @ overlap @ axes
        linear = axes.T @ linear
        fields = np.zeros_like(linear)
        sums = np.zeros_like(linear)
        solved = True
        for _ in range(1 if self.fit.whole_visits else _MAX_SWEEPS):
            before = fields.copy()
            for j in range(self.factors):
                fields[j] = 0
                diagonal = ratio * layout.degree + layout.embed(overlap[:, j, j].copy())
                rest = layout.embed(linear[j] - np.einsum("kj,jk->k", overlap[:, j], fields))
                system = layout.links, diagonal, reciprocal(diagonal), ratio * self.rho
                x, _, converged = solve(*system, rest, *self.context.fields.limits())
                fields[j] = x[layout.positions]
                sums[j] = neighbour_sum(layout.links, x)[layout.positions]
                solved &= converged
            if np.abs(fields - before).max() <= 1e-6 * np.abs(before).max():
                break
        return axes @ fields, axes @ sums, solved

    def expect(self, beta: Array, theta: float, latent: Array) -> Expected:
        """q(eta_k) has the precision s sum_t E[mu_t mu_t'] + tau D+_k I, over the visits that see k."""
        means, covs = self._unpacked(latent)
        moments = covs[1:] + means[1:, :, None] * means[1:, None]
        overlap = np.tensordot(self.seen, moments, (0, 0))  # (K, m, m)
        fields, sums, solved = self._field_means(overlap, means[1:].T @ self._residuals(beta))
        field_covs = np.linalg.inv(
            self.noise * overlap + self.tau * self.degree[:, None, None] * np.eye(self.factors)
        )
        products = field_covs + fields.T[:, :, None] * fields.T[:, None]
        surface = means[1:] @ fields
        degree_form = np.tensordot(self.degree, products, 1)
        neighbour_form = fields @ sums.T
        self._found = fields, products, degree_form - self.rho * (neighbour_form + neighbour_form.T) / 2

        spreads = np.einsum("tjj->t", covs)
        start = self.priors.walk_variance
        steps = ((np.diff(means, axis=0) ** 2).sum(axis=1) + spreads[1:] + spreads[:-1]) / self.gaps
        value = (
            np.linalg.slogdet(field_covs)[1].sum()
            + np.linalg.slogdet(covs)[1].sum()
            + fields.size
            + means.size
        )
        value -= (
            self.factors * (np.log(self.gaps).sum() + math.log(start))
            + (means[0] @ means[0] + spreads[0]) / start
        )
        variance_sum = float((overlap * products).sum() - (self.seen * surface**2).sum())
        return replace(
            self._less(surface, variance_sum, float(value) / 2),
            field_values=fields.size,
            degree_form=float(degree_form.trace()),
            neighbour_form=float(neighbour_form.trace()),
            walk_steps=means[1:].size,
            step_squares=float(steps.sum()),
            latent=latent,
            solved=solved,
        )

    def next_latent(self, beta: Array, theta: float, latent: Array) -> Array:
        """q(mu_t) has the precision s E[eta' eta] + theta (1 / gap_t + 1 / gap_t+1) I; then rescale."""
        fields, products, field_moment = self._found
        links = np.append(1 / self.priors.walk_variance, theta / self.gaps)
        precision = np.zeros((len(links), self.factors, self.factors))
        linear = np.zeros((len(links), self.factors))
        precision[1:] = self.noise * np.tensordot(self.seen, products, 1)
        linear[1:] = self.noise * self._residuals(beta) @ fields.T
        means = smooth_factors(precision, linear, links)[0]
        tied = links + np.append(links[1:], 0)
        covs = np.linalg.inv(precision + tied[:, None, None] * np.eye(self.factors))
        steps = np.diff(means, axis=0, prepend=0)
        walk_moment = (steps.T * links) @ steps + np.tensordot(tied, covs, 1)
        matrix = best_rescaling(self.tau * field_moment, walk_moment, self.layout.size - len(links))
        # Rotation is free, so take the one nearest the last state, and successive states can be compared.
        left, _, right = np.linalg.svd(self._unpacked(latent)[0].T @ means @ matrix.T)
        matrix = left @ right @ matrix
        return self._packed(means @ matrix.T, matrix @ covs @ matrix.T)


LATENT = {"regression": Regression, "temporal": Temporal, "spatial": Spatial, "factor": Factor}
