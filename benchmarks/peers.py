"""What one would do without ovb. Each needs the `peers` extra, and imports it only when called."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from scipy import fft
from threadpoolctl import threadpool_limits
from timing import cpu_seconds

from ovb import Subject
from ovb._posterior import Marginals
from ovb._types import Array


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

    The chains are doubled until every R-hat is below 1.01 and every effective sample above 400. Returns the
    CPU seconds of that run, those of repeating it once compiled, and what it found.
    """
    import numpyro

    numpyro.enable_x64()
    import jax
    import jax.numpy as jnp
    from numpyro import distributions as laws
    from numpyro import infer

    count, visits = len(subjects), len(subjects[0].y)

    def model(laplacian: Array, degree: Array, power: Array, within: float) -> None:
        noise, tau = (numpyro.sample(name, laws.Gamma(0.01, 0.01)) for name in ("noise_precision", "tau"))
        rho = numpyro.sample("rho", laws.Uniform(0, 1))
        variance = 1 / (visits * noise) + 1 / (tau * (rho * laplacian + (1 - rho) * degree))
        numpyro.factor("means", -(count * jnp.log(variance) + power / variance).sum() / 2)
        numpyro.factor("rest", (count * (visits - 1) * power.size * jnp.log(noise) - noise * within) / 2)

    def run(sampler: Any) -> float:
        began = cpu_seconds()
        sampler.run(jax.random.key(0), *_eigenbasis(subjects))
        jax.block_until_ready(sampler.get_samples())
        return cpu_seconds() - began

    for draws in 250 * 2 ** np.arange(8):
        kernel = infer.NUTS(model, dense_mass=True)
        schedule = {"num_warmup": int(draws), "num_samples": int(draws), "num_chains": 2}
        sampler = infer.MCMC(
            kernel, **schedule, chain_method="sequential", progress_bar=False, jit_model_args=True
        )
        seconds, found = run(sampler), numpyro.diagnostics.summary(sampler.get_samples(group_by_chain=True))
        r_hat, effective = max(v["r_hat"] for v in found.values()), min(v["n_eff"] for v in found.values())
        if converged := r_hat < 1.01 and effective > 400:
            break
    text = ", ".join(
        f"{name} {values['mean']:.5g} (SD {values['std']:.2g})" for name, values in found.items()
    )
    text += f"; R-hat {r_hat:.3f}, ESS {effective:.0f}" + ("" if converged else "; not converged")
    return seconds, run(sampler), text
