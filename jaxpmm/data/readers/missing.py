"""Which cells of a table mean a missing value."""

import re
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import pandas as pd

from ...core.aliases import Label
from ...errors import SpecificationError, show
from ..labels import as_list
from ..selection import find_name
from .cells import MISSING, Values, all_match

Codes: TypeAlias = str | float | Sequence[str | float]
Missing: TypeAlias = Codes | Mapping[str, Codes]  # in any column, or by column

# NA is R's missing value, but also North America, and sodium.
ABBREVIATION = "[A-Z]{2}[A-Z0-9]{0,6}"
NAMES_WITH_NA = re.compile("region|continent|paramcd|testcd", re.IGNORECASE)
OTHER_REGIONS = frozenset(["EU", "EUR", "EMEA", "APAC", "ASIA", "LATAM", "ROW"])
NORTH_AMERICA = frozenset(["US", "USA", "NAM", "NOAM"])  # beside which NA must be something else


class MissingCodes:
    """The user's `missing=`, for each column."""

    def __init__(self, missing: Missing | None, names: Sequence[Label]) -> None:
        self.everywhere = None
        self.by_column = {}
        if isinstance(missing, Mapping):
            self.by_column = {find_name(names, name): _texts(codes) for name, codes in missing.items()}
        elif missing is not None:
            self.everywhere = _texts(missing)

    def given(self, name: Label) -> list[str] | None:
        """Return a column's codes, or None if it has the usual ones."""
        return self.by_column.get(name, self.everywhere)

    def blanks(self, name: Label) -> frozenset[str]:
        """Return the texts that are missing in a file's column."""
        codes = self.given(name)
        return MISSING if codes is None else frozenset(["", *codes])


def _texts(codes: Codes) -> list[str]:
    listed = as_list(codes)
    if not all(map(pd.api.types.is_scalar, listed)):
        raise SpecificationError(f"missing must list texts or numbers, such as [-99, 'ND'], not {show(codes)}.")
    return [str(code).strip() for code in listed]


def as_numbers(codes: Sequence[str]) -> list[float]:
    """Return those of the codes that are numbers."""
    return pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce").dropna().tolist()


def are_abbreviations(values: Values) -> bool:
    """Say whether NA would look like one of a column's other values."""
    return not values.marks and all_match(values.texts, ABBREVIATION)


def na_is_label(name: Label, others: Values, all_text: bool) -> bool:
    """Say whether the text NA is a label in a column with these other values."""
    if others.marks or all_match(others.texts, "[YN]"):  # numbers, or a flag
        return False
    if not all_text:  # such a file has a missing value of its own
        return True
    labels = set(others.texts.drop_null().unique().to_pylist())
    is_expected = NAMES_WITH_NA.search(str(name)) is not None or bool(labels & OTHER_REGIONS)
    return is_expected and are_abbreviations(others) and not labels & NORTH_AMERICA
