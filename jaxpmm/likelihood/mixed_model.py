"""A mixed model fitted for its own sake: its estimates, and the variance of any combination of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np

from ..core.aliases import Label, Notes
from ..data.trial import Trial
from ..errors import FitError, SpecificationError, check_choice, check_flag, show
from ..imputation.estimand import without_imputation
from ..imputation.handlings import StrategyLike
from ..imputation.listing import Listing
from ..inference.base import DirectAnalysis
from ..kernels.expansion import repays_factoring
from ..kernels.uncertainty import Uncertainty, satterthwaite, uncertainty
from ..models.formula.terms import Contrasts, comparisons_of
from ..models.model import Model, as_model
from ..models.normal.closed_form import is_monotone
from ..models.normal.design import Design, build
from ..models.normal.reml import REML, LikelihoodFit, estimate, first_estimable
from ..models.visits import Timepoint
from ..results.hypothesis import Hypothesis
from ..results.lsmeans import AVERAGING, COMPARED, LsmeanRows, lsmean_rows
from ..runtime.compiling import compiled
from ..runtime.padding import pad
from ..runtime.placement import fetch, place
from ..text.literature import KENWARD
from ..text.notes import Note, short_only

VARIANCES = {
    "model": Note("model-based", "Standard errors were model-based"),
    "kenward-roger": Note(
        "Kenward-Roger, in its linear form",
        f"Standard errors had the Kenward-Roger adjustment in its linear form ({KENWARD})",
        cites=[KENWARD],
    ),
    "empirical": Note(
        "empirical (sandwich), with no small-sample correction",
        "Standard errors were empirical (sandwich), with no small-sample correction",
    ),
}
CANCELLED = 1e-12  # a sum this small, beside its terms, is only rounding
assess = compiled(uncertainty)


def lsmean_row(design: Design, visit: int, arm: int, weights: str) -> np.ndarray:
    """Return an LS mean's weights on the coefficients.

    `visit` counts from the grid's first. Weights of "rows" count a subject once for each outcome fitted.
    """
    aliasing = design.aliasing
    if weights in ("subjects", "rows"):
        rows = aliasing.full.at(visit, arm)
        counts = design.fitted.sum(1) if weights == "rows" else np.ones(len(rows))
        known = np.isfinite(rows).all(1)
        row = counts[known] @ rows[known] / counts[known].sum()
    else:
        row = aliasing.full.row_at_means(visit, arm, weights, design.fitted)
    (needs,) = aliasing.needs(row[None])
    if needs.any():
        purpose = f"the LS mean of arm {show(design.trial.arms[arm])} at visit {show(design.visits[visit])}"
        raise aliasing.refusal(needs, purpose)
    return row[aliasing.kept]


def combinations(design: Design, points: Sequence[Timepoint], rows: LsmeanRows, weights: str) -> np.ndarray:
    """Return the weights on the coefficients of each LS mean and contrast, at each timepoint in turn."""
    trial = design.trial
    arms = range(len(trial.arms))
    needed = sorted({visit for point in points for visit in point.visits})
    lsmeans = np.array([[lsmean_row(design, visit + design.lead, arm, weights) for arm in arms] for visit in needed])
    rows_by_point = []
    for point in points:
        combined = rows.weights @ np.tensordot(point.weights[needed], lsmeans, 1)
        uncancelled = np.abs(rows.weights) @ np.tensordot(np.abs(point.weights[needed]), np.abs(lsmeans), 1)
        if (np.abs(combined) <= CANCELLED * uncancelled).all(1).any():
            lacking = show(trial.roles.arm)
            if len(point.visits) > 1:
                lacking += f", crossed with {show(trial.roles.visit)},"
            raise SpecificationError(f"The model makes a contrast zero by construction. Put {lacking} in it.")
        rows_by_point.append(combined)
    return np.concatenate(rows_by_point)


def averaging(weights: str) -> Note:
    """Describe the LS means."""
    at_means = "" if weights == "subjects" else ", and covariates at their means over the outcomes fitted"
    return Note(f"LS means {AVERAGING[weights]}{at_means}", f"{COMPARED}, {AVERAGING[weights].prose}.")


def describe_fit(fit: LikelihoodFit, data_were: str, reml: bool) -> Note:
    """Describe an MMRM. Its prose starts with `data_were`."""
    likelihood = REML if reml else "maximum likelihood"
    return fit.describe(f"{data_were} analysed by a mixed model for repeated measures (MMRM), fitted by {likelihood}")


def describe_variance(vcov: str, ending: str = "") -> Note:
    """Describe the standard errors in prose, with more words at the `ending` of the sentence."""
    return Note(prose=f"{VARIANCES[vcov].prose}{ending}.", cites=VARIANCES[vcov].cites)


def check_fitting(reml: bool, vcov: str) -> None:
    check_flag("reml", reml)
    check_choice("vcov", vcov, VARIANCES)
    if vcov == "kenward-roger" and not reml:
        raise SpecificationError("Kenward and Roger's variance is defined for REML. Use reml=True.")


def without_foreign_variance(options: dict[str, object]) -> dict[str, object]:
    """Return an ANCOVA's `vcov`, such as "hc3", means nothing to a mixed model, which does not inherit it."""
    return {name: value for name, value in options.items() if name != "vcov" or str(value) in VARIANCES}


