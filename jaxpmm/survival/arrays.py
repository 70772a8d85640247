"""A trial's follow-up and covariates as the kernels take them. Both the imputation model and the analyses use these."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..core.aliases import Labels
from ..data.labels import as_list
from ..errors import FitError, SpecificationError, show, show_all, warn
from ..inference.congenial import ModelTerm
from ..inference.stratified import strata_of
from ..kernels.risk_sets import BLOCK, Sample
from ..models.formula.matrix import COLLINEAR, ModelMatrix
from ..models.formula.parsing import Factor
from ..models.formula.separation import Separable, separable
from ..runtime.padding import bucket, pad
from .trial import TimeToEvent

SPARE_ROWS = 2  # the knots are the subjects' times, zero and one beyond them all
# The largest last step of Newton's method, in a coefficient of a column whose SD is one.
FINE = 1e-9  # for a fit that is made once
COARSE = 2e-5  # for one of many; the coefficient is then right to about 1e-9, and its standard error to 0.001%
MOST_UNCOMPARED = 0.1  # the share of the subjects that can be in strata of one arm, with no warning
NO_MAXIMUM = (
    "An arm may have no event, overall or at a level that it interacts with; or a covariate's level may have all its "
    "events before any other's. Merge small levels, or use fewer covariates."
)


def row_count(trial: TimeToEvent) -> int:
    """Return the subjects and the padding."""
    return -(-bucket(len(trial.subjects) + SPARE_ROWS) // BLOCK) * BLOCK


def sample_of(trial: TimeToEvent, stratum: Int[np.ndarray, " subjects"], order: np.ndarray | None = None) -> Sample:
    """Return the observed follow-up. The subjects are in `order`, or as the trial has them."""
    size = row_count(trial)
    chosen = slice(None) if order is None else order
    is_cell = trial.imputable[:, 0]
    knots = np.unique(np.append(trial.time, 0))
    strata = bucket(stratum.max() + 1)
    return Sample(
        follow_up=pad(trial.signed_time[chosen], size, -0.0),
        position=pad(np.searchsorted(knots, trial.time[chosen]).astype(float), size),
        cell=pad(np.where(is_cell, np.cumsum(is_cell) - 1, -1)[chosen], size, -1),
        stratum=pad(stratum[chosen], size, strata),
        knots=pad(knots, size, 2 * trial.latest.max()),
        strata=strata,
    )


def by_row(trial: TimeToEvent, columns: Float[np.ndarray, "subjects columns"]) -> Float[np.ndarray, "columns rows"]:
    return np.ascontiguousarray(pad(columns, row_count(trial)).T)


def strata_terms(strata: Labels) -> list[ModelTerm]:
    """Return the strata as the terms of a formula, in which a number is a level too."""
    names = [] if strata is None else [str(name) for name in as_list(strata)]
    spelt = [name if name.isidentifier() else f"`{name}`" for name in names]
    return [(Factor(name=f"C({text})", tree=name, categorical=True),) for name, text in zip(names, spelt)]


def refuse_status(trial: TimeToEvent, names: Iterable[str]) -> None:
    """Refuse the column of events and censorings as a covariate or a stratum."""
    if str(trial.status) in names:
        raise SpecificationError(
            f"{show(trial.status)} tells events from censoring, so it is part of the outcome, and cannot be a "
            "covariate or a stratum. Remove it."
        )


def check_strata(trial: TimeToEvent, names: Labels) -> None:
    """Check an analysis's strata, and warn if they leave many subjects with nobody to be compared with."""
    strata = strata_of(trial, names)
    refuse_status(trial, strata.columns)
    alone = ((strata.sizes > 0).sum(0) == 1)[strata.code]
    if alone.mean() > MOST_UNCOMPARED:
        warn(
            f"{alone.sum():,} of {len(alone):,} subjects are in strata of {show_all(strata.columns)} that have only "
            "one arm, so they add nothing to the comparison of arms. Each distinct value is a stratum: merge small "
            "strata, or adjust for a measurement as a covariate."
        )


def check_events(trial: TimeToEvent, what: str, in_each_arm: bool) -> None:
    if not trial.event.any():
        raise FitError(f"No subject has an event, so there is no {what}. Check the column {show(trial.status)}.")
    without = np.bincount(trial.arm[trial.event], minlength=len(trial.arms)) == 0
    if in_each_arm and without.any():
        arms = show_all(arm for arm, has_none in zip(trial.arms, without) if has_none)
        raise FitError(
            f"Arm {arms} has no event, so its hazard ratio in the {what} is 0 or infinite. logrank() and rmst() of the "
            "observed data need none."
        )


class Columns(NamedTuple):
    """A formula's columns without the intercept, as (columns - centre) @ transform: orthogonal, with variance one."""

    matrix: ModelMatrix
    centre: Float[np.ndarray, " P"]
    transform: Float[np.ndarray, "P P"]

    def of(self, arm: int | None = None) -> Float[np.ndarray, "subjects P"]:
        """Return the columns. With `arm`, every subject is taken to be in that arm."""
        return (self.matrix.at(0, arm) - self.centre) @ self.transform

    def separable(self, trial: TimeToEvent) -> Separable:
        """Find the covariates' levels that are set apart if they have no event."""
        in_each_arm = np.stack([self.of(arm) for arm in range(len(trial.arms))])
        return separable(self.matrix, in_each_arm, baseline_hazard=True)


def columns_of(trial: TimeToEvent, matrix: ModelMatrix, stratum: Int[np.ndarray, " subjects"], what: str) -> Columns:
    """Build a hazard model's columns.

    The baseline hazards do the intercept's work, so a column must vary within the strata.
    """
    if matrix.uses("visit"):
        raise SpecificationError(f"A trial of times to event has no visits. Remove the visit from the {what}.")
    refuse_status(trial, [covariate.name for covariate in matrix.variables])
    matrix.require(trial, np.ones((1, 1), bool))
    matrix = replace(matrix, columns=[column for column in matrix.columns if column])
    x = matrix.at(0)
    totals = np.zeros((stratum.max() + 1, x.shape[1]))
    np.add.at(totals, stratum, x)
    within = x - totals[stratum] / np.bincount(stratum)[stratum, None]
    is_constant = np.linalg.norm(within, axis=0) <= COLLINEAR * np.linalg.norm(x, axis=0)
    if is_constant.any():
        where = " within any stratum" if stratum.any() else ""
        name = matrix.names[int(np.argmax(is_constant))]
        raise FitError(f"In the {what}, the term {name!r} does not vary{where}, so it cannot be estimated. Remove it.")
    root = matrix.triangular(within, f"the {what}")
    return Columns(matrix=matrix, centre=x.mean(0), transform=np.linalg.inv(root) * np.sqrt(len(x)))
