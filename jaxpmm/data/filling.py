"""Filling missing baseline covariates, on request, from the subjects of all arms together.

The value owes nothing to the arm or to any outcome, so the arms stay comparable (White and Thompson 2005).
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..core.aliases import Label
from ..errors import DataError, SpecificationError, check_type, show, show_all
from ..text.notes import Note
from .columns import blank_to_missing, numeric, per_subject
from .grid import Checked, CheckedData
from .labels import as_list, distinct, loose, position
from .read import find_column, matching_columns

Fill: TypeAlias = str | Sequence[Label] | Mapping[str, str | None]

MISSING_LEVEL = "Missing"
RULES = ("mean", "median", "mode", MISSING_LEVEL)
NUMBER_TYPES = ("integer", "floating", "mixed-integer-float", "decimal")  # as pandas infers them


def filled(trial: Checked, fill: Fill, dropped_baselines: bool) -> Checked:
    """Return the trial with a value for every subject in each column of `fill`, and a note of each."""
    for name, rule in _rules(trial, fill).items():
        if name == trial.roles.baseline and dropped_baselines:
            raise SpecificationError("fill= has the baseline, and drop_missing_baseline=True. Choose one of the two.")
        trial = _with_column(trial, name, rule)
    return trial


def _rules(trial: CheckedData, fill: Fill) -> dict[Label, str]:
    """Return each column as the table spells it, and its rule."""
    if not isinstance(fill, str | list | tuple):
        check_type("fill", fill, Mapping, "a list of columns, or a dict such as {'age': 'median'}")
    asked = fill.items() if isinstance(fill, Mapping) else [(name, None) for name in as_list(fill)]
    rules: dict[Label, str] = {}
    for written, rule in asked:
        name = _covariate(trial, written)
        if name in rules:
            raise SpecificationError(f"fill= has {show(name)} twice. Give each column one rule.")
        if rule is None:
            rules[name] = "mean" if _holds_numbers(trial, name) else "mode"
        else:
            check_type(f"The rule for {show(name)} in fill=", rule, str, f"one of {show_all(RULES)}")
            rules[name] = RULES[position("rule in fill=:", rule, RULES)]
        if name == trial.roles.baseline and rules[name] == MISSING_LEVEL:
            raise SpecificationError(f"The baseline {show(name)} is a number. Fill it with the 'mean' or 'median'.")
    return rules


def _covariate(trial: CheckedData, written: Label) -> Label:
    roles = trial.roles
    if written == "baseline" and roles.baseline is not None and not matching_columns(trial.table, written):
        return roles.baseline
    name = find_column(trial.table, written)
    for role, column in roles._asdict().items():
        if name == column and role != "baseline":
            raise SpecificationError(f"fill= is for baseline covariates, and {show(name)} is the {role}. Remove it.")
    return name


def _holds_numbers(trial: CheckedData, name: Label) -> bool:
    kind = pd.api.types.infer_dtype(blank_to_missing(trial.table[name]), skipna=True)
    return name == trial.roles.baseline or kind in NUMBER_TYPES


def _with_column(trial: Checked, name: Label, rule: str) -> Checked:
    column = blank_to_missing(trial.table[name])
    if rule in ("mean", "median") or name == trial.roles.baseline:
        column = _as_numbers(column, rule)
    subject = trial.row_subject
    own = per_subject(column, subject, trial.subjects, "fill= is for covariates that are measured once, at baseline.")
    missing = pd.isna(own)
    if missing.all():
        raise DataError(f"No subject has a value of {show(name)}, so there is nothing to fill it from.")
    if not missing.any():
        return replace(trial, notes=(*trial.notes, f"no subject's {name} needed filling"))

    if rule == MISSING_LEVEL:
        column, value = _with_level(column)
        words = f"the level {show(value)}"
    else:
        value, words = _summary(pd.Series(own[~missing].tolist()), rule)
    table = trial.table.copy()
    table[name] = column.mask(missing[subject], value)
    baseline = trial.baseline
    if name == trial.roles.baseline:
        baseline = np.array([value if lacks else known for known, lacks in zip(own, missing)], float)
    count = f"filled {name} for {missing.sum():,} of {len(own):,} subjects"
    note = Note(f"{count} ({trial.named(missing)}) with {words}", prose=f"{count} with {words}")
    return replace(trial, table=table, baseline=baseline, notes=(*trial.notes, note))


def _as_numbers(column: pd.Series, rule: str) -> pd.Series:
    try:
        return pd.Series(numeric(column), column.index, name=column.name)
    except DataError as error:
        raise DataError(
            f"{error} The {rule} needs numbers: categories are filled by the rule 'mode' or {MISSING_LEVEL!r}."
        ) from None


def _summary(values: pd.Series, rule: str) -> tuple[Label, str]:
    """Return the value that fills, from one value for each subject who has one, and words for it."""
    if rule != "mode":
        number = float(values.mean() if rule == "mean" else values.median())
        return number, f"the {rule} over all arms, {number:.6g}"
    counts = values.value_counts()
    commonest = [value for value in distinct(values) if counts.loc[value] == counts.max()]
    tie = f", the first of {len(commonest):,} that tie" if len(commonest) > 1 else ""
    return commonest[0], f"the mode over all arms, {show(commonest[0])}{tie}"


def _with_level(column: pd.Series) -> tuple[pd.Series, Label]:
    """Return the column as categories that end with the level for the missing, and that level.

    Numbers become labels.
    """
    label_of = {
        value: str(value).removesuffix(".0") if isinstance(value, float) else str(value) for value in distinct(column)
    }
    labels = list(dict.fromkeys(label_of.values()))
    level = next((label for label in labels if loose(label) == loose(MISSING_LEVEL)), MISSING_LEVEL)
    categories = pd.CategoricalDtype([*(label for label in labels if label != level), level])
    return column.astype(object).map(label_of).astype(categories), level
