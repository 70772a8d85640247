"""The regressions of sequential imputation: T of them, each of one visit on covariates and earlier outcomes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from . import logistic
from .arrays import Array
from .conditional import spread_cells
from .linalg import cholesky, contract, restrict, solve_lower, take
from .random import Bits, chi_square, normal


class Regressions(NamedTuple):
    """On n subjects. An earlier outcome enters as itself or, if it is categorical, as indicators of levels."""

    x: Float[Array, "T n K"]
    donor: Float[Array, "T n"]
    visit: Int[Array, " T"]
    earlier: Int[Array, "T H"]  # the visit of each predictor, or -1 for padding
    level: Int[Array, "T H"] | None


class Outcomes(NamedTuple):
    y: Float[Array, "n J"]  # zero where missing
    gap: Int[Array, "n J"]  # each gap's number, or the number of gaps

    def filled(self, gaps: Float[Array, " G"]) -> Float[Array, "n J"]:
        return self.y + spread_cells(gaps, self.gap)


class Prior(NamedTuple):
    """What keeps a logistic regression finite: weighted pseudo-observations, and a normal prior about zero."""

    z: Float[Array, "T Q P"]
    y: Float[Array, "T Q"]
    weight: Float[Array, "T Q"]
    precision: Float[Array, "T D D"]


def predictors(one: Regressions, y: Float[Array, "n J"]) -> Float[Array, "n P"]:
    history = take(y.T, jnp.maximum(one.earlier, 0)).T
    return jnp.hstack([one.x, (one.earlier >= 0) * (history if one.level is None else history == one.level)])


def predicted(one: Regressions, y: Float[Array, "J n B"], coef: Float[Array, "P B"]) -> Float[Array, "n B"]:
    """Z b for a continuous outcome, for B draws."""
    covariates, slopes = coef[: one.x.shape[1]], coef[one.x.shape[1] :]
    by_visit = (jnp.arange(len(y))[:, None] == one.earlier).astype(y.dtype) @ slopes
    return contract(one.x.T[..., None], covariates[:, None]) + contract(y, by_visit[:, None])


def cross_products(one: Regressions, y: Array) -> Float[Array, "P+1 P+1"]:
    """[Z y]' [Z y] over the donors."""
    rows = jnp.column_stack([predictors(one, y), y[:, one.visit]])
    return rows.T @ (rows * one.donor[:, None])


def fit_normal(one: Regressions, fixed: Array, y: Array) -> Float[Array, "P+1 P+1"]:
    """The Cholesky factor [[L, 0], [c', s]] of the cross-products: the estimate is L'^-1 c, and RSS is s^2."""
    total = fixed + cross_products(one, y)
    return cholesky(restrict(total, jnp.diag(total) > 0))


def least_squares(roots: Float[Array, "T P+1 P+1"]) -> Float[Array, "T P"]:
    return solve_lower(roots[:, :-1, :-1], roots[:, -1, :-1], transpose=True)


def draw_normal(bits: Bits, roots: Float[Array, "T P+1 P+1"], df: Float[Array, " T"]) -> tuple[Array, Array]:
    """The SD from RSS / chi2(n - p), and then normal coefficients."""
    sd, centre = roots[:, -1, -1] / jnp.sqrt(chi_square(bits, df)), roots[:, -1, :-1]
    noise = normal(bits, centre.size, centre.dtype).reshape(centre.shape)
    return solve_lower(roots[:, :-1, :-1], centre + sd[:, None] * noise, transpose=True), sd


def fit_logistic(one: Regressions, prior: Prior, start: Array, y: Array, ordinal: bool) -> logistic.Mode:
    data = [jnp.concatenate(pair) for pair in zip((predictors(one, y), y[:, one.visit], one.donor), prior)]

    def derivatives(theta: Array) -> logistic.Derivatives:
        value, gradient, information = (logistic.ordinal if ordinal else logistic.nominal)(theta, *data)
        pull = prior.precision @ theta
        return value - theta @ pull / 2, gradient - pull, information + prior.precision

    return logistic.newton(derivatives, start, 1e-3)


