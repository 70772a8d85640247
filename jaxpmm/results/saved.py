"""A result's title, table and notes as the content of a JSON file."""

import dataclasses
from collections.abc import Mapping
from typing import NotRequired, TypedDict

import numpy as np
import pandas as pd

from ..core.aliases import Notes
from .terms import Term

RESULT_FORMAT = "jaxpmm-result"
STUDY_FORMAT = "jaxpmm-study"
VERSION = 2  # version 1 has no `better` in its terms
SUFFIXES = (".csv", ".json")

# In a file that does not list its columns of floats, they are all but these.
LABEL_COLUMNS = ("assumption", "term", "arm", "visit")


class Content(TypedDict):
    """A table is a DataFrame when it is written, and a list of rows when it is read."""

    title: str
    notes: Notes
    table: pd.DataFrame
    floats: NotRequired[list[str]]  # JSON has no NaN or infinity, so these columns can hold null and text
    terms: NotRequired[dict[str, dict]]
    delta_values: NotRequired[pd.DataFrame]
    correlation: NotRequired[
        list[tuple[int, int, float]]
    ]  # two rows' positions, and the correlation of their estimates


def content_of(
    *,
    title: str,
    table: pd.DataFrame,
    notes: Notes,
    terms: Mapping[str, Term],
    delta_values: pd.DataFrame | None,
    correlation: np.ndarray | None,
) -> Content:
    content = Content(
        title=title,
        notes=notes,
        table=table,
        floats=[name for name, column in table.items() if column.dtype.kind == "f"],
        terms={name: dataclasses.asdict(term) for name, term in terms.items()},
    )
    if delta_values is not None:
        content["delta_values"] = delta_values
    if correlation is not None:
        known = np.argwhere(np.isfinite(correlation)).tolist()
        content["correlation"] = [(row, other, float(correlation[row, other])) for row, other in known]
    return content


def table_in(content: Content) -> pd.DataFrame:
    table = pd.DataFrame(content["table"])
    workspace = content.get("floats", [name for name in table.columns if name not in LABEL_COLUMNS])
    return table.astype(dict.fromkeys(workspace, float))


def terms_in(content: Content) -> dict[str, Term]:
    return {name: Term(**fields) for name, fields in content.get("terms", {}).items()}


def correlation_in(content: Content) -> np.ndarray | None:
    if "correlation" not in content:
        return None
    rows = len(content["table"])
    correlation = np.full((rows, rows), np.nan)
    for row, other, value in content["correlation"]:
        correlation[row, other] = value
    return correlation


def delta_values_in(content: Content) -> pd.DataFrame | None:
    return pd.DataFrame(content["delta_values"]) if "delta_values" in content else None
