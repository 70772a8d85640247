"""From a design and the subjects' strategies to the arrays of `JointImputer`, whose module names the shapes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ...data.grid import CHANGES
from ...data.trial import Trial
from ...errors import SpecificationError, show
from ...kernels.imputation import Missing, Tails
from ...models.normal.design import Design
from ...models.normal.gaps import index_gaps, reached
from ...runtime.padding import bucket, classes, pad
from ..imputer import DrawnBaselines
from ..listing import Listing
from ..strategies import LINEAR, Strategy, Subject
from .imputer import Covariances, JointImputer, Means, UserStrategy, user_mean


class JointCells(NamedTuple):
    """An imputer, and the subject, visit and centre of each cell that it makes."""

    imputer: JointImputer
    rows: Int[np.ndarray, " cells"]
    visits: Int[np.ndarray, " cells"]
    centre: Float[np.ndarray, " cells"]
    baselines: DrawnBaselines | None  # which it makes after those cells


class Anchors(NamedTuple):
    """The visit, if any, whose mean a strategy may carry forward or return to."""

    last: Bool[np.ndarray, "n J"]
    baseline: Bool[np.ndarray, "n J"]


class Applied(NamedTuple):
    """What the strategies make of the subjects."""

    mean: Float[np.ndarray, "n J"]  # at the least-squares fit
    loadings: Float[np.ndarray, "means n J"]  # zero under a user's strategy
    own_rows: Int[np.ndarray, " n"]
    users: dict[int, Strategy]  # the strategies that are not built in, by their number in the listing


def build_imputer(design: Design, listing: Listing, random: bool, subjects: np.ndarray | bool = True) -> JointCells:
    """Return the imputer of `subjects`, by default all. No shape depends on which built-in strategy is used."""
    trial = design.trial
    incomplete = np.isnan(design.y).any(axis=1) & subjects
    unpadded = design.order[incomplete[design.order]]
    rows = pad(unpadded, bucket(len(unpadded)))
    observed = pad(~np.isnan(design.y[unpadded]), len(rows), True)
    event = listing.start[rows] + design.lead
    which = listing.strategy_of[rows]
    own_arm = trial.arm[rows]
    reference_arm = listing.reference[rows]

    anchors = _anchors(design, event)
    own_features = design.features[own_arm, rows]
    reference_features = _reference_features(design, listing)[rows]
    centre = _least_squares_subjects(design, rows, event, anchors, own_features, reference_features)
    applied = _apply_strategies(listing.strategies, which, event, centre)
    mean = _finite_mean(trial, rows, applied.mean, observed)

    # Subjects share a covariance if they agree in all that it can depend on.
    own_group = design.arm_group[own_arm]
    reference_group = design.arm_group[reference_arm]
    if design.groups > 1 or applied.users:
        user_number = np.where(np.isin(which, list(applied.users)), which, 0)
        first, covariance = classes(own_group, reference_group, event, applied.own_rows, user_number)
    else:
        first, covariance = classes(np.zeros(len(rows), int))
    first = pad(first, bucket(len(first)))

    user_strategies = tuple(
        UserStrategy(
            strategy=strategy,
            centre=centre,
            centre_mean=mean,
            subjects=which == number,
            covariances=which[first] == number,
            after=centre.after[first],
            scale=np.array(design.scale, float),
        )
        for number, strategy in applied.users.items()
    )
    residual = np.where(observed, np.nan_to_num(design.y[rows] - mean), 0) / design.scale
    row, visit = _in_cell_order(~observed, design.lead)
    imputer = JointImputer(
        basis=design.basis,
        own_features=own_features.T,
        reference_features=reference_features.T,
        last_visit=anchors.last.argmax(axis=1),
        has_last=anchors.last.any(axis=1).astype(float),
        has_baseline=anchors.baseline.any(axis=1).astype(float),
        loadings=applied.loadings.mT,
        covariances=Covariances(
            own_group=own_group[first], reference_group=reference_group[first], own_rows=applied.own_rows[first]
        ),
        missing=_missing(observed, residual, covariance, row=row, visit=visit),
        noise=np.array(random, float),
        user_strategies=user_strategies,
    )
    subject = rows[row]
    cell_centre = mean[row, visit]
    is_outcome = visit >= design.lead
    baselines = None
    if not is_outcome.all():
        baselines = DrawnBaselines(
            rows=subject[~is_outcome], cells=np.flatnonzero(~is_outcome), centre=cell_centre[~is_outcome]
        )
    return JointCells(
        imputer=imputer,
        rows=subject[is_outcome],
        visits=visit[is_outcome] - design.lead,
        centre=cell_centre[is_outcome],
        baselines=baselines,
    )


def _in_cell_order(missing: Bool[np.ndarray, "n J"], lead: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and visit of each cell: the outcomes row by row, and then the baselines."""
    row, visit = np.nonzero(missing)
    order = np.argsort(visit < lead, kind="stable")
    return row[order], visit[order]


def _reference_features(design: Design, listing: Listing) -> Float[np.ndarray, "N K"]:
    """Return each subject's features in their reference arm or, under a strategy such as ALMCF, the average subject's
    in their own."""
    in_reference = design.features[listing.reference, np.arange(len(listing.reference))]
    average = design.features.mean(axis=1)[design.trial.arm]
    from_average = np.array([strategy.from_average for strategy in listing.strategies])[listing.strategy_of]
    return np.where(from_average[:, None], average, in_reference)


