"""The default model. For subject i, at visit t and location k,

    y_itk = x_itk' beta_i + z_itk' gamma + w_itk' u_it + L_itk + e_itk.

    beta_i  the subject's own coefficients, from a Dirichlet process mixture    `_priors.py`, `mixture/`
    gamma   the fixed coefficients, which all subjects share                    `population/`
    u_it    visit effects                                                       `_visits.py`
    e_itk   noise, N(0, v_i), with a variance for each subject                  `_noise.py`
    L_itk   the latent term: none, `_field.py`, `_walks.py` or `_factors.py`

The paper's model has gamma = 0, u = 0 and one v. By default L is also centred, so that the coefficients hold
the levels.

A fit takes three steps. `summarise` reduces each subject to its cells (`_cells.py`) and what the latent term
needs. `pool` estimates from all the summaries what does not depend on the clusters. `evidence` then gives the
mixture each subject's likelihood, with u and L integrated out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ovb.base._errors import SATURATED, InputError
from ovb.base._types import Array
from ovb.kernels._cells import CLASS, COMMON
from ovb.kernels._small import generalised_inverse
from ovb.models._cells import (
    LEVEL_SUMS,
    NOISE_SUMS,
    RAGGED,
    UNEXPLAINED,
    Cells,
    basis_of,
    cells_of,
    series_summaries,
    single_summary,
)
from ovb.models._context import Context
from ovb.models._evidence import NO_NOISE, Belief, Coefficients, Evidence, Findings, Forms, Scale
from ovb.models._least_squares import ROUNDING, design_times, least_squares, residual_scale
from ovb.models._model import Model, Predictive, Surface
from ovb.models._noise import NoiseLaw, noise_law
from ovb.models._outliers import NAMED, NEVER, Fences, Suspect, blanked, floor_warnings, nominees, piles
from ovb.models._parameters import NOISE, Shared
from ovb.models._pooled import Pooled
from ovb.models._priors import Priors
from ovb.models._quadratic import Quadratic
from ovb.models._summaries import Ragged, Summaries, Summary, packed, unpacked
from ovb.models._visits import CellTable, cell_noise, cell_posterior, equal_noise_forms, with_visit_effects
from ovb.study._sources import SeriesBlock
from ovb.study._subject import Subject

_FEWEST_DEGREES = 10  # of freedom in a whole study, for its residuals alone to settle the noise
_EXAMPLES = 100  # subjects whose designs stand for the study's

SumOfSquares = tuple[float, float]  # and its degrees of freedom


class LatentPart(NamedTuple):
    """What a subject's latent term adds to its cells."""

    cells: Cells | None
    mean: Array | float = 0.0  # broadcasts to (T, K), as does `variance`
    variance: Array | float = 0.0
    fields: Array | None = None
    walks: Array | None = None


@dataclass(frozen=True, eq=False)
class Screened:
    """A study's summaries, as the outlier rule leaves them."""

    summaries: Summaries
    table: Any  # the latent term's `table_of` them
    kept: Array  # over all visits: it has data, and is not set aside
    suspects: list[Suspect] = field(default_factory=list)
    other_way: Any = None  # as in `Findings`

    @cached_property
    def intact(self) -> Array:
        """(n,) false where a whole visit was set aside, which spoils the sums over the subject's images."""
        return self.table.visits.counted(self.kept) == self.table.visits.counted(self.table.visits.seen)

    def findings(self, mean_rows: Any, noise_sd: Array | None, variation: dict[str, float]) -> Findings:
        return Findings(
            self.table.visits, self.kept, mean_rows, noise_sd, variation, self.suspects, self.other_way
        )

    def warnings(self) -> list[str]:
        """About a floor or a ceiling."""
        visits = self.table.visits
        single = self.summaries["visits"].shapes[:, 1] == 1
        values = visits.means[self.kept & np.repeat(single, np.diff(visits.starts))]
        of_images = self.summaries["piles"][~single & self.intact].T
        ends = np.hstack([np.tile(values, (2, 1)), of_images[:2]])
        counts = np.hstack([np.ones((2, len(values))), of_images[2:]])
        return floor_warnings(ends, counts, self.summaries["observations"].sum())


