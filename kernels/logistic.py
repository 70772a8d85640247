"""Logistic regression on L levels, coded 0 to L - 1. Binary is nominal with two levels.

Nominal: log P(l) / P(0) = z b_l, and the parameters are the b_l in turn.
Ordinal: logit P(y <= l) = c_l - z b, and the parameters are the c_l and then b.
"""

import jax
import jax.numpy as jnp
from jax.nn import log_sigmoid, sigmoid
from jaxtyping import Float, Real

from .arrays import Array
from .newton import Derivatives


def log_probabilities(theta: Float[Array, " D"], z: Float[Array, "n P"], ordinal: bool) -> Float[jax.Array, "n L"]:
    """Compute log P(y = l) for each subject and level."""
    if not ordinal:
        return jax.nn.log_softmax(jnp.pad(z @ theta.reshape(-1, z.shape[1]).T, ((0, 0), (1, 0))))
    cuts = jnp.sort(theta[: -z.shape[1]])  # a draw can put two out of order
    eta = cuts - (z @ theta[-z.shape[1] :])[:, None]
    width = jnp.pad(jnp.log(-jnp.expm1(-jnp.diff(cuts))), 1)
    return jnp.pad(log_sigmoid(eta), ((0, 0), (0, 1))) + jnp.pad(log_sigmoid(-eta), ((0, 0), (1, 0))) + width


def nominal(
    theta: Float[Array, " D"], z: Float[Array, "n P"], y: Float[Array, " n"], w: Float[Array, " n"]
) -> Derivatives:
    """Compute the weighted log-likelihood, its gradient and the information, sum w (diag p - p p') (x) z z'."""
    if theta.size == z.shape[1]:
        eta = z @ theta
        p = sigmoid(eta)
        return w @ (y * eta - jax.nn.softplus(eta)), (w * (y - p)) @ z, z.T @ (z * (w * p * (1 - p))[:, None])
    logs = log_probabilities(theta, z, False)
    seen = y[:, None] == jnp.arange(logs.shape[1])
    p = jnp.exp(logs[:, 1:])
    pz = (p[:, :, None] * z[:, None]).reshape(len(z), -1)
    own = jnp.kron(jnp.eye(p.shape[1]), jnp.ones((z.shape[1],) * 2)) * jnp.tile(pz.T @ (z * w[:, None]), p.shape[1])
    gradient = (w[:, None] * (seen[:, 1:] - p)).T @ z
    return w @ jnp.sum(seen * logs, 1), gradient.ravel(), own - pz.T @ (pz * w[:, None])


def ordinal(
    theta: Float[Array, " D"],
    z: Float[Array, "n P"],
    y: Float[Array, " n"],
    w: Float[Array, " n"],
    top: Real[Array, ""] | None = None,
) -> Derivatives:
    """Compute the same for proportional odds, with highest level `top`.

    For the cuts a above a subject and b below, P = s(a) - s(b) = s(a) s(-b) (1 - exp(b - a)), where s is the logistic
    function.
    """
    count = theta.size - z.shape[1]
    above = y < (count if top is None else top)
    below = y > 0
    upper, lower = (jnp.hstack([(y - k)[:, None] == jnp.arange(count), -z]) for k in (0, 1))
    a = upper @ theta
    b = lower @ theta
    inner = above & below & (w > 0)
    width = jnp.where(inner, a - b, 1)
    q = inner / jnp.expm1(width)
    across = (upper - lower)[:, :count]
    value = above * log_sigmoid(a) + below * log_sigmoid(-b) + inner * jnp.log(-jnp.expm1(-width))
    gradient = (w * (above * sigmoid(-a) + q)) @ upper - (w * (below * sigmoid(b) + q)) @ lower
    information = sum(
        rows.T @ (rows * (w * has * sigmoid(x) * sigmoid(-x))[:, None])
        for rows, has, x in ((upper, above, a), (lower, below, b))
    )
    return w @ value, gradient, information + jnp.pad(across.T @ (across * (w * q * (1 + q))[:, None]), (0, z.shape[1]))


def nominal_skew(
    theta: Float[Array, " D"], covariance: Float[Array, "D D"], z: Float[Array, "n P"], w: Float[Array, " n"]
) -> Float[jax.Array, " D"]:
    """Compute what normal noise of covariance V about theta adds to the mean gradient, to second order: -d tr(V I) / 2.

    I is the information. If a subject's log odds have covariance S, their term of the trace is
    sum p_l S_ll - p' S p, whose slope in log odds l is p_l (u_l - p' u) for u = diag S - 2 S p.
    """
    width = z.shape[1]
    if theta.size == width:
        return _logit_skew(theta, covariance, z, w)
    p = jnp.exp(log_probabilities(theta, z, False)[:, 1:])
    blocks = covariance.reshape(p.shape[1], width, p.shape[1], width)
    spread = jnp.einsum("ia,kalb,ib->ikl", z, blocks, z)
    u = jnp.diagonal(spread, axis1=1, axis2=2) - 2 * jnp.sum(spread * p[:, None], 2)
    slope = p * (u - jnp.sum(p * u, 1, keepdims=True))
    return -((w[:, None] * slope).T @ z).ravel() / 2


def ordinal_skew(
    theta: Float[Array, " D"],
    covariance: Float[Array, "D D"],
    z: Float[Array, "n P"],
    y: Float[Array, " n"],
    w: Float[Array, " n"],
) -> Float[jax.Array, " D"]:
    """Compute the same for proportional odds, from the factors s(a) and s(-b) of each subject's probability.

    The factor 1 - exp(b - a) is left out. A level's probability is nearly linear in the distance between its cuts, so
    noise there does not bias it, and that factor's term would add one subject to every inner level.
    """
    count = theta.size - z.shape[1]
    upper = jnp.hstack([y[:, None] == jnp.arange(count), -z])
    lower = jnp.hstack([y[:, None] - 1 == jnp.arange(count), -z])
    return _logit_skew(theta, covariance, upper, w * (y < count)) + _logit_skew(theta, covariance, lower, w * (y > 0))


def _logit_skew(
    theta: Float[Array, " D"], covariance: Float[Array, "D D"], z: Float[Array, "n D"], w: Float[Array, " n"]
) -> Float[jax.Array, " D"]:
    """Compute -sum w p (1 - p) (1 - 2 p) (z' V z) z / 2, for p = s(z theta)."""
    p = sigmoid(z @ theta)
    variance = jnp.sum((z @ covariance) * z, 1)
    return -(w * p * (1 - p) * (1 - 2 * p) * variance) @ z / 2
