"""The default fit against NumPyro's NUTS, on the density that docs/model.md writes. Needs the `peers` extra.

python benchmarks/against_numpyro.py [regression spatial temporal]

Each synthetic study has two clusters, visit effects, unequal noise and dropout. The sampler has the fit's
priors, and vague ones for what the fit plugs in. It is told the number of clusters and how visit effects grow
with the noise; the fit is not. `distance` is between the estimates, in the sampler's posterior SDs, and
`width` is the fit's 95% interval over the sampler's. The rows of subjects give the worst of them.

The sampler draws the shared parameters and each subject's noise variance v. Everything Gaussian, and the
labels, are integrated out by splitting each image into its mean and K - 1 orthonormal contrasts:

    the visits' means    N(X m_r, X S X' + (c s v + v / K) I + W / (K theta_r))
    each contrast        N(0, v I + a 1 1' + W / theta_r)

W has the entries min(t, t'), in the temporal model only. a is 0 in the regression, the variance of the walks'
starts in the temporal model, and in the spatial model an eigenvalue of the contrasts' (tau Q)^-1.
"""

from functools import partial
from typing import Any

import numpy as np
from parts import Rows, main
from scipy.linalg import null_space
from written_model import CLUSTER_MEANS, COEFFICIENTS, START_DEGREES, Study, draw_study

from ovb import OnlineVB
from ovb.base._types import Array
from ovb.models._priors import Priors

CLUSTERS = 2
CHAINS = 2
WARM_UP = 250
DRAWS = 500


def split_images(study: Study) -> tuple[Array, Array, Array, Array]:
    """Whether each (subject, visit) was seen, its mean and its contrasts, and the contrasts' basis."""
    visits, locations = max(subject.y.shape for subject in study.subjects)
    y = np.zeros((len(study.subjects), visits, locations))
    seen = np.zeros(y.shape[:2])
    for number, subject in enumerate(study.subjects):
        y[number, : len(subject.y)] = subject.y
        seen[number, : len(subject.y)] = 1
    basis = null_space(np.ones((1, locations)))
    return seen, y.mean(axis=2), y @ basis, basis


def density(model: str, study: Study, priors: Priors) -> None:
    import jax.numpy as jnp
    import numpyro
    from jax.nn import logsumexp, softmax
    from numpyro import distributions as laws

    seen, means, contrasts, basis = split_images(study)
    subjects, visits = seen.shape
    locations = len(basis)
    times = np.arange(visits, dtype=float)
    design = np.vander(times, 2, increasing=True)
    counts = seen.sum(axis=1)
    sample = numpyro.sample

    def forward(cov: Any, columns: Any) -> tuple[Any, Any]:
        """L^-1 `columns` for cov = L L', and the log-determinant, on the visits seen. XLA fuses the loop."""
        rows, log_det = [], 0.0
        for t in range(visits):
            pivot = cov[..., 0, 0]
            rows.append(columns[..., 0, :] * (seen[:, t] / jnp.sqrt(pivot))[..., None])
            log_det += seen[:, t] * jnp.log(pivot)
            slopes = cov[..., 1:, :1] / pivot[..., None, None]
            columns = columns[..., 1:, :] - slopes * columns[..., :1, :]
            cov = cov[..., 1:, 1:] - slopes * cov[..., :1, 1:]
        return jnp.stack(rows, axis=-2), log_det

    noise_precision = sample("noise_precision", laws.Gamma(*priors.noise_precision))
    noise_spread = sample("noise_spread", laws.HalfNormal(1.0))
    visit_sd = sample("visit_sd", laws.HalfNormal(1.0))
    law = laws.Normal(-jnp.log(noise_precision) - noise_spread**2 / 2, noise_spread)
    noise = jnp.exp(sample("log_noise", law.expand([subjects])))
    weights = sample("weights", laws.Dirichlet(np.ones(CLUSTERS)))
    centres = sample("centres", laws.MultivariateNormal(priors.beta_mean, priors.beta_cov).expand([CLUSTERS]))
    psi = sample("psi", laws.WishartCholesky(2, scale_matrix=priors.spread / 2))
    root = sample("precision", laws.WishartCholesky(4, rate_matrix=psi @ psi.T))
    spread = jnp.linalg.inv(root @ root.T)

    white = noise[:, None, None] * np.eye(visits)
    steps = np.zeros((CLUSTERS, 1, visits, visits))
    if model == "temporal":
        thetas = sample("thetas", laws.Gamma(*priors.theta).expand([CLUSTERS]))
        steps = np.minimum.outer(times, times) / thetas[:, None, None, None]
        scale = sample("start_sd", laws.HalfNormal(3.0)) ** 2
        law = laws.InverseGamma(START_DEGREES / 2, scale * START_DEGREES / 2)
        start = sample("start_variance", law.expand([subjects]))[:, None, None]
        whitened, log_det = forward(white + start + steps, contrasts[None].repeat(CLUSTERS, 0))
        twice = (locations - 1) * log_det + (whitened**2).sum(axis=(-2, -1))
    else:
        averages = contrasts.sum(axis=1) / counts[:, None]
        within = (contrasts**2).sum(axis=(1, 2)) - counts * (averages**2).sum(axis=1)
        variances = (noise / counts)[:, None] + np.zeros(locations - 1)
        if model == "spatial":
            tau = sample("tau", laws.Gamma(*priors.tau))
            rho = sample("rho", laws.Uniform(0, 0.99999))
            neighbours = study.subjects[0].graph.adjacency().toarray()
            field = jnp.linalg.inv(tau * (np.diag(neighbours.sum(axis=1)) - rho * neighbours))
            eigenvalues, vectors = jnp.linalg.eigh(basis.T @ field @ basis)
            averages = averages @ vectors
            variances += eigenvalues
        twice = (counts - 1) * (locations - 1) * jnp.log(noise) + within / noise
        twice += (jnp.log(variances) + averages**2 / variances).sum(axis=1)

    cov = design @ spread @ design.T + white * (visit_sd**2 * noise_precision + 1 / locations)
    residuals = means - (centres @ design.T)[:, None]
    loadings = jnp.broadcast_to(design @ spread, (*residuals.shape, 2))
    whitened, log_det = forward(cov + steps / locations, jnp.append(loadings, residuals[..., None], axis=-1))
    gram = whitened.mT @ whitened
    logits = jnp.log(weights)[:, None] - (twice + log_det + gram[..., 2, 2]) / 2
    numpyro.factor("y", logsumexp(logits, axis=0).sum())

    membership = softmax(logits, axis=0)[..., None]
    betas = centres[:, None] + gram[..., :2, 2]
    squares = betas**2 + jnp.diagonal(spread - gram[..., :2, :2], axis1=-2, axis2=-1)
    numpyro.deterministic("beta", (membership * betas).sum(axis=0))
    numpyro.deterministic("beta_squared", (membership * squares).sum(axis=0))
    numpyro.deterministic("mean", weights @ centres)