class Latent(Model):
    """A latent term; this base is the term L = 0 of the regression model.

    As a `Model` it is the paper's, with the term alone. The `centred_` methods are its part in the default.
    """

    centred_ragged: tuple[str, ...] = RAGGED

    table_of: Callable[[Summaries], Any] = CellTable  # it has the subjects' `visits`

    def with_default_terms(self) -> Model:
        return DefaultModel(self)

    def start(self, scale: Scale) -> tuple[Shared, float]:
        return Shared.of(self.parameters, {"noise_precision": 1 / scale.variance}), 1.0

    def summarise(self, subject: Subject, context: Context) -> Summary:
        fit = least_squares(subject)
        return fit.summary() | {"gram": fit.gram}

    def evidence(self, summaries: Summaries, pooled: Pooled | None) -> Evidence:
        return LeastSquaresEvidence(summaries)

    def surface(self, subject: Subject, belief: Belief, context: Context) -> Surface:
        return Surface(design_times(subject, belief.beta_mean))

    def latent_variance(self, subject: Subject, belief: Belief, context: Context) -> Array | float:
        return 0.0

    def noise_sums(self, subject: Subject, cells: Cells) -> tuple[SumOfSquares, SumOfSquares]:
        """NOISE_SUMS and LEVEL_SUMS. What lasts at a location is noise here, but cancels between visits."""
        return cells.unexplained, cells.within

    def cell_summary(self, subject: Subject, cells: Cells) -> Summary:
        residuals = np.array([cells.unexplained, *self.noise_sums(subject, cells)])
        return cells.summary(subject, has_level=self.has_field) | {"residuals": residuals}

    def centred_summary(self, subject: Subject, context: Context) -> Summary:
        if subject.y.shape[1] == 1:
            return single_summary(subject)
        return self.cell_summary(subject, cells_of(subject))

    def centred_series(self, block: SeriesBlock) -> Summaries | None:
        return None if self.has_field else series_summaries(block)

    def centred_pool(self, study: Screened, discounts: Array) -> Pooled:
        """The noise levels, and then the visit effects."""
        fixed = _fixed_within(study.table, study.kept)
        found = _residuals_of(study, fixed)
        pooled = replace(_pooled_noise(study, found, discounts), fixed=fixed)
        return with_visit_effects(study.table, study.kept, found.sums, pooled, discounts)

    def centred_given_fixed(self, study: Screened, discounts: Array, pooled: Pooled) -> Pooled:
        return pooled

    def centred_forms(self, study: Screened, pooled: Pooled) -> Forms:
        return equal_noise_forms(study.table, study.kept, pooled)

    def centred_evidence(self, study: Screened, pooled: Pooled) -> Evidence:
        return CellEvidence(study, pooled)

    def centred_part(
        self, subject: Subject, cells: Cells, noise: float, context: Context, *, with_variance: bool
    ) -> LatentPart:
        """The posterior of L, for a subject with this `noise` variance."""
        return LatentPart(cells)

    def _cells_and_sums(self, subject: Subject, pooled: Pooled) -> tuple[Cells | None, Array]:
        if np.isnan(subject.y).all():
            return None, np.zeros((3, 2, 1))
        cells = cells_of(subject)
        single = subject.y.shape[1] == 1 and not self.has_field
        summary = single_summary(subject) if single else self.cell_summary(subject, cells)
        return cells, _residuals_of(self.unscreened(summary), pooled.fixed).sums

    def unscreened(self, summary: Summary) -> Screened:
        """A study of one subject, with all its values."""
        summaries = Summaries.of([summary], self.centred_ragged)
        table = self.table_of(summaries)
        return Screened(summaries, table, table.visits.seen)

    def centred_posterior(
        self, subject: Subject, belief: Belief, law: Coefficients, context: Context, *, with_variance: bool
    ) -> tuple[Surface, Predictive]:
        """The sum of the true cells and L, which are independent given the data; then noise on top."""
        pooled = context.pooled
        assert pooled is not None
        cells, sums = self._cells_and_sums(subject, pooled)
        scale = 1.0 if pooled.settled else 1 / (context.shared["noise_precision"] * pooled.noise.mean)
        noise = scale * float(pooled.noise.variances(*sums[NOISE_SUMS])[0])
        of_cells, factor = (scale * float(part[0]) for part in cell_noise(pooled, sums, pooled.power))
        if cells is None:
            basis = basis_of(subject)
            latent = LatentPart(None, 0.0, max(pooled.unexplained - noise, 0) * self.has_field)
        else:
            basis = cells.basis
            latent = self.centred_part(subject, cells, noise, context, with_variance=with_variance)
        true_cells = cell_posterior(basis, latent.cells, law, pooled, of_cells, factor)
        fitted = basis.expand(true_cells.means, subject.y.shape[1])
        fitted += latent.mean
        variance = np.empty(0)
        if with_variance:
            variance = basis.variances(true_cells.covs, subject.y.shape[1]) + latent.variance + noise
        degrees = float(pooled.noise.degrees(sums[NOISE_SUMS, 1])[0])
        fields = latent.fields
        if fields is not None and latent.walks is None:  # a lasting field shows a level that the design lacks
            fields = fields + true_cells.level
        return Surface(fitted, fields, latent.walks), Predictive(fitted, variance, noise, degrees)


