"""Geweke's joint-distribution test: drawing data and sweeping, in turn, must leave the prior as it was.

Each run starts from a draw of the prior, so runs are independent and need no burn-in. A statistic's mean
over the runs is compared with its mean over direct draws. OVB_GEWEKE_RUNS makes the test longer and sharper.
"""

import os
from types import SimpleNamespace

import numpy as np
import pytest

from ovb.base._options import FitOptions
from ovb.inference.mcmc import _chain, _factor, _spatial, _split_merge, _temporal
from ovb.inference.mcmc._chain import Chain, make_likelihood
from ovb.inference.mcmc._likelihood import Guess, Regression
from ovb.inference.mcmc._metropolis import rho_coordinate
from ovb.inference.mcmc._mixture import Mixture
from ovb.models._model import model_of
from ovb.models._priors import Priors
from ovb.study._graph import Graph
from ovb.study._subject import Subject

RUNS = int(os.environ.get("OVB_GEWEKE_RUNS", "30"))
DATA_SETS, SWEEPS = 14, 2  # in each run, and for each data set
LIMIT = 4.0  # on |z|, for about 20 statistics
COMPONENTS, FACTORS = 3, 2
MOVES = ("birth_or_death", "split_or_merge", "moment_split_or_merge", "exchange_members")
PRIORS = Priors(
    noise_precision=(6.0, 4.0),
    tau=(5.0, 3.0),
    theta=(3.0, 2.0),
    alpha=(3.0, 2.0),
    beta_mean=np.array([0.5, -1.0]),
    beta_cov=np.array([[1.0, 0.3], [0.3, 0.6]]),
    spread=np.array([[0.5, -0.1], [-0.1, 0.8]]),
    walk_mean=0.0,
    walk_variance=0.7,
)


class Layout:
    """All of a subject but its values."""

    def __init__(self, graph, times, covariate, *missing):
        self.graph, self.times, self.gaps = graph, times, np.diff(times, prepend=times[0] - 1)
        self.design = np.ones((len(times), graph.size, 2))
        self.design[..., 1] = covariate
        self.weights = graph.adjacency().toarray()
        self.degree = np.diag(np.where(self.weights.any(axis=1), self.weights.sum(axis=1), 1))
        self.holes = np.zeros((len(times), graph.size))
        for place in missing:
            self.holes[place] = np.nan


PATH = np.diag([1.0, 0.5, 0.0], 1)  # its last node has no neighbour
PAIRS = np.kron(np.eye(8), [[0, 1], [1, 0]])  # small pieces say the most about rho
VISITS = 6
LAYOUTS = [
    Layout(Graph.grid((3, 3)), [0, 1, 3, 4, 4.5, 7], np.linspace(-1, 1, VISITS)[:, None], (0, 1), (..., 3)),
    Layout(Graph.from_adjacency(PATH + PATH.T), [1, 1.5], np.sin(np.arange(8)).reshape(2, 4)),
    Layout(Graph.from_adjacency(PAIRS), [2, 3, 3.5, 5], np.arange(16) % 3 - 1, 1),
    Layout(Graph.grid((2,)), [0], 0.7),
]


def gamma(law, rng, size=None):
    return rng.gamma(law[0], 1 / law[1], size)


def outer_sum(count, covariance, rng):
    """A Wishart draw, by its definition."""
    vectors = np.linalg.cholesky(covariance) @ rng.standard_normal((2, count))
    return vectors @ vectors.T


def draw_fields(state, layout, count, rng):
    root = np.linalg.cholesky(np.linalg.inv(state.tau * (layout.degree - state.rho * layout.weights)))
    return rng.standard_normal((count, len(root))) @ root.T


def draw_walks(theta, layout, count, rng):
    steps = rng.standard_normal((len(layout.gaps), count)) * np.sqrt(layout.gaps / theta)[:, None]
    return rng.normal(0, PRIORS.walk_variance**0.5, count) + steps.cumsum(axis=0)


