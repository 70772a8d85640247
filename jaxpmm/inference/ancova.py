"""ANCOVA of every completed data set, at every visit."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..core.aliases import Label
from ..core.keywords import guarded
from ..data.grid import CHANGES
from ..data.labels import as_list
from ..data.trial import Trial
from ..errors import SpecificationError, check_choice, check_flag, show
from ..imputation.draws import needs_completed_data
from ..imputation.imputations import Imputations
from ..imputation.methods import Method
from ..imputation.moves import DeltaLike, Moves
from ..imputation.outcomes import Outcome
from ..imputation.strategies import CIR, CR, J2R
from ..models.formula.subgroups import Subgroups, subgroups_of
from ..models.formula.terms import (
    Adjust,
    Contrasts,
    Covariates,
    Regression,
    analysis_formula,
    comparisons_of,
    covariates,
    describe_comparisons,
)
from ..models.model import Model
from ..models.visits import Combination, VisitLike, timepoints
from ..names import register
from ..results import lsmeans
from ..results.result import Result
from ..results.rules import DF_FORMS
from ..results.terms import Term
from ..text.literature import CRO, MACKINNON
from ..text.notes import Note, short_only
from .base import Analysis
from .choosing import run_verb, verb_of
from .congenial import ModelTerm
from .drawn_baseline import drawn_fits, reads_missing_baseline, stand_in
from .estimates import COMPLETED, Estimates, at_each_visit, is_untouched, rule_for
from .interaction import describe_interaction, interaction_columns, interaction_tests
from .limit import limit_fits
from .linear import MODEL, VCOVS, LinearForm, evaluate, inflation, linear_form


def _anchoring(imputed: Imputations) -> Note:
    """Say that the variance is information-anchored, where the theory covers it: J2R, CR or CIR and Rubin's rules."""
    listing = imputed.decisions
    is_reference_based = listing.assumed is None and listing.under_strategy[listing.following(J2R, CR, CIR)].any()
    if not is_reference_based or imputed.draws.method.weighted:
        return Note()
    definition = (
        "With reference-based imputation, the variance from Rubin's rules is approximately information-anchored: the "
        f"share of information lost to missing data is about the same as under MAR ({CRO})."
    )
    return Note(definitions=[definition], cites=[CRO])


