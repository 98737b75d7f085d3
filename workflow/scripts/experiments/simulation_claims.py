"""The figures, numbers and claims of the paper's section 5, each with the rule that judges it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from experiments import ablations as varied
from experiments.distances import distance, is_spikes
from experiments.outcomes import Outcome, Outcomes
from experiments.tables import interval, number
from experiments.verdicts import CHOICE, EVIDENCE, HARDWARE, Claim, Finding
from ovb._workflow import Marginals, total_variation

ALIKE = 0.10  # total variation at which two drawn densities still look alike
INDISTINGUISHABLE = 0.03
CLOSE = 0.05  # relative to a number of the paper's, or to the distance between the modes
WEIGHT_ERROR = 0.03
WIDTH_FACTOR = 1.25
FASTER = 10

TIME_RULE = "our seconds for each value of the data are no more than the paper's"
TIME_NOTE = "The paper ran Matlab on a 2.27 GHz laptop, in 2011. Our times leave out compilation."
ALIKE_RULE = f"the mean total variation of the marginals is at most {ALIKE}"
SPIKES_RULE = "; between spikes, which overlap only if they coincide, the earth mover's distance in SDs"
Pick = Callable[[str], Outcome]


def _alike(value: float, size: str, limit: float = ALIKE) -> Finding:
    return Finding(f"total variation {value:.3f}", value <= limit, size)


def _look_alike(pairs: list[tuple[Outcome, Outcome]], size: str, limit: float = ALIKE) -> Finding:
    """The median over pairs of fits, by the measure that a reader of their figures would agree with."""
    variation = np.median([total_variation(first.law(), second.law()).mean() for first, second in pairs])
    if not all(is_spikes(fit.law()) for pair in pairs for fit in pair):
        return _alike(variation, size, limit)
    moved = np.median([distance(first.population(), second.population()) for first, second in pairs])
    return Finding(f"spikes {moved:.3f} SDs apart (total variation {variation:.3f})", moved <= limit, size)


def _time(key: str, section: str, what: str, paper: str, seconds: float, values: int, pick: Pick) -> Claim:
    def check(recipe: str) -> Finding:
        fit = pick(recipe)
        return Finding(
            f"{number(fit['seconds'])} s", fit["seconds"] / fit.values <= seconds / values, fit.size
        )

    return Claim(
        key, section, f"Run time of {what}", paper, TIME_RULE, check, note=TIME_NOTE, verdicts=HARDWARE
    )


def _from_chains(fit: Outcome, finding: Finding) -> Finding:
    return finding if fit["converged"] else replace(finding, obstacle="the chains did not converge")


def _smoothed(values: list[float]) -> Marginals:
    """The Gaussian kernel density estimate, with Scott's bandwidth."""
    points = np.array(values)[:, None]
    bandwidth = points.std(ddof=1) * len(points) ** -0.2
    return Marginals(np.full(len(points), 1 / len(points)), points, np.full_like(points, bandwidth))


def example1(fits: Outcomes) -> Iterator[Claim]:
    def weights(recipe: str) -> Finding:
        fit = fits.one(recipe=recipe)
        count = int(fit["main_clusters"])
        equal = all(abs(weight - 0.5) <= WEIGHT_ERROR for weight in fit.weights[:2])
        shown = ", ".join(f"{weight:.2f}" for weight in fit.weights)
        text = f"{len(fit.weights)} cluster(s), weighing {shown}"
        text += f"; {count} of them with over 2% of the series" * (count < len(fit.weights))
        return Finding(text, count == 2 and equal, fit.size)

    def walks(recipe: str) -> Finding:
        fit = fits.one(recipe=recipe)
        pairs = zip(fit.curves["true"], fit.curves["found"], strict=True)
        return _alike(float(np.mean([total_variation(*map(_smoothed, pair)) for pair in pairs])), fit.size)

    yield _time(
        "example1.time", "5.1", "example 1", "2.53 h", 2.53 * 3600, 500_000, lambda r: fits.one(recipe=r)
    )
    rule = f"exactly two clusters hold over 2% of the series, and both weights are 0.5 within {WEIGHT_ERROR}"
    yield Claim(
        "figure1", "5.1", "Figure 1: the mixing proportions", "two, of equal weight", rule, weights, True
    )
    rule = f"the mean total variation between the kernel density estimates is at most {ALIKE}"
    claim = "Figure 2: the densities of mu for the last 9 series"
    yield Claim("figure2", "5.1", claim, "close to the true ones", rule, walks, True)


