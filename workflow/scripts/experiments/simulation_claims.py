"""The figures, numbers and claims of the paper's section 5, each with the rule that judges it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from experiments.outcomes import Outcome, Outcomes
from experiments.tables import interval, number
from experiments.verdicts import CHOICE, EVIDENCE, HARDWARE, Claim, Finding
from ovb._workflow import Marginals, total_variation

ALIKE = 0.10  # total variation at which two drawn densities still look alike
INDISTINGUISHABLE = 0.03
WORTHWHILE = 0.02  # a fall in total variation
CLOSE = 0.05  # relative to a number of the paper's, or to the distance between the modes
WEIGHT_ERROR = 0.03
WIDTH_FACTOR = 1.25
FASTER = 10

TIME_RULE = "our seconds for each value of the data are no more than the paper's"
TIME_NOTE = "The paper ran Matlab on a 2.27 GHz laptop, in 2011. Our times leave out compilation."
ALIKE_RULE = f"the mean total variation of the marginals is at most {ALIKE}"
Pick = Callable[[str], Outcome]


def distance(first: Outcome, second: Outcome) -> float:
    return float(total_variation(first.law(), second.law()).mean())


def _alike(value: float, size: str, limit: float = ALIKE) -> Finding:
    return Finding(f"total variation {value:.3f}", value <= limit, size)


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
    return replace(finding, converged=bool(fit["converged"]))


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
        shown = ", ".join(f"{weight:.2f}" for weight in fit.weights[: min(count, 4)])
        return Finding(f"{count} cluster(s), weighing {shown}", count == 2 and equal, fit.size)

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
        return _alike(distance(small(recipe), large(recipe)), large(recipe).size)

    yield _time("example2.time", "5.2", "example 2", "2.25 h", 2.25 * 3600, 400 * 5 * 65_536, small)
    noise = (1.121, 1.119, 1.123)
    numbers = {
        "noise_precision": ("sigma^2, read as the model's precision", noise, "The true value is 1."),
        "variance": (
            "sigma^2, read as a variance",
            noise,
            "The true value is 1; a few atoms add their misfit.",
        ),
        "rho": ("rho", (0.586, 0.115, 0.877), "The true value is 0: the simulated voxels are independent."),
        "tau": (
            "tau",
            (0.0421, 0.0420, 0.0423),
            "The paper gives no graph. We chose one that makes the true tau its value.",
        ),
    }
    rule = f"our mean is in the paper's interval, or within {CLOSE:.0%} of its mean"
    for name, (title, paper, note) in numbers.items():
        text, check = "{} ({} to {})".format(*paper), partial(estimate, name, paper)
        verdicts = CHOICE if name == "tau" else EVIDENCE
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
    yield Claim("figure4.similar", "5.2", "Figure 4 against figure 3", "similar", ALIKE_RULE, similar)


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
        return _from_chains(fit, _alike(fit["tv_online"], fit.size, INDISTINGUISHABLE))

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
    rule = f"the mean total variation of the marginals is at most {INDISTINGUISHABLE}"
    note = "Atoms make narrow spikes, which can differ in total variation and still overlap in a drawing."
    for betas, words in (("own", "a beta for each subject"), ("shared", "two shared betas")):
        claim = f"Figure 5: online VB against MCMC, with {words}"
        yield Claim(
            f"figure5.{betas}", "5.3", claim, "indistinguishable", rule, partial(agree, betas), note=note
        )


def discount_gain(fits: Outcomes, discount: Any = "1/l") -> float:
    """How much nearer to the truth the discount brings the fits, in median total variation."""
    none, other = (np.median(fits.where(discount=each).metric("tv_truth")) for each in ("none", discount))
    return float(none - other)


def ablations(fits: Outcomes, recipes: Mapping[str, Any]) -> Iterator[Claim]:
    steady, size = fits.having("ordering"), f"{fits[0].size}, {len(fits.levels('seed'))} seed(s)"

    def moved(recipe: str, discount: Any, ordering: str) -> float:
        chosen = steady.where(recipe=recipe, discount=discount)
        pairs = zip(chosen.where(ordering=ordering), chosen.where(ordering="generated"), strict=True)
        return float(np.median([distance(*pair) for pair in pairs]))

    def any_order(recipe: str) -> Finding:
        own = recipes[recipe].get("discount", "none")
        discount = own if own in steady.levels("discount") else "none"
        worst = max(moved(recipe, discount, ordering) for ordering in steady.levels("ordering"))
        return Finding(f"total variation up to {worst:.3f}, with discount {discount}", worst <= ALIKE, size)

    def variance(ordering: str, recipe: str) -> Finding:
        none, discounted = (
            np.median(steady.where(recipe=recipe, ordering=ordering, discount=each).metric("width_ratio"))
            for each in ("none", "1/l")
        )
        good = [1 / WIDTH_FACTOR <= ratio <= WIDTH_FACTOR for ratio in (none, discounted)]
        text = f"modes {none:.2f} times their true width; {discounted:.2f} with discount 1/l"
        return Finding(text, good == [False, True], size)

    def important(recipe: str) -> Finding:
        gain = discount_gain(steady.where(recipe=recipe))
        text = f"1/l {'lowers' if gain > 0 else 'raises'} the total variation by {abs(gain):.3f}"
        return Finding(text, gain >= WORTHWHILE, size)

    claim, rule = "Figure 6: a random order, with discount 1/l", f"against the generated order, {ALIKE_RULE}"
    rule += " (median over seeds)"
    yield Claim(
        "figure6", "5.4", claim, "no effect", rule, lambda r: _alike(moved(r, "1/l", "shuffled"), size)
    )
    claim = "The order of the subjects, under the recipe's own discount"
    yield Claim("ordering", "5.4", claim, "no effect", f"for every ordering, {rule}", any_order)
    rule = f"only with 1/l are the modes' interquartile ranges true within a factor {WIDTH_FACTOR}"
    for place, ordering in ((7, "generated"), (8, "shuffled")):
        claim = f"Figure {place}: no discount, {ordering} order"
        yield Claim(f"figure{place}", "5.4", claim, "spoils the variances", rule, partial(variance, ordering))
    rule = f"1/l lowers the median total variation from the truth by at least {WORTHWHILE}"
    yield Claim("discounting", "5.4", "Discounting, on a steady population", "important", rule, important)
