"""From the columns that a file holds to numbers, labels and missing values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ...core.aliases import Label
from ...errors import DataError, show
from .cells import MISSING, Text, Values, whole_numbers
from .missing import MissingCodes, are_abbreviations, as_numbers, na_is_label
from .stored import Stored


@dataclass(frozen=True, kw_only=True)
class Column:
    """A typed column, as its values and each row's position among them, and what was decided on the way."""

    values: pd.Series
    codes: np.ndarray
    made_missing: Mapping[str, np.ndarray] = field(default_factory=dict)  # by code, which of the values held it
    numbers: Mapping[str, float] = field(default_factory=dict)  # by value label, the number that the file holds
    remarks: tuple[str, ...] = ()  # each is completed by " in " and the names of the columns
    doubtful_na: bool = False

    @classmethod
    def of(cls, column: pd.Series) -> "Column":
        """Make the column from a value for each row."""
        return cls(values=column.reset_index(drop=True), codes=np.arange(len(column)))

    def without(self, codes: Sequence[str] | None) -> "Column":
        """Return the column with these texts or numbers as missing values."""
        values = self.values
        made_missing = dict(self.made_missing)
        for code in codes or ():
            hit = values.isin([code, *as_numbers([code])]).to_numpy(bool)
            if hit.any():
                made_missing[code] = hit | made_missing.get(code, False)
                values = values.mask(hit)
                if isinstance(values.dtype, pd.CategoricalDtype):
                    values = values.cat.remove_categories(self.values[hit].unique().tolist())
        return replace(self, values=values, made_missing=made_missing)

    def labelled(self, label_of: Mapping[Label, str]) -> "Column":
        """Return the labels in the order of the values, if every value has a label of its own."""
        if not label_of:
            return self
        present = sorted(self.values.dropna().unique().tolist())
        labels = [label_of[value] for value in present if value in label_of]
        if not present or len(set(labels)) < len(present):
            return self
        categories = pd.Categorical(self.values.map(label_of), categories=labels, ordered=True)
        numbers = dict(zip(labels, present)) if self.values.dtype.kind in "iuf" else {}
        return replace(self, values=pd.Series(categories), numbers=numbers)


class Typer:
    """Types a file's columns. A type depends on all of a column's rows, so that choosing rows changes nothing else."""

    def __init__(self, stored: Stored, names: Sequence[str], decimal: str | None, missing: MissingCodes) -> None:
        self.stored = stored
        self.decimal = decimal
        self.missing = missing
        # In a file of text alone, one column can settle how another is read.
        self.texts = {name: text for name in names if stored.all_text and isinstance(text := stored.load(name), Text)}
        self.values = {name: Values(text, missing.blanks(name)) for name, text in self.texts.items()}
        self.has_commas = any(values.marks == [","] for values in self.values.values())
        numeric = [self.texts[name] for name, values in self.values.items() if values.marks]
        self.numbers_use_na = any(text.holds(["NA"]).any() for text in numeric)
        self.numbers_use_empty = any(text.holds(["", "."]).any() for text in numeric)

    @property
    def needs_every_column(self) -> bool:
        """Whether the columns that were left unread could show the decimal mark."""
        is_open = any(values.mark_is_open for values in self.values.values())
        return is_open and self.decimal is None and len(self.texts) < len(self.stored.names)

    def column(self, name: str) -> Column:
        """Return one column, typed. Ask once for each: its texts are let go, to save memory."""
        held = self.texts.pop(name, None) or self.stored.load(name)
        column = self._from_text(name, held) if isinstance(held, Text) else Column.of(held)
        label_of = self.stored.value_labels.get(name, {})
        given = self.missing.given(name) or []
        given_by_label = [str(value) for value, label in label_of.items() if label in given]
        column = column.without([*given, *given_by_label])
        if column.values.dtype.kind == "f":
            column = replace(column, values=whole_numbers(column.values))
        return column.labelled(label_of)

    def _from_text(self, name: str, text: Text) -> Column:
        values = self.values.pop(name, None) or Values(text, self.missing.blanks(name))
        remarks = []
        doubtful_na = False
        if self.missing.given(name) is None and text.holds(["NA"]).any():
            if na_is_label(name, values, self.stored.all_text):
                values = Values(text, MISSING - {"NA"})
                remarks.append("kept 'NA' as a label")
            else:
                doubtful_na = are_abbreviations(values) and self.numbers_use_empty and not self.numbers_use_na
        mark = self._decimal_mark(name, text, values) if self.stored.all_text else None
        numbers = None if mark is None else values.numbers(mark)
        if numbers is not None and mark == "," and values.first_with(",") is not None:
            remarks.append("read decimal commas")
        codes_found = text.texts.filter(values.is_blank).unique().to_pylist()
        return Column(
            values=values.texts.to_pandas() if numbers is None else numbers,
            codes=text.codes,
            made_missing={code: text.holds([code]) for code in codes_found if code},
            remarks=tuple(remarks),
            doubtful_na=doubtful_na,
        )

    def _decimal_mark(self, name: str, text: Text, values: Values) -> str | None:
        """Return the column's decimal mark, or None if it is not numbers."""

        def unclear(at: int | None, why: str) -> DataError:
            row = self.stored.index[np.argmax(text.codes == at)]
            return DataError(
                f"{show(text.texts[at].as_py())} in column {show(name)}, row {row}, {why}. Say which mark is the "
                "decimal one, with read_table(path, decimal=...), --decimal or the plan's decimal key."
            )

        marks = [mark for mark in values.marks if self.decimal in (None, mark)]
        if not marks:
            if self.decimal == "," and values.marks:
                raise unclear(values.first_with("."), "has no decimal comma")
            return None
        if len(marks) == 1:
            return marks[0]
        # Values such as 1,234 are numbers with either mark, so the rest of the file must settle it.
        doubtful = values.first_with("." if self.has_commas else ",")
        if doubtful is not None:
            raise unclear(doubtful, "may have a decimal mark or a thousands separator")
        return "," if self.has_commas else "."
