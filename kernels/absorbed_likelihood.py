"""The likelihood of y_i ~ N(Z_i c + a_s 1, S_g), where subject i is at level s of a factor such as the site.

The levels' block of X' V X is diagonal, so they are eliminated by a Schur complement. The cost is then linear in the
number of levels L. Here K counts the features of Z, and Q its columns.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .arrays import Array
from .covariance import Structure
from .likelihood import Maximum, Profile, Sample, Totals, climb, gram, pattern_precisions, residual_map, totals
from .linalg import inverse_root


class AbsorbedSample(NamedTuple):
    rest: Sample  # with Z for its design
    counts: Float[Array, "p L"]  # the subjects of each pattern at each level
    sums: Float[Array, "p L K+J"]  # of their rows
    to_coef: Float[Array, "P P"]  # T, where b = T (c, a)
    log_det: Float[Array, ""]  # log|T|


def profile(sample: AbsorbedSample, sums: Totals, covariance: Float[Array, "G J J"], reml: Float[Array, ""]) -> Profile:
    """Compute what `likelihood.profile` gives for the whole design, but that `vcov` and `root` are of c alone.

    Over each level's subjects, d_s = sum 1' V_i 1 and h_s = sum 1' V_i Z_i / d_s. Then c has the information
    Z' V Z - sum_s d_s h_s' h_s, and given c, a_s has the mean sum 1' V_i y_i / d_s - h_s c and the variance 1 / d_s.
    """
    rest = sample.rest
    basis = rest.basis
    k = len(basis)
    precision, log_det = pattern_precisions(rest, covariance)
    row_sums = precision.sum(2)
    d = row_sums.sum(1) @ sample.counts
    # The features of each pattern and level, as sums of Z's rows, enter only through these two products.
    features = sample.sums[:, :, :k]
    h = jnp.einsum("psk,pb,kbx->sx", features, row_sums, basis) / d[:, None]
    level_score = jnp.einsum("psb,pb->s", sample.sums[:, :, k:], row_sums)

    root = inverse_root(gram(rest, sums, precision) - (h.T * d) @ h)
    vcov = root.T @ root
    score = jnp.einsum("kax,pkb,pab->x", basis, sums.cross[:, :k, k:], precision)
    c = vcov @ (score - level_score @ h)
    a = level_score / d - h @ c

    t = residual_map(basis, c)
    residual = _less_shift(t.T @ sums.cross @ t, mixed=a @ sample.sums @ t, square=sample.counts @ a**2)
    log_information = jnp.log(d).sum() - 2 * jnp.log(jnp.diag(root)).sum() - 2 * sample.log_det
    deviance = sums.subjects @ log_det + jnp.sum(precision * residual) + reml * log_information

    # A subject's fitted mean has the covariance (Z_i - 1 h_s) vcov (Z_i - 1 h_s)' + 1 1' / d_s.
    fitted = _less_shift(
        jnp.einsum("pkl,kax,xy,lby->pab", sums.cross[:, :k, :k], basis, vcov, basis),
        mixed=jnp.einsum("psk,kbx,sx->pb", features, basis, h @ vcov),
        square=sample.counts @ (jnp.sum(h @ vcov * h, 1) + 1 / d),
    )
    return Profile(
        deviance=deviance,
        coef=sample.to_coef @ jnp.concatenate([c, a]),
        vcov=vcov,
        root=root,
        precision=precision,
        scatter=precision @ (residual + reml * fitted) @ precision,
    )


def _less_shift(
    cross: Float[Array, "p J J"], mixed: Float[Array, "p J"], square: Float[Array, " p"]
) -> Float[Array, "p J J"]:
    """Compute sum (e - a 1)(e - a 1)', from the sums of e e', of a e and of a^2."""
    return cross - mixed[:, :, None] - mixed[:, None, :] + square[:, None, None]


def maximise(
    structure: Structure,
    sample: AbsorbedSample,
    weight: Float[Array, " N"],
    start: Float[Array, "G q"],
    reml: Float[Array, ""],
) -> Maximum:
    """Find the maximum. `weight` is one for the subjects who are counted in the levels' sums, and zero for padding."""
    sums = totals(sample.rest, weight)

    def profile_at(covariance: Float[jax.Array, "G J J"]) -> Profile:
        return profile(sample, sums, covariance, reml)

    return climb(structure, sample.rest, sums, start, profile_at, terms=len(sample.to_coef))
