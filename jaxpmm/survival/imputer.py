"""Imputing the rest of a subject's follow-up. A value is a time, with a minus sign if it ends in censoring."""

from abc import abstractmethod

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..errors import FitError, warn
from ..imputation.imputer import Imputer
from ..imputation.listing import Listing
from ..imputation.strategies import J2R
from ..kernels import event_times, hazards
from ..kernels.arrays import Array
from ..kernels.hazards import Pieces
from ..kernels.imputation import Move
from ..kernels.linalg import contract, take
from ..kernels.risk_sets import Sample, risk_sets, running
from ..kernels.separation import Levels
from ..runtime.padding import bucket, pad
from .design import NO_STRATUM, HazardDesign
from .fitting import Drawn, limit_of


def _weights(drawn: Drawn) -> Array | None:
    return None if drawn.weights is None else drawn.weights.astype(float)


class HazardImputer(Imputer):
    """The event comes when the baseline hazard since leaving reaches E exp(-x' coef - delta), for an exponential E.

    E depends on the imputation and the subject alone, so every strategy and delta has the same.
    """

    x: Float[Array, "P rows"]  # of the subjects who are fitted
    x_after: Float[Array, "C P"]  # of the cells, in the arm whose hazard they have after leaving
    counter: Int[Array, " C"]  # each cell's row, which also chooses its random number
    planned: Float[Array, " C"]
    levels: Levels | None  # of the covariates; one that has no event has no hazard

    @property
    def linear(self) -> bool:
        return False

    @abstractmethod
    def kept(self, drawn: Drawn) -> Float[Array, " rows"]:
        """Return 0 for the subjects whose level has no event in the data that were fitted, and 1 for the others."""

    @abstractmethod
    def event_time(self, drawn: Drawn, needed: Float[Array, " C"], kept: Float[Array, " rows"]) -> Float[Array, " C"]:
        """Find when one imputation's baseline hazard reaches what is needed, which may be never."""

    def event_weight(self, drawn: Drawn) -> Array | float:
        """Return an exponential for each row in a posterior draw, so that d events have a gamma weight of shape d."""
        if drawn.key is None:
            return 1.0
        return event_times.exponential(drawn.key, event_times.BASELINE, jnp.arange(self.x.shape[1]))

    def __call__(self, parameters: Drawn, key_data: jax.Array, move: Move) -> jax.Array:
        shift = jnp.broadcast_to(move.sum((0, 1)).T, (len(key_data), len(self.planned)))
        return jax.vmap(self._impute)(parameters, key_data, shift)

    def _impute(self, drawn: Drawn, key_data: jax.Array, shift: jax.Array) -> jax.Array:
        waiting = event_times.exponential(key_data, event_times.WAITING, self.counter)
        kept = self.kept(drawn)
        time = self.event_time(drawn, waiting * jnp.exp(-self.x_after @ drawn.coef - shift), kept)
        return jnp.where((time <= self.planned) & (take(kept, self.counter) > 0), time, -self.planned)


class CoxImputer(HazardImputer):
    """The baseline hazard jumps at each observed event, by its weight over Efron's sum of the risks."""

    sample: Sample
    first: Int[Array, " C"]  # the rows of each cell's stratum that are later than its leaving
    stop: Int[Array, " C"]

    def kept(self, drawn: Drawn) -> Float[Array, " rows"]:
        return limit_of(self.levels, self.sample, _weights(drawn)).kept

    def event_time(self, drawn: Drawn, needed: Float[Array, " C"], kept: Float[Array, " rows"]) -> Float[Array, " C"]:
        weights = _weights(drawn)
        sets = risk_sets(self.sample, weights)
        risk = take(kept, sets.subject) * jnp.exp(contract(drawn.coef[:, None], take(self.x, sets.subject, axis=1)))
        total = hazards.at_risk(sets, hazards.tied_share(sets, efron=True), risk)
        jump = jnp.where(sets.event, self.event_weight(drawn) / total, 0)
        first, stop = self.first, self.stop
        if weights is not None:  # a subject has a row for each time that they were drawn
            rows_before = running(weights).astype(int)
            first, stop = take(rows_before, first), take(rows_before, stop)
        time = jnp.abs(take(self.sample.follow_up, sets.subject))
        return event_times.from_steps(time, jump, first, stop, needed)


