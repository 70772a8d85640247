"""Kinds of outcome: what an imputed value stands for, and how a delta moves it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..core.aliases import Label
from ..data.labels import position
from ..data.scales import scale_labels
from ..data.trial import Trial
from ..errors import SpecificationError, show_all
from ..kernels.deltas import affine_move
from .deltas import Delta

MISSING_CODE = -1  # pandas's code for a missing category
LEVELS_LISTED = 30  # in a message


@dataclass(frozen=True, eq=False)
class Outcome(ABC):
    """A kind of outcome: how its values are coded for imputation, and how a delta moves them.

    A method says which kind it imputes, and `Imputations.outcome` holds it. Unless a subclass says otherwise, a value
    is its own code.

    Args:
        name: The trial's outcome column.
    """

    name: Label

    @property
    def is_numeric(self) -> bool:
        """Whether the values are numbers, which can be averaged."""
        return True

    @property
    def categories(self) -> list[Label]:
        """The values that the codes 0, 1, ... stand for. It is empty if the values are their own codes."""
        return []

    @property
    def scores(self) -> np.ndarray | None:
        """The number that each code stands for, or None if the imputed values are the numbers themselves."""
        return None

    @property
    def shift_scale(self) -> str:
        """What a delta's shift is measured in."""
        return f"the units of {self.name}"

    @property
    def shifts_are_logs(self) -> bool:
        """Whether a delta's shift is the logarithm of a ratio, and is shown as that ratio too."""
        return False

    @property
    def multiplied(self) -> str | None:
        """What a delta multiplies, such as "hazard", if its shift is a logarithm."""
        return "rate" if self.shifts_are_logs else None

    def shift_words(self, trial: Trial, delta: Delta) -> str:
        """Give the units of a delta's shift, for prose.

        Args:
            trial: The trial.
            delta: The delta.

        Returns:
            The words that follow the number, with a space before them. They are empty for the outcome's own units.
        """
        if delta.units == "sd":
            return " within-arm standard deviations of the outcomes observed at the visit"
        if self.multiplied:
            return f" on the scale of the log {self.multiplied}"
        return " on the log scale" if trial.log else ""

    def encode(self, trial: Trial) -> np.ndarray:
        """Code the observed outcomes.

        Args:
            trial: The trial.

        Returns:
            A new array of subjects by visits, with NaN where an outcome is missing.
        """
        return trial.y.copy()

    def decode(self, codes: np.ndarray) -> np.ndarray | pd.Categorical:
        """Turn codes back into the user's values.

        Args:
            codes: A vector, with NaN where an outcome stays missing.

        Returns:
            The outcome's column of a completed data set.
        """
        return codes

    def columns(self, trial: Trial, codes: np.ndarray, subject: np.ndarray) -> Mapping[Label, ArrayLike]:
        """Give the columns of completed data that imputation changes or adds.

        Args:
            trial: The trial.
            codes: The coded outcome of each row.
            subject: Each row's position in `trial.subjects`.

        Returns:
            The columns by name. The default is the outcome's own, decoded.
        """
        return {self.name: self.decode(codes)}

    def numbers(self, codes: np.ndarray) -> np.ndarray:
        """Turn codes into numbers that can be averaged.

        Args:
            codes: An array of any shape. NaN stays NaN.

        Returns:
            The scores of the codes, or the codes themselves where there are no scores.
        """
        scores = self.scores
        if scores is None:
            return codes
        return np.where(np.isnan(codes), np.nan, scores[np.nan_to_num(codes).astype(int)])

    def check_delta(self, delta: Delta, trial: Trial) -> None:
        """Refuse a delta that could not move this outcome in this trial. It needs no fit.

        Args:
            delta: The delta.
            trial: The trial, in which the delta must reach some cell.
        """
        delta.reach(trial)
        self.check_delta_options(delta)

    @abstractmethod
    def check_delta_options(self, delta: Delta) -> None:
        """Refuse a delta with an option that means nothing for this kind of outcome.

        Args:
            delta: The delta.
        """

    @property
    @abstractmethod
    def move_size(self) -> int:
        """How many numbers tell the imputer how to move one cell."""

    @abstractmethod
    def move(
        self, delta: Delta, shift: Float[np.ndarray, " cells"], centre: Float[np.ndarray, " cells"], scale: float
    ) -> Float[np.ndarray, "move_size cells"]:
        """Put a delta in the imputer's terms. `combine` joins the moves of several deltas.

        Args:
            delta: A delta that has passed `check_delta_options`.
            shift: Its shift of each cell that it reaches.
            centre: The centre of each of those cells. The imputer makes (value - centre) / scale.
            scale: The imputer's scale.

        Returns:
            `move_size` numbers for each of those cells.
        """

    def combine(self, moves: np.ndarray, centre: np.ndarray, scale: float) -> np.ndarray:
        """Join the moves of several deltas, in a way that does not depend on their order.

        Args:
            moves: An array of deltas by stages by `move_size` by cells.
            centre: The centre of each cell.
            scale: The imputer's scale.

        Returns:
            One move, as stages by `move_size` by cells. The default is their sum.
        """
        return moves.sum(axis=0)