def _anchors(design: Design, event: Int[np.ndarray, " n"]) -> Anchors:
    """Find the visits whose means a strategy may carry forward or return to.

    A modelled baseline is on the outcome's scale only if the outcome is the score. A change starts from zero.
    """
    outcome_is = design.trial.outcome_is
    visit = np.arange(len(design.visits))
    is_baseline = visit < design.lead
    can_be_carried = ~is_baseline | (outcome_is not in CHANGES)
    last = (visit == event[:, None] - 1) & can_be_carried
    baseline = np.broadcast_to(is_baseline & (outcome_is == "score"), last.shape)
    return Anchors(last=last, baseline=baseline)


def _least_squares_subjects(
    design: Design,
    rows: Int[np.ndarray, " n"],
    event: Int[np.ndarray, " n"],
    anchors: Anchors,
    own_features: Float[np.ndarray, "n K"],
    reference_features: Float[np.ndarray, "n K"],
) -> Subject:
    """Return what a strategy knows of these subjects at the least-squares fit, with a row for each."""
    by_feature = design.basis @ design.ols
    own = design.scale * own_features @ by_feature
    reference = design.scale * reference_features @ by_feature
    return Subject(
        own=own,
        reference=reference,
        after=np.arange(len(design.visits)) >= event[:, None],
        last_own=np.sum(own * anchors.last, axis=1, keepdims=True),
        last_reference=np.sum(reference * anchors.last, axis=1, keepdims=True),
        elapsed=_elapsed(design, event),
        baseline=_no_change(design, rows, own),
    )


def _elapsed(design: Design, event: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n J"]:
    """Return the time from the visit before the event to each later visit. The baseline is at time zero."""
    trial = design.trial
    visit_times = np.full(len(trial.visits), np.nan) if trial.times is None else trial.times
    times = np.concatenate([np.zeros(design.lead), visit_times])
    time_before = np.concatenate([[0.0], times])[event]
    return np.maximum(times - time_before[:, None], 0)


def _no_change(design: Design, rows: Int[np.ndarray, " n"], own: Float[np.ndarray, "n J"]) -> Float[np.ndarray, "n 1"]:
    """Return the outcome that stands for no change from baseline, or NaN if the trial does not say."""
    trial = design.trial
    if trial.outcome_is in CHANGES:
        return np.zeros((len(rows), 1))
    if trial.outcome_is == "score" and trial.baseline is not None:
        return own[:, :1] if design.lead else trial.baseline[rows, None]
    return np.full((len(rows), 1), np.nan)


def _apply_strategies(strategies: list[Strategy], which: np.ndarray, event: np.ndarray, centre: Subject) -> Applied:
    count, visits = centre.own.shape
    mean = np.zeros((count, visits))
    loadings = np.zeros((len(Means._fields), count, visits))
    own_rows = np.zeros(count, int)
    users = {}
    for number in np.unique(which).tolist():
        strategy = strategies[number]
        these = which == number
        own_rows[these] = strategy.own_rows(event[these], visits)
        if type(strategy) in LINEAR:
            subjects = Subject._make(field[these] for field in centre)
            mean_of = strategy.mean  # Equinox is slow to bind a method
            mean[these] = mean_of(subjects)
            for loading, name in zip(loadings, Means._fields):
                loading[these] = mean_of(_unit(subjects, name))
        else:
            with jax.enable_x64(True):
                mean[these] = np.asarray(user_mean(strategy, jax.tree.map(jnp.asarray, centre)))[these]
            users[number] = strategy
    return Applied(mean=mean, loadings=loadings, own_rows=own_rows, users=users)


def _unit(subjects: Subject, name: str) -> Subject:
    """Return the subjects with one mean at one and the others at zero, where a linear strategy gives that mean's
    weight."""
    return subjects._replace(**{other: np.array(other == name, float) for other in Means._fields})


def _finite_mean(trial: Trial, rows: np.ndarray, mean: np.ndarray, observed: np.ndarray) -> Float[np.ndarray, "n J"]:
    """Refuse a subject's mean that is not finite. A row of padding, which misses nothing, gets zeros instead."""
    bad = ~np.isfinite(mean).all(axis=1)
    if (bad & ~observed.all(axis=1)).any():
        raise SpecificationError(
            f"The strategy gives subject {show(trial.subjects[rows[np.argmax(bad)]])} a mean that is not finite. If it "
            "uses the elapsed time or the baseline, give the trial times=, or baseline= and outcome_is=."
        )
    return np.where(bad[:, None], 0, mean)


def _missing(
    observed: Bool[np.ndarray, "n J"],
    residual: Float[np.ndarray, "n J"],
    covariance: Int[np.ndarray, " n"],
    row: Int[np.ndarray, " cells"],
    visit: Int[np.ndarray, " cells"],
) -> Missing:
    """Index the cells. A tail is the visits after a subject's last observed one, and any other cell is a gap."""
    cells = bucket(len(row))
    cell_number = np.full(observed.shape, cells)
    cell_number[row, visit] = np.arange(len(row))
    tail = ~reached(observed)

    gaps = index_gaps(observed, covariance)
    gap_cell = None
    if gaps is not None:
        is_gap = ~observed & ~tail
        gap_cell = np.zeros(gaps.slots, int)
        gap_cell[gaps.slot.T[is_gap]] = cell_number[is_gap]

    dropouts = np.flatnonzero(tail[:, -1])
    size = bucket(len(dropouts))
    position = visit * size + np.searchsorted(dropouts, row)
    if gaps is not None:
        position = np.where(tail[row, visit], position, tail.shape[1] * size + gaps.slot[visit, row])
    tails = Tails(
        row=pad(dropouts, size),
        source=pad(covariance[dropouts], size),
        tail=pad(tail[dropouts], size).T,
        position=pad(position, cells),
    )
    return Missing(
        residual=residual.T,
        cell=cell_number.T,
        position=pad(visit * len(observed) + row, cells),
        tails=tails,
        gaps=gaps,
        gap_cell=gap_cell,
    )