@register("ancova")
@dataclass(frozen=True, kw_only=True)
class Ancova(Analysis):
    """`ancova` describes the options."""

    terms: ClassVar[Mapping[str, Term]] = lsmeans.TERMS
    linear: ClassVar[bool] = True
    integrates: ClassVar[bool] = True
    takes_sums: ClassVar[bool] = True
    rises_with_outcome: ClassVar[bool] = True

    adjust: Adjust = None
    change: bool = False
    weights: str = "subjects"
    contrasts: Contrasts = None
    df: str = "barnard-rubin"
    vcov: str = MODEL
    by: Label = None
    subgroup: Label = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("change", self.change)
        check_choice("weights", self.weights, lsmeans.AVERAGING)
        check_choice("df", self.df, DF_FORMS)
        check_choice("vcov", self.vcov, VCOVS)
        if as_list(self.by) != [self.by]:
            raise SpecificationError(
                "by= takes one column's name. Run one analysis for each, or join them in a column."
            )
        if self.subgroup is not None and self.by is None:
            raise SpecificationError("subgroup= is a value of the column that by= names. Give by= too.")

    @classmethod
    def inherited(cls, primary: Mapping[str, object], own: Mapping[str, object]) -> dict[str, object]:
        """Leave out the options that do not pass.

        A mixed model's `vcov`, such as "kenward-roger", means nothing here. A `subgroup` goes with its `by`.
        """
        options = super().inherited(primary, own)
        if options.get("vcov") not in VCOVS:
            options.pop("vcov", None)
        if own.get("by", primary.get("by")) != primary.get("by"):
            options.pop("subgroup", None)
        return options

    @property
    def df_form(self) -> str:
        return self.df

    def compared(self, trial: Trial) -> list[Label]:
        return comparisons_of(trial, self.contrasts).labels

    def adjustment(self, trial: Trial) -> Sequence[ModelTerm]:
        formula, _ = analysis_formula(trial, self.adjust)
        subgroups = self._subgroups(trial)
        return formula.terms if subgroups is None else subgroups.added_to(trial, formula).terms

    def check(self, trial: Trial, outcome: Outcome) -> None:
        self.compared(trial)
        if not outcome.is_numeric:
            raise SpecificationError(f"ANCOVA needs numbers, and {show(outcome.name)} holds categories.")
        self._origin(trial)
        subgroups = self._subgroups(trial)
        if subgroups is not None:
            subgroups.chosen(self.subgroup)
            if self.vcov != MODEL:  # a subject who is alone has no residual
                subgroups.check_sizes(trial, least=2, purpose="a robust variance")
        for regression in self._regressions(covariates(trial, self.adjust, subgroups)):
            if self.vcov != MODEL:
                inflation(trial, regression, self.vcov)

    def check_with(self, trial: Trial, model: Model, method: Method) -> None:
        if model.joint_baseline and reads_missing_baseline(trial, self._covariates, self.change):
            if method.integrates:
                raise needs_completed_data("An ANCOVA on drawn baselines")
            trial = stand_in(trial, self._covariates, self.weights)
        super().check_with(trial, model, method)

    def _covariates(self, trial: Trial) -> Covariates:
        return covariates(trial, self.adjust, self._subgroups(trial))

    def _reads_drawn(self, imputed: Imputations) -> bool:
        """Say whether each data set has its own design or response, from its own baselines."""
        are_drawn = imputed.drawn_baselines is not None
        return are_drawn and reads_missing_baseline(imputed.trial, self._covariates, self.change)

    def _origin(self, trial: Trial) -> np.ndarray:
        """Return what is taken off each subject's outcomes."""
        if not self.change:
            return np.zeros(len(trial.subjects))
        if trial.outcome_is in CHANGES:
            raise SpecificationError(
                f"{show(trial.roles.outcome)} is a change from baseline already. Remove change=True."
            )
        return trial.complete_baseline("change=True")

    def _response(self, trial: Trial) -> str:
        return f"the change from baseline in {trial.roles.outcome}" if self.change else str(trial.roles.outcome)

    def _subgroups(self, trial: Trial) -> Subgroups | None:
        return None if self.by is None else subgroups_of(trial, self.by)

    def _regressions(self, adjusted: Covariates) -> list[Regression]:
        """Return a regression for each timepoint."""
        points = timepoints(adjusted.trial, self.visit)
        for point in points:
            if adjusted.by_visit and len(point.visits) > 1:
                name = next(covariate.name for covariate in adjusted.matrix.variables if covariate.varies_by_visit)
                raise SpecificationError(
                    f"Covariate {name!r} changes with the visit, so it has no one value for {show(point.label)}. "
                    "Remove it from adjust=, or analyse the visits one by one."
                )
        return adjusted.regressions([point.visits[0] for point in points], self.weights)

    def _rows(self, trial: Trial, subgroups: Subgroups | None) -> lsmeans.LsmeanRows:
        comparisons = comparisons_of(trial, self.contrasts)
        rows = lsmeans.lsmean_rows(trial.arms, comparisons.labels, comparisons.weights)
        if subgroups is None:
            return rows
        return rows.in_subgroups(subgroups.chosen(self.subgroup), len(subgroups.levels))

    def _words(self, imputed: Imputations, adjusted: Covariates) -> Note:
        trial = imputed.trial
        response = " of the change from baseline" if self.change else ""
        averaging = lsmeans.AVERAGING[self.weights]
        means = Note(f"LS means {averaging}", f"{lsmeans.COMPARED}, {averaging.prose}.")
        if self.by is not None:
            shown = "each subgroup" if self.subgroup is None else f"the subgroup {self.subgroup}"
            means = Note(
                f"{means} within each subgroup", f"{lsmeans.COMPARED} in {shown}, {averaging.prose} within it."
            )
        clauses = [
            Note(
                f"ANCOVA of {self._response(trial)} on {adjusted.words}",
                f"{COMPLETED} analysed by analysis of covariance (ANCOVA){response}, with terms for "
                f"{adjusted.matrix.term_words(trial)}.",
            ),
            means,
            describe_comparisons(trial, self.contrasts),
            _anchoring(imputed),
        ]
        if any(isinstance(item, Combination) for item in as_list(self.visit)):
            clauses.append(short_only("a sum or average over visits is taken within each subject first"))
        robust = f"robust ({self.vcov.upper()}) variance"
        if self.vcov != MODEL and imputed.draws.weights is not None:
            clauses.append(short_only(f"the {robust} is not used, since resampling gives the variance"))
        elif self.vcov != MODEL:
            prose = f"Standard errors were robust to unequal variances ({self.vcov.upper()}; {MACKINNON})."
            clauses.append(Note(robust, prose, cites=[MACKINNON]))
        return adjusted.matrix.described(*clauses)

    def linear_form(self, imputed: Imputations) -> LinearForm | None:
        return None if self._reads_drawn(imputed) else self._form(imputed, self._subgroups(imputed.trial))

    def _form(self, imputed: Imputations, subgroups: Subgroups | None) -> LinearForm:
        trial = imputed.trial
        if imputed.outcome.scores is None:
            y, _ = imputed.grid()
        else:  # the kernel adds the whole score of an imputed category
            y = np.where(trial.observed, trial.y, 0)
        adjusted = covariates(trial, self.adjust, subgroups)
        return linear_form(
            imputed,
            response=y - self._origin(trial)[:, None],
            points=timepoints(trial, self.visit),
            regressions=self._regressions(adjusted),
            rows=self._rows(trial, subgroups),
            words=self._words(imputed, adjusted),
            vcov=self.vcov,
        )

    def estimates(self, imputed: Imputations, moves: Moves) -> Estimates:
        trial = imputed.trial
        points = timepoints(trial, self.visit)
        subgroups = self._subgroups(trial)
        rows = self._rows(trial, subgroups)
        if self._reads_drawn(imputed):
            fits, df = drawn_fits(
                imputed,
                moves,
                adjusting=self._covariates,
                points=points,
                rows=rows,
                change=self.change,
                weights=self.weights,
                vcov=self.vcov,
            )
            words: str = self._words(imputed, self._covariates(trial))
        else:
            form = self._form(imputed, subgroups)
            fits = (limit_fits if imputed.draws.method.integrates else evaluate)(form, imputed, moves)
            df = form.df
            words = form.words
        untouched = [is_untouched(imputed, point.visits) for point in points]
        estimates = Estimates(
            title=f"ANCOVA of {self._response(trial)}",
            words=words,
            labels=at_each_visit(rows.term, rows.arm, [point.label for point in points]),
            estimates=fits.estimates,
            variances=fits.variances,
            complete_df=df,
            untouched=np.repeat(untouched, len(rows.term)),
            within_covariance=fits.between_rows(rows),
        )
        if subgroups is None:
            return estimates
        rules = [rule_for(imputed, df, self.df, own) for own in untouched]
        tests = interaction_tests(rules, fits, subgroups=len(subgroups.levels))
        levels = [subgroups.levels[k] for k in subgroups.chosen(self.subgroup)]
        rows_each = len(rows.term) // len(levels)
        return dataclasses.replace(
            estimates,
            title=f"{estimates.title}, by {subgroups.column}",
            labels={
                **estimates.labels,
                "subgroup": [level for level in levels for _ in range(rows_each)] * len(points),
            },
            columns=interaction_columns(tests, rows=len(rows.term)),
            assumptions={"Interaction": describe_interaction(imputed, subgroups, df, self.df != "rubin")},
        )


