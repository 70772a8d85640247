"""Negative binomial regression of B data sets at once.

A count y has the mean mu = time exp(x'b) and the variance mu + k mu^2. Everything is written in the dispersion
k = 1 / theta, and is exact at k = 0, which is the Poisson. Apart from -log y!, a subject's log-likelihood is

    sum_{j < y} log(1 + k j) + y log mu - (y + 1 / k) log(1 + k mu).

N counts subjects, P coefficients and G the groups that have a dispersion of their own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from . import separation
from .arrays import Array
from .linalg import inverse_root, take

SERIES_BELOW = 0.01  # of k mu, where the closed forms cancel
SERIES_TERMS = 8
SUMMED = 64  # the terms of the sum over j that are added one by one
NARROW = 16  # the most columns whose products are held for every subject

MOST_ITERATIONS = 100
LONGEST_STEP = 2.0  # in the root mean square of the log rates
SAFE_STEP = 0.01  # a step this short is taken on trust, since rounding can hide its gain
# Of the last step, which leaves an error of about its square. The observed information is that before the step.
TOLERANCE = 1e-4
OBSERVED_TOLERANCE = 1e-7
FLOAT32_TOLERANCE = 1e-3
MOST_ROUNDING = 1e-3  # of a count. Beyond this, rounding swamps the score of k.
LARGEST_VARIANCE = 1e4  # of a coefficient. One that is on its way to minus infinity passes this.


class Subjects(NamedTuple):
    """What the data sets share. A subject who is padding, or has no follow-up, has no weight and no group."""

    x: Float[Array, "N P"]  # orthogonal columns, whose mean square is one
    log_time: Float[Array, " N"]
    member: Float[Array, "N G"]  # 1 in the subject's group
    levels: separation.Levels | None = None  # of the covariates, which are set apart where they have no event


class Parameters(NamedTuple):
    coef: Float[Array, "*B P"]
    dispersion: Float[Array, "*B G"]


class Tallied(NamedTuple):
    """The data sets. B is 1 where one data set meets many parameters."""

    y: Float[jax.Array, "B N"]
    weight: Float[jax.Array, "#B N"]
    above: Float[jax.Array, "B G SUMMED"]  # the weight of the subjects whose count is above j
    apart: Bool[Array, "B C"]  # the levels that have no event, whose subjects have no weight
    penalty: Float[Array, "B P P"] | None  # which holds their coefficients


class Slopes(NamedTuple):
    """The log-likelihood, its gradient, and the blocks of the observed information."""

    loglik: Float[jax.Array, " B"]
    score: Float[jax.Array, "B P"]
    score_k: Float[jax.Array, "B G"]
    information: Float[jax.Array, "B P P"]
    cross: Float[jax.Array, "B P G"]
    information_k: Float[jax.Array, "B G"]


class Fit(NamedTuple):
    """Maximum likelihood estimates. `covariance` is that of the coefficients."""

    parameters: Parameters
    covariance: Float[Array, "B P P"]
    information_k: Float[Array, "B G"]  # with the coefficients held fixed
    loglik: Float[Array, " B"]
    sound: Bool[Array, " B"]
    apart: Bool[Array, "B C"]  # the levels that have no event, whose own log rates mean nothing


class Search(NamedTuple):
    """The best point so far with its slopes, and the step to try from it."""

    iteration: Int[jax.Array, ""]
    at: Parameters
    slopes: Slopes
    step: Parameters
    length: Float[jax.Array, " B"]


Derivatives = tuple[jax.Array, jax.Array, jax.Array]  # a function, and its first and second derivatives


def _log_ratio(z: jax.Array, log: jax.Array) -> Derivatives:
    """Compute h(z) = log(1 + z) / z = sum_n (-z)^n / (n + 1), given that logarithm."""

    def series(coefficients: list[float]) -> jax.Array:
        total = jnp.zeros_like(z)
        for coefficient in reversed(coefficients):
            total = coefficient - z * total
        return total

    terms = range(SERIES_TERMS)
    small = z < SERIES_BELOW
    inverse = 1 / z
    shrink = 1 / (1 + z)
    value = log * inverse
    first = (shrink - value) * inverse
    second = -(shrink**2 + 2 * first) * inverse
    return (
        jnp.where(small, series([1 / (n + 1) for n in terms]), value),
        jnp.where(small, series([-(n + 1) / (n + 2) for n in terms]), first),
        jnp.where(small, series([(n + 1) * (n + 2) / (n + 3) for n in terms]), second),
    )


def _long_sum(y: jax.Array, k: jax.Array) -> Derivatives:
    """Compute Euler and Maclaurin's sum_{j < y} log(1 + k j), apart from a constant, with its derivatives in k.

    From y = SUMMED on, its error is below 1e-12.
    """
    z = k * y
    log = jnp.log1p(z)
    r = 1 / (1 + z)
    h, dh, ddh = _log_ratio(z, log)
    return (
        y * (log + h - 1) - log / 2 + k * r / 12 - (k * r) ** 3 / 360,
        y**2 * (r + dh) - y * r / 2 + r**2 / 12 - k**2 * r**4 / 120,
        y**3 * (ddh - r**2) + (y * r) ** 2 / 2 - y * r**3 / 6 - k * r**4 * (1 - 2 * z * r) / 60,
    )


def _own(subjects: Subjects, dispersion: Float[Array, "B G"]) -> Float[jax.Array, "B #N"]:
    """Compute each subject's dispersion."""
    if dispersion.shape[1] == 1:
        return jnp.asarray(dispersion)
    return take(dispersion, subjects.member.argmax(1), axis=1)


