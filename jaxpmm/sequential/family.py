"""What a family of regressions must say for `Sequential` to impute with it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from ..data.trial import Trial
from ..imputation.imputer import Imputer
from ..imputation.outcomes import Outcome
from ..kernels.sequential import Regressions
from ..results.chains import Chains
from .cells import Cells
from .fitting import DistinctFits, Fitter
from .layout import Coding, Layout, Task
from .support import Support


class Filled(NamedTuple):
    """The intermittent gaps of every imputation."""

    gaps: np.ndarray  # imputations, by the family's `gap_shape`
    words: str  # how they were filled
    diagnostics: pd.DataFrame | None = None
    chains: Chains | None = None  # None if the imputations' gaps are independent


@dataclass(frozen=True)
class Family(ABC):
    """How one visit is fitted and drawn, and its gaps filled, in sequential regression.

    A subclass that is given a name with `register` is what `Sequential(family=name)` uses. `Sequential` makes it from
    its own options.

    Args:
        matches: How many of the nearest donors a matched value is drawn from.
        augment: The shares of the levels among a logistic regression's pseudo-observations: "observed" or "equal".
            With "none" there are none, and no prior.
        support: The bounds and the step of a continuous outcome.
    """

    matches: int
    augment: str
    support: Support

    regression: ClassVar[str]  # its name in a result's notes
    categorical: ClassVar[bool] = False  # whether an earlier outcome enters as indicators of its levels

    @abstractmethod
    def check_options(self) -> None:
        """Refuse options that make no sense for this family."""

    def describe(self) -> list[str]:
        """Say what a result's notes need besides the regression's name.

        Returns:
            Some clauses.
        """
        return []

    def describe_data(self, layout: Layout, tasks: list[Task]) -> list[str]:
        """Say what the family took from the trial, or did about it, for a result's notes.

        Args:
            layout: The coded trial.
            tasks: The regressions that impute the visits after drop-out.

        Returns:
            Some clauses.
        """
        return []

    def check_data(self, layout: Layout) -> None:
        """Warn of outcomes that this family may not treat as the user means.

        Args:
            layout: The coded trial.
        """
        return

    def is_ordinal(self, levels: int) -> bool:
        """Say whether the regression is of cumulative odds.

        Args:
            levels: The number of the outcome's levels.

        Returns:
            True for proportional odds.
        """
        return False

    @abstractmethod
    def outcome(self, trial: Trial) -> Outcome:
        """Say what kind of outcome this family imputes.

        Args:
            trial: The trial.

        Returns:
            The kind of outcome.
        """

    @abstractmethod
    def code(self, trial: Trial) -> Coding:
        """Put the outcomes on the regressions' scale, and refuse any that this family cannot impute.

        Args:
            trial: The trial.

        Returns:
            The coded outcomes, and the way back.
        """

    @abstractmethod
    def history_levels(self, layout: Layout, task: Task, visit: int) -> list[int]:
        """Say which columns an earlier outcome gives a regression.

        Args:
            layout: The coded trial.
            task: The regression.
            visit: The position of the earlier visit.

        Returns:
            The level that each column indicates, or [0] for an outcome that enters as itself.
        """

    def fewest_donors(self, layout: Layout, task: Task, terms: int) -> int:
        """Say how many donors a regression needs.

        Args:
            layout: The coded trial.
            task: The regression.
            terms: The number of its covariates and earlier outcomes.

        Returns:
            The smallest number of donors.
        """
        return terms + 1

    @abstractmethod
    def check_regression(self, layout: Layout, task: Task, x: np.ndarray, earlier: np.ndarray) -> None:
        """Refuse a regression that has enough donors and still cannot be fitted.

        Args:
            layout: The coded trial.
            task: The regression.
            x: Its covariates, with a row for each subject.
            earlier: The positions of the visits whose outcomes it takes.
        """

    def gap_shape(self, layout: Layout) -> tuple[int, ...]:
        """Say how one imputation's gaps are held.

        Args:
            layout: The coded trial.

        Returns:
            The shape of their array, with padding.
        """
        return (layout.gap_count,)

    def check_gaps(self, layout: Layout, m: int) -> None:
        """Refuse whatever `fill_gaps` would refuse that can be known without fitting.

        Args:
            layout: The coded trial, which has some gaps.
            m: The number of imputations.
        """
        return

    @abstractmethod
    def fill_gaps(self, layout: Layout, m: int, seed: int) -> Filled:
        """Fill the intermittent gaps under MAR, which leaves monotone data.

        Args:
            layout: The coded trial, which has some gaps.
            m: The number of imputations.
            seed: The seed of the random numbers.

        Returns:
            The gaps of every imputation, how they were filled, and the sampler's diagnostics.
        """

    @abstractmethod
    def distinct_fits(self, layout: Layout, gaps: np.ndarray) -> DistinctFits:
        """Find the imputations whose gaps are alike, which can share one fit.

        Args:
            layout: The coded trial.
            gaps: The gaps of every imputation.

        Returns:
            The gaps of each distinct fit, and each imputation's fit.
        """

    @abstractmethod
    def fitter(self, layout: Layout, regressions: Regressions) -> Fitter:
        """Prepare to fit the regressions.

        Args:
            layout: The coded trial.
            regressions: The predictors and donors of each.

        Returns:
            The compiled code that fits them and draws their parameters.
        """

    @abstractmethod
    def imputer(self, layout: Layout, cells: Cells, regressions: Regressions | None) -> tuple[Imputer, int]:
        """Prepare to impute from the drawn regressions.

        Args:
            layout: The coded trial.
            cells: The missing cells.
            regressions: The regressions on all the subjects, or None if nobody drops out.

        Returns:
            The compiled code that imputes, and its working memory for one imputation.
        """
