"""The mixed model for repeated measures."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pandas as pd

from ..core.aliases import Label
from ..core.keywords import guarded
from ..data.trial import Trial
from ..errors import SpecificationError, check_choice, check_type
from ..imputation.handlings import StrategyLike
from ..imputation.imputations import Imputations
from ..imputation.listing import Listing
from ..imputation.listing_notes import UNIMPUTED, describe_estimand
from ..imputation.moves import DeltaLike
from ..imputation.reconciling import reconcile
from ..inference.base import check_trial
from ..inference.choosing import make, options_besides, verb_of
from ..inference.data_sets import tested
from ..inference.estimates import OBSERVED, Estimates, at_each_visit
from ..models.formula.terms import Contrasts, describe_comparisons
from ..models.model import Model
from ..models.normal.design import Design
from ..models.visits import VisitLike, timepoints
from ..names import register
from ..results import lsmeans
from ..results.columns import table_of
from ..results.hypothesis import Hypothesis
from ..results.result import Result, extended
from ..results.terms import Term
from ..text.notes import combined, prose_only
from .imputed import ImputedMmrm
from .mixed_model import MixedModel, MixedModelAnalysis, averaging, combinations, describe_fit, describe_variance

SATTERTHWAITE = "Satterthwaite's degrees of freedom"


@dataclass(frozen=True, eq=False, repr=False)
class MMRM(Result):
    """The result of `mmrm`: LS means and contrasts, with the fit behind them.

    Attributes:
        structure: The covariance structure that was used.
        loglik: The maximum of the likelihood, restricted under REML.
        aic: Akaike's criterion. As in SAS, the coefficients count as parameters under ML alone.
        bic: Schwarz's criterion, whose sample size is the number of subjects fitted.
    """

    _fitted: MixedModel = field(kw_only=True)
    _level: float = field(kw_only=True)

    @property
    def structure(self) -> str:
        return self._fitted.estimate.code

    @property
    def loglik(self) -> float:
        return self._fitted.loglik

    @property
    def aic(self) -> float:
        return self._fitted.aic

    @property
    def bic(self) -> float:
        return self._fitted.bic

    def coefficients(self) -> pd.DataFrame:
        """Return the coefficients of the model's mean.

        Returns:
            A row for each, with a two-sided test of zero.
        """
        names = self._fitted.design.matrix.names
        columns = self._fitted.test(np.eye(len(names)), Hypothesis(level=self._level), 0.0)
        return table_of([{"term": names, **columns}])

    def covariance(self, arm: Label = None) -> pd.DataFrame:
        """Return the estimated covariance between visits.

        Args:
            arm: Whose, if each arm has its own. The default is the reference.

        Returns:
            The matrix, labelled by visit.
        """
        design = self._fitted.design
        group = design.arm_group[design.trial.arm_position(arm)]
        matrix = design.scale**2 * self._fitted.estimate.fit.covariance[group]
        return pd.DataFrame(matrix, index=design.visits, columns=design.visits)


@register("mmrm")
@dataclass(frozen=True, kw_only=True)
class ObservedMmrm(MixedModelAnalysis):
    """`mmrm` describes the options."""

    terms: ClassVar[Mapping[str, Term]] = lsmeans.TERMS
    takes_sums: ClassVar[bool] = True

    weights: str = "subjects"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("weights", self.weights, lsmeans.AVERAGING)

    def _combinations(self, design: Design) -> np.ndarray:
        return combinations(design, timepoints(design.trial, self.visit), self.rows(design.trial), self.weights)

    def check_design(self, listing: Listing) -> None:
        """Refuse a model whose LS means and contrasts cannot be estimated from these outcomes."""
        self._combinations(self.design(listing))

    def check(self, trial: Trial) -> None:
        listing = self.account(trial)
        reconcile(listing)
        self.check_design(listing)

    def analyse(self, listing: Listing, data_were: str = OBSERVED) -> tuple[MixedModel, Estimates]:
        """Fit the model, and estimate the LS means and contrasts as one data set's."""
        trial = listing.trial
        rows = self.rows(trial)
        design = self.design(listing)
        weights = self._combinations(design)
        fitted = self.fit(design)
        words = combined(
            prose_only(describe_fit(fitted.estimate, data_were, self.reml)),
            averaging(self.weights),
            describe_comparisons(trial, self.contrasts),
            describe_variance(self.vcov, f", with {SATTERTHWAITE}"),
        )
        return fitted, Estimates(
            title=f"MMRM of {trial.roles.outcome}",
            words=words,
            labels=at_each_visit(rows.term, rows.arm, [point.label for point in timepoints(trial, self.visit)]),
            estimates=(weights @ fitted.coefficients)[None],
            variances=fitted.variance(weights)[None],
            complete_df=fitted.df(weights),
            within_covariance=fitted.covariance(weights),
            assumptions={
                "Estimand": describe_estimand(listing),
                "Assumption": UNIMPUTED,
                **fitted.notes(criteria=True),
            },
        )

    def run(self, trial: Trial) -> MMRM:
        check_trial(trial)
        listing = self.account(trial)
        reconcile(listing)
        fitted, estimates = self.analyse(listing)
        result = tested(self, listing, estimates, fitted.variance_note(SATTERTHWAITE))
        return extended(result, MMRM, _fitted=fitted, _level=self.level)