def _sum_over_events(subjects: Subjects, data: Tallied, dispersion: Float[Array, "B G"]) -> Derivatives:
    """Compute each group's total of sum_{j < y} log(1 + k j), with its derivatives in k."""
    j = jnp.arange(SUMMED, dtype=data.y.dtype)
    kj = dispersion[..., None] * j
    ratio = j / (1 + kj)
    short = jnp.stack([(data.above * term).sum(-1) for term in (jnp.log1p(kj), ratio, -(ratio**2))])
    is_long = data.y > SUMMED

    def with_long() -> jax.Array:
        k = _own(subjects, dispersion)
        ends = zip(_long_sum(data.y, k), _long_sum(jnp.asarray(SUMMED, k.dtype), k))
        rest = [jnp.where(is_long, data.weight * (last - first), 0) @ subjects.member for last, first in ends]
        return short + jnp.stack(rest)

    value, first, second = jax.lax.cond(is_long.any(), with_long, lambda: short)
    return value, first, second


def tally(subjects: Subjects, y: Float[Array, "B N"], weight: Float[Array, "#B N"] | None) -> Tallied:
    """Tally the counts. `weight` is how often each subject counts, and None is once."""
    present = jnp.sum(subjects.member, 1)
    counted = present[None] if weight is None else present * weight
    apart: Array = jnp.zeros((len(y), 0), bool)
    penalty = None
    if subjects.levels is not None:
        apart = separation.without(subjects.levels, counted * y)
        counted = counted * separation.kept(subjects.levels, apart)
        penalty = separation.penalty(subjects.levels, apart)
    groups = subjects.member.shape[1]
    bins = subjects.member.argmax(1) * (SUMMED + 1) + jnp.fmin(y, SUMMED).astype(int)

    def histogram(own_bins: jax.Array, own_weight: jax.Array) -> jax.Array:
        return jnp.zeros(groups * (SUMMED + 1), y.dtype).at[own_bins].add(own_weight)

    exactly = jax.vmap(histogram)(bins, jnp.broadcast_to(counted, y.shape)).reshape(len(y), groups, SUMMED + 1)
    is_above = jnp.tri(SUMMED + 1, SUMMED, -1, dtype=y.dtype)
    return Tallied(y=jnp.asarray(y), weight=counted, above=exactly @ is_above, apart=apart, penalty=penalty)


