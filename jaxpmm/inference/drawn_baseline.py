"""ANCOVA where missing baselines are drawn, so that each completed data set has a design of its own."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from ..data.trial import Trial
from ..errors import SpecificationError, show
from ..imputation.imputations import Imputations
from ..imputation.moves import Moves
from ..kernels import drawn_baseline as kernel
from ..models.formula.matrix import ModelMatrix
from ..models.formula.terms import Covariates
from ..models.visits import Timepoint
from ..results.lsmeans import LsmeanRows
from ..runtime.compiling import compiled
from ..runtime.padding import bucket, pad
from .linear import MODEL, Fits

LEVERAGE_POWER = {"hc0": 0.0, "hc1": 0.0, "hc2": 1.0, "hc3": 2.0}
ARRAYS = 4  # how many of each size are alive at once, for the estimate of working memory


Adjusting: TypeAlias = Callable[[Trial], Covariates]  # an ANCOVA's terms, for a trial with any baselines


def reads_missing_baseline(trial: Trial, adjusting: Adjusting, change: bool) -> bool:
    if trial.baseline is None or not np.isnan(trial.baseline).any():
        return False
    return change or adjusting(trial).matrix.uses("baseline")


def _refusal(trial: Trial, what: str) -> SpecificationError:
    return SpecificationError(
        f"The baseline is drawn for subject {trial.named(np.isnan(np.asarray(trial.baseline)))}, and {what} cannot "
        f"take a drawn one. Give the trial fill=[{show(trial.roles.baseline)}] for the mean over all arms."
    )


def stand_in(trial: Trial, adjusting: Adjusting, weights: str) -> Trial:
    """Return the trial with the mean for each missing baseline, on which an ANCOVA's usual checks can be made.

    It first refuses a design that is not linear in each subject's own baseline, or that changes with the visit.
    """
    baseline = np.asarray(trial.baseline)
    filled = _with_baselines(trial, np.where(np.isnan(baseline), np.nanmean(baseline), baseline))
    adjusted = adjusting(filled)
    # A function of the baseline gives itself away by changing with it. Far-off values cross any cut point.
    spread = np.nanmax(baseline) - np.nanmin(baseline)
    for far in (np.nanmin(baseline) - spread, np.nanmax(baseline) + spread):
        other = adjusting(_with_baselines(trial, np.where(np.isnan(baseline), far, baseline)))
        for covariate, moved in zip(adjusted.matrix.variables, other.matrix.variables):
            if covariate.role != "baseline" and not np.array_equal(covariate.values, moved.values, equal_nan=True):
                raise _refusal(trial, f"the term {covariate.name!r}")
    if adjusted.by_visit:
        raise _refusal(trial, "an ANCOVA with a covariate that changes with the visit")
    if weights == "proportional" and _crosses_baseline_with_factor(adjusted.matrix):
        raise _refusal(trial, "weights='proportional', with the baseline crossed with a factor,")
    return filled


def _crosses_baseline_with_factor(matrix: ModelMatrix) -> bool:
    return any(
        any(part.variable.role == "baseline" for part in column)
        and any(part.variable.role is None and part.level is not None for part in column)
        for column in matrix.columns
    )


def _with_baselines(trial: Trial, baselines: Float[np.ndarray, " subjects"]) -> Trial:
    table = trial.table.copy()
    table[trial.roles.baseline] = baselines[trial.row_subject]
    return dataclasses.replace(trial, table=table, baseline=baselines)


@compiled
def analyse_chunk(
    shared: tuple[kernel.Moving, jax.Array | None], values: jax.Array, weights: jax.Array | None
) -> tuple[jax.Array, jax.Array | None]:
    """Return the LS means, and their covariances unless the subjects are resampled."""
    design, power = shared
    if weights is not None:
        return jax.vmap(kernel.fit, (None, 0, 0))(design, values, weights).lsmeans, None
    fits = jax.vmap(kernel.fit, (None, 0, None))(design, values, design.present)
    return fits.lsmeans, jax.vmap(kernel.covariance, (0, None))(fits, power)


def drawn_fits(
    imputed: Imputations,
    moves: Moves,
    *,
    adjusting: Adjusting,
    points: Sequence[Timepoint],
    rows: LsmeanRows,
    change: bool,
    weights: str,
    vcov: str,
) -> tuple[Fits, int]:
    """Return every data set's ANCOVA at each of the `points`, and the residual degrees of freedom."""
    trial = imputed.trial
    drawn = imputed.drawn_baselines
    assert drawn is not None
    baseline = drawn.among_observed(trial, drawn.centre)
    baseline_cell = np.full(len(baseline), imputed.cells)
    baseline_cell[drawn.rows] = drawn.cells

    # The design is linear in the baseline, so two values of it give the slopes exactly.
    centred = Rows.of(adjusting(_with_baselines(trial, baseline)), weights)
    moved = Rows.of(adjusting(_with_baselines(trial, baseline + imputed.scale)), weights)
    to_orthonormal = np.linalg.inv(np.linalg.qr(centred.z, mode="r"))

    outcomes, cell = imputed.grid()
    of_visits = np.stack([point.weights for point in points])
    used = of_visits.any(axis=0)
    of_baseline = -of_visits.sum(axis=1) * change
    y = outcomes[:, used] @ of_visits[:, used].T + np.outer(baseline, of_baseline)
    mean = y.mean(axis=0)  # it comes off first, which keeps the digits of an outcome far from zero

    subjects, columns = centred.z.shape
    size = bucket(subjects)
    design = kernel.Moving(
        baseline_cell=pad(baseline_cell, size, imputed.cells),
        present=pad(np.ones(subjects), size),
        z=pad(centred.z @ to_orthonormal, size),
        z_slope=pad((moved.z - centred.z) @ to_orthonormal, size),
        lsmeans=pad(centred.lsmeans @ to_orthonormal, size),
        lsmeans_slope=pad((moved.lsmeans - centred.lsmeans) @ to_orthonormal, size),
        shares=pad(centred.shares, size),
        cell=pad(cell[:, used], size, imputed.cells),
        of_visits=of_visits[:, used].T,
        y=pad((y - mean) / imputed.scale, size),
        y_slope=of_baseline,
    )
    power = None if vcov == MODEL else np.asarray(LEVERAGE_POWER[vcov])
    workspace = ARRAYS * (design.z.size + design.cell.size + design.shares.size * len(points))
    fits, covariance = imputed.map(analyse_chunk, (design, power), moves, workspace)

    df = subjects - columns
    factor = {MODEL: 1 / df, "hc1": subjects / df}.get(vcov, 1.0)
    means = mean[:, None] + imputed.scale * np.asarray(fits, float).mT
    estimates = (means @ rows.weights.T).reshape(len(means), -1)
    if covariance is None:
        return Fits(lsmeans=means, estimates=estimates, variances=None, covariance=None), df
    covariances = factor * imputed.scale**2 * np.asarray(covariance, float)
    variances = np.sum(rows.weights @ covariances * rows.weights, axis=-1).reshape(estimates.shape)
    return Fits(lsmeans=means, estimates=estimates, variances=variances, covariance=covariances.mean(axis=0)), df


class Rows(NamedTuple):
    """A design, which is the same at every visit, with the rows and shares that `Regression` describes."""

    z: Float[np.ndarray, "subjects columns"]
    lsmeans: Float[np.ndarray, "subjects means columns"]
    shares: Float[np.ndarray, "subjects means"]

    @classmethod
    def of(cls, adjusted: Covariates, weights: str) -> "Rows":
        matrix = adjusted.matrix
        arms = len(adjusted.trial.arms)
        if adjusted.subgroups is None:
            lsmeans = np.stack([matrix.lsmean_rows(0, arm, weights) for arm in range(arms)], axis=1)
            shares = np.ones(lsmeans.shape[:2])
        else:
            lsmeans, shares = adjusted.subgroups.lsmean_rows(matrix, 0, arms, weights)
        return cls(z=matrix.at(0), lsmeans=lsmeans, shares=shares)