# Here, so that the two analyses of this name always enter the table together.
register("mmrm")(ImputedMmrm)


@verb_of(ImputedMmrm)
@guarded
def mmrm(
    trial: Trial | Imputations,
    model: Model | str | None = None,
    reml: bool = True,
    vcov: str = "model",
    *,
    visit: VisitLike = None,
    weights: str = "subjects",
    contrasts: Contrasts = None,
    after_event: bool = True,
    estimand: StrategyLike = None,
    level: float = 0.95,
    alternative: str = "two-sided",
    margin: float = 0.0,
    delta: DeltaLike = None,
    df: str = "barnard-rubin",
) -> MMRM | Result:
    """Return the mixed model for repeated measures: LS means and contrasts, with Satterthwaite's degrees of freedom.

    Of a trial, it is fitted to the observed outcomes, under MAR. Of imputations, it is fitted to every completed data
    set, and pooled.

    Args:
        trial: The trial, or the imputations from `impute`.
        model: A `Model`, or the formula of its mean. The default is `baseline*visit + arm*visit`.
        reml: True for REML, and False for maximum likelihood.
        vcov: The variance: "model", "kenward-roger" or "empirical".
        visit: The visit or visits to report, or an `Average` or `OverVisits`. The default is every visit.
        weights: How LS means average over the covariates: "subjects", "equal" or "proportional". The last two take
            covariates at their means over the outcomes fitted, as SAS and emmeans do.
        contrasts: More rows, as in {"High - Low": {"High": 1, "Low": -1}}.
        after_event: False leaves out the outcomes observed from an intercurrent event on.
        estimand: How events are handled, as in {"Rescue": Hypothetical(), "Death": Composite(0.5)}.
        level: The confidence level.
        alternative: "two-sided", "less" or "greater".
        margin: What the contrasts are tested against.
        delta: For imputations: a `Delta` or `VaryingDelta`, or a list of them, to apply first.
        df: For imputations: the degrees of freedom under Rubin's rules, "barnard-rubin" or "rubin".

    Returns:
        A result with the terms "lsmean" and "contrast". That of a trial is an `MMRM`, which also has the fit's
        coefficients, covariance and likelihood.

    Example:
        >>> result = pmm.mmrm(pmm.example_trial(), vcov="kenward-roger")
        >>> print(f"{result.contrast().estimate:.2f}")
        -2.76
        >>> imputed = pmm.impute(pmm.fit(pmm.example_trial(), seed=1), "J2R")
        >>> print(f"{pmm.mmrm(imputed, 'baseline + arm*visit').contrast().estimate:.0f}")
        -2
    """
    if not isinstance(trial, Imputations):
        check_type("The first argument", trial, Trial, "a Trial, or the imputations that impute() returns")
    options = options_besides(locals(), "trial", "delta", "df", "after_event", "estimand")
    if isinstance(trial, Imputations):
        if estimand is not None or after_event is not True:
            raise SpecificationError(
                "Imputations have their estimand already. Give it to fit(), as strategy= and after_event=."
            )
        return make(ImputedMmrm, {**options, "df": df}).run(trial, delta)
    if delta is not None or df != ImputedMmrm.df:
        raise SpecificationError("delta= and df= are for imputed data. Give mmrm() the imputations from impute().")
    return make(ObservedMmrm, {**options, "after_event": after_event, "estimand": estimand}).run(trial)
