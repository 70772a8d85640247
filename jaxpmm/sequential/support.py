"""The values that a continuous outcome can take."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..data.trial import Trial
from ..errors import DataError, SpecificationError, check_number, show

ROUNDING = 1e-6  # how far from a multiple of the step a value may be, as a share of the step


@dataclass(frozen=True)
class Support:
    """Multiples of `step` within `bounds`, as `Sequential` takes them. None sets no limit.

    Both are in the data's units. With `log`, the values that the methods take and give are logarithms.
    """

    bounds: tuple[float | None, float | None] | None
    step: float | None
    log: bool = False

    def of(self, log: bool) -> "Support":
        """Return the same support, for values that are logarithms or are not."""
        return dataclasses.replace(self, log=log)

    @property
    def is_restricted(self) -> bool:
        return self.bounds is not None or self.step is not None

    @property
    def limits(self) -> tuple[float, float]:
        """The bounds, infinite where there is none."""
        low, high = self.bounds or (None, None)
        return (-np.inf if low is None else low), (np.inf if high is None else high)

    @property
    def analysed_limits(self) -> tuple[float, float]:
        """The bounds on the scale of the values. A bound of zero or less sets no limit to a logarithm."""
        if not self.log:
            return self.limits
        low, high = (float(np.log(bound)) if bound > 0 else -np.inf for bound in self.limits)
        return low, high

    def _in_data_units(self, values: np.ndarray) -> np.ndarray:
        return np.exp(values) if self.log else values

    def check(self) -> None:
        """Refuse bounds and a step that make no sense."""
        if self.step is not None:
            check_number("step", self.step, above=0)
        if self.bounds is None:
            return
        if not isinstance(self.bounds, tuple | list) or len(self.bounds) != 2:
            raise SpecificationError("bounds must be (lowest, highest), with None where there is no bound.")
        for bound in self.bounds:
            if bound is not None and bound not in (-np.inf, np.inf):
                check_number("A bound", bound)
                if self._is_off_step(np.array(bound, float)):
                    raise SpecificationError(f"The bound {bound} must be a multiple of step={self.step}.")
        low, high = self.limits
        if low >= high:
            raise SpecificationError(f"bounds must be (lowest, highest), not {self.bounds}.")

    def check_observed(self, trial: Trial) -> None:
        """Refuse an observed outcome that the bounds or the step rule out."""
        low, high = self.analysed_limits
        measured = self._in_data_units(trial.y)
        wrong = (trial.y < low) | (trial.y > high) | self._is_off_step(measured)
        if wrong.any():
            row, visit = np.argwhere(wrong)[0]
            units = " They are in the data's units, before the logarithm." if self.log else ""
            raise DataError(
                f"Subject {show(trial.subjects[row])} has {measured[row, visit]:g} at visit "
                f"{show(trial.visits[visit])}, which bounds={self.bounds} and step={self.step} rule out.{units} "
                "Correct the one or the other."
            )

    def _is_off_step(self, values: np.ndarray) -> np.ndarray:
        if self.step is None:
            return np.zeros(values.shape, bool)
        steps = values / self.step
        return np.asarray(np.abs(steps - np.round(steps)) > ROUNDING)

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """Return the nearest values that the outcome can take."""
        if self.step is not None:
            steps = np.round(self._in_data_units(values) / self.step)
            # Zero has no logarithm, so the least value is one step.
            values = np.log(self.step * np.maximum(steps, 1)) if self.log else self.step * steps
        low, high = self.analysed_limits
        return np.clip(values, low, high)

    def describe(self) -> list[str]:
        words = []
        units = " before the logarithm" if self.log else ""
        if self.bounds is not None:
            low, high = self.limits
            words.append(f"values lie from {low:g} to {high:g}{units}")
        if self.step is not None:
            words.append(f"values are rounded to multiples of {self.step}{units}")
        return words
