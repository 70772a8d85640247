"""Kaplan-Meier curves of the observed times, or pooled over the completed data sets."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from ..core import limits
from ..core.aliases import Label, Notes
from ..core.keywords import guarded
from ..data.labels import as_list
from ..data.trial import Trial
from ..errors import SpecificationError, check_number, warn
from ..imputation.estimand import unimputed
from ..imputation.imputations import Imputations
from ..imputation.listing_notes import record
from ..imputation.moves import FLOAT_BYTES, DeltaLike, resolve
from ..inference.data_sets import DataSets
from ..inference.estimates import notes_of, rule_for
from ..kernels import survival_curves as kernel
from ..kernels.arrays import Array
from ..kernels.risk_sets import Sample, completed, risk_sets
from ..results.hypothesis import Hypothesis
from ..results.rules import Pooling
from ..runtime.compiling import compiled
from ..runtime.padding import bucket, pad
from ..text.display import Printable
from ..text.notes import Note, plain_notes
from .analysis import Times, doubt_unit, refuse_delta
from .arrays import row_count, sample_of
from .fitting import FLOATS_A_ROW
from .trial import TimeToEvent, timed

MOST_POOLED_TIMES = 250  # by default, since every data set's curves are held at each
TIMES_PRINTED = 6
LEAST_EVENTS = 0.5  # on average, for log-log limits


class CurveInputs(NamedTuple):
    sample: Sample  # whose strata are the arms
    times: Float[Array, " times"]
    arms: int


@compiled
def curves_chunk(shared: CurveInputs, values: jax.Array, weights: jax.Array | None) -> tuple[kernel.Points, jax.Array]:
    """Compute the curves by data set, arm and time, and how far each is known."""

    def one(cells: jax.Array, resampled: jax.Array | None) -> tuple[kernel.Points, jax.Array]:
        sample = completed(shared.sample, cells)
        curves = kernel.kaplan_meier(sample, risk_sets(sample, resampled), jnp.arange(shared.arms))
        return kernel.points(curves, shared.times), kernel.known_until(curves)

    return jax.vmap(one)(values, weights)


@dataclass(frozen=True, eq=False, repr=False)
class SurvivalCurves(Printable):
    """What `kaplan_meier` returns. Printing it shows a few of the times.

    Attributes:
        table: A row for each arm and time.
        time: The name of the trial's column of times.
        level: The confidence level of the limits.
        notes: The assumptions, method, data and versions, by heading.
    """

    table: pd.DataFrame
    time: Label
    level: float
    notes: Notes

    def to_frame(self) -> pd.DataFrame:
        """Return the whole table.

        Returns:
            The columns `arm`, `time`, `survival`, `se`, `lower` and `upper`, and `at_risk` as it was observed.
        """
        return self.table.copy()

    def layout(self) -> tuple[str, pd.DataFrame, Notes]:
        times = np.unique(self.table["time"])
        if len(times) > 2 * TIMES_PRINTED:
            times = times[np.linspace(0, len(times) - 1, TIMES_PRINTED + 2).astype(int)[1:-1]]
        return f"Kaplan-Meier curves of {self.time}", self.table[self.table["time"].isin(times)], self.notes


def _times(data: Times, given: ArrayLike | None) -> Float[np.ndarray, " times"]:
    """Choose the times: by default zero, the observed events' times, and the end of each arm's follow-up."""
    if given is not None:
        for time in as_list(given):
            if time != 0:
                check_number("A time in times=", time, above=0)
        if not as_list(given):
            raise SpecificationError("times= is empty. Leave it out to have the times of the events.")
        chosen = np.unique(np.array(as_list(given), float))
        doubt_unit(data.trial, chosen[-1], "The latest of times=")
        return chosen
    trial = data.trial
    steps = np.unique(trial.time[trial.event])
    if data.imputed is not None and len(steps) > MOST_POOLED_TIMES:
        steps = steps[np.linspace(0, len(steps) - 1, MOST_POOLED_TIMES).astype(int)]
    ends = [trial.time[trial.arm == arm].max() for arm in range(len(trial.arms))]
    return np.unique([0, *steps, *ends])


def _pooled(rule: Pooling, survival: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return one arm's curve, its variance and the degrees of freedom."""
    centre, within, between = rule.units(survival, variance).mean(1)
    with np.errstate(divide="ignore", invalid="ignore"):  # where the curve is 0 or 1 in every data set
        total, inverse_df = rule.combine(within, between)
        return centre, np.asarray(total), np.where(total > 0, np.reciprocal(inverse_df), np.inf)