def example2(fits: Outcomes) -> Iterator[Claim]:
    def small(recipe: str) -> Outcome:
        return fits.one(recipe=recipe, size="small", graph="table" if recipe == "printed" else "face")

    def large(recipe: str) -> Outcome:
        return fits.one(recipe=recipe, size="large")

    def tabled(recipe: str) -> Outcome:
        return fits.one(recipe=recipe, size="small", graph="table")

    def estimate(name: str, paper: tuple[float, float, float], recipe: str) -> Finding:
        fit, (mean, lower, upper) = tabled(recipe), paper
        ours = 1 / fit["noise_precision"] if name == "variance" else fit[name]
        text = f"{ours:.3f}" if name == "variance" else interval(fit, name)
        return Finding(text, lower <= ours <= upper or abs(ours / mean - 1) <= CLOSE, fit.size)

    def shape(pick: Pick, recipe: str) -> Finding:
        return _alike(pick(recipe)["tv_truth"], pick(recipe).size)

    def modes(recipe: str) -> Finding:
        error = small(recipe)["mode_error"]
        return Finding(f"off by {error:.1%} of their distance", error <= CLOSE, small(recipe).size)

    def similar(recipe: str) -> Finding:
        return _look_alike([(small(recipe), large(recipe))], large(recipe).size)

    yield _time("example2.time", "5.2", "example 2", "2.25 h", 2.25 * 3600, 400 * 5 * 65_536, small)
    noise = (1.121, 1.119, 1.123)
    numbers = {
        "noise_precision": ("sigma^2, read as the model's precision", noise, "The true value is 1."),
        "variance": (
            "sigma^2, read as a variance",
            noise,
            "The true value is 1; a few atoms add their misfit.",
        ),
        "rho": (
            "rho",
            (0.586, 0.115, 0.877),
            "The true value is 0. Under atoms the estimate follows our choice of Sigma_0.",
        ),
        "tau": (
            "tau",
            (0.0421, 0.0420, 0.0423),
            "The paper gives no graph. We chose one that makes the true tau its value.",
        ),
    }
    rule = f"our mean is in the paper's interval, or within {CLOSE:.0%} of its mean"
    for name, (title, paper, note) in numbers.items():
        text, check = "{} ({} to {})".format(*paper), partial(estimate, name, paper)
        verdicts = CHOICE if name in ("tau", "rho") else EVIDENCE
        yield Claim(
            f"example2.{name}", "5.2", f"Estimate of {title}", text, rule, check, True, note, verdicts
        )
    claim, truthful = "Figure 3: the shape of the predictive densities", "that of the true ones"
    yield Claim("figure3.shape", "5.2", claim, truthful, ALIKE_RULE, partial(shape, small), True)
    rule = f"the median of each half is off by at most {CLOSE:.0%} of the distance between the true ones"
    yield Claim("figure3.modes", "5.2", "Figure 3: the places of the two modes", "correct", rule, modes, True)
    what = "the larger example 2"
    yield _time("example2.large_time", "5.2", what, "5.68 h", 5.68 * 3600, 600 * 5 * 262_144, large)
    claim, note = (
        "Figure 4: the predictive densities at n = 600",
        "The paper's K = 261,144 is taken as 512^2.",
    )
    yield Claim(
        "figure4.shape", "5.2", claim, "close to the true ones", ALIKE_RULE, partial(shape, large), note=note
    )
    yield Claim(
        "figure4.similar", "5.2", "Figure 4 against figure 3", "similar", ALIKE_RULE + SPIKES_RULE, similar
    )


def example3(fits: Outcomes) -> Iterator[Claim]:
    values = 400 * 5 * 2500

    def pick(model: str, method: str, recipe: str, betas: str = "own") -> Outcome:
        return fits.one(recipe=recipe, model=model, method=method, betas=betas)

    def sweep(recipe: str) -> Finding:
        fit = pick("spatial", "mcmc", "default")
        seconds = fit["seconds_per_iteration"]
        quick = seconds / fit.values <= 14 * 60 / values
        return _from_chains(fit, Finding(f"{number(seconds, 2)} s", quick, fit.size))

    def sampling(recipe: str) -> Finding:
        fit = pick("regression", "mcmc", recipe)
        seconds = 5000 * fit["seconds_per_iteration"]
        quick = seconds / fit.values <= 19 * 3600 / values
        return _from_chains(fit, Finding(f"{number(seconds)} s per 5,000 iterations", quick, fit.size))

    def ratio(recipe: str) -> Finding:
        online, mcmc = (pick("regression", method, recipe) for method in ("online", "mcmc"))
        times = mcmc["seconds"] / online["seconds"]
        return _from_chains(mcmc, Finding(f"{number(times, 2)} times", times >= FASTER, mcmc.size))

    def agree(betas: str, recipe: str) -> Finding:
        fit = pick("regression", "mcmc", recipe, betas)
        pair = pick("regression", "online", recipe, betas), fit
        return _from_chains(fit, _look_alike([pair], fit.size, INDISTINGUISHABLE))

    for model, paper, seconds in (("spatial", "5.33 min", 319.8), ("regression", "1.67 min", 100.2)):
        what, online = f"online VB, {model} model", partial(pick, model, "online")
        yield _time(f"example3.{model}_time", "5.3", what, paper, seconds, values, online)
    rule, note = f"in one iteration, {TIME_RULE}", "Both columns show one run, which has Gaussian mixing."
    claim = "One MCMC iteration, spatial model"
    yield Claim("example3.sweep", "5.3", claim, "14 min", rule, sweep, note=note, verdicts=HARDWARE)
    claim, paper = "Run time of MCMC, regression model", "19 h for 5,000 iterations"
    yield Claim("example3.mcmc_time", "5.3", claim, paper, rule, sampling, note=TIME_NOTE, verdicts=HARDWARE)
    claim, rule = "Online VB is far faster than MCMC", f"MCMC takes at least {FASTER} times as long"
    yield Claim("example3.ratio", "5.3", claim, "683 times", rule, ratio)
    rule = f"the mean total variation of the marginals is at most {INDISTINGUISHABLE}{SPIKES_RULE}"
    for betas, words in (("own", "a beta for each subject"), ("shared", "two shared betas")):
        claim = f"Figure 5: online VB against MCMC, with {words}"
        yield Claim(f"figure5.{betas}", "5.3", claim, "indistinguishable", rule, partial(agree, betas))


