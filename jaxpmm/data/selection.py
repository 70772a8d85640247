"""Finding a column by its name, and choosing columns and rows."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..core.aliases import Label, Labels
from ..errors import MANY, DataError, SpecificationError, show, show_all, unknown
from ..text.notes import Note
from .labels import as_list, distinct, loose

Where: TypeAlias = Mapping[str, Labels]  # by column, the value or values of the rows to keep
Columns: TypeAlias = Labels | Callable[[str], bool]  # their names, or a test of a name


def _spelling(name: Label) -> str:
    return re.sub(r"[\s._]+", " ", str(name)).strip().casefold()


def matching_names(names: Iterable[Label], name: Label) -> list[Label]:
    """Find the names that match this name or, failing that, those that differ from it in case, spaces, dots and
    underscores alone."""
    names = list(names)
    exact = [column for column in names if str(column) == str(name)]
    if exact:
        return exact[:1]
    return [column for column in names if _spelling(column) == _spelling(name)]


def find_name(names: Iterable[Label], name: Label, table: str = "the data") -> Label:
    """Return the column that `name` means."""
    names = list(names)
    matches = matching_names(names, name)
    if len(matches) > 1:
        raise DataError(f"{show(name)} could mean any of the columns {show_all(matches)} in {table}. Spell it exactly.")
    if not matches:
        raise DataError(unknown(f"column in {table}:", name, names))
    return matches[0]


def chosen_names(names: Iterable[Label], columns: Columns | None) -> list[Label]:
    """Return the names that `columns` asks for, in the table's order."""
    names = list(names)
    if columns is None:
        return names
    if callable(columns):
        return [name for name in names if columns(str(name))]
    wanted = {find_name(names, name) for name in as_list(columns)}
    return [name for name in names if name in wanted]


def check_where(where: object) -> None:
    """Refuse all but a dict from columns to one value or more."""
    if not isinstance(where, Mapping):
        raise SpecificationError(f"where must be a dict such as {{'PARAMCD': 'GLUC'}}, not a {type(where).__name__}.")
    for name, wanted in where.items():
        values = as_list(wanted)
        if not values or isinstance(wanted, Mapping) or not all(map(pd.api.types.is_scalar, values)):
            raise SpecificationError(f"where needs a value or a list of values for {show(name)}, not {show(wanted)}.")


def _is_empty(value: object) -> bool:
    return not value.strip() if isinstance(value, str) else bool(pd.isna(value))


def matching_cells(column: pd.Series, wanted: Labels) -> np.ndarray:
    """Return where the column holds one of the values, in any spelling. Each of them must be there."""
    codes, uniques = pd.factorize(column, use_na_sentinel=False)
    spellings = ["" if _is_empty(value) else _value_spelling(value) for value in uniques.tolist()]
    asked = set()
    for value in as_list(wanted):
        spelling = "" if _is_empty(value) else _value_spelling(value)
        if spelling not in spellings:
            present = [label for label in distinct(column) if not _is_empty(label)]
            if "" in spellings:
                present.insert(0, "")
            raise DataError(
                f"where: no row has {show(value)} in column {show(column.name)}, which holds "
                f"{show_all(present, MANY) or 'nothing'}."
            )
        asked.add(spelling)
    return np.array([spelling in asked for spelling in spellings], bool)[codes]


def _value_spelling(value: object) -> int | str:
    """Return a value's spelling as `loose` does. A date is the same with or without a time of midnight."""
    spelling = loose(value)
    return spelling.removesuffix(" 00:00:00") if isinstance(spelling, str) else spelling


def describe(name: Label, wanted: Labels) -> str:
    """Return one condition of a `where`, in words."""
    values = ["empty" if _is_empty(value) else show(value) for value in as_list(wanted)]
    return f"{name} is {' or '.join(values)}"


class SelectionNote(Note):
    """A reader's note that it kept only some subjects. `flag` is the population flag that chose them, if one did."""

    flag: Label | None = None

    @classmethod
    def of(cls, text: str, *, flag: Label | None = None, subjects: str = "") -> "SelectionNote":
        """Make the note. The `subjects` who were left out are named in its short form alone."""
        note = cls(f"{text} ({subjects})" if subjects else text, prose=text)
        note.flag = flag
        return note


class ConditionNote(Note):
    """A reader's note that it kept only the rows in which a `column` has certain values."""

    column: Label = None

    @classmethod
    def of(cls, column: Label, condition: str, left_out: int) -> "ConditionNote":
        text = f"kept the rows where {condition}, leaving out {left_out:,}"
        note = cls(text, prose=text)
        note.column = column
        return note