def _limits(survival: np.ndarray, margin: np.ndarray, subjects: int) -> tuple[np.ndarray, np.ndarray]:
    """Compute limits that are symmetric in log(-log S), where the margin of error is margin / |S log S|.

    A pooled curve can fall by a small part of one event, and that margin is then vast. There they are S +- margin.
    """
    inside = (survival > 0) & (survival < 1 - LEAST_EVENTS / subjects)
    safe = np.where(inside, survival, 0.5)
    reach = np.where(inside, margin / -(safe * np.log(safe)), 0)
    with np.errstate(over="ignore"):
        lower = np.where(inside, safe ** np.exp(reach), np.maximum(survival - margin, 0))
    return lower, np.where(inside, safe ** np.exp(-reach), np.minimum(survival + margin, 1))


def _at_risk(trial: TimeToEvent, arm: int, times: np.ndarray) -> np.ndarray:
    own = np.sort(trial.time[trial.arm == arm])
    return len(own) - np.searchsorted(own, times)


def _table(data: Times, rule: Pooling | None, times: np.ndarray, level: float) -> pd.DataFrame:
    trial = data.trial
    size = bucket(len(times))
    if data.imputed is not None:
        held = 2 * FLOAT_BYTES * data.imputed.count * len(trial.arms) * size
        limits.check_held(held, "The curves of every data set", "Give fewer times=.")
    shared = CurveInputs(sample=sample_of(trial, trial.arm), times=pad(times, size), arms=len(trial.arms))
    points, known_until = data.map(curves_chunk, shared, FLOATS_A_ROW * (row_count(trial) + size))
    parts = []
    for code, arm in enumerate(trial.arms):
        known = np.flatnonzero(times <= known_until[:, code].min())
        survival, variance = (np.asarray(leaf)[:, code, known] for leaf in points)
        if rule is None:
            centre, total, df = survival[0], variance[0], np.full(len(known), np.inf)
        else:
            centre, total, df = _pooled(rule, survival, variance)
        se = np.sqrt(total)
        lower, upper = _limits(centre, stdtrit(df, (1 + level) / 2) * se, int((trial.arm == code).sum()))
        columns = {"time": times[known], "survival": centre, "se": se, "lower": lower, "upper": upper}
        parts.append(pd.DataFrame({"arm": arm, **columns, "at_risk": _at_risk(trial, code, times[known])}))
    table = pd.concat(parts, ignore_index=True)
    if table.empty:
        raise SpecificationError(f"No arm is followed until {times[0]:g}. Give times= in the unit of the trial's.")
    return table


@guarded
def kaplan_meier(
    trial: Trial | Imputations, delta: DeltaLike = None, *, times: ArrayLike | None = None, level: float = 0.95
) -> SurvivalCurves:
    """Estimate each arm's Kaplan-Meier curve with pointwise limits: of the observed times, or pooled over the
    imputations.

    Args:
        trial: A `TimeToEvent`, or its imputations from `impute`.
        delta: For imputations: a `Delta` or `VaryingDelta`, or a list of them. A shift is in the log hazard.
        times: Where to give the curves. The default is at each observed event or, for imputations, at up to 250 of
            them. An arm has no row for a time beyond its follow-up.
        level: The confidence level.

    Returns:
        The curves, for `to_frame()` and `plots.kaplan_meier`.

    Example:
        >>> import pandas as pd
        >>> data = pd.DataFrame({"id": range(40), "arm": ["A", "B"] * 20, "day": range(1, 41), "died": 1})
        >>> trial = pmm.TimeToEvent.from_table(data, subject="id", arm="arm", reference="A", time="day", event="died")
        >>> pmm.kaplan_meier(trial, times=[9]).to_frame().survival.round(2).tolist()
        [0.75, 0.8]
    """
    Hypothesis(level=level)  # which checks it
    words = f"Kaplan-Meier curves with Greenwood's variance, and pointwise {100 * level:g}% log-log limits"
    rule = None
    if isinstance(trial, Imputations):
        moves = resolve(trial, delta)
        data = DataSets(trial=timed(trial.trial), imputed=trial, moves=moves)
        rule = rule_for(trial, np.inf, "rubin", untouched=False)
        notes = notes_of(trial, moves, words, rule, test=Note())
    else:
        data = DataSets(timed(trial))
        refuse_delta(delta)
        assumption = "censoring at random within each arm; nothing is imputed"
        notes = {"Assumption": assumption, "Analysis": words, **record(unimputed(trial), data.placement)}
    chosen = _times(data, times)
    table = _table(data, rule, chosen, level)
    if times is not None and len(beyond := np.setdiff1d(chosen, table["time"])):
        warn(f"No arm is followed until {beyond[0]:g}, so the curves have no row for that time or a later one.")
    return SurvivalCurves(table=table, time=data.trial.roles.outcome, level=level, notes=plain_notes(notes))
