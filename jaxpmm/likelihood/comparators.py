"""Carrying a value forward, and analysing completers: for comparison with the principled methods."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np
import pandas as pd

from ..core.aliases import Label
from ..core.keywords import guarded
from ..data.covariates import long_frame
from ..data.trial import Trial
from ..errors import DataError, SpecificationError, check_choice, show
from ..imputation.estimand import describe, warn_of_unstated, without_imputation
from ..imputation.handlings import StrategyLike
from ..inference.base import DirectAnalysis, check_trial
from ..inference.choosing import make
from ..models.formula.matrix import model_matrix
from ..models.formula.terms import Adjust, AdjustedModel, Contrasts, analysis_formula, comparisons_of
from ..models.model import Model
from ..models.normal.gaps import reached
from ..names import register
from ..results import lsmeans
from ..results.account import Account
from ..results.result import Result, record
from ..results.terms import Term
from ..runtime.placement import place
from .mmrm import ObservedMmrm

Rule: TypeAlias = str | Mapping[Label, str]

CARRYING = ("LOCF", "BOCF")
COMPLETERS = "completers"
CAUTION = "a single imputation treated as observed, so the estimate can be biased and its standard error too small"


def _spelt(name: object, choices: tuple[str, ...]) -> str:
    """The choice that a name means, in any case."""
    found = next((choice for choice in choices if choice.casefold() == str(name).casefold()), name)
    check_choice("rule", found, choices)
    return str(found)


def carried(trial: Trial, rule: Rule, only_visit: int | None = None) -> np.ndarray:
    """The outcomes with values carried forward. With no earlier outcome, the last observation is the baseline."""
    to_baseline = np.zeros(trial.y.shape, bool)
    if isinstance(rule, Mapping):
        for reason, name in rule.items():
            after_dropout = ~reached(trial.observed) & trial.with_reason(reason)[:, None]
            to_baseline |= after_dropout & (_spelt(name, CARRYING) == "BOCF")
    elif _spelt(rule, CARRYING) == "BOCF":
        to_baseline = ~trial.observed
    y = np.where(to_baseline, np.nan, pd.DataFrame(trial.y).ffill(axis=1))
    needed = y if only_visit is None else y[:, [only_visit]]
    if not np.isnan(needed).any():
        return y
    purpose = f"Carrying the baseline forward for subject {trial.named(np.isnan(needed).sum(axis=1) > 0)}"
    baseline = 0.0 if trial.is_change(purpose) else trial.complete_baseline(purpose)[:, None]
    return np.where(np.isnan(y), baseline, y)


def _one_visit(trial: Trial, y: np.ndarray, visit: int) -> Trial:
    """The trial of those subjects who have a value in y at one visit."""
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
        """The primary analysis's model and how it is fitted are not a comparator's."""
        left = ["model", "reml", "vcov", "weights"]
        if "model" in own:
            left.append("adjust")
        return {name: value for name, value in super().inherited(primary, own).items() if name not in left}

    @property
    def _name(self) -> str:
        return "LOCF and BOCF" if isinstance(self.rule, Mapping) else _spelt(self.rule, (*CARRYING, COMPLETERS))

    def compared(self, trial: Trial) -> list[Label]:
        return comparisons_of(trial, self.contrasts).labels

    def visits(self, trial: Trial) -> list[int]:
        visits = [len(trial.visits) - 1] if self.visit is None else super().visits(trial)
        if len(visits) > 1:
            raise SpecificationError("A comparator is for one visit. Name one with visit=.")
        return visits

    def _filled(self, trial: Trial) -> tuple[ObservedMmrm, Trial]:
        """The mixed model to fit, and the trial to fit it to. An ANCOVA is the mixed model of one visit."""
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

    def account(self, trial: Trial) -> Account:
        return self._account(without_imputation(trial, self.estimand, self.after_event))

    def _account(self, trial: Trial) -> Account:
        """Values are carried to every visit for a mixed model, and to the one analysed for an ANCOVA."""
        analysed = np.isin(np.arange(len(trial.visits)), self.visits(trial)) | (self.model is not None)
        return Account.of(trial, imputed=~trial.observed & analysed & (self._name != COMPLETERS))

    def _assumption(self) -> str:
        if self._name == COMPLETERS:
            return "only those observed at the visit, which drop-out that is MAR can bias"
        if not isinstance(self.rule, Mapping):
            return CAUTION
        by_reason = ", ".join(f"{name} for {reason}" for reason, name in self.rule.items())
        return f"{by_reason}, otherwise LOCF; {CAUTION}"

    def check(self, trial: Trial) -> None:
        trial = without_imputation(trial, self.estimand, self.after_event)
        analysis, filled = self._filled(trial)
        analysis.check(filled)

    def run(self, trial: Trial) -> Result:
        check_trial(trial)
        trial = without_imputation(trial, self.estimand, self.after_event)
        analysis, filled = self._filled(trial)
        result = analysis.run(filled)
        name = "Completers" if self._name == COMPLETERS else self._name
        warn_of_unstated(trial, self.estimand)
        notes = result.notes | {
            "Estimand": describe(trial, self.estimand or "MAR"),
            "Assumption": f"{name}, a comparator: {self._assumption()}",
        }
        if self.model is None:
            formula, covariates = analysis_formula(trial, self.adjust)
            # Read from the whole trial, since one visit's rows cannot show that a covariate changes.
            notes["Model"] = model_matrix(trial, formula).described(
                f"ANCOVA on {covariates}, with {self.variances} variances"
            )
        return Result(
            title=f"{name} {'ANCOVA' if self.model is None else 'MMRM'} of {trial.roles.outcome}",
            table=result.table,
            notes=notes | record(trial, place(exact=True, single=True), account=self._account(trial)),
            terms=self.terms,
        )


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
    """ANCOVA at one visit of the completers, or after carrying a value forward. These can be biased even under MAR.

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