@verb_of(Ancova)
@guarded
def ancova(
    imputed: Imputations,
    adjust: Adjust = None,
    delta: DeltaLike = None,
    *,
    visit: VisitLike = None,
    change: bool = False,
    weights: str = "subjects",
    contrasts: Contrasts = None,
    level: float = 0.95,
    alternative: str = "two-sided",
    margin: float = 0.0,
    df: str = "barnard-rubin",
    vcov: str = "model",
    by: Label = None,
    subgroup: Label = None,
) -> Result:
    """Estimate LS means and contrasts at each visit, from one ANCOVA over all arms of every completed data set, pooled.

    Args:
        imputed: The imputations, from `impute`.
        adjust: The covariates, as a formula or a list of columns. The default is the baseline, and "1" is none.
        delta: A `Delta` or `VaryingDelta`, or a list of them, to apply first.
        visit: The visit or visits to analyse, among which can be an `Average` or `OverVisits`. The default is all.
        change: Whether to analyse the outcome less the baseline.
        weights: How LS means average over the covariates: over the "subjects", or with "equal" or "proportional"
            weights on the levels of categorical ones.
        contrasts: More rows, as in {"High - Low": {"High": 1, "Low": -1}}.
        level: The confidence level.
        alternative: "two-sided", "less" or "greater". A one-sided test has a one-sided interval.
        margin: What the contrasts are tested against.
        df: The degrees of freedom under Rubin's rules: "barnard-rubin", or "rubin" for those of 1987.
        vcov: Each data set's variance: the "model"'s, or the robust "hc0", "hc1", "hc2" or "hc3".
        by: A column whose values are subgroups. The ANCOVA then has the arm by subgroup interaction.
        subgroup: The one subgroup to report, which a surface needs. The model still has them all.

    Returns:
        A result with the terms "lsmean" and "contrast". With `by` it has the column `subgroup`, and each visit's test
        of interaction in `interaction_p`, `interaction_statistic`, `interaction_df1` and `interaction_df2`.

    Example:
        >>> imputed = pmm.impute(pmm.fit(pmm.example_trial(), seed=1), "J2R")
        >>> result = pmm.ancova(imputed, adjust="baseline", visit=8)
        >>> result.to_frame()[["term", "arm", "estimate"]].round(0)
               term      arm  estimate
        0    lsmean  Placebo      -5.0
        1    lsmean   Active      -7.0
        2  contrast   Active      -2.0
    """
    return run_verb(Ancova, **locals())
