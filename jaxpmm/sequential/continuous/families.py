"""The families for a continuous outcome: normal linear regression, and predictive mean matching."""

from typing import ClassVar, TypedDict

import jax
import numpy as np
from jaxtyping import Float, Int

from ...data.trial import Trial
from ...errors import DataError, FitError, show, warn
from ...imputation.imputer import Imputer
from ...imputation.outcomes import Continuous, Outcome
from ...kernels import sequential as kernel
from ...kernels.arrays import Array
from ...kernels.sequential import Outcomes, Regressions
from ...names import register
from ...runtime.padding import pad
from ...text.notes import phrase
from ..cells import Cells
from ..family import Family, Filled
from ..fitting import Coefficients, DistinctFits, Fitter
from ..layout import Coding, Layout, Task, advice, donor_predictors, select
from .gaps import check_joint_model, draw_gaps
from .imputer import MatchingImputer, NormalImputer

FAR_FROM_ZERO = 64  # in SDs: a mean beyond this would cost float32 too many digits, so the outcomes are centred
COLLINEAR = 1e-7  # the root mean square of a combination of standardised columns, below which it is zero
FEWEST_DF = 3  # Student's t has a finite variance from here on
STEADY_DF = 5  # and a finite fourth moment, without which the variance between imputations has no Monte Carlo error
MATCHING_VECTORS = 6  # how many vectors over the donors a match has alive at once


class ImputerFields(TypedDict):
    """The fields that both imputers of a continuous outcome have."""

    cells: Cells
    offset: np.ndarray
    gap_offset: np.ndarray
    bounds: np.ndarray | None
    step: np.ndarray | None
    log_coding: np.ndarray | None


class NormalFitter(Fitter):
    """Holds only the subjects with gaps, since the others' cross-products are the same in every imputation."""

    regressions: Regressions
    outcomes: Outcomes
    fixed: Float[Array, "T width width"]  # the others' cross-products of the predictors and the outcome
    df: Float[Array, " T"] | Int[Array, " T"]  # of the residuals
    matching: bool  # whether the least-squares coefficients are needed too

    @property
    def width(self) -> int:
        return self.fixed.shape[1]

    @property
    def rows(self) -> int:
        return self.regressions.x.shape[1]

    def fit(self, gaps: jax.Array) -> Array:
        fit_each = jax.vmap(kernel.fit_normal, in_axes=(0, 0, None))
        return fit_each(self.regressions, self.fixed, self.outcomes.filled(gaps))

    def draw(self, key_data: jax.Array, fitted: Array) -> Coefficients:
        coef, sd = kernel.draw_normal(key_data, fitted, self.df)
        return Coefficients(coef=coef, sd=sd, estimate=kernel.least_squares(fitted) if self.matching else None)


def normal_fitter(layout: Layout, regressions: Regressions, matching: bool) -> NormalFitter:
    has_gap = layout.gaps.any(axis=1)
    fixed = []
    for task, visit in enumerate(regressions.visit):
        donors = np.asarray(regressions.donor[task] > 0) & ~has_gap
        columns = np.column_stack([donor_predictors(layout, regressions, task, donors), layout.y[donors, visit]])
        fixed.append(columns.T @ columns)

    covariates = regressions.x.any(axis=1).sum(axis=1)
    earlier_outcomes = (regressions.earlier >= 0).sum(axis=1)
    rows = np.flatnonzero(has_gap)
    return NormalFitter(
        regressions=select(regressions, rows),
        outcomes=layout.outcomes(rows),
        fixed=np.array(fixed),
        df=regressions.donor.sum(axis=1) - covariates - earlier_outcomes,
        matching=matching,
    )


