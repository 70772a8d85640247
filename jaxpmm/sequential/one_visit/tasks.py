"""The regressions of one visit, and the chains of regressions that lead to it under MAR.

Every mask has the subjects in the layout's order.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool

from ...data.wording import quoted_arm
from ...errors import show
from ...imputation.listing_notes import count_of_subjects
from ...models.normal.gaps import reached
from ...text.notes import phrase
from ..donors import Donors
from ..layout import Layout, Task

Subjects: TypeAlias = Bool[np.ndarray, " subjects"]

REFERENCE = 0  # the reference arm's position


class Sources(NamedTuple):
    """Where the missing outcomes at the visit come from. Whoever is no task's recipient is imputed under MAR."""

    tasks: list[Task]  # of the visit on covariates, with no chain of earlier visits
    words: list[str]


@dataclass(frozen=True, eq=False)
class OneVisitLayout(Layout):
    """Only the gaps that a chain needs are filled. Every other missing outcome counts as a tail."""

    visit: int
    chained: Subjects  # those who are imputed under MAR
    direct: Subjects  # those who are imputed by one regression, whatever was observed later

    @functools.cached_property
    def tail(self) -> Bool[np.ndarray, "subjects visits"]:
        missing = np.isnan(self.y)
        is_gap = missing & reached(~missing)
        is_gap[:, self.visit + 1 :] = False
        is_gap[self.direct, self.visit] = False
        is_gap[~np.isin(arm_of(self), arm_of(self)[self.chained])] = False
        return missing & ~is_gap


def arm_of(layout: Layout) -> np.ndarray:
    return layout.trial.arm[layout.order]


def wanted_at(layout: Layout, visit: int) -> Subjects:
    """Return those whose outcome at the visit is to be imputed."""
    return layout.trial.imputable[layout.order, visit]


def observed_at(layout: Layout, visit: int) -> Subjects:
    return layout.trial.observed[layout.order, visit]


def counted(subjects: Subjects) -> str:
    return count_of_subjects(int(subjects.sum()))


def washout_task(layout: Layout, visit: int, recipients: Subjects) -> Task:
    """Return the reference completers' regression on the covariates."""
    return Task(
        visit=visit,
        rule=Donors("reference"),
        arm=REFERENCE,
        donors=observed_at(layout, visit) & (arm_of(layout) == REFERENCE),
        recipients=recipients,
        history=False,
        assumption="Washout",
        name=phrase("washout from the completers of ", quoted_arm(layout.trial, REFERENCE)),
    )


def restricted(layout: Layout, visit: int, sources: Sources) -> OneVisitLayout:
    direct = np.zeros(len(layout.order), bool)
    for task in sources.tasks:
        direct |= task.recipients
    return OneVisitLayout(
        trial=layout.trial,
        terms=layout.terms,
        coding=layout.coding,
        predictors=layout.predictors,
        order=layout.order,
        visit=visit,
        chained=wanted_at(layout, visit) & ~direct,
        direct=direct,
    )


def chain_tasks(layout: OneVisitLayout) -> list[Task]:
    """List the regressions for MAR within each arm: one for each visit, up to the analysed one, that a subject
    lacks."""
    tasks = []
    for visit in range(layout.visit + 1):
        is_tail = layout.tail[:, visit]
        for arm in dict.fromkeys(arm_of(layout)[layout.chained & is_tail].tolist()):
            in_arm = arm_of(layout) == arm
            task = Task(
                visit=visit,
                rule=Donors(),
                arm=arm,
                donors=in_arm & ~is_tail,
                recipients=in_arm & is_tail & layout.chained,
                name=f"MAR in arm {show(layout.trial.arms[arm])}",
            )
            tasks.append(task)
    return tasks


def describe_chains(layout: OneVisitLayout) -> list[str]:
    counts = np.bincount(arm_of(layout)[layout.chained], minlength=len(layout.trial.arms))
    parts: list[str] = []
    for arm in np.flatnonzero(counts).tolist():
        parts += [", " if parts else "", f"{count_of_subjects(counts[arm])} of ", quoted_arm(layout.trial, arm)]
    return [phrase("MAR within the arm for ", *parts)] if parts else []
