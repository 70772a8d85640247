"""Whether a logistic regression with no prior has a finite estimate, which a linear program tells without a fit."""

import numpy as np

from ...errors import FitError, show
from ...runtime.threads import one_import_at_a_time
from ..layout import Layout, Task, advice

NO_GAIN = 1e-6  # a linear program's optimum below this is zero


def check_overlap(layout: Layout, task: Task, x: np.ndarray, earlier: np.ndarray, ordinal: bool) -> None:
    """Refuse separated donors. Only those with no gap count, since the fit must exist however gaps are filled."""
    complete = task.donors & ~layout.gaps[:, [*earlier, task.visit]].any(axis=1)
    fix = "With augment='none' that leaves no finite estimate. " + advice(layout, task, "use augment='observed'")
    for visit in [task.visit, *earlier]:
        absent = np.flatnonzero(layout.level_counts(complete, visit) == 0)
        if absent.size:
            level = show(layout.coding.outcome.categories[absent[0]])
            when = show(layout.trial.visits[visit])
            raise FitError(
                f"{layout.describe(task)}, and there is separation: none without a gap has {level} at visit {when}. "
                f"{fix}"
            )

    indicators = layout.y[complete][:, earlier, None] == np.arange(1, layout.level_count)
    z = np.column_stack([x[complete], indicators.reshape(complete.sum(), -1)])
    y = layout.y[complete, task.visit].astype(int)
    margins = _ordinal_margins if ordinal else _nominal_margins
    if _is_separated(margins(z, y, layout.level_count)):
        raise FitError(
            f"{layout.describe(task)}, and there is separation: the predictors rule out a level for some of them, or "
            f"repeat each other. {fix}"
        )


def _nominal_margins(z: np.ndarray, y: np.ndarray, levels: int) -> np.ndarray:
    """Return rows that turn the parameters into the log odds of each donor's own level against each other level."""
    coding = np.eye(levels)[:, 1:]
    own_less_other = coding[y, None] - coding
    rows = own_less_other[..., None] * z[:, None, None]
    is_other = y[:, None] != np.arange(levels)
    return rows[is_other].reshape(is_other.sum(), -1)


def _ordinal_margins(z: np.ndarray, y: np.ndarray, levels: int) -> np.ndarray:
    """Return rows that turn the parameters into each donor's distance from the cuts above and below."""
    cuts = np.arange(levels - 1)
    slopes = z[:, 1:]  # the cuts do the constant's work
    upper = np.column_stack([y[:, None] == cuts, -slopes])
    lower = np.column_stack([y[:, None] - 1 == cuts, -slopes])
    return np.vstack([upper[y < levels - 1], -lower[y > 0]])


def _is_separated(margins: np.ndarray) -> bool:
    """Say whether the parameters can move in some direction that narrows no margin."""
    with one_import_at_a_time:
        from scipy.optimize import linprog  # slow to import

    if np.linalg.matrix_rank(margins) < margins.shape[1]:
        return True
    widest = linprog(-margins.sum(axis=0), A_ub=-margins, b_ub=np.zeros(len(margins)), bounds=(-1, 1))
    return bool(widest.success and -widest.fun > NO_GAIN)
