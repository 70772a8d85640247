"""The options of washout and of retrieved drop-outs, and their steps, which are sequential regression's."""

import dataclasses
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, NamedTuple, NoReturn, Self, cast

import numpy as np

from ...core import limits
from ...core.aliases import Label
from ...data.labels import as_list, position
from ...data.trial import Trial
from ...errors import DataError, SpecificationError, check_choice, check_count, check_flag, show
from ...imputation.assignment import StrategyLike, assign
from ...imputation.draws import Draws, Stored
from ...imputation.imputations import Imputations
from ...imputation.methods import FEWEST, Method
from ...imputation.one_visit import imputed_at
from ...imputation.strategies import MAR
from ...models.model import Model
from ...models.visits import Combination, VisitLike
from ...names import register
from ..continuous.families import Normal
from ..design import SequentialDesign, check_gaps, check_parameters, coded_layout, draw_parameters, fill_gaps
from ..fitting import Drawn
from ..layout import Layout, Task, Terms
from ..method import Sequential
from ..notes import describe_covariates, options_set_aside
from ..regressions import build_regressions
from ..steps import imputations_of, restored, stored_draws
from ..support import Support
from .imputations import OneVisitImputations
from .retrieved import GROUPS, Search, last_value_and_time, off_treatment
from .tasks import (
    REFERENCE,
    OneVisitLayout,
    Sources,
    arm_of,
    chain_tasks,
    counted,
    describe_chains,
    restricted,
    wanted_at,
    washout_task,
)

NORMAL = Normal(matches=Sequential.matches, augment=Sequential.augment, support=Support(bounds=None, step=None))
MOST_DONORS = 1_000_000


class Scheme(NamedTuple):
    """Who is imputed by which regression."""

    layout: OneVisitLayout
    sources: Sources

    @property
    def tasks(self) -> list[Task]:
        return [*self.sources.tasks, *chain_tasks(self.layout)]


