"""The errors and warnings that users see, and helpers for wording them."""

import difflib
import inspect
import numbers
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np


class PmmError(ValueError):
    """Base of every error that bad input causes."""


class DataError(PmmError):
    """The data cannot be used as they stand."""


class SpecificationError(PmmError):
    """A formula, strategy, delta or option is wrong."""


class FitError(PmmError):
    """The model cannot be estimated from these data."""


class PmmWarning(UserWarning):
    """The result stands, but needs a look."""


def warn(message: str) -> None:
    """Warn at the first caller outside the package."""
    package, frame, level = str(Path(__file__).parent), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PmmWarning, stacklevel=level)


def quiet() -> warnings.catch_warnings:
    """A block in which the caller itself reports what a PmmWarning would."""
    return warnings.catch_warnings(action="ignore", category=PmmWarning)


def show(value: Any) -> str:
    """A label as the user would type it."""
    return repr(value.item() if isinstance(value, np.generic) else value)


def listing(values: Iterable[Any], most: int = 8) -> str:
    items = list(values)
    text = ", ".join(show(item) for item in items[:most])
    return text + (f" and {len(items) - most} more" if len(items) > most else "")


def unknown(kind: str, value: Any, known: Iterable[Any]) -> str:
    """The message for a name that is not among those known, with the nearest that is."""
    by_text = {str(item).casefold(): item for item in known}
    nearest = difflib.get_close_matches(str(value).casefold(), by_text, n=1, cutoff=0.5)
    hint = f" Did you mean {show(by_text[nearest[0]])}?" if nearest else ""
    return f"Unknown {kind} {show(value)}.{hint} The choices are: {listing(by_text.values(), 20) or 'none'}."


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise SpecificationError(unknown(name, value, choices))


def check_count(name: str, value: Any, least: int, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise SpecificationError(f"{name} must be a whole number from {least:,} to {most:,}, not {show(value)}.")


def check_number(name: str, value: Any, above: float = -np.inf, below: float = np.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not above < float(value) < below:
        bounds = f" above {above:g}" if np.isfinite(above) else ""
        bounds += f" and below {below:g}" if np.isfinite(below) else ""
        raise SpecificationError(f"{name} must be a finite number{bounds}, not {show(value)}.")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise SpecificationError(f"{name} must be True or False, not {show(value)}.")


def check_type(name: str, value: Any, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise SpecificationError(f"{name} must be {source}, not a {type(value).__name__}.")
