"""Labels, tables, arrays and options as JSON, with the arrays kept beside it."""

import dataclasses
import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import SpecificationError
from ..imputation.methods import BMLMI, ApproxBayes, Bayes, CondMean
from ..imputation.strategies import BUILT_IN
from ..models.model import Model
from ..sequential.donors import Donors
from ..sequential.method import Sequential

# The only classes that a file can make. Their names and arguments are public, so they do not change.
OPTIONS = {kind.__name__: kind for kind in (*BUILT_IN, Model, Bayes, ApproxBayes, CondMean, BMLMI, Sequential, Donors)}


def pack(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Anything but a scalar or a list becomes {kind: content}."""

    def inner(item: Any) -> Any:
        return pack(item, arrays)

    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, datetime.datetime | np.datetime64):
        return {"time": pd.Timestamp(value).isoformat()}
    if isinstance(value, datetime.date | datetime.time):
        return {"date" if isinstance(value, datetime.date) else "clock": value.isoformat()}
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return {"duration": pd.Timedelta(value).isoformat()}
    if isinstance(value, str | int | float | np.generic):
        return value.item() if isinstance(value, np.generic) else value
    if isinstance(value, list | range):
        return [inner(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": inner(list(value))}
    if isinstance(value, Mapping):
        return {"dict": [[inner(key), inner(item)] for key, item in value.items()]}
    if isinstance(value, pd.DataFrame):
        return {
            "table": inner([list(value.columns), pd.Series(value.index.to_flat_index()), [c for _, c in value.items()]])
        }
    if isinstance(value, pd.Series):
        if isinstance(value.dtype, pd.CategoricalDtype):
            return {
                "categorical": inner([value.cat.codes.to_numpy(), value.cat.categories.tolist(), value.cat.ordered])
            }
        plain = isinstance(value.dtype, np.dtype) and value.dtype.kind != "O"
        return {"column": inner([value.to_numpy() if plain else value.to_numpy(object), str(value.dtype)])}
    if isinstance(value, np.ndarray):
        if value.dtype.kind == "O":
            codes, labels = pd.factorize(value)
            return {"labels": inner([codes, labels.tolist()])}
        name = f"array{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if OPTIONS.get(type(value).__name__) is type(value):
        fields = {field.name: inner(getattr(value, field.name)) for field in dataclasses.fields(value) if field.init}
        return {"option": [type(value).__name__, fields]}
    raise SpecificationError(
        f"A {type(value).__name__} cannot be saved, since the file holds data and no code. If it is your own strategy, "
        "fit with a built-in one and give yours to impute(). If it is in the data, convert its column to text."
    )


def unpack(value: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return [unpack(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "option":
        return OPTIONS[content[0]](**{name: unpack(item, arrays) for name, item in content[1].items()})
    makers: dict[str, Any] = {
        "time": pd.Timestamp,
        "date": datetime.date.fromisoformat,
        "clock": datetime.time.fromisoformat,
        "duration": pd.Timedelta,
        "tuple": tuple,
        "dict": dict,
        "table": lambda x: pd.concat(x[2], axis=1).set_axis(x[0], axis=1).set_axis(pd.Index(x[1])),
        "categorical": lambda x: pd.Series(pd.Categorical.from_codes(*x)),
        "column": lambda x: pd.Series(x[0], dtype=object if x[1] == "str" else x[1]).infer_objects(),
        "labels": lambda x: np.fromiter([*x[1], None], object)[x[0]],
        "array": arrays.__getitem__,
    }
    return makers[kind](unpack(content, arrays))
