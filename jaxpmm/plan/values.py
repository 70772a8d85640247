"""From a plan's tables to the objects of the Python API. A table's keys are the object's arguments."""

import contextlib
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from .. import names
from ..core.aliases import Label
from ..errors import PmmError, SpecificationError, check_type, collected, unknown, warn
from ..files.atomic import as_path
from ..imputation.deltas import Delta
from ..imputation.handlings import Estimand, EventRule, StrategyLike, as_handling
from ..imputation.methods import Method
from ..imputation.moves import VaryingDelta
from ..imputation.strategies import Strategy
from ..models.model import Model
from ..models.visits import Average, OverVisits
from ..sequential.donors import Donors

T = TypeVar("T")
Table: TypeAlias = Mapping[str, Any]  # TOML's values, which the objects that take them check

DELTA_FILES = ("table", "values")  # the keys of a delta that name files
INTEGER_BITS = 64


@contextlib.contextmanager
def within(place: str) -> Iterator[None]:
    """Open a block whose errors and warnings say where in the plan they arose."""
    try:
        with collected() as messages:
            yield
    except PmmError as error:
        raise type(error)(f"In {place}: {error}") from None
    for message in dict.fromkeys(messages):
        warn(f"In {place}: {message}")


@contextlib.contextmanager
def reading(place: str) -> Iterator[None]:
    """Open a block like `within` that also explains a TypeError.

    TOML can put a list or a table where no object expects one, and Python then raises a TypeError.
    """
    with within(place):
        try:
            yield
        except PmmError:
            raise
        except TypeError as error:
            raise SpecificationError(f"A value is of the wrong kind ({error}). Check its brackets.") from None


def text(table: Table, key: str, default: str) -> str:
    """Return a title or a name. A number or a date serves as one."""
    value = table.get(key, default)
    if isinstance(value, list | Mapping | bool):
        raise SpecificationError(f"{key} must be text in quotes, not {value!r}.")
    return str(value)


def check_integers(value: object, key: str) -> None:
    """Refuse an integer that is too long.

    TOML's integers have 64 bits. Python reads longer ones, which no float can hold.
    """
    if isinstance(value, Mapping):
        for name, item in value.items():
            check_integers(item, name)
    elif isinstance(value, list):
        for item in value:
            check_integers(item, key)
    elif isinstance(value, int) and value.bit_length() > INTEGER_BITS:
        raise SpecificationError(f"the number given for {key!r} has too many digits.")


def keys_of(function: Callable[..., object]) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(function).parameters
    return {name: parameter for name, parameter in parameters.items() if parameter.kind is not parameter.VAR_KEYWORD}


def required(keys: Mapping[str, inspect.Parameter]) -> list[str]:
    return [name for name, parameter in keys.items() if parameter.default is parameter.empty]


def check_keys(table: Table, known: Iterable[str], what: str) -> None:
    check_type(what, table, Mapping, "a table of keys and values")
    known = list(known)
    for key in table:
        if key not in known:
            raise SpecificationError(unknown(f"key of {what}:", key, known))


def make(kind: Callable[..., T], table: Table, what: str) -> T:
    keys = keys_of(kind)
    check_keys(table, keys, what)
    for name in required(keys):
        if name not in table:
            raise SpecificationError(f"The key {name!r} of {what} is missing. Add it.")
    return kind(**table)


def named(value: object, base: type[T], what: str) -> tuple[type[T], dict]:
    """Return the class that a name, or a table's `name`, picks from the table of names; and the table's other keys."""
    table = dict(value) if isinstance(value, Mapping) else {"name": value}
    if "name" not in table:
        raise SpecificationError(f"A {what} needs a name, as in {{ name = {next(iter(names.choices(base)))!r} }}.")
    return names.find(base, table.pop("name"), what), table


def one_or_more(value: object) -> list:
    return value if isinstance(value, list) else [value]


def file_in(folder: Path, name: object) -> Path:
    check_type("A file's name", name, str, "text in quotes")
    return folder / as_path(name)


