"""Writing a number that has a Monte Carlo error, to no more digits than that error allows."""

import math

ERROR_DIGITS = 2
MOST_DIGITS = 4  # significant ones, however small the error
DIGITS_IF_UNKNOWN = 2


def _leading_place(value: float) -> int:
    """Return the power of ten of a number's first digit."""
    return math.floor(math.log10(abs(value) or 1))


def _to_place(value: float, place: int) -> str:
    return f"{round(float(value), -place) + 0.0:.{max(-place, 0)}f}"  # adding zero takes the sign off -0


def figure(value: float, error: float) -> str:
    """Round a number at the first digit of its error. The error is zero for an exact number, and NaN if unknown."""
    if not math.isfinite(value) or not error:
        return f"{value:.{MOST_DIGITS}g}"
    if not math.isfinite(error):
        return f"{value:.{DIGITS_IF_UNKNOWN}g}"
    return _to_place(value, max(_leading_place(float(error_figure(error))), _leading_place(value) + 1 - MOST_DIGITS))


def error_figure(error: float) -> str:
    """Round an error to two digits."""
    if not math.isfinite(error):
        return "unknown"
    return f"{float(f'{error:.{ERROR_DIGITS}g}'):g}"


def with_error(value: float, error: float, unit: str = "") -> str:
    """Write a number, any unit and its error, as in "2.43 (Monte Carlo error 0.057)"."""
    words = f"{figure(value, error)}{unit}"
    return f"{words} (Monte Carlo error {error_figure(error)})" if error else words
