"""The checked times, events and planned ends of a table with a row for each subject."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ..core.aliases import Label, Labels
from ..data.columns import numeric
from ..data.days import date_number_kind
from ..data.followup import UNIT_RATIO, warn_if_planned_is_far
from ..data.labels import as_list, distinct, locate
from ..data.read import find_column
from ..data.trial import Trial
from ..errors import DataError, SpecificationError, check_number, show, show_all, warn

TIED = float(np.sqrt(np.finfo(float).eps))  # of the mean time, as in R's survival package
# "cens" alone is not here: in many published data sets it is 1 for an event.
CENSORING_NAME = re.compile(r"(?<!un)(?<!not.)(?<!non.)(censor|cnsr)|^alive$|event.?free|no.?event", re.IGNORECASE)
FEWEST_AT_END = 5  # subjects, for their status to say something of the column
NEARLY_ALL = 0.9
MANY_PAST = 0.25  # the share of subjects followed far past their plan, above which its unit is in doubt


def _numbers(trial: Trial, column: Label) -> Float[np.ndarray, " subjects"]:
    return numeric(trial.table[column])[trial.row[:, 0]]


def times(trial: Trial) -> Float[np.ndarray, " subjects"]:
    time = trial.y[:, 0]
    column = show(trial.roles.outcome)
    if trial.levels is not None:
        raise DataError(f"Column {column} holds categories. A time must be a number.")
    if np.isnan(time).any():
        raise DataError(
            f"Column {column} is empty for subject {trial.named(np.isnan(time))}. A subject with no follow-up is "
            "censored at time 0."
        )
    if (time < 0).any():
        raise DataError(f"Column {column} is negative for subject {trial.named(time < 0)}. Time from randomisation.")
    if not time.any():
        raise DataError(f"Column {column} is 0 for every subject, so there is no follow-up. Check the column.")
    if time.max() < UNIT_RATIO * time.min() and (kind := date_number_kind(time.min())):
        warn(
            f"Column {column} runs from {time.min():.15g} to {time.max():.15g}, which looks like dates stored as "
            f"numbers, {kind}. Give the time from each subject's randomisation."
        )
    return np.abs(time)  # the sign of a zero will tell an event from censoring


def tied(time: Float[np.ndarray, " subjects"]) -> Float[np.ndarray, " subjects"]:
    """Give one value, the least, to times that differ by rounding alone, as 0.3 and 0.1 + 0.2 do."""
    values, position = np.unique(time, return_inverse=True)
    is_new = np.diff(values, prepend=-np.inf) > TIED * values.mean()
    return values[is_new][np.cumsum(is_new) - 1][position]


def warn_if_swapped(
    trial: Trial, column: Label, is_censoring: bool, event: Bool[np.ndarray, " subjects"], planned: np.ndarray
) -> None:
    """Warn if the events look like censoring, by their column's name or because they pile up where follow-up ends."""
    time = trial.y[:, 0]
    at_end = (time == time.max()) | (time == planned)
    if not is_censoring and CENSORING_NAME.search(str(column)):
        evidence = "its name speaks of censoring"
    elif at_end.sum() >= FEWEST_AT_END and event[at_end].mean() > NEARLY_ALL > event[~at_end].sum() / max(
        (~at_end).sum(), 1
    ):
        evidence = (
            f"{event[at_end].sum():,} of the {at_end.sum():,} subjects at the end of follow-up have an event there"
        )
    else:
        return
    taken, other = ("0", "event") if is_censoring else ("1", "censored")
    warn(
        f"Column {show(column)} is read as {taken} for an event, but {evidence}, so events and censoring may be "
        f"swapped. If {taken} means censored, give TimeToEvent.from_table the column as {other}=."
    )


def events(trial: Trial, name: Label, is_censoring: bool) -> tuple[Label, Bool[np.ndarray, " subjects"]]:
    """Return the column as the table spells it, and who had the event."""
    column = find_column(trial.table, name)
    if column in trial.roles and column != trial.roles.reason:
        raise SpecificationError(f"Column {show(column)} is given as the event and as another role. It needs its own.")
    if not is_censoring and str(column).upper() == "CNSR":
        raise SpecificationError(
            "CNSR is 0 for an event, and event= needs a column that is 1. Give it as censored=, or use "
            "TimeToEvent.from_adam."
        )
    status = _numbers(trial, column)
    is_valid = (status >= 0) & (status == np.round(status)) if is_censoring else np.isin(status, (0, 1))
    if not is_valid.all():
        first = status[~is_valid][0]
        held = "is empty" if np.isnan(first) else f"holds {first:g}"
        rule = "0 for an event and 1, 2, ..." if is_censoring else "1 for an event and 0"
        raise DataError(
            f"Column {show(column)} {held} for subject {trial.named(~is_valid)}. It must be {rule} for censoring."
        )
    return column, status == (0 if is_censoring else 1)


