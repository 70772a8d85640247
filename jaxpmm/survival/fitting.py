"""The parameters of each imputation: draws from the posterior, or the estimates from bootstrap samples."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, UInt8, UInt32

from ..core.aliases import Labels
from ..errors import FitError
from ..inference.stratified import strata_of
from ..kernels import hazards
from ..kernels.arrays import Array
from ..kernels.hazards import Maximum, Pieces
from ..kernels.risk_sets import Sample, risk_sets
from ..models.bootstrap import until_sound
from ..runtime.compiling import compiled
from ..runtime.padding import classes
from ..runtime.placement import fetch, place
from ..runtime.seeds import generator, keys
from .arrays import COARSE, FINE, NO_MAXIMUM, row_count
from .design import HazardDesign

FLOATS_A_ROW = 40  # the working memory of a fit, for each row and for each column too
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


def floats_of(x: Float[np.ndarray, "P rows"]) -> int:
    columns, rows = x.shape
    return rows * (FLOATS_A_ROW + FLOATS_A_COLUMN * columns)


@compiled
def fit_hazards(problem: Problem, weights: jax.Array | None) -> Maximum:
    follow_up = problem.follow_up
    if not len(problem.x):  # there are only baseline hazards
        return Maximum(coef=problem.start, root=jnp.eye(0), loglik=jnp.zeros(()), converged=jnp.asarray(True))
    if isinstance(follow_up, Sample):
        sets = risk_sets(follow_up, weights)
        return hazards.cox(problem.x, sets, efron=True, start=problem.start, tolerance=problem.tolerance)
    counted = jnp.ones(problem.x.shape[1]) if weights is None else weights
    return hazards.maximise(
        lambda coef: hazards.profile_likelihood(coef, problem.x, follow_up, counted), problem.start, problem.tolerance
    )


@compiled
def refit_hazards(problem: Problem, weights: jax.Array) -> tuple[Array, Array]:
    found = jax.vmap(fit_hazards.function, (None, 0))(problem, weights.astype(float))
    return found.coef, found.converged


def estimate(design: HazardDesign) -> Maximum:
    """The fit to the observed data."""
    where = place(exact=True, single=True)
    x = design.x
    problem = Problem(follow_up=design.follow_up(), x=x, start=np.zeros(len(x)), tolerance=np.asarray(FINE))
    found = fetch(where.run(fit_hazards, where.share(problem), None))
    if not found.converged:
        raise FitError(f"The imputation model has no finite estimate. {NO_MAXIMUM}")
    return found


def posterior(design: HazardDesign, count: int, seed: int) -> Drawn:
    """The coefficients are normal about their estimate, with the inverse of the information as their covariance."""
    found = estimate(design)
    noise = generator(seed, "regression").standard_normal((count, len(found.coef)))
    return Drawn(coef=found.coef + noise @ found.root, key=keys(seed, "posterior", count), weights=None)


def _weights(design: HazardDesign, strata: Labels, count: int, rng: np.random.Generator) -> np.ndarray:
    """How often each row is drawn, when each arm and stratum is sampled with replacement to its own size."""
    trial = design.trial
    _, group = classes(trial.arm, strata_of(trial, strata).code)
    group = group[design.order]
    members = [np.flatnonzero(group == code) for code in pd.unique(group)]
    rows = np.concatenate(members)
    sizes = np.array([len(own) for own in members])
    first = (np.cumsum(sizes) - sizes).repeat(sizes)
    choices = sizes.repeat(sizes)
    weights = np.zeros((count, row_count(trial)), np.uint8)
    for sample in weights:
        picked = first + (rng.random(len(rows)) * choices).astype(int)
        sample[rows] = np.bincount(picked, minlength=len(rows))
    return weights


def bootstrap(design: HazardDesign, count: int, strata: Labels, seed: int) -> tuple[Drawn, int]:
    """`count` fits, and the number of samples that could not be fitted and were replaced."""
    x = design.x
    problem = Problem(follow_up=design.follow_up(), x=x, start=estimate(design).coef, tolerance=np.asarray(COARSE))
    where = place(exact=True)
    size = where.chunk(floats_of(x), total=count)
    rng = generator(seed, "resample")

    def refit(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coef, converged = where.map(refit_hazards, problem, weights, size, "Refitting")
        return np.asarray(coef), np.asarray(converged)

    coef, weights, failed = until_sound(
        lambda wanted: _weights(design, strata, wanted, rng),
        refit,
        count,
        advice=NO_MAXIMUM,
    )
    return Drawn(coef=coef, key=None, weights=weights), failed
