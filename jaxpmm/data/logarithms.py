"""A trial whose outcome and baseline are analysed as their natural logarithms."""

from dataclasses import replace

import numpy as np

from ..errors import DataError, SpecificationError, show
from .columns import numeric
from .grid import Checked, CheckedData

CHANGE_COLUMNS = ("CHG", "PCHG")  # ADaM's


def logged(trial: Checked) -> Checked:
    """Return the trial with logarithms in `y`, in `baseline`, and in those two columns of `table`."""
    _check_is_score(trial)
    _check_positive(trial)
    table = trial.table.copy()
    names = [name for name in (trial.roles.outcome, trial.roles.baseline) if name is not None]
    for name in names:
        table[name] = np.log(numeric(table[name]))
    y = np.log(trial.y)
    y.flags.writeable = False
    return replace(
        trial,
        y=y,
        baseline=None if trial.baseline is None else np.log(trial.baseline),
        table=table,
        log=True,
        notes=(*trial.notes, f"took the natural logarithm of {' and '.join(map(str, names))}"),
    )


def _check_is_score(trial: CheckedData) -> None:
    name = show(trial.roles.outcome)
    if trial.levels is not None:
        raise SpecificationError(f"log=True needs numbers, and {name} holds categories. Leave out log= or levels=.")
    if trial.outcome_is not in (None, "score") or trial.roles.outcome in CHANGE_COLUMNS:
        raise SpecificationError(
            f"{name} is a change from baseline, which has no logarithm. Give the score itself as the outcome "
            "(outcome='AVAL' in ADaM), and analyse with change=True for the logarithm of the ratio to baseline."
        )


def _check_positive(trial: CheckedData) -> None:
    fix = "Replace such values by the rule of your analysis plan, such as half the limit of quantification."
    cells = np.argwhere(trial.y <= 0)
    if len(cells):
        subject, visit = cells[0]
        others = f" ({len(cells):,} values in all are not positive)" if len(cells) > 1 else ""
        raise DataError(
            f"log=True needs positive values, and {show(trial.roles.outcome)} is {trial.y[subject, visit]:g} for "
            f"subject {show(trial.subjects[subject])} at visit {show(trial.visits[visit])}{others}. {fix} If it is a "
            "change from baseline, give the score itself and analyse with change=True."
        )
    if trial.baseline is not None and (trial.baseline <= 0).any():
        raise DataError(
            f"log=True needs positive values, and the baseline {show(trial.roles.baseline)} is zero or negative for "
            f"subject {trial.named(trial.baseline <= 0)}. {fix}"
        )
