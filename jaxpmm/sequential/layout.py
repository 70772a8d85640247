"""A trial's outcomes and covariates, as every family's regressions see them."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..data.trial import Trial
from ..errors import show
from ..imputation.outcomes import Outcome
from ..kernels.sequential import Outcomes, Regressions
from ..models.formula.matrix import ModelMatrix, model_matrix
from ..models.formula.terms import Adjust, covariates
from ..models.model import Model
from ..models.normal.design import canonical_order, orthonormal
from ..models.normal.gaps import number_cells, reached
from ..runtime.padding import bucket, pad
from .donors import PATTERN_RULES, DonorAssignment, Donors

OWN_ARM = -1  # in an array of arms' positions: the subjects keep their own
ORDER_DECIMALS = 6  # rounding error must not decide the order of subjects
FEWEST_DONORS = 2  # fewer than these support no regression, however small


class Terms(NamedTuple):
    """What each visit's regression takes, as the user states it."""

    model: Model
    predictors: Adjust  # in place of the model's covariates
    history: int | None  # how many earlier outcomes; None for all
    by_arm: bool  # whether the method or the model asks for a regression in each arm


class Coding(NamedTuple):
    """An outcome's code is centre + scale * (offset + y)."""

    outcome: Outcome
    y: Float[np.ndarray, "subjects visits"]  # in the trial's order, and NaN where missing
    centre: float
    scale: float
    offset: Float[np.ndarray, " visits"]
    log: bool = False  # whether the code is the logarithm of what the bounds and the step describe


class Task(NamedTuple):
    """One regression: its donors, and the subjects whom it imputes."""

    visit: int
    rule: Donors
    arm: int | None  # everyone is taken to be in this arm
    donors: Bool[np.ndarray, " subjects"]
    recipients: Bool[np.ndarray, " subjects"]
    history: bool = True  # whether it takes the earlier outcomes
    extra: Float[np.ndarray, "subjects columns"] | None = None  # predictors besides the covariates
    name: str | None = None  # what messages call it, if the user did not choose the rule
    assumption: str | None = None  # what the listing calls it, likewise
    remedy: str = "Use fewer covariates in the model, or another method."  # for too few donors, likewise


@dataclass(frozen=True, eq=False)
class Predictors:
    """A constant and the covariates."""

    trial: Trial
    matrix: ModelMatrix
    baseline: list[np.ndarray]  # the baseline if the model has it as an outcome, and otherwise nothing

    @classmethod
    def of(cls, trial: Trial, terms: Terms) -> "Predictors":
        if terms.predictors is not None:
            return cls(trial=trial, matrix=covariates(trial, terms.predictors).matrix, baseline=[])
        formula, _ = terms.model.formula(trial)
        matrix = model_matrix(trial, formula)
        baseline = [trial.complete_baseline("joint_baseline")] if terms.model.joint_baseline else []
        return cls(trial=trial, matrix=matrix, baseline=baseline)

    def at(self, visit: int, arm: int | None) -> Float[np.ndarray, "subjects columns"]:
        """Return the covariates with everyone in one arm, or with None in their own.

        The subjects are in the trial's order.
        """
        trial = self.trial
        is_this_visit = np.arange(len(trial.visits)) == visit
        self.matrix.require(trial, is_this_visit[None])
        return np.column_stack([np.ones(len(trial.subjects)), self.matrix.at(visit, arm), *self.baseline])


