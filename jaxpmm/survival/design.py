"""From a trial and a `Hazards` model to the arrays that are fitted and imputed from."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..data.labels import as_list
from ..data.wording import column_words
from ..errors import FitError, quiet, show
from ..inference.stratified import strata_of
from ..kernels.hazards import Pieces
from ..kernels.risk_sets import Sample
from ..kernels.separation import Levels
from ..models.formula.matrix import model_matrix
from ..models.formula.separation import Separable
from ..models.normal.design import ORDER_DECIMALS, canonical_rotation
from ..runtime.padding import bucket
from ..text.notes import Note
from ..text.phrases import series
from .arrays import Columns, by_row, check_events, columns_of, refuse_status, row_count, sample_of
from .model import Hazards
from .trial import TimeToEvent

WHAT = "imputation model"
NONE_IMPUTED = "no event is imputed at such a level, under any delta"
NO_STRATUM = -1


@dataclass(frozen=True, eq=False)
class HazardDesign:
    """The model's arrays for one trial.

    Attributes:
        trial: The data.
        model: The model as it was stated.
        columns: The formula's columns, in a basis that no label or unit affects.
        stratum_in_arm: The baseline hazard that each subject would have in each arm, or NO_STRATUM if nobody has it.
        order: The subjects by stratum and from the latest time to the earliest, in an order that no label affects.
        edges: Zero, the cut points and the latest time of a piecewise exponential model; None for Cox's.
    """

    trial: TimeToEvent
    model: Hazards
    columns: Columns
    stratum_in_arm: Int[np.ndarray, "arms subjects"]
    order: Int[np.ndarray, " subjects"]
    edges: Float[np.ndarray, " edges"] | None

    @property
    def stratum(self) -> Int[np.ndarray, " subjects"]:
        return self.stratum_in_arm[self.trial.arm, np.arange(len(self.order))]

    @property
    def x(self) -> Float[np.ndarray, "P rows"]:
        return by_row(self.trial, self.columns.of()[self.order])

    @functools.cached_property
    def separable(self) -> Separable:
        return self.columns.separable(self.trial)

    @property
    def levels(self) -> Levels | None:
        return self.separable.levels(row_count(self.trial), self.order)

    @property
    def apart(self) -> Bool[np.ndarray, " levels"]:
        """Which of the covariates' levels have no event."""
        return self.separable.without(self.trial.event)

    def follow_up(self) -> Sample | Pieces:
        """Return what the likelihood needs, with the subjects in `order`."""
        trial = self.trial
        if self.edges is None:
            return sample_of(trial, self.stratum, self.order)
        time = trial.time[self.order, None]
        piece = _piece(self.edges, time)
        event = trial.event[self.order, None] & (piece == np.arange(len(self.edges) - 1))
        member = self.stratum[self.order, None] == np.arange(bucket(self.stratum.max() + 1))
        return Pieces(
            exposure=by_row(trial, np.clip(time - self.edges[:-1], 0, np.diff(self.edges))),
            event=by_row(trial, event.astype(float)),
            member=by_row(trial, member.astype(float)),
        )

    def describe(self) -> Note:
        trial = self.trial
        formula, text = self.model.formula(trial)
        kind = Note(f"Cox regression on {text}, with Efron's ties", "a Cox proportional hazards model")
        if self.edges is not None:
            cuts = [f"{cut:g}" for cut in self.edges[1:-1]]
            kind = Note(f"exponential regression on {text}", "an exponential model")
            if cuts:
                kind = Note(
                    f"piecewise {kind}, cut at {', '.join(cuts)}",
                    f"a piecewise exponential model, cut at times {series(cuts)},",
                )
        strata = [str(trial.roles.arm)] * self.model.by_arm + strata_of(trial, self.model.strata).columns
        short = f"; a baseline hazard for each {' by '.join(strata)}" if strata else ""
        own = f", and a separate baseline hazard for each level of {column_words(trial, strata)}" if strata else ""
        with quiet():  # the fit has given the formula's warnings
            terms = model_matrix(trial, formula).term_words(trial)
        prose = (
            "For subjects who left early, the time of the event was imputed, given that it had not occurred by then, "
            f"from {kind.prose} with terms for {terms}{own}. A time imputed beyond the planned end of follow-up was "
            "censored there."
        )
        return self.columns.matrix.described(
            Note(kind + short, prose), self.separable.describe(self.apart, effect=NONE_IMPUTED)
        )


def _piece(edges: Float[np.ndarray, " edges"], time: np.ndarray) -> np.ndarray:
    """Find each time's piece. A time at a cut point is in the piece that ends there."""
    return np.searchsorted(edges[1:-1], time)


def _edges(trial: TimeToEvent, model: Hazards) -> Float[np.ndarray, " edges"] | None:
    if model.pieces is None:
        return None
    observed = np.sort(trial.time[trial.event])
    if isinstance(model.pieces, int | np.integer):
        ranks = -(-np.arange(1, model.pieces) * len(observed) // model.pieces)  # of the quantiles, rounded up
        cuts = observed[ranks - 1]
    else:
        cuts = np.array(as_list(model.pieces), float)
    edges = np.array([0, *cuts, trial.latest.max()])
    is_empty = (np.bincount(_piece(edges, observed), minlength=len(cuts) + 1) == 0) | (np.diff(edges) <= 0)
    if is_empty.any():
        raise FitError(
            f"The piece of {show(trial.roles.outcome)} that starts at {edges[np.argmax(is_empty)]:g} has no event or "
            "no length, so its hazard cannot be estimated. Give pieces= a smaller number, or other cut points."
        )
    return edges


def _canonical(trial: TimeToEvent, x: Float[np.ndarray, "subjects P"]) -> Int[np.ndarray, " subjects"]:
    """Order the subjects from the latest time to the earliest, the censored first.

    Ties go by what no label, unit or basis affects.
    """
    fitted = x @ (x.T @ (trial.time / trial.time.max() + trial.event)) / len(x)
    keys = [trial.arm == 0, np.round(fitted, ORDER_DECIMALS), trial.latest, trial.event, -trial.time]
    return np.lexsort(keys)  # the last key sorts first


def build(trial: TimeToEvent, model: Hazards) -> HazardDesign:
    formula, _ = model.formula(trial)
    matrix = model_matrix(trial, formula)
    check_events(trial, WHAT, in_each_arm=model.by_arm or matrix.uses("arm"))
    arms = len(trial.arms)
    strata = strata_of(trial, model.strata)
    refuse_status(trial, strata.columns)
    in_arm = np.tile(strata.code, (arms, 1))
    if model.by_arm:
        in_arm = in_arm * arms + np.arange(arms)[:, None]
        kept = [column for column in matrix.columns if [part.variable.role for part in column] != ["arm"]]
        matrix = replace(matrix, columns=kept)
    own = in_arm[trial.arm, np.arange(len(trial.arm))]

    columns = columns_of(trial, matrix, own, WHAT)
    order = _canonical(trial, columns.of())
    count = len(columns.centre)
    if count:
        rotation = canonical_rotation(columns.of()[order], np.eye(count)[:, None])
        columns = columns._replace(transform=columns.transform @ rotation)
    # The strata are numbered as they first appear in that order, and not by their labels.
    number = np.full(in_arm.max() + 1, NO_STRATUM)
    appearing = pd.unique(own[order])
    number[appearing] = np.arange(len(appearing))
    return HazardDesign(
        trial=trial,
        model=model,
        columns=columns,
        stratum_in_arm=number[in_arm],
        order=order[np.argsort(number[own[order]], kind="stable")],
        edges=_edges(trial, model),
    )
