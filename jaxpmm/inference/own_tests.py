"""Rows that have nothing to pool, for which an analysis gives its own limits and p in place of Student's."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from ..imputation.imputations import Imputations
from ..results.result import Result


def has_nothing_to_pool(imputed: Imputations, visit: int, arms: Sequence[int]) -> bool:
    """Say whether these arms have the same outcomes at this visit in every data set."""
    if imputed.draws.method.weighted:
        return False
    trial = imputed.trial
    drawn = (trial.imputable & ~trial.replaced)[np.isin(trial.arm, arms), visit]
    return imputed.count == 1 or not (drawn.any() or imputed.drawn_baselines is not None)


def with_own_tests(result: Result, rows: np.ndarray, columns: Mapping[str, np.ndarray]) -> Result:
    """Put an analysis's own `lower`, `upper`, `statistic` and `p` into some rows. They have no Monte Carlo error."""
    table = result.to_frame()
    for name, values in {**columns, "mc_p": np.zeros(len(rows))}.items():
        table.loc[rows, name] = values
    return dataclasses.replace(result, table=table)
