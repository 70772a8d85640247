"""The errors and warnings that users see, and helpers for wording them."""

import contextlib
import difflib
import inspect
import numbers
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path

import numpy as np

FEW = 8  # values that a message lists as examples
MANY = 20  # values that it lists when the user must choose among them
HINT_SIMILARITY = 0.5  # difflib's ratio, below which "Did you mean" would mislead
CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")  # also those that reverse text
WHAT_CAN_BE_TRACED = (
    "Under jax.jit, vmap or grad, use differentiable(draws) for a strategy's parameters, a delta's shift, lag and "
    "scale, and the observed outcomes; or surface(...).smooth(...) for the deltas of any other analysis. All else must "
    "be a plain value."
)

# Python's own warning filters are shared by all threads, so they cannot keep two analyses' warnings apart.
_collector: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


class PmmError(ValueError):
    """Base of every error that bad input causes. Its message names what is wrong, and the fix.

    Args:
        *args: The message, as for any exception.
    """

    def __str__(self) -> str:
        return _plain_lines(super().__str__())


class DataError(PmmError):
    """The data cannot be used as they stand. The message names the file, column, subject or row.

    Args:
        *args: The message, as for any exception.
    """


class SpecificationError(PmmError):
    """A formula, strategy, delta or option is wrong.

    Args:
        *args: The message, as for any exception.
    """


class KeywordError(SpecificationError, TypeError):
    """A call has a keyword that the function has not. Python's own error for that is a TypeError, so this is one."""

    name: str = ""
    known: tuple[str, ...] = ()

    @classmethod
    def among(cls, kind: str, name: str, known: Iterable[str]) -> "KeywordError":
        choices = tuple(known)
        error = cls(unknown(kind, name, choices))
        error.name = name
        error.known = choices
        return error


class FitError(PmmError):
    """The model cannot be estimated from these data. A failed fit raises this, and never returns NaN.

    Args:
        *args: The message, as for any exception.
    """


class PmmWarning(UserWarning):
    """The result stands, but needs a look. `warnings.simplefilter("error", PmmWarning)` makes each one an error.

    Args:
        *args: The message, as for any warning.
    """


def warn(message: str) -> None:
    """Warn at the first caller outside the package, unless the warnings are being `collected`."""
    message = _plain_lines(message)
    messages = _collector.get()
    if messages is not None:
        messages.append(message)
        return
    package = str(Path(__file__).parent)
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, PmmWarning, stacklevel=level)


@contextlib.contextmanager
def collected() -> Iterator[list[str]]:
    """Return a block whose warnings go to a list. Those of other threads do not."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


def quiet() -> contextlib.AbstractContextManager[object]:
    """Return a block in which the caller itself reports what a PmmWarning would."""
    return collected()


def plain(value: object) -> str:
    """Return text with control characters spelled out, so that a label cannot steer a terminal."""
    return CONTROL_CHARACTER.sub(lambda match: ascii(match[0]).strip("'"), str(value))


def _plain_lines(message: str) -> str:
    return "\n".join(map(plain, message.split("\n")))


def show(value: object) -> str:
    """Return a label as the user would type it."""
    return repr(value.item() if isinstance(value, np.generic) else value)


def show_all(values: Iterable[object], most: int = FEW) -> str:
    """Return the first `most` values, and how many more there are."""
    items = list(values)
    text = ", ".join(show(item) for item in items[:most])
    if len(items) > most:
        text += f" and {len(items) - most} more"
    return text


def unknown(kind: str, value: object, known: Iterable[object]) -> str:
    """Return the message for a name that is not among those known, with the nearest that is."""
    by_text = {str(item).casefold(): item for item in known}
    nearest = difflib.get_close_matches(str(value).casefold(), by_text, n=1, cutoff=HINT_SIMILARITY)
    hint = f" Did you mean {show(by_text[nearest[0]])}?" if nearest else ""
    choices = show_all(by_text.values(), MANY) or "none"
    return f"Unknown {kind} {show(value)}.{hint} The choices are: {choices}."


def holds_tracer(value: object) -> bool:
    """Say whether this is under a JAX transform, or is a list or dict with such a value. It does not import JAX."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return any(map(holds_tracer, value))
    return isinstance(value, getattr(sys.modules.get("jax.core"), "Tracer", ()))


def traced_error(name: str) -> SpecificationError:
    """Return the error for something that is under a JAX transform where a plain value is needed."""
    return SpecificationError(f"{name} is traced by JAX, and cannot be here. {WHAT_CAN_BE_TRACED}")


def check_untraced(name: str, value: object) -> None:
    """Refuse a value that is under a JAX transform."""
    if holds_tracer(value):
        raise traced_error(name)


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse all but one of the choices, spelled exactly."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise SpecificationError(unknown(name, value, choices))


def check_count(name: str, value: object, least: int, most: int) -> None:
    """Refuse all but a whole number from `least` to `most`, both included."""
    check_untraced(name, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise SpecificationError(f"{name} must be a whole number from {least:,} to {most:,}, not {show(value)}.")


def check_number(name: str, value: object, above: float = -np.inf, below: float = np.inf) -> None:
    """Refuse all but a finite number strictly between the bounds."""
    check_untraced(name, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not above < float(value) < below:
        lower = f" above {above:g}" if np.isfinite(above) else ""
        upper = f" and below {below:g}" if np.isfinite(below) else ""
        raise SpecificationError(f"{name} must be a finite number{lower}{upper}, not {show(value)}.")


def check_flag(name: str, value: object) -> None:
    """Refuse all but True and False."""
    check_untraced(name, value)
    if not isinstance(value, bool | np.bool_):
        raise SpecificationError(f"{name} must be True or False, not {show(value)}.")


def check_type(name: str, value: object, kind: type, source: str) -> None:
    """Refuse all but an instance of `kind`. `source` says in words where the user gets one."""
    if not isinstance(value, kind):
        raise SpecificationError(f"{name} must be {source}, not a {type(value).__name__}.")
