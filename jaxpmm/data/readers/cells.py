"""From a file's cells to labels, numbers and missing values. Text that is no number stays text."""

import re
import string
import unicodedata
from collections.abc import Collection
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

SPECIAL = [f".{letter}" for letter in string.ascii_letters + "_"]  # SAS's and Stata's
MISSING = frozenset(["", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", *SPECIAL])
INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff]")
UNBREAKABLE_SPACE = re.compile("[\u00a0\u202f]")
FULL_WIDTH = 0xFEE0  # from an ASCII character to the form that East Asian keyboards type
PLAIN_FORMS = {"\u2212": "-"} | {chr(ord(plain) + FULL_WIDTH): plain for plain in string.digits + "+-."}
ASCII_SPACE = " \t\n\r\v\f\x1c\x1d\x1e\x1f"  # what str.strip removes
FIRST_VALUES = 50  # tried before the rest, since they show most columns of text to be no numbers
FLOAT_DIGITS = 15  # that a float always holds
EXACT_INTEGERS = 2**53  # a float holds every whole number below this


def _number_pattern(mark: str, thousands: str) -> re.Pattern[str]:
    """Return a number with this decimal mark, whose thousands may be set apart by the other mark, a space or an
    apostrophe."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+"
    with_whole_part = rf"(?:\d+|{grouped})(?:[{mark}]\d*)?"
    fraction_alone = rf"[{mark}]\d+"
    exponent = r"[eE][+-]?\d+"
    return re.compile(rf"[+-]?(?:{with_whole_part}|{fraction_alone})(?:{exponent})?", re.ASCII)


NUMBER = {".": _number_pattern(".", thousands=","), ",": _number_pattern(",", thousands=".")}  # by decimal mark


def tidy(text: str) -> str:
    """Return text without the differences that a reader cannot see."""
    if text.isascii():
        return text.strip()
    text = unicodedata.normalize("NFC", text)
    text = INVISIBLE.sub("", text)
    return UNBREAKABLE_SPACE.sub(" ", text).strip()


def _tidy_all(texts: pa.Array) -> pa.Array:
    """Apply `tidy` to an array. ASCII texts need no Python loop."""
    texts = pc.ascii_trim(texts, ASCII_SPACE)
    others = pc.invert(pc.string_is_ascii(texts))
    if not pc.any(others).as_py():
        return texts
    tidied = [tidy(text) for text in texts.filter(others).to_pylist()]
    return pc.replace_with_mask(texts, others, pa.array(tidied, texts.type))


def all_match(texts: pa.Array, pattern: str) -> bool:
    """Say whether every text that is not missing matches as a whole."""
    for part in (texts[:FIRST_VALUES], texts):
        if not pc.all(pc.match_substring_regex(part, f"^(?:{pattern})$"), min_count=0).as_py():
            return False
    return True


def narrow(codes: np.ndarray, count: int) -> np.ndarray:
    """Store positions among `count` values, in the fewest bytes."""
    return codes.astype(np.min_scalar_type(count))


class Text:
    """A column of text, held as its values and each row's position among them, since most columns repeat a few.

    Attributes:
        codes: Each row's position in `texts`.
        texts: The tidy texts. One may be there more than once.
    """

    def __init__(self, codes: np.ndarray, texts: pa.Array) -> None:
        self.codes = codes
        self.texts = _tidy_all(texts)

    @classmethod
    def of(cls, column: pd.Series) -> "Text":
        """Make the cells from a column with a text, or a missing value, in each row."""
        codes, texts = pd.factorize(column.fillna(""))
        return cls(narrow(codes, len(texts)), pa.array(texts.tolist(), pa.string()))

    def holds(self, wanted: Collection[str]) -> np.ndarray:
        """Return which of `texts` are among those wanted."""
        return pc.is_in(self.texts, pa.array(list(wanted), self.texts.type)).to_numpy(zero_copy_only=False)


class Values:
    """The texts of a column without those that mean a missing value, and the numbers that they may be."""

    def __init__(self, text: Text, blanks: Collection[str]) -> None:
        self.is_blank = text.holds(blanks)
        self.texts = text.texts
        if self.is_blank.any():
            self.texts = pc.if_else(self.is_blank, pa.scalar(None, text.texts.type), text.texts)

    @property
    def _plain(self) -> pa.Array:
        """With ASCII in place of typographic minus signs and full-width digits."""
        if pc.all(pc.string_is_ascii(self.texts), min_count=0).as_py():
            return self.texts
        texts = self.texts
        for form, plain in PLAIN_FORMS.items():
            texts = pc.replace_substring(texts, form, plain)
        return texts

    @cached_property
    def marks(self) -> list[str]:
        """The decimal marks with which every value is a number."""
        plain = self._plain
        return [mark for mark, number in NUMBER.items() if all_match(plain, number.pattern)]

    @property
    def mark_is_open(self) -> bool:
        """Whether values such as 1,234 are all that the column has to tell its decimal mark by."""
        return len(self.marks) > 1 and any(self.first_with(mark) is not None for mark in NUMBER)

    def first_with(self, mark: str) -> int | None:
        """Return the position of the first text with this character."""
        at = pc.index(pc.match_substring(self._plain, mark), True).as_py()
        return None if at < 0 else at

    def numbers(self, mark: str) -> pd.Series | None:
        """Read with one of `marks`. None for identifiers: whole numbers with leading zeros or too many digits."""
        digits = self._plain
        if not all_match(digits, r"[-+.eE\d]*") or mark != ".":
            for separator in "., '".replace(mark, ""):
                digits = pc.replace_substring(digits, separator, "")
            digits = pc.replace_substring(digits, mark, ".")
        if all_match(digits, r"[+-]?\d+"):
            identifier = pc.match_substring_regex(digits, rf"^0.|^.{{{FLOAT_DIGITS + 1}}}")
            if pc.any(identifier).as_py():
                return None
        return pd.Series(pc.ascii_ltrim(digits, "+").cast(pa.float64()).to_numpy(zero_copy_only=False))


def whole_numbers(column: pd.Series) -> pd.Series:
    """Turn whole floats into integers, so that visit 4 is not shown as 4.0."""
    values = column.to_numpy(float, na_value=np.nan)
    whole = (values == np.round(values)) & (np.abs(values) < EXACT_INTEGERS)
    return column.astype("int64") if whole.all() else column
