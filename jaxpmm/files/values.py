"""Labels, tables, arrays and options as JSON, with the arrays kept beside it.

A scalar or a list stands for itself. Anything else becomes {kind: content}. The kinds are a released format.
"""

import dataclasses
import datetime
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from .. import names
from ..errors import SpecificationError

Json: TypeAlias = "str | int | float | list[Json] | dict[str, Json] | None"

# Version 2 of the draws holds the method for counts or times as the field `asked` of one of these.
WRAPPED_METHODS = ("gamma_poisson", "hazard imputation")


def check_savable(kind: type) -> None:
    """Refuse a class that a file cannot hold.

    A file can make only jaxpmm's own registered classes, whose names and arguments do not change.
    """
    if names.name_of(kind) is None or not names.is_built_in(kind):
        raise SpecificationError(
            f"A {kind.__name__} cannot be saved, since the file holds data and no code. If it is your own strategy, "
            "fit with a built-in one and give yours to impute(). If it is in the data, convert its column to text."
        )


def pack(value: object, arrays: dict[str, np.ndarray]) -> Json:
    """Return the value as JSON. Its arrays are added to `arrays`, and the JSON names them."""
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, datetime.datetime | np.datetime64):
        return {"time": pd.Timestamp(value).isoformat()}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if isinstance(value, datetime.time):
        return {"clock": value.isoformat()}
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return {"duration": pd.Timedelta(value).isoformat()}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, list | range):
        return [pack(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"tuple": pack(list(value), arrays)}
    if isinstance(value, Mapping):
        return {"dict": [pack([key, item], arrays) for key, item in value.items()]}
    if isinstance(value, pd.DataFrame):
        return _pack_table(value, arrays)
    if isinstance(value, pd.Series):
        return _pack_column(value, arrays)
    if isinstance(value, np.ndarray):
        return _pack_array(value, arrays)
    return _pack_option(value, arrays)


def _pack_table(table: pd.DataFrame, arrays: dict[str, np.ndarray]) -> Json:
    index = pd.Series(table.index.to_flat_index())
    columns = [column for _, column in table.items()]
    return {"table": pack([list(table.columns), index, columns], arrays)}


def _pack_column(column: pd.Series, arrays: dict[str, np.ndarray]) -> Json:
    if isinstance(column.dtype, pd.CategoricalDtype):
        parts = [column.cat.codes.to_numpy(), column.cat.categories.tolist(), column.cat.ordered]
        return {"categorical": pack(parts, arrays)}
    is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind != "O"
    values = column.to_numpy() if is_plain else column.to_numpy(object)
    return {"column": pack([values, str(column.dtype)], arrays)}


def _pack_array(array: np.ndarray, arrays: dict[str, np.ndarray]) -> Json:
    if array.dtype.kind == "O":  # NumPy would pickle it
        codes, labels = pd.factorize(array)
        return {"labels": pack([codes, labels.tolist()], arrays)}
    name = f"array{len(arrays)}"
    arrays[name] = array
    return {"array": name}


def _pack_option(option: object, arrays: dict[str, np.ndarray]) -> Json:
    """Return a strategy, model, method or the like, as its registered name and its arguments."""
    check_savable(type(option))
    assert dataclasses.is_dataclass(option), "every registered class is one"
    fields = [field.name for field in dataclasses.fields(option) if field.init]
    arguments: Json = {name: pack(getattr(option, name), arrays) for name in fields}
    return {"option": [names.name_of(type(option)), arguments]}


def unpack(value: object, arrays: Mapping[str, np.ndarray]) -> object:
    """Undo `pack`. Damaged JSON raises one of Python's own errors, which `load` explains."""
    if isinstance(value, list):
        return [unpack(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "array":
        return arrays[content]
    if kind == "option":
        name, arguments = content
        if name in WRAPPED_METHODS:
            return unpack(arguments["asked"], arrays)
        return _option_class(name)(**{key: unpack(item, arrays) for key, item in arguments.items()})
    return MAKERS[kind](unpack(content, arrays))


def _option_class(name: str) -> type:
    for kind in names.matches(object, name):
        if names.is_built_in(kind) and names.name_of(kind) == name:
            return kind
    raise KeyError(name)


def _table(parts: list) -> pd.DataFrame:
    labels, index, columns = parts
    return pd.concat(columns, axis=1).set_axis(labels, axis=1).set_axis(pd.Index(index))


def _categorical(parts: list) -> pd.Series:
    codes, categories, ordered = parts
    return pd.Series(pd.Categorical.from_codes(codes, categories, ordered))


def _column(parts: list) -> pd.Series:
    values, dtype = parts
    # Before pandas 3, "str" would turn a missing value into the text "None".
    return pd.Series(values, dtype=object if dtype == "str" else dtype).infer_objects()


def _labels(parts: list) -> np.ndarray:
    codes, labels = parts
    return np.fromiter([*labels, None], object)[codes]  # a missing label has the code -1


MAKERS: dict[str, Callable[..., object]] = {
    "time": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "clock": datetime.time.fromisoformat,
    "duration": pd.Timedelta,
    "tuple": tuple,
    "dict": dict,
    "table": _table,
    "categorical": _categorical,
    "column": _column,
    "labels": _labels,
}
