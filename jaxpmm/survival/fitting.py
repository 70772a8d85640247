"""The parameters of each imputation: draws from the posterior, or the estimates from bootstrap samples."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, UInt8, UInt32

from ..errors import FitError
from ..kernels import hazards
from ..kernels.arrays import Array
from ..kernels.hazards import Maximum, Pieces
from ..kernels.risk_sets import Sample, risk_sets
from ..kernels.separation import Levels
from ..runtime.compiling import compiled
from ..runtime.placement import fetch, place
from ..runtime.seeds import generator, keys
from .arrays import COARSE, FINE, NO_MAXIMUM, row_count
from .design import HazardDesign

FLOATS_A_ROW = 24  # the working memory of a fit, for each row and for each column too
FLOATS_A_COLUMN = 8


class Drawn(NamedTuple):
    """The baseline hazard is not held. The imputer makes it again, from the key or the weights."""

    coef: Float[Array, "M P"]
    key: UInt32[Array, "M 2"] | None  # of a posterior draw's baseline hazard
    weights: UInt8[Array, "M rows"] | None  # a bootstrap sample's, with the subjects in the design's order


class Problem(NamedTuple):
    follow_up: Sample | Pieces
    x: Float[Array, "P rows"]
    start: Float[Array, " P"]
    tolerance: Float[Array, ""]
    levels: Levels | None


def workspace_of(x: Float[np.ndarray, "P rows"]) -> int:
    columns, rows = x.shape
    return rows * (FLOATS_A_ROW + FLOATS_A_COLUMN * columns)


def limit_of(levels: Levels | None, follow_up: Sample | Pieces, weights: Array | None) -> hazards.Limit:
    """Find the levels that have no event in the observed data, or in a resample of them."""
    event = ~jnp.signbit(follow_up.follow_up) if isinstance(follow_up, Sample) else follow_up.event.sum(0)
    return hazards.limit_of(levels, event, weights)


@compiled
def fit_hazards(problem: Problem, weights: jax.Array | None) -> Maximum:
    follow_up = problem.follow_up
    limit = limit_of(problem.levels, follow_up, weights)
    if not len(problem.x):  # there are only baseline hazards
        zero = jnp.zeros(())
        return Maximum(coef=problem.start, root=jnp.eye(0), loglik=zero, converged=jnp.asarray(True), apart=limit.apart)
    if isinstance(follow_up, Sample):
        sets = risk_sets(follow_up, weights)
        return hazards.cox(problem.x, sets, efron=True, start=problem.start, tolerance=problem.tolerance, limit=limit)
    counted = limit.kept if weights is None else limit.kept * weights
    return hazards.maximise(
        lambda coef: hazards.profile_likelihood(coef, problem.x, follow_up, counted),
        problem.start,
        problem.tolerance,
        limit,
    )


@compiled
def refit_hazards(problem: Problem, weights: jax.Array) -> tuple[Array, Array]:
    fit = jax.vmap(fit_hazards.function, (None, 0))(problem, weights.astype(float))
    return fit.coef, fit.converged


class HazardEstimate(NamedTuple):
    design: HazardDesign
    fit: Maximum


def estimate(design: HazardDesign) -> HazardEstimate:
    """Fit the model to the observed data."""
    placement = place(exact=True, single=True)
    x = design.x
    problem = Problem(
        follow_up=design.follow_up(), x=x, start=np.zeros(len(x)), tolerance=np.asarray(FINE), levels=design.levels
    )
    fit = fetch(placement.run(fit_hazards, placement.share(problem), None))
    if not fit.converged:
        raise FitError(f"The imputation model has no finite estimate. {NO_MAXIMUM}")
    return HazardEstimate(design, fit)


def posterior(fit: Maximum, count: int, seed: int) -> Drawn:
    """Draw normal coefficients about their estimate, with the inverse of the information as their covariance."""
    noise = generator(seed, "regression").standard_normal((count, len(fit.coef)))
    return Drawn(coef=fit.coef + noise @ fit.root, key=keys(seed, "posterior", count), weights=None)


def in_rows(design: HazardDesign, weights: UInt8[np.ndarray, "M subjects"]) -> UInt8[np.ndarray, "M rows"]:
    """Put each resample's weights in the design's order, and pad them."""
    return np.pad(weights[:, design.order], ((0, 0), (0, row_count(design.trial) - len(design.order))))


def refit(estimate: HazardEstimate, weights: UInt8[np.ndarray, "M subjects"]) -> tuple[Drawn, np.ndarray]:
    """Fit each resample, and say which of the fits converged."""
    design = estimate.design
    x = design.x
    problem = Problem(
        follow_up=design.follow_up(), x=x, start=estimate.fit.coef, tolerance=np.asarray(COARSE), levels=design.levels
    )
    rows = in_rows(design, weights)
    placement = place(exact=True)
    size = placement.chunk(workspace_of(x), total=len(rows))
    coef, converged = placement.map(refit_hazards, problem, rows, size, "Refitting")
    # A resample that has nobody at a level says nothing of its hazard.
    absent = design.separable.without(weights) & ~design.apart
    return Drawn(coef=np.asarray(coef), key=None, weights=rows), np.asarray(converged) & ~absent.any(1)
