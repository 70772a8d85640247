"""The regressions of sequential imputation: T of them, each of one visit on covariates and earlier outcomes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from . import logistic
from .arrays import Array
from .conditional import spread_cells
from .lapack import forward
from .linalg import cholesky, contract, restrict, solve_lower, take
from .newton import Derivatives, Mode, newton
from .random import Bits, chi_square, normal

LAST_STEP = 1e-3  # Newton's method stops at a step this short, which it still takes
BELOW_ONE = 1 - 1e-6  # a uniform draw can round up to one in float32
TIE = 1e-5  # donors whose standardised fitted values are this close are tied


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

    def filled(self, gaps: Float[Array, " G"]) -> Float[jax.Array, "n J"]:
        return jnp.asarray(self.y + spread_cells(gaps, self.gap))


class Prior(NamedTuple):
    """What keeps a logistic regression finite: weighted pseudo-observations, and a normal prior about zero."""

    z: Float[Array, "T Q P"]
    y: Float[Array, "T Q"]
    weight: Float[Array, "T Q"]
    precision: Float[Array, "T D D"]


def predictors(one: Regressions, y: Float[Array, "n J"]) -> Float[jax.Array, "n P"]:
    """Return Z: the covariates, and then the earlier outcomes."""
    history = take(y.T, jnp.maximum(one.earlier, 0)).T
    return jnp.hstack([one.x, (one.earlier >= 0) * (history if one.level is None else history == one.level)])


def predicted(one: Regressions, y: Float[Array, "J n B"], coef: Float[Array, "P B"]) -> Float[jax.Array, "n B"]:
    """Compute Z b for a continuous outcome, for B draws."""
    covariates = coef[: one.x.shape[1]]
    slopes = coef[one.x.shape[1] :]
    by_visit = (jnp.arange(len(y))[:, None] == one.earlier).astype(y.dtype) @ slopes
    return contract(one.x.T[..., None], covariates[:, None]) + contract(y, by_visit[:, None])


def cross_products(one: Regressions, y: Float[Array, "n J"]) -> Float[jax.Array, "W W"]:
    """Compute [Z y]' [Z y] over the donors. It has W = P + 1 columns."""
    rows = jnp.column_stack([predictors(one, y), y[:, one.visit]])
    return rows.T @ (rows * one.donor[:, None])


def fit_normal(one: Regressions, fixed: Float[Array, "W W"], y: Float[Array, "n J"]) -> Float[jax.Array, "W W"]:
    """Compute the Cholesky factor [[L, 0], [c', s]] of the cross-products: the estimate is L'^-1 c, and RSS is s^2."""
    total = fixed + cross_products(one, y)
    return cholesky(restrict(total, jnp.diag(total) > 0))


def least_squares(roots: Float[Array, "*batch W W"]) -> Float[jax.Array, "*batch W-1"]:
    """Compute L'^-1 c, from the factors that `fit_normal` gives."""
    return solve_lower(roots[..., :-1, :-1], roots[..., -1, :-1], transpose=True)


def draw_normal(
    key_data: Bits, roots: Float[Array, "B T W W"], df: Float[Array, " T"]
) -> tuple[Float[jax.Array, "B T W-1"], Float[Array, "B T"]]:
    """Compute the SD from RSS / chi2(n - p), and then normal coefficients, for each of B keys."""
    by_element = roots.transpose(2, 3, 1, 0)
    terms, regressions, draws = by_element[-1, :-1].shape
    sd = by_element[-1, -1] / jnp.sqrt(chi_square(key_data, df))
    noise = normal(key_data, regressions * terms, roots.dtype).reshape(regressions, terms, draws).swapaxes(0, 1)
    return _solve_transposed(by_element[:-1, :-1], by_element[-1, :-1] + sd * noise).T, sd.T


