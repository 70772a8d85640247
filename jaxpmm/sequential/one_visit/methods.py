"""The options of washout and of retrieved drop-outs, and their steps, which are sequential regression's."""

import dataclasses
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, NamedTuple, NoReturn, Self, cast

import numpy as np

from ...core import limits
from ...core.aliases import Label
from ...data.labels import as_list, position
from ...data.trial import Trial
from ...data.wording import arm_name, quoted_arm, visit_name
from ...errors import DataError, SpecificationError, check_choice, check_count, check_flag, show, warn
from ...imputation.draws import Draws, Stored
from ...imputation.estimand import imputed_at
from ...imputation.handlings import StrategyLike
from ...imputation.imputations import Imputations
from ...imputation.listing_notes import AT_RANDOM
from ...imputation.methods import FEWEST, Method
from ...imputation.moves import DeltaLike, Moves
from ...models.model import Model
from ...models.visits import Combination, VisitLike
from ...names import register
from ...text.notes import Note, phrase, short_only
from ...text.phrases import joined
from ..continuous.families import Normal
from ..design import SequentialDesign, check_gaps, check_parameters, coded_layout, draw_parameters, fill_gaps
from ..fitting import Drawn
from ..layout import Layout, Task, Terms
from ..method import Sequential
from ..notes import covariate_words, describe_covariates, options_set_aside
from ..regressions import build_regressions
from ..steps import describe_method, imputations_of, listing_of, refuse_strategy, restored, stored_draws
from ..support import Support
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


class Allocation(NamedTuple):
    """Who is imputed by which regression."""

    layout: OneVisitLayout
    sources: Sources

    @property
    def tasks(self) -> list[Task]:
        return [*self.sources.tasks, *chain_tasks(self.layout)]


