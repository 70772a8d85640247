"""Which column a name in a formula means."""

import re

import numpy as np
import pandas as pd

from ...core.aliases import Label
from ...data.column_cache import remembered
from ...data.columns import blank_to_missing
from ...data.read import find_column, matching_columns
from ...data.trial import Trial
from ...errors import SpecificationError, show
from .parsing import ALIASES, AS_WRITTEN

# A name in backticks, or a whole bare name.
NAME = re.compile(r"`[^`]*`|[\w.]+")


@remembered
def column_for(trial: Trial, name: str, as_number: bool = False) -> Label:
    """Return the column that a name means.

    `baseline`, `visit` and `arm` stand for the trial's own, unless in backticks.

    `as_number` says that the name is inside an expression, where a column's values matter and not only its groups.
    """
    bare = name.removesuffix(AS_WRITTEN)
    role = bare.casefold()
    is_column = bare in trial.table.columns
    if role not in ALIASES or (is_column and name != role):
        return find_column(trial.table, bare)
    own = getattr(trial.roles, role)
    if own is None:
        if bare == role and not is_column:
            raise SpecificationError("The formula uses the baseline, and the trial has none. Give the trial baseline=.")
        return find_column(trial.table, bare)
    rival = rival_column(trial, bare)
    if rival is None:
        return own
    if name != bare or rival in trial.roles:
        return rival
    if not _says_the_same(trial, rival, own, by_value=as_number or role == "baseline"):
        raise SpecificationError(
            f"In a formula {bare!r} could mean the trial's {role}, which is column {show(own)}, or the other column "
            f"{show(rival)}. Write {own} for the first, or `{rival}` in backticks for the second."
        )
    return own


def rival_column(trial: Trial, name: str) -> Label | None:
    """Return the column that an alias would mean if it were an ordinary name, unless that is the one it stands for."""
    if name.casefold() not in ALIASES:
        return None
    # An alias as the manual spells it is not matched in another case: ADaM's VISIT and ARM are always there.
    if name in ALIASES and name not in trial.table.columns:
        return None
    own = getattr(trial.roles, name.casefold())
    matches = matching_columns(trial.table, name)
    if own is None or len(matches) != 1 or matches[0] == own:
        return None
    return matches[0]


def _says_the_same(trial: Trial, rival: Label, own: Label, by_value: bool) -> bool:
    """Say whether one column is a copy of the other or, unless `by_value`, the same groups under other labels."""
    first = blank_to_missing(trial.table[rival]).to_numpy(object)
    second = blank_to_missing(trial.table[own]).to_numpy(object)
    both = pd.notna(first) & pd.notna(second)
    if by_value:
        return bool(np.all(first[both] == second[both]))
    pairs = pd.DataFrame({"rival": first[both], "own": second[both]}).drop_duplicates()
    return pairs["rival"].is_unique and pairs["own"].is_unique


def columns_first(trial: Trial, formula: str) -> str:
    """Return the formula with backticks round each alias that has a rival column, so that it means that column."""

    def quoted(match: re.Match[str]) -> str:
        name = match[0]
        return name if rival_column(trial, name) is None else f"`{name}`"

    return NAME.sub(quoted, formula)