class DefaultModel(Model):
    """A latent term with the fixed terms, visit effects and noise levels, behind the outlier rule."""

    takes_fixed = True

    def __init__(self, latent: Latent) -> None:
        super().__init__(latent.options)
        self.latent = latent
        self.ragged = (*latent.centred_ragged, "nominees", "with_nominees")
        self._studies: WeakKeyDictionary[Summaries, tuple[Fences, Screened]] = WeakKeyDictionary()
        for name in _LATENTS_OWN:
            setattr(self, name, getattr(latent, name))

    def start(self, scale: Scale) -> tuple[Shared, float]:
        return self.latent.start(scale)

    def summarise(self, subject: Subject, context: Context) -> Summary:
        """Of the subject without its `nominees`; the summary with them is packed inside."""
        summary = self.latent.centred_summary(subject, context)
        if subject.y.shape[1] == 1:
            return summary | _NOTHING_NOMINATED
        extra = _NOTHING_NOMINATED | {"nominees": nominees(subject.y, summary["visits"])}
        if len(extra["nominees"]):
            extra["with_nominees"] = packed(summary)
            subject = blanked(subject, *extra["nominees"].T[:2].astype(int))
            subject.name = f"{subject.name} without its nominees"  # a context keeps its work by name
            summary = self.latent.centred_summary(subject, context)
        return summary | extra | {"piles": piles(subject.y, summary["visits"], summary["observations"])}

    def summarise_series(self, block: SeriesBlock) -> Summaries | None:
        summaries = self.latent.centred_series(block)
        return summaries and self.upgraded(summaries)

    def upgraded(self, summaries: Summaries) -> Summaries:
        summaries = self.latent.upgraded(summaries)
        return (
            summaries
            if "nominees" in summaries.columns
            else summaries.with_all(_NOTHING_NOMINATED, self.ragged)
        )

    def widened(self, summaries: Summaries, places: Array, own: int, fixed: int) -> Summaries:
        """A cell's slot among the visit effects' variances follows its column."""

        def renumbered(slots: Array) -> Array:
            moved = slots.copy()
            of_column = slots[:, 0] > CLASS
            moved[:, 0][of_column] = CLASS + 1 + places[slots[:, 0][of_column].astype(int) - CLASS - 1]
            return moved

        wide = super().widened(summaries, places, own, fixed)
        if "with_nominees" in wide.columns and wide["with_nominees"].values.size:
            both = np.flatnonzero(wide["with_nominees"].shapes[:, 0])
            inner = self.widened(self._with_nominees(summaries, both), places, own, fixed)
            packs = [np.empty(0)] * len(wide)
            for row, subject in enumerate(both):
                packs[subject] = packed({name: column[row] for name, column in inner.columns.items()})
            wide = Summaries({**wide.columns, "with_nominees": Ragged.of(packs)})
        wide = wide.mapped("columns", lambda counts: np.full_like(counts, (own, fixed)))
        return wide.mapped("slots", renumbered) if "slots" in wide.columns else wide

    def _with_nominees(self, summaries: Summaries, subjects: Array) -> Summaries:
        """These subjects' summaries of all their values."""
        like = {
            name: column[0] for name, column in summaries.columns.items() if name not in _NOTHING_NOMINATED
        }
        return self.stacked([unpacked(summaries["with_nominees"][i], like) for i in subjects])

    def _screened(self, summaries: Summaries, fences: Fences | None = None) -> tuple[Fences, Screened]:
        """Under these `fences`, or the study's own. Pooling and the evidence share the result."""
        if summaries not in self._studies or self._studies[summaries][0] is not fences:
            table = self.latent.table_of(summaries)
            fences = fences or Fences.of(
                table.visits, summaries["nominees"], keep=self.options.outliers == "keep"
            )
            suspects = fences.judge(table.visits, summaries["nominees"])
            # A copy, so that the entry does not keep its own key alive.
            study = self._set_aside(Summaries(summaries.columns), table, suspects, fences.threshold)
            self._studies[summaries] = fences, study
        return self._studies[summaries]

    def _set_aside(
        self, summaries: Summaries, table: Any, suspects: list[Suspect], threshold: int
    ) -> Screened:
        """The study without the suspects whose verdict reaches `threshold`."""
        aside = [each for each in suspects if each.verdict >= threshold]
        other_way = partial(self._other_way, summaries, table, suspects, NEVER if aside else NAMED)
        of_images = summaries["visits"].shapes[:, 1] > 1
        restored = summaries["nominees"].shapes[:, 0] > 0
        kept = table.visits.seen.copy()
        for each in aside:
            if of_images[each.subject] and not each.whole_visit:
                restored[each.subject] = False
            else:
                kept[table.visits.starts[each.subject] + each.visit] = False
        if restored.any():
            summaries = summaries.replaced(restored, self._with_nominees(summaries, np.flatnonzero(restored)))
            table = self.latent.table_of(summaries)
        return Screened(summaries, table, kept, suspects, other_way)

    def _other_way(
        self, summaries: Summaries, table: Any, suspects: list[Suspect], threshold: int, discounts: Array
    ) -> Forms:
        """The forms of a study pooled afresh under another `threshold`."""
        study = self._set_aside(summaries, table, suspects, threshold)
        return self.latent.centred_forms(study, self.latent.centred_pool(study, discounts))

    def pool(self, summaries: Summaries, discounts: Array) -> Pooled:
        fences, study = self._screened(summaries)
        return replace(self.latent.centred_pool(study, discounts), fences=fences)

    def forms(self, summaries: Summaries, pooled: Pooled) -> Forms:
        return self.latent.centred_forms(self._screened(summaries, pooled.fences)[1], pooled)

    def given_fixed(self, summaries: Summaries, discounts: Array, pooled: Pooled) -> Pooled:
        return self.latent.centred_given_fixed(self._screened(summaries, pooled.fences)[1], discounts, pooled)

    def evidence(self, summaries: Summaries, pooled: Pooled | None) -> Evidence:
        assert pooled is not None
        return self.latent.centred_evidence(self._screened(summaries, pooled.fences)[1], pooled)

    def surface(self, subject: Subject, belief: Belief, context: Context) -> Surface:
        assert context.pooled is not None
        law = Coefficients.known(belief, context.pooled)
        subject = context.pooled.fences.screened(subject)
        return self.latent.centred_posterior(subject, belief, law, context, with_variance=False)[0]

    def forecast(self, subject: Subject, belief: Belief, law: Coefficients, context: Context) -> Predictive:
        assert context.pooled is not None
        subject = context.pooled.fences.screened(subject)
        return self.latent.centred_posterior(subject, belief, law, context, with_variance=True)[1]


