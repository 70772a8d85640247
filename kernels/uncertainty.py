"""The uncertainty of a mixed model's coefficients, in the notation of `expansion`. C is (X' V X)^-1 = U' U."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .arrays import Array
from .covariance import Structure, Unstructured
from .directions import Directions, directions_at
from .elements import elements_of, matrix_of, paired_sum
from .expansion import Expansion, Factored, Whole, expand, expand_monotone
from .likelihood import Profile, Sample, Totals, gram, profile, residual_map, totals
from .linalg import inverse_root, take

SUBJECTS_AT_ONCE = 1024  # bounds the sandwich's memory, since each subject takes a copy of V


class Uncertainty(NamedTuple):
    vcov: Float[Array, "P P"]  # as asked for
    root: Float[Array, "P P"]  # U
    slopes: Whole | Factored
    spread_root: Float[Array, "q q"]  # R: the inverse of the observed information on the parameters is W = 2 R' R


def uncertainty(
    structure: Structure,
    sample: Sample,
    weight: Float[Array, " N"],
    theta: Float[Array, "G each"],
    reml: Float[Array, ""],
    kind: str,
    monotone: bool,
) -> Uncertainty:
    """Compute the uncertainty when each subject has this weight."""
    return uncertainty_from(structure, sample, totals(sample, weight), theta, reml, kind, monotone)


def uncertainty_from(
    structure: Structure,
    sample: Sample,
    sums: Totals,
    theta: Float[Array, "G each"],
    reml: Float[Array, ""],
    kind: str,
    monotone: bool,
) -> Uncertainty:
    """Compute what the degrees of freedom and the variances need.

    `monotone` allows a way that is quicker for many visits, and is right only if no pattern has a gap.
    With the scores s_a, the deviance's Hessian is curvature_ab - reml * tr(P_a P_b) - 2 s_a' s_b.
    """
    covariance = jax.vmap(structure.matrix)(theta)
    at = profile(sample, sums, covariance, reml)
    directions = directions_at(structure, theta)
    if monotone and isinstance(structure, Unstructured):
        parts = expand_monotone(covariance, sample, sums, at)
    else:
        parts = expand(directions, sample, sums, at)
    hessian = jax.scipy.linalg.block_diag(*parts.curvature)  # noqa: TID251 (it calls no LAPACK)
    spread_root = inverse_root(hessian - reml * parts.slopes.products() - 2 * parts.scores @ parts.scores.T)
    vcov = at.vcov
    if kind == "kenward-roger":
        vcov = kenward_roger(directions, sample, sums, at, parts, spread_root)
    elif kind == "empirical":
        vcov = sandwich(sample, at)
    return Uncertainty(vcov=vcov, root=at.root, slopes=parts.slopes, spread_root=spread_root)


def satterthwaite(uncertainty: Uncertainty, rows: Float[Array, "R P"]) -> Float[Array, " R"]:
    """Compute each row's 2 v^2 / (g' W g), for its model-based variance v and that variance's gradient g in the
    covariance parameters. For one row they are also Kenward and Roger's degrees of freedom."""
    white = rows @ uncertainty.root.T
    variance = (white**2).sum(1)
    return variance**2 / ((uncertainty.spread_root @ uncertainty.slopes.quadratic(white)) ** 2).sum(0)


def kenward_roger(
    directions: Directions,
    sample: Sample,
    sums: Totals,
    at: Profile,
    parts: Expansion,
    spread_root: Float[jax.Array, "q q"],
) -> Float[Array, "P P"]:
    """Compute C + 2 sum_ab W_ab (C X' V S_a V S_b V X C - U' P_a P_b U), the form with no second derivatives of S."""
    _, visits, terms = sample.basis.shape
    # A pattern has one covariance, so the first sum has no term for the parameters of two groups.
    by_group = spread_root.reshape(len(spread_root), sample.group.shape[1], -1)
    spread = directions.spread_of_elements(2 * jnp.einsum("cga,cgb->gab", by_group, by_group))
    middle = (sample.group.T[:, :, None] * paired_sum(spread, elements_of(parts.inner), visits)).sum(0)
    first = gram(sample, sums, parts.outer.mT @ matrix_of(middle, visits) @ parts.outer)
    # sum_ab W_ab P_a P_b = 2 sum_c T_c' T_c, where T_c = sum_a R_ca P_a.
    stacked = matrix_of(spread_root @ elements_of(parts.slopes.matrices()), terms).reshape(-1, terms)
    return at.vcov + 2 * at.vcov @ first @ at.vcov - 4 * at.root.T @ (stacked.T @ stacked) @ at.root


def sandwich(sample: Sample, at: Profile) -> Float[Array, "P P"]:
    """Compute C (sum_i X_i' V r_i r_i' V X_i) C, with no small-sample correction."""
    k = sample.basis.shape[0]
    to_residual = residual_map(sample.basis, at.coef)

    def score(subject: tuple[Array, Array]) -> Float[jax.Array, " P"]:
        row, pattern = subject
        return jnp.einsum("k,kax,a->x", row[:k], sample.basis, take(at.precision, pattern) @ (row @ to_residual))

    scores = (
        jax.lax.map(score, (sample.rows, sample.pattern), batch_size=min(len(sample.rows), SUBJECTS_AT_ONCE)) @ at.vcov
    )
    return scores.T @ scores
