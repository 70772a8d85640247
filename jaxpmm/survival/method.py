"""The imputation model of times to event."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ..core.aliases import Label
from ..data.trial import Trial
from ..errors import DataError, SpecificationError, warn
from ..imputation.draws import Draws, Stored, check_undamaged
from ..imputation.imputations import Imputations
from ..imputation.listing import Listing
from ..imputation.listing_notes import describe_follow_up
from ..imputation.model import FollowUpModel, Posterior, Sampling
from ..imputation.moves import DeltaLike
from ..imputation.outcomes import Intensity
from ..imputation.strategies import J2R, MAR, Strategy
from ..models.formula.parsing import Formula
from ..models.model import Model
from ..names import register
from ..runtime.placement import Placement, place
from ..text.notes import Note
from . import fitting
from .arrays import NO_MAXIMUM, strata_terms
from .design import NONE_IMPUTED, WHAT, HazardDesign, build
from .fitting import Drawn, HazardEstimate
from .imputer import arm_after, imputer_for, warn_of_no_hazard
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

    @property
    def multiplied(self) -> str:
        return "hazard"

    def encode(self, trial: Trial) -> np.ndarray:
        return np.where(trial.imputable, np.nan, timed(trial).signed_time[:, None])

    def columns(self, trial: Trial, codes: np.ndarray, subject: np.ndarray) -> Mapping[Label, ArrayLike]:
        """Return the time, and the status as the user's own column codes it."""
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
    def placement(self) -> Placement:
        """Always float64, since an imputed time must tie exactly with the observed one that it is."""
        return place(exact=True)

    def means(self, delta: DeltaLike = None) -> NoReturn:
        raise SpecificationError("Censored times have no mean. Use rmst() or kaplan_meier().")


@register("hazard imputation")
class ProportionalHazards(FollowUpModel[HazardDesign, HazardEstimate]):
    """A Cox or piecewise exponential model. docs/survival.md specifies it."""

    fits: ClassVar[Note] = Note("fits", "maximum (partial) likelihood")
    advice: ClassVar[str] = NO_MAXIMUM
    strategies: ClassVar[Mapping[type[Strategy], str]] = {
        MAR: "",
        J2R: "Under J2R, a subject has the reference arm's hazard after leaving.",
    }

    def outcome(self, trial: Trial) -> EventTime:
        return EventTime(trial.roles.outcome)

    def formula(self, trial: Trial, model: Model) -> Formula:
        hazards = as_hazards(model)
        formula, _ = hazards.formula(trial)
        return formula._replace(terms=(*formula.terms, *strata_terms(hazards.strata)))

    def design(self, listing: Listing, model: Model) -> HazardDesign:
        self.check(listing, model)
        design = build(timed(listing.trial), as_hazards(model))
        warn_of_no_hazard(design, arm_after(design, listing))
        design.separable.warn(f"the {WHAT}", design.apart, effect=NONE_IMPUTED)
        if not design.trial.reasons_named:
            warn("The trial names no reason to impute, so every subject stays censored. Read it with impute=.")
        return design

    def size(self, design: HazardDesign) -> int:
        return len(design.columns.centre)

    def estimate(self, design: HazardDesign) -> HazardEstimate:
        return fitting.estimate(design)

    def describe(self, estimate: HazardEstimate, listing: Listing) -> Note:
        return estimate.design.describe()

    def refit(self, estimate: HazardEstimate, weights: np.ndarray) -> tuple[Drawn, np.ndarray]:
        return fitting.refit(estimate, weights)

    def posterior(self, estimate: HazardEstimate, sampling: Sampling, seed: int) -> Posterior:
        sampler = Note(
            "the coefficients are drawn from their large-sample normal posterior, and the baseline hazard from its "
            "gamma posterior given them",
            "with the coefficients from its large-sample normal approximation, and the baseline hazard from its gamma "
            "posterior given them",
        )
        return Posterior(fitting.posterior(estimate.fit, sampling.m, seed), sampler)

    def imputer(self, draws: Draws, listing: Listing, seed: int) -> Imputations:
        self.check(listing, draws.model)
        rows = np.flatnonzero(listing.imputed[:, 0])
        return ImputedTimes(
            draws=draws,
            seed=seed,
            imputer=imputer_for(draws.design, listing),
            rows=rows,
            visits=np.zeros_like(rows),
            centre=np.zeros(len(rows)),
            scale=1.0,
            floats=fitting.workspace_of(draws.design.x),
            assumptions={"Assumption": describe_follow_up(listing, self.strategies)},
            decided=listing,
        )

    def store(self, draws: Draws) -> Stored:
        # These are the formula's own coefficients, and the weights by subject, so neither depends on the design's
        # basis.
        design: HazardDesign = draws.design
        drawn: Drawn = draws.parameters
        weights = None if drawn.weights is None else np.asarray(drawn.weights)[:, np.argsort(design.order)]
        parameters = {"coef": drawn.coef @ design.columns.transform.T, "key": drawn.key, "weights": weights}
        return Stored(method=draws.method, design={}, parameters=parameters)

    def restore(self, listing: Listing, model: Model, stored: Stored) -> tuple[HazardDesign, Drawn]:
        design = build(timed(listing.trial), as_hazards(model))
        coef, key, weights = (stored.parameters[name] for name in Drawn._fields)
        check_undamaged(coef)
        if coef.shape != (len(key if weights is None else weights), len(design.columns.centre)):
            raise DataError("it is damaged: the draws do not fit the model. Fit again.")
        coef = coef @ np.linalg.inv(design.columns.transform).T
        return design, Drawn(coef=coef, key=key, weights=None if weights is None else fitting.in_rows(design, weights))
