"""Confidence limits and p-values. `xp` is NumPy or jax.numpy, so that a surface shares these formulas."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Self

import numpy as np
from scipy.special import stdtr, stdtrit

from ..errors import SpecificationError, check_choice, check_number
from ..kernels.arrays import Array
from ..text.notes import Note

RELATIONS = {"two-sided": "differs from", "less": "is below", "greater": "is above"}
ROUNDING = 1e-9  # 40 times (1 - 0.95) / 2 must count as 1


class Ratio(float):
    """A margin that is stated as a ratio, such as a hazard ratio of 1.3. As a number it is the ratio's logarithm.

    Args:
        ratio: The ratio.

    Example:
        >>> round(pmm.Ratio(1.3), 4)
        0.2624
    """

    def __new__(cls, ratio: float) -> Self:
        check_number("A ratio", ratio, above=0)
        return super().__new__(cls, math.log(ratio))

    def __getnewargs__(self) -> tuple[float]:
        return (math.exp(self),)

    def __repr__(self) -> str:
        return f"Ratio({math.exp(self):g})"


def as_margin(given: float | Mapping[str, float]) -> float:
    """Read a margin, which a plan may give as { ratio = 1.3 }."""
    if not isinstance(given, Mapping):
        return given
    if list(given) != ["ratio"]:
        raise SpecificationError(f"A margin is a number, or a ratio as in {{ ratio = 1.3 }}, and not {given!r}.")
    return Ratio(given["ratio"])


@dataclass(frozen=True)
class Hypothesis:
    """Contrasts are tested against `margin`. A one-sided `alternative` has a one-sided interval."""

    level: float = 0.95
    alternative: str = "two-sided"
    margin: float = 0.0

    def __post_init__(self) -> None:
        check_number("level", self.level, above=0, below=1)
        check_choice("alternative", self.alternative, RELATIONS)
        check_number("margin", self.margin)

    @property
    def sides(self) -> int:
        return 2 if self.alternative == "two-sided" else 1

    @property
    def tail(self) -> float:
        """The probability beyond each finite confidence limit."""
        return (1 - self.level) / self.sides

    def p(self, below: Array, above: Array, xp: ModuleType = np) -> Array:
        """Compute p from the p-values of the alternatives "less" and "greater"."""
        if self.sides == 2:
            return 2 * xp.minimum(below, above)
        return below if self.alternative == "less" else above

    def limits(self, lower: Array, upper: Array, xp: ModuleType = np) -> tuple[Array, Array]:
        """Return the two limits, with the one that a one-sided interval lacks made infinite."""
        if self.alternative == "less":
            lower = xp.full_like(lower, -np.inf)
        if self.alternative == "greater":
            upper = xp.full_like(upper, np.inf)
        return lower, upper

    def test(
        self, estimate: np.ndarray, se: np.ndarray, df: np.ndarray, null: np.ndarray | float
    ) -> dict[str, np.ndarray]:
        """Return the columns of a result, by Student's t."""
        statistic = (estimate - null) / se
        half_width = -stdtrit(df, self.tail) * se
        lower, upper = self.limits(estimate - half_width, estimate + half_width)
        return {
            "estimate": estimate,
            "se": se,
            "df": df,
            "lower": np.asarray(lower),
            "upper": np.asarray(upper),
            "statistic": statistic,
            "p": np.asarray(self.p(stdtr(df, statistic), stdtr(df, -statistic))),
        }

    def check_resamples(self, count: int) -> None:
        """Refuse too few resamples, since a percentile limit must lie within the bootstrap estimates."""
        if (count + 1) * self.tail < 1 - ROUNDING:
            least = np.ceil(1 / self.tail - 1 - ROUNDING)
            raise SpecificationError(
                f"A percentile interval at level {self.level:g} needs at least {least:.0f} bootstrap samples, not "
                f"{count}. Raise b."
            )

    def percentiles(self, samples: Array, null: Array | float, xp: ModuleType = np) -> dict[str, Array]:
        """Compute limits and p from bootstrap estimates along the last axis.

        The k-th of B has probability k / (B + 1).
        """
        count = samples.shape[-1]
        ordered = xp.sort(samples, axis=-1)
        # The null lies between the k-th estimate and the next, and its probability is interpolated.
        k = xp.clip(xp.sum(ordered < null, -1, keepdims=True), 1, count - 1)
        left = xp.take_along_axis(ordered, k - 1, -1)
        right = xp.take_along_axis(ordered, k, -1)
        fraction = xp.clip((null - left) / xp.where(right > left, right - left, 1), 0, 1)
        below_null = (k + fraction)[..., 0] / (count + 1)
        lower, upper = self.limits(quantile(ordered, self.tail, xp), quantile(ordered, 1 - self.tail, xp), xp)
        p = self.p(1 - below_null, below_null, xp)
        return {"lower": lower, "upper": upper, "p": p.astype(samples.dtype)}

    def describe(self, margin_scale: str = "", is_log: bool = False) -> Note:
        """Describe the tests and limits.

        `margin_scale` follows the margin in the prose, as in " on the probability scale". A margin that `is_log` is
        given as a ratio too.
        """
        sided = "two-sided" if self.sides == 2 else "one-sided"
        level = f"{100 * self.level:g}%"
        value = f"{self.margin:g}"
        margin = f"a margin of {value}{margin_scale}" if self.margin else ""
        if is_log and self.margin:
            with np.errstate(over="ignore"):
                ratio = f"{np.exp(self.margin):.4g}"
            margin = f"a margin of {ratio} as a ratio ({self.margin:.4g}{margin_scale})"
            value = f"a ratio of {ratio} ({value} as a logarithm)"
        short = f"{sided}, that a contrast {RELATIONS[self.alternative]} {value}; {level} confidence limits"
        alpha = f"{100 * (1 - self.level):.6g}%"
        if self.sides == 2:
            null = margin or "no difference"
            return Note(
                short, f"Tests against {null} were two-sided at the {alpha} level, with {level} confidence intervals."
            )
        side = "below" if self.alternative == "less" else "above"
        return Note(
            short,
            f"Tests were one-sided at the {alpha} level, of the alternative that the comparison lies {side} "
            f"{margin or 'the value of no difference'}, with one-sided {level} confidence limits.",
        )


def quantile(ordered: Array, probability: Array | float, xp: ModuleType = np) -> Array:
    """Compute R's type 6 quantile of values sorted along the last axis.

    It is a weighted sum, so it can be differentiated.
    """
    count = ordered.shape[-1]
    rank = xp.clip(probability * (count + 1), 1, count)
    weights = xp.maximum(1 - xp.abs(xp.arange(1, count + 1) - rank), 0)
    return ordered @ weights.astype(ordered.dtype)
