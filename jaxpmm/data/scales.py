"""Rating scales with value labels, which serve as numbers or as categories."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from ..core.aliases import Label
from .roles import Roles


def numbers_of(table: pd.DataFrame, name: Label) -> Mapping[Label, float]:
    """Return the number that the file held for each of a column's value labels. It is empty for any other column."""
    numbers = table.attrs.get("value_numbers", {}).get(name, {})
    column = table[name]
    if isinstance(column.dtype, pd.CategoricalDtype) and set(column.cat.categories) <= set(numbers):
        return numbers
    return {}


def scale_labels(table: pd.DataFrame, name: Label) -> Mapping[float, Label]:
    """Return the value labels of a column that is taken as its numbers, by number."""
    return {number: label for label, number in table.attrs.get("value_numbers", {}).get(name, {}).items()}


def as_numbers(table: pd.DataFrame, names: Iterable[Label]) -> pd.DataFrame:
    """Return the table with the file's numbers in place of these columns' value labels, and a note of it."""
    for name in names:
        if numbers := numbers_of(table, name):
            table = table.copy()
            table[name] = table[name].astype(object).map(numbers).astype(float)
            ends = [min(numbers, key=numbers.__getitem__), max(numbers, key=numbers.__getitem__)]
            span = " to ".join(f"{numbers[label]:g} ({label})" for label in ends)
            table.attrs["notes"] = (*table.attrs.get("notes", ()), f"took the labelled {name} as its numbers, {span}")
    return table


def with_scores(table: pd.DataFrame, roles: Roles, levels: Sequence[Label] | None) -> pd.DataFrame:
    """Return a labelled baseline as numbers, and so a labelled outcome, unless it has two values or `levels` lists
    labels."""
    numbers = numbers_of(table, roles.outcome)
    if levels is None:
        is_scale = len(numbers) > 2
    else:
        is_scale = not any(isinstance(level, str) for level in np.ravel(np.array(levels, object)))
    measured = [roles.outcome] if is_scale else []
    if roles.baseline is not None:
        measured.append(roles.baseline)
    return as_numbers(table, measured)


def on_one_scale(table: pd.DataFrame, columns: Sequence[Label], outcome: str) -> pd.DataFrame:
    """Give a wide table's labelled outcomes the same categories, which stacking them as `outcome` then keeps."""
    labelled = [numbers_of(table, name) for name in columns]
    pairs = {pair for numbers in labelled for pair in numbers.items()}
    if not pairs:
        return table
    numbers = dict(sorted(pairs, key=lambda pair: pair[1]))
    one_to_one = len(pairs) == len(numbers) == len(set(numbers.values()))
    if not one_to_one or not all(
        is_labelled or table[name].isna().all() for name, is_labelled in zip(columns, labelled)
    ):
        return as_numbers(table, columns)
    table = table.astype(dict.fromkeys(columns, pd.CategoricalDtype(list(numbers), ordered=True)))
    table.attrs["value_numbers"] = table.attrs["value_numbers"] | {outcome: numbers}
    return table
