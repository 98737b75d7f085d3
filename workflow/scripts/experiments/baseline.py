"""The printed equations in the shape of an estimator, so that they are scored and logged as any fit is."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any, Self

import numpy as np
from scipy.special import gammaincinv

from experiments.printed import Hyperparameters, PrintedSpatial, PrintedTemporal
from ovb import InputError, Subject
from ovb._workflow import (
    Cluster,
    Estimate,
    FitOptions,
    Marginals,
    Posterior,
    Prediction,
    Priors,
    SimulationOptions,
)

MAX_LOCATIONS = 10_000  # the proximity matrix is dense


def proximity(grid: tuple[int, ...], neighbours: str, decay: float) -> np.ndarray:
    """The paper's D on a full grid, whose first axis varies fastest."""
    places = np.indices(grid[::-1], np.int16).reshape(len(grid), -1).T
    offsets = np.abs(places[:, None] - places)
    distances = np.linalg.norm(offsets, axis=-1)
    near = distances == 1 if neighbours == "face" else offsets.max(axis=-1) <= int(neighbours.split(":")[1])
    return np.power(distances, -decay, out=np.zeros_like(distances), where=near & (distances > 0))


def _estimate(gamma: np.ndarray) -> Estimate:
    shape, rate = gamma
    return Estimate(float(shape / rate), *(gammaincinv(shape, [0.025, 0.975]) / rate).tolist())


def _hyperparameters(options: FitOptions) -> Hyperparameters:
    given = options.priors.model_dump(exclude_none=True, exclude={"spread"})
    if any(isinstance(given.get(name), list) for name in ("beta_mean", "beta_cov")):
        raise InputError("the printed baseline needs one number each for priors.beta_mean and beta_cov")
    given |= options.model_dump(include={"truncation", "tolerance", "rho_epsilon"})
    return Hyperparameters(**given, rho_grid=options.rho_grid or Hyperparameters.rho_grid)


class Baseline:
    posterior_: Posterior

    def __init__(self, study: SimulationOptions, options: dict[str, Any]) -> None:
        self._model, self._prior = study.model, _hyperparameters(FitOptions(model=study.model, **options))
        locations = np.prod(study.grid)
        limit = 1 if study.model == "temporal" else MAX_LOCATIONS
        if study.masks != "none" or study.missing or study.missing_visits or locations > limit:
            raise InputError(
                f"the printed baseline needs complete data with at most {limit:,} location(s); "
                "say so in the example's `printed` and `sensitivity` settings"
            )
        self._state: Any = (
            PrintedTemporal(self._prior)
            if study.model == "temporal"
            else PrintedSpatial(
                self._prior, proximity(study.grid, study.neighbours, study.decay), study.visits
            )
        )

    def get_params(self) -> dict[str, Any]:
        return {"model": self._model, "method": "online", "discount": "1/l", "priors": asdict(self._prior)}

    def _values(self, subject: Subject) -> np.ndarray:
        return subject.y[:, 0] if self._model == "temporal" else subject.y.astype(float)

    def _shared(self) -> dict[str, Estimate]:
        state = self._state
        shared = {"noise_precision": _estimate(state.noise), "alpha": _estimate(state.alpha)}
        if self._model == "spatial":
            chances = np.exp(state.log_rho)
            ends = state.rhos[np.searchsorted(chances.cumsum(), [0.025, 0.975])]
            shared |= {"tau": _estimate(state.tau), "rho": Estimate(chances @ state.rhos, *ends)}
        return shared

    def fit(self, subjects: Iterable[Subject]) -> Self:
        names, kappas, rows = [], [], []
        for count, subject in enumerate(subjects, 1):
            names.append(str(subject.name))
            kappas.append(self._state.update(self._values(subject)))
            if count & (count - 1) == 0:
                rows.append({"subjects": count} | {key: value.mean for key, value in self._shared().items()})
        history = {key: np.array([row[key] for row in rows]) for key in rows[0]}
        self.posterior_ = self._posterior(tuple(names), np.array(kappas), history)
        return self

    def _posterior(
        self, names: tuple[str, ...], kappa: np.ndarray, history: dict[str, np.ndarray]
    ) -> Posterior:
        state, prior, walks = self._state, self._prior, self._model == "temporal"
        weights, sizes = state.weights() / state.weights().sum(), kappa.sum(axis=0)
        means = np.empty((len(sizes), 0)) if walks else state.beta
        variances = means if walks else np.broadcast_to(1 / state.beta_precision[:, None], means.shape)
        used = np.argsort(-sizes)[: max(1, np.count_nonzero(sizes >= 1))]
        thetas = [_estimate(state.theta[:, r]) if walks else None for r in range(len(sizes))]
        unit = np.eye(means.shape[1])
        return Posterior(
            model=self._model,
            method="online",
            coefficients=tuple(f"C(time)[{visit + 1}]" for visit in range(len(unit))),
            subjects=names,
            groups=(None,) * len(names),
            shared=self._shared(),
            clusters=tuple(
                Cluster(weights[r], sizes[r], means[r], unit * variances[r], thetas[r]) for r in used
            ),
            membership=kappa[:, used],
            beta_mean=kappa @ means,
            beta_sd=np.sqrt(np.maximum(kappa @ (variances + means**2) - (kappa @ means) ** 2, 0)),
            predictive={"all": Marginals(weights, means, np.sqrt(variances))},
            misfit=np.empty(0),
            observations=np.empty(0),
            priors=Priors(
                *(prior.noise_precision, prior.tau, prior.theta, prior.alpha),
                *(np.full(len(unit), prior.beta_mean), prior.beta_cov * unit, 0 * unit),
                *(prior.walk_mean, prior.walk_variance),
            ),
            converged=state.converged,
            history=history,
            diagnostics={"sum_of_printed_weights": float(state.weights().sum())},
        )

    def infer(self, subject: Subject) -> Prediction:
        """A series' walk."""
        kappa, mu, *_ = self._state.local(self._values(subject))
        return Prediction(kappa, np.empty(0), np.empty(0), mu[1:, None], walks=mu[1:, None])
