"""The range of each delta over which a smooth surface is known."""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from ..errors import SpecificationError
from .grid import finite
from .quadratic import Values

EDGE = 1 + 1e-6  # in half-widths from the middle: a point that rounding has put just outside is still inside


class Box(NamedTuple):
    """The lowest and highest value of each delta. Points have the deltas along their last axis."""

    low: Values
    high: Values

    def scaled(self, d: Values) -> Values:
        """Map points from the box to the cube that runs from -1 to 1."""
        return (2 * d - self.low - self.high) / (self.high - self.low)

    def unscaled(self, x: np.ndarray) -> np.ndarray:
        return self.clipped((self.low + self.high + x * (self.high - self.low)) / 2)

    def contains(self, d: Values) -> Values:
        x = self.scaled(d)
        return cast(Values, ((x >= -EDGE) & (x <= EDGE)).all(-1))

    def clipped(self, d: Values) -> np.ndarray:
        return np.clip(d, self.low, self.high)

    def reach(self, start: Values, direction: Values, xp: ModuleType = np) -> Values:
        """Return the distance t at which start + t * direction leaves the box."""
        moves = direction != 0
        edge = xp.where(direction > 0, self.high, self.low)
        distances = xp.where(moves, (edge - start) / xp.where(moves, direction, 1), np.inf)
        return xp.maximum(distances.min(), 0)

    @property
    def ranges(self) -> list[tuple[float, float]]:
        return list(zip(self.low.tolist(), self.high.tolist()))

    def words(self, names: Sequence[str]) -> str:
        return ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in zip(names, self.ranges))


def as_box(ranges: ArrayLike, names: Sequence[str]) -> Box:
    """Return a checked box, from a (lowest, highest) for each delta. One delta needs no outer list."""
    ends = np.atleast_2d(finite("The box", ranges))
    if ends.shape != (len(names), 2) or not (ends[:, 0] < ends[:, 1]).all():
        raise SpecificationError(
            f"The box needs a (lowest, highest), with the lowest below the highest, for each of: {', '.join(names)}. "
            f"Write, say, {[(-8, 8)] * len(names)}."
        )
    return Box(low=ends[:, 0].copy(), high=ends[:, 1].copy())


def point_words(names: Sequence[str], point: np.ndarray) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, point))