class OneVisitImputations(Imputations):
    """The cells at other visits hold working values, which no completed data set shows."""

    def means(self, delta: DeltaLike = None) -> np.ndarray:
        """Average the imputed visit.

        Other visits show only what was observed, or a pattern's mean would be that of its composites alone.
        """
        trial = self.trial
        is_imputed_visit = np.arange(len(trial.visits)) == self.draws.method.only_visit(trial)
        return np.where(trial.observed | is_imputed_visit, super().means(delta), np.nan)

    def completed(self, moves: Moves, total: int) -> Iterator[tuple[int, np.ndarray]]:
        trial = self.trial
        stays_missing = ~(trial.observed | trial.replaced | trial.imputable)
        for number, y in super().completed(moves, total):
            yield number, np.where(stays_missing, np.nan, y)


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
        """Return what those regressions take besides the covariates."""

    @abstractmethod
    def _assumption(self, layout: OneVisitLayout) -> str:
        """Say in prose what those regressions assume."""

    def _warn_if_idle(self, layout: OneVisitLayout, strategy: StrategyLike) -> None:
        """Warn if the method's own assumption can apply to nobody, so that everything is imputed under MAR."""
        return

    def for_visit(self, visit: VisitLike) -> Self:
        if self.visit is not None:
            return self
        return dataclasses.replace(self, visit=cast(Label, visit))  # __post_init__ refuses any but one visit

    def only_visit(self, trial: Trial) -> int:
        return len(trial.visits) - 1 if self.visit is None else position("visit", self.visit, trial.visits)

    def _layout(self, trial: Trial, model: Model) -> Layout:
        if trial.levels is not None:
            raise DataError(
                f"{show(trial.roles.outcome)} holds categories, and {type(self).__name__} imputes a continuous "
                "outcome. Impute the score behind them and use responder(), or use Sequential with donors=."
            )
        return coded_layout(NORMAL, trial, Terms(model=model, predictors=None, history=None, by_arm=True))

    def _allocation(self, layout: Layout, strategy: StrategyLike) -> Allocation:
        reason = f"{type(self).__name__} is itself the assumption about missing outcomes, and takes no other."
        refuse_strategy(layout.trial, strategy, reason)
        visit = self.only_visit(layout.trial)
        sources = self._sources(layout, visit, strategy)
        return Allocation(layout=restricted(layout, visit, sources), sources=sources)

    def _design(self, trial: Trial, model: Model, strategy: StrategyLike) -> SequentialDesign:
        allocation = self._allocation(self._layout(trial, model), strategy)
        tasks = allocation.tasks
        regressions = build_regressions(NORMAL, allocation.layout, tasks) if tasks else None
        self._warn_if_idle(allocation.layout, strategy)
        return SequentialDesign(layout=allocation.layout, tasks=tasks, regressions=regressions)

    def check(self, trial: Trial, model: Model, strategy: StrategyLike) -> None:
        design = self._design(trial, model, strategy)
        check_gaps(NORMAL, design.layout, self.m)
        check_parameters(NORMAL, design, self.m)

    def fit(
        self, trial: Trial, model: Model, strategy: StrategyLike, seed: int
    ) -> Draws[Method, SequentialDesign, Drawn]:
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
            notes={
                "Method": describe_method(method_words, self.m, filled, seed),
                "Model": self._describe_model(design.layout),
            },
            diagnostics=filled.diagnostics,
            chains=filled.chains,
        )

    def _describe_model(self, layout: Layout) -> Note:
        clauses = [
            f"{NORMAL.regression} on the terms of {describe_covariates(layout)} that vary within an arm at the visit, "
            f"{self._predictors()}",
            "under MAR, one in the subject's arm at each visit in turn, on those terms and all earlier outcomes",
        ]
        return layout.predictors.matrix.described(*map(short_only, clauses), *options_set_aside(NORMAL, layout))

    def impute(self, draws: Draws[Method, SequentialDesign, Drawn], strategy: StrategyLike, seed: int) -> Imputations:
        allocation = self._allocation(dataclasses.replace(draws.design.layout, trial=draws.trial), strategy)
        if (
            _roles(allocation.tasks) != _roles(draws.design.tasks)
            or (allocation.layout.gaps != draws.design.layout.gaps).any()
        ):
            raise SpecificationError("This strategy changes who is imputed from whom. Call fit() again with it.")
        at_visit = dataclasses.replace(draws, trial=imputed_at(draws.trial, allocation.layout.visit))
        assumption = self._describe_assumption(allocation)
        return imputations_of(NORMAL, at_visit, seed, listing_of(at_visit, strategy), assumption, OneVisitImputations)

    def _describe_assumption(self, allocation: Allocation) -> Note:
        layout = allocation.layout
        trial = layout.trial
        visit = visit_name(trial, layout.visit)
        parts = [*allocation.sources.words, *describe_chains(layout)] or ["no outcome is missing there"]
        sentences = [self._assumption(layout)] if allocation.sources.tasks else []
        if layout.chained.any():
            sentences.append(
                f"{'Any other' if sentences else 'Every'} outcome missing at {visit} was assumed to be {AT_RANDOM}, "
                "and imputed within the subject's arm by a regression at each visit in turn on the covariates and all "
                "earlier outcomes."
            )
        sources = "; ".join(part.prose if isinstance(part, Note) else part for part in parts)
        sentences.append(f"The numbers imputed from each source were: {sources}.")
        return Note(f"{self.title} at visit {show(trial.visits[layout.visit])}: {'; '.join(parts)}", joined(*sentences))

    def normal_model(self, draws: Draws) -> NoReturn:
        raise SpecificationError(f"{type(self).__name__} has regressions, and no one mean or covariance. Use Bayes.")

    def store(self, draws: Draws[Method, SequentialDesign, Drawn]) -> Stored:
        return stored_draws(draws)

    def restore(
        self, trial: Trial, model: Model, strategy: StrategyLike, stored: Stored
    ) -> tuple[SequentialDesign, Drawn]:
        allocation = self._allocation(self._layout(trial, model).in_order(stored.design["order"]), strategy)
        return restored(allocation.layout, allocation.tasks, stored)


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

    def _assumption(self, layout: OneVisitLayout) -> str:
        reference = arm_name(layout.trial, REFERENCE)
        visit = visit_name(layout.trial, layout.visit)
        return (
            f"Washout imputation was used: subjects outside the {reference} arm who had no outcome at {visit} were "
            "assumed to keep none of their treatment's effect. Their outcome was drawn from a linear regression on "
            f"{covariate_words(layout, without_arm=True)}, with no intermediate outcome, fitted to the subjects on "
            f"{reference} who were observed at {visit}."
        )

    def _sources(self, layout: Layout, visit: int, strategy: StrategyLike) -> Sources:
        recipients = wanted_at(layout, visit) & (arm_of(layout) != REFERENCE)
        if not recipients.any():
            return Sources(tasks=[], words=[])
        task = washout_task(layout, visit, recipients)
        source = f"{counted(recipients)} of the other arms from the {task.donors.sum()} completers of "
        return Sources(tasks=[task], words=[phrase(source, quoted_arm(layout.trial, REFERENCE))])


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
        min_donors: The fewest donors that a group may have. It always needs three more than its regression has terms,
            and fewer than five more give a warning.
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

    def _assumption(self, layout: OneVisitLayout) -> str:
        visit = visit_name(layout.trial, layout.visit)
        last = ", and on the last on-treatment outcome and its time," if self.last_value else ""
        return (
            f"Subjects who had an event handled by treatment policy and no outcome at {visit} were imputed from "
            f"retrieved drop-outs, that is, subjects with such an event who were observed at {visit}. A linear "
            f"regression on {covariate_words(layout, without_arm=True)}{last} was fitted "
            f"{GROUPS[str(as_list(self.groups)[0])]}."
        )

    def _warn_if_idle(self, layout: OneVisitLayout, strategy: StrategyLike) -> None:
        if layout.chained.any() and not off_treatment(layout.trial, strategy, layout.visit).any():
            warn(
                f"Nobody has a treatment-policy event by visit {show(layout.trial.visits[layout.visit])}, so "
                "RetrievedDropout imputes nobody and all is MAR. List the events in events=."
            )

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
