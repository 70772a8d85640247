"""A formula's factors, evaluated on a trial's grid of subjects by visits."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from ...core.aliases import Label
from ...data.column_cache import remembered
from ...data.columns import numeric
from ...data.covariates import coded_column, covariate_rows
from ...data.labels import check_spellings, in_order
from ...data.trial import Trial
from ...errors import DataError, SpecificationError, show, warn
from .covariate_checks import doubt_factor, doubt_number, remarks_on_rows
from .naming import column_for, rival_column
from .parsing import AS_WRITTEN, Factor, evaluate

NUMBER_OR_DATE_KINDS = "iufmM"  # NumPy's codes for them
LOGARITHM = re.compile(r"\blog(2|10)?\(")


@dataclass(frozen=True, eq=False)
class Variable:
    """Numbers, or codes for `levels`, NaN where missing. An axis along which it never changes has length one."""

    name: str
    values: Float[np.ndarray, "#N #J"]
    levels: list[Label] | None = None
    role: str | None = None  # "baseline", "visit" or "arm", or None for any other covariate
    timed: bool = False  # whether it is an expression in the visit's time
    remarks: tuple[str, ...] = ()  # on how its columns were read, for the notes

    @property
    def varies_by_subject(self) -> bool:
        return self.values.shape[0] > 1

    @property
    def varies_by_visit(self) -> bool:
        return self.values.shape[1] > 1

    @property
    def level_count(self) -> int:
        """Zero for numbers."""
        return 0 if self.levels is None else len(self.levels)


def grid_visits(trial: Trial, joint_baseline: bool) -> list[Label]:
    """Return the trial's visits, after the baseline if that is modelled as one."""
    if joint_baseline:
        return ["baseline", *trial.visits]
    return list(trial.visits)


@remembered
def variable(trial: Trial, factor: Factor, joint_baseline: bool) -> Variable:
    """Read one factor of a formula. With `joint_baseline` the grid has one more visit, the baseline, in front."""
    if not isinstance(factor.tree, str):
        return _of_expression(trial, factor, joint_baseline)
    name = _covariate(trial, factor.tree)
    covariate = _of_column(trial, name, factor.categorical, joint_baseline)
    if joint_baseline and covariate.varies_by_visit and covariate.role != "visit":
        raise _none_at_baseline(covariate.name)
    return replace(covariate, remarks=tuple(_remarks(trial, factor.tree, name)))


def _none_at_baseline(name: str) -> SpecificationError:
    return SpecificationError(
        f"{name!r} changes with the visit and has no value at baseline. Remove it, or joint_baseline."
    )


def _times_from_baseline(trial: Trial) -> Float[np.ndarray, "1 J"]:
    """Return the visits' times, with a modelled baseline at time zero."""
    times = np.asarray(trial.times)
    if times[0] <= 0:
        raise SpecificationError("With joint_baseline the baseline is at time 0. Give the trial times= above 0.")
    return np.concatenate([[0.0], times])[None]


def _of_column(trial: Trial, name: Label, categorical: bool, joint_baseline: bool) -> Variable:
    """Read a column as a variable.

    `categorical` says that the formula asks for a factor. Otherwise the column's type decides.
    """
    if name == trial.roles.arm:
        return Variable(name=str(name), values=trial.arm[:, None].astype(float), levels=trial.arms, role="arm")
    if name == trial.roles.visit:
        visits = grid_visits(trial, joint_baseline)
        codes = np.arange(len(visits), dtype=float)
        return Variable(name=str(name), values=codes[None], levels=visits, role="visit")
    if categorical:
        return _categories(trial, name)
    if name == trial.roles.baseline:
        return Variable(name=str(name), values=_numbers(trial, name), role="baseline")
    if _is_categorical(trial, name):
        covariate = _categories(trial, name)
        doubt_factor(trial, name, covariate.levels or [])
        return covariate
    values = _numbers(trial, name)
    doubt_number(trial, name, values)
    return Variable(name=str(name), values=values)


