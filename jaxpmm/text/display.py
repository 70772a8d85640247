"""Tables for people: the same content in a terminal and in a notebook."""

import html
import textwrap
from abc import ABC, abstractmethod

import numpy as np
import pandas as pd

from ..core.aliases import Label, Notes
from ..errors import plain as plain

MAX_ROWS = 200
NOTE_WIDTH = 110  # characters

SMALLEST_P = 0.0001
SIGNIFICANT_DIGITS = 4
MOST_DECIMALS = 12
LABEL_COLUMNS = ("arm", "visit", "subgroup")  # never rounded, even where they are numbers
ESTIMATE_COLUMNS = (
    "estimate",
    "se",
    "lower",
    "upper",
    "lower_adjusted",
    "upper_adjusted",
    "mc_estimate",
)  # in the units of the estimate
FIXED_DECIMALS: dict[Label, int] = {"df": 1, "statistic": 2, "fmi": 2}


class Printable(ABC):
    """What prints as a title, a table and notes."""

    @abstractmethod
    def layout(self) -> tuple[str, pd.DataFrame, Notes]:
        """Return what is printed.

        Returns:
            A title, the table to show, and notes by heading.
        """

    def __repr__(self) -> str:
        title, table, notes = self.layout()
        lines = [plain(title), ""]
        if not table.empty:
            lines += [formatted(table).to_string(index=False, max_rows=MAX_ROWS), ""]
        indent = max((len(plain(name)) for name in notes), default=0) + len(": ")
        for name, text in notes.items():
            heading = f"{plain(name)}:".ljust(indent)
            lines.append(textwrap.fill(plain(text), NOTE_WIDTH, initial_indent=heading, subsequent_indent=" " * indent))
        return "\n".join(lines).rstrip()

    def _repr_html_(self) -> str:
        title, table, notes = self.layout()
        items = "".join(f"<b>{html.escape(name)}:</b> {html.escape(text)}<br>" for name, text in notes.items())
        body = "" if table.empty else formatted(table).to_html(index=False, border=0, max_rows=MAX_ROWS)
        # The classes keep a notebook from reading dollar signs in labels as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{html.escape(title)}</b></p>{body}'
            f"<p><small>{items}</small></p></div>"
        )


def without_empty_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the empty columns, such as `visit` in the results of a trial that has none."""
    return table if table.empty else table.dropna(axis="columns", how="all")


def p_value(p: float) -> str:
    """Return a p-value as a study report prints it."""
    if np.isnan(p):
        return ""
    if p < SMALLEST_P:
        return f"<{SMALLEST_P}"
    return f"{p:.4f}"


def decimals_for(values: np.ndarray) -> int:
    """Return enough decimals to give a typical value four digits."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    typical = np.median(sizes) if sizes.size else 1.0
    digits_before_point = np.floor(np.log10(typical)) + 1
    return int(np.clip(SIGNIFICANT_DIGITS - digits_before_point, 0, MOST_DECIMALS))


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """Return every cell as text. Columns in the units of the estimate share their decimals."""
    decimals = dict(FIXED_DECIMALS)
    if "se" in table.columns:
        shared = decimals_for(table["se"].to_numpy(float))
        decimals.update(dict.fromkeys(ESTIMATE_COLUMNS, shared))
    columns = [_cells(column, decimals.get(name)) for name, column in table.items()]
    rows = list(zip(*columns))
    return pd.DataFrame(rows, columns=[plain(name) for name in table.columns])


def _cells(column: pd.Series, decimals: int | None) -> list[str]:
    if column.dtype.kind != "f" or column.name in LABEL_COLUMNS:
        return ["" if pd.isna(value) else plain(value) for value in column]
    if column.name in ("p", "p_adjusted", "interaction_p"):
        return [p_value(p) for p in column]
    if decimals is None:
        decimals = decimals_for(column.to_numpy())
    return ["" if np.isnan(value) else f"{value:.{decimals}f}" for value in column]
