"""A sweep of the Gibbs sampler for y_i ~ N(Z_i c + a_s 1, S_g), where subject i is at level s of a factor.

It draws from the same conditional distributions as `gibbs.sweep`, and c and a are still drawn together. But the levels'
block of X' V X is diagonal, so a Schur complement eliminates them, and no matrix has two sides as long as the number
of levels L. Here K counts the features of Z and Q its columns, and m = G J.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from .arrays import Array
from .conditional import draw_gaps, gap_precisions
from .gibbs import Monotone, Parameters, Variates, filled_cross, next_root, normal_equations, outcome_rows, variates
from .linalg import cholesky, contract, joined, solve_lower, take
from .random import Bits


class GapLevels(NamedTuple):
    """Whose gaps are where. Slots that hold no gap have the level L, which is no level."""

    of_subject: Int[Array, " n"]
    of_slot: Int[Array, " slots"]
    column: Int[Array, " slots"]  # each slot's column of `gap_precisions`


class Absorbed(NamedTuple):
    rest: Monotone  # with Z for its design
    counts: Float[Array, "G J L"]  # the subjects at each level who reach each visit
    sums: Float[Array, "G J D L"]  # of their rows, with zeros in the gaps
    to_coef: Float[Array, "P P"]  # T, where b = T (c, a)
    from_coef: Float[Array, "P P"]
    gap_levels: GapLevels | None

    @property
    def workspace_per_chain(self) -> int:
        """An estimate of one chain's working memory."""
        _, visits, terms = self.rest.basis.shape
        couplings = 3 * terms * self.counts.shape[2]
        residuals = 0 if self.gap_levels is None else 2 * visits * self.gap_levels.of_subject.size
        return self.rest.workspace_per_chain + couplings + residuals

    def sweep(self, key_data: Bits, state: Parameters) -> Parameters:
        return step(self, state, variates(key_data, self.rest, len(self.to_coef), state.coef.dtype))


def fill_gaps(
    data: Absorbed,
    c: Float[Array, "Q B"],
    a: Float[Array, "L B"],
    root: Float[Array, "B G J J"],
    noise: Float[Array, "slots B"],
) -> Float[jax.Array, "slots+1 B"]:
    """Draw the gaps' outcomes given (c, a, U). Their mean is -P_gg^-1 (P e)_g, where e = y - Z c - a 1 and y_g = 0."""
    gap_data = data.rest.gap_data
    assert gap_data is not None and data.gap_levels is not None
    k = len(data.rest.basis)
    rows = gap_data.rows.T[..., None]
    mean = contract(rows[:k, None], (data.rest.basis @ c)[:, :, None]) + take(a, data.gap_levels.of_subject)
    precision = gap_precisions(root.transpose(2, 3, 1, 0), gap_data.gaps)
    return draw_gaps(precision, gap_data.gaps, precision, rows[k:] - mean, noise)


def less_levels(
    data: Absorbed, cross: Float[Array, "J D G J #B"], a: Float[Array, "L B"], x: Float[Array, "rows B"] | None
) -> Float[jax.Array, "J D G J B"]:
    """Compute the outcomes' rows of the cross-products, with y - a 1 in place of y. `x` holds the gaps."""
    k = len(data.rest.basis)
    mixed = (data.sums @ a).transpose(2, 0, 1, 3)  # sum a z
    with_outcomes = mixed[k:]
    if x is not None:
        with_outcomes += _gaps_times_levels(data, a, x)
    square = data.counts @ a**2
    with_features = cross[:, :k] - mixed[:k]
    among_outcomes = cross[:, k:] - with_outcomes - with_outcomes[:, None] + square
    return joined([with_features.swapaxes(0, 1), among_outcomes]).swapaxes(0, 1)