def _of_expression(trial: Trial, factor: Factor, joint_baseline: bool) -> Variable:
    used: dict[str, Label] = {}

    def numbers(written: str) -> np.ndarray:
        used[written] = _covariate(trial, written, as_number=True)
        values = _numbers(trial, used[written])
        if joint_baseline and used[written] == trial.roles.visit:
            return _times_from_baseline(trial)
        if joint_baseline and values.shape[1] > 1:
            raise _none_at_baseline(factor.name)
        return values

    values = evaluate(factor.tree, numbers)
    if trial.log and trial.roles.baseline in used.values() and LOGARITHM.search(factor.name):
        warn(
            f"With log=True the baseline is a logarithm already, and {factor.name.replace(AS_WRITTEN, '')} takes "
            "another. Write the baseline by itself."
        )
    remarks = [remark for written, name in used.items() for remark in _remarks(trial, written, name)]
    timed = trial.roles.visit in used.values()
    if timed:
        at_baseline = ", and 0 at baseline" if joint_baseline else ""
        remarks.append(
            f"in an expression {trial.roles.visit} stands for the times {times_in_words(trial)}{at_baseline}"
        )
    return Variable(
        name=factor.name.replace(AS_WRITTEN, ""),
        values=np.where(np.isfinite(values), values, np.nan),
        timed=timed,
        remarks=tuple(remarks),
    )


def times_in_words(trial: Trial) -> str:
    """Return the planned times of a trial that has them."""
    return ", ".join(f"{time:g}" for time in np.asarray(trial.times))


def _remarks(trial: Trial, written: str, name: Label) -> list[str]:
    """Return what the notes say of the column `name`, which the formula calls `written`."""
    remarks = []
    rival = rival_column(trial, written)
    if rival is not None and rival != name:
        remarks.append(f"{written} stands for {name}, and the column {show(rival)} is not used")
    if name not in (trial.roles.arm, trial.roles.visit):
        remarks += remarks_on_rows(trial, name)
    return remarks


def _covariate(trial: Trial, name: str, as_number: bool = False) -> Label:
    """Return the column that a name means, if it may be a covariate."""
    column = column_for(trial, name, as_number)
    for role in ("outcome", "subject"):
        if column == getattr(trial.roles, role):
            raise SpecificationError(f"{show(column)} is the {role} column and cannot be a covariate. Remove it.")
    return column


@remembered
def _numbers(trial: Trial, name: Label) -> Float[np.ndarray, "#N #J"]:
    if name == trial.roles.arm:
        raise SpecificationError(f"The arm {show(name)} is categorical and cannot be used inside an expression.")
    if name == trial.roles.visit:
        if trial.times is None:
            raise SpecificationError(f"An expression uses {show(name)} as a number. Give the trial times=.")
        return trial.times[None]
    # A cell that has no row in the table reads the value that is appended.
    by_row = np.append(numeric(trial.table[name]), np.nan)
    return by_row[covariate_rows(trial, name)]


@remembered
def _is_categorical(trial: Trial, name: Label) -> bool:
    """Say whether a column is categorical.

    Text is categorical, unless it looks like measurements: a stray "<5" must not turn numbers into levels.
    """
    column = trial.table[name]
    if column.dtype.kind in NUMBER_OR_DATE_KINDS:
        return False
    if column.dtype.kind == "b" or isinstance(column.dtype, pd.CategoricalDtype):
        return True
    values = coded_column(trial, name).values.to_numpy(object)
    if all(isinstance(value, bool | np.bool_) for value in values):
        return True
    parsed = pd.to_numeric(values, errors="coerce")
    numbers = parsed[~pd.isna(parsed)]
    mostly_numbers = 2 * len(numbers) > len(values)
    if not mostly_numbers:
        return True
    if len(numbers) < len(values):
        try:
            numeric(column)
        except DataError as error:
            raise DataError(f"{error} If the column holds categories, write C({column.name}).") from None
    # Whole numbers that are held as text are codes, such as a site's.
    all_text = all(isinstance(value, str) for value in values)
    all_whole = bool((numbers % 1 == 0).all())
    return all_text and all_whole


@remembered
def _categories(trial: Trial, name: Label) -> Variable:
    column = coded_column(trial, name)
    levels = in_order(column.values)
    check_spellings(name, levels)
    if len(levels) == 1:
        raise DataError(f"Covariate {show(name)} is {show(levels[0])} for everyone. Remove it from the formula.")
    position = {level: code for code, level in enumerate(levels)}
    # An empty cell reads the value that is appended.
    level_of = np.array([*(position[value] for value in column.values.tolist()), np.nan])
    return Variable(name=str(name), values=level_of[column.codes[covariate_rows(trial, name)]], levels=levels)
