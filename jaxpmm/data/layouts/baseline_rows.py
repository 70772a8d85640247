"""Rows of a long table that hold the baseline, and not an outcome."""

import re

import numpy as np
import pandas as pd

from ...core.aliases import Label
from ...errors import show, warn
from ..columns import REAL_KINDS, numeric
from ..labels import distinct, numbers_in
from ..roles import Roles
from .subsets import stand_ins

BASELINE_NAME = re.compile(r"base(line)?|bl|screening|pre(-?(dose|treatment))?", re.IGNORECASE)
MOST = 0.9  # the share of rows that must repeat the baseline; a few subjects take theirs from an earlier visit
COMMON = 0.5  # where this share is unchanged at another visit too, as with rare events, no change proves nothing
FEWEST_VALUES = 3  # an outcome with fewer, such as a response, can stay as it was by chance


def baseline_visit(table: pd.DataFrame, roles: Roles) -> Label | None:
    """Return the visit that is named or numbered as the baseline, and whose outcomes say nothing more than the
    baseline."""
    visits = distinct(table[roles.visit])
    if len(visits) == 1 or table[roles.outcome].dtype.kind not in REAL_KINDS:
        return None
    for visit in visits:
        if _is_named_baseline(visit, visits):
            share = _share_repeated(table, roles, visit)
            others = [_share_repeated(table, roles, other) for other in visits if other != visit]
            if np.isnan(share) or (share >= MOST and not any(other >= COMMON for other in others)):
                return visit
    return None


def without_visit(table: pd.DataFrame, roles: Roles, visit: Label) -> pd.DataFrame:
    """Return the other visits' rows. A subject who has no others gets an empty one, to stay in the trial."""
    keep = (table[roles.visit] != visit).to_numpy()
    added = stand_ins(table, roles.subject, keep)
    if added.empty:
        return table[keep]
    added[roles.visit] = pd.Series(distinct(table.loc[keep, roles.visit])[0], added.index, table[roles.visit].dtype)
    added[roles.outcome] = np.nan
    return pd.concat([table[keep], added])


def warn_if_baseline(table: pd.DataFrame, roles: Roles, visits: list[Label]) -> None:
    """Warn if the first visit, which is about to be analysed as an outcome, looks like the baseline."""
    if len(visits) == 1 or table[roles.outcome].dtype.kind not in REAL_KINDS:
        return
    first = visits[0]
    share = _share_repeated(table, roles, first)
    is_named = _is_named_baseline(first, visits)
    counts_from_zero = visits == list(range(len(visits)))
    if (share >= MOST and is_named) or (share == 1 and _is_measured(table, roles)):
        evidence = "its outcomes show no change from baseline"
    elif is_named and roles.baseline is None and not counts_from_zero:
        evidence = "the trial has no other"
    else:
        return
    warn(
        f"Visit {show(first)} is analysed as an outcome, but looks like the baseline: {evidence}. If it is, give it "
        f"as a column with baseline=, and keep the later visits with where={{{show(roles.visit)}: [...]}}."
    )


def _is_named_baseline(visit: Label, visits: list[Label]) -> bool:
    if BASELINE_NAME.fullmatch(str(visit).strip()):
        return True
    numbers = numbers_in(visits)
    return numbers is not None and bool(numbers[visits.index(visit)] == 0)


def _share_repeated(table: pd.DataFrame, roles: Roles, visit: Label) -> float:
    """Return the share of a visit's outcomes that equal the baseline, or are a change of zero. NaN if it has none."""
    rows = table[(table[roles.visit] == visit).to_numpy()]
    y = numeric(rows[roles.outcome])
    seen = ~np.isnan(y)
    if not seen.any():
        return np.nan
    unchanged = float((y[seen] == 0).mean())
    if roles.baseline is not None:
        unchanged = max(unchanged, float((y == numeric(rows[roles.baseline]))[seen].mean()))
    # Where nobody has responded yet, or has had an event, a visit's zeros are outcomes.
    is_degenerate = table[roles.outcome].nunique() < FEWEST_VALUES
    return 0.0 if is_degenerate and roles.baseline is None else unchanged


def _is_measured(table: pd.DataFrame, roles: Roles) -> bool:
    return bool(table[roles.outcome].nunique() >= FEWEST_VALUES)
