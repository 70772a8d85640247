"""A surface on every combination of some values of its deltas."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..display import Printable
from ..errors import SpecificationError
from .quadratic import Point

SHOWN = 12


@dataclass(frozen=True, eq=False, repr=False)
class Grid(Printable):
    """`estimate`, `se`, `df`, `lower`, `upper`, `statistic` and `p` are arrays with an axis for each delta."""

    names: list[str]
    axes: list[np.ndarray]
    notes: dict[str, str]
    estimate: np.ndarray
    se: np.ndarray
    df: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    statistic: np.ndarray
    p: np.ndarray

    def rows(self, count: int) -> pd.DataFrame:
        values = Point(*(getattr(self, name).ravel()[:count] for name in Point._fields))
        return frame(self.names, points(self.axes, 0, count), values)

    def to_frame(self) -> pd.DataFrame:
        """A row for each point. The last delta changes fastest."""
        return self.rows(self.p.size)

    def layout(self) -> tuple[str, pd.DataFrame, dict[str, str]]:
        title = f"Grid of {' x '.join(f'{len(axis):,}' for axis in self.axes)} points"
        return title + f", the first {SHOWN}" * (self.p.size > SHOWN), self.rows(SHOWN), self.notes


def finite(name: str, values: Any) -> np.ndarray:
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise SpecificationError(f"{name} must hold finite numbers alone.")
    return array


def as_axes(axes: Sequence[Any], names: Sequence[str]) -> list[np.ndarray]:
    found = [np.atleast_1d(finite("An axis", axis)) for axis in axes]
    if len(found) != len(names) or any(axis.ndim > 1 or not axis.size for axis in found):
        raise SpecificationError(f"Give {len(names)} lists of values, one for each of: {', '.join(names)}.")
    return found


def size_of(axes: Sequence[np.ndarray]) -> int:
    return math.prod(len(axis) for axis in axes)


def points(axes: Sequence[np.ndarray], start: int, count: int) -> np.ndarray:
    """`count` of the grid's points from `start` on, or as many as are left."""
    number = np.arange(start, min(start + count, size_of(axes)))
    found = np.empty((len(number), len(axes)))
    for k in reversed(range(len(axes))):
        number, index = np.divmod(number, len(axes[k]))
        found[:, k] = axes[k][index]
    return found


def frame(names: Sequence[str], at: np.ndarray, values: Point) -> pd.DataFrame:
    return pd.DataFrame({**dict(zip(names, at.T)), **values._asdict()})


def parts(axes: Sequence[np.ndarray], rows: int) -> Iterator[np.ndarray]:
    for start in range(0, size_of(axes), rows):
        yield points(axes, start, rows)