@dataclass(frozen=True)
class OneVisitMethod(Method):
    """Multiple imputation of one visit by normal linear regressions. A subclass says which, and for whom."""

    m: int = 1000
    _: KW_ONLY
    visit: Label = None

    title: ClassVar[str]  # its name in a result's notes

    def __post_init__(self) -> None:
        check_count("m", self.m, FEWEST, limits.IMPUTATIONS)
        if self.visit is None:
            return
        visits = as_list(self.visit)
        if len(visits) != 1 or isinstance(visits[0], Combination):
            raise SpecificationError(f"{type(self).__name__} imputes one visit alone. Name one with visit=.")
        object.__setattr__(self, "visit", visits[0])

    @abstractmethod
    def _sources(self, layout: Layout, visit: int, strategy: StrategyLike) -> Sources: ...

    @abstractmethod
    def _predictors(self) -> str:
        """What those regressions take besides the covariates."""

    def for_visit(self, visit: VisitLike) -> Self:
        """Take the analysis's visit, unless the method has its own.

        Args:
            visit: The analysis's `visit`.

        Returns:
            The method to fit with.
        """
        if self.visit is not None:
            return self
        return dataclasses.replace(self, visit=cast(Label, visit))  # __post_init__ refuses any but one visit

    def only_visit(self, trial: Trial) -> int:
        """Say which visit is imputed.

        Args:
            trial: The trial.

        Returns:
            Its position in `trial.visits`.
        """
        return len(trial.visits) - 1 if self.visit is None else position("visit", self.visit, trial.visits)

    def _layout(self, trial: Trial, model: Model) -> Layout:
        if trial.levels is not None:
            raise DataError(
                f"{show(trial.roles.outcome)} holds categories, and {type(self).__name__} imputes a continuous "
                "outcome. Impute the score behind them and use responder(), or use Sequential with donors=."
            )
        return coded_layout(NORMAL, trial, Terms(model=model, predictors=None, history=None, by_arm=True))

    def _scheme(self, layout: Layout, strategy: StrategyLike) -> Scheme:
        if not assign(layout.trial, strategy).having(MAR).all():
            fix = "Set the strategy to MAR"
            if strategy is None:
                fix = "The events table gives strategies: pass strategy='MAR' to set them aside"
            raise SpecificationError(
                f"{type(self).__name__} is itself the assumption about missing outcomes, and takes no other. "
                f"{fix}, or use method=Bayes()."
            )
        visit = self.only_visit(layout.trial)
        sources = self._sources(layout, visit, strategy)
        return Scheme(layout=restricted(layout, visit, sources), sources=sources)

    def _design(self, trial: Trial, model: Model, strategy: StrategyLike) -> SequentialDesign:
        scheme = self._scheme(self._layout(trial, model), strategy)
        tasks = scheme.tasks
        regressions = build_regressions(NORMAL, scheme.layout, tasks) if tasks else None
        return SequentialDesign(layout=scheme.layout, tasks=tasks, regressions=regressions)

    def check(self, trial: Trial, model: Model, strategy: StrategyLike) -> None:
        """Refuse a strategy other than MAR, and any regression or gap model that the data cannot support.

        Args:
            trial: The trial.
            model: The imputation model, which gives the covariates.
            strategy: The strategy, as `jaxpmm.fit` takes it.
        """
        design = self._design(trial, model, strategy)
        check_gaps(NORMAL, design.layout, self.m)
        check_parameters(NORMAL, design, self.m)

    def fit(
        self, trial: Trial, model: Model, strategy: StrategyLike, seed: int
    ) -> Draws[Method, SequentialDesign, Drawn]:
        """Fill the gaps that are needed, and draw the regressions. `jaxpmm.fit` calls this.

        Args:
            trial: The trial.
            model: The imputation model, which gives the covariates.
            strategy: MAR, or handlings of the events under MAR.
            seed: The seed of the random numbers.

        Returns:
            The gaps and the regressions' parameters for each imputation.
        """
        design = self._design(trial, model, strategy)
        filled = fill_gaps(NORMAL, design.layout, self.m, seed)
        visit = show(trial.visits[self.only_visit(trial)])
        method_words = f"multiple imputation of visit {visit} alone by {self.title}, M = {self.m:,}"
        if design.layout.gaps.any():
            method_words += f"; for the regressions under MAR, {filled.words}"
        return Draws(
            trial=trial,
            model=model,
            method=self,
            strategy=strategy,
            seed=seed,
            design=design,
            parameters=draw_parameters(NORMAL, design, filled.gaps, seed),
            notes={"Method": method_words, "Model": self._describe_model(design.layout)},
            diagnostics=filled.diagnostics,
        )

    def _describe_model(self, layout: Layout) -> str:
        clauses = [
            f"{NORMAL.regression} on the terms of {describe_covariates(layout)} that vary within an arm at the visit, "
            f"{self._predictors()}",
            "under MAR, one in the subject's arm at each visit in turn, on those terms and all earlier outcomes",
            *options_set_aside(NORMAL, layout),
        ]
        return layout.predictors.matrix.described("; ".join(clauses))

    def impute(self, draws: Draws[Method, SequentialDesign, Drawn], strategy: StrategyLike, seed: int) -> Imputations:
        """Impute the visit. `jaxpmm.impute` calls this.

        Args:
            draws: Draws that this method made.
            strategy: MAR, or handlings of the events under MAR.
            seed: The seed of the random numbers.

        Returns:
            The imputations, in which the other visits' missing outcomes stay missing.
        """
        scheme = self._scheme(dataclasses.replace(draws.design.layout, trial=draws.trial), strategy)
        if _roles(scheme.tasks) != _roles(draws.design.tasks) or (scheme.layout.gaps != draws.design.layout.gaps).any():
            raise SpecificationError("This strategy changes who is imputed from whom. Call fit() again with it.")
        at_visit = dataclasses.replace(draws, trial=imputed_at(draws.trial, scheme.layout.visit))
        parts = [*scheme.sources.words, *describe_chains(scheme.layout)] or ["no outcome is missing there"]
        assumption = f"{self.title} at visit {show(draws.trial.visits[scheme.layout.visit])}: {'; '.join(parts)}"
        return imputations_of(NORMAL, at_visit, seed, assumption, kind=OneVisitImputations)

    def normal_model(self, draws: Draws) -> NoReturn:
        """Refuse, since there is no one normal model.

        Args:
            draws: Draws that this method made.

        Returns:
            Nothing: it always raises a SpecificationError.
        """
        raise SpecificationError(f"{type(self).__name__} has regressions, and no one mean or covariance. Use Bayes.")

    def store(self, draws: Draws[Method, SequentialDesign, Drawn]) -> Stored:
        """Say what `Draws.save` writes of the imputation model.

        Args:
            draws: Draws that this method made.

        Returns:
            The options and the parameters, with the order of the subjects and the predictors that those refer to.
        """
        return stored_draws(draws)

    def restore(
        self, trial: Trial, model: Model, strategy: StrategyLike, stored: Stored
    ) -> tuple[SequentialDesign, Drawn]:
        """Undo `store`, for `load`.

        Args:
            trial: The saved trial.
            model: The saved model.
            strategy: The strategy of the saved fit.
            stored: What `store` gave.

        Returns:
            The design, with the saved order and predictors, and the parameters.
        """
        scheme = self._scheme(self._layout(trial, model).in_order(stored.design["order"]), strategy)
        return restored(scheme.layout, scheme.tasks, stored)