def _solve_transposed(lower: Float[Array, "P P T B"], b: Float[Array, "P T B"]) -> Float[jax.Array, "P T B"]:
    """Compute L'^-1 b. A CPU is quicker to substitute in all the systems at once than to call LAPACK for each."""
    row = jnp.arange(len(b))[:, None, None]

    def substitute(step: Int[jax.Array, ""], x: Float[jax.Array, "P T B"]) -> Float[jax.Array, "P T B"]:
        j = len(b) - 1 - step
        solved = x[j] / lower[j, j]
        return jnp.where(row < j, x - lower[j] * solved, jnp.where(row == j, solved, x))

    return jax.lax.platform_dependent(
        cpu=lambda: jax.lax.fori_loop(0, len(b), substitute, b),
        default=lambda: solve_lower(lower.transpose(3, 2, 0, 1), b.T, transpose=True).T,
    )


class _Rows(NamedTuple):
    z: Float[jax.Array, "rows P"]
    level: Float[jax.Array, " rows"]
    weight: Float[jax.Array, " rows"]


def _augmented(one: Regressions, prior: Prior, y: Float[Array, "n J"]) -> _Rows:
    """Compute the donors, and then the prior's pseudo-observations."""
    return _Rows(
        z=jnp.concatenate([predictors(one, y), prior.z]),
        level=jnp.concatenate([y[:, one.visit], prior.y]),
        weight=jnp.concatenate([one.donor, prior.weight]),
    )


def fit_logistic(
    one: Regressions,
    prior: Prior,
    start: Float[Array, " D"],
    y: Float[Array, "n J"],
    ordinal: bool,
    last_step: float = LAST_STEP,
) -> Mode:
    """Compute the posterior mode, from the donors and the prior's pseudo-observations."""
    rows = _augmented(one, prior, y)
    likelihood = logistic.ordinal if ordinal else logistic.nominal

    def derivatives(theta: Float[jax.Array, " D"]) -> Derivatives:
        value, gradient, information = likelihood(theta, rows.z, rows.level, rows.weight)
        pull = prior.precision @ theta
        return value - theta @ pull / 2, gradient - pull, information + prior.precision

    return newton(derivatives, start, last_step)


def logistic_mean(
    one: Regressions, prior: Prior, mode: Mode, y: Float[Array, "n J"], ordinal: bool
) -> Float[jax.Array, " D"]:
    """Compute the posterior mean to second order: mode - V d tr(V I) / 2, for the information I and its inverse V at
    the mode.

    Normal draws about the mode overstate a rare level, since its probability is convex in the log odds. Draws about
    this point leave the mean gradient at zero, so they predict each level for the donors as often as it was seen.
    """
    rows = _augmented(one, prior, y)
    inverse = forward(mode.root, jnp.eye(mode.theta.size, dtype=mode.root.dtype))
    covariance = inverse.T @ inverse
    if ordinal:
        skew = logistic.ordinal_skew(mode.theta, covariance, rows.z, rows.level, rows.weight)
    else:
        skew = logistic.nominal_skew(mode.theta, covariance, rows.z, rows.weight)
    return jnp.add(mode.theta, covariance @ skew)


def draw_logistic(key_data: Bits, mode: Mode) -> Float[Array, "T D"]:
    """Draw from the normal approximation to the posterior."""
    noise = normal(key_data, mode.theta.size, mode.theta.dtype).reshape(mode.theta.shape)
    return mode.theta + solve_lower(mode.root, noise, transpose=True)