def draw_logistic(bits: Bits, mode: logistic.Mode) -> Float[Array, "T D"]:
    """From the normal approximation to the posterior."""
    noise = normal(bits, mode.theta.size, mode.theta.dtype).reshape(mode.theta.shape)
    return mode.theta + solve_lower(mode.root, noise, transpose=True)


def redraw_gaps(
    key: PRNGKeyArray, each: Regressions, theta: Array, outcomes: Outcomes, scores: Float[Array, "G L"], ordinal: bool
) -> Float[Array, "G L"]:
    """A Gibbs sweep through categorical gaps, with a regression for each visit.

    A gap takes a level with probability proportional to the subject's whole likelihood. Its scores are those log
    probabilities plus Gumbel noise, so that its level is their argmax, with or without a shift in log odds.
    """
    count, levels = scores.shape

    def likelihood(y: Array) -> Array:
        def term(one: Regressions, theta: Array) -> Array:
            logs = logistic.log_probabilities(theta, predictors(one, y), ordinal)
            return jnp.sum(
                jnp.where((y[:, one.visit, None] == jnp.arange(levels)) & (one.donor[:, None] > 0), logs, 0), 1
            )

        return jax.vmap(term)(each, theta).sum(0)

    noise = jax.random.gumbel(key, scores.shape, "float32").astype(scores.dtype)

    def visit(j: int, scores: Array) -> Array:
        y, gap = outcomes.filled(jnp.argmax(scores, 1).astype(scores.dtype)), outcomes.gap[:, j]
        logs = jax.vmap(lambda level: likelihood(y.at[:, j].set(level)), out_axes=1)(jnp.arange(levels, dtype=y.dtype))
        return scores.at[gap].set(logs + take(noise, jnp.minimum(gap, count - 1)), mode="drop")

    return jax.lax.fori_loop(0, outcomes.y.shape[1] - 1, visit, scores)


def truncated(u: Array, mean: Array, sd: Array, low: Array, high: Array) -> Array:
    """The quantile u of a normal truncated to [low, high], worked in the lower tail, where the digits are."""
    a, b = (low - mean) / sd, (high - mean) / sd
    flip = a > 0
    a, b, u = jnp.where(flip, -b, a), jnp.where(flip, -a, b), jnp.where(flip, 1 - u, u)
    limits = jnp.finfo(u.dtype)
    z = jnp.clip(ndtri(jnp.clip(ndtr(a) + u * (ndtr(b) - ndtr(a)), limits.tiny, 1 - limits.eps)), a, b)
    return mean + sd * jnp.where(flip, -z, z)


def match(u: Array, target: Array, fitted: Array, values: Array, pool: Bool[Array, " N"], count: int) -> Array:
    """For each target, the value of one of the `count` donors fitted nearest, or of any who ties with that one."""
    fitted, values = jax.lax.sort((jnp.where(pool, fitted, jnp.inf), values), num_keys=1)
    fitted, values = jnp.pad(fitted, count, constant_values=(-jnp.inf, jnp.inf)), jnp.pad(values, count)
    # The nearest are a run of the sorted donors. It starts after each that is farther than the one `count` on.
    near = jnp.searchsorted(fitted, target)[:, None] - count + jnp.arange(count)
    first = near[:, 0] + jnp.sum(target[:, None] - fitted[near] > fitted[near + count] - target[:, None], 1)
    which, rest = jnp.divmod(jnp.minimum(u, 1 - 1e-6) * count, 1)
    chosen, tie = fitted[first + which.astype(int)], 1e-5
    low, high = jnp.searchsorted(fitted, chosen - tie), jnp.searchsorted(fitted, chosen + tie, side="right")
    return values[low + (rest * (high - low)).astype(int)]


def category(u: Float[Array, " n"], logs: Float[Array, "n L"]) -> Float[Array, " n"]:
    """The level at quantile u, for log probabilities known up to a constant."""
    return jnp.sum(jnp.cumsum(jax.nn.softmax(logs), 1)[:, :-1] < u[:, None], 1).astype(u.dtype)
