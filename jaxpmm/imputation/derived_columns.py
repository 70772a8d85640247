"""The columns of completed data that follow from the outcome: the score, its changes, and ADaM's flags."""

import re
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..core.aliases import Label
from ..data.columns import REAL_KINDS
from ..data.trial import Trial

Formula: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of a value and the baseline

TO_SCORE: dict[str, Formula] = {
    "score": lambda score, base: score,
    "change": lambda change, base: base + change,
    "percent change": lambda percent, base: base * (1 + percent / 100),
}
FROM_SCORE: dict[str, Formula] = {
    "score": lambda score, base: score,
    "change": lambda score, base: score - base,
    "percent change": lambda score, base: 100 * (score - base) / np.where(base == 0, np.nan, base),
}
ADAM_MEASURES = {"AVAL": "score", "CHG": "change", "PCHG": "percent change"}
ROUNDING = 0.02  # of a column's SD: the most by which rounding makes it differ from its formula
FEWEST_ROWS = 5  # that can show a formula

# ADaM's other columns that are worked out from the value, by rules that only the sponsor knows.
FROM_THE_VALUE = re.compile(r"AVALC|(AVAL|P?CHG)CAT\d+N?|M?CRIT\d+(FL|FN|ML|MN)|R2\w+|SHIFT\d+N?|ANRIND|ATOXGR\w*")
OF_THE_PARAMETER = re.compile(r"STUDYID|PARAM\w*|PARCAT\w*|ANL\d\dFL")


def conversions(trial: Trial) -> dict[Label, tuple[str, str]]:
    """Find the columns that are the outcome in another form. Each has the outcome's measure, and then its own.

    ADaM's go by their names. Any other must follow the formula in the rows that were observed.
    """
    table = trial.table
    outcome = trial.roles.outcome
    if trial.levels is not None:
        return {}
    found: dict[Label, tuple[str, str]] = {}
    if outcome in ADAM_MEASURES:
        others = [name for name in ADAM_MEASURES if name != outcome and name in table]
        found = {name: (ADAM_MEASURES[str(outcome)], ADAM_MEASURES[name]) for name in others}
    value, base = as_given(trial, table)
    for name, column in table.items():
        if name not in found and name not in trial.roles and column.dtype.kind in REAL_KINDS:
            own = column.to_numpy(float, na_value=np.nan)
            measures = (pair for pair in _pairs(trial) if _follows(own, converted(value, base, *pair)))
            if (pair := next(measures, None)) is not None:
                found[name] = pair
    return found


def _pairs(trial: Trial) -> Iterator[tuple[str, str]]:
    for given in TO_SCORE if trial.outcome_is is None else [trial.outcome_is]:
        yield from ((given, wanted) for wanted in FROM_SCORE)


def _follows(column: np.ndarray, formula: np.ndarray) -> bool:
    both = np.isfinite(column) & np.isfinite(formula)
    return both.sum() >= FEWEST_ROWS and bool(np.abs(column - formula)[both].max() < ROUNDING * column[both].std())


def as_given(trial: Trial, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's outcome and baseline in the units of the data, before any logarithm."""
    value, base = (
        np.full(len(rows), np.nan) if name is None else pd.to_numeric(rows[name], errors="coerce").to_numpy(float)
        for name in (trial.roles.outcome, trial.roles.baseline)
    )
    return (np.exp(value), np.exp(base)) if trial.log else (value, base)


def converted(value: np.ndarray, base: np.ndarray, given: str, wanted: str) -> np.ndarray:
    """Convert between a score, its change from baseline and its percent change."""
    return value if given == wanted else FROM_SCORE[wanted](TO_SCORE[given](value, base), base)


def fill_derived(trial: Trial, frame: pd.DataFrame, changed: np.ndarray) -> None:
    """Work out the outcome's other forms, in place, in the rows whose outcome is not the one that was recorded."""
    value, base = as_given(trial, frame)
    for name, measures in conversions(trial).items():
        recorded = pd.to_numeric(frame[name], errors="coerce").to_numpy(float, na_value=np.nan)
        frame[name] = np.where(changed, converted(value, base, *measures), recorded)


def is_adam(trial: Trial) -> bool:
    return trial.roles.visit == "AVISIT" and trial.roles.outcome in ADAM_MEASURES and "PARAMCD" in trial.table


def mark_adam(trial: Trial, frame: pd.DataFrame, changed: np.ndarray, derivation: np.ndarray) -> None:
    """Make the rows valid ADaM, in place. `derivation` is the DTYPE of each row that is `changed`."""
    for name in map(str, trial.table.columns):
        recorded = trial.table[name].dropna()
        if name == "ABLFL":  # no outcome is a baseline record
            frame[name] = frame[name].mask(np.ones(len(frame), bool))
        elif FROM_THE_VALUE.fullmatch(name):
            frame[name] = frame[name].mask(changed)
        elif OF_THE_PARAMETER.fullmatch(name) and recorded.nunique() == 1:
            frame[name] = frame[name].mask(changed, recorded.iloc[0])
    recorded_type = frame["DTYPE"].astype(object) if "DTYPE" in frame else pd.Series(None, frame.index, object)
    frame["DTYPE"] = recorded_type.mask(changed, derivation)
