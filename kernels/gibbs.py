"""One sweep of the blocked Gibbs sampler for y_i ~ N(X_i b, S_g), with a flat prior on b and S inverse Wishart.

Only intermittent gaps are augmented. Data that are then monotone enter through J cross-products per group.
A subject's row is K features and J outcomes, so it has D = K + J columns.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float, Int

from .arrays import Array
from .conditional import Gaps, draw_gaps, gap_precisions
from .linalg import cholesky, contract, draw_small, joined, solve_lower, take
from .random import Bits, normal, try_chi

FEW_GAPS = 64  # too few to pay for a loop over the columns


class GapData(NamedTuple):
    gaps: Gaps
    rows: Float[Array, "n D"]  # (w_i, y_i) of the subjects with gaps, zero where missing
    member: Int[Array, "L J c"]  # those with a gap at each visit, in c teams of L who share a group and a last visit
    reaches: Float[Array, "J G*J c"]  # whether a team is in each group and reaches each visit


class Parameters(NamedTuple):
    coef: Float[Array, "*draws P"]
    root: Float[Array, "*draws G J J"]  # U = chol(S)^-1


class Monotone(NamedTuple):
    basis: Float[Array, "K J P"]
    cross: Float[Array, "G J D D"]  # of the rows (w_i, y_i) that reach each visit, zero in the gaps
    df: Float[Array, "G J"]  # prior df - J + j + subjects who reach visit j, for j = 1..J
    prior_scale: Float[Array, "G J J"]
    gap_data: GapData | None
    by_pair: Float[Array, "pairs P P"] | None = None  # what each of `root_pairs` adds to X' V X, if that is the quicker

    @property
    def workspace_per_chain(self) -> int:
        """An estimate of one chain's working memory."""
        cross_products = 8 * self.cross.size
        if self.gap_data is None:
            return cross_products
        gaps = self.gap_data.gaps
        filled_rows = 2 * gaps.slots * self.gap_data.rows.shape[1]
        team_sums = 2 * self.gap_data.member.size
        return cross_products + gaps.workspace + filled_rows + team_sums

    def sweep(self, key_data: Bits, state: Parameters) -> Parameters:
        return sweep(key_data, self, state)


class Variates(NamedTuple):
    coef: Float[Array, "P B"]
    root: Float[Array, "J G J B"]
    chi: Float[Array, "G J B"]  # the square root of a chi-square; NaN where none was accepted
    gaps: Float[Array, "slots B"]


def augment(
    data: Monotone, gap_data: GapData, state: Parameters, noise: Float[Array, "slots B"]
) -> Float[Array, "J D G J B"]:
    """Compute the outcomes' rows of each chain's cross-products, with the gaps drawn from their conditional normal."""
    gaps = gap_data.gaps
    precision = gap_precisions(state.root.transpose(2, 3, 1, 0), gaps)
    # With z a subject's row, the gaps' outcomes have mean -P_gg^-1 (P T' z)_g, where T' z = y - X b.
    mean = (data.basis @ state.coef.T).swapaxes(0, 1)
    weights = joined([-contract(mean[:, :, None], precision[:, None]), precision])
    return filled_cross(data, gap_data, draw_gaps(precision, gaps, weights, gap_data.rows.T[..., None], noise))


def filled_cross(data: Monotone, gap_data: GapData, x: Float[Array, "slots B"]) -> Float[Array, "J D G J B"]:
    """Compute the outcomes' rows of each chain's cross-products with x in the gaps. The last row of x is zero."""
    gaps = gap_data.gaps
    rows = gap_data.rows
    member = gap_data.member
    groups, visits, width, _ = data.cross.shape
    k = width - visits
    # (z + x)(z + x)' - z z' = D + D' with D = x (z + x/2)', and x is zero outside the gaps.
    slots = jnp.pad(gaps.slot, ((k, 0), (0, 0)), constant_values=gaps.slots)
    own = gaps.slot[jnp.arange(visits)[:, None], member]

    def column(of: tuple[Array, Array]) -> Float[Array, "J group_visits B"]:
        z, slot = (take(part, member) for part in of)
        return gap_data.reaches @ sum(take(x, a) * (b[..., None] + take(x, c) / 2) for a, b, c in zip(own, z, slot))

    change = jax.lax.map(column, (rows.T, slots), batch_size=width if member.size <= FEW_GAPS else None)
    change = change.swapaxes(0, 1).reshape(visits, width, groups, visits, -1)
    return outcome_rows(data) + change + jnp.pad(change[:, k:].swapaxes(0, 1), ((0, 0), (k, 0), *[(0, 0)] * 3))


def outcome_rows(data: Monotone) -> Float[Array, "J D G J 1"]:
    return data.cross[:, :, len(data.basis) :].transpose(2, 3, 0, 1)[..., None]


def draw_root(
    data: Monotone,
    cross: Float[Array, "J D G J #B"],
    coef: Float[Array, "P B"],
    noise: Float[Array, "J G J B"],
    chi: Float[Array, "G J B"],
) -> Float[jax.Array, "J G J B"]:
    """Draw U. Row j of U is (z_1, ..., z_{j-1}, chi_j) L_j^-1, where L_j L_j' = prior scale + residual cross-product.

    The result has U's columns first.
    """
    k, visits, _ = data.basis.shape
    mean = (data.basis @ coef)[:, :, None, None]
    features = data.cross[:, :, :k, :k].transpose(2, 3, 0, 1)[..., None]
    half = cross[:, :k].swapaxes(0, 1) - contract(features[:, :, None], mean[:, None]) / 2
    mixed = contract(mean[:, :, None], half[:, None])
    scatter = cross[:, k:] - mixed - mixed.swapaxes(0, 1) + data.prior_scale.transpose(1, 2, 0)[..., None, None]
    column = np.arange(visits)[:, None, None, None]
    row = np.arange(visits)[:, None]
    scatter = jnp.where(
        (column <= row)[:, None] & (column <= row), scatter, np.eye(visits, dtype=bool)[..., None, None, None]
    )
    return draw_small(scatter, None, jnp.where(column == row, chi, noise * (column < row)))


