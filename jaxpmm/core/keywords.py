"""A misspelt keyword gets an error that suggests the nearest, and a JAX tracer one that says what can be traced.

A public function is marked `@guarded`. The package guards the classes' constructors and methods as it hands them out.
A guard also takes 1000.0 for 1000 where only an integer will do, since every number typed in R is a float.
"""

import functools
import inspect
import sys
import threading
from collections.abc import Callable, Iterable
from typing import ParamSpec, TypeVar

from ..errors import WHAT_CAN_BE_TRACED, KeywordError, SpecificationError, check_untraced

PACKAGE = "jaxpmm"
LABELS = ("arm", "visit", "reason", "subjects", "subgroup")  # keywords that name a part of the trial
TRACER_ERRORS = (
    "ConcretizationTypeError",
    "TracerArrayConversionError",
    "TracerIntegerConversionError",
    "UnexpectedTracerError",
)
INTEGER_ANNOTATIONS = (int, int | None, "int", "int | None")
EXACT_FLOATS = 2**53  # from here on, a float stands for several whole numbers

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_guards: set[object] = set()
_guarding = threading.Lock()


def guarded(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Return the function, with the same signature, refusing a keyword that it does not have."""
    parameters = inspect.signature(function).parameters.values()
    by_keyword = [one.name for one in parameters if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)]
    known = [name for name in by_keyword if name not in ("self", "cls")]
    takes_others = any(one.kind is one.VAR_KEYWORD for one in parameters)
    called = function.__qualname__.removesuffix(".__init__")
    integers = {one.name for one in parameters if one.annotation in INTEGER_ANNOTATIONS}
    by_position = [one.name for one in parameters if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)]
    integer_positions = {position for position, name in enumerate(by_position) if name in integers}
    with_any_arguments: Callable[..., Returned] = function

    @functools.wraps(function)
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        for name in keywords:
            if name not in by_keyword and not takes_others:
                raise KeywordError.among(f"argument of {called}():", name, known)
            if name in LABELS:
                check_untraced(name, keywords[name])
        ordered = [_whole(value) if position in integer_positions else value for position, value in enumerate(args)]
        named = {name: _whole(value) if name in integers else value for name, value in keywords.items()}
        try:
            return with_any_arguments(*ordered, **named)
        except KeywordError as error:
            if error.name not in keywords or error.name in known:
                raise
            # It was passed on, but may be a misspelling of one of this function's own.
            raise KeywordError.among("option", error.name, [*known, *error.known]) from None
        except _tracer_errors() as error:
            raise SpecificationError(
                f"{called}() needed the value of an array that JAX is tracing. {WHAT_CAN_BE_TRACED} In code of your "
                "own, such as a strategy, keep each parameter in a field, and use jax.numpy and no `if` on an array."
            ) from error

    _guards.add(call)
    return call


def _whole(value: object) -> object:
    """Return a float that is a whole number, as an integer. Any other value is left for the function to judge."""
    if isinstance(value, float) and value.is_integer() and abs(value) < EXACT_FLOATS:
        return int(value)
    return value


def _tracer_errors() -> tuple[type[Exception], ...]:
    """Return JAX's errors for a traced value. There are none if JAX has not been imported."""
    errors = sys.modules.get("jax.errors")
    return tuple(getattr(errors, name) for name in TRACER_ERRORS if hasattr(errors, name))


def _needs_guard(value: object) -> bool:
    return inspect.isfunction(value) and value not in _guards


def _guard_methods(kind: type) -> None:
    for name, member in list(vars(kind).items()):
        if name.startswith("_") and name != "__init__":
            continue
        if isinstance(member, classmethod) and _needs_guard(member.__func__):
            setattr(kind, name, classmethod(guarded(member.__func__)))
        elif _needs_guard(member):
            setattr(kind, name, guarded(member))


def guard_classes(exports: Iterable[str]) -> None:
    """Guard, in place, every exported class that has been imported. That includes those that calls return."""
    wanted = set(exports)
    modules = [module for path, module in sys.modules.copy().items() if path.startswith(f"{PACKAGE}.")]
    exported = [getattr(module, name) for module in modules for name in wanted.intersection(vars(module).copy())]
    kinds = {base for value in exported if inspect.isclass(value) for base in value.__mro__}
    with _guarding:
        for kind in kinds:
            if kind.__module__.startswith(f"{PACKAGE}."):
                _guard_methods(kind)
