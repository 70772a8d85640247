"""Carrying a value forward, and analysing completers: for comparison with the principled methods."""

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np
import pandas as pd

from ..core.aliases import Label
from ..core.keywords import guarded
from ..data.covariates import long_frame
from ..data.trial import Trial
from ..errors import DataError, SpecificationError, check_choice, show
from ..imputation.estimand import unimputed, without_imputation
from ..imputation.handlings import StrategyLike
from ..imputation.listing import Listing
from ..imputation.listing_notes import describe_estimand
from ..imputation.reconciling import reconcile
from ..inference.base import DirectAnalysis, check_trial
from ..inference.choosing import make
from ..inference.data_sets import tested
from ..models.formula.matrix import model_matrix
from ..models.formula.terms import (
    Adjust,
    AdjustedModel,
    Contrasts,
    analysis_formula,
    comparisons_of,
    describe_comparisons,
)
from ..models.model import Model
from ..models.normal.gaps import reached
from ..names import register
from ..results import lsmeans
from ..results.result import Result
from ..results.terms import Term
from ..text.notes import Note, combined, short_only
from ..text.phrases import series
from .mixed_model import MixedModel, averaging, describe_variance
from .mmrm import SATTERTHWAITE, ObservedMmrm

Rule: TypeAlias = str | Mapping[Label, str]

CARRYING = {"LOCF": "last observation carried forward (LOCF)", "BOCF": "baseline observation carried forward (BOCF)"}
COMPLETERS = "completers"
LEAST_SQUARES = "least squares; residual degrees of freedom; frequentist"
FILLED = "The resulting data were"
CAUTION = "a single imputation treated as observed, so the estimate can be biased and its standard error too small"


def _spelt(name: object, choices: Collection[str]) -> str:
    """Return the choice that a name means, in any case."""
    spelt = next((choice for choice in choices if choice.casefold() == str(name).casefold()), name)
    check_choice("rule", spelt, choices)
    return str(spelt)


def _to_baseline(trial: Trial, rule: Rule) -> np.ndarray:
    """Mark the missing outcomes that the rule fills by BOCF."""
    if not isinstance(rule, Mapping):
        return ~trial.observed & (_spelt(rule, CARRYING) == "BOCF")
    to_baseline = np.zeros(trial.y.shape, bool)
    for reason, name in rule.items():
        after_dropout = ~reached(trial.observed) & trial.with_reason(reason)[:, None]
        to_baseline |= after_dropout & (_spelt(name, CARRYING) == "BOCF")
    return to_baseline


def carried(trial: Trial, rule: Rule, only_visit: int | None = None) -> np.ndarray:
    """Fill the outcomes by carrying values forward. With no earlier outcome, the last observation is the baseline."""
    y = np.where(_to_baseline(trial, rule), np.nan, pd.DataFrame(trial.y).ffill(axis=1))
    needed = y if only_visit is None else y[:, [only_visit]]
    if not np.isnan(needed).any():
        return y
    purpose = f"Carrying the baseline forward for subject {trial.named(np.isnan(needed).sum(axis=1) > 0)}"
    baseline = 0.0 if trial.is_change(purpose) else trial.complete_baseline(purpose)[:, None]
    return np.where(np.isnan(y), baseline, y)


def _one_visit(trial: Trial, y: np.ndarray, visit: int) -> Trial:
    """Return the trial of those subjects who have a value in y at one visit."""
    present = ~np.isnan(y[:, visit])
    for a, arm in enumerate(trial.arms):
        if not present[trial.arm == a].any():
            raise DataError(
                f"Arm {show(arm)} has no outcome at visit {show(trial.visits[visit])}. Choose another visit."
            )
    roles = trial.roles._replace(reason=None)
    rows = long_frame(trial).iloc[visit :: len(trial.visits)].copy()
    rows[roles.outcome] = y[:, visit]
    return Trial.from_long(rows[present], **roles._asdict(), reference=trial.reference)