def root_pairs(groups: int, visits: int) -> tuple[np.ndarray, ...]:
    """Compute the indices g, j, a and b of every product U_g[j, a] U_g[j, b] with b <= a <= j."""
    g, j, a, b = np.indices((groups, visits, visits, visits)).reshape(4, -1)
    return tuple(index[(b <= a) & (a <= j)] for index in (g, j, a, b))


def normal_equations(
    data: Monotone, cross: Float[Array, "J D G J #B"], root: Float[Array, "J G J B"]
) -> tuple[Float[jax.Array, "B P P"], Float[Array, "B P"]]:
    """Compute X' V X and X' V y: row j of U whitens visit j of everyone who reaches it."""
    k, visits, terms = data.basis.shape
    basis = data.basis.reshape(-1, terms)
    rows = root.reshape(visits, -1, root.shape[3]).swapaxes(0, 1)
    if data.by_pair is None:
        inner = jnp.tensordot(data.cross[:, :, :k, :k].reshape(-1, k, k), rows[:, :, None] * rows[:, None], (0, 0))
        half = jnp.tensordot(inner.transpose(4, 0, 2, 1, 3).reshape(-1, len(basis), len(basis)), basis, 1)
        information = jnp.tensordot(half, basis, (1, 0))
    else:
        groups = len(data.cross)
        g, j, a, b = root_pairs(groups, visits)
        elements = root.reshape(-1, root.shape[3])
        first, second = (take(elements, (column * groups + g) * visits + j) for column in (a, b))
        information = jnp.tensordot(first * second, data.by_pair, (0, 0))
    whitened = contract(cross[:, :k], root[:, None]).reshape(k, *rows[:, 0].shape).swapaxes(0, 1)
    score = contract(whitened[:, :, None], rows[:, None]).reshape(len(basis), -1).T @ basis
    return information, score


def draw_coef(
    data: Monotone, cross: Float[Array, "J D G J #B"], root: Float[Array, "J G J B"], noise: Float[Array, "P B"]
) -> Float[jax.Array, "P B"]:
    """Draw b ~ N((X' V X)^-1 X' V y, (X' V X)^-1)."""
    information, score = normal_equations(data, cross, root)
    # With the score as one more row and column, the last row of the factor is L^-1 score, which spares a solve.
    # The corner need only keep the matrix positive definite.
    border = jnp.pad(score, ((0, 0), (0, 1)), constant_values=jnp.finfo(score.dtype).max / 4)
    last = np.arange(border.shape[1]) == score.shape[1]
    inside = jnp.pad(information, ((0, 0), (0, 1), (0, 1)))
    factor = cholesky(jnp.where(last[:, None], border[:, None], jnp.where(last, border[:, :, None], inside)))
    return solve_lower(factor[:, :-1, :-1], factor[:, -1, :-1] + noise.T, transpose=True).T


def variates(key_data: Bits, data: Monotone, terms: int, dtype: DTypeLike) -> Variates:
    """Compute one sweep's random numbers, for a model with this many coefficients."""
    groups, visits = data.df.shape
    fixed = terms + groups * visits**2
    z = normal(key_data, fixed + (0 if data.gap_data is None else data.gap_data.gaps.slots), dtype)
    return Variates(
        coef=z[:terms],
        root=z[terms:fixed].reshape(visits, groups, visits, -1),
        chi=try_chi(key_data, data.df),
        gaps=z[fixed:],
    )


def next_root(
    data: Monotone,
    cross: Float[Array, "J D G J #B"],
    coef: Float[Array, "P B"],
    noise: Variates,
    root: Float[Array, "B G J J"],
) -> Float[jax.Array, "J G J B"]:
    """Do as `draw_root` does, but a row of U keeps its value in the rare sweep that has no chi-square for it.

    The rows are independent given the rest, and whether a chi-square is accepted does not depend on the chain's state.
    So this mixes an exact draw with no move at all, and the posterior stays exactly invariant.
    """
    drawn = draw_root(data, cross, coef, noise.root, noise.chi)
    # Column by column, or XLA would make the choice again in everything that reads U.
    return jnp.stack([jnp.where(jnp.isnan(noise.chi), old, new) for old, new in zip(root.transpose(3, 1, 2, 0), drawn)])


def sweep(key_data: Bits, data: Monotone, state: Parameters) -> Parameters:
    """Make one sweep of each of B chains: the gaps given (b, U), then U given b, then b given U."""
    noise = variates(key_data, data, state.coef.shape[1], state.coef.dtype)
    cross = outcome_rows(data) if data.gap_data is None else augment(data, data.gap_data, state, noise.gaps)
    root = next_root(data, cross, state.coef.T, noise, state.root)
    coef = draw_coef(data, cross, root, noise.coef)
    return Parameters(coef=coef.T, root=root.transpose(3, 1, 2, 0))