@register("normal")
class Normal(Family):
    """Bayesian linear regression with normal residuals. Gaps come from the multivariate normal model."""

    regression: ClassVar[str] = "normal linear regression"

    def check_options(self) -> None:
        self.support.check()

    def outcome(self, trial: Trial) -> Outcome:
        return Continuous(trial.roles.outcome)

    def code(self, trial: Trial) -> Coding:
        if trial.levels is not None:
            name = show(trial.roles.outcome)
            raise DataError(f"{name} holds categories. Use family='binary', 'ordinal' or 'nominal'.")
        self.support.of(trial.log).check_observed(trial)
        # A power of two, and a centre that is zero or near every value, return a donor's value to the last digit.
        seen = trial.y[trial.observed]
        scale = 2.0 ** np.round(np.log2(seen.std() or 1))
        centre = 0.0
        if abs(seen.mean()) > FAR_FROM_ZERO * scale:
            centre = float(np.sort(seen)[len(seen) // 2])
        offset = self._offset(trial.y - centre) / scale
        y = (trial.y - centre) / scale - offset
        return Coding(outcome=self.outcome(trial), y=y, centre=centre, scale=scale, offset=offset, log=trial.log)

    def _offset(self, y: np.ndarray) -> np.ndarray:
        """Return what is taken off each visit's outcomes, to keep the regressions well conditioned."""
        return np.nanmean(y, axis=0)

    def history_levels(self, layout: Layout, task: Task, visit: int) -> list[int]:
        return [0]

    def check_regression(self, layout: Layout, task: Task, x: np.ndarray, earlier: np.ndarray) -> None:
        terms = x.shape[1] + len(earlier)
        y = layout.y[task.donors][:, [*earlier, task.visit]]
        patternless = np.sin(np.arange(y.size)).reshape(y.shape)  # stands in for the gaps, which are not yet drawn
        columns = np.column_stack([x[task.donors], np.where(np.isnan(y), patternless, y)])
        if np.linalg.matrix_rank(columns, tol=COLLINEAR * np.sqrt(len(y))) <= terms:
            raise FitError(
                f"{layout.describe(task)}, whose outcomes are constant or an exact function of the predictors. "
                + advice(layout, task, "choose a categorical family")
            )
        df = task.donors.sum() - terms
        if df < FEWEST_DF:
            warn(
                f"{layout.describe(task)} for {terms} terms, so its imputations have infinite variance. "
                + advice(layout, task)
            )
        elif df < STEADY_DF and not self._is_bounded(layout):
            warn(
                f"{layout.describe(task)} for {terms} terms. With fewer than {terms + STEADY_DF} donors, the standard "
                "error and p-value change with the seed by more than their Monte Carlo errors say. "
                + advice(layout, task)
            )

    def _is_bounded(self, layout: Layout) -> bool:
        """Say whether every imputed value lies between two limits, however wide the regression's posterior is."""
        return bool(np.isfinite(self.support.of(layout.coding.log).analysed_limits).all())

    def check_gaps(self, layout: Layout, m: int) -> None:
        check_joint_model(layout, m)

    def fill_gaps(self, layout: Layout, m: int, seed: int) -> Filled:
        filled = draw_gaps(layout, m, seed)
        coding = layout.coding
        _, visits = np.nonzero(layout.gaps)
        support = self.support.of(coding.log)
        values = support.nearest(self._nearest_drawable(layout.trial, filled.gaps, visits))
        coded = (values - coding.centre) / coding.scale - coding.offset[visits]
        words = filled.words
        low, high = support.analysed_limits
        outside = int(np.sum((filled.gaps < low) | (filled.gaps > high)))
        if outside:
            words = phrase(
                words, f", and {outside:,} of their {filled.gaps.size:,} draws lay outside the bounds and were moved in"
            )
        return filled._replace(gaps=pad(coded.T, layout.gap_count).T, words=words)

    def _nearest_drawable(self, trial: Trial, gaps: np.ndarray, visits: np.ndarray) -> np.ndarray:
        """Return the values nearest to the normal model's that this family could draw at each gap's visit."""
        return gaps

    def distinct_fits(self, layout: Layout, gaps: np.ndarray) -> DistinctFits:
        if layout.gaps.any():
            return DistinctFits(gaps=gaps, fit_of=np.arange(len(gaps)))
        return DistinctFits(gaps=gaps[:1], fit_of=np.zeros(len(gaps), int))

    def fitter(self, layout: Layout, regressions: Regressions) -> Fitter:
        return normal_fitter(layout, regressions, matching=False)

    def imputer(self, layout: Layout, cells: Cells, regressions: Regressions | None) -> tuple[Imputer, int]:
        return NormalImputer(**self._imputer_fields(layout, cells)), cells.workspace(per_cell=1)

    def _imputer_fields(self, layout: Layout, cells: Cells) -> ImputerFields:
        coding = layout.coding
        support = self.support.of(coding.log)
        _, gap_visits = np.nonzero(layout.gaps)
        bounds = (np.array(support.analysed_limits) - coding.centre) / coding.scale
        return ImputerFields(
            cells=cells,
            offset=coding.offset,
            gap_offset=pad(coding.offset[gap_visits], layout.gap_count),
            bounds=None if support.bounds is None else bounds,
            step=None if support.step is None else np.array(support.step / (1.0 if coding.log else coding.scale)),
            log_coding=np.array([coding.centre, coding.scale]) if coding.log and support.step is not None else None,
        )


@register("pmm")
class MeanMatching(Normal):
    """Predictive mean matching: the linear regression chooses a donor, whose observed outcome is imputed."""

    regression: ClassVar[str] = "predictive mean matching"

    def describe(self) -> list[str]:
        return [f"the {self.matches} nearest donors are matched"]

    def describe_data(self, layout: Layout, tasks: list[Task]) -> list[str]:
        if not layout.gaps.any():
            return []
        return ["a gap takes the observed value that is nearest to its normal draw"]

    def _offset(self, y: np.ndarray) -> np.ndarray:
        """Return no offset, so that a donor's value comes back to the last digit."""
        return np.zeros(y.shape[1])

    def fewest_donors(self, layout: Layout, task: Task, terms: int) -> int:
        unobserved = int(layout.gaps[task.donors, task.visit].sum())  # who are fitted, but cannot be matched
        return max(super().fewest_donors(layout, task, terms), self.matches + unobserved)

    def _is_bounded(self, layout: Layout) -> bool:
        return True

    def _nearest_drawable(self, trial: Trial, gaps: np.ndarray, visits: np.ndarray) -> np.ndarray:
        matched = np.empty_like(gaps)
        for visit in np.unique(visits):
            seen = np.unique(trial.y[trial.observed[:, visit], visit])
            midpoints = (seen[1:] + seen[:-1]) / 2
            matched[:, visits == visit] = seen[np.searchsorted(midpoints, gaps[:, visits == visit])]
        return matched

    def fitter(self, layout: Layout, regressions: Regressions) -> Fitter:
        return normal_fitter(layout, regressions, matching=True)

    def imputer(self, layout: Layout, cells: Cells, regressions: Regressions | None) -> tuple[Imputer, int]:
        if regressions is None:  # there are only gaps, which are matched already
            return super().imputer(layout, cells, regressions)
        subjects, visits = layout.y.shape
        everyone = np.arange(subjects)
        observed = ~np.isnan(layout.y.T[regressions.visit])
        imputer = MatchingImputer(
            **self._imputer_fields(layout, cells),
            pool=select(regressions._replace(donor=regressions.donor * observed), everyone),
            pool_outcomes=layout.outcomes(everyone),
            matches=self.matches,
        )
        floats_of_donor = visits + cells.tasks.shape[1] * (cells.width + MATCHING_VECTORS)
        return imputer, cells.workspace(per_cell=1) + subjects * floats_of_donor
