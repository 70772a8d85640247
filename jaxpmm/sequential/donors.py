"""Whose outcomes each visit's regression is fitted on."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import limits
from ..data.events import last_observed
from ..data.labels import as_list
from ..data.trial import Trial
from ..errors import SpecificationError, check_choice, check_count, show

RULES = ("available", "reference", "ccmv", "ncmv", "retrieved")


@dataclass(frozen=True)
class Donors:
    """Of the subjects observed at a visit: all "available", the "reference" arm's, the completers ("ccmv"), those whose
    last visit it is ("ncmv"), or those whose event has happened ("retrieved").

    With `k`, "ccmv" takes the k longest patterns and "ncmv" the k nearest. `subjects` keeps only those listed. `arm`
    keeps only that arm's, and imputes everyone as if they were in it.
    """

    rule: str = "available"
    k: int = 1
    subjects: Any = None
    arm: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.rule, str):
            object.__setattr__(self, "rule", self.rule.lower())
        check_choice("donors", self.rule, RULES)
        check_count("k", self.k, 1, limits.VISITS)
        if self.k != 1 and self.rule not in ("ccmv", "ncmv"):
            raise SpecificationError(f"k counts the patterns of 'ccmv' or 'ncmv'. It means nothing for {self.rule!r}.")
        if self.subjects is not None:
            object.__setattr__(self, "subjects", tuple(as_list(self.subjects)))

    def __str__(self) -> str:
        words = repr(self.rule) + (f" with k = {self.k}" if self.k > 1 else "")
        words += "" if self.arm is None else f" in arm {show(self.arm)}"
        return words + ("" if self.subjects is None else f" among {len(self.subjects)} named subjects")

    def copied_arm(self, trial: Trial) -> int | None:
        return trial.arm_position(self.arm) if self.rule == "reference" or self.arm is not None else None

    def at(self, trial: Trial, visit: int) -> np.ndarray:
        """Which subjects are donors, once their gaps are filled."""
        last = last_observed(trial.observed)
        chosen = last >= visit
        if self.rule == "ccmv":
            chosen &= last >= len(trial.visits) - self.k
        elif self.rule == "ncmv":
            chosen &= last < visit + self.k
        elif self.rule == "retrieved":
            chosen &= trial.observed[:, visit] & (trial.events.visit <= visit)
        if (arm := self.copied_arm(trial)) is not None:
            chosen &= trial.arm == arm
        return chosen if self.subjects is None else chosen & trial.with_subjects(self.subjects)


DonorsLike = str | Donors | Mapping[Any, str | Donors]


def as_donors(given: Any, k: int | None = None) -> Donors:
    if isinstance(given, Donors):
        return given
    if not isinstance(given, str):
        raise SpecificationError(
            f"donors must be a rule's name, a Donors or a dict from reason to either, not a {type(given).__name__}. "
            "To name subjects, write Donors(subjects=[...])."
        )
    return Donors(given, k if k is not None and given.lower() in ("ccmv", "ncmv") else 1)


def assign_donors(trial: Trial, given: DonorsLike, k: int | None) -> tuple[list[Donors], np.ndarray]:
    """The rules, of which the first is MAR, and which one each subject takes from their event on."""
    rules, which = [Donors()], np.zeros(len(trial.subjects), int)
    for reason, chosen in given.items() if isinstance(given, Mapping) else [(None, given)]:
        rule = as_donors(chosen, k)
        rules += [] if rule in rules else [rule]
        which[trial.has_event & (trial.with_reason(reason) if isinstance(given, Mapping) else True)] = rules.index(rule)
    named = [arm for arm in trial.events.reference if arm is not None and arm != trial.reference]
    if named and Donors("reference") in rules:
        raise SpecificationError(
            f"The events table gives some subjects the reference {show(named[0])}, but donors='reference' copies one "
            "arm. Say which with Donors(arm=...), for each reason if need be."
        )
    return rules, which
