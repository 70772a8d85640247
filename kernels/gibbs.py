"""One sweep of the blocked Gibbs sampler for y_i ~ N(X_i b, S_g), with a flat prior on b and S inverse Wishart.

Only intermittent gaps are augmented. Data that are then monotone enter through J cross-products per group.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int, PRNGKeyArray

from .arrays import Array
from .conditional import Gaps, draw_gaps, spread_cells
from .likelihood import residual_map
from .linalg import cholesky, restrict, solve_lower, take
from .random import chi_square, normal


class GapData(NamedTuple):
    gaps: Gaps
    rows: Float[Array, "n K+J"]  # (w_i, y_i) of the subjects with gaps, zero where missing
    visit: Int[Array, " c"]
    segment: Int[Array, " c"]  # each cell's (group, last visit, visit), flattened; out of range for padding


class Monotone(NamedTuple):
    basis: Float[Array, "K J P"]
    cross: Float[Array, "G J K+J K+J"]  # of the rows (w_i, y_i) that reach each visit, zero in the gaps
    df: Float[Array, "G J"]  # prior df - J + j + subjects who reach visit j, for j = 1..J
    prior_scale: Float[Array, "G J J"]
    gap_data: GapData | None


class Parameters(NamedTuple):
    coef: Float[Array, "*draws P"]
    root: Float[Array, "*draws G J J"]  # U = chol(S)^-1


def augment(data: Monotone, gap_data: GapData, state: Parameters, noise: Float[Array, " c"]) -> Array:
    """The cross-products with the gaps drawn from their conditional normal."""
    gaps, rows, visit, segment = gap_data
    groups, visits, width, _ = data.cross.shape
    k = width - visits
    mean = rows[:, :k] @ (data.basis @ state.coef)
    residual = jnp.where(gaps.index < noise.size, 0, rows[:, k:] - mean)
    values = take(mean.ravel(), gaps.row * visits + visit) + draw_gaps(state.root, gaps, residual, noise)
    # (z + x)(z + x)' - z z' = D + D' with D = x (z + x/2)', and x is zero outside the gaps.
    halfway = rows + jnp.pad(spread_cells(values, gaps.index) / 2, ((0, 0), (k, 0)))
    change = jax.ops.segment_sum(values[:, None] * take(halfway, gaps.row), segment, groups * visits * visits)
    reaches = jnp.triu(jnp.ones((visits, visits), values.dtype))
    change = jnp.einsum("jl,glvd->gjvd", reaches, change.reshape(groups, visits, visits, width))
    change = jnp.pad(change, ((0, 0), (0, 0), (k, 0), (0, 0)))
    return data.cross + change + change.mT


def draw_root(data: Monotone, cross: Array, coef: Array, noise: Array, chi2: Array) -> Float[Array, "G J J"]:
    """Row j of U is (z_1, ..., z_{j-1}, sqrt(chi2_j)) L_j^-1, where L_j L_j' = prior scale + residual cross-product."""
    t = residual_map(data.basis, coef)
    leading = jnp.tril(jnp.ones(noise.shape[1:], bool))
    scatter = restrict(jnp.einsum("da,gjde,eb->gjab", t, cross, t) + data.prior_scale[:, None], leading)
    z = jnp.tril(noise, -1) + jnp.sqrt(chi2)[:, :, None] * jnp.eye(noise.shape[1], dtype=noise.dtype)
    return solve_lower(cholesky(scatter), z, transpose=True)


def draw_coef(data: Monotone, cross: Array, root: Array, noise: Float[Array, " P"]) -> Float[Array, " P"]:
    """b ~ N((X' V X)^-1 X' V y, (X' V X)^-1): row j of U whitens visit j of everyone who reaches it."""
    k = data.basis.shape[0]
    design = jnp.einsum("gja,kax->gjkx", root, data.basis)
    precision = jnp.einsum("gjkx,gjky->xy", design, jnp.einsum("gjkl,gjlx->gjkx", data.cross[..., :k, :k], design))
    score = jnp.einsum("gjkx,gjk->x", design, jnp.sum(cross[..., :k, k:] * root[:, :, None, :], -1))
    lower = cholesky(precision)
    return solve_lower(lower, solve_lower(lower, score) + noise, transpose=True)


def sweep(key: PRNGKeyArray, data: Monotone, state: Parameters) -> Parameters:
    """Gaps given (b, U), then U given b, then b given U."""
    normal_key, chi_key = jax.random.split(key)
    terms, fixed = state.coef.size, state.coef.size + state.root.size
    cells = 0 if data.gap_data is None else data.gap_data.visit.size
    z = normal(normal_key, fixed + cells, state.coef.dtype)
    cross = data.cross if data.gap_data is None else augment(data, data.gap_data, state, z[fixed:])
    chi2 = chi_square(chi_key, data.df)
    root = draw_root(data, cross, state.coef, z[terms:fixed].reshape(state.root.shape), chi2)
    return Parameters(draw_coef(data, cross, root, z[:terms]), root)
