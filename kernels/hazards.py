"""Proportional hazards: Cox's partial likelihood, the piecewise exponential's profile likelihood, and their maximum.

Subject i has the columns x[:, i] and the relative risk r_i = exp(coef' x_i). The columns are centred, orthogonal and
of mean square one, so that one tolerance suits every trial.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from . import separation
from .arrays import Array
from .linalg import SMALL_MATRIX, contract, inverse_root
from .newton import Derivatives, newton
from .risk_sets import RiskSets, at, running, summed_products

FACTORS = 8  # of a product whose logarithm is taken; it divides the number of rows
ROUNDING = 5e5  # in units of eps; running sums lose more digits than plain ones
LARGEST_VARIANCE = 1e6  # beyond it the likelihood is flat, as when a coefficient runs off to infinity


class Maximum(NamedTuple):
    coef: Float[Array, " P"]
    root: Float[Array, "P P"]  # U, where U' U is the inverse of the information
    loglik: Float[Array, ""]
    converged: Bool[Array, ""]
    apart: Bool[Array, " C"]  # the covariates' levels that have no event, whose own coefficients mean nothing


class Limit(NamedTuple):
    """What becomes of the levels that have no event, as separation.py explains."""

    apart: Bool[Array, " C"]
    kept: Float[Array, " N"]  # 0 for their subjects, whose relative risk is zero, and 1 for the others
    penalty: Float[Array, "P P"] | None


def limit_of(levels: separation.Levels | None, event: Array, weights: Array | None) -> Limit:
    """Find the levels that have no event in a data set. The arguments are by subject."""
    if levels is None:
        return Limit(apart=jnp.zeros(0, bool), kept=jnp.ones(len(event)), penalty=None)
    apart = separation.without(levels, event * (1.0 if weights is None else weights))
    return Limit(apart=apart, kept=1.0 * separation.kept(levels, apart), penalty=separation.penalty(levels, apart))


class Pieces(NamedTuple):
    """The follow-up in each of K pieces of time and S strata."""

    exposure: Float[Array, "K N"]
    event: Float[Array, "K N"]  # 1 in the piece in which the subject has their event
    member: Float[Array, "S N"]


def tied_share(sets: RiskSets, efron: bool) -> Float[jax.Array, " N"]:
    """Compute f = j / d for event j = 0, ..., d - 1 of d that are tied. Under Breslow's rule it is 0."""
    if not efron:
        return jnp.zeros(len(sets.event))
    earlier = jnp.arange(len(sets.event)) - sets.tie_start
    return earlier / jnp.maximum(sets.tie_stop - sets.tie_start, 1).astype(float)


def at_risk(sets: RiskSets, share: Float[Array, " N"], values: Float[Array, "*batch N"]) -> Float[Array, "*batch N"]:
    """Compute each event's sum over its risk set, less the share f of the sum over the events tied with it."""
    sums = running(values)
    return (1 - share) * at(sums, sets.tie_stop) + share * at(sums, sets.tie_start) - sets.since_stratum_start(sums)


def _cross(a: Float[Array, "P N"], b: Float[Array, "P N"]) -> Float[jax.Array, "P P"]:
    """Compute a b'. For a few columns a plain sum is quicker than a batch of small matrix products."""
    return summed_products(a[:, None], b) if len(a) <= SMALL_MATRIX else jnp.matmul(a, b.T)


def partial_likelihood(
    coef: Float[Array, " P"],
    x: Float[Array, "P N"],
    sets: RiskSets,
    share: Float[Array, " N"],
    kept: Array | float = 1.0,
) -> Derivatives:
    """Compute the sum over events of coef' x - log S0, where S0 and S1 are `at_risk` of r and of r x, and `x` and
    `kept` are by row.

    With m = S1 / S0 at each event, and H_i the sum of 1 / S0 over the risk sets that hold row i (of (1 - f) / S0 over
    its own ties), the score is sum (event_i - r_i H_i) x_i, and the information is sum r_i H_i x_i x_i' - sum m m'.
    """
    linear = contract(coef[:, None], x)
    risk = kept * jnp.exp(linear)
    total = jnp.where(sets.event, at_risk(sets, share, risk), 1)
    jump = sets.event / total
    mean = at_risk(sets, share, risk * x) * jump

    with_ties = running((1 - share) * jump)
    without_ties = running(share * jump)
    whole = sets.at_stratum_stop(with_ties) + sets.at_stratum_stop(without_ties)
    expected = risk * (whole - at(with_ties, sets.tie_start) - at(without_ties, sets.tie_stop))
    # Logarithms are slow, so they are taken of products of several risk sets.
    log_totals = jnp.sum(jnp.log(total.reshape(FACTORS, -1).prod(0)))
    loglik = jnp.sum(sets.event * linear) - log_totals
    score = x @ (sets.event - expected)
    information = _cross(expected * x, x) - _cross(mean, mean)
    return loglik, score, information


def by_piece(pieces: Pieces, values: Float[Array, "K N"]) -> Float[jax.Array, "S K"]:
    """Compute the sum over each stratum's subjects."""
    return jnp.matmul(pieces.member, values.T)


def profile_likelihood(
    coef: Float[Array, " P"], x: Float[Array, "P N"], pieces: Pieces, weights: Float[Array, " N"]
) -> Derivatives:
    """Compute the piecewise exponential likelihood with each rate at its maximum, D / S0, but for a constant.

    It is the sum over events of coef' x, less the sum over strata and pieces of D log S0. D counts the events, and
    S0 is the sum of r times the exposure.
    """
    linear = coef @ x
    risk = weights * jnp.exp(linear) * pieces.exposure
    event = weights * pieces.event
    events = by_piece(pieces, event)
    total = jnp.where(events > 0, by_piece(pieces, risk), 1)
    mean = jax.vmap(lambda column: by_piece(pieces, risk * column))(x) / total
    expected = jnp.sum(risk * ((events / total).T @ pieces.member), 0)
    loglik = event.sum(0) @ linear - jnp.sum(events * jnp.log(total))
    score = x @ (event.sum(0) - expected)
    information = (expected * x) @ x.T - jnp.einsum("sk,psk,qsk->pq", events, mean, mean)
    return loglik, score, information


def maximise(
    derivatives: Callable[[Array], Derivatives], start: Float[Array, " P"], tolerance: Float[Array, ""], limit: Limit
) -> Maximum:
    """Find the maximum of a log likelihood. One that is too flat has not converged."""

    def held(coef: Array) -> Derivatives:
        return separation.penalised(derivatives(coef), coef, limit.penalty)

    mode = newton(held, jnp.asarray(start), tolerance, ROUNDING)
    root = inverse_root(mode.root @ mode.root.T)
    converged = mode.converged & (jnp.sum(root**2) < LARGEST_VARIANCE)
    return Maximum(coef=mode.theta, root=root, loglik=mode.value, converged=converged, apart=limit.apart)


def cox(
    x: Float[Array, "P N"],
    sets: RiskSets,
    efron: bool,
    start: Float[Array, " P"],
    tolerance: Float[Array, ""],
    limit: Limit,
) -> Maximum:
    """Compute the maximum of the partial likelihood. `x` is by subject."""
    by_row = at(x, sets.subject)
    share = tied_share(sets, efron)
    kept = 1.0 if limit.penalty is None else at(limit.kept, sets.subject)
    return maximise(lambda coef: partial_likelihood(coef, by_row, sets, share, kept), start, tolerance, limit)