_NOTHING_NOMINATED = {"nominees": np.empty((0, 3)), "with_nominees": np.empty(0), "piles": np.zeros(4)}
# What the other terms do not change: the parameters, and how their anchors are found.
_LATENTS_OWN = (
    *("parameters", "has_field", "has_walks", "default_formula", "noise_rate", "clusters_move_shared"),
    *("anchored", "anchor_needs_clusters", "first_look", "first_anchor", "structure", "score_scatter"),
)


class LeastSquaresEvidence(Evidence):
    """The paper's regression model, for which least squares is an exact summary."""

    def __init__(self, summaries: Summaries) -> None:
        super().__init__(summaries["origin"], summaries["observations"])
        self._summaries = summaries

    def messages(self, shared: Shared, thetas: Array, priors: Priors) -> Quadratic:
        noise = shared["noise_precision"]
        own = self._summaries
        constant = 0.5 * (self.observations * math.log(noise / (2 * math.pi)) - noise * own["squares"])
        return Quadratic(constant[None], np.zeros((1, *self.origin.shape)), noise * own["gram"][None])

    def scale(self) -> Scale:
        return Scale(residual_scale(self._summaries))

    def misfit(self, shared: Shared, thetas: Array, priors: Priors, membership: Array) -> tuple[Array, Array]:
        return shared["noise_precision"] * self._summaries["squares"], self._summaries["freedom"]


