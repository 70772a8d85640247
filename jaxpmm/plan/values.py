"""From a plan's tables to the objects of the Python API. A table's keys are the object's arguments."""

import contextlib
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from ..errors import PmmError, SpecificationError, check_type, unknown
from ..imputation.deltas import Delta
from ..imputation.methods import BMLMI, ApproxBayes, Bayes, CondMean, Method
from ..imputation.moves import VaryingDelta
from ..imputation.strategies import BUILT_IN, as_strategy
from ..models.model import Model
from ..sequential.donors import Donors
from ..sequential.method import Sequential

METHODS = {kind.__name__: kind for kind in (Bayes, ApproxBayes, CondMean, BMLMI, Sequential)}
STRATEGIES = {kind.__name__: kind for kind in BUILT_IN}


@contextlib.contextmanager
def within(place: str) -> Iterator[None]:
    """Errors say where in the plan they arose."""
    try:
        yield
    except PmmError as error:
        raise type(error)(f"In {place}: {error}") from None


def keys_of(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    return {name: p for name, p in inspect.signature(function).parameters.items() if p.kind is not p.VAR_KEYWORD}


def check_keys(table: Any, known: Iterable[str], what: str) -> None:
    check_type(what, table, Mapping, "a table of keys and values")
    known = list(known)
    for key in table:
        if key not in known:
            raise SpecificationError(unknown(f"key of {what}:", key, known))


def make(kind: Callable[..., Any], table: Any, what: str) -> Any:
    keys = keys_of(kind)
    check_keys(table, keys, what)
    for name, parameter in keys.items():
        if parameter.default is parameter.empty and name not in table:
            raise SpecificationError(f"The key {name!r} of {what} is missing. Add it.")
    return kind(**table)


def named(value: Any, kinds: Mapping[str, Any], what: str) -> tuple[Any, dict[str, Any]]:
    """The class that a name or a table's `name` picks, and the table's other keys."""
    table = dict(value) if isinstance(value, Mapping) else {"name": value}
    if "name" not in table:
        raise SpecificationError(f"A {what} needs a name, as in {{ name = {next(iter(kinds))!r} }}.")
    name = table.pop("name")
    for known, kind in kinds.items():
        if known.casefold() == str(name).casefold().replace("-", ""):
            return kind, table
    raise SpecificationError(unknown(what, name, kinds))


def file_in(folder: Path, name: Any) -> Path:
    check_type("A file's name", name, str, "text in quotes")
    return folder / Path(name).expanduser()


def model(value: Any) -> Model:
    return make(Model, value if isinstance(value, Mapping) else {"mean": value}, "model")


def _by_reason(value: Any, one: Callable[[Any], Any], what: str) -> Any:
    if not (isinstance(value, Mapping) and "by_reason" in value):
        return one(value)
    check_keys(value, ["by_reason"], what)
    check_type("by_reason", value["by_reason"], Mapping, "a table from reason")
    return {reason: one(item) for reason, item in value["by_reason"].items()}


def strategy(value: Any) -> Any:
    def one(item: Any) -> Any:
        return (
            make(*named(item, STRATEGIES, "strategy"), "strategy") if isinstance(item, Mapping) else as_strategy(item)
        )

    return None if value in (None, "events") else _by_reason(value, one, "strategy")


def method(value: Any) -> Method:
    kind, table = named(value, METHODS, "method")
    if "donors" in table:
        table["donors"] = _by_reason(
            table["donors"], lambda item: make(Donors, item, "donors") if isinstance(item, Mapping) else item, "donors"
        )
    if isinstance(table.get("prior"), Mapping):
        raise SpecificationError("A plan's prior is 'weak' or 'jeffreys'. Priors of your own need Python.")
    return make(kind, table, "method")


def deltas(value: Any, folder: Path, default_shift: float = 0.0) -> list[Any]:
    """`table` names a file of shifts by subject and visit, and `values` one of multipliers by imputation."""
    found: list[Any] = []
    for table in value if isinstance(value, list) else [value]:
        check_keys(table, [*keys_of(Delta), "table", "values"], "delta")
        options = {key: item for key, item in table.items() if key not in ("table", "values")}
        if "table" in table and "shift" in table:
            raise SpecificationError("A delta takes a shift or a table, not both.")
        if "table" in table:
            delta = Delta.from_table(file_in(folder, table["table"]), **options)
        else:
            delta = Delta(options.pop("shift", 0.0 if "scale" in table else default_shift), **options)
        found.append(VaryingDelta(delta, file_in(folder, table["values"])) if "values" in table else delta)
    return found
