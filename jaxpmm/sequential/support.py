"""The values that a continuous outcome can take."""

from dataclasses import dataclass

import numpy as np

from ..data.trial import Trial
from ..errors import DataError, SpecificationError, check_number, show

ROUNDING = 1e-6  # how far from a multiple of the step a value may be, as a share of the step


@dataclass(frozen=True)
class Support:
    """Multiples of `step` within `bounds`, as `Sequential` takes them. None sets no limit."""

    bounds: tuple[float | None, float | None] | None
    step: float | None

    @property
    def is_restricted(self) -> bool:
        return self.bounds is not None or self.step is not None

    @property
    def limits(self) -> tuple[float, float]:
        """The bounds, infinite where there is none."""
        low, high = self.bounds or (None, None)
        return (-np.inf if low is None else low), (np.inf if high is None else high)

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
        low, high = self.limits
        wrong = (trial.y < low) | (trial.y > high) | self._is_off_step(trial.y)
        if wrong.any():
            row, visit = np.argwhere(wrong)[0]
            raise DataError(
                f"Subject {show(trial.subjects[row])} has {trial.y[row, visit]:g} at visit {show(trial.visits[visit])},"
                f" which bounds={self.bounds} and step={self.step} rule out. Correct the one or the other."
            )

    def _is_off_step(self, values: np.ndarray) -> np.ndarray:
        if self.step is None:
            return np.zeros(values.shape, bool)
        steps = values / self.step
        return np.asarray(np.abs(steps - np.round(steps)) > ROUNDING)

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """Return the nearest values that the outcome can take."""
        if self.step is not None:
            values = self.step * np.round(values / self.step)
        low, high = self.limits
        return np.clip(values, low, high)

    def describe(self) -> list[str]:
        words = []
        if self.bounds is not None:
            low, high = self.limits
            words.append(f"values lie from {low:g} to {high:g}")
        if self.step is not None:
            words.append(f"values are rounded to multiples of {self.step}")
        return words