@dataclass(frozen=True, eq=False)
class Continuous(Outcome):
    """A measurement. A delta multiplies it by `scale`, and then adds the shift."""

    def check_delta_options(self, delta: Delta) -> None:
        if delta.level is not None:
            raise SpecificationError(f"{delta} names a level, but the outcome is imputed as continuous. Remove it.")

    @property
    def move_size(self) -> int:
        return 2  # a slope and an intercept

    def move(
        self, delta: Delta, shift: Float[np.ndarray, " cells"], centre: Float[np.ndarray, " cells"], scale: float
    ) -> Float[np.ndarray, "move_size cells"]:
        return np.asarray(affine_move(np.full(len(shift), float(delta.scale)), shift, centre, scale))

    def combine(self, moves: np.ndarray, centre: np.ndarray, scale: float) -> np.ndarray:
        """Multiply the value by every scale, and then add every shift."""
        slopes = moves[:, :, 0]
        shifts = scale * moves[:, :, 1] - slopes * centre
        return np.asarray(affine_move(np.prod(1 + slopes, axis=0), shifts.sum(axis=0), centre, scale))


@dataclass(frozen=True, eq=False)
class Categorical(Outcome):
    """One of some levels, imputed as its position among them. A delta shifts the log odds of one level."""

    levels: list[Label]
    numeric: bool  # whether the levels are numbers, such as the points of a rating scale

    @classmethod
    def of(cls, trial: Trial) -> "Categorical":
        """Return the trial's categories or, if its outcome is a number, the values that were observed."""
        if trial.levels is not None:
            return cls(trial.roles.outcome, trial.levels, numeric=False)
        points = np.unique(trial.y[trial.observed]).tolist()
        label_of = scale_labels(trial.table, trial.roles.outcome)
        if label_of and all(point in label_of for point in points):
            labels = [label_of[point] for point in points]
            return LabelledScale(trial.roles.outcome, labels, numeric=True, points=points)
        return cls(trial.roles.outcome, points, numeric=True)

    @property
    def is_numeric(self) -> bool:
        return self.numeric

    @property
    def categories(self) -> list[Label]:
        return self.levels

    @property
    def shift_scale(self) -> str:
        return "log odds"

    def shift_words(self, trial: Trial, delta: Delta) -> str:
        return " on the log odds scale" if delta.level is None else f" in the log odds of {delta.level}"

    @property
    def scores(self) -> np.ndarray | None:
        return np.array(self.levels, float) if self.numeric else None

    def encode(self, trial: Trial) -> np.ndarray:
        scores = self.scores
        if scores is None:  # the trial has coded its categories already
            return trial.y.copy()
        return np.where(trial.observed, np.searchsorted(scores, trial.y), np.nan)

    def decode(self, codes: np.ndarray) -> np.ndarray | pd.Categorical:
        missing = np.isnan(codes)
        positions = np.where(missing, MISSING_CODE, codes).astype(int)
        scores = self.scores
        if scores is None:
            return pd.Categorical.from_codes(positions, self.levels)
        return np.where(missing, np.nan, scores[positions])

    def check_delta_options(self, delta: Delta) -> None:
        if delta.scale != 1 or delta.units == "sd":
            raise SpecificationError("A delta on a categorical outcome shifts log odds. It takes no scale or units.")
        self._shifted_level(delta)

    @property
    def move_size(self) -> int:
        return len(self.levels)

    def move(
        self, delta: Delta, shift: Float[np.ndarray, " cells"], centre: Float[np.ndarray, " cells"], scale: float
    ) -> Float[np.ndarray, "move_size cells"]:
        by_level = np.zeros((len(self.levels), len(shift)))
        by_level[self._shifted_level(delta)] = shift
        return by_level

    def _shifted_level(self, delta: Delta) -> int:
        """Return the position of the level whose log odds the delta shifts.

        Of two levels, the default is the second.
        """
        if delta.level is not None:
            return position("level", delta.level, self.levels)
        if len(self.levels) > 2:
            choices = show_all(self.levels, LEVELS_LISTED)
            raise SpecificationError(f"Say with level= whose log odds {delta} shifts: {choices}.")
        return len(self.levels) - 1


@dataclass(frozen=True, eq=False)
class LabelledScale(Categorical):
    """A rating scale with value labels. Its levels go by their labels, and are averaged as their numbers."""

    points: list[float]

    @property
    def scores(self) -> np.ndarray:
        return np.array(self.points, float)


@dataclass(frozen=True, eq=False)
class Intensity(Outcome):
    """An outcome that events make. A delta is added to the logarithm of their rate or hazard after leaving.

    The imputer's `move` is then stages by 1 by cells by imputations (or by 1). Its sum over stages is the delta.
    """

    @property
    def shifts_are_logs(self) -> bool:
        return True

    def check_delta_options(self, delta: Delta) -> None:
        if delta.scale != 1 or delta.units == "sd" or delta.level is not None or delta.lag is not None:
            raise SpecificationError(
                f"Here a delta is a shift in {self.shift_scale}, so log(2) doubles it. It takes no scale, units, level "
                "or lag."
            )

    @property
    def move_size(self) -> int:
        return 1

    def move(
        self, delta: Delta, shift: Float[np.ndarray, " cells"], centre: Float[np.ndarray, " cells"], scale: float
    ) -> Float[np.ndarray, "move_size cells"]:
        return shift[None]
