"""Completed data sets as long tables, in the user's own columns."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..data.followup import FollowUp
from .derived_columns import fill_derived, is_adam, mark_adam
from .draws import Draws
from .outcomes import Outcome

ADDED_COLUMNS = 2  # `imputation` and `imputed`


def stack(
    draws: Draws,
    outcome: Outcome,
    template: pd.DataFrame,
    first: int,
    y: Float[np.ndarray, "sets subjects visits"],
    baselines: Float[np.ndarray, "sets subjects"] | None = None,
) -> pd.DataFrame:
    """Stack completed data sets, numbered from `first` + 1. `template` has a row for each subject and visit.

    A bootstrap sample repeats a subject as often as it drew them. Each copy is a subject with a number of its own.
    `baselines` are given where some were drawn.
    """
    trial = draws.trial
    sets, subjects, visits = y.shape
    picked = np.arange(sets * subjects)
    if draws.weights is not None:
        samples = (first + np.arange(sets)) // draws.method.repeats
        picked = picked.repeat(draws.weights[samples].ravel())
    cells = (picked[:, None] * visits + np.arange(visits)).ravel()
    data_set, template_row = np.divmod(cells, len(template))
    codes = y.ravel()[cells]

    frame = template.take(template_row).reset_index(drop=True)
    subject = template_row // visits
    for name, column in outcome.columns(trial, codes, subject).items():
        frame[name] = column
    if isinstance(trial, FollowUp):  # whose one visit is no column of the user's
        del frame[trial.roles.visit]
    if baselines is not None:
        frame[trial.roles.baseline] = baselines[data_set, subject]
        frame[_unused("baseline_imputed", frame)] = np.isnan(np.asarray(trial.baseline))[subject]
    replaced = trial.replaced.ravel()[template_row]
    failed = trial.failures.ravel()[template_row]
    is_imputed = (~np.isnan(codes) & trial.imputable.ravel()[template_row]) | (failed & ~replaced)
    changed = ~trial.observed.ravel()[template_row]
    if not isinstance(trial, FollowUp):
        fill_derived(trial, frame, changed)
    if is_adam(trial):
        method = "MI" if draws.method.random else "CONDMEAN"
        derivation = np.select([replaced, failed, is_imputed], ["COMPOSITE", "NRI", method], "")
        mark_adam(trial, frame, changed, np.where(derivation == "", np.array(None), derivation))
    if trial.log:  # the outcome's own column holds the logarithms, as analysed
        frame[_unused(f"exp_{trial.roles.outcome}", frame)] = np.exp(frame[trial.roles.outcome].astype(float))
    if draws.weights is not None and (draws.method.random or (np.diff(picked) == 0).any()):
        frame[_unused("original_subject", frame)] = frame[trial.roles.subject]
        frame[trial.roles.subject] = 1 + (np.arange(len(picked)) % subjects).repeat(visits)
    frame.insert(0, _unused("imputation", frame), first + 1 + data_set)
    frame[_unused("imputed", frame)] = is_imputed
    if trial.replaced.any():
        frame.insert(frame.shape[1] - 1, _unused("composite", frame), replaced)
    return frame


def _unused(name: str, frame: pd.DataFrame) -> str:
    """Return a name for a new column that leaves the user's own alone."""
    taken = {str(column).casefold() for column in frame.columns}
    while name.casefold() in taken:
        name = f"_{name}_"
    return name
