"""Cox regression of the observed or the completed times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from ..core.aliases import Label, Labels
from ..core.keywords import guarded
from ..data.trial import Trial
from ..errors import SpecificationError, check_choice, quiet
from ..imputation.imputations import Imputations
from ..imputation.moves import DeltaLike
from ..inference.choosing import verb_of
from ..inference.congenial import ModelTerm
from ..inference.data_sets import DataSets
from ..inference.estimates import Estimates
from ..inference.odds import ZERO_SUM
from ..inference.stratified import strata_of, stratified_by
from ..kernels import hazards
from ..kernels.arrays import Array
from ..kernels.hazards import Maximum
from ..kernels.risk_sets import Sample, completed, risk_sets
from ..kernels.separation import Levels
from ..models.formula.terms import (
    Adjust,
    Comparisons,
    Contrasts,
    analysis_formula,
    comparisons_of,
    covariates,
    describe_comparisons,
)
from ..names import register
from ..results.columns import table_of
from ..results.hypothesis import Hypothesis
from ..results.result import Result, extended
from ..results.terms import Term
from ..runtime.compiling import compiled
from ..text.literature import COX
from ..text.notes import Note, short_only
from .analysis import OfImputations, OfObserved, SurvivalAnalysis, Times, run_either
from .arrays import (
    COARSE,
    FINE,
    NO_MAXIMUM,
    Columns,
    by_row,
    check_events,
    check_strata,
    columns_of,
    sample_of,
    strata_terms,
)
from .fitting import workspace_of
from .trial import TimeToEvent, timed

LOG_HAZARD_RATIO = "log hazard ratio"
TIES = {"efron": "Efron's", "breslow": "Breslow's"}
WHAT = "Cox regression"


class CoxInputs(NamedTuple):
    sample: Sample
    x: Float[Array, "P rows"]
    start: Float[Array, " P"]
    tolerance: Float[Array, ""]
    efron: bool
    levels: Levels | None


@compiled
def cox_chunk(shared: CoxInputs, values: jax.Array, weights: jax.Array | None) -> Maximum:
    def one(cells: jax.Array, resampled: jax.Array | None) -> Maximum:
        sample = completed(shared.sample, cells)
        sets = risk_sets(sample, resampled)
        # The sets have a row for each time that a subject was drawn.
        events = jnp.zeros(len(sets.event)).at[sets.subject].add(sets.event)
        limit = hazards.limit_of(shared.levels, events, None)
        return hazards.cox(shared.x, sets, shared.efron, shared.start, shared.tolerance, limit)

    return jax.vmap(one)(values, weights)


@dataclass(frozen=True, kw_only=True)
class Cox(SurvivalAnalysis):
    """`cox` describes the options."""

    terms: ClassVar[Mapping[str, Term]] = {LOG_HAZARD_RATIO: Term("Log hazard ratio", scale="log hazard")}

    adjust: Adjust = None
    strata: Labels = None
    ties: str = "efron"
    contrasts: Contrasts = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("ties", self.ties, TIES)

    def compared(self, trial: Trial) -> list[Label]:
        return self._comparisons(trial).labels

    def _comparisons(self, trial: Trial) -> Comparisons:
        comparisons = comparisons_of(trial, self.contrasts)
        if (np.abs(comparisons.weights.sum(1)) > ZERO_SUM).any():
            raise SpecificationError("A hazard ratio compares arms, so a contrast's weights must sum to 0.")
        return comparisons

    def covariate_terms(self, trial: Trial) -> Sequence[ModelTerm]:
        formula, _ = analysis_formula(trial, self.adjust)
        return [*formula.terms, *strata_terms(self.strata)]

    def check_trial(self, trial: TimeToEvent) -> None:
        super().check_trial(trial)
        self._comparisons(trial)
        self.columns(trial)
        check_strata(trial, self.strata)

    def columns(self, trial: TimeToEvent) -> Columns:
        return columns_of(trial, covariates(trial, self.adjust).matrix, strata_of(trial, self.strata).code, WHAT)

    def fit(self, data: Times, columns: Columns) -> Maximum:
        """Return each data set's maximum. Those of completed data are searched for from that of the observed data."""
        trial = data.trial
        x = by_row(trial, columns.of())
        separable = columns.separable(trial)
        shared = CoxInputs(
            sample=sample_of(trial, strata_of(trial, self.strata).code),
            x=x,
            start=np.zeros(len(x)),
            tolerance=np.asarray(FINE),
            efron=self.ties == "efron",
            levels=separable.levels(x.shape[1]),
        )
        fit = DataSets(trial).map(cox_chunk, shared, workspace_of(x))
        if data.imputed is not None:
            start = fit.coef[0] if fit.converged[0] else shared.start
            fit = data.map(cox_chunk, shared._replace(start=start, tolerance=np.asarray(COARSE)), workspace_of(x))
        data.refuse(~np.asarray(fit.converged), f"The {WHAT} has no finite estimate", NO_MAXIMUM)
        if data.imputed is not None:  # of the observed data, `check` has warned
            separable.warn(f"the {WHAT}", np.asarray(fit.apart))
        return fit

    def analyse(self, data: Times) -> Estimates:
        columns = self.columns(data.trial)
        return self.hazard_ratios(data, columns, self.fit(data, columns))

    def hazard_ratios(self, data: Times, columns: Columns, fit: Maximum) -> Estimates:
        """Estimate the log hazard ratios.

        Where the arm interacts with a covariate, its log hazard ratio is averaged over the trial's subjects.
        """
        trial = data.trial
        comparisons = self._comparisons(trial)
        rows = comparisons.weights @ np.stack([columns.of(arm).mean(0) for arm in range(len(trial.arms))])
        whitened = np.asarray(fit.root) @ rows.T
        _, formula = analysis_formula(trial, self.adjust)
        ties = TIES[self.ties]
        prose = (
            f"{data.were} analysed by proportional hazards regression ({COX}), with terms for "
            f"{columns.matrix.term_words(trial)}{stratified_by(trial, self.strata)}. Ties were handled by {ties} "
            "method, and the arms were compared by the hazard ratio."
        )
        parts: list[str] = [Note(f"{WHAT} of {trial.roles.outcome} on {formula}, with {ties} ties", prose, cites=[COX])]
        if strata := strata_of(trial, self.strata).columns:
            parts.append(short_only(f"stratified by {', '.join(strata)}"))
        parts.append(describe_comparisons(trial, self.contrasts))
        parts.append(columns.separable(trial).describe(np.asarray(fit.apart)))
        if any(len(column) > 1 and part.variable.role == "arm" for column in columns.matrix.columns for part in column):
            parts.append("log hazard ratios are averaged over the subjects' covariates")
        return Estimates(
            title=f"{WHAT} of {trial.roles.outcome}",
            words=columns.matrix.described(*parts),
            labels={"term": [LOG_HAZARD_RATIO] * len(rows), "arm": comparisons.labels},
            estimates=np.asarray(fit.coef) @ rows.T,
            variances=np.sum(whitened**2, 1),
            within_covariance=np.einsum("mpi,mpj->ij", whitened, whitened) / len(whitened),
        )


