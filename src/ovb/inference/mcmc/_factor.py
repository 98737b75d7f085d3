"""The factor model, whose fields and walks cannot both be integrated out, so the chain keeps them.

A subject's images are its m fields, q fixed images that span its design, and its residual from the reference.
One pass over the voxels draws the fields and takes the inner products of these images; every other step works
on the products alone. Arrays are padded with zeros to the most visits and the largest q.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack
from scipy.special import gammaln

from ovb.base._types import Array
from ovb.inference.mcmc._factor_moves import rescale_all, rescale_fields, trade_factors
from ovb.inference.mcmc._likelihood import Guess, Likelihood, columns, low_rank
from ovb.inference.mcmc._messages import Messages
from ovb.inference.mcmc._metropolis import Metropolis, log_gamma_constant, log_rho_prior, rho_at
from ovb.inference.mcmc._mixture import Mixture
from ovb.inference.mcmc._spatial import share_graphs
from ovb.inference.mcmc._table import Table
from ovb.kernels._gibbs_fields import image_products, sweep_fields
from ovb.models._priors import Priors
from ovb.study._subject import Subject

MAX_SHIFTS = 16  # the fixed images, largest first, along which a field trades with beta in one step


class Factor(Likelihood):
    has_theta = True

    def __init__(self, subjects: Sequence[Subject], priors: Priors, guess: Guess, factors: int) -> None:
        super().__init__(subjects, priors, guess)
        self.factors = m = factors
        cars = share_graphs(subjects)
        graphs = {
            car: (
                car.weights.indptr.astype(np.uint64),
                car.weights.indices.astype(np.uint32),
                np.array(car.weights.data),
                car.degree,
            )
            for car in set(cars)
        }
        self._data = []
        self._bases = []
        designs = []
        for subject, reference, car in zip(subjects, self.reference, cars, strict=True):
            assert subject.design is not None
            stacked, observed = columns(subject, reference)
            visits, size = observed.shape
            basis, design = low_rank(
                subject.design.dense(size).astype(float).transpose(1, 0, 2).reshape(size, -1)
            )
            self._data.append((stacked[..., 0].copy(), observed.astype(np.float32), *graphs[car]))
            self._bases.append(basis.T)
            designs.append(design.reshape(len(design), visits, reference.size).transpose(1, 0, 2))
        n, g = self.reference.shape
        self._visits = np.array([len(subject.times) for subject in subjects])
        self._present = np.arange(self._visits.max()) < self._visits[:, None]
        self._width = m + max(len(basis) for basis in self._bases) + 1
        self._inverse_gaps = np.zeros((n, self._visits.max() - 1))
        # Z = [residual, X] at each visit, as combinations of the images
        self._z = np.zeros((*self._present.shape, self._width, g + 1))
        self._z[..., -1, 0] = 1
        for i, (subject, design) in enumerate(zip(subjects, designs, strict=True)):
            self._inverse_gaps[i, : len(design) - 1] = 1 / np.diff(subject.times)
            self._z[i, : len(design), m : m + design.shape[1], 1:] = design
        self._nodes = m * sum(car.degree.size for car in cars)
        copies = Counter(cars)
        self._logdet = Table(
            lambda w: np.array([m * sum(count * car.logdet(rho_at(w[0])) for car, count in copies.items())]),
            guess.point[2:],
            guess.sds[2:],
        )

    def _begin(self) -> None:
        """Start from each residual's singular vectors, scaled to be as rough as tau says."""
        self._metropolis = Metropolis(self.guess.sds[2:])
        self._table_visits: Counter[tuple[float, ...]] = Counter()
        m = self.factors
        tau = np.exp(self.point[1])
        rho = rho_at(self.point[2])
        fields = [np.zeros((m, values.shape[1])) for values, *_ in self._data]
        walks = np.zeros((*self._present.shape, m))
        for i, (values, *_) in enumerate(self._data):
            left, singular, right = np.linalg.svd(values, full_matrices=False)
            fields[i][: len(right)] = right[:m]
            walks[i, : len(left), : len(right)] = (left * singular)[:, :m]
        self.place(fields, walks)
        energy = np.einsum("ijj->ij", self._roughness(rho))[:, :m]
        sizes = np.array([[field.shape[1]] for field in fields])
        scales = np.sqrt(sizes / (tau * np.where(energy > 0, energy, 1)))
        self._transform(scales[:, :, None] * np.eye(m))

    def place(self, fields: Sequence[Array], walks: Array) -> None:
        """Set each subject's (m, K) fields, and the (n, most visits, m) walks."""
        m = self.factors
        width = self._width
        self.walks = walks * self._present[..., None]
        self._images = [
            np.ascontiguousarray(np.vstack(pair)) for pair in zip(fields, self._bases, strict=True)
        ]
        # The fields are `_pending @ _images`: moves change the small matrix, and the next pass applies it.
        self._pending = np.tile(np.eye(m, width), (len(fields), 1, 1))
        self._cross = np.zeros((*self._present.shape, width, width))
        self._rough = np.zeros((len(fields), 2, width, width))
        for i, (images, data) in enumerate(zip(self._images, self._data, strict=True)):
            image_products(images, len(images), *data, self._cross[i], self._rough[i])
            self._cross[i, : self._visits[i], -1, -1] = (data[0] ** 2).sum(axis=1)
        self._plain_gram = self._sandwich(self._z)

    def fields(self) -> list[Array]:
        return [p[:, : len(images)] @ images for p, images in zip(self._pending, self._images, strict=True)]

    def shared(self) -> dict[str, float]:
        return super().shared() | {"tau": float(np.exp(self.point[1])), "rho": rho_at(self.point[2])}

    def _roughness(self, rho: float) -> Array:
        return self._rough[:, 0] - rho * self._rough[:, 1]

    def _sandwich(self, z: Array) -> Array:
        """Z'Z for each subject, where `z` combines the images at each visit."""
        flat = (len(z), -1, z.shape[-1])
        return z.reshape(flat).mT @ (self._cross @ z).reshape(flat)

    def _transform(self, change: Array) -> None:
        """Multiply each subject's fields by an m x m matrix, and its walks by the inverse."""
        m = self.factors
        self._pending = change @ self._pending
        self.walks = self.walks @ np.linalg.inv(change)
        for products in (self._cross, self._rough):
            products[:, :, :m] = change[:, None] @ products[:, :, :m]
            products[..., :m] = products[..., :m] @ change.mT[:, None]

    def _step_products(self) -> Array:
        steps = np.diff(self.walks, axis=1)
        return (steps * self._inverse_gaps[..., None]).mT @ steps

    def open_sweep(self, mixture: Mixture, rng: np.random.Generator) -> None:
        self._make_messages()

    def _make_messages(self) -> None:
        """Messages given the walks, with each field's shift along the fixed images integrated out."""
        (noise, tau) = np.exp(self.point[:2])
        m = self.factors
        n, visits, _ = self.walks.shape
        count = min(self._width - 1 - m, MAX_SHIFTS)
        fixed = slice(m, m + count)
        z = self._z.copy()
        z[..., :m, 0] = -self.walks
        rough = tau * self._roughness(rho_at(self.point[2]))
        along = (self._cross[:, :, fixed] @ z).reshape(n, visits, -1)
        linear = noise * (self.walks.mT @ along).reshape(n, m * count, z.shape[-1])
        linear[..., 0] -= rough[:, :m, fixed].reshape(n, -1)
        pairs = (self.walks[..., None] * self.walks[..., None, :]).reshape(n, visits, -1)
        precision = noise * pairs.mT @ self._cross[:, :, fixed, fixed].reshape(n, visits, -1)
        precision = precision.reshape(n, m, m, count, count)
        prior = rough[:, fixed, fixed]
        prior = prior + np.eye(count) * (prior == 0)  # a padded image shifts nothing, by a proper law
        precision += np.eye(m)[:, :, None, None] * prior[:, None, None]
        self._shift_root = np.linalg.cholesky(precision.swapaxes(2, 3).reshape(n, m * count, m * count))
        self._shift_linear = np.linalg.solve(self._shift_root, linear)
        self._gram = noise * self._sandwich(z) - self._shift_linear.mT @ self._shift_linear
        self._steps = np.einsum("ijj->i", self._step_products())
        self._first = (self.walks[:, 0] ** 2).sum(axis=1)

    def messages(self, subjects: Array, components: Array, thetas: Array) -> Messages:
        theta = thetas[components]
        first = self.priors.walk_variance + 1 / theta
        logdet = self.factors * (np.log(first) - (self._visits[subjects] - 1) * np.log(theta))
        offset = logdet + theta * self._steps[subjects] + self._first[subjects] / first
        return Messages(self._gram.take(subjects, axis=0), offset)

    def theta_guess(self, subjects: Array, groups: Array, count: int) -> tuple[Array, Array]:
        """The Gamma law that theta would have but for the first visit."""
        shape = (
            self.priors.theta[0] + self.factors * np.bincount(groups, self._visits[subjects] - 1, count) / 2
        )
        rate = self.priors.theta[1] + np.bincount(groups, self._steps[subjects], count) / 2
        return np.log(shape / rate), np.minimum(shape**-0.5, 3.0)

    def theta_novelty(self, thetas: Array) -> Array:
        law = self.priors.theta
        count = self.factors * (self._visits - 1) / 2
        energy = self._steps / 2
        marginals = (
            log_gamma_constant(law) + gammaln(law[0] + count) - (law[0] + count) * np.log(law[1] + energy)
        )
        return marginals - count * np.log(thetas) + energy * thetas

    def close_sweep(self, mixture: Mixture, rng: np.random.Generator) -> None:
        self._draw_shifts(mixture, rng)
        rotation = self._draw_fields(mixture, rng)
        self._draw_walks(mixture, rng)
        self._draw_tau_and_rho(rng)
        residual, overlap, signal = self._squares(mixture).sum(axis=0)
        shape, rate = self.priors.noise_precision
        noise = rng.gamma(shape + self.observations.sum() / 2) / (rate + residual / 2)
        tau = np.exp(self.point[1])
        m = self.factors
        theta = mixture.theta[mixture.labels][:, None, None]
        first = self.walks[:, :1]
        motion = theta * self._step_products() + first.mT @ first / (self.priors.walk_variance + 1 / theta)
        rough = tau * self._roughness(rho_at(self.point[2]))[:, :m, :m]
        surplus = np.array([images.shape[1] for images in self._images]) - self._visits
        change = trade_factors(rotation, rough, motion, surplus, surplus + 2 * self._visits, rng)
        grown = rescale_fields(noise * overlap, noise * signal, tau, self.priors, rng)
        traded = rescale_all(tau / grown**2, (first @ np.linalg.inv(change))[:, 0], mixture, rng)
        self._transform(change * grown * traded)
        self.walks *= grown
        mixture.theta *= traded**2
        self.point = np.array([np.log(noise), np.log(tau / (grown * traded) ** 2), self.point[2]])

    def _weights(self, mixture: Mixture) -> Array:
        """[1, -d] for each subject, as a column."""
        return np.hstack([np.ones((len(self.reference), 1)), self.reference - mixture.beta])[..., None]

    def _draw_shifts(self, mixture: Mixture, rng: np.random.Generator) -> None:
        white = self._shift_linear @ self._weights(mixture)
        shifts = np.linalg.solve(self._shift_root.mT, white + rng.standard_normal(white.shape))
        shifts = shifts.reshape(len(shifts), self.factors, -1)
        self._pending[:, :, self.factors : self.factors + shifts.shape[2]] += shifts

    def _draw_fields(self, mixture: Mixture, rng: np.random.Generator) -> Array:
        """Draw the fields along the walks' principal axes, where the data do not couple them.

        Returns the rotation that leads back.
        """
        m = self.factors
        (noise, tau) = np.exp(self.point[:2])
        rho = rho_at(self.point[2])
        rotation = np.linalg.eigh(self.walks.mT @ self.walks)[1]
        pending = rotation.mT @ self._pending
        loadings = -(self._z @ self._weights(mixture)[:, None])[..., 0]
        loadings[..., :m] = self.walks @ rotation
        for i, (images, data) in enumerate(zip(self._images, self._data, strict=True)):
            normals = rng.standard_normal((m, images.shape[1]))
            sweep_fields(images, pending[i], loadings[i], *data, noise, tau, rho, normals)
            image_products(images, m, *data, self._cross[i], self._rough[i])
        self._pending[:] = np.eye(m, self._width)
        return rotation

    def _draw_walks(self, mixture: Mixture, rng: np.random.Generator) -> None:
        """Draw beta and the walks together. All the subjects' walks make one banded system."""
        (n, visits, m) = self.walks.shape
        noise = np.exp(self.point[0])
        theta = mixture.theta[mixture.labels]
        links = theta[:, None] * self._inverse_gaps
        diagonal = 1.0 - self._present
        diagonal[:, 0] += 1 / (self.priors.walk_variance + 1 / theta)
        diagonal[:, 1:] += links
        diagonal[:, :-1] += links
        bands = np.zeros((m + 1, n, visits, m))
        for offset in range(m):
            bands[offset, ..., : m - offset] = noise * self._cross[..., :m, :m].diagonal(offset, 2, 3)
        bands[0] += diagonal[..., None]
        bands[m, :, :-1] = -links[..., None]
        root, failed = lapack.dpbtrf(bands.reshape(m + 1, -1), lower=1)
        if failed:
            raise np.linalg.LinAlgError("the precision of the walks is not positive definite")
        linear = noise * (self._cross[:, :, :m] @ self._z).reshape(n * visits * m, -1)
        white = lapack.dtbtrs(root, linear, uplo="L")[0].reshape(n, visits * m, -1)
        mixture.draw_coefficients(Messages(noise * self._plain_gram - white.mT @ white, np.zeros(n)), rng)
        white = (white @ self._weights(mixture)).reshape(-1, 1)
        walks = lapack.dtbtrs(root, white + rng.standard_normal(white.shape), uplo="L", trans="T")[0]
        self.walks = walks.reshape(n, visits, m) * self._present[..., None]

    def _draw_tau_and_rho(self, rng: np.random.Generator) -> None:
        """rho with tau integrated out, then tau."""
        own, neighbours = np.einsum("iajj->a", self._rough[..., : self.factors, : self.factors])
        shape = self.priors.tau[0] + self._nodes / 2

        def rate(coordinate: Array) -> float:
            return self.priors.tau[1] + (own - rho_at(coordinate[0]) * neighbours) / 2

        def log_target(coordinate: Array) -> float:
            prior = log_rho_prior(coordinate[0])
            if not np.isfinite(prior):
                return -np.inf
            return (
                prior + self._logdet(coordinate, self._table_visits)[0] / 2 - shape * np.log(rate(coordinate))
            )

        coordinate = self._metropolis.step(self.point[2:], log_target, self.tuning, rng)
        self.point = np.array([self.point[0], np.log(rng.gamma(shape) / rate(coordinate)), coordinate[0]])

    def _squares(self, mixture: Mixture) -> Array:
        """For each subject, with e its residual and f its factors' surface: e'e, e'f and f'f."""
        z = np.zeros((*self._z.shape[:-1], 2))
        z[..., :1] = self._z @ self._weights(mixture)[:, None]
        z[..., : self.factors, 0] = -self.walks
        z[..., : self.factors, 1] = self.walks
        return self._sandwich(z).reshape(-1, 4)[:, [0, 1, 3]]

    def full_messages(self, mixture: Mixture) -> Messages:
        self._make_messages()
        return super().full_messages(mixture)

    def misfit(self, mixture: Mixture) -> Array:
        return np.exp(self.point[0]) * self._squares(mixture)[:, 0] / self.observations
