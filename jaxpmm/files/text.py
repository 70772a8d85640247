"""Tables as CSV and JSON."""

import json
import math
import re
from typing import TextIO, TypeAlias, TypeVar, overload

import numpy as np
import pandas as pd

Item = TypeVar("Item")
Json: TypeAlias = "dict[str, Json] | list[Json] | str | int | float | None"

FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def inert(value: object) -> object:
    """Make text safe for a spreadsheet. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, str) and FORMULA.match(value) and not NUMBER.fullmatch(value):
        return f"'{value}"
    return value


def write_csv(table: pd.DataFrame, file: TextIO, header: bool = True) -> None:
    """Write the table without its index, with every name and text made inert."""
    safe = table.copy(deep=False)
    for name in table.columns:
        column = table[name]
        if pd.api.types.is_numeric_dtype(column):
            continue
        changes = {value: inert(value) for value in column.dropna().unique() if inert(value) is not value}
        if changes:
            safe[name] = column.astype(object).replace(changes)
    safe.rename(columns=inert).to_csv(file, index=False, header=header, lineterminator="\n")


@overload
def jsonable(value: dict[str, Item]) -> dict[str, Json]: ...
@overload
def jsonable(value: object) -> Json: ...
def jsonable(value: object) -> Json:
    """Convert a value for JSON. JSON has no NaN or infinity, so they become null, "Infinity" and "-Infinity"."""
    if isinstance(value, pd.DataFrame):
        return jsonable(value.to_dict("records"))
    if isinstance(value, dict):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [jsonable(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and math.isinf(value):
        return "Infinity" if value > 0 else "-Infinity"
    if pd.isna(value):
        return None
    return value if isinstance(value, str | int | float) else str(value)


def to_json(content: object) -> str:
    """Return the text of a JSON file."""
    return json.dumps(jsonable(content), indent=1, ensure_ascii=False, allow_nan=False) + "\n"
