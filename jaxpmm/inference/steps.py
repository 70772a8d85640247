"""A comparison that depends on the outcomes only through the responders in each stratum of two arms.

A shift that is added after imputation changes a subject's response once, at a threshold of their own. So one pass over
the imputations gives the counts, and from them the analysis, for any amounts of deltas that move different subjects.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..core import limits
from ..imputation.deltas import Delta
from ..imputation.moves import ADDED, Moves, directions
from ..kernels.cmh import Tables
from ..results.columns import pooled_columns
from ..results.hypothesis import Hypothesis
from ..results.rules import Pooling
from ..runtime.placement import gather
from .response import ULPS, Response

INTERCEPT = 1  # the row of a continuous outcome's move that holds the shifts
BYTES_A_VALUE = 32.0  # four float64 copies of each imputed value are held at once


class Steps(NamedTuple):
    """A step is the change in one subject's response, as a delta rises past their threshold.

    A group is a stratum of the arm or, after all of those, a stratum of the reference.
    """

    sizes: Float[np.ndarray, " groups"]
    lowest: Float[np.ndarray, "groups imputations"]  # the responders before any step
    thresholds: Float[np.ndarray, "steps imputations"]
    axis: Int[np.ndarray, " steps"]  # which delta makes the step
    group: Int[np.ndarray, " steps"]
    change: Float[np.ndarray, " steps"]  # 1 or -1

    def responders(self, point: np.ndarray) -> Float[np.ndarray, "groups imputations"]:
        """Count the responders with this amount of each delta."""
        taken = point[self.axis, None] > self.thresholds
        return self.lowest + (_members(self.group, len(self.sizes)) * self.change) @ taken


def _members(group: np.ndarray, groups: int) -> Float[np.ndarray, "groups subjects"]:
    return (np.arange(groups)[:, None] == group).astype(float)


def steps_of(
    response: Response, moves: Moves, deltas: Sequence[Delta], visit: int, group: np.ndarray, groups: int, floats: float
) -> Steps | None:
    """Find every threshold at a visit, or return None if the deltas do not change the responses in single steps.

    `group` is each subject's, or -1 for those of other arms. `floats` chooses the size of a chunk, as in `map`.
    """
    imputed = response.imputed
    coding = response.coding
    only_shifts = not any(delta.sequential or delta.scale != 1 for delta in deltas)
    if not (only_shifts and imputed.imputer.linear) or coding.scores is not None or coding.bound is None:
        return None
    cells = np.flatnonzero((imputed.visits == visit) & (group[imputed.rows] >= 0))
    known = np.full(len(cells), np.nan) if coding.known is None else np.asarray(coding.known)[cells]
    sign = np.asarray(coding.sign)
    slopes = sign * directions(imputed, deltas)[:, ADDED, INTERCEPT, cells] * np.isnan(known)
    movers = np.count_nonzero(slopes, axis=0)
    if movers.max(initial=0) != 1 or BYTES_A_VALUE * imputed.count * len(cells) > limits.HELD_BYTES:
        return None

    size = imputed.chunk(floats)
    chunks = imputed.placement.results(imputed.stream(moves, size), imputed.count, size, "Imputing")
    values = gather(((start, np.asarray(chunk)[:, cells]) for start, chunk in chunks), imputed.count).T
    # A subject responds while slope * delta <= room.
    bound = np.asarray(coding.bound)[cells, None]
    room = bound + ULPS * np.finfo(imputed.placement.precision).eps * np.abs(bound) - sign * values
    slope = slopes.sum(0)
    moved = slope != 0
    responds = np.where(np.isnan(known)[:, None], room >= 0, known[:, None])
    responds[moved] = slope[moved, None] > 0

    members = _members(group, groups)
    observed = np.where(imputed.trial.observed, response.observed, 0.0)[:, visit]
    return Steps(
        sizes=members.sum(1),
        lowest=(members @ observed)[:, None] + members[:, imputed.rows[cells]] @ responds,
        thresholds=room[moved] / slope[moved, None],
        axis=np.abs(slopes[:, moved]).argmax(0),
        group=group[imputed.rows[cells[moved]]],
        change=-np.sign(slope[moved]),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class StepForm:
    """One row of an analysis, as a function of those counts, and how Rubin's rules pool it."""

    steps: Steps
    statistic: Callable[[Tables], tuple]  # the two numbers of a data set that are pooled: its estimate and variance
    rule: Pooling
    hypothesis: Hypothesis

    def analyse(self, arm: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Analyse the responders of the two arms, whose first axis is the strata. A failure is not finite."""
        n1, n0 = self.steps.sizes.reshape(2, -1, *[1] * (arm.ndim - 1))
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.statistic(Tables(a=arm, n1=n1, c=reference, n0=n0))

    def columns(self, estimates: np.ndarray, variances: np.ndarray) -> dict[str, np.ndarray]:
        """Pool what `analyse` gives for every imputation into a result's columns, each of one row."""
        null = np.array([self.hypothesis.margin])
        return pooled_columns(self.rule, estimates[:, None], variances[:, None], self.hypothesis, null)

    def variance(self, within: np.ndarray, between: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the total variance and 1 / df, from the mean variance and the variance of the estimates."""
        total, inverse_df = self.rule.combine(within, between)
        return np.asarray(total), np.asarray(inverse_df)

    def tested(self, centre: np.ndarray, within: np.ndarray, between: np.ndarray) -> dict[str, np.ndarray]:
        """Return the estimate, its limits and its test, from the three moments at any number of points."""
        total, inverse_df = self.variance(within, between)
        return self.hypothesis.test(centre, np.sqrt(total), 1 / inverse_df, self.hypothesis.margin)