@dataclass(frozen=True, eq=False)
class Layout:
    """The subjects are in `order`, which no label affects.

    A subject's tail is the visits after their last observed one. Any other missing outcome is a gap.
    """

    trial: Trial
    terms: Terms
    coding: Coding
    predictors: Predictors
    order: Int[np.ndarray, " subjects"]

    @functools.cached_property
    def y(self) -> Float[np.ndarray, "subjects visits"]:
        return self.coding.y[self.order]

    @functools.cached_property
    def tail(self) -> Bool[np.ndarray, "subjects visits"]:
        return ~reached(~np.isnan(self.y))

    @functools.cached_property
    def gaps(self) -> Bool[np.ndarray, "subjects visits"]:
        return np.isnan(self.y) & ~self.tail

    @property
    def gap_count(self) -> int:
        """With padding."""
        return bucket(int(self.gaps.sum()))

    @property
    def level_count(self) -> int:
        """The number of a categorical outcome's levels."""
        return len(self.coding.outcome.categories)

    def level_counts(self, subjects: np.ndarray, visit: int) -> Int[np.ndarray, " levels"]:
        """Return how many of these subjects were observed at each level of a categorical outcome."""
        return (self.y[subjects, visit, None] == np.arange(self.level_count)).sum(axis=0)

    def in_order(self, order: np.ndarray) -> "Layout":
        return dataclasses.replace(self, order=order)

    def outcomes(self, rows: np.ndarray) -> Outcomes:
        """Return those of some subjects, padded."""
        size = bucket(len(rows))
        gap_number = number_cells(self.gaps, self.gap_count)
        return Outcomes(y=pad(np.nan_to_num(self.y[rows]), size), gap=pad(gap_number[rows], size, self.gap_count))

    def tasks(self, assignment: DonorAssignment, wanted: Bool[np.ndarray, "subjects visits"]) -> list[Task]:
        """Return the regressions that give the `wanted` outcomes: one for each visit, rule and arm that they need."""
        trial = self.trial
        own_arm = trial.arm[self.order]
        event = trial.events.visit[self.order]
        rule_from_event = assignment.which[self.order]
        copied = [rule.copied_arm(trial) for rule in assignment.rules]
        copied_by_rule = np.array([OWN_ARM if arm is None else arm for arm in copied])

        tasks = []
        for visit, needed in enumerate(wanted.T):
            rule_of = np.where(event <= visit, rule_from_event, 0)
            arm_of = copied_by_rule[rule_of]
            if self.terms.by_arm:
                arm_of = np.where(arm_of == OWN_ARM, own_arm, arm_of)
            for number, arm in dict.fromkeys(zip(rule_of[needed].tolist(), arm_of[needed].tolist())):
                rule = assignment.rules[number]
                donors = rule.at(trial, visit)[self.order]
                task = Task(
                    visit=visit,
                    rule=rule,
                    arm=None if arm == OWN_ARM else arm,
                    donors=donors if arm == OWN_ARM else donors & (own_arm == arm),
                    recipients=needed & (rule_of == number) & (arm_of == arm),
                )
                tasks.append(task)
        return tasks

    def describe(self, task: Task) -> str:
        """Return how a message about a regression starts."""
        rule = f"the rule {task.rule}"
        if task.arm is not None and task.rule.arm is None:
            rule += f" in arm {show(self.trial.arms[task.arm])}"
        return f"At visit {show(self.trial.visits[task.visit])}, {task.name or rule} gives {task.donors.sum()} donors"


def lay_out(trial: Trial, terms: Terms, coding: Coding) -> Layout:
    predictors = Predictors.of(trial, terms)
    # Fitted values tell subjects apart by their covariates, however those are labelled or scaled.
    basis = orthonormal(predictors.at(len(trial.visits) - 1, None))[0]
    fitted = basis @ (basis.T @ np.nan_to_num(coding.y)) / len(coding.y)
    largest = np.abs(fitted).max() or 1
    order = canonical_order(trial, np.round(fitted / largest, ORDER_DECIMALS))
    return Layout(trial=trial, terms=terms, coding=coding, predictors=predictors, order=order)


def select(regressions: Regressions, rows: np.ndarray) -> Regressions:
    """Return the regressions on some of the subjects, padded."""

    def of_rows(array: np.ndarray) -> np.ndarray:
        return pad(array.swapaxes(0, 1)[rows], bucket(len(rows))).swapaxes(0, 1)

    return regressions._replace(x=of_rows(np.asarray(regressions.x)), donor=of_rows(np.asarray(regressions.donor)))


def donor_predictors(layout: Layout, regressions: Regressions, task: int, rows: np.ndarray) -> np.ndarray:
    """Return one regression's covariates and earlier outcomes for some subjects, with zeros for gaps and for
    padding."""
    earlier = regressions.earlier[task]
    history = layout.y[rows][:, earlier]
    history = np.nan_to_num(history) if regressions.level is None else history == regressions.level[task]
    return np.column_stack([regressions.x[task, rows], history * (earlier >= 0)])


def advice(layout: Layout, task: Task, *first: str) -> str:
    """Return a sentence of the remedies that apply to this regression, after any that the caller puts first."""
    if task.name is not None:  # its method has none of Sequential's options
        return task.remedy
    remedies = [*first, *_more_donors(layout, task)]
    if task.donors.sum() >= FEWEST_DONORS:
        remedies.append("use fewer predictors")
        if task.visit > 0 and layout.terms.history != 0:
            remedies.append("use a shorter history=")
    if not remedies:
        remedies.append("remove the visit")
    sentence = ", or ".join(remedies)
    return f"{sentence[0].upper()}{sentence[1:]}."


def _more_donors(layout: Layout, task: Task) -> list[str]:
    """Return a remedy for each thing that keeps out some subject who reached the visit."""
    trial = layout.trial
    rule = task.rule
    remedies = []
    if rule.subjects is not None:
        remedies.append("name more subjects in Donors(subjects=)")
    if rule.rule == "retrieved":
        remedies.append("choose donors that need no outcomes after the event, such as 'reference' or 'available'")
    patterns = len(trial.visits) - task.visit
    if rule.rule in PATTERN_RULES and rule.k < patterns:
        remedies.append(f"raise k (k={patterns} takes every pattern at this visit)")
    if rule.copied_arm(trial) is not None:
        remedies.append("take donors from every arm, as donors='available' does")
    elif layout.terms.by_arm:
        remedies.append("fit the arms together, with by_arm=False in both the method and the model")
    return remedies
