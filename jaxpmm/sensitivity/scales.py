"""Showing a surface as ratios. Its own numbers, and its deltas, stay on the log scale."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import SpecificationError
from ..imputation.deltas import Delta
from ..imputation.outcomes import Outcome
from ..results.ratios import ratio_name
from ..results.terms import Term


class Scales(NamedTuple):
    ratio: str | None = None  # what the exponential of the estimate is, if the estimate is a logarithm
    multiplied: str | None = None  # what the deltas multiply, such as "hazard", if their shifts are logarithms
    shifts: tuple[float, ...] = ()  # each of those deltas' shift

    @classmethod
    def of(cls, name: str, term: Term, outcome: Outcome, deltas: Sequence[Delta]) -> "Scales":
        ratio = ratio_name(name) if term.is_log else None
        shifts = [delta.shift for delta in deltas]
        numbers = tuple(float(shift) for shift in shifts if isinstance(shift, int | float | np.number))
        if outcome.multiplied is None or len(numbers) < len(shifts):
            return cls(ratio=ratio)
        return cls(ratio=ratio, multiplied=outcome.multiplied, shifts=numbers)

    def multipliers(self, delta: np.ndarray) -> np.ndarray | None:
        return None if self.multiplied is None else np.exp(delta * np.array(self.shifts))

    def multiplier_errors(self, delta: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Carry the deltas' errors over to their multipliers, by the delta method."""
        shifts = np.array(self.shifts)
        return np.exp(delta * shifts) * np.abs(shifts) * errors

    def as_ratios(self, table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
        """Return a grid's table. The standard error is the delta method's."""
        if self.ratio is None and self.multiplied is None:
            raise SpecificationError("Neither this surface's estimate nor its deltas are on a log scale.")
        table = table.copy()
        if self.ratio is not None:
            table[["estimate", "lower", "upper"]] = np.exp(table[["estimate", "lower", "upper"]])
            table["se"] *= table["estimate"]
        for name, shift in zip(names, self.shifts):
            table.insert(
                table.columns.get_loc("estimate"), f"{name}, {self.multiplied} times", np.exp(shift * table[name])
            )
        return table
