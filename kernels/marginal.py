"""The posterior of a patterned covariance S = D R D, with the coefficients b integrated out.

A point has a row for each covariance: the logs of its SDs, and then the logits of where its correlation parameters lie
between their bounds. Every point gives a positive definite S.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .absorbed_likelihood import AbsorbedSample
from .arrays import Array
from .covariance import Patterned
from .gibbs import Parameters
from .likelihood import Sample, Totals, gram, pattern_precisions
from .linalg import cholesky, inverse_root, solve_lower


class Marginal(NamedTuple):
    """The data and the prior: b flat, each log SD normal, and each correlation parameter uniform."""

    structure: Patterned
    sample: Sample
    sums: Totals
    absorbed: AbsorbedSample | None  # a factor of many levels; `sample` and `sums` are then of the other columns
    prior_mean: Float[Array, "G s"]  # of the log SDs
    prior_sd: Float[Array, ""]


class _Levels(NamedTuple):
    """Sums over each level's subjects. Given the other coefficients c, its effect is N((t - h c) / r, 1 / r^2)."""

    r: Float[Array, " L"]  # sqrt(sum 1' V 1)
    h: Float[Array, "L Q"]  # sum 1' V X / r
    t: Float[Array, " L"]  # sum 1' V y / r


class _Regression(NamedTuple):
    """Generalised least squares at a given covariance, where V is its inverse."""

    lower: Float[Array, "Q Q"]  # L, with L L' = X' V X
    effects: Float[Array, " Q"]  # L^-1 X' V y
    deviance: Float[Array, ""]  # REML's: sum_i log|S_i| + log|X' V X| + y' V y - |effects|^2
    levels: _Levels | None  # if there are any, the others are what is left once these are eliminated


def covariance_at(structure: Patterned, point: Float[Array, "G q"]) -> Float[Array, "G J J"]:
    sd = jnp.exp(point[:, : structure.sds])
    rho = structure.lowest + (1 - structure.lowest) * jax.nn.sigmoid(point[:, structure.sds :])
    return jax.vmap(structure.compose)(sd, rho)


def _levels(absorbed: AbsorbedSample, precision: Float[Array, "p J J"]) -> _Levels:
    basis = absorbed.rest.basis
    k = basis.shape[0]
    row_sums = precision.sum(2)
    r = jnp.sqrt(row_sums.sum(1) @ absorbed.counts)
    h = jnp.einsum("psk,pkx->sx", absorbed.sums[:, :, :k], jnp.einsum("pb,kbx->pkx", row_sums, basis))
    t = jnp.einsum("psb,pb->s", absorbed.sums[:, :, k:], row_sums)
    return _Levels(r=r, h=h / r[:, None], t=t / r)


def _regress(marginal: Marginal, covariance: Float[Array, "G J J"]) -> _Regression:
    sample = marginal.sample
    sums = marginal.sums
    k = sample.basis.shape[0]
    precision, log_det = pattern_precisions(sample, covariance)
    information = gram(sample, sums, precision)
    by_feature = jnp.einsum("pkb,pab->ka", sums.cross[:, :k, k:], precision)
    score = jnp.einsum("kax,ka->x", sample.basis, by_feature)
    deviance = sums.subjects @ log_det + jnp.sum(precision * sums.cross[:, k:, k:])
    levels = None
    if marginal.absorbed is not None:
        levels = _levels(marginal.absorbed, precision)
        information -= levels.h.T @ levels.h
        score -= levels.t @ levels.h
        deviance += 2 * jnp.log(levels.r).sum() - levels.t @ levels.t
    lower = cholesky(information)
    effects = solve_lower(lower, score)
    deviance += 2 * jnp.log(jnp.diag(lower)).sum() - effects @ effects
    return _Regression(lower=lower, effects=effects, deviance=deviance, levels=levels)


def log_density(marginal: Marginal, point: Float[Array, "G q"]) -> Float[Array, ""]:
    """Compute log p(point | y) = -(REML deviance) / 2 + log prior, less a constant.

    A uniform correlation has a logistic logit. A point so extreme that S is singular to rounding has no density.
    """
    sds = marginal.structure.sds
    standardised = (point[:, :sds] - marginal.prior_mean) / marginal.prior_sd
    logit = point[:, sds:]
    log_prior = -jnp.sum(standardised**2) / 2 + jnp.sum(jax.nn.log_sigmoid(logit) + jax.nn.log_sigmoid(-logit))
    value = log_prior - _regress(marginal, covariance_at(marginal.structure, point)).deviance / 2
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)


def draw_given(marginal: Marginal, point: Float[Array, "G q"], noise: Float[Array, " P"]) -> Parameters:
    """Draw S at the point, and b | S, y ~ N((X' V X)^-1 X' V y, (X' V X)^-1) from standard normal noise."""
    covariance = covariance_at(marginal.structure, point)
    fit = _regress(marginal, covariance)
    terms = len(fit.effects)
    coef = solve_lower(fit.lower, fit.effects + noise[:terms], transpose=True)
    if marginal.absorbed is not None and fit.levels is not None:
        of_levels = (fit.levels.t - fit.levels.h @ coef + noise[terms:]) / fit.levels.r
        coef = jnp.matmul(marginal.absorbed.to_coef, jnp.concatenate([coef, of_levels]))
    return Parameters(coef=coef, root=inverse_root(covariance))