@dataclass(frozen=True, eq=False, repr=False)
class CoxResult(Result):
    """The result of `cox` on the observed data, with the fit behind it.

    Attributes:
        loglik: The maximum of the log partial likelihood.
    """

    loglik: float = field(kw_only=True)
    _coefficients: pd.DataFrame = field(kw_only=True)

    def coefficients(self) -> pd.DataFrame:
        """Return the coefficients of the log hazard.

        Returns:
            A row for each, with a two-sided test of zero. One that a level with no event makes infinite has no row.
        """
        return self._coefficients.copy()


@register("cox")
@dataclass(frozen=True, kw_only=True)
class ImputedCox(Cox, OfImputations):
    """`cox` describes the options."""


@register("cox")
@dataclass(frozen=True, kw_only=True)
class ObservedCox(Cox, OfObserved):
    """`cox` describes the options."""

    def check_trial(self, trial: TimeToEvent) -> None:
        check_events(trial, WHAT, in_each_arm=True)
        super().check_trial(trial)
        with quiet():  # the formula's warnings have just been given
            separable = self.columns(trial).separable(trial)
        separable.warn(f"the {WHAT}", separable.without(trial.event))

    def run(self, trial: Trial) -> CoxResult:
        self.check(trial)
        data = DataSets(timed(trial))
        columns = self.columns(data.trial)
        fit = self.fit(data, columns)
        result = self.tested(trial, self.hazard_ratios(data, columns, fit))
        coef = columns.transform @ np.asarray(fit.coef[0])
        se = np.linalg.norm(fit.root[0] @ columns.transform.T, axis=0)
        tests = Hypothesis(level=self.level).test(coef, se, np.full(len(se), np.inf), np.zeros(len(se)))
        finite = columns.separable(data.trial).determined(columns.transform, np.asarray(fit.apart[0]))
        coefficients = table_of([{"term": columns.matrix.names, **tests}])[finite].reset_index(drop=True)
        return extended(result, CoxResult, loglik=float(fit.loglik[0]), _coefficients=coefficients)


@verb_of(ImputedCox)
@guarded
def cox(
    trial: Trial | Imputations,
    adjust: Adjust = None,
    delta: DeltaLike = None,
    *,
    strata: Labels = None,
    ties: str = "efron",
    contrasts: Contrasts = None,
    level: float = 0.95,
    alternative: str = "two-sided",
    margin: float = 0.0,
) -> Result:
    """Fit a Cox regression on the arm and covariates: of the observed times, or of every completed data set, pooled.

    Args:
        trial: A `TimeToEvent`, or its imputations from `impute`.
        adjust: The covariates, as a formula or a list of columns. The default is none.
        delta: For imputations: a `Delta` or `VaryingDelta`, or a list of them. A shift is in the log hazard.
        strata: The column or columns whose levels each have their own baseline hazard.
        ties: "efron", as R has by default, or "breslow", as SAS has.
        contrasts: More comparisons, as in {"High - Low": {"High": 1, "Low": -1}}.
        level: The confidence level.
        alternative: "two-sided", "less" or "greater".
        margin: What the log hazard ratio is tested against, such as log(1.3).

    Returns:
        A result with each arm's "log hazard ratio" against the reference. `ratios()` gives hazard ratios. That of a
        trial also has `loglik` and `coefficients()`.

    Example:
        >>> import pandas as pd
        >>> data = pd.DataFrame({"id": range(40), "arm": ["A", "B"] * 20, "day": range(1, 41)})
        >>> data["died"] = (data.arm == "A") | (data.id % 4 == 1)
        >>> roles = dict(subject="id", arm="arm", reference="A", time="day", event="died")
        >>> trial = pmm.TimeToEvent.from_table(data, **roles, impute=True, planned=40)
        >>> imputed = pmm.impute(pmm.fit(trial, method=pmm.Bayes(200)), "J2R")
        >>> bool(pmm.cox(trial).contrast().estimate < pmm.cox(imputed).contrast().estimate < 0)
        True
    """
    return run_either(ImputedCox, ObservedCox, **locals())