def _cross_products(x: Float[Array, "N P"], weight: Float[Array, "B N"]) -> Float[jax.Array, "B P P"]:
    """Compute X' diag(weight) X."""
    count, width = x.shape
    if width > NARROW:
        return jnp.asarray((weight[:, None] * x.T) @ x)
    products = (x[:, :, None] * x[:, None]).reshape(count, -1)
    return jnp.reshape(weight @ products, (-1, width, width))


def slopes(subjects: Subjects, data: Tallied, at: Parameters) -> Slopes:
    """Compute the score and the information.

    With r = 1 / (1 + k mu), the score of log mu is (y - mu) r, and its information is mu (1 + k y) r^2.
    """
    x = subjects.x
    y = data.y
    weight = data.weight
    k = _own(subjects, at.dispersion)
    log_mu = at.coef @ x.T + subjects.log_time
    mu = jnp.exp(log_mu)
    log = jnp.log(1 + k * mu)  # log1p is slower, and a series takes over where it would be more exact
    r = 1 / (1 + k * mu)
    h, dh, ddh = _log_ratio(k * mu, log)
    events, d_events, dd_events = _sum_over_events(subjects, data, at.dispersion)
    cross = weight * (y - mu) * mu * r**2
    plain = Slopes(
        loglik=(events + (weight * (y * (log_mu - log) - mu * h)) @ subjects.member).sum(1),
        score=(weight * (y - mu) * r) @ x,
        score_k=d_events - (weight * mu * (y * r + mu * dh)) @ subjects.member,
        information=_cross_products(x, weight * mu * (1 + k * y) * r**2),
        cross=jnp.stack([cross @ (x * member[:, None]) for member in subjects.member.T], -1),
        information_k=(weight * mu**2 * (mu * ddh - y * r**2)) @ subjects.member - dd_events,
    )
    if data.penalty is None:
        return plain
    pull = jnp.matvec(data.penalty, at.coef)
    return plain._replace(
        loglik=plain.loglik - (pull * at.coef).sum(1) / 2,
        score=plain.score - pull,
        information=plain.information + data.penalty,
    )


def log_likelihood(shared: tuple[Subjects, Float[Array, " N"]], at: Parameters) -> Float[jax.Array, " B"]:
    """Compute the log-likelihood of one data set's counts, at each of B sets of parameters."""
    subjects, y = shared
    return slopes(subjects, tally(subjects, y[None], None), at).loglik


def _inverse(information: Float[Array, "B P P"]) -> Float[jax.Array, "B P P"]:
    root = inverse_root(information)
    return root.mT @ root


def _newton(
    at: Parameters, derivatives: Slopes, floor: Float[Array, "B 1"]
) -> tuple[Parameters, Float[jax.Array, " B"]]:
    """Compute a step uphill that keeps k >= 0, and its length.

    Each k takes Newton's step on the profile likelihood in log(k + floor), where that is nearly quadratic. The
    coefficients then take theirs, given that move.
    """
    inverse = _inverse(derivatives.information)
    drift = inverse @ derivatives.cross
    score = derivatives.score_k - (drift * derivatives.score[..., None]).sum(1)
    scale = at.dispersion + floor
    curvature = scale * (derivatives.information_k - (drift * derivatives.cross).sum(1)) - score
    log_step = jnp.where(curvature > jnp.abs(score), score / curvature, jnp.sign(score))
    step_k = jnp.maximum(scale * jnp.expm1(log_step), -at.dispersion)
    step = jnp.matvec(inverse, derivatives.score) - jnp.matvec(drift, step_k)
    length = jnp.maximum(jnp.sqrt((step**2).sum(1)), jnp.abs(step_k / scale).max(1))
    share = jnp.minimum(1, LONGEST_STEP / length)
    return Parameters(coef=share[:, None] * step, dispersion=share[:, None] * step_k), share * length