def planned_ends(trial: Trial, planned: str | float | None) -> Float[np.ndarray, " subjects"]:
    """Return each subject's planned end, or NaN where there is none."""
    if planned is None:
        return np.full(len(trial.subjects), np.nan)
    if not isinstance(planned, str):
        check_number("planned", planned, above=0)
        return np.full(len(trial.subjects), float(planned))
    column = find_column(trial.table, planned)
    if column == trial.roles.outcome:
        raise SpecificationError(f"Column {show(column)} is given as the time and as planned. Each needs its own.")
    ends = _numbers(trial, column)
    if (ends < 0).any():
        raise DataError(f"The planned end {show(column)} is negative for subject {trial.named(ends < 0)}. Correct it.")
    return ends


def _warn_of_units(trial: Trial, planned: Float[np.ndarray, " subjects"]) -> bool:
    """Warn if the times and the planned ends seem to be in different units, and say whether they do."""
    time = trial.y[:, 0]
    far = time > UNIT_RATIO * planned
    if far.sum() > MANY_PAST * np.isfinite(planned).sum():
        warn(
            f"{far.sum():,} subjects were followed for more than {UNIT_RATIO} times as long as planned, so little or "
            f"nothing is imputed. Check that {show(trial.roles.outcome)} and planned= are in one unit."
        )
        return True
    return warn_if_planned_is_far(trial.roles.outcome, time, planned)


def _named(trial: Trial, event: Bool[np.ndarray, " subjects"], impute: Labels) -> Bool[np.ndarray, " subjects"]:
    """Return the subjects whose reason is one of those named."""
    if trial.roles.reason is None:
        raise SpecificationError(
            "impute= names reasons, so give their column as reason=. impute=True imputes everyone who is censored "
            "before their planned end."
        )
    reason = pd.Series(trial.events.reason, dtype=object)
    present = distinct(reason)
    chosen = [present[k] for k in locate("reason in impute=:", as_list(impute), present)]
    for name in chosen:
        if event[(reason == name).to_numpy()].all():
            warn(f"Everyone whose reason is {show(name)} had the event, so none of them is imputed. Check impute=.")
    return reason.isin(chosen).to_numpy()


def unfinished(
    trial: Trial,
    *,
    event: Bool[np.ndarray, " subjects"],
    planned: Float[np.ndarray, " subjects"],
    impute: Labels | bool,
) -> tuple[Bool[np.ndarray, " subjects"], list[str]]:
    """Return who is imputed, and notes on those who might have been thought to be."""
    time = trial.y[:, 0]
    notes = []
    if (time > planned).any():
        notes.append(f"{(time > planned).sum():,} subjects were followed past their planned end, and all of it is used")
    if impute is None or impute is False or not as_list(impute):
        return np.zeros(len(time), bool), notes

    named = ~event if impute is True else _named(trial, event, impute)
    censored = named & ~event
    no_end = censored & np.isnan(planned)
    if no_end.any():
        raise DataError(
            f"Subject {trial.named(no_end)} is to be imputed and has no planned end. Give planned= a number, or a "
            "column that is filled in for them."
        )
    early = censored & (time < planned)
    units_differ = censored.any() and _warn_of_units(trial, planned)
    if impute is True:
        return early, [*notes, "everyone who is censored before their planned end is imputed"]

    notes.append(f"the reasons that are imputed are {show_all(as_list(impute))}")
    if (named & event).any():
        notes.append(f"{(named & event).sum():,} subjects with such a reason had the event, which is kept")
    if (censored & ~early).any():
        notes.append(f"{(censored & ~early).sum():,} subjects with such a reason reached their planned end")
    if censored.any() and not early.any() and not units_differ:
        warn("No subject left before their planned end, so nothing is imputed. Check the unit of planned=.")
    unexplained = ~event & (time < planned) & pd.isna(trial.events.reason)
    if unexplained.any() and not units_differ:
        warn(
            f"Subject {trial.named(unexplained)} is censored before their planned end with no reason, and is not "
            f"imputed. Fill in {show(trial.roles.reason)}."
        )
    return early, notes