def model(value: object) -> Model:
    """Make a model. A key that `Model` lacks chooses the kind of model that has it."""
    table = value if isinstance(value, Mapping) else {"mean": value}
    if table.keys() <= keys_of(Model).keys():
        return make(Model, table, "model")
    kinds = [kind for kind in names.choices(Model).values() if table.keys() <= keys_of(kind).keys()]
    return make(kinds[0] if kinds else Model, table, "model")


def visit(value: object) -> object:
    """Read a visit or a list of them, where a table is a sum: { average = [4, 8] } or { weights = { 8 = 1, 4 =
    -1 } }."""
    if isinstance(value, list):
        return [visit(item) for item in value]
    if not isinstance(value, Mapping):
        return value
    check_keys(value, ["average", "weights", "name"], "visit")
    if ("average" in value) == ("weights" in value):
        raise SpecificationError("A table for visit needs one of the keys average and weights.")
    if "weights" in value:
        return OverVisits(value["weights"], value.get("name"))
    return Average(None if value["average"] == "all" else value["average"], value.get("name"))


def _by_reason(value: object, read_one: Callable[[object], T], what: str) -> T | dict[Label, T]:
    if not (isinstance(value, Mapping) and "by_reason" in value):
        return read_one(value)
    check_keys(value, ["by_reason"], what)
    check_type("by_reason", value["by_reason"], Mapping, "a table from reason")
    return {reason: read_one(item) for reason, item in value["by_reason"].items()}


def _handling(value: object) -> Strategy | EventRule:
    if not isinstance(value, Mapping):
        return as_handling(value)
    if not names.matches(EventRule, value.get("name")):
        kind, table = named(value, Strategy, "strategy")
        return make(kind, table, "strategy")
    rule, table = named(value, EventRule, "strategy")
    if "strategy" in table:
        table["strategy"] = _handling(table["strategy"])
    return make(rule, table, "strategy")


@dataclass(frozen=True)
class Settled:
    """A strategy that has been read, as an endpoint passes it on."""

    strategy: StrategyLike


def strategy(value: object) -> StrategyLike:
    """Read a strategy. None stands for the events table's."""
    if isinstance(value, Settled):
        return value.strategy
    if value in (None, "events"):
        return None
    if not (isinstance(value, Mapping) and value.keys() & {"order", "others"}):
        return _by_reason(value, _handling, "strategy")
    check_keys(value, ["by_reason", "order", "others"], "strategy")
    events = _by_reason({"by_reason": value.get("by_reason", {})}, _handling, "strategy")
    assert isinstance(events, dict)
    others = _handling(value["others"]) if "others" in value else None
    return Estimand(events, order=value.get("order", ()), others=others)


def _donors(value: object) -> object:
    return make(Donors, value, "donors") if isinstance(value, Mapping) else value


def method(value: object) -> Method:
    kind, table = named(value, Method, "method")
    if "donors" in table:
        table["donors"] = _by_reason(table["donors"], _donors, "donors")
    if isinstance(table.get("prior"), Mapping):
        raise SpecificationError("A plan's prior is 'weak' or 'jeffreys'. Priors of your own need Python.")
    return make(kind, table, "method")


def _delta(table: Table, folder: Path, default_shift: float) -> Delta | VaryingDelta:
    """Read a delta.

    `table` names a file of shifts by subject and visit, and `values` one of multipliers by imputation.
    """
    check_keys(table, [*keys_of(Delta), *DELTA_FILES], "delta")
    options = {key: value for key, value in table.items() if key not in DELTA_FILES}
    if options.get("name") is not None:
        options["name"] = text(table, "name", "")
    if "table" in table and "shift" in table:
        raise SpecificationError("A delta takes a shift or a table, not both.")
    if not default_shift and not table.keys() & {"shift", "scale", "table"}:
        warn("A delta has no shift, so it has no effect. Give it one, as in { shift = 2 }.")
    if "table" in table:
        delta = Delta.from_table(file_in(folder, table["table"]), **options)
    else:
        options.setdefault("shift", 0.0 if "scale" in table else default_shift)
        delta = Delta(**options)
    return VaryingDelta(delta, file_in(folder, table["values"])) if "values" in table else delta


def deltas(value: object, folder: Path, default_shift: float = 0.0) -> list[Delta | VaryingDelta]:
    return [_delta(table, folder, default_shift) for table in one_or_more(value)]