def draw_prior(model, mixing, rng):
    state = SimpleNamespace(
        s=gamma(PRIORS.noise_precision, rng), tau=gamma(PRIORS.tau, rng), rho=rng.random()
    )
    state.alpha, state.theta = gamma(PRIORS.alpha, rng), gamma(PRIORS.theta, rng, COMPONENTS)
    stops = rng.random((len(LAYOUTS), COMPONENTS)) < np.append(rng.beta(1, state.alpha, COMPONENTS - 1), 1)
    state.labels = stops.argmax(axis=1)
    state.mean = (
        PRIORS.beta_mean + rng.standard_normal((COMPONENTS, 2)) @ np.linalg.cholesky(PRIORS.beta_cov).T
    )
    state.beta = state.mean[state.labels]
    if mixing == "gaussian":
        state.scale = outer_sum(2, PRIORS.spread / 2, rng)
        state.precision = np.array([outer_sum(4, np.linalg.inv(state.scale), rng) for _ in range(COMPONENTS)])
        roots = np.linalg.cholesky(np.linalg.inv(state.precision))[state.labels]
        state.beta += (roots @ rng.standard_normal((len(LAYOUTS), 2, 1)))[..., 0]
    if model == "factor":
        state.fields = [draw_fields(state, layout, FACTORS, rng) for layout in LAYOUTS]
        state.walks = np.zeros((len(LAYOUTS), VISITS, FACTORS))
        for i, layout in enumerate(LAYOUTS):
            state.walks[i, : len(layout.gaps)] = draw_walks(
                state.theta[state.labels[i]], layout, FACTORS, rng
            )
    return state


def draw_data(model, state, rng):
    subjects = []
    for i, layout in enumerate(LAYOUTS):
        y = layout.design @ state.beta[i] + rng.normal(0, state.s**-0.5, layout.holes.shape) + layout.holes
        if model == "spatial":
            y += draw_fields(state, layout, 1, rng)
        elif model == "temporal":
            y += draw_walks(state.theta[state.labels[i]], layout, layout.graph.size, rng)
        elif model == "factor":
            y += state.walks[i, : len(y)] @ state.fields[i]
        subjects.append(Subject(y, layout.design, times=layout.times, graph=layout.graph))
    return subjects


def advance(options, state, subjects, rng):
    """Load `state` into a chain on `subjects`, sweep, and read it back."""
    size = 3 if model_of(options).has_field else 1
    guess = Guess(
        np.full((len(subjects), 2), 0.3),
        np.array([0.3, 0.4, 1.0])[:size],
        np.array([0.3, 0.5, 1.2])[:size],
        1.5,
    )
    point = np.array([np.log(state.s), np.log(state.tau), rho_coordinate(state.rho)])[:size]
    likelihood = make_likelihood(subjects, options, PRIORS, guess).for_chain(point)
    if options.model == "factor":
        likelihood.place(state.fields, state.walks)
    mixture = Mixture(PRIORS, likelihood.reference, COMPONENTS, options.mixing == "gaussian")
    names = [name for name in vars(state) if hasattr(mixture, name)]
    for name in names:
        setattr(mixture, name, getattr(state, name))
    chain = Chain(likelihood, mixture, rng)
    for _ in range(SWEEPS):
        chain.sweep()
    vars(state).update({name: getattr(mixture, name) for name in names}, **likelihood.shared())
    state.s = state.noise_precision
    if options.model == "factor":
        state.fields, state.walks = likelihood.fields(), likelihood.walks


def statistics(options, state, subjects):
    labels = state.labels
    away = state.mean[labels] - PRIORS.beta_mean
    values = {"s": np.log(state.s), "s^2": np.log(state.s / 1.4) ** 2, "alpha": np.log(state.alpha)}
    values |= {"clusters": len(set(labels)), "label": labels.mean(), "together": labels[0] == labels[1]}
    values |= {"alpha, label": np.log(state.alpha) * (labels.mean() - 1)}
    values |= {
        "m": away[:, 0].mean(),
        "m^2": np.log((away**2).mean()),
        "beta": np.tanh(state.beta[:, 1]).mean(),
    }
    rests = [
        subject.y - layout.design @ beta
        for subject, layout, beta in zip(subjects, LAYOUTS, state.beta, strict=True)
    ]
    if options.model == "factor":
        rests = [rest - state.walks[i, : len(rest)] @ state.fields[i] for i, rest in enumerate(rests)]
    values["residual"] = np.log(state.s * sum(np.nansum(rest**2) for rest in rests))
    values["mean residual"] = np.log(state.s * sum(np.nansum(rest) ** 2 for rest in rests))
    if options.mixing == "gaussian":
        precisions, within = state.precision[labels], state.beta - state.mean[labels]
        values["Psi"] = np.linalg.slogdet(state.scale)[1]
        values["Psi trace"] = np.log(np.trace(state.scale))
        values["S, Psi"] = np.log(np.einsum("iab,ab->i", precisions, state.scale)).mean()
        values["beta, S"] = np.einsum("ia,iab,ib->", within, precisions, within)
    if model_of(options).has_field:
        values |= {"tau": np.log(state.tau), "tau^2": np.log(state.tau / 1.5) ** 2, "rho": state.rho}
    if model_of(options).has_walks:
        values |= {
            "theta": np.log(state.theta[labels]).mean(),
            "theta^2": (np.log(state.theta[labels]) ** 2).mean(),
        }
    if options.model == "factor":
        values["rough"] = values["steps"] = 0
        for i, layout in enumerate(LAYOUTS):
            fields, steps = state.fields[i], np.diff(state.walks[i, : len(layout.gaps)], axis=0)
            values["rough"] += state.tau * np.trace(
                fields @ (layout.degree - state.rho * layout.weights) @ fields.T
            )
            values["steps"] += state.theta[labels[i]] * (steps**2 / layout.gaps[1:, None]).sum()
        values["first"] = np.log((state.walks[:, 0] ** 2).sum())
    return values


