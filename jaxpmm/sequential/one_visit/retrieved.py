"""Finding each drop-out's donors among the retrieved drop-outs, by the order that the user stated."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...data.events import last_observed
from ...data.trial import Trial
from ...data.wording import quoted_arm
from ...errors import FitError, SpecificationError, show
from ...imputation.handlings import EventRule, Hypothetical, StrategyLike
from ...imputation.listing import decide
from ...models.normal.design import orthonormal
from ...text.notes import phrase
from ..continuous.families import FEWEST_DF
from ..donors import Donors
from ..layout import Layout, Task
from ..regressions import NO_SPREAD, donor_spreads, task_predictors
from .tasks import REFERENCE, Sources, Subjects, arm_of, counted, observed_at, wanted_at, washout_task

# From the narrowest, with where each fits its regression.
GROUPS = {
    "visit": "within each arm and last on-treatment visit",
    "arm": "within each arm",
    "pooled": "over all arms together",
    "washout": "to the completers of the reference arm",
}
BASELINE = -1  # in place of a last on-treatment visit


def off_treatment(trial: Trial, strategy: StrategyLike, visit: int) -> Subjects:
    """Return those with a treatment-policy event by the visit, in the trial's order."""
    if trial.handling is not None and not trial.handling.after_event:
        raise SpecificationError(
            "after_event=False sets aside the outcomes after an event, which are RetrievedDropout's donors. Remove "
            "it, and give Hypothetical() to only those kinds of event whose outcomes are not to be used."
        )
    listing = decide(trial, strategy)
    is_policy = ~listing.handled_by(EventRule)
    if listing.handled_by(Hypothetical).any() and not is_policy.any():
        raise SpecificationError(
            "No event is handled by treatment policy, so RetrievedDropout has no donors. Give 'MAR' to the kinds of "
            "event whose outcomes are to be used, or choose another method."
        )
    events = listing.events
    return np.isin(np.arange(len(trial.subjects)), events.subject[is_policy & (events.visit <= visit)])


def last_on_treatment(trial: Trial) -> Int[np.ndarray, " subjects"]:
    """Return the last visit observed before each subject's first event, or BASELINE."""
    before_event = np.arange(len(trial.visits)) < trial.events.visit[:, None]
    return last_observed(trial.observed & before_event)


def last_value_and_time(trial: Trial, needed: Subjects) -> Float[np.ndarray, "subjects 2"]:
    """Return the last on-treatment outcome and its time, in the trial's order.

    With no outcome on treatment, they are the baseline's and zero.
    """
    if trial.times is None:
        raise SpecificationError("last_value=True needs the time of each visit. Give the trial times=.")
    last = last_on_treatment(trial)
    value = trial.y[np.arange(len(last)), last]
    has_none = last == BASELINE
    if (has_none & needed).any():
        purpose = f"last_value=True, for subject {trial.named(has_none & needed)} who has no outcome on treatment,"
        value = np.where(has_none, 0.0 if trial.is_change(purpose) else trial.complete_baseline(purpose), value)
    time = np.where(has_none, 0.0, trial.times[last])
    return np.where(needed[:, None], np.column_stack([value, time]), 0.0)


