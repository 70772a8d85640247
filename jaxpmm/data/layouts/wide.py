"""From a row per subject to a row per subject and visit."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.aliases import Label
from ...errors import MANY, DataError, SpecificationError, show, show_all, warn
from ..columns import outcome_numbers
from ..labels import as_list, check_ordered, distinct, numbers_in
from ..read import Source, find_column, open_table
from ..scales import on_one_scale
from ..selection import Where, matching_cells
from .long import Visit
from .subsets import Subset, notes_of


class Stacked(NamedTuple):
    """The long table, its subject column, and the visits in order."""

    table: pd.DataFrame
    subject: Label
    visits: list[Label]


def subjects_where(data: Source, subject: Label | None, where: Where | None) -> Subset:
    """Return the rows that meet the conditions.

    With no subject column, "subject" is each row's number in the whole table.
    """
    source = open_table(data)
    table = source.select(where=where)
    notes = notes_of(table)
    table.attrs["notes"] = ()  # so that they are given once
    whole = source.select() if where else table
    keep = np.ones(len(whole), bool)
    for name, wanted in (where or {}).items():
        keep &= matching_cells(whole[find_column(whole, name)], wanted)
    if subject is None:
        _check_names_are_free(table, ["subject"])
        labels = pd.Series(np.arange(1, len(whole) + 1))
        table = table.assign(subject=labels[keep].to_numpy())
    else:
        labels = whole[find_column(whole, subject)]
    left_out = distinct(labels[~labels.isin(labels[keep]).to_numpy()])
    return Subset(table=table, left_out=left_out, notes=notes)


def stack(
    table: pd.DataFrame,
    *,
    subject: Label,
    outcomes: Sequence[Label] | Mapping[Visit, Label],
    visits: Sequence[Label] | None,
    varying: Mapping[str, Sequence[Label]],
    visit: str,
    outcome: str,
    categorical: bool,
) -> Stacked:
    """Stack the outcome and the time-varying covariates, and repeat the other columns. See `Trial.from_wide`."""
    check_ordered("outcomes", outcomes)
    check_ordered("visits", visits)
    outcome_columns = list(outcomes.values()) if isinstance(outcomes, Mapping) else as_list(outcomes)
    labels = as_list(outcomes if visits is None else visits)
    _check_one_to_one(outcome_columns, labels)
    _warn_if_crossed(outcome_columns, labels)

    sources: dict[str, list[Label]] = {}  # of each stacked column, by visit
    for name, columns in {outcome: outcome_columns, **varying}.items():
        if len(columns) != len(labels):
            raise SpecificationError(f"varying[{name!r}] lists {len(columns)} columns for {len(labels)} visits.")
        sources[name] = [find_column(table, column) for column in columns]
    table = on_one_scale(table, sources[outcome], outcome)
    repeated = table.drop(columns=[column for columns in sources.values() for column in columns])

    _check_names_are_free(repeated, [visit, *sources])
    for column in sources[outcome]:
        if not categorical and not isinstance(table[column].dtype, pd.CategoricalDtype):
            table[column] = outcome_numbers(table[column])  # here, so that an error names the user's column

    parts = []
    for j, label in enumerate(labels):
        at_visit = {name: table[columns[j]].array for name, columns in sources.items()}
        parts.append(repeated.assign(**{visit: label}, **at_visit))
    return Stacked(table=pd.concat(parts), subject=subject, visits=labels)


def _check_one_to_one(columns: list[Label], visits: list[Label]) -> None:
    if not columns or not len(visits) == len(columns) == len(set(visits)) == len(set(columns)):
        raise SpecificationError(
            f"Give one distinct outcome column for each distinct visit. Columns: {show_all(columns, MANY) or 'none'}; "
            f"visits: {show_all(visits, MANY) or 'none'}."
        )


def _warn_if_crossed(columns: list[Label], visits: list[Label]) -> None:
    numbers = numbers_in(columns)
    times = numbers_in(visits)
    if numbers is not None and times is not None and (np.argsort(numbers) != np.argsort(times)).any():
        warn(
            f"The columns {show_all(columns, MANY)} are taken as the visits {show_all(visits, MANY)}, against the "
            "numbers in their names. Check that order."
        )


def _check_names_are_free(table: pd.DataFrame, names: list[str]) -> None:
    for name in names:
        if name in table.columns:
            raise DataError(
                f"The data already have a column {show(name)}. Name the subject column with subject=, and choose "
                "other names for the stacked columns with visit= and outcome=."
            )
