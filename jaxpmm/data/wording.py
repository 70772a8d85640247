"""The words that notes and reports use for a trial's columns, arms, visits and population."""

import numbers

from ..core.aliases import Label, Labels
from ..errors import show
from ..text.labels import EVERYONE, DisplayLabels
from ..text.notes import Note
from ..text.phrases import counted, joined, sentence_case, series
from .grid import CheckedData
from .labels import as_list, locate
from .selection import SelectionNote

POPULATIONS = {
    "ITTFL": "Intent-to-treat population",
    "FASFL": "Full analysis set",
    "EFFFL": "Efficacy population",
    "SAFFL": "Safety population",
    "PPROTFL": "Per-protocol population",
    "RANDFL": "Randomised population",
}
ADAM_VALUES = {"CHG": "change from baseline", "PCHG": "percent change from baseline"}


def labels_of(trial: CheckedData) -> DisplayLabels:
    """Return the labels that a plan gave the trial, or else make them from the data and their variable labels."""
    return trial.labels or DisplayLabels(
        outcome=_outcome(trial),
        population=_population(trial),
        arms={arm: level_words(trial, trial.roles.arm, arm) for arm in _arm_order(trial)},
        visits={visit: level_words(trial, trial.roles.visit, visit) for visit in trial.visits},
    )


def column_words(trial: CheckedData, columns: Labels) -> str:
    """Name one or more columns by their variable labels, or else by their names."""
    labels = trial.table.attrs.get("labels", {})
    return series(labels.get(column) or column for column in as_list(columns))


def level_words(trial: CheckedData, column: Label, value: Label) -> str:
    """Name a column's value. A bare number follows the column's name, as in "Week 8"."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return f"{sentence_case(column_words(trial, column))} {float(value):.12g}"
    return str(value)


def arm_name(trial: CheckedData, arm: int) -> str:
    """Name the arm at a position, where the reference is 0."""
    label = trial.arms[arm]
    return level_words(trial, trial.roles.arm, label) if trial.labels is None else trial.labels.arm(label)


def quoted_arm(trial: CheckedData, arm: int) -> Note:
    """Name the arm at a position: by its quoted label in a short note, and by its name in prose."""
    return Note(show(trial.arms[arm]), arm_name(trial, arm))


def visit_name(trial: CheckedData, visit: int) -> str:
    """Name the visit at a position."""
    label = trial.visits[visit]
    return level_words(trial, trial.roles.visit, label) if trial.labels is None else trial.labels.visit(label)


def arm_words(trial: CheckedData, arms: Labels) -> str:
    """Name one or more arms, as in "the Low and High arms"."""
    names = [arm_name(trial, arm) for arm in locate("arm", as_list(arms), trial.arms)]
    return f"the {series(names)} {'arm' if len(names) == 1 else 'arms'}"


def visit_words(trial: CheckedData, visits: Labels) -> str:
    """Name one or more visits, as in "Week 4 and Week 8"."""
    return series(visit_name(trial, visit) for visit in locate("visit", as_list(visits), trial.visits))


def population_note(trial: CheckedData) -> Note:
    """Describe the subjects who are analysed, and the comparisons of their arms."""
    labels = labels_of(trial)
    sizes = [f"{(trial.arm == position).sum():,} on {labels.arm(arm)}" for position, arm in enumerate(trial.arms)]
    named = "" if labels.population == EVERYONE else f" ({labels.population})"
    compared = labels.arm(trial.arms[1]) if len(trial.arms) == 2 else "Each other arm"
    return Note(
        prose=joined(
            f"The analysis population{named} comprised {counted(len(trial.subjects))}: {series(sizes)}.",
            f"{compared} was compared with {labels.arm(trial.reference)}.",
        )
    )


def preparation_note(trial: CheckedData) -> Note:
    """Describe what the reader did to the data. A note that names subjects has prose without their names."""
    clauses = [note.prose if isinstance(note, Note) else note for note in trial.notes]
    return Note(prose=f"Notes on the preparation of the data: {'; '.join(clauses)}." if clauses else "")


def _arm_order(trial: CheckedData) -> list[Label]:
    """Order the arms with the reference first, and then by ADaM's numeric code, such as TRTPN, if each arm has one."""
    code = f"{trial.roles.arm}N"
    if code not in trial.table or trial.table[code].dtype.kind not in "if":
        return trial.arms
    codes = trial.table.groupby(trial.roles.arm, observed=True)[code].min().dropna().to_dict()
    if not codes.keys() >= set(trial.arms):
        return trial.arms
    return [trial.reference, *sorted(trial.arms[1:], key=codes.__getitem__)]


def _outcome(trial: CheckedData) -> str:
    column = trial.roles.outcome
    parameters = trial.table["PARAM"].dropna().unique() if "PARAM" in trial.table else []
    if len(parameters) != 1 or column not in ("AVAL", *ADAM_VALUES):
        return column_words(trial, column)
    return f"{parameters[0]}, {ADAM_VALUES[str(column)]}" if column in ADAM_VALUES else str(parameters[0])


def _population(trial: CheckedData) -> str:
    selections = [note for note in trial.notes if isinstance(note, SelectionNote)]
    flags = [note.flag for note in selections if note.flag is not None]
    words = POPULATIONS.get(str(flags[0]).upper(), column_words(trial, flags[0])) if flags else EVERYONE
    if len(selections) > len(flags):
        return f"{words}, as selected" if flags else "Selected subjects"
    return words
