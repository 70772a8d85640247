"""The log-rank test of the observed or the completed times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc

from ..core.aliases import Labels
from ..core.keywords import guarded
from ..data.trial import Trial
from ..data.wording import arm_name
from ..errors import SpecificationError, show
from ..imputation.imputations import Imputations
from ..imputation.moves import DeltaLike
from ..inference.choosing import verb_of
from ..inference.congenial import ModelTerm
from ..inference.estimates import Estimates
from ..inference.stratified import strata_of, stratified_by
from ..kernels import survival_curves as kernel
from ..kernels.arrays import Array
from ..kernels.linalg import take
from ..kernels.risk_sets import Sample, completed, risk_sets
from ..names import register
from ..results.result import Result
from ..results.terms import Term
from ..runtime.compiling import compiled
from ..text.notes import Note, combined, short_only
from .analysis import OfImputations, OfObserved, SurvivalAnalysis, Times, run_either
from .arrays import by_row, check_events, check_strata, sample_of, strata_terms
from .fitting import workspace_of
from .trial import TimeToEvent

LOG_RANK = "log-rank test"
NO_VARIANCE = 1e-9  # a variance of a number of events that is below this is rounding error


class LogRankInputs(NamedTuple):
    sample: Sample
    member: Float[Array, "tests arms rows"]  # 1 where a subject is in one of the arms that a test compares


@compiled
def log_rank_chunk(shared: LogRankInputs, values: jax.Array, weights: jax.Array | None) -> kernel.LogRank:
    """Compute the log-rank statistics, by data set and test."""

    def one(cells: jax.Array, resampled: jax.Array | None) -> kernel.LogRank:
        sets = risk_sets(completed(shared.sample, cells), resampled)
        return jax.vmap(kernel.log_rank, (None, 0))(sets, take(shared.member, sets.subject, axis=2))

    return jax.vmap(one)(values, weights)


@dataclass(frozen=True, kw_only=True)
class LogRank(SurvivalAnalysis):
    """`logrank` describes the options."""

    terms: ClassVar[Mapping[str, Term]] = {LOG_RANK: Term("Log-rank test (z)", scale="standard normal")}

    strata: Labels = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.margin:
            raise SpecificationError("The log-rank test is of no difference, and takes no margin. Use cox() for one.")

    def covariate_terms(self, trial: Trial) -> Sequence[ModelTerm]:
        return strata_terms(self.strata)

    def check_trial(self, trial: TimeToEvent) -> None:
        super().check_trial(trial)
        check_events(trial, LOG_RANK, in_each_arm=False)
        check_strata(trial, self.strata)

    def analyse(self, data: Times) -> Estimates:
        trial = data.trial
        strata = strata_of(trial, self.strata)
        sample = sample_of(trial, strata.code)
        member = by_row(trial, np.eye(len(trial.arms))[trial.arm])
        pairs = np.stack([member[[arm, 0]] for arm in range(1, len(trial.arms))])
        tests = data.map(log_rank_chunk, LogRankInputs(sample=sample, member=pairs), workspace_of(member))
        variance = np.asarray(tests.covariance)[..., 0, 0]
        for arm, own in zip(trial.arms[1:], variance.T):
            data.refuse(
                ~(own > NO_VARIANCE),
                f"The {LOG_RANK} of arm {show(arm)} is undefined",
                "It needs an event while both arms have subjects at risk in one stratum.",
            )
        z = np.asarray(tests.excess)[..., 0] / np.sqrt(variance)

        words = combined(
            Note(
                f"{LOG_RANK} of {trial.roles.outcome}, on the subjects of each arm and {show(trial.reference)}",
                f"{data.were} analysed by the log-rank test of each arm against {arm_name(trial, 0)}"
                f"{stratified_by(trial, self.strata)}.",
            ),
            short_only(f"stratified by {', '.join(strata.columns)}" if strata.columns else ""),
            Note(
                "z is below 0 if the arm has fewer events than expected",
                "A negative statistic means fewer events than expected in that arm.",
            ),
        )
        has_overall_test = data.imputed is None and len(trial.arms) > 2
        return Estimates(
            title=f"Log-rank test of {trial.roles.outcome}",
            words=words,
            labels={"term": [LOG_RANK] * len(pairs), "arm": trial.arms[1:]},
            estimates=z,
            variances=np.ones_like(z),
            within_covariance=_dunnett(trial),
            columns=_overall(data, LogRankInputs(sample=sample, member=member[None])) if has_overall_test else {},
        )


def _dunnett(trial: TimeToEvent) -> Float[np.ndarray, "tests tests"]:
    """Return the correlations that the shared reference gives the tests, when no arm differs in its events or
    censoring."""
    reference, *others = np.bincount(trial.arm)
    loading = np.sqrt(np.array(others) / (np.array(others) + reference))
    return np.outer(loading, loading) + np.diag(1 - loading**2)


def _overall(data: Times, shared: LogRankInputs) -> dict[str, np.ndarray]:
    """Return the chi-square that no arm differs from another, in every row."""
    tests = data.map(log_rank_chunk, shared, 0)
    excess = np.asarray(tests.excess)[0, 0, 1:]
    chi_square = excess @ np.linalg.solve(np.asarray(tests.covariance)[0, 0, 1:, 1:], excess)
    every_row = np.ones(len(excess))
    return {"overall_chisq": chi_square * every_row, "overall_p": chdtrc(len(excess), chi_square) * every_row}


@register("logrank")
@dataclass(frozen=True, kw_only=True)
class ImputedLogRank(LogRank, OfImputations):
    """`logrank` describes the options."""


@register("logrank")
@dataclass(frozen=True, kw_only=True)
class ObservedLogRank(LogRank, OfObserved):
    """`logrank` describes the options."""


@verb_of(ImputedLogRank)
@guarded
def logrank(
    trial: Trial | Imputations,
    strata: Labels = None,
    delta: DeltaLike = None,
    *,
    level: float = 0.95,
    alternative: str = "two-sided",
) -> Result:
    """Run the log-rank test of each arm against the reference: of the observed times, or of every completed data set.

    Args:
        trial: A `TimeToEvent`, or its imputations from `impute`.
        strata: The column or columns within whose levels subjects are compared.
        delta: For imputations: a `Delta` or `VaryingDelta`, or a list of them. A shift is in the log hazard.
        level: The confidence level.
        alternative: "two-sided", "less" (the arm has the lower hazard) or "greater".

    Returns:
        A result whose "log-rank test" is z, the signed root of the chi-square. That of a trial with three arms or
        more has the test of them all in the columns `overall_chisq` and `overall_p`.

    Example:
        >>> import pandas as pd
        >>> data = pd.DataFrame({"id": range(40), "arm": ["A", "B"] * 20, "day": range(1, 41)})
        >>> data["died"] = (data.arm == "A") | (data.id % 4 == 1)
        >>> trial = pmm.TimeToEvent.from_table(data, subject="id", arm="arm", reference="A", time="day", event="died")
        >>> bool(pmm.logrank(trial).contrast().estimate < 0)
        True
    """
    return run_either(ImputedLogRank, ObservedLogRank, **locals())
