"""What the default models with fields have in common: each subject is anchored at its own noise level."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ovb.base._types import Array
from ovb.fields._layout import field_of
from ovb.fields._work import Leeway
from ovb.models._anchored import AnchoredLikelihood
from ovb.models._context import Context
from ovb.models._evidence import Messages
from ovb.models._field_model import FieldModel
from ovb.models._parameters import FIELD_PARAMETERS, MAX_RHO_COORDINATE, NOISE, TAU, Shared
from ovb.models._pooled import Pooled
from ovb.models._priors import Priors
from ovb.models._summaries import Summaries, Summary
from ovb.models._texture import LEAST_NOISE, field_start, neighbour_moments, roughness
from ovb.models.visits._cell_evidence import CellEvidence
from ovb.models.visits._cells import Cells, cells_of
from ovb.models.visits._levelled import LevelledModel
from ovb.models.visits._pooling import NOISE_SUMS
from ovb.study._subject import Subject

_NOISE = FIELD_PARAMETERS.index(NOISE)
_GRID = 0.25  # in the log variance. Subjects anchored at one point of it share their work.
_TRUSTED_DEGREES = 100  # where the subjects so far have had equal noise, the next may still differ


def own_anchor(context: Context, squares: float, freedom: float) -> Shared:
    """The context's anchor, at the noise level that a subject with these sums will be given, or near it."""
    pooled = context.pooled
    if pooled is not None and not pooled.settled:
        return context.shared
    centre = pooled.noise.mean if pooled else 1 / context.shared["noise_precision"]
    if pooled and (pooled.noise.weight or context.with_bound):
        variance = float(pooled.noise.variances(np.array(squares), np.array(freedom)))
    else:
        variance = (_TRUSTED_DEGREES * centre + squares) / (_TRUSTED_DEGREES + freedom)
    if not context.with_bound:
        variance = centre * math.exp(_GRID * round(math.log(variance / centre) / _GRID))
    return context.shared.with_values(noise_precision=1 / variance)


def with_roughness(summary: Summary, subject: Subject, cells: Cells) -> Summary:
    """Only a subject whose visits do not show its noise needs it."""
    known = summary["residuals"][NOISE_SUMS, 1] > 0
    return summary | {"roughness": np.nan if known else roughness(field_of(subject.graph), cells.rest)}


class FieldEvidence(CellEvidence):
    """The cells' likelihood, times the anchored one of what they leave."""

    def __init__(self, summaries: Summaries, pooled: Pooled, *, exact_in_tau: bool = False) -> None:
        super().__init__(summaries, pooled)
        held, sound = -np.log(self.noise_variances) if pooled.settled else None, self._sound
        self._field = AnchoredLikelihood(summaries, exact_in_tau=exact_in_tau, noise=held, used=sound)
        self.governed[TAU.name] = summaries["field_values"] * sound
        if not pooled.settled:
            self.governed[NOISE.name] = self.observations * sound
            rough = summaries["roughness"][sound & (summaries["roughness"] > 0)]
            self.ceilings = {NOISE.name: 1 / (LEAST_NOISE * float(np.median(rough)))} if len(rough) else {}
        self.solved, self.exact = summaries["solved"], bool(summaries["exact"].all())

    def messages(self, shared: Shared, thetas: Array, priors: Priors) -> Messages:
        cells = super().messages(shared, thetas, priors)
        return cells._replace(constant=cells.constant + self._field(shared))

    def misfit(self, shared: Shared, thetas: Array, priors: Priors, membership: Array) -> tuple[Array, Array]:
        if self.pooled.settled:
            return super().misfit(shared, thetas, priors, membership)
        return self._field.misfits(shared), self._summaries["freedom"] * self._sound

    def information(self) -> Array:
        total = self._field.information()
        if self.pooled.settled:
            total[_NOISE], total[:, _NOISE] = 0, 0
        total[_NOISE, _NOISE] += self._freedom.sum() / 2
        return total

    def coupling(self, discounts: Array) -> Array | None:
        """A subject's noise level leans on the population's, as far as its own visits do not show it."""
        if not self.pooled.settled:
            return None
        total = np.zeros((len(FIELD_PARAMETERS),) * 2)
        total[:, _NOISE] = self._field.information(
            discounts / (1 + self.pooled.noise.weight * self._freedom)
        )[_NOISE]
        total[_NOISE] = 0
        return total

    def stretched(self, shared: Shared, discounts: Array) -> bool:
        return self._field.stretched(shared, discounts * self.observations)

    def warnings(self, shared: Shared) -> list[str]:
        found = super().warnings(shared)
        if shared[NOISE.name] >= 0.999 * self.ceilings.get(NOISE.name, np.inf):
            found.append(
                "the noise cannot be told from the field: the images are smooth, and have too few visits to "
                "show it. Its variance is set to a hundredth of that between neighbours. Effects and "
                "clusters hold; to estimate the noise, give repeated visits or unsmoothed images"
            )
        if not self._summaries["freedom"].any():
            found.append(
                "the design has a coefficient for every location, which leaves nothing to tell tau and rho; "
                "for a mean that all subjects share at each location, use common_space"
            )
        return found


class LevelledFieldModel(LevelledModel, FieldModel):
    def first_look(self, subject: Subject, context: Context) -> tuple[tuple[float, float], Array, int]:
        cells = context.kept(cells_of, subject)
        return (
            self.noise_sums(subject, cells)[0],
            neighbour_moments(subject, cells.rest),
            cells.rest.locations,
        )

    def first_anchor(self, subjects: Sequence[Subject], looks: Sequence[Any]) -> Shared:
        sums, moments, locations = zip(*looks, strict=True)
        own = [squares / freedom for squares, freedom in sums if freedom]
        found = field_start(moments, sum(locations), float(np.median(own)) if own else 0.0)
        return Shared.of(self.parameters, found) if found else super().first_anchor(subjects, looks)

    def leeway(self, summaries: Summaries, shared: Shared, pooled: Pooled | None) -> Leeway:
        own = summaries["anchor"][:, _NOISE] if pooled and pooled.settled else None
        likelihood = AnchoredLikelihood(summaries, exact_in_tau=self.has_walks, noise=own)
        noise = shared[NOISE.name] if own is None else math.exp(np.median(own))
        return Leeway.of(
            likelihood.scores(shared)[:, 1:],
            likelihood.fisher().diagonal()[1:] / len(summaries),
            math.inf if self.has_walks else shared[TAU.name] / noise,
            at_limit=shared.coordinates[-1] > MAX_RHO_COORDINATE - 0.01,
        )
