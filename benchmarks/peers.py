"""What one would do without ovb. Each needs the `peers` extra, and imports it only when called."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from scipy import sparse

from ovb import Subject
from ovb._posterior import Marginals
from ovb._types import Array

Values = dict[str, float]


def voxels(path: Path) -> Array:
    image: Any = nibabel.load(path)
    return np.asanyarray(image.dataobj)


def _dirichlet_mixture(points: Array) -> Any:
    from sklearn.mixture import BayesianGaussianMixture

    with warnings.catch_warnings(action="ignore"):
        return BayesianGaussianMixture(n_components=20, max_iter=500, random_state=0).fit(points)


def two_stage(images: Sequence[Path]) -> Marginals:
    """Least squares for each subject, which is each visit's mean, then scikit-learn's mixture."""
    mixture = _dirichlet_mixture(np.array([voxels(path).mean(axis=(0, 1, 2)) for path in images], float))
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


def _car_model(subjects: Sequence[Subject]) -> tuple[Callable[[], None], dict[str, Any]]:
    """The spatial model in NumPyro, made as cheap as it can be, and a start at least squares.

    It gets sufficient statistics, a stencil for D, the graph's eigenvalues, and no clusters to find.
    """
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as laws

    y, graph = np.array([subject.y for subject in subjects], float), subjects[0].graph
    assert graph is not None
    count, visits, size = y.shape
    side, weights = round(size**0.5), graph.adjacency()
    degree = weights.sum(axis=1)
    scaling = sparse.diags_array(degree**-0.5)
    eigenvalues = np.linalg.eigvalsh((scaling @ weights @ scaling).toarray())
    levels, means = y.mean(axis=2), y.mean(axis=1)
    centred = levels - levels.mean(axis=1, keepdims=True)
    within = ((y - means[:, None] - centred[..., None]) ** 2).sum()

    def model() -> None:
        noise, tau = (numpyro.sample(name, laws.Gamma(1.0, 0.1)) for name in ("noise_precision", "tau"))
        rho = numpyro.sample("rho", laws.Uniform(0, 1))
        beta = numpyro.sample("beta", laws.Normal(0, 10).expand([count, visits]).to_event(2))
        eta = numpyro.sample("eta", laws.ImproperUniform(laws.constraints.real, (), (count, size)))
        grid, level = eta.reshape(count, side, side), beta.mean(axis=1, keepdims=True)
        pull = 2 * ((grid[:, 1:] * grid[:, :-1]).sum() + (grid[:, :, 1:] * grid[:, :, :-1]).sum())
        log_det = size * jnp.log(tau) + jnp.log1p(-rho * eigenvalues).sum()
        squares = (
            within
            + size * ((centred - beta + level) ** 2).sum()
            + visits * ((means - level - eta) ** 2).sum()
        )
        numpyro.factor("field", (count * log_det - tau * ((degree * eta**2).sum() - rho * pull)) / 2)
        numpyro.factor("data", (y.size * jnp.log(noise) - noise * squares) / 2)

    eta = means - means.mean(axis=1, keepdims=True)
    return model, {"noise_precision": 1.0, "tau": 1.0, "rho": 0.5, "beta": levels, "eta": eta}


def numpyro_estimates(subjects: Sequence[Subject], method: str) -> Iterator[tuple[float, Values]]:
    """Without end: the seconds spent, compiling aside, and the estimates so far. `method` is SVI or NUTS."""
    import jax
    import numpyro
    from numpyro import infer

    numpyro.enable_x64()
    model, start = _car_model(subjects)
    names, at_start = ("noise_precision", "tau", "rho"), infer.init_to_value(values=start)
    if method == "SVI":
        guide = infer.autoguide.AutoNormal(model, init_loc_fn=at_start)
        svi = infer.SVI(
            model, guide, numpyro.optim.Adam(lambda step: 0.05 / (1 + step / 200)), infer.Trace_ELBO()
        )
        state = svi.init(jax.random.key(0))
        advance = jax.jit(lambda state: jax.lax.fori_loop(0, 10, lambda _, now: svi.update(now)[0], state))

        def values(state: Any) -> Any:
            return guide.median(svi.get_params(state))
    else:
        sampler = infer.NUTS(model, init_strategy=at_start, max_tree_depth=8)
        state = sampler.init(jax.random.key(0), 150, model_args=(), model_kwargs={})
        advance, constrain = (
            jax.jit(lambda state: sampler.sample(state, (), {})),
            sampler.postprocess_fn((), {}),
        )

        def values(state: Any) -> Any:
            return constrain(state.z)

    jax.block_until_ready(advance(state))
    spent, path = 0.0, []
    while True:
        began = time.perf_counter()
        state = jax.block_until_ready(advance(state))
        spent += time.perf_counter() - began
        found = values(state)
        path.append([float(found[name]) for name in names])
        recent = path[-1:] if method == "SVI" else path[len(path) // 2 :]
        yield spent, dict(zip(names, np.mean(recent, axis=0).tolist(), strict=True))
