"""From each regression's donors to its predictors, as arrays."""

import numpy as np
from jaxtyping import Float, Int

from ..core import limits
from ..errors import FitError
from ..imputation.moves import FLOAT_BYTES
from ..kernels.sequential import Regressions
from ..models.normal.design import canonical_rotation, orthonormal
from ..runtime.padding import pad
from .family import Family
from .layout import Layout, Task, advice

NO_SPREAD = 1e-7  # the donors' SD along a direction of the standardised covariates, below which they do not vary
APART = 1e-5  # how far along such a direction a subject must be to differ from every donor
PADDING = -1  # in place of an earlier visit


def build_regressions(family: Family, layout: Layout, tasks: list[Task]) -> Regressions:
    """Build the regressions on all the subjects, with no padding of them."""
    covariates = [_covariates(family, layout, task) for task in tasks]
    histories = [_history(family, layout, task) for task in tasks]
    for task, x, history in zip(tasks, covariates, histories):
        earlier = np.unique(history[:, 0])
        _check_count(family, layout, task, terms=x.shape[1] + len(earlier))
        family.check_regression(layout, task, x, earlier)

    width = max(x.shape[1] for x in covariates)
    depth = max(len(history) for history in histories)
    limits.check_held(FLOAT_BYTES * len(tasks) * len(layout.y) * width, "The regressions", "Use fewer predictors.")
    padded = np.stack([pad(history, depth, PADDING) for history in histories])
    return Regressions(
        x=np.stack([pad(x.T, width).T for x in covariates]),
        donor=np.array([task.donors for task in tasks], float),
        visit=np.array([task.visit for task in tasks]),
        earlier=padded[..., 0],
        level=padded[..., 1] if family.categorical else None,
    )


def task_predictors(layout: Layout, task: Task) -> Float[np.ndarray, "subjects columns"]:
    """Return a regression's predictors other than its earlier outcomes, as they were measured."""
    x = layout.predictors.at(task.visit, task.arm)[layout.order]
    return x if task.extra is None else np.column_stack([x, task.extra])


def donor_spreads(basis: np.ndarray, is_donor: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the columns centred over the donors, and the donors' SDs along their principal axes, and those axes."""
    centred = basis - basis[is_donor].mean(axis=0)
    _, spreads, axes = np.linalg.svd(centred[is_donor] / np.sqrt(is_donor.sum()), full_matrices=False)
    return centred, spreads, axes


def _covariates(family: Family, layout: Layout, task: Task) -> Float[np.ndarray, "subjects columns"]:
    """Return a constant, and then columns that are centred and orthonormal over the donors."""
    x = task_predictors(layout, task)
    used = task.donors | task.recipients
    is_donor = task.donors[used]
    basis = orthonormal(x[used])[0]
    _check_count(family, layout, task, terms=basis.shape[1])

    centred, spreads, axes = donor_spreads(basis, is_donor)
    rank = basis.shape[1] - 1  # centring has taken out the constant
    if rank and spreads[rank - 1] < NO_SPREAD:
        unlike = np.zeros(len(x), bool)
        unlike[layout.order[used]] = np.linalg.norm(centred @ axes[spreads < NO_SPREAD].T, axis=1) > APART
        raise FitError(
            f"{layout.describe(task)}, and none shares the arm or covariates of subject {layout.trial.named(unlike)}. "
            f"{advice(layout, task)}"
        )

    columns = np.zeros((len(x), rank))
    columns[used] = centred @ axes[:rank].T / spreads[:rank]
    if rank:
        columns = columns @ canonical_rotation(columns, np.eye(rank)[:, None])
    return np.column_stack([used, columns])


def _history(family: Family, layout: Layout, task: Task) -> Int[np.ndarray, "columns 2"]:
    """Return the visit and level of each column of earlier outcomes."""
    depth = layout.terms.history if task.history else 0
    first = 0 if depth is None else max(task.visit - depth, 0)
    columns = [
        (visit, level) for visit in range(first, task.visit) for level in family.history_levels(layout, task, visit)
    ]
    return np.array(columns, int).reshape(-1, 2)


def _check_count(family: Family, layout: Layout, task: Task, terms: int) -> None:
    fewest = family.fewest_donors(layout, task, terms)
    if task.donors.sum() < fewest:
        needs_more_to_match = fewest > terms + 1 and task.donors.sum() > terms
        fix = advice(layout, task, "lower matches=") if needs_more_to_match else advice(layout, task)
        raise FitError(f"{layout.describe(task)}, and the regression needs at least {fewest}. {fix}")
