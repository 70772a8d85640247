"""The mixed model for repeated measures, as an analysis of every completed data set."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from ..core.aliases import Label
from ..data.trial import Trial
from ..errors import SpecificationError, check_choice, quiet, show
from ..imputation.imputations import Imputations
from ..imputation.methods import Method
from ..imputation.moves import Moves
from ..imputation.outcomes import Outcome
from ..inference.base import Analysis
from ..inference.congenial import ModelTerm, without_visit
from ..inference.estimates import COMPLETED, Estimates, at_each_visit, is_untouched
from ..models.formula.terms import Contrasts, comparisons_of, describe_comparisons
from ..models.model import Model, as_model
from ..models.normal.design import Design, orthonormal
from ..models.normal.reml import first_estimable
from ..models.visits import timepoints
from ..results import lsmeans
from ..results.rules import DF_FORMS
from ..results.terms import Term
from ..text.notes import Note, combined
from .batch import Batch, Fits, completed_design
from .mixed_model import (
    VARIANCES,
    averaging,
    check_fitting,
    combinations,
    describe_fit,
    describe_variance,
    without_foreign_variance,
)


def is_least_squares(design: Design) -> bool:
    """Say whether every visit, within each covariance's subjects, has coefficients of its own for the same columns.

    The estimates of complete data are then those of an ANCOVA at each visit, whatever the covariance.
    """
    ranks = [orthonormal(design.own_features[design.group == group])[0].shape[1] for group in range(design.groups)]
    return sum(ranks) * len(design.visits) == len(design.ols)


@dataclass(frozen=True, kw_only=True)
class ImputedMmrm(Analysis):
    """`mmrm` describes the options.

    In `analyze` and in a plan, `model` is the imputation model too. `analysis_model` then gives the MMRM another.
    """

    terms: ClassVar[Mapping[str, Term]] = lsmeans.TERMS
    takes_sums: ClassVar[bool] = True
    rises_with_outcome: ClassVar[bool] = True
    reads_every_visit: ClassVar[bool] = True

    model: Model | str | None = None
    analysis_model: Model | str | None = None
    reml: bool = True
    vcov: str = "model"
    weights: str = "subjects"
    contrasts: Contrasts = None
    df: str = "barnard-rubin"

    def __post_init__(self) -> None:
        super().__post_init__()
        as_model(self.model)
        as_model(self.analysis_model)
        check_fitting(self.reml, self.vcov)
        check_choice("weights", self.weights, lsmeans.AVERAGING)
        check_choice("df", self.df, DF_FORMS)

    @classmethod
    def inherited(cls, primary: Mapping[str, object], own: Mapping[str, object]) -> dict[str, object]:
        options = without_foreign_variance(super().inherited(primary, own))
        if "model" in own:  # the section's own model is for both the imputation and the analysis
            options.pop("analysis_model", None)
        return options

    @property
    def df_form(self) -> str:
        return self.df

    @property
    def _model(self) -> Model:
        return as_model(self.model if self.analysis_model is None else self.analysis_model)

    def compared(self, trial: Trial) -> list[Label]:
        return comparisons_of(trial, self.contrasts).labels

    def adjustment(self, trial: Trial) -> Sequence[ModelTerm]:
        formula, _ = self._model.formula(trial)
        return without_visit(trial, formula.terms)

    def _rows(self, trial: Trial) -> lsmeans.LsmeanRows:
        comparisons = comparisons_of(trial, self.contrasts)
        return lsmeans.lsmean_rows(trial.arms, comparisons.labels, comparisons.weights)

    def _combinations(self, design: Design) -> Float[np.ndarray, "rows P"]:
        """Return each row's weights on the kernel's coefficients."""
        points = timepoints(design.trial, self.visit)
        return combinations(design, points, self._rows(design.trial), self.weights) @ design.transform

    def _blank(self, trial: Trial) -> Design:
        """Return the design of every completed data set, with the mean outcome standing in for the imputed values."""
        return completed_design(trial, self._model, np.where(trial.observed, trial.y, np.nanmean(trial.y)))

    def check(self, trial: Trial, outcome: Outcome) -> None:
        if not outcome.is_numeric:
            raise SpecificationError(f"An MMRM needs numbers, and {show(outcome.name)} holds categories.")
        design = self._blank(trial)
        first_estimable(design)
        self._combinations(design)

    def check_method(self, method: Method) -> None:
        """Leave the check to `check_with`, since the validity of CondMean depends on the model's columns."""

    def check_with(self, trial: Trial, model: Model, method: Method) -> None:
        super().check_with(trial, model, method)
        with quiet():  # `check` has given the design's warnings
            is_valid = method.random or is_least_squares(self._blank(trial))
        if not is_valid:
            raise SpecificationError(
                "CondMean is valid only for estimates that are linear in the outcomes. An MMRM's are so only if every "
                f"term is crossed with {show(trial.roles.visit)} (and with the arm, under by_arm). Cross them, or use "
                "BMLMI for a frequentist variance."
            )

    def estimates(self, imputed: Imputations, moves: Moves) -> Estimates:
        trial = imputed.trial
        with quiet():
            batch = Batch.of(imputed, moves, self._blank(trial))
        design = batch.design
        combined = self._combinations(design)
        fits = batch.fit(combined, self.reml, self.vcov)
        coef = design.scale * (design.ols + fits.coef)
        estimates = coef @ combined.T
        if imputed.draws.weights is not None and self.weights == "subjects":
            estimates = self._over_resamples(imputed, design, coef)
        rows = self._rows(trial)
        points = timepoints(trial, self.visit)
        by_visit = is_least_squares(design)
        untouched = [is_untouched(imputed, point.visits if by_visit else None) for point in points]
        return Estimates(
            title=f"MMRM of {trial.roles.outcome}, imputed",
            words=self._words(fits),
            labels=at_each_visit(rows.term, rows.arm, [point.label for point in points]),
            estimates=estimates,
            variances=None if fits.variances is None else design.scale**2 * fits.variances,
            complete_df=np.inf if fits.df is None else fits.df,
            untouched=np.repeat(untouched, len(rows.term)),
            within_covariance=None if fits.covariance is None else design.scale**2 * fits.covariance,
        )

    def _over_resamples(
        self, imputed: Imputations, design: Design, coef: Float[np.ndarray, "M P"]
    ) -> Float[np.ndarray, "M rows"]:
        """Return the estimates, with LS means that average over each resample's own subjects."""
        trial = imputed.trial
        counts = np.asarray(imputed.draws.weights)
        features = np.einsum("bn,ank->bak", counts, design.features, optimize=True) / counts.sum(1)[:, None, None]
        features = features.repeat(imputed.draws.method.repeats, axis=0)
        means = features @ np.tensordot(coef, design.basis[:, design.lead :], (1, 2))  # by data set, arm and visit
        over_visits = np.array([point.weights for point in timepoints(trial, self.visit)])
        by_point = over_visits @ means.mT @ self._rows(trial).weights.T
        return by_point.reshape(len(coef), -1)

    def _words(self, fits: Fits) -> Note:
        model = describe_fit(fits.first, COMPLETED, self.reml)
        parts = [
            combined(model, short=f"MMRM of each completed data set, by {'REML' if self.reml else 'ML'}: {model}"),
            averaging(self.weights),
            describe_comparisons(fits.first.design.trial, self.contrasts),
        ]
        if fits.variances is not None:
            parts.append(
                combined(describe_variance(self.vcov), short=f"each data set's variance is {VARIANCES[self.vcov]}")
            )
        if fits.variances is not None and self.df != "rubin":
            parts.append(
                Note("the complete-data degrees of freedom are the mean of the data sets' Satterthwaite values")
            )
        return combined(*parts)
