"""The uncertainty of a mixed model's coefficients, in the notation of `likelihood`. C is (X' V X)^-1."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .arrays import Array
from .covariance import Structure
from .likelihood import Profile, Sample, Totals, derivatives, gram, profile, residual_map, totals
from .linalg import inverse_root, take

SUBJECTS_AT_ONCE = 1024  # bounds the sandwich's memory, since each subject takes a copy of V


class Uncertainty(NamedTuple):
    vcov: Float[Array, "P P"]  # as asked for
    model: Float[Array, "P P"]  # C
    slopes: Float[Array, "q P P"]  # the derivative of C in each covariance parameter
    spread: Float[Array, "q q"]  # W: the inverse of the observed information on those parameters


def uncertainty(
    structure: Structure,
    sample: Sample,
    weight: Float[Array, " N"],
    theta: Float[Array, "G each"],
    reml: Float[Array, ""],
    kind: str,
) -> Uncertainty:
    """Compute the uncertainty when each subject has this weight."""
    return uncertainty_from(structure, sample, totals(sample, weight), theta, reml, kind)


def uncertainty_from(
    structure: Structure, sample: Sample, sums: Totals, theta: Float[Array, "G each"], reml: Float[Array, ""], kind: str
) -> Uncertainty:
    """Compute what the degrees of freedom and the variances need.

    With P_a = X' V S_a V X and s_a = X' V S_a V r, the deviance's Hessian is curvature_ab - reml * tr(C P_a C P_b) - 2
    s_a' C s_b.
    """
    k = sample.basis.shape[0]
    at = profile(sample, sums, jax.vmap(structure.matrix)(theta), reml)
    jacobian = jax.jacfwd(jax.vmap(structure.matrix))(theta)
    directions = jnp.moveaxis(jacobian.reshape(*jacobian.shape[:3], -1), 3, 0)
    by_residual = sums.cross[:, :k] @ residual_map(sample.basis, at.coef)

    def one(direction: Float[Array, "G J J"]) -> tuple[Float[jax.Array, "P P"], Float[jax.Array, " P"]]:
        middle = at.precision @ jnp.tensordot(sample.group, direction, 1) @ at.precision
        return gram(sample, sums, middle), jnp.einsum("kax,pab,pkb->x", sample.basis, middle, by_residual)

    p, s = jax.lax.map(one, directions)
    cp = at.vcov @ p
    _, curvature, _ = derivatives(structure, sample, sums, theta, at)
    hessian = jax.scipy.linalg.block_diag(*curvature)  # noqa: TID251 (it calls no LAPACK)
    root = inverse_root(hessian - reml * jnp.einsum("axy,byx->ab", cp, cp) - 2 * s @ at.vcov @ s.T)
    spread = 2 * root.T @ root
    vcov = at.vcov
    if kind == "kenward-roger":
        vcov = kenward_roger(sample, sums, at, directions, cp, spread)
    elif kind == "empirical":
        vcov = sandwich(sample, at)
    return Uncertainty(vcov=vcov, model=at.vcov, slopes=cp @ at.vcov, spread=spread)


def satterthwaite(uncertainty: Uncertainty, rows: Float[Array, "R P"]) -> Float[Array, " R"]:
    """Compute each row's 2 v^2 / (g' W g), for its model-based variance v and that variance's gradient g in the
    covariance parameters. For one row they are also Kenward and Roger's degrees of freedom."""
    variance = (rows @ uncertainty.model * rows).sum(1)
    gradient = (rows @ uncertainty.slopes * rows).sum(2)
    return 2 * variance**2 / (uncertainty.spread @ gradient * gradient).sum(0)


def kenward_roger(
    sample: Sample,
    sums: Totals,
    at: Profile,
    directions: Float[jax.Array, "q G J J"],
    cp: Float[Array, "q P P"],
    spread: Float[Array, "q q"],
) -> Float[Array, "P P"]:
    """Compute C + 2 C sum_ab W_ab (X' V S_a V S_b V X - P_a C P_b) C, the form with no second derivatives of S."""

    def add(
        total: Float[jax.Array, "p J J"], pair: tuple[jax.Array, jax.Array]
    ) -> tuple[Float[jax.Array, "p J J"], None]:
        left, right = (jnp.tensordot(sample.group, direction, 1) for direction in pair)
        return total + left @ at.precision @ right, None

    middle = jax.lax.scan(add, jnp.zeros_like(at.precision), (directions, jnp.tensordot(spread, directions, 1)))[0]
    q = gram(sample, sums, at.precision @ middle @ at.precision)
    return at.vcov + 2 * (at.vcov @ q - jnp.einsum("axy,ayz->xz", cp, jnp.tensordot(spread, cp, 1))) @ at.vcov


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