def run_nuts(model: str, study: Study, priors: Priors) -> dict[str, Array]:
    """(chains, draws, ...) by name."""
    import numpyro

    numpyro.enable_x64()
    import jax
    from numpyro import infer

    start = {"centres": CLUSTER_MEANS[:CLUSTERS], "log_noise": np.zeros(len(study.subjects))}
    start |= dict.fromkeys(("noise_precision", "noise_spread", "tau"), 1.0)
    kernel = infer.NUTS(
        partial(density, model, study, priors), init_strategy=infer.init_to_value(values=start)
    )
    sampler = infer.MCMC(
        kernel,
        num_warmup=WARM_UP,
        num_samples=DRAWS,
        num_chains=CHAINS,
        chain_method="sequential",
        progress_bar=False,
    )
    sampler.run(jax.random.key(0))
    return {name: np.asarray(draws) for name, draws in sampler.get_samples(group_by_chain=True).items()}


def compared(name: str, draws: Array, estimate: float, interval: Any = None) -> dict[str, Any]:
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    lower, upper = np.quantile(draws, [0.025, 0.975])
    return {
        "quantity": name,
        "ovb": estimate,
        "NumPyro": draws.mean(),
        "distance": (estimate - draws.mean()) / draws.std(),
        "width": (interval[1] - interval[0]) / (upper - lower) if interval is not None else np.nan,
        "R-hat": float(split_gelman_rubin(draws)),
        "ESS": round(float(effective_sample_size(draws))),
    }


def rows_of(model: str, seed: int = 0) -> Rows:
    study = draw_study(model, CLUSTERS, seed, visit_effects=True, unequal_noise=True)
    posterior = OnlineVB(model, threads=1).fit(study.subjects).posterior_
    draws = run_nuts(model, study, posterior.priors)
    order = draws["centres"][..., 0].argsort()  # the planted clusters' intercepts are in order, and far apart
    draws["centres"] = np.take_along_axis(draws["centres"], order[..., None], axis=2)
    for name in {"weights", "thetas"} & set(draws):
        draws[name] = np.take_along_axis(draws[name], order, axis=2)
    for name in study.shared:
        found = posterior.shared[name]
        yield compared(name, draws[name], found.mean, (found.lower, found.upper))
    yield compared("visit_sd", draws["visit_sd"], posterior.variation.get("visit_sd", 0.0))
    for label in range(CLUSTERS):
        cluster = posterior.clusters[posterior.membership[study.labels == label].sum(axis=0).argmax()]
        yield compared(
            f"weight {label + 1}", draws["weights"][..., label], cluster.weight, cluster.weight_interval
        )
        if theta := cluster.theta:
            yield compared(
                f"theta {label + 1}", draws["thetas"][..., label], theta.mean, (theta.lower, theta.upper)
            )
        for j, term in enumerate(COEFFICIENTS):
            found = cluster.beta_mean[j], cluster.beta_mean_interval[:, j]
            yield compared(f"{term}, cluster {label + 1}", draws["centres"][..., label, j], *found)
    betas = draws["beta"].mean(axis=(0, 1))
    sds = np.sqrt(draws["beta_squared"].mean(axis=(0, 1)) - betas**2)
    for j, term in enumerate(COEFFICIENTS):
        row = next(row for row in posterior.effects if (row.term, row.group) == (term, "all"))
        yield compared(f"{term}, effect", draws["mean"][..., j], row.estimate, (row.lower, row.upper))
        distances = (posterior.beta_mean[:, j] - betas[:, j]) / sds[:, j]
        widths = posterior.beta_sd[:, j] / sds[:, j]
        yield {
            "quantity": f"{term}, subjects",
            "distance": max(distances, key=abs),
            "width": widths[np.abs(np.log(widths)).argmax()],
        }


def regression() -> Rows:
    """The regression model against NumPyro"""
    return rows_of("regression")


def spatial() -> Rows:
    """The spatial model against NumPyro"""
    return rows_of("spatial")


def temporal() -> Rows:
    """The temporal model against NumPyro"""
    return rows_of("temporal")


if __name__ == "__main__":
    main(__doc__, regression, spatial, temporal)