class _Residuals(NamedTuple):
    of_cells: Array  # (n,) true where the images leave no residual, so that only the cells show the noise
    sums: Array  # (3, 2, n): the summaries' `residuals`


def _residuals_of(study: Screened, fixed: Array) -> _Residuals:
    sums = np.moveaxis(study.summaries["residuals"], 0, -1) * study.intact
    of_cells = study.summaries["residuals"][:, UNEXPLAINED, 0] == 0
    if of_cells.any():
        fit = study.table.unit_fit(study.kept, fixed)
        np.copyto(sums, [fit.squares, fit.freedom], where=of_cells)
    return _Residuals(of_cells, sums)


def _fixed_within(table: CellTable, kept: Array) -> Array:
    """Gamma from the changes within subjects alone, which takes no variance to find."""
    if not table.fixed:
        return np.zeros(0)
    fit = table.unit_fit(kept, np.zeros(table.fixed))
    own = table.own
    varies = fit.within.diagonal()[:-1] > 1e-9 * np.einsum("iaa->a", fit.forms)[own:-1]
    return generalised_inverse(fit.within[:-1, :-1] * np.outer(varies, varies))[0] @ fit.within[:-1, -1]


def _pooled_noise(study: Screened, found: _Residuals, discounts: Array) -> Pooled:
    """The law of the noise levels, or only their unit where the residuals are too few to settle it."""
    unexplained = float(found.sums[UNEXPLAINED, 0].sum() / max(found.sums[UNEXPLAINED, 1].sum(), 1))
    squares, freedom = found.sums[NOISE_SUMS]
    of_levels = found.sums[LEVEL_SUMS]
    law = noise_law(squares, freedom, discounts)
    # Short series of equal noise are left to the mixture, which also learns it from their coefficients.
    ample = freedom[~found.of_cells].any() or law.weight > 0 or freedom.mean() >= 2 * study.table.own
    if law.mean > 0 and ample and freedom.sum() >= _FEWEST_DEGREES:
        same = np.array_equal(found.sums[NOISE_SUMS], of_levels)
        level = law if same else noise_law(of_levels[0], of_levels[1], discounts)
        return Pooled(law, True, level if level.mean > 0 else law, unexplained=unexplained)
    unit = law.mean or unexplained
    means = study.table.visits.means[study.kept]
    if not unit and not freedom.any():  # each subject fits its design exactly
        unit = float(np.var(means))
    if not unit > ROUNDING * np.mean(means**2):
        raise InputError(NO_NOISE)
    return Pooled(NoiseLaw(unit), False, NoiseLaw(unit), unexplained=unexplained or unit)