def _roles(tasks: list[Task]) -> list[tuple[int, bytes, bytes]]:
    return [(task.visit, task.donors.tobytes(), task.recipients.tobytes()) for task in tasks]


@register()
@dataclass(frozen=True)
class Washout(OneVisitMethod):
    """Washout: a subject with no outcome at the analysed visit keeps nothing of their treatment's effect.

    Outside the reference arm, they are drawn from the reference completers' regression on the model's covariates, with
    no intermediate outcome. The reference arm is imputed under MAR within itself. Other visits are not imputed.

    Args:
        m: The number of imputations.
        visit: The visit to impute. `analyze` and plans give it the analysis's; otherwise the default is the last.

    Example:
        >>> result = pmm.analyze(pmm.example_trial(), method=pmm.Washout(200), visit=8)
        >>> result.notes["Assumption"].startswith("washout at visit 8")
        True
    """

    title: ClassVar[str] = "washout"

    def _predictors(self) -> str:
        return "with no intermediate outcome"

    def _sources(self, layout: Layout, visit: int, strategy: StrategyLike) -> Sources:
        recipients = wanted_at(layout, visit) & (arm_of(layout) != REFERENCE)
        if not recipients.any():
            return Sources(tasks=[], words=[])
        task = washout_task(layout, visit, recipients)
        donors = f"the {task.donors.sum()} completers of {show(layout.trial.reference)}"
        return Sources(tasks=[task], words=[f"{counted(recipients)} of the other arms from {donors}"])


@register("RetrievedDropout", "RetrievedDropouts")
@dataclass(frozen=True)
class RetrievedDropout(OneVisitMethod):
    """Retrieved drop-outs: those with an event and no outcome are drawn from those with an event and an outcome.

    The events are those handled by treatment policy. Any other missing outcome at the analysed visit is imputed under
    MAR within its arm. Other visits are not imputed.

    Args:
        m: The number of imputations.
        last_value: Whether the regression takes the last on-treatment outcome and its time, besides the covariates.
        visit: The visit to impute. `analyze` and plans give it the analysis's; otherwise the default is the last.
        groups: Who shares a regression: those of an arm with the same last on-treatment "visit", those of an "arm", or
            all arms "pooled". A list is the order to fall back in where donors are too few, and may end in "washout".
        min_donors: The fewest donors that a group may have. It always needs three more than its regression has terms.
    """

    last_value: bool = False
    _: KW_ONLY
    groups: str | Sequence[str] = "arm"
    min_donors: int = 0

    title: ClassVar[str] = "retrieved drop-outs"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("last_value", self.last_value)
        check_count("min_donors", self.min_donors, 0, MOST_DONORS)
        order = as_list(self.groups)
        for grouping in order:
            check_choice("groups", grouping, GROUPS)
        if not order or order[0] == "washout" or order != [grouping for grouping in GROUPS if grouping in order]:
            raise SpecificationError(
                f"groups runs from the narrowest to the widest, so give some of {list(GROUPS)} in that order, each "
                "once. For washout alone use Washout()."
            )
        object.__setattr__(self, "groups", tuple(order))

    def _predictors(self) -> str:
        last = "and the last on-treatment outcome and its time" if self.last_value else "with no intermediate outcome"
        order = ", then ".join(map(repr, self.groups))
        return f"{last}, fitted to the retrieved drop-outs (groups: {order})"

    def _sources(self, layout: Layout, visit: int, strategy: StrategyLike) -> Sources:
        trial = layout.trial
        dropouts = off_treatment(trial, strategy, visit) & ~trial.replaced[:, visit]
        if not np.any(dropouts & trial.imputable[:, visit]):
            return Sources(tasks=[], words=["nobody with a treatment-policy event lacks an outcome"])
        search = Search(
            layout=layout,
            visit=visit,
            dropouts=dropouts[layout.order],
            extra=last_value_and_time(trial, dropouts)[layout.order] if self.last_value else None,
            min_donors=self.min_donors,
        )
        return search.sources(self.groups)
