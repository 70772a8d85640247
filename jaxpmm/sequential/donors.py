"""Whose outcomes each visit's regression is fitted on."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int

from ..core import limits
from ..core.aliases import Label, Labels
from ..data.events import last_observed
from ..data.labels import as_list
from ..data.trial import Trial
from ..data.wording import arm_words
from ..errors import SpecificationError, check_choice, check_count, show, warn
from ..imputation.listing import Listing
from ..imputation.listing_notes import AT_RANDOM, count_of_subjects
from ..names import register
from ..text.literature import LITTLE, RATITCH
from ..text.notes import Note, combined
from ..text.phrases import counted, series

RULES = ("available", "reference", "ccmv", "ncmv", "retrieved")
PATTERN_RULES = ("ccmv", "ncmv")  # those that take k


@register()
@dataclass(frozen=True)
class Donors:
    """Which of the subjects observed at a visit its regression is fitted on.

    Args:
        rule: All who are "available", the "reference" arm's, the completers ("ccmv"), those whose last visit it is
            ("ncmv"), or those whose event has happened ("retrieved").
        k: How many patterns to take: the k longest for "ccmv", and the k nearest for "ncmv".
        subjects: Keep only these subjects.
        arm: Keep only this arm's subjects, and impute everyone as if they were in it.
    """

    rule: str = "available"
    k: int = 1
    subjects: Labels | None = None
    arm: Label | None = None

    def __post_init__(self) -> None:
        if isinstance(self.rule, str):
            object.__setattr__(self, "rule", self.rule.lower())
        check_choice("donors", self.rule, RULES)
        check_count("k", self.k, 1, limits.VISITS)
        if self.k != 1 and self.rule not in PATTERN_RULES:
            raise SpecificationError(f"k counts the patterns of 'ccmv' or 'ncmv'. It means nothing for {self.rule!r}.")
        if self.subjects is not None:
            object.__setattr__(self, "subjects", tuple(as_list(self.subjects)))

    def __str__(self) -> str:
        words = [repr(self.rule)]
        if self.k > 1:
            words.append(f"with k = {self.k}")
        if self.arm is not None:
            words.append(f"in arm {show(self.arm)}")
        if self.subjects is not None:
            words.append(f"among {len(as_list(self.subjects))} named subjects")
        return " ".join(words)

    def copied_arm(self, trial: Trial) -> int | None:
        """Find the arm that everyone is imputed as if they were in.

        Args:
            trial: The trial.

        Returns:
            The arm's position, or None if subjects keep their own arms.
        """
        if self.rule == "reference" or self.arm is not None:
            return trial.arm_position(self.arm)
        return None

    def at(self, trial: Trial, visit: int) -> np.ndarray:
        """Find the donors at a visit, once their gaps are filled.

        Args:
            trial: The trial.
            visit: The visit's position.

        Returns:
            True or False for each subject.
        """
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
        if self.subjects is not None:
            chosen &= trial.with_subjects(self.subjects)
        return chosen


DonorsLike: TypeAlias = str | Donors | Mapping[Label, str | Donors]


def assumption_of(donors: Donors) -> str:
    """Name a rule for the listing."""
    return "MAR" if donors == Donors() else f"donors {donors}"


def _describe_pool(donors: Donors, trial: Trial) -> Note:
    arm = donors.copied_arm(trial)
    who = "the subjects" if donors.subjects is None else f"those of {len(as_list(donors.subjects))} named subjects"
    if arm is not None:
        who += f" of {arm_words(trial, [trial.arms[arm]])}"
    last = "the final visit" if donors.k == 1 else f"one of the final {donors.k} visits"
    near = "that visit" if donors.k == 1 else f"that visit or one of the next {donors.k - 1}"
    rules = {
        "available": "who were observed at the visit",
        "reference": f"who were observed at the visit (control-based imputation; {RATITCH})",
        "ccmv": f"who were last observed at {last} (complete-case missing values; {LITTLE})",
        "ncmv": f"who were last observed at {near} (neighbouring-case missing values)",
        "retrieved": "who were observed at the visit after their own intercurrent event (retrieved drop-outs)",
    }
    cites = {"reference": [RATITCH], "ccmv": [LITTLE]}.get(donors.rule, [])
    return Note(prose=f"{who} {rules[donors.rule]}{'' if arm is None else ', with no term for treatment'}", cites=cites)


class DonorAssignment(NamedTuple):
    rules: list[Donors]  # the first is MAR
    which: Int[np.ndarray, " subjects"]  # the rule that each subject takes from their event on

    @classmethod
    def mar(cls, trial: Trial) -> "DonorAssignment":
        return cls(rules=[Donors()], which=np.zeros(len(trial.subjects), int))

    def describe(self, listing: Listing) -> Note:
        trial = listing.trial
        counts = np.bincount(self.which[trial.has_event], minlength=len(self.rules)).tolist()
        parts = [f"donors {rule} for {count_of_subjects(count)}" for rule, count in zip(self.rules, counts) if count]
        notes = []
        others = listing.imputed
        for rule in self.rules[1:]:
            cells = listing.imputed & (listing.assumed == assumption_of(rule))
            members = cells.any(axis=1)
            if members.any():
                others = others & ~cells
                pool = _describe_pool(rule, trial)
                reasons = sorted(map(str, set(trial.events.reason[members]) - {None}))
                why = (
                    ""
                    if not reasons or (self.which[trial.has_event] == self.which[members][0]).all()
                    else f" ({series(reasons, 'or')})"
                )
                prose = (
                    f"For {counted(int(members.sum()))}{why}, outcomes missing from the intercurrent event on were "
                    f"imputed from regressions fitted to {pool.prose}."
                )
                notes.append(Note(prose=prose, cites=pool.cites))
        if others.any() or not notes:
            prose = (
                f"{'All other missing' if notes else 'Missing'} outcomes were assumed to be {AT_RANDOM}, and imputed "
                "from regressions fitted to all subjects observed at the visit."
            )
            notes.append(Note(prose=prose))
        return combined(*notes, short="; ".join([*parts, "MAR (all available donors) for subjects with no event"]))


def as_donors(given: object, k: int | None = None) -> Donors:
    """Return a rule, from itself or its name. `k` goes to a name that takes it."""
    if isinstance(given, Donors):
        return given
    if not isinstance(given, str):
        raise SpecificationError(
            f"donors must be a rule's name, a Donors or a dict from reason to either, not a {type(given).__name__}. "
            "To name subjects, write Donors(subjects=[...])."
        )
    if k is not None and given.lower() in PATTERN_RULES:
        return Donors(given, k)
    return Donors(given)


def warn_of_idle_rules(trial: Trial, given: DonorsLike, k: int | None) -> None:
    """Warn of a rule other than MAR that nobody takes, since a rule starts at a subject's event."""
    if trial.observed.all():
        return
    if not isinstance(given, Mapping):
        rule = as_donors(given, k)
        if rule != Donors() and not trial.has_event.any():
            warn(f"Nobody has an event, so the donors {rule} are not used and all is MAR. List the events in events=.")
        return
    for reason, chosen in given.items():
        rule = as_donors(chosen, k)
        if rule != Donors() and not (trial.has_event & trial.with_reason(reason)).any():
            warn(
                f"Nobody with an event has the reason {show(reason)}, so its donors {rule} are not used. "
                "Remove it from donors=, or list those subjects' events in events=."
            )


def assign_donors(trial: Trial, given: DonorsLike, k: int | None) -> DonorAssignment:
    assignment = DonorAssignment.mar(trial)

    def give(rule: Donors, subjects: np.ndarray) -> None:
        if rule not in assignment.rules:
            assignment.rules.append(rule)
        assignment.which[subjects] = assignment.rules.index(rule)

    if isinstance(given, Mapping):
        for reason, chosen in given.items():
            give(as_donors(chosen, k), trial.has_event & trial.with_reason(reason))
    else:
        give(as_donors(given, k), trial.has_event)

    other_references = [arm for arm in trial.events.reference if arm is not None and arm != trial.reference]
    if other_references and Donors("reference") in assignment.rules:
        raise SpecificationError(
            f"The events table gives some subjects the reference {show(other_references[0])}, but donors='reference' "
            "copies one arm. Say which with Donors(arm=...), for each reason if need be."
        )
    return assignment
