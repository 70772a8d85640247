"""A formula's factors, evaluated on a trial's grid of subjects by visits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.columns import blank_to_missing, numeric
from ..data.covariates import covariate_rows
from ..data.labels import check_spellings, distinct
from ..data.read import find_column
from ..data.trial import Trial
from ..errors import DataError, SpecificationError, show
from .formula import Factor, evaluate

ALIASES = ("baseline", "visit", "arm")


@dataclass(frozen=True, eq=False)
class Variable:
    """Numbers, or codes for `levels`, NaN where missing. An axis along which it never changes has length one."""

    name: str
    values: np.ndarray
    levels: list[Any] | None = None
    role: str | None = None


def column_for(trial: Trial, name: str) -> Any:
    """The column that a name in a formula means. `baseline`, `visit` and `arm` stand for the trial's own."""
    role = getattr(trial.roles, name) if name in ALIASES else None
    if role is not None and name not in trial.table.columns:
        return role
    if name == "baseline" and name not in trial.table.columns:
        raise SpecificationError("The formula uses the baseline, and the trial has none. Give the trial baseline=.")
    return find_column(trial.table, name)


def variable(trial: Trial, factor: Factor, joint_baseline: bool) -> Variable:
    """With `joint_baseline` the grid has one more visit, the baseline, in front."""
    if not isinstance(factor.tree, str):
        values = evaluate(factor.tree, lambda name: _numbers(trial, _covariate(trial, name)))
        found = Variable(factor.name, np.where(np.isfinite(values), values, np.nan))
    else:
        name = _covariate(trial, factor.tree)
        if name == trial.roles.arm:
            return Variable(str(name), trial.arm[:, None].astype(float), trial.arms, "arm")
        if name == trial.roles.visit:
            levels = ["baseline"] * joint_baseline + trial.visits
            return Variable(str(name), np.arange(len(levels), dtype=float)[None], levels, "visit")
        if name == trial.roles.baseline and not factor.categorical:
            return Variable(str(name), _numbers(trial, name), None, "baseline")
        if factor.categorical or _is_categorical(trial.table[name]):
            found = _categories(trial, name)
        else:
            found = Variable(str(name), _numbers(trial, name))
    if joint_baseline and found.values.shape[1] > 1:
        raise SpecificationError(
            f"{found.name!r} changes with the visit and has no value at baseline. Remove it, or joint_baseline."
        )
    return found


def _covariate(trial: Trial, name: str) -> Any:
    column = column_for(trial, name)
    for role in ("outcome", "subject"):
        if column == getattr(trial.roles, role):
            raise SpecificationError(f"{show(column)} is the {role} column and cannot be a covariate. Remove it.")
    return column


def _numbers(trial: Trial, name: Any) -> np.ndarray:
    if name == trial.roles.arm:
        raise SpecificationError(f"The arm {show(name)} is categorical and cannot be used inside an expression.")
    if name == trial.roles.visit:
        if trial.times is None:
            raise SpecificationError(f"An expression uses {show(name)} as a number. Give the trial times=.")
        return trial.times[None]
    return np.append(numeric(trial.table[name]), np.nan)[covariate_rows(trial, name)]


def _is_categorical(column: pd.Series) -> bool:
    """Text is categorical, unless it looks like measurements: a stray "<5" must not turn numbers into levels."""
    if column.dtype.kind in "iufmM":
        return False
    if column.dtype.kind == "b" or isinstance(column.dtype, pd.CategoricalDtype):
        return True
    values = blank_to_missing(pd.Series(column.unique(), dtype=object)).dropna()
    if values.map(lambda value: isinstance(value, bool | np.bool_)).all():
        return True
    numbers = pd.to_numeric(values, errors="coerce").dropna()
    if 2 * len(numbers) <= len(values):
        return True
    if len(numbers) < len(values):
        try:
            numeric(column)
        except DataError as error:
            raise DataError(f"{error} If the column holds categories, write C({column.name}).") from None
    return all(isinstance(value, str) for value in values) and bool((numbers % 1 == 0).all())


def _categories(trial: Trial, name: Any) -> Variable:
    column = blank_to_missing(trial.table[name])
    levels = distinct(column)
    check_spellings(name, levels)
    if len(levels) == 1:
        raise DataError(f"Covariate {show(name)} is {show(levels[0])} for everyone. Remove it from the formula.")
    codes = np.append(pd.Index(levels, dtype=object).get_indexer(column.astype(object)), -1)
    codes = codes[covariate_rows(trial, name)]
    return Variable(str(name), np.where(codes < 0, np.nan, codes), levels)