class Group(NamedTuple):
    """Drop-outs who share a regression."""

    members: Subjects
    arm: int  # the arm that the regression takes them to be in
    name: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Search:
    """The search for donors at one visit."""

    layout: Layout
    visit: int
    dropouts: Subjects  # with an outcome or without
    extra: Float[np.ndarray, "subjects 2"] | None  # the last on-treatment outcome and its time
    min_donors: int

    def sources(self, order: Sequence[str]) -> Sources:
        """Find each drop-out's donors.

        Each drop-out takes the first grouping in `order` that has enough donors for them.
        """
        waiting = self.dropouts & wanted_at(self.layout, self.visit)
        sources = Sources(tasks=[], words=[])
        shortfalls: list[str] = []
        for grouping in order:
            if grouping == "washout":
                return self._with_washout(sources, waiting)
            shortfalls = []
            for group in self._groups(grouping, waiting):
                task = self._task(group, waiting)
                if shortfall := self._shortfall(task):
                    shortfalls.append(f"{group.name} {shortfall}")
                    sources.words.append(
                        phrase(group.name, f" {shortfall}, so its {counted(task.recipients)} fell back")
                    )
                else:
                    sources.tasks.append(task)
                    sources.words.append(
                        phrase(f"{counted(task.recipients)} from {task.donors.sum()} donors in ", group.name)
                    )
                    waiting = waiting & ~task.recipients
        if waiting.any():
            raise self._refusal(shortfalls, order)
        return sources

    def _groups(self, grouping: str, waiting: Subjects) -> Iterator[Group]:
        """Return those that have someone waiting, in an order that no label affects."""
        trial = self.layout.trial
        if grouping == "pooled":
            if waiting.any():
                yield Group(members=self.dropouts, arm=REFERENCE, name="the pool of all arms")
            return
        arms = arm_of(self.layout)
        last = last_on_treatment(trial)[self.layout.order]
        for arm in dict.fromkeys(arms[waiting].tolist()):
            members = self.dropouts & (arms == arm)
            name = phrase("arm ", quoted_arm(trial, arm))
            if grouping == "arm":
                yield Group(members=members, arm=arm, name=name)
                continue
            for visit in np.unique(last[members & waiting]):
                when = "the baseline" if visit == BASELINE else f"visit {show(trial.visits[visit])}"
                yield Group(
                    members=members & (last == visit), arm=arm, name=phrase(name, f" (last on treatment at {when})")
                )

    def _task(self, group: Group, waiting: Subjects) -> Task:
        return Task(
            visit=self.visit,
            rule=Donors("retrieved"),
            arm=group.arm,
            donors=group.members & observed_at(self.layout, self.visit),
            recipients=group.members & waiting,
            history=False,
            extra=self.extra,
            assumption="RetrievedDropout",
            name=f"retrieval in {group.name}",
            remedy="Use fewer predictors, or raise min_donors and give groups= a wider group to fall back on.",
        )

    def _shortfall(self, task: Task) -> str | None:
        """Return why the donors will not do, if they will not. It depends on no outcome at the visit."""
        used = task.donors | task.recipients
        basis = orthonormal(task_predictors(self.layout, task)[used])[0]
        terms = basis.shape[1]
        donors = int(task.donors.sum())
        fewest = max(terms + FEWEST_DF, self.min_donors)
        if donors < fewest:
            return f"has {donors} of the {fewest} donors needed"
        _, spreads, _ = donor_spreads(basis, task.donors[used])
        if (spreads[: terms - 1] < NO_SPREAD).any():
            return f"has {donors} donors, who lack some drop-out's value of a predictor"
        return None

    def _with_washout(self, sources: Sources, waiting: Subjects) -> Sources:
        """Impute those who are left by washout. As under `Washout`, the reference arm is left to MAR."""
        in_reference = arm_of(self.layout) == REFERENCE
        if (recipients := waiting & ~in_reference).any():
            task = washout_task(self.layout, self.visit, recipients)
            sources.tasks.append(task)
            sources.words.append(phrase(task.name or "", f" for {counted(recipients)} who fell back"))
        if (waiting & in_reference).any():
            sources.words.append(f"washout is MAR for the {counted(waiting & in_reference)} of that arm who fell back")
        return sources

    def _refusal(self, shortfalls: list[str], order: Sequence[str]) -> FitError:
        trial = self.layout.trial
        wider = [*order, *list(GROUPS)[list(GROUPS).index(order[-1]) + 1 :]]
        fix = f"State a fall-back order, as in RetrievedDropout(groups={wider}), or use fewer predictors."
        if not trial.events.listed:
            fix = "The event is drop-out, so nobody is observed after it. Give the trial events=."
        visit = show(trial.visits[self.visit])
        return FitError(f"Too few drop-outs were retrieved at visit {visit}: {'; '.join(shortfalls)}. {fix}")