def redraw_gaps(
    key: PRNGKeyArray,
    each: Regressions,
    theta: Float[Array, "T D"],
    outcomes: Outcomes,
    scores: Float[jax.Array, "G L"],
    ordinal: bool,
) -> Float[jax.Array, "G L"]:
    """Compute a Gibbs sweep through categorical gaps, with a regression for each visit.

    A gap takes a level with probability proportional to the subject's whole likelihood. Its scores are those log
    probabilities plus Gumbel noise, so that its level is their argmax, with or without a shift in log odds.
    """
    count, levels = scores.shape

    def likelihood(y: Float[jax.Array, "n J"]) -> Float[jax.Array, " n"]:
        def term(one: Regressions, theta: Float[Array, " D"]) -> Float[jax.Array, " n"]:
            logs = logistic.log_probabilities(theta, predictors(one, y), ordinal)
            return jnp.sum(
                jnp.where((y[:, one.visit, None] == jnp.arange(levels)) & (one.donor[:, None] > 0), logs, 0), 1
            )

        return jax.vmap(term)(each, theta).sum(0)

    noise = jax.random.gumbel(key, scores.shape, "float32").astype(scores.dtype)

    def visit(j: Int[jax.Array, ""], scores: Float[jax.Array, "G L"]) -> Float[jax.Array, "G L"]:
        y = outcomes.filled(jnp.argmax(scores, 1).astype(scores.dtype))
        gap = outcomes.gap[:, j]
        logs = jax.vmap(lambda level: likelihood(y.at[:, j].set(level)), out_axes=1)(jnp.arange(levels, dtype=y.dtype))
        return scores.at[gap].set(logs + take(noise, jnp.minimum(gap, count - 1)), mode="drop")

    return jax.lax.fori_loop(0, outcomes.y.shape[1] - 1, visit, scores)


def truncated(
    u: Float[jax.Array, "*#shape"],
    mean: Float[jax.Array, "*#shape"],
    sd: Float[Array, "*#shape"],
    low: float | Array,
    high: float | Array,
) -> Float[jax.Array, "*#shape"]:
    """Compute the quantile u of a normal truncated to [low, high], worked in the lower tail, where the digits are."""
    a = (low - mean) / sd
    b = (high - mean) / sd
    flip = a > 0
    lower = jnp.where(flip, -b, a)
    upper = jnp.where(flip, -a, b)
    u = jnp.where(flip, 1 - u, u)
    limits = jnp.finfo(u.dtype)
    probability = ndtr(lower) + u * (ndtr(upper) - ndtr(lower))
    z = jnp.clip(ndtri(jnp.clip(probability, limits.tiny, 1 - limits.eps)), lower, upper)
    return mean + sd * jnp.where(flip, -z, z)


def match(
    u: Float[Array, " n"],
    target: Float[Array, " n"],
    fitted: Float[Array, " N"],
    values: Float[Array, " N"],
    pool: Bool[Array, " N"],
    count: int,
) -> Float[jax.Array, " n"]:
    """Give each target the value of one of the `count` donors fitted nearest, or of any who ties with that one."""
    fitted, values = jax.lax.sort((jnp.where(pool, fitted, jnp.inf), jnp.asarray(values)), num_keys=1)
    fitted = jnp.pad(fitted, count, constant_values=(-jnp.inf, jnp.inf))
    values = jnp.pad(values, count)
    # The nearest are a run of the sorted donors. It starts after each that is farther than the one `count` on.
    near = jnp.searchsorted(fitted, target)[:, None] - count + jnp.arange(count)
    first = near[:, 0] + jnp.sum(target[:, None] - fitted[near] > fitted[near + count] - target[:, None], 1)
    which, rest = jnp.divmod(jnp.minimum(u, BELOW_ONE) * count, 1)
    chosen = fitted[first + which.astype(int)]
    low = jnp.searchsorted(fitted, chosen - TIE)
    high = jnp.searchsorted(fitted, chosen + TIE, side="right")
    return values[low + (rest * (high - low)).astype(int)]


def category(u: Float[Array, " n"], logs: Float[Array, "n L"]) -> Float[jax.Array, " n"]:
    """Compute the level at quantile u, for log probabilities known up to a constant."""
    return jnp.sum(jnp.cumsum(jax.nn.softmax(logs), 1)[:, :-1] < u[:, None], 1).astype(u.dtype)
