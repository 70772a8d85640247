"""Analyses that rest on the order of an outcome's categories doubt an order that nobody stated."""

import pandas as pd

from ..data.trial import Trial
from ..errors import show, show_all, warn


def doubt_order(trial: Trial) -> None:
    """Warn if the categories are words in alphabetical order, in a column that is marked as having no order."""
    name = trial.roles.outcome
    levels = trial.levels or []
    if len(levels) < 3 or name not in trial.table:
        return
    dtype = trial.table[name].dtype
    are_words = all(isinstance(level, str) and not any(map(str.isdigit, level)) for level in levels)
    if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered and are_words and levels == sorted(levels, key=str):
        warn(
            f"The categories of {show(name)} have no stated order, so they are ranked alphabetically: "
            f"{show_all(levels)}. Make the column an ordered Categorical, from the lowest to the highest."
        )