class PiecewiseImputer(HazardImputer):
    """A piece's baseline rate is the weight of its events, over the sum of risk times exposure."""

    pieces: Pieces
    edges: Float[Array, " edges"]
    stratum: Int[Array, " C"]
    left: Float[Array, " C"]

    def kept(self, drawn: Drawn) -> Float[Array, " rows"]:
        return limit_of(self.levels, self.pieces, _weights(drawn)).kept

    def event_time(self, drawn: Drawn, needed: Float[Array, " C"], kept: Float[Array, " rows"]) -> Float[Array, " C"]:
        pieces = self.pieces
        weights = kept if drawn.weights is None else kept * drawn.weights.astype(float)
        events = hazards.by_piece(pieces, weights * self.event_weight(drawn) * pieces.event)
        exposure = hazards.by_piece(pieces, weights * jnp.exp(drawn.coef @ self.x) * pieces.exposure)
        rates = jnp.where(events > 0, events / exposure, 0)
        return event_times.from_rates(self.edges, take(rates, self.stratum), self.left, needed)


def arm_after(design: HazardDesign, listing: Listing) -> Int[np.ndarray, " subjects"]:
    """Return the arm whose hazard each subject has after leaving. It must have their stratum."""
    trial = design.trial
    jumps = listing.following(J2R) & trial.imputable[:, 0]
    arm = np.where(jumps, listing.reference, trial.arm)
    if (arm != trial.arm).any() and not (design.model.by_arm or design.columns.matrix.uses("arm")):
        warn("The imputation model lacks the arm, so J2R is the same as MAR. Add the arm to its formula.")
    lacking = design.stratum_in_arm[arm, np.arange(len(arm))] == NO_STRATUM
    if lacking.any():
        raise FitError(
            f"The reference arm has nobody in the stratum of subject {trial.named(lacking)}, so there is no hazard to "
            "jump to. Merge strata, or leave out by_arm."
        )
    return arm


def warn_of_no_hazard(design: HazardDesign, arm: Int[np.ndarray, " subjects"]) -> None:
    """Warn of subjects whose stratum has no event.

    Where the data have no event to learn from, the hazard is zero, and no delta can raise it.
    """
    trial = design.trial
    rows = np.flatnonzero(trial.imputable[:, 0])
    stratum = design.stratum_in_arm[arm[rows], rows]
    edges = np.array([0, np.inf]) if design.edges is None else design.edges
    events = np.zeros((design.stratum.max() + 1, len(edges) - 1), int)
    np.add.at(events, (design.stratum[trial.event], np.searchsorted(edges[1:-1], trial.time[trial.event])), 1)
    passes_through = (trial.time[rows, None] < edges[1:]) & (trial.planned[rows, None] > edges[:-1])
    stuck = np.zeros(len(trial.subjects), bool)
    stuck[rows] = (passes_through & (events[stratum] == 0)).any(1)
    if stuck.any():
        when = "" if design.edges is None else " in one of the pieces"
        warn(
            f"The stratum of subject {trial.named(stuck)} has no observed event{when}, so none is imputed there under "
            "any delta. Merge small strata."
        )


def imputer_for(design: HazardDesign, listing: Listing) -> HazardImputer:
    trial = design.trial
    rows = np.flatnonzero(trial.imputable[:, 0])
    arms = arm_after(design, listing)
    warn_of_no_hazard(design, arms)
    arm = arms[rows]
    stratum = design.stratum_in_arm[arm, rows]
    size = bucket(len(rows))
    in_each_arm = np.stack([design.columns.of(code) for code in range(len(trial.arms))])
    x_after = pad(in_each_arm[arm, rows], size)
    counter = pad(np.argsort(design.order)[rows], size)
    planned = pad(trial.planned[rows], size)
    follow_up = design.follow_up()
    if isinstance(follow_up, Pieces):
        assert design.edges is not None
        return PiecewiseImputer(
            x=design.x,
            x_after=x_after,
            counter=counter,
            planned=planned,
            levels=design.levels,
            pieces=follow_up,
            edges=design.edges,
            stratum=pad(stratum, size),
            left=pad(trial.time[rows], size),
        )
    # One number that rises along the design's order: by stratum, and then as the time falls.
    _, from_latest = np.unique(-trial.time, return_inverse=True)
    span = len(from_latest)
    in_order = (design.stratum * span + from_latest)[design.order]
    return CoxImputer(
        x=design.x,
        x_after=x_after,
        counter=counter,
        planned=planned,
        levels=design.levels,
        sample=follow_up,
        first=pad(np.searchsorted(in_order, stratum * span), size),
        stop=pad(np.searchsorted(in_order, stratum * span + from_latest[rows]), size),
    )
