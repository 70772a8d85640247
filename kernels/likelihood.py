"""The likelihood of y_i ~ N(X_i b, S_g) from cross-products by missing-data pattern, and its maximum.

The design is held as X_i = sum_k w_ik A_k: K features w_i of the subject, and a basis A. A pattern's sufficient
statistic is then the cross-product of the rows z_i = (w_i, y_i), whatever the number of subjects.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from .arrays import Array
from .covariance import Structure
from .directions import Directions, directions_at
from .elements import elements_of, paired_traces, traces
from .linalg import cholesky, inverse_root, restrict, solve

MAX_ITERATIONS = 300
TOLERANCE = 1e-11  # on the deviance that one more step is predicted to gain
ROUNDING = 1e-13  # for each subject: a deviance that rises by less than this has not risen

# Damping falls after a step that gains and rises after one that does not, until no step is left to take.
DAMPING_FALL = 8
DAMPING_RISE = 4
LEAST_RAISED_DAMPING = 0.25
MOST_DAMPING = 1e12

SINGULAR = 1e-9  # a squared pivot, or a share of a visit's variance left by the earlier visits, that counts as zero
LEAST_VARIANCE = 1e-3  # that share is of at least this variance, so that a constant outcome counts as singular

# The gradient, curvature and information of the deviance.
Slopes = tuple[Float[jax.Array, "G q"], Float[jax.Array, "G q q"], Float[jax.Array, "G q q"]]


class Sample(NamedTuple):
    basis: Float[Array, "K J P"]
    rows: Float[Array, "N K+J"]  # zero where the outcome is not fitted
    pattern: Int[Array, " N"]
    observed: Bool[Array, "p J"]
    group: Float[Array, "p G"]  # one-hot


class Totals(NamedTuple):
    subjects: Float[Array, " p"]
    cross: Float[Array, "p K+J K+J"]


class Profile(NamedTuple):
    """The fit at a given covariance, with b at its generalised least-squares estimate."""

    deviance: Float[Array, ""]  # -2 log-likelihood, less its constant
    coef: Float[Array, " P"]
    vcov: Float[Array, "P P"]
    precision: Float[Array, "p J J"]  # V: the inverse of each pattern's covariance, zero where not observed
    scatter: Float[Array, "p J J"]  # V R V, with R the residual cross-product, plus X vcov X' under REML
    root: Float[Array, "P P"]  # U, where vcov = U' U


class Maximum(NamedTuple):
    theta: Float[Array, "G q"]
    covariance: Float[Array, "G J J"]
    coef: Float[Array, " P"]
    deviance: Float[Array, ""]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]


def totals(sample: Sample, weight: Float[Array, " N"]) -> Totals:
    """Compute weighted count and cross-product of each pattern."""
    n = sample.observed.shape[0]
    outer = weight[:, None, None] * sample.rows[:, :, None] * sample.rows[:, None, :]
    return Totals(
        subjects=jax.ops.segment_sum(weight, sample.pattern, n), cross=jax.ops.segment_sum(outer, sample.pattern, n)
    )


def pattern_precisions(
    sample: Sample, covariance: Float[Array, "G J J"]
) -> tuple[Float[jax.Array, "p J J"], Float[jax.Array, " p"]]:
    """Compute the inverse and the log determinant of each pattern's part of the covariance."""
    root = inverse_root(restrict(jnp.einsum("pg,gab->pab", sample.group, covariance), sample.observed))
    log_det = -2 * jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum(1)
    root = root * sample.observed[:, :, None]
    return root.mT @ root, log_det


def gram(sample: Sample, sums: Totals, middle: Float[Array, "p J J"]) -> Float[jax.Array, "P P"]:
    """Compute sum_i X_i' M X_i, with one M for each pattern."""
    k = sample.basis.shape[0]
    inner = jnp.einsum("pkl,pab->kalb", sums.cross[:, :k, :k], middle)
    return jnp.einsum("kax,kalb,lby->xy", sample.basis, inner, sample.basis)