class NotRun(Exception):
    """The ablations' settings leave out fits that a claim is about."""


def ablations(fits: Outcomes) -> Iterator[Claim]:
    """The paper's claims concern its example 2, so other ablations give no verdict."""
    size = f"{fits[0].size}, {len(fits.levels('seed'))} seed(s)"
    example = fits[0].study.get("model") == "spatial" and "width_ratio" in fits[0].metrics

    def cell(recipe: str, discount: Any, ordering: str) -> Outcomes:
        chosen = fits.where(recipe=recipe, discount=discount, ordering=ordering)
        if not (chosen and example):
            raise NotRun
        return chosen

    def reordered(ordering: str, recipe: str) -> Finding:
        pairs = zip(cell(recipe, "1/l", ordering), cell(recipe, "1/l", "generated"), strict=True)
        return _look_alike(list(pairs), size)

    def any_order(recipe: str) -> Finding:
        others = [ordering for ordering in fits.levels("ordering") if ordering != "generated"]
        found = {ordering: reordered(ordering, recipe) for ordering in others or ["shuffled"]}
        text = "; ".join(f"{ordering}: {each.text}" for ordering, each in found.items())
        return Finding(text, all(each.holds for each in found.values()), size)

    def variance(ordering: str, recipe: str) -> Finding:
        none, discounted = (
            np.median(cell(recipe, each, ordering).metric("width_ratio")) for each in ("none", "1/l")
        )
        good = [1 / WIDTH_FACTOR <= ratio <= WIDTH_FACTOR for ratio in (none, discounted)]
        text = f"modes {none:.2f} times their true width; {discounted:.2f} with discount 1/l"
        return Finding(text, good == [False, True], size)

    def important(recipe: str) -> Finding:
        cells = product(("none", "1/l"), ("generated", "shuffled"))
        chosen = Outcomes(fit for discount, ordering in cells for fit in cell(recipe, discount, ordering))
        scores = (varied.SCORES[0], varied.MODES)
        found = [(score, change) for score in scores for change in varied.changes(chosen, score)]
        text = "; ".join(f"{score.title}, {change.ordering}: {change}" for score, change in found)
        return Finding(text, any(change.helps for _, change in found), size)

    def claim(key: str, title: str, paper: str, rule: str, check: Callable[[str], Finding]) -> Claim:
        def guarded(recipe: str) -> Finding:
            try:
                return check(recipe)
            except NotRun:
                return Finding("", False, size, "the ablations' settings leave these fits out")

        return Claim(key, "5.4", title, paper, rule, guarded)

    rule = f"against the generated order, in the median over seeds, {ALIKE_RULE}{SPIKES_RULE}"
    title = "Figure 6: a random order, with discount 1/l"
    yield claim("figure6", title, "no effect", rule, partial(reordered, "shuffled"))
    title = "Any order of the subjects, with the paper's discount 1/l"
    yield claim(
        "ordering", title, "no effect (it tried a random one)", f"for every ordering, {rule}", any_order
    )
    rule = f"only with 1/l are the modes' interquartile ranges true within a factor {WIDTH_FACTOR}"
    for place, ordering in ((7, "generated"), (8, "shuffled")):
        title = f"Figure {place}: no discount, {ordering} order"
        yield claim(f"figure{place}", title, "spoils the variances", rule, partial(variance, ordering))
    rule = (
        "in either of the paper's two orders, 1/l lowers the distance from the truth or the error in the "
        f"modes' places with every seed, and by {varied.WORTHWHILE} in the median"
    )
    yield claim("discounting", "Discounting, on a steady population", "important", rule, important)
