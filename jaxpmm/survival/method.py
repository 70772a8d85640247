"""Multiple imputation of times to event."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ..core import limits
from ..core.aliases import Label
from ..data.trial import Trial
from ..errors import DataError, SpecificationError, warn
from ..imputation.assignment import StrategyLike
from ..imputation.draws import Draws, Stored, check_undamaged
from ..imputation.followup import FollowUpMethod, Intensity
from ..imputation.imputations import Imputations
from ..imputation.methods import BMLMI, Bayes
from ..imputation.moves import FLOAT_BYTES, DeltaLike
from ..imputation.strategies import J2R, MAR, Strategy
from ..inference.stratified import strata_of
from ..models.bootstrap import BYTES_PER_WEIGHT
from ..models.formula.parsing import Formula
from ..models.model import Model
from ..names import register
from ..runtime.placement import Placement, place
from . import fitting
from .arrays import row_count, strata_terms
from .design import HazardDesign, build
from .fitting import Drawn
from .imputer import arm_after, imputer_for
from .model import as_hazards
from .trial import timed


@dataclass(frozen=True, eq=False)
class EventTime(Intensity):
    """A value is the time, with a minus sign if it is censored."""

    @property
    def is_numeric(self) -> bool:
        return False

    @property
    def shift_scale(self) -> str:
        return "log hazard"

    def encode(self, trial: Trial) -> np.ndarray:
        return np.where(trial.imputable, np.nan, timed(trial).signed_time[:, None])

    def columns(self, trial: Trial, codes: np.ndarray, subject: np.ndarray) -> Mapping[Label, ArrayLike]:
        """The time, and the status as the user's own column codes it."""
        trial = timed(trial)
        codes = np.where(np.isnan(codes), trial.signed_time[subject], codes)
        event = ~np.signbit(codes)
        status = event.astype(int)
        if trial.status_is_censoring:
            given = trial.table[trial.status].to_numpy(float)[trial.row[subject, 0]]
            status = np.where(event, 0, given).astype(int)
        return {self.name: np.abs(codes), trial.status: status}


@dataclass(frozen=True, eq=False, repr=False)
class ImputedTimes(Imputations):
    """Imputations of times to event."""

    @property
    def where(self) -> Placement:
        """Always float64, since an imputed time must tie exactly with the observed one that it is."""
        return place(exact=True)

    def means(self, delta: DeltaLike = None) -> NoReturn:
        raise SpecificationError("Censored times have no mean. Use rmst() or kaplan_meier().")


@register("hazard imputation")
@dataclass(frozen=True)
class HazardImputation(FollowUpMethod):
    """Bayes, ApproxBayes or BMLMI, with a Cox or piecewise exponential model."""

    strategies: ClassVar[tuple[type[Strategy], ...]] = (MAR, J2R)

    def outcome(self, trial: Trial) -> EventTime:
        return EventTime(trial.roles.outcome)

    def formula(self, trial: Trial, model: Model) -> Formula:
        """The imputations are conditional on the strata too."""
        hazards = as_hazards(model)
        formula, _ = hazards.formula(trial)
        return formula._replace(terms=(*formula.terms, *strata_terms(hazards.strata)))

    def check(self, trial: Trial, model: Model, strategy: StrategyLike) -> None:
        self._design(trial, model, strategy)

    def _design(self, trial: Trial, model: Model, strategy: StrategyLike) -> HazardDesign:
        super().check(trial, model, strategy)
        design = build(timed(trial), as_hazards(model))
        arm_after(design, self.assigned(trial, strategy))
        size = FLOAT_BYTES * len(design.columns.centre)
        if not isinstance(self.asked, Bayes):
            strata_of(trial, self.asked.strata)
            size += BYTES_PER_WEIGHT * len(trial.subjects)
        limits.check_held(size * self.m, f"{self.m:,} draws of this model", "Ask for fewer.")
        return design

    def fit(self, trial: Trial, model: Model, strategy: StrategyLike, seed: int) -> Draws:
        design = self._design(trial, model, strategy)
        if not design.trial.reasons_named:
            warn("The trial names no reason to impute, so every subject stays censored. Read it with impute=.")
        failed = 0
        if isinstance(self.asked, Bayes):
            drawn = fitting.posterior(design, self.m, seed)
        else:
            drawn, failed = fitting.bootstrap(design, self.m, self.asked.strata, seed)
        return Draws(
            trial=trial,
            model=model,
            method=self,
            strategy=strategy,
            seed=seed,
            design=design,
            parameters=drawn,
            notes={"Method": self._words(trial, failed), "Model": design.describe()},
            weights=np.asarray(drawn.weights)[:, np.argsort(design.order)] if self.weighted else None,
            failed=failed,
        )

    def _words(self, trial: Trial, failed: int) -> str:
        if isinstance(self.asked, Bayes):
            return (
                f"Bayesian multiple imputation, M = {self.m:,}; the coefficients are drawn from their large-sample "
                "normal posterior, and the baseline hazard from its gamma posterior given them"
            )
        within = ", ".join([str(trial.roles.arm), *strata_of(trial, self.asked.strata).columns])
        failures = f"{failed:,} more failed" if failed else "none failed"
        samples = f"{self.m:,} bootstrap samples stratified by {within}; {failures}"
        if isinstance(self.asked, BMLMI):
            return (
                f"bootstrapped maximum likelihood multiple imputation, {self.repeats} imputations of each of {samples}"
            )
        return f"approximate Bayesian multiple imputation, M = {self.m:,}, from fits to {samples}"

    def impute(self, draws: Draws, strategy: StrategyLike, seed: int) -> Imputations:
        trial = draws.trial
        assignment = self.assigned(trial, strategy)
        rows = np.flatnonzero(trial.imputable[:, 0])
        return ImputedTimes(
            draws=draws,
            seed=seed,
            imputer=imputer_for(draws.design, assignment),
            rows=rows,
            visits=np.zeros_like(rows),
            centre=np.zeros(len(rows)),
            scale=1.0,
            floats=fitting.floats_of(draws.design.x),
            assumptions={"Assumption": self.assumed(assignment)},
        )

    def store(self, draws: Draws) -> Stored:
        """The formula's own coefficients are stored, with the weights by subject, so neither needs today's basis."""
        design: HazardDesign = draws.design
        drawn: Drawn = draws.parameters
        weights = None if drawn.weights is None else np.asarray(drawn.weights)[:, np.argsort(design.order)]
        parameters = {"coef": drawn.coef @ design.columns.transform.T, "key": drawn.key, "weights": weights}
        return Stored(method=self, design={}, parameters=parameters)

    def restore(self, trial: Trial, model: Model, strategy: StrategyLike, stored: Stored) -> tuple[HazardDesign, Drawn]:
        design = build(timed(trial), as_hazards(model))
        coef = stored.parameters["coef"]
        weights = stored.parameters["weights"]
        check_undamaged(coef)
        if coef.shape != (self.m, len(design.columns.centre)):
            raise DataError("it is damaged: the draws do not fit the model. Fit again.")
        if weights is not None:
            weights = np.pad(weights[:, design.order], ((0, 0), (0, row_count(design.trial) - len(design.order))))
        coef = coef @ np.linalg.inv(design.columns.transform).T
        return design, Drawn(coef=coef, key=stored.parameters["key"], weights=weights)