def residual_map(basis: Float[Array, "K J P"], coef: Float[Array, " P"]) -> Float[jax.Array, "K+J J"]:
    """Compute T such that z_i T = y_i - X_i b."""
    return jnp.concatenate([-(basis @ coef), jnp.eye(basis.shape[1], dtype=coef.dtype)])


def log_likelihood(
    sample: Sample, sums: Totals, coef: Float[Array, " P"], covariance: Float[Array, "G J J"]
) -> Float[Array, ""]:
    """Compute -(1/2) sum_i (log|S_i| + r_i' S_i^-1 r_i), over the outcomes observed."""
    precision, log_det = pattern_precisions(sample, covariance)
    t = residual_map(sample.basis, coef)
    return -(sums.subjects @ log_det + jnp.sum(precision * (t.T @ sums.cross @ t))) / 2


def profile(sample: Sample, sums: Totals, covariance: Float[Array, "G J J"], reml: Float[Array, ""]) -> Profile:
    """Compute deviance = sum_i (log|S_i| + r_i' V_i r_i) + reml * log|X' V X|, where reml is 1 or 0."""
    basis = sample.basis
    k = basis.shape[0]
    precision, log_det = pattern_precisions(sample, covariance)
    root = inverse_root(gram(sample, sums, precision))
    vcov = root.T @ root
    coef = vcov @ jnp.einsum("kax,pkb,pab->x", basis, sums.cross[:, :k, k:], precision)
    t = residual_map(basis, coef)
    residual = t.T @ sums.cross @ t
    deviance = sums.subjects @ log_det + jnp.sum(precision * residual) - 2 * reml * jnp.log(jnp.diag(root)).sum()
    fitted = jnp.einsum("pkl,kax,xy,lby->pab", sums.cross[:, :k, :k], basis, vcov, basis)
    scatter = precision @ (residual + reml * fitted) @ precision
    return Profile(deviance=deviance, coef=coef, vcov=vcov, precision=precision, scatter=scatter, root=root)


def derivatives(directions: Directions, sample: Sample, sums: Totals, at: Profile) -> Slopes:
    """Compute gradient, curvature and Fisher information of the deviance in theta; the last two are one block per
    group.

    With Q = V R V: gradient_a = tr((n V - Q) S_a), information_ab = tr(n V S_a V S_b), and
    curvature_ab = tr((2 Q - n V) S_a V S_b) + tr((n V - Q) S_ab), which is the Hessian but for terms in vcov.
    """
    slope = jnp.einsum("pg,pab->gab", sample.group, sums.subjects[:, None, None] * at.precision - at.scatter)
    precision = elements_of(at.precision)
    expected = sums.subjects[:, None] * precision
    # Rounding leaves Q a little asymmetric, and near a singular S one triangle of it would lose the digits.
    left = (
        sample.group.T[:, :, None] * jnp.stack([elements_of(at.scatter + at.scatter.mT) - expected, expected])[:, None]
    )
    curvature, information = directions.twice(paired_traces(left, precision, slope.shape[1]))
    return directions.once(traces(slope)), curvature + directions.bend(slope), information


class _Search(NamedTuple):
    best: Maximum
    slopes: Slopes  # at the best
    candidate: Float[Array, "G q"]
    damping: Float[Array, ""]


def maximise(
    structure: Structure, sample: Sample, weight: Float[Array, " N"], start: Float[Array, "G q"], reml: Float[Array, ""]
) -> Maximum:
    """Compute the maximum when each subject has this weight."""
    return newton(structure, sample, totals(sample, weight), start, reml)


def newton(
    structure: Structure, sample: Sample, sums: Totals, start: Float[Array, "G q"], reml: Float[Array, ""]
) -> Maximum:
    """Compute the maximum, from each pattern's totals."""

    def profile_at(covariance: Float[jax.Array, "G J J"]) -> Profile:
        return profile(sample, sums, covariance, reml)

    return climb(structure, sample, sums, start, profile_at, terms=sample.basis.shape[2])