@dataclass(frozen=True, eq=False)
class MixedModel:
    """A row is a vector of weights on the formula's coefficients."""

    estimate: LikelihoodFit
    reml: bool
    vcov: str
    uncertainty: Uncertainty

    @property
    def design(self) -> Design:
        return self.estimate.design

    @property
    def coefficients(self) -> np.ndarray:
        return np.asarray(self.design.coefficients(np.asarray(self.estimate.fit.coef)))

    @property
    def subjects(self) -> int:
        """How many have an outcome that was fitted."""
        return int(self.design.fitted.any(1).sum())

    @property
    def loglik(self) -> float:
        """The kernel's deviance, with the constants of the outcome's units and of the formula's columns put back."""
        design = self.design
        count = design.fitted.sum()
        change_of_columns = 0.0
        if self.reml:
            count -= len(design.ols)
            change_of_columns = 2 * np.linalg.slogdet(design.transform).logabsdet
        constant = count * np.log(2 * np.pi * design.scale**2) - change_of_columns
        return float(-(self.estimate.fit.deviance + constant) / 2)

    @property
    def _parameters(self) -> int:
        fit = self.estimate.fit
        return fit.theta.size + (0 if self.reml else fit.coef.size)

    @property
    def aic(self) -> float:
        return -2 * self.loglik + 2 * self._parameters

    @property
    def bic(self) -> float:
        return -2 * self.loglik + self._parameters * float(np.log(self.subjects))

    def variance(self, rows: np.ndarray) -> np.ndarray:
        own = self.design.scale * rows @ self.design.transform
        return np.sum(own @ self.uncertainty.vcov * own, 1)

    def covariance(self, rows: np.ndarray) -> np.ndarray:
        own = self.design.scale * rows @ self.design.transform
        return own @ self.uncertainty.vcov @ own.T

    def df(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(satterthwaite(self.uncertainty, rows @ self.design.transform))

    def test(self, rows: np.ndarray, hypothesis: Hypothesis, null: np.ndarray | float) -> dict[str, np.ndarray]:
        return hypothesis.test(rows @ self.coefficients, np.sqrt(self.variance(rows)), self.df(rows), null)

    def notes(self, criteria: bool) -> Notes:
        """Make the notes "Method" and "Model".

        Their prose belongs to the analysis, which has it from `describe_fit`.
        """
        design = self.design
        used = f"{design.fitted.sum()} outcomes of {self.subjects} subjects"
        if unused := design.trial.set_aside.sum():
            used += f"; {unused} observed after an event are left out"
        if design.lead and (no_baseline := np.isnan(design.y[:, 0]).sum()):
            used += f"; the baseline is missing for {no_baseline} of the subjects, and taken as MAR"
        method = f"{'REML' if self.reml else 'ML'} fit to {used}; log-likelihood {self.loglik:.3f}"
        if criteria:
            method += f", AIC {self.aic:.1f}, BIC {self.bic:.1f}"
        return {"Method": short_only(method), "Model": short_only(self.estimate.describe(""))}

    def variance_note(self, tests: str) -> Note:
        return short_only(f"{VARIANCES[self.vcov]}; {tests}; frequentist")


@dataclass(frozen=True, kw_only=True)
class MixedModelAnalysis(DirectAnalysis):
    """The options of every analysis that starts from the mixed model of the observed data."""

    rises_with_outcome: ClassVar[bool] = True

    model: Model | str | None = None
    reml: bool = True
    vcov: str = "model"
    contrasts: Contrasts = None
    after_event: bool = True
    estimand: StrategyLike = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_fitting(self.reml, self.vcov)
        check_flag("after_event", self.after_event)

    @classmethod
    def inherited(cls, primary: Mapping[str, object], own: Mapping[str, object]) -> dict[str, object]:
        return without_foreign_variance(super().inherited(primary, own))

    def compared(self, trial: Trial) -> list[Label]:
        return comparisons_of(trial, self.contrasts).labels

    def rows(self, trial: Trial) -> LsmeanRows:
        comparisons = comparisons_of(trial, self.contrasts)
        return lsmean_rows(trial.arms, comparisons.labels, comparisons.weights)

    def account(self, trial: Trial) -> Listing:
        return without_imputation(trial, self.estimand, self.after_event)

    def design(self, listing: Listing) -> Design:
        design = build(listing.trial, as_model(self.model), imputing=False)
        first_estimable(design)
        return design

    def fit(self, design: Design) -> MixedModel:
        fit = estimate(design, self.reml)
        sample = design.sample()
        placement = place(exact=True, single=True)
        weight = pad(np.ones(len(design.rows)), len(sample.rows))
        arrays = placement.share((sample, weight, fit.fit.theta, np.asarray(self.reml, float)))
        monotone = repays_factoring(sample) and is_monotone(design)
        spread = fetch(placement.run(assess, fit.structure, *arrays, self.vcov, monotone))
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(spread)):
            raise FitError(
                "The likelihood is flat in some covariance parameter, so there are no degrees of freedom. Try a "
                "simpler structure, such as Model(covariance='cs'), or fewer terms."
            )
        return MixedModel(estimate=fit, reml=self.reml, vcov=self.vcov, uncertainty=spread)
