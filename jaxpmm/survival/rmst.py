"""The restricted mean survival time of the observed or the completed times."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..core.aliases import Label
from ..core.keywords import guarded
from ..data.trial import Trial
from ..errors import SpecificationError, check_number, show, warn
from ..imputation.imputations import Imputations
from ..imputation.moves import DeltaLike
from ..inference.choosing import verb_of
from ..inference.estimates import Estimates
from ..kernels import survival_curves as kernel
from ..kernels.arrays import Array
from ..kernels.risk_sets import Sample, completed, risk_sets
from ..models.formula.terms import Contrasts, comparisons_of, describe_comparisons
from ..names import register
from ..results.result import Result
from ..results.terms import OPPOSITE, Term
from ..runtime.compiling import compiled
from ..text.literature import ROYSTON
from ..text.notes import Note, combined
from .analysis import OfImputations, OfObserved, SurvivalAnalysis, Times, doubt_unit, run_either
from .arrays import row_count, sample_of
from .fitting import FLOATS_A_ROW
from .trial import TimeToEvent

RESTRICTED_MEAN = "restricted mean"
DIFFERENCE = "restricted mean difference"


class RmstInputs(NamedTuple):
    sample: Sample  # whose strata are the arms
    tau: Float[Array, ""]
    arms: int


class RestrictedMeans(NamedTuple):
    mean: Array
    variance: Array
    known_until: Array


@compiled
def rmst_chunk(shared: RmstInputs, values: jax.Array, weights: jax.Array | None) -> RestrictedMeans:
    """Compute the restricted means, by data set and arm."""

    def one(cells: jax.Array, resampled: jax.Array | None) -> RestrictedMeans:
        sample = completed(shared.sample, cells)
        curves = kernel.kaplan_meier(sample, risk_sets(sample, resampled), jnp.arange(shared.arms))
        mean, variance = kernel.restricted_mean(curves, shared.tau)
        return RestrictedMeans(mean=mean, variance=variance, known_until=kernel.known_until(curves))

    return jax.vmap(one)(values, weights)


@dataclass(frozen=True, kw_only=True)
class Rmst(SurvivalAnalysis):
    """`rmst` describes the options."""

    terms: ClassVar[Mapping[str, Term]] = {
        RESTRICTED_MEAN: Term("Restricted mean", per_arm=True, scale="time"),
        DIFFERENCE: Term("Difference in restricted means", scale="time"),
    }

    tau: float
    contrasts: Contrasts = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("tau", self.tau, above=0)

    def better_side(self, trial: Trial, term: Term) -> str | None:
        return OPPOSITE[trial.better]  # a lower hazard is a longer time

    def compared(self, trial: Trial) -> list[Label]:
        return comparisons_of(trial, self.contrasts).labels

    def check_trial(self, trial: TimeToEvent) -> None:
        super().check_trial(trial)
        self.compared(trial)
        if not (trial.event & (trial.time < self.tau)).any():
            raise SpecificationError(f"No event comes before tau = {self.tau:g}. Give it in the unit of the times.")
        doubt_unit(trial, self.tau, "tau")
        if abs(self.margin) >= self.tau:
            warn(
                f"The margin is {self.margin:g}, but no two restricted means can differ by more than tau = "
                f"{self.tau:g}. Give it in the unit of {show(trial.roles.outcome)}."
            )
        for code, arm in enumerate(trial.arms):
            own = trial.arm == code
            longest = trial.latest[own].max()
            stays_above_zero = (own & (trial.latest == longest) & ~trial.event & ~trial.imputable[:, 0]).any()
            if self.tau > longest and stays_above_zero:
                raise SpecificationError(
                    f"Nobody in arm {show(arm)} is followed past {longest:g}, so its curve is not known up to "
                    f"tau = {self.tau:g}. Lower tau."
                )

    def analyse(self, data: Times) -> Estimates:
        trial = data.trial
        arms = len(trial.arms)
        shared = RmstInputs(sample=sample_of(trial, trial.arm), tau=np.asarray(self.tau, float), arms=arms)
        means = data.map(rmst_chunk, shared, FLOATS_A_ROW * row_count(trial))
        for arm, known_until in zip(trial.arms, np.asarray(means.known_until).T):
            problem = f"The curve of arm {show(arm)} ends before tau = {self.tau:g}"
            data.refuse(known_until < self.tau, problem, f"Lower tau to {known_until.min():g} or less.")

        comparisons = comparisons_of(trial, self.contrasts)
        # An arm with no event before tau has the mean tau, with no variance and so no row of its own.
        varies = np.asarray(np.any(means.variance, 0))
        shown = [arm for arm, has_variance in zip(trial.arms, varies) if has_variance]
        rows = np.vstack([np.eye(arms)[varies], comparisons.weights])
        variances = np.asarray(means.variance) @ (rows**2).T
        for label, own in zip(comparisons.labels, variances[:, len(shown) :].T):
            data.refuse(
                np.full(len(own), not own.any()), f"The difference for {show(label)} has no variance", "Raise tau."
            )
        area = Note(
            f"area under each arm's Kaplan-Meier curve of {trial.roles.outcome} up to {self.tau:g}",
            f"{data.were} summarised by the restricted mean event-free time up to time {self.tau:g}, which is the area "
            f"under each arm's Kaplan-Meier curve ({ROYSTON}). The arms were compared by its difference, with no "
            "adjustment for covariates.",
            cites=[ROYSTON],
        )
        parts: list[str] = [area, describe_comparisons(trial, self.contrasts)]
        for arm, mean in zip(trial.arms, np.asarray(means.mean)[0]):
            if arm not in shown:
                parts.append(f"the restricted mean of {show(arm)} is {mean:g}, with no variance")
        return Estimates(
            title=f"Restricted mean of {trial.roles.outcome} up to {self.tau:g}",
            words=combined(*parts),
            labels={
                "term": [RESTRICTED_MEAN] * len(shown) + [DIFFERENCE] * len(comparisons.labels),
                "arm": [*shown, *comparisons.labels],
            },
            estimates=np.asarray(means.mean) @ rows.T,
            variances=variances,
            within_covariance=rows * np.mean(means.variance, 0) @ rows.T,
        )


@register("rmst")
@dataclass(frozen=True, kw_only=True)
class ImputedRmst(Rmst, OfImputations):
    """`rmst` describes the options."""


@register("rmst")
@dataclass(frozen=True, kw_only=True)
class ObservedRmst(Rmst, OfObserved):
    """`rmst` describes the options."""


@verb_of(ImputedRmst)
@guarded
def rmst(
    trial: Trial | Imputations,
    delta: DeltaLike = None,
    *,
    tau: float,
    contrasts: Contrasts = None,
    level: float = 0.95,
    alternative: str = "two-sided",
    margin: float = 0.0,
) -> Result:
    """Estimate the restricted mean survival time in each arm: of the observed times, or of every completed data set,
    pooled.

    Args:
        trial: A `TimeToEvent`, or its imputations from `impute`.
        delta: For imputations: a `Delta` or `VaryingDelta`, or a list of them. A shift is in the log hazard.
        tau: The time up to which the Kaplan-Meier curves are integrated. Every arm must be followed that long.
        contrasts: More comparisons, as in {"High - Low": {"High": 1, "Low": -1}}.
        level: The confidence level.
        alternative: "two-sided", "less" or "greater" (the arm is free of the event for longer).
        margin: What the differences are tested against, in the unit of time.

    Returns:
        A result with each arm's "restricted mean", and its "restricted mean difference" from the reference.

    Example:
        >>> import pandas as pd
        >>> data = pd.DataFrame({"id": range(40), "arm": ["A", "B"] * 20, "day": range(1, 41), "died": 1})
        >>> trial = pmm.TimeToEvent.from_table(data, subject="id", arm="arm", reference="A", time="day", event="died")
        >>> print(f"{pmm.rmst(trial, tau=40).contrast().estimate:.2f}")
        1.00
    """
    return run_either(ImputedRmst, ObservedRmst, **locals())
