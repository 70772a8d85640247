"""Estimates on a log scale, shown as ratios."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.aliases import Notes
from ..errors import SpecificationError, show_all
from ..text.notes import Note, combined
from .terms import CONTRAST, LSMEAN, OUTCOME, Term

SCALE_NOTE = "Scale"  # a result has this note if its trial's outcome was read with log=True
LOG = "log "

EXPONENTIATED = ("estimate", "lower", "upper", "lower_adjusted", "upper_adjusted")
# By the delta method, each of these is multiplied by a power of the ratio.
POWERS = {"se": 1, "mc_estimate": 1, "mc_se": 1, "within": 2, "between": 2}

OF_LOG_OUTCOME = {
    LSMEAN: ("geometric mean", "Geometric LS mean"),
    CONTRAST: ("ratio", "Ratio of geometric means"),
}


class Ratios(NamedTuple):
    table: pd.DataFrame
    terms: dict[str, Term]
    notes: Notes


def ratio_name(name: str) -> str:
    """Return what a term is called once it is exponentiated."""
    if name in OF_LOG_OUTCOME:
        return OF_LOG_OUTCOME[name][0]
    return name.removeprefix(LOG) if name.startswith(LOG) else f"exp({name})"


def ratio_term(name: str, term: Term) -> Term:
    words = OF_LOG_OUTCOME[name][1] if name in OF_LOG_OUTCOME else ratio_name(name).capitalize()
    if term.scale == OUTCOME and name not in OF_LOG_OUTCOME:
        words = f"{term.words}, as a ratio"
    return Term(words, per_arm=term.per_arm, scale=f"exp({term.scale})", ratio=True, better=term.better)


def logarithmic(terms: Mapping[str, Term], log_outcome: bool) -> list[str]:
    """Return the terms to exponentiate.

    Where none is known to be a logarithm, asking for ratios says that the outcome is.
    """
    if any(term.ratio for term in terms.values()):
        raise SpecificationError("This result shows ratios already.")
    logs = [name for name, term in terms.items() if term.is_log]
    if log_outcome or not logs:
        logs += [name for name, term in terms.items() if term.scale == OUTCOME]
    if not logs:
        raise SpecificationError(f"Ratios need a term on a log scale, and this result has only {show_all(terms)}.")
    return logs


def as_ratios(table: pd.DataFrame, terms: Mapping[str, Term], notes: Notes) -> Ratios:
    """Exponentiate the rows that are logarithms. `terms` describes each of the table's terms."""
    logs = logarithmic(terms, log_outcome=SCALE_NOTE in notes)
    table = table.copy()
    rows = table["term"].isin(logs)
    with np.errstate(over="ignore"):
        ratio = np.exp(table.loc[rows, "estimate"])
    if np.isinf(ratio).any() or (ratio == 0).any():
        raise SpecificationError("An estimate is far too large to be a logarithm. Read the trial with log=True.")
    for column in table.columns.intersection(EXPONENTIATED):
        table.loc[rows, column] = np.exp(table.loc[rows, column])
    for column in table.columns.intersection(list(POWERS)):
        table.loc[rows, column] *= ratio ** POWERS[column]
    table["term"] = [ratio_name(name) if name in logs else name for name in table["term"]]

    words = (
        f"{show_all(logs)} exponentiated, with standard errors by the delta method; pooling, limits, tests and any "
        "margin are on the log scale"
    )
    of_outcome = any(terms[name].scale == OUTCOME for name in logs)
    prose = (
        "Inference was on the log scale, and estimates and confidence limits were back-transformed to "
        f"{'geometric means and ' * of_outcome}ratios, with standard errors by the delta method."
    )
    guess = "the outcome is taken to be a natural logarithm" if of_outcome and SCALE_NOTE not in notes else ""
    renamed = {name: term for name, term in terms.items() if name not in logs}
    renamed |= {ratio_name(name): ratio_term(name, terms[name]) for name in logs}
    return Ratios(table=table, terms=renamed, notes={**notes, "Ratios": combined(Note(words, prose), guess)})
