"""One analysis of a plan: what can be told of it without fitting, and how it runs."""

from dataclasses import dataclass, field
from typing import TypeAlias

from ..analysis import FitCache, check_estimand
from ..data.trial import Trial
from ..errors import SpecificationError
from ..imputation.deltas import Delta
from ..imputation.draws import needs_completed_data
from ..imputation.estimand import analysed, imputed_at
from ..imputation.handlings import StrategyLike
from ..imputation.imputations import Imputations
from ..imputation.methods import DEFAULT_BOOTSTRAP_SAMPLES, CondMean, Method
from ..imputation.moves import VaryingDelta, as_deltas, warn_of_skipped
from ..inference.base import Analysis, DirectAnalysis, at_imputed_visit
from ..inference.congenial import with_covariates
from ..models.model import Model
from ..results.hypothesis import Hypothesis
from ..results.result import Result
from ..runtime.seeds import keys
from ..sensitivity.base import AnySurface
from ..sensitivity.surface import Target
from .showing import Showing

Range: TypeAlias = tuple[float, float]

SIZE_KEYS = ("m", "b")  # what a method calls the number of its draws of the parameters


def draws_asked(method: Method) -> int | None:
    """Return the number of draws of the parameters, or None for a user's method that does not say."""
    return next((getattr(method, key) for key in SIZE_KEYS if hasattr(method, key)), None)


@dataclass(frozen=True, eq=False, kw_only=True)
class Imputing:
    """How a step's completed data are made."""

    model: Model
    strategy: StrategyLike
    method: Method
    seed: int
    after_event: bool
    delta: list[Delta | VaryingDelta]
    analysis: Analysis  # whose covariates a default model takes

    def analysed(self, trial: Trial) -> Trial:
        return analysed(trial, self.strategy, self.after_event)

    def imputed_in(self, trial: Trial) -> Trial:
        """Narrow the trial that the estimand leaves to the values that the method imputes, which deltas move."""
        only = self.method.only_visit(trial)
        return trial if only is None else imputed_at(trial, only)

    def warn_of_skipped(self, trial: Trial, axes: list[Delta]) -> None:
        """Warn of the drop-outs whom neither the deltas nor the axes move, as the analysis will."""
        deltas = [
            one for item in self.delta for one in as_deltas(item.deltas if isinstance(item, VaryingDelta) else item)
        ]
        warn_of_skipped(self.imputed_in(trial), [*deltas, *axes])

    def _model(self, trial: Trial) -> Model:
        return with_covariates(trial, self.model, self.method, self.strategy, self.analysis.adjustment(trial))

    def check(self, trial: Trial) -> None:
        """Refuse what can be known to fail. `trial` is the one that the estimand leaves."""
        self.analysis.check_kind(trial)
        model = self._model(trial)
        self.method.check(trial, model, self.strategy)
        check_estimand(trial, self.strategy, self.method)
        self.analysis.check_with(trial, model, self.method)
        for delta in self.delta:
            self.check_deltas(trial, as_deltas(delta.deltas if isinstance(delta, VaryingDelta) else delta))
            if isinstance(delta, VaryingDelta):
                self._check_varying(delta)

    def _check_varying(self, delta: VaryingDelta) -> None:
        if self.method.integrates:
            raise needs_completed_data("A delta that differs by imputation")
        if not self.method.random:
            raise SpecificationError("CondMean makes one imputation, so deltas cannot differ by imputation. Use Bayes.")
        count = draws_asked(self.method)
        if count is not None:
            delta.amounts(count, keys(self.seed, "delta", 1)[0])

    def check_interval(self, hypothesis: Hypothesis) -> None:
        if isinstance(self.method, CondMean) and self.method.interval == "percentile":
            hypothesis.check_resamples(self.method.b or DEFAULT_BOOTSTRAP_SAMPLES)

    def check_deltas(self, trial: Trial, deltas: list[Delta]) -> None:
        outcome = self.method.outcome(trial)
        for delta in deltas:
            delta.reach(self.imputed_in(trial))
            outcome.check_delta(delta, trial)
        analysis = at_imputed_visit(self.analysis, trial, self.method)
        analysis.check_deltas(self.imputed_in(trial), self.method, deltas)

    def impute(self, fits: FitCache) -> Imputations:
        model = self._model(self.analysed(fits.trial))
        return fits.impute(model, self.method, self.seed, self.strategy, self.after_event)


@dataclass(frozen=True, eq=False, kw_only=True)
class DirectStep:
    name: str
    analysis: DirectAnalysis
    showing: Showing

    def check(self, trial: Trial) -> None:
        self.analysis.check_kind(trial)
        self.analysis.check(trial)
        self.analysis.check_hypothesis(trial)
        self.showing.check(self.analysis, trial)

    def run(self, fits: FitCache) -> Result:
        return self.showing.of(self.analysis.run(fits.trial))


@dataclass(frozen=True, eq=False, kw_only=True)
class ImputingStep:
    name: str
    analysis: Analysis
    imputing: Imputing
    showing: Showing

    def check(self, trial: Trial) -> None:
        trial = self.imputing.analysed(trial)
        self.imputing.check(trial)
        self.imputing.warn_of_skipped(trial, [])
        self.imputing.check_interval(self.analysis.hypothesis)
        self.showing.check(self.analysis, trial)

    def run(self, fits: FitCache) -> Result:
        result = self.analysis.run(self.imputing.impute(fits), self.imputing.delta)
        result.contrasts()  # which fails this section, and not the whole report, if the last visit was left out
        return self.showing.of(result)


@dataclass(frozen=True, eq=False, kw_only=True)
class TippingStep:
    name: str
    target: Target
    imputing: Imputing
    axes: list[Delta]
    ranges: list[Range] | None
    flat: dict[int, str] = field(default_factory=dict)  # a note for each axis that moves nothing, by its position

    @property
    def analysis(self) -> Analysis:
        return self.target.analysis

    def check(self, trial: Trial) -> None:
        trial = self.imputing.analysed(trial)
        self.imputing.check(trial)
        self.imputing.check_deltas(trial, self.axes)
        self.imputing.warn_of_skipped(trial, self.axes)
        self.imputing.check_interval(self.target.analysis.hypothesis)
        self.target.check(trial, self.imputing.method, self.axes)

    def surface(self, fits: FitCache) -> AnySurface:
        return self.target.surface(self.imputing.impute(fits), self.axes, self.imputing.delta)


Step: TypeAlias = DirectStep | ImputingStep | TippingStep