def z_scores(model, mixing, runs):
    options, rng = FitOptions(model=model, mixing=mixing, factors=FACTORS), np.random.default_rng(1)
    states = (draw_prior(model, mixing, rng) for _ in range(10 * runs))
    direct = [statistics(options, state, draw_data(model, state, rng)) for state in states]
    swept = np.zeros((runs, len(direct[0])))
    for run in range(runs):
        state = draw_prior(model, mixing, rng)
        for _ in range(DATA_SETS):
            subjects = draw_data(model, state, rng)
            advance(options, state, subjects, rng)
            swept[run] += np.array(list(statistics(options, state, subjects).values())) / DATA_SETS
    exact = np.array([list(values.values()) for values in direct])
    error = np.sqrt(swept.var(axis=0, ddof=1) / runs + exact.var(axis=0, ddof=1) / len(exact))
    return dict(
        zip(direct[0], ((swept.mean(axis=0) - exact.mean(axis=0)) / error).round(1).tolist(), strict=True)
    )


@pytest.mark.parametrize("mixing", ["gaussian", "atoms"])
@pytest.mark.parametrize("model", ["regression", "temporal", "spatial", "factor"])
def test_sweeps_keep_the_joint_distribution(model, mixing):
    scores = z_scores(model, mixing, RUNS)
    print(scores)
    assert np.abs(list(scores.values())).max() < LIMIT, scores


@pytest.mark.parametrize("move", MOVES)
def test_each_move_on_the_clusters_is_right_alone(move, monkeypatch):
    """Among the others, a wrong move would hardly show."""
    monkeypatch.setattr(Mixture, "draw_labels", lambda *_: None)
    for other in set(MOVES) - {move}:
        monkeypatch.setattr(_chain, other, lambda *_: None)
    scores = z_scores("temporal", "gaussian", RUNS)
    print(scores)
    assert np.abs(list(scores.values())).max() < LIMIT, scores


def without_offset(messages):
    return lambda *arguments: (found := messages(*arguments))._replace(offset=0 * found.offset)


REMOVALS = {
    "the noise's normalising constant": ("regression", Regression, "messages", without_offset),
    "the series' log-determinant": ("temporal", _temporal.Temporal, "messages", without_offset),
    "log det Q": ("spatial", _spatial.Car, "logdet", lambda _: lambda self, rho: 0.0),
    "the label prior of a split": (
        "regression",
        _split_merge,
        "log_split_priors",
        lambda priors: lambda *arguments: 0 * priors(*arguments),
    ),
    "the Jacobian of a factor's scale": (
        "factor",
        _factor,
        "trade_factors",
        lambda trade: lambda *arguments: trade(*arguments[:3], 0, *arguments[4:]),
    ),
}


@pytest.mark.parametrize("term", REMOVALS)
def test_it_fails_when_a_term_is_removed(term, monkeypatch):
    model, owner, name, spoil = REMOVALS[term]
    monkeypatch.setattr(owner, name, spoil(getattr(owner, name)))
    scores = z_scores(model, "atoms", RUNS)
    print(scores)
    assert np.abs(list(scores.values())).max() > LIMIT, scores