class CellEvidence(Evidence):
    """The subjects' likelihoods for beta and s, from their cells.

    Where the noise is settled, the cells' weights do not depend on s. A subject then adds
    k (log s - s w) / 2, where w is its own mean square and k its effective degrees of freedom. The estimate
    of s is one over a weighted mean of the w, whatever their law, and with equal noise this is the residuals'
    exact likelihood.
    """

    pooled: Pooled

    def __init__(self, study: Screened, pooled: Pooled) -> None:
        self._study = study
        self._table = table = study.table
        found = _residuals_of(study, pooled.fixed)
        self._all_of_cells = found.of_cells.all()
        noise, factors = cell_noise(pooled, found.sums, pooled.power)
        fit = table.fit(study.kept, pooled.fixed, noise, factors, pooled.variances)
        super().__init__(fit.origin, study.summaries["observations"])
        self.pooled = pooled
        own = table.own
        self._linear = fit.forms[None, :, :own, -1].copy()
        self._precision = fit.forms[None, :, :own, :own].copy()
        self._cell_squares = fit.forms[:, -1, -1].copy()
        self._cell_freedom = fit.freedom
        self._squares, self._freedom = found.sums[NOISE_SUMS].copy()
        if pooled.settled:
            self._count = pooled.noise.effective_freedom(self._freedom)
            self._scaled = self._count * self._squares / np.maximum(self._freedom, 1)
        else:
            self._count = fit.cells + self._freedom * ~found.of_cells
            self._scaled = pooled.noise.mean * self._cell_squares + self._squares * ~found.of_cells
        self.governed[NOISE.name] = self._count

    @cached_property
    def noise_variances(self) -> Array:
        return self.pooled.noise.variances(self._squares, self._freedom)

    def _factor(self, shared: Shared) -> float:
        """The noise precision, over that at which the cells were weighted."""
        return 1.0 if self.pooled.settled else shared["noise_precision"] * self.pooled.noise.mean

    def messages(self, shared: Shared, thetas: Array, priors: Priors) -> Quadratic:
        noise = shared["noise_precision"]
        constant = 0.5 * (self._count * math.log(noise / (2 * math.pi)) - noise * self._scaled)[None]
        if self.pooled.settled:
            return Quadratic(constant - 0.5 * self._cell_squares, self._linear, self._precision)
        factor = self._factor(shared)
        return Quadratic(constant, factor * self._linear, factor * self._precision)

    def scale(self) -> Scale:
        return Scale(self.pooled.unexplained)

    def misfit(self, shared: Shared, thetas: Array, priors: Priors, membership: Array) -> tuple[Array, Array]:
        return shared["noise_precision"] * self._squares, self._freedom

    def forms(self, shared: Shared, messages: Quadratic, membership: Array, priors: Priors) -> Forms:
        origin, forms = equal_noise_forms(self._table, self._study.kept, self.pooled)
        return Forms(origin, forms * self._factor(shared))

    def kept_cells(self) -> tuple[Ragged, Array]:
        return self._study.summaries["cells"], self._study.kept

    def _visit_sd(self) -> float:
        """Of a typical class's level."""
        slots = self._study.summaries["slots"]
        levels = np.concatenate(
            [slots[i][0, slots[i][1] > 0] for i in np.flatnonzero(~self._table.single)[:_EXAMPLES]]
        )
        variances = self.pooled.variances
        return math.sqrt(
            variances[COMMON] + np.where(levels >= CLASS, variances[levels.astype(int)], 0).mean()
        )

    def findings(self, shared: Shared) -> Findings:
        pooled = self.pooled
        variation = pooled.noise.percentiles() if pooled.settled else {}
        if len(pooled.variances):
            variation["visit_sd"] = self._visit_sd() / math.sqrt(self._factor(shared))
        noise_sd = np.sqrt(self.noise_variances) if pooled.noise.weight else None
        return self._study.findings(self._table.mean_rows, noise_sd, variation)

    def _spans_visits(self, subjects: Array) -> bool:
        """Whether some coefficient acts at several of a subject's visits, as a trend does."""
        rows = self._table.mean_rows(subjects)[:, : self._table.own]
        return bool((np.count_nonzero(rows, axis=0) > len(subjects)).any())

    def warnings(self, shared: Shared) -> list[str]:
        return self._study.warnings() + self._design_warnings()

    def _design_warnings(self) -> list[str]:
        """Where the design leaves the cells no residual."""
        table = self._table
        lone = self._all_of_cells
        if self._cell_freedom.any():
            return []
        if lone and table.own:
            return [
                f"{SATURATED}; the effects hold, but for the rest give a formula with fewer columns, such as "
                '"1 + time" or "1"'
            ]
        visits = table.visits.counted(self._study.kept)
        if table.own == visits.max() > 1 and self._spans_visits(np.flatnonzero(visits > 1)[:_EXAMPLES]):
            return [
                "no subject has more visits than coefficients, so the shift of a single visit cannot be told "
                "from a trend; the effects hold, but each subject's own coefficients include those shifts"
            ]
        return []