@register("comparator")
@dataclass(frozen=True, kw_only=True)
class Comparator(DirectAnalysis):
    """`comparator` describes the options."""

    terms: ClassVar[Mapping[str, Term]] = lsmeans.TERMS
    rises_with_outcome: ClassVar[bool] = True

    rule: Rule
    adjust: Adjust = None
    variances: str = "joint"
    model: Model | str | None = None
    contrasts: Contrasts = None
    reml: bool = True
    vcov: str | None = None  # the default is Kenward and Roger's for an ANCOVA, and the model's for an MMRM
    weights: str = "subjects"
    after_event: bool = True
    estimand: StrategyLike = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("variances", self.variances, ("joint", "separate"))
        is_ancova_only = self._name == COMPLETERS or self.adjust is not None or self.variances != "joint"
        if self.model is not None and is_ancova_only:
            raise SpecificationError("model= is for LOCF and BOCF, and takes the place of adjust= and variances=.")

    @classmethod
    def inherited(cls, primary: Mapping[str, object], own: Mapping[str, object]) -> dict[str, object]:
        """Leave out the primary analysis's model and how it is fitted, which are not a comparator's."""
        left = ["model", "reml", "vcov", "weights"]
        if "model" in own:
            left.append("adjust")
        return {name: value for name, value in super().inherited(primary, own).items() if name not in left}

    @property
    def _name(self) -> str:
        return "LOCF and BOCF" if isinstance(self.rule, Mapping) else _spelt(self.rule, (*CARRYING, COMPLETERS))

    @property
    def _is_least_squares(self) -> bool:
        """Whether it is a plain ANCOVA, whose standard errors Kenward and Roger's adjustment leaves as they are."""
        return self.model is None and self.variances == "joint" and self.reml and self.vcov != "empirical"

    def compared(self, trial: Trial) -> list[Label]:
        return comparisons_of(trial, self.contrasts).labels

    def visits(self, trial: Trial) -> list[int]:
        visits = [len(trial.visits) - 1] if self.visit is None else super().visits(trial)
        if len(visits) > 1:
            raise SpecificationError("A comparator is for one visit. Name one with visit=.")
        return visits

    def _filled(self, trial: Trial) -> tuple[ObservedMmrm, Trial]:
        """Return the mixed model to fit, and the trial to fit it to. An ANCOVA is the mixed model of one visit."""
        if trial.levels is not None:
            raise SpecificationError(f"ANCOVA needs numbers, and {show(trial.roles.outcome)} holds categories.")
        (visit,) = self.visits(trial)
        is_ancova = self.model is None
        y = trial.y if self._name == COMPLETERS else carried(trial, self.rule, visit if is_ancova else None)
        analysis = ObservedMmrm(
            model=AdjustedModel(by_arm=self.variances == "separate", adjust=self.adjust) if is_ancova else self.model,
            reml=self.reml,
            vcov=self.vcov or ("kenward-roger" if is_ancova else "model"),
            weights=self.weights,
            contrasts=self.contrasts,
            visit=trial.visits[visit],
            level=self.level,
            alternative=self.alternative,
            margin=self.margin,
        )
        return analysis, _one_visit(trial, y, visit) if is_ancova else dataclasses.replace(trial, y=y, handling=None)

    def account(self, trial: Trial) -> Listing:
        listing = without_imputation(trial, self.estimand, self.after_event)
        trial = listing.trial
        if self._name == COMPLETERS:
            return listing
        # Values are carried to every visit for a mixed model, and to the one analysed for an ANCOVA.
        analysed = np.isin(np.arange(len(trial.visits)), self.visits(trial)) | (self.model is not None)
        rules = np.where(_to_baseline(trial, self.rule), "BOCF", "LOCF")
        return dataclasses.replace(listing, filled=~trial.observed & analysed, assumed=rules)

    def _assumption(self) -> Note:
        if self._name == COMPLETERS:
            return Note(
                "Completers, a comparator: only those observed at the visit, which drop-out that is MAR can bias",
                "For comparison only, the analysis was limited to subjects observed at the visit, which may bias it.",
            )
        if isinstance(self.rule, Mapping):
            by_reason = ", ".join(f"{name} for {reason}" for reason, name in self.rule.items()) + ", otherwise LOCF; "
            how = series(f"{CARRYING[name.upper()]} after {reason}" for reason, name in self.rule.items())
            how += f", and otherwise by {CARRYING['LOCF']}"
        else:
            by_reason, how = "", CARRYING[self._name]
        return Note(
            f"{self._name}, a comparator: {by_reason}{CAUTION}",
            f"For comparison only, missing outcomes were filled by {how}. The filled values were treated as observed, "
            "so the estimate may be biased and its standard error too small.",
        )

    def _describe_ancova(self, trial: Trial, fitted: MixedModel) -> tuple[Note, Note]:
        """Describe the model, and the whole analysis in prose."""
        formula, covariates = analysis_formula(trial, self.adjust)
        # Read from the whole trial, since one visit's rows cannot show that a covariate changes.
        matrix = model_matrix(trial, formula)
        variances = "a variance for each arm" if self.variances == "separate" else "a variance common to all arms"
        model = matrix.described(
            Note(
                f"ANCOVA on {covariates}, with {self.variances} variances",
                f"{FILLED} analysed by analysis of covariance (ANCOVA), with terms for {matrix.term_words(trial)}, and "
                f"{variances}.",
            )
        )
        errors = Note() if self._is_least_squares else describe_variance(fitted.vcov, f", with {SATTERTHWAITE}")
        return model, combined(model, averaging(self.weights), describe_comparisons(trial, self.contrasts), errors)

    def check(self, trial: Trial) -> None:
        listing = self.account(trial)
        reconcile(listing)
        analysis, filled = self._filled(listing.trial)
        analysis.check_design(unimputed(filled))

    def run(self, trial: Trial) -> Result:
        check_trial(trial)
        listing = self.account(trial)
        reconcile(listing)
        trial = listing.trial
        analysis, filled = self._filled(trial)
        fitted, estimates = analysis.analyse(unimputed(filled), FILLED)
        notes = {**estimates.assumptions, "Estimand": describe_estimand(listing), "Assumption": self._assumption()}
        words = estimates.words
        if self.model is None:
            model, whole = self._describe_ancova(trial, fitted)
            notes["Model"] = short_only(model)
            words = combined(whole, short=words)
        name = "Completers" if self._name == COMPLETERS else self._name
        title = f"{name} {'ANCOVA' if self.model is None else 'MMRM'} of {trial.roles.outcome}"
        estimates = dataclasses.replace(estimates, title=title, words=words, assumptions=notes, within_covariance=None)
        variance = short_only(LEAST_SQUARES) if self._is_least_squares else fitted.variance_note(SATTERTHWAITE)
        return tested(self, listing, estimates, variance)


@guarded
def comparator(
    trial: Trial,
    rule: Rule,
    adjust: Adjust = None,
    *,
    variances: str = "joint",
    visit: Label = None,
    model: Model | str | None = None,
    **options: object,
) -> Result:
    """Run an ANCOVA at one visit of the completers, or after carrying a value forward.

    These can be biased even under MAR.

    Args:
        trial: The trial.
        rule: "completers", "LOCF" or "BOCF". A dict from reason to "LOCF" or "BOCF" mixes the two, and reasons that it
            does not list take LOCF.
        adjust: The covariates, as a formula or a list of columns. The default is the baseline.
        variances: Whether the arms' residual variances are "joint" or "separate".
        visit: The visit to analyse. The default is the last.
        model: A mixed model of the filled data, to fit in place of the ANCOVA.
        **options: Those of `mmrm`, such as `vcov`, `after_event`, `estimand` and `margin`.

    Returns:
        A result with the terms "lsmean" and "contrast".

    Example:
        >>> print(f"{pmm.comparator(pmm.example_trial(), 'LOCF').contrast().estimate:.2f}")
        -2.35
    """
    given = {"rule": rule, "adjust": adjust, "variances": variances, "visit": visit, "model": model, **options}
    return make(Comparator, given).run(trial)