def climb(
    structure: Structure,
    sample: Sample,
    sums: Totals,
    start: Float[Array, "G q"],
    profile_at: Callable[[jax.Array], Profile],
    terms: int,
) -> Maximum:
    """Maximise by Newton's method, damped toward Fisher scoring with shorter steps wherever a full step does
    not gain."""
    groups, q = start.shape
    visits = sample.observed.shape[1]

    def step(search: _Search) -> _Search:
        theta = search.candidate
        best = search.best
        covariance = jax.vmap(structure.matrix)(theta)
        # Every pattern's part can be positive definite when the whole is not.
        at = profile_at(jnp.where(jnp.isfinite(cholesky(covariance)).all(), covariance, jnp.nan))
        gain = at.deviance <= best.deviance + ROUNDING * sums.subjects.sum()
        tried = best._replace(theta=theta, covariance=covariance, coef=at.coef, deviance=at.deviance)
        best, slopes = jax.tree.map(
            lambda new, old: jnp.where(gain, new, old),
            (tried, derivatives(directions_at(structure, theta), sample, sums, at)),
            (best, search.slopes),
        )
        gradient, curvature, information = slopes
        damping = jnp.where(
            gain, search.damping / DAMPING_FALL, jnp.maximum(DAMPING_RISE * search.damping, LEAST_RAISED_DAMPING)
        )
        full, scoring = solve(
            cholesky(jnp.stack([curvature + damping * information, information])), jnp.stack([gradient, gradient])
        )
        move = jnp.where(jnp.isfinite(full).all(), full, scoring / (1 + damping))
        # The step's predicted gain, which has no units, decides convergence.
        best = best._replace(converged=jnp.sum(gradient * scoring) < TOLERANCE, iterations=best.iterations + 1)
        return _Search(best=best, slopes=slopes, candidate=best.theta - move, damping=damping)

    def going(search: _Search) -> Bool[Array, ""]:
        return ~search.best.converged & (search.best.iterations < MAX_ITERATIONS) & (search.damping < MOST_DAMPING)

    def unset(*shape: int) -> jax.Array:
        return jnp.full(shape, jnp.inf, start.dtype)

    nothing_yet = Maximum(
        theta=start,
        covariance=unset(groups, visits, visits),
        coef=unset(terms),
        deviance=unset(),
        converged=jnp.array(False),
        iterations=jnp.array(0),
    )
    slopes = (unset(groups, q), unset(groups, q, q), unset(groups, q, q))
    first = _Search(best=nothing_yet, slopes=slopes, candidate=start, damping=jnp.zeros((), start.dtype))
    return jax.lax.while_loop(going, step, first).best


def refit(
    structure: Structure, sample: Sample, weight: Float[Array, " N"], start: Float[Array, "G q"]
) -> tuple[Float[Array, " P"], Float[jax.Array, "G J J"], Bool[Array, ""]]:
    """Compute REML's b and U = chol(S)^-1 for one resample, and whether they are sound."""
    sums = totals(sample, weight)
    fit = newton(structure, sample, sums, start, jnp.ones((), start.dtype))
    return fit.coef, inverse_root(fit.covariance), is_sound(sample, sums, fit)


def is_sound(sample: Sample, sums: Totals, fit: Maximum) -> Bool[Array, ""]:
    """Say whether a fit converged, with no column of the design lost and no covariance singular."""
    root = inverse_root(fit.covariance)
    identity = sample.observed[:, :, None] * jnp.eye(root.shape[1], dtype=root.dtype)
    # The design is orthonormal at weights of one, so a small pivot means that the resample has lost a column.
    pivots = jnp.diag(cholesky(gram(sample, sums, identity))) ** 2
    conditional_variance = jnp.diagonal(root, axis1=1, axis2=2) ** -2
    variance = jnp.maximum(jnp.diagonal(fit.covariance, axis1=1, axis2=2), LEAST_VARIANCE)
    share_left = conditional_variance / variance
    return fit.converged & jnp.all(pivots > SINGULAR) & jnp.all(share_left > SINGULAR)
