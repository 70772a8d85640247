"""Least squares on one completed data set, with the design factored beforehand as Z = Q R.

A fixed fit has been taken off the outcome, so no large terms cancel.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from .arrays import Array
from .conditional import spread_cells
from .linalg import cholesky, solve

RIDGE = 1e-11
MOST_RIDGE_SHARE = 1e-6  # an LS mean that leans on the ridge by more than this is not estimable


class Cells(NamedTuple):
    """The imputed cells in some subjects' weighted sums over visits. A single visit has the weight one."""

    number: Int[Array, "J n"]  # the number of cells where the outcome is observed, and for padding
    weights: Float[Array, " J"]


class Factored(NamedTuple):
    """One visit's ANCOVA, with the observed outcomes summed already."""

    cells: Cells  # of the c subjects who have any
    offset: Float[Array, " c"]  # what the fixed fit gives them
    q: Float[Array, "c q"]  # their rows of Q
    observed_projection: Float[Array, " q"]  # Q' y and y' y over the outcomes observed
    observed_square: Float[Array, ""]
    lsmeans: Float[Array, "A q"]  # from Q' y to the LS means


class Rows(NamedTuple):
    """One visit's ANCOVA with a row for every subject, so that subjects can be weighted."""

    cells: Cells
    known: Float[Array, " N"]  # the outcome is this plus the cell's value
    q: Float[Array, "N q"]
    lsmeans: Float[Array, "N A q"]  # averaged over subjects, from the coefficients of Q to the LS means
    fixed: Float[Array, "N A"]  # averaged over subjects, the LS means of the fixed fit
    shares: Float[Array, "N A"]  # how much each subject counts in those averages; zero outside an LS mean's subgroup


class Sandwich(NamedTuple):
    """One visit's ANCOVA with a row for every subject, so that each has a variance of their own."""

    cells: Cells
    known: Float[Array, " N"]  # the outcome is this plus the cell's value
    q: Float[Array, "N q"]
    lsmeans: Float[Array, "A q"]  # from Q' y to the LS means
    inflation: Float[Array, " N"]  # w, which multiplies a squared residual


def summed(cells: Cells, values: Float[Array, " cells"]) -> Float[jax.Array, " n"]:
    """Compute each subject's sum_j weight_j value_j, over the visits that are imputed."""
    return jnp.sum(cells.weights[:, None] * spread_cells(values, cells.number), axis=0)


def ancova(design: Factored, values: Float[Array, " cells"]) -> tuple[Float[Array, " A"], Float[Array, ""]]:
    """Compute LS means L Q' y, and the residual sum of squares y' y - |Q' y|^2."""
    y = summed(design.cells, values) - design.offset
    projection = design.observed_projection + y @ design.q
    lsmeans = design.lsmeans @ projection
    rss = design.observed_square + y @ y - projection @ projection
    return lsmeans, rss


def influence(design: Rows, weight: Float[Array, " N"]) -> Float[jax.Array, "A N"]:
    """Compute H = L (Q' W Q)^-1 Q' W, so that the LS means are H y. NaN where the weights leave one not estimable.

    The ridge lets a resample lose a covariate level that its LS means do not need.
    """
    gram = design.q.T @ (weight[:, None] * design.q)
    lower = cholesky(gram + RIDGE * jnp.eye(len(gram), dtype=gram.dtype))
    rows = jnp.tensordot(weight, design.lsmeans, 1) / (weight @ design.shares)[:, None]
    solved = solve(jnp.broadcast_to(lower, (len(rows), *lower.shape)), rows)
    estimable = RIDGE * jnp.abs(solved).max() < MOST_RIDGE_SHARE * jnp.abs(rows).max()
    return jnp.where(estimable, solved @ design.q.T * weight, jnp.nan)


def weighted_ancova(design: Rows, values: Float[Array, " cells"], weight: Float[Array, " N"]) -> Float[jax.Array, " A"]:
    """Compute the LS means of a resample."""
    y = design.known + summed(design.cells, values)
    return influence(design, weight) @ y + weight @ design.fixed / (weight @ design.shares)


def line(
    design: Factored, term: Float[Array, " A"], values: Float[Array, " cells"], slopes: Float[Array, "K c"]
) -> tuple[Float[jax.Array, " K+1"], Float[jax.Array, " K+1"], Float[Array, "K K"]]:
    """With the visit's cells at y + d' slopes, compute the coefficients in (1, d) of the estimate of `term`, and the
    first row and the rest of those of the residual sum of squares."""
    y = summed(design.cells, values) - design.offset
    projection = design.observed_projection + y @ design.q
    projected = slopes @ design.q
    row = term @ design.lsmeans
    rss = design.observed_square + y @ y - projection @ projection
    return (
        jnp.append(projection @ row, projected @ row),
        jnp.append(rss, slopes @ y - projected @ projection),
        slopes @ slopes.T - projected @ projected.T,
    )


def weighted_line(
    design: Rows,
    term: Float[Array, " A"],
    values: Float[Array, " cells"],
    slopes: Float[Array, "K N"],
    weight: Float[Array, " N"],
) -> Float[jax.Array, " K+1"]:
    """Compute the coefficients in (1, d) of a resample's estimate of `term`."""
    return jnp.append(term @ weighted_ancova(design, values, weight), slopes @ (term @ influence(design, weight)))


def loadings(design: Sandwich, terms: Float[Array, "*R A"]) -> Float[Array, "*R N"]:
    """Compute a_i^2 w_i, where a term's estimate is sum_i a_i y_i."""
    return (terms @ design.lsmeans @ design.q.T) ** 2 * design.inflation


def robust_ancova(
    design: Sandwich, terms: Float[Array, "R A"], values: Float[Array, " cells"]
) -> tuple[Float[Array, " A"], Float[Array, " R"], Float[Array, " N"]]:
    """Compute LS means L Q' y, each term's variance sum_i a_i^2 w_i e_i^2, and the squares of e = y - Q Q' y."""
    y = design.known + summed(design.cells, values)
    projection = y @ design.q
    squares = (y - design.q @ projection) ** 2
    return design.lsmeans @ projection, loadings(design, terms) @ squares, squares


def robust_line(
    design: Sandwich, term: Float[Array, " A"], values: Float[Array, " cells"], slopes: Float[Array, "K N"]
) -> tuple[Float[jax.Array, " K+1"], Float[jax.Array, " K+1"], Float[Array, "K K"]]:
    """Do as `line` does, for the variance sum_i a_i^2 w_i e_i^2.

    The residuals are linear in d, so that is quadratic.
    """
    y = design.known + summed(design.cells, values)
    projection = y @ design.q
    projected = slopes @ design.q
    residual = y - design.q @ projection
    residual_slopes = slopes - projected @ design.q.T
    loading = loadings(design, term)
    row = term @ design.lsmeans
    return (
        jnp.append(projection @ row, projected @ row),
        jnp.append(loading @ residual**2, residual_slopes @ (loading * residual)),
        (residual_slopes * loading) @ residual_slopes.T,
    )