def _search(subjects: Subjects, data: Tallied, start: Parameters, tolerance: Float[Array, ""]) -> Search:
    """Search by Newton's method with step halving. A data set stops when it has converged, whatever the others do."""
    batch = len(data.y)
    floor = data.weight.sum(1, keepdims=True) / (data.weight * data.y).sum(1, keepdims=True)  # 1 / the mean count

    def improve(state: Search) -> Search:
        trial = jax.tree.map(jnp.add, state.at, state.step)
        derivatives = slopes(subjects, data, trial)
        step, length = _newton(trial, derivatives, floor)
        is_better = (derivatives.loglik >= state.slopes.loglik) | (state.length < SAFE_STEP)
        is_active = state.length > tolerance

        def choose(moved: jax.Array, halved: jax.Array, kept: jax.Array) -> jax.Array:
            shape = (batch,) + (1,) * (kept.ndim - 1)
            return jnp.where(is_active.reshape(shape), jnp.where(is_better.reshape(shape), moved, halved), kept)

        at, best, step, length = jax.tree.map(
            choose,
            (trial, derivatives, step, length),
            (state.at, state.slopes, jax.tree.map(lambda part: part / 2, state.step), state.length / 2),
            (state.at, state.slopes, state.step, state.length),
        )
        return Search(iteration=state.iteration + 1, at=at, slopes=best, step=step, length=length)

    def unfinished(state: Search) -> Bool[jax.Array, ""]:
        return (state.iteration < MOST_ITERATIONS) & (state.length > tolerance).any()

    at = jax.tree.map(lambda part: jnp.broadcast_to(part, (batch, len(part))), start)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(slopes, subjects, data, at))
    first = Search(
        iteration=jnp.asarray(0),
        at=at,
        slopes=blank._replace(loglik=blank.loglik - jnp.inf),
        step=jax.tree.map(jnp.zeros_like, at),
        length=jnp.ones_like(blank.loglik),
    )
    last: Search = jax.lax.while_loop(unfinished, improve, first)
    return last


def fit(
    subjects: Subjects,
    y: Float[Array, "B N"],
    weight: Float[Array, "#B N"] | None,
    start: Parameters,
    observed: Bool[Array, ""],
) -> Fit:
    """Maximise the likelihood over b and k >= 0.

    If `observed`, the covariance is from the joint observed information of b and a shared k, as in SAS; at k = 0 it is
    the Poisson's. Otherwise it is (X' diag(mu / (1 + k mu)) X)^-1, as in R's glm.nb.
    """
    data = tally(subjects, y, weight)
    tolerance = jnp.where(observed, OBSERVED_TOLERANCE, TOLERANCE)
    if y.dtype == "float32":
        tolerance = jnp.asarray(FLOAT32_TOLERANCE)
    last = _search(subjects, data, start, tolerance)
    estimate = jax.tree.map(jnp.add, last.at, last.step)
    derivatives = last.slopes

    mu = jnp.exp(estimate.coef @ subjects.x.T + subjects.log_time)
    expected = _cross_products(subjects.x, data.weight * mu / (1 + _own(subjects, estimate.dispersion) * mu))
    if data.penalty is not None:
        expected += data.penalty
    share = jnp.where(estimate.dispersion > 0, 1 / derivatives.information_k, 0)
    joint = derivatives.information - (derivatives.cross * share[:, None]) @ derivatives.cross.mT
    covariance = _inverse(jnp.where(observed, joint, expected))
    is_finite = (jnp.diagonal(covariance, axis1=1, axis2=2) < LARGEST_VARIANCE).all(1)
    is_resolved = data.y.max(1) * jnp.finfo(y.dtype).eps < MOST_ROUNDING
    return Fit(
        parameters=estimate,
        covariance=covariance,
        information_k=derivatives.information_k,
        loglik=derivatives.loglik,
        sound=(last.length <= tolerance) & is_finite & is_resolved,
        apart=data.apart,
    )
