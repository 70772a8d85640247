"""Tables for people: the same content in a terminal and in a notebook."""

import html
import re
import textwrap
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd

MAX_ROWS = 200


class Printable(ABC):
    @abstractmethod
    def layout(self) -> tuple[str, pd.DataFrame, dict[str, str]]:
        """A title, the table to show, and notes by heading."""

    def __repr__(self) -> str:
        title, table, notes = self.layout()
        width = max(map(len, notes), default=0) + 2
        lines = [
            textwrap.fill(plain(text), 110, initial_indent=f"{name}:".ljust(width), subsequent_indent=" " * width)
            for name, text in notes.items()
        ]
        body = [] if table.empty else [formatted(table).to_string(index=False, max_rows=MAX_ROWS), ""]
        return "\n".join([plain(title), "", *body, *lines]).rstrip()

    def _repr_html_(self) -> str:
        title, table, notes = self.layout()
        items = "".join(f"<b>{html.escape(name)}:</b> {html.escape(text)}<br>" for name, text in notes.items())
        body = "" if table.empty else formatted(table).to_html(index=False, border=0, max_rows=MAX_ROWS)
        # The classes keep a notebook from reading dollar signs in labels as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{html.escape(title)}</b></p>{body}'
            f"<p><small>{items}</small></p></div>"
        )


def plain(value: Any) -> str:
    """Text with control characters spelled out, so that a label cannot steer a terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]", lambda m: ascii(m[0])[1:-1], str(value))


def p_value(p: float) -> str:
    return "" if np.isnan(p) else "<0.0001" if p < 1e-4 else f"{p:.4f}"


def decimals_for(values: np.ndarray) -> int:
    """Enough decimals to give a typical value four digits."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return int(np.clip(3 - np.floor(np.log10(np.median(sizes))), 0, 12)) if sizes.size else 3


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """Every cell as text. Columns in the units of the estimate share their decimals."""
    shared = decimals_for(table["se"].to_numpy(float)) if "se" in table.columns else None
    columns = []
    for name, column in table.items():
        if column.dtype.kind != "f" or name in ("arm", "visit"):
            columns.append(["" if pd.isna(value) else plain(value) for value in column])
        elif name == "p":
            columns.append([p_value(p) for p in column])
        else:
            digits = {"df": 1, "statistic": 2, "fmi": 2}.get(name, decimals_for(column.to_numpy()))
            if shared is not None and name in ("estimate", "se", "lower", "upper", "mc_estimate"):
                digits = shared
            columns.append(["" if np.isnan(value) else f"{value:.{digits}f}" for value in column])
    return pd.DataFrame(list(zip(*columns)), columns=[plain(name) for name in table.columns])
