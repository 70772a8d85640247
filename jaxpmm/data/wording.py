"""What a report calls a trial's arms, visits, outcome and population."""

import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from ..core.aliases import Label
from ..text.phrases import sentence_case
from .trial import Trial

EVERYONE = "All subjects in the data"
POPULATION_NOTE = re.compile(r"population (\w+), ")  # as `from_adam` notes its flag
SELECTION_NOTE = re.compile(r"kept the subjects whose|where= leaves out|left out [\d,]+ subjects")
POPULATIONS = {
    "ITTFL": "Intent-to-treat population",
    "FASFL": "Full analysis set",
    "EFFFL": "Efficacy population",
    "SAFFL": "Safety population",
    "PPROTFL": "Per-protocol population",
    "RANDFL": "Randomised population",
}
ADAM_VALUES = {"CHG": "change from baseline", "PCHG": "percent change from baseline"}


@dataclass(frozen=True, kw_only=True)
class Labels:
    """Display text. `arms` is in the order of a table's columns."""

    outcome: str
    population: str = EVERYONE
    arms: Mapping[Label, str] = field(default_factory=dict)
    visits: Mapping[Label, str] = field(default_factory=dict)
    decimals: int | None = None  # of an estimate in the outcome's units, if the plan sets them

    @classmethod
    def of(cls, trial: Trial) -> "Labels":
        """The defaults, from the data and any variable labels that their file has."""
        return cls(
            outcome=_outcome(trial),
            population=_population(trial),
            arms={arm: level_words(trial, trial.roles.arm, arm) for arm in _arm_order(trial)},
            visits={visit: level_words(trial, trial.roles.visit, visit) for visit in trial.visits},
        )

    def arm(self, label: Label) -> str:
        """A label that is no arm, such as the name of a contrast, stays as it is."""
        return self.arms.get(label, str(label))

    def visit(self, label: Label) -> str:
        """A label that is no visit, such as that of an average, stays as it is."""
        return self.visits.get(label, sentence_case(str(label)))


def column_words(trial: Trial, column: Label) -> str:
    """A column's variable label, or else its name."""
    return str(trial.table.attrs.get("labels", {}).get(column) or column)


def level_words(trial: Trial, column: Label, value: Label) -> str:
    """A bare number says little, so it follows its column's name: "Week 8"."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return f"{sentence_case(column_words(trial, column))} {float(value):.12g}"
    return str(value)


def _arm_order(trial: Trial) -> list[Label]:
    """The reference first, and then by ADaM's numeric code, such as TRTPN, if each arm has one."""
    code = f"{trial.roles.arm}N"
    if code not in trial.table or trial.table[code].dtype.kind not in "if":
        return trial.arms
    codes = trial.table.groupby(trial.roles.arm, observed=True)[code].min().dropna().to_dict()
    if not codes.keys() >= set(trial.arms):
        return trial.arms
    return [trial.reference, *sorted(trial.arms[1:], key=codes.__getitem__)]


def _outcome(trial: Trial) -> str:
    column = trial.roles.outcome
    parameters = trial.table["PARAM"].dropna().unique() if "PARAM" in trial.table else []
    if len(parameters) != 1 or column not in ("AVAL", *ADAM_VALUES):
        return column_words(trial, column)
    return f"{parameters[0]}, {ADAM_VALUES[str(column)]}" if column in ADAM_VALUES else str(parameters[0])


def _population(trial: Trial) -> str:
    flags = [found[1] for note in trial.notes if (found := POPULATION_NOTE.match(note))]
    words = POPULATIONS.get(flags[0].upper(), column_words(trial, flags[0])) if flags else EVERYONE
    if any(SELECTION_NOTE.match(note) for note in trial.notes):
        return f"{words}, as selected" if flags else "Selected subjects"
    return words