def _gaps_times_levels(data: Absorbed, a: Float[Array, "L B"], x: Float[Array, "rows B"]) -> Float[Array, "J G J B"]:
    """Compute sum a_s x over the gaps at each visit, of those in each group who reach each visit."""
    gap_data = data.rest.gap_data
    assert gap_data is not None and data.gap_levels is not None
    groups, visits, _ = data.counts.shape
    slots = gap_data.gaps.slot[jnp.arange(visits)[:, None], gap_data.member]
    levels = take(data.gap_levels.of_subject, gap_data.member)
    by_team = sum(take(x, slot) * take(a, level) for slot, level in zip(slots, levels))
    return (gap_data.reaches @ by_team).reshape(visits, groups, visits, -1)


def _gaps_score(data: Absorbed, root: Float[Array, "J G J B"], x: Float[Array, "rows B"]) -> Float[jax.Array, "L B"]:
    """Compute the gaps' part of each level's sum 1' V_i y_i."""
    gap_data = data.rest.gap_data
    assert gap_data is not None and data.gap_levels is not None
    row_sums = gap_precisions(root.transpose(2, 0, 1, 3), gap_data.gaps).sum(0)
    by_slot = take(row_sums, data.gap_levels.column) * x[:-1]
    return jax.ops.segment_sum(by_slot, data.gap_levels.of_slot, data.counts.shape[2])


def draw_coef(
    data: Absorbed,
    cross: Float[Array, "J D G J #B"],
    x: Float[Array, "rows B"] | None,
    root: Float[Array, "J G J B"],
    noise: Float[Array, "P B"],
) -> Float[jax.Array, "P B"]:
    """Draw (c, a) given U: first c with a integrated out, and then a given c.

    Over each level's subjects, d_s = sum 1' V_i 1, h_s = sum 1' V_i Z_i / sqrt(d_s), t_s = sum 1' V_i y_i / sqrt(d_s).
    Then c has the information Z' V Z - h' h and the score Z' V y - h' t, and a_s = (t_s - h_s c + z_s) / sqrt(d_s).
    """
    k, visits, terms = data.rest.basis.shape
    levels = data.counts.shape[2]
    chains = root.shape[3]
    # Row u of U adds u' u to the V of everyone who reaches its visit, and so (u 1) u to 1' V.
    rows = root.reshape(visits, -1, chains).T
    shift = rows.sum(2)
    pull = shift[..., None] * rows
    sums = data.sums.reshape(-1, k + visits, levels)

    root_d = jnp.sqrt(shift**2 @ data.counts.reshape(-1, levels))
    t = jnp.tensordot(pull, sums[:, k:], 2)
    if x is not None:
        t += _gaps_score(data, root, x).T
    t /= root_d
    weights = jnp.einsum("bmj,kjq->bqmk", pull, data.rest.basis)
    h = jnp.tensordot(weights, sums[:, :k], 2) / root_d[:, None]

    information, score = normal_equations(data.rest, cross, root)
    lower = cholesky(information - h @ h.mT)
    whitened = solve_lower(lower, score - jnp.einsum("bqs,bs->bq", h, t))
    c = solve_lower(lower, whitened + noise[:terms].T, transpose=True)
    a = (t - jnp.einsum("bqs,bq->bs", h, c) + noise[terms:].T) / root_d
    return jnp.concatenate([c, a], 1).T


def step(data: Absorbed, state: Parameters, noise: Variates) -> Parameters:
    """Make one sweep of each of B chains: the gaps given (b, U), then U given b, then b given U."""
    rest = data.rest
    c, a = jnp.split(data.from_coef @ state.coef.T, [rest.basis.shape[2]])
    x = None
    cross = outcome_rows(rest)
    if rest.gap_data is not None:
        x = fill_gaps(data, c, a, state.root, noise.gaps)
        cross = filled_cross(rest, rest.gap_data, x)
    root = next_root(rest, less_levels(data, cross, a, x), c, noise, state.root)
    coef = data.to_coef @ draw_coef(data, cross, x, root, noise.coef)
    return Parameters(coef=coef.T, root=root.transpose(3, 1, 2, 0))
