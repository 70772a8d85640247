"""A surface on every combination of some values of its deltas."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd

from ..core.aliases import Notes
from ..errors import SpecificationError
from ..text.display import Printable
from .quadratic import Point
from .scales import Scales

SHOWN = 12  # the rows that a printed grid shows


@dataclass(frozen=True, eq=False, repr=False)
class Grid(Printable):
    """The pooled result at every combination of some deltas. Each result is an array with an axis for each delta.

    Attributes:
        names: The deltas' names.
        axes: The values of each delta.
        notes: How the surface was made, by heading.
        estimate: The contrast.
        se: Its standard error.
        df: The degrees of freedom.
        lower: The lower confidence limit.
        upper: The upper confidence limit.
        statistic: The estimate less the margin, over the standard error.
        p: The p-value.
        scales: Whether the estimate and the deltas are logarithms of ratios.
    """

    names: list[str]
    axes: list[np.ndarray]
    notes: Notes
    estimate: np.ndarray
    se: np.ndarray
    df: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    statistic: np.ndarray
    p: np.ndarray
    scales: Scales = Scales()  # noqa: RUF009 (it is immutable)

    def rows(self, count: int) -> pd.DataFrame:
        """Tabulate the first points.

        Args:
            count: How many, at most.

        Returns:
            The first rows of `to_frame()`.
        """
        values = Point._make(getattr(self, name).ravel()[:count] for name in Point._fields)
        return frame(self.names, points(self.axes, 0, count), values)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the grid.

        Returns:
            A row for each point, with its deltas and its result. The last delta changes fastest.
        """
        return self.rows(self.p.size)

    def ratios(self) -> pd.DataFrame:
        """Tabulate the grid with what is on a log scale as ratios.

        Returns:
            `to_frame()`, with a log ratio and its limits exponentiated, and the multipliers of a rate or hazard.
        """
        return self.scales.as_ratios(self.to_frame(), self.names)

    def layout(self) -> tuple[str, pd.DataFrame, Notes]:
        lengths = " x ".join(f"{len(axis):,}" for axis in self.axes)
        title = f"Grid of {lengths} points"
        if self.p.size > SHOWN:
            title += f", the first {SHOWN}"
        return title, self.rows(SHOWN), self.notes


def finite(name: str, values: object) -> np.ndarray:
    """Return the values as floats, if all of them are finite numbers."""
    try:
        array = np.asarray(values, float)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        raise SpecificationError(f"{name} must be plain numbers here, and is under jit, vmap or grad.") from None
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise SpecificationError(f"{name} must hold finite numbers alone.")
    return array


def as_axes(axes: Sequence[object], names: Sequence[str]) -> list[np.ndarray]:
    """Return a checked vector of values for each name."""
    arrays = [np.atleast_1d(finite("An axis", axis)) for axis in axes]
    if len(arrays) != len(names) or any(axis.ndim > 1 or not axis.size for axis in arrays):
        raise SpecificationError(f"Give {len(names)} lists of values, one for each of: {', '.join(names)}.")
    return arrays


def size_of(axes: Sequence[np.ndarray]) -> int:
    return math.prod(len(axis) for axis in axes)


def points(axes: Sequence[np.ndarray], start: int, count: int) -> np.ndarray:
    """Return `count` of the grid's points from `start` on, or as many as are left."""
    number = np.arange(start, min(start + count, size_of(axes)))
    grid = np.empty((len(number), len(axes)))
    for k in reversed(range(len(axes))):
        number, index = np.divmod(number, len(axes[k]))
        grid[:, k] = axes[k][index]
    return grid


def halton(width: int, count: int) -> np.ndarray:
    """Return the first points of Halton's sequence in the unit cube. SciPy has it too, but is slow to import.

    Coordinate k of point i is the digits of i, in the base of the k-th prime, reflected about the decimal point.
    """
    primes = (n for n in itertools.count(2) if all(n % divisor for divisor in range(2, n)))
    bases = np.array(list(itertools.islice(primes, width)))
    left = np.arange(count)[:, None]
    place = 1 / bases
    sequence = np.zeros((count, width))
    while left.any():
        left, digit = np.divmod(left, bases)
        sequence += digit * place
        place = place / bases
    return sequence


def frame(names: Sequence[str], at: np.ndarray, values: Point) -> pd.DataFrame:
    deltas = dict(zip(names, at.T))
    return pd.DataFrame(deltas | values._asdict())


def parts(axes: Sequence[np.ndarray], rows: int) -> Iterator[np.ndarray]:
    """Return the grid's points, `rows` at a time."""
    for start in range(0, size_of(axes), rows):
        yield points(axes, start, rows)
