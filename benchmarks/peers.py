"""What one would do without ovb. Each needs the `peers` extra, and imports it only when called."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from scipy import fft, optimize, special
from threadpoolctl import threadpool_limits
from timing import timed

from ovb import Subject
from ovb.base._types import Array
from ovb.posterior._clusters import Marginals


def voxels(path: Path) -> Array:
    image: Any = nibabel.load(path)
    return np.asanyarray(image.dataobj)


def _each(work: Callable[[Path], Any], files: Sequence[Path], threads: int) -> list[Any]:
    if threads == 1:
        return list(map(work, files))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, files))


def read_and_sum(files: Sequence[Path], threads: int) -> list[float]:
    return _each(lambda path: voxels(path).sum(), files, threads)


def _dirichlet_mixture(points: Array) -> Any:
    from sklearn.mixture import BayesianGaussianMixture

    with warnings.catch_warnings(action="ignore"):
        return BayesianGaussianMixture(n_components=20, max_iter=500, random_state=0).fit(points)


def two_stage(images: Sequence[Path], threads: int) -> Marginals:
    """Least squares for each subject, which is each visit's mean, then scikit-learn's mixture."""
    means = _each(lambda path: voxels(path).mean(axis=(0, 1, 2)), images, threads)
    with threadpool_limits(threads):
        mixture = _dirichlet_mixture(np.array(means, float))
    return Marginals(mixture.weights_, mixture.means_, np.sqrt(np.einsum("rjj->rj", mixture.covariances_)))


def local_levels(series: Sequence[Array]) -> tuple[Array, float]:
    """statsmodels' maximum likelihood for each series: the step variances, and the mean noise variance."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    with warnings.catch_warnings(action="ignore"):
        variances = np.array([UnobservedComponents(y, "llevel").fit(disp=False).params for y in series])
    return variances[:, 1], float(variances[:, 0].mean())


def theta_clusters(step_variances: Array) -> list[float]:
    """The thetas of the components above 2% weight, in a mixture on the logarithms."""
    mixture = _dirichlet_mixture(np.log(np.maximum(step_variances, 1e-3))[:, None])
    return sorted(np.exp(-mixture.means_[mixture.weights_ > 0.02, 0]).tolist())


def _eigenbasis(subjects: Sequence[Subject]) -> tuple[Array, Array, Array, float]:
    """The grid Laplacian's eigenvalues, D+ and the mean images' power in its basis, and the other squares.

    That basis is the cosine transform's. D+ is constant but for the edge, and only its diagonal is kept.
    The constant image is left out, which gives each visit's level a flat prior.
    """
    side, power, within = round(subjects[0].y.shape[1] ** 0.5), 0.0, 0.0
    for subject in subjects:
        y = subject.y - subject.y.mean(axis=1, keepdims=True)
        means = y.mean(axis=0)
        power += fft.dctn(means.reshape(side, side), norm="ortho").astype(float) ** 2
        within += float(((y - means) ** 2).sum())
    along = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    degree = 2 - 2 * fft.dct(np.eye(side)[0], norm="ortho") ** 2
    parts = np.add.outer(along, along), np.add.outer(degree, degree), power
    return *(part.ravel()[1:] for part in parts), within


def numpyro_fit(subjects: Sequence[Subject]) -> tuple[float, float, str]:
    """NUTS on (s, tau, rho) of a square grid, with the fields integrated out, and no clusters to find.

    Two chains start at the mode, with its curvature as their mass matrix. They are doubled until every R-hat
    is below 1.01 and every effective sample above 400. Returns the CPU seconds of that last run with its
    compiling, those of repeating it, and what it found.
    """
    import numpyro

    numpyro.enable_x64()
    import jax
    import jax.numpy as jnp
    from numpyro import distributions as laws
    from numpyro import infer

    count, visits, names = len(subjects), len(subjects[0].y), ("noise_precision", "rho", "tau")

    def model(laplacian: Array, degree: Array, power: Array, within: float) -> None:
        noise, tau = (numpyro.sample(name, laws.Gamma(0.01, 0.01)) for name in ("noise_precision", "tau"))
        rho = numpyro.sample("rho", laws.Uniform(0, 1))
        variance = 1 / (visits * noise) + 1 / (tau * (rho * laplacian + (1 - rho) * degree))
        numpyro.factor("means", -(count * jnp.log(variance) + power / variance).sum() / 2)
        numpyro.factor("rest", (count * (visits - 1) * power.size * jnp.log(noise) - noise * within) / 2)

    def energy(point: Any, data: Any) -> Any:
        return infer.util.potential_energy(model, data, {}, dict(zip(names, point, strict=True)))

    def chain(key: Any, mode: Any, cov: Any, data: Any, draws: int) -> Any:
        mass = {"inverse_mass_matrix": cov, "dense_mass": True, "adapt_mass_matrix": False}
        kernel = infer.NUTS(potential_fn=partial(energy, data=data), **mass)
        sampler = infer.MCMC(kernel, num_warmup=100, num_samples=draws, progress_bar=False)
        sampler.run(key, init_params=mode)
        return sampler.get_samples()

    def run(slope: Any, bend: Any, sample: Any) -> dict[str, Any]:
        data = jax.device_put(_eigenbasis(subjects))
        mode = optimize.minimize(slope, np.zeros(3), (data,), "trust-exact", True, bend).x
        cov = np.linalg.inv(bend(mode, data))
        noise, rho, tau = np.moveaxis([sample(jax.random.key(n), mode, cov, data) for n in range(2)], 2, 0)
        values = np.exp(noise), special.expit(rho), np.exp(tau)
        return numpyro.diagnostics.summary(dict(zip(names, values, strict=True)))

    for draws in (500 << doublings for doublings in range(6)):
        jax.clear_caches()
        parts = jax.value_and_grad(energy), jax.hessian(energy), partial(chain, draws=draws)
        work = partial(run, *map(jax.jit, parts))
        seconds, found = timed(work)
        r_hat, effective = max(v["r_hat"] for v in found.values()), min(v["n_eff"] for v in found.values())
        if converged := r_hat < 1.01 and effective > 400:
            break
    text = ", ".join(f"{name} {v['mean']:.5g} (SD {v['std']:.2g})" for name, v in found.items())
    text += f"; R-hat {r_hat:.3f}, ESS {effective:.0f}" + ("" if converged else "; not converged")
    return seconds, timed(work)[0], text
