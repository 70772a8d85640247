"""The Kaplan-Meier curve, the area under it, and the log-rank test, from the rows that risk_sets.py orders."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from .arrays import Array
from .linalg import take
from .risk_sets import RiskSets, Sample, at, running


class Curves(NamedTuple):
    """Each stratum's curve at its rows. Tied events are taken one by one, which gives the same product and sum."""

    sets: RiskSets
    time: Float[Array, " N"]
    member: Bool[Array, "A N"]  # whether a row is in each stratum
    after: Float[Array, " N"]  # S = prod (1 - 1 / n) over the events so far, with n at risk
    fall: Float[Array, " N"]
    greenwood: Float[Array, " N"]  # 1 / (n (n - 1)) at an event


class Points(NamedTuple):
    survival: Float[Array, "A T"]
    variance: Float[Array, "A T"]


class LogRank(NamedTuple):
    excess: Float[Array, " A"]  # each arm's events, observed less expected
    covariance: Float[Array, "A A"]


def so_far(sets: RiskSets, values: Float[Array, " N"]) -> Float[Array, " N"]:
    """Compute the sum over this row and those of its stratum that are earlier in time."""
    sums = running(values)
    return sets.at_stratum_stop(sums) - sums


def kaplan_meier(sample: Sample, sets: RiskSets, strata: Int[Array, " A"]) -> Curves:
    """Compute the Kaplan-Meier curves.

    An event of the last subject at risk takes the curve to zero, and adds nothing to Greenwood's sum.
    """
    rows = jnp.arange(len(sets.event), dtype=float)
    at_risk = rows + 1 - sets.since_stratum_start(rows)
    leaves_some = sets.event & (at_risk > 1)
    log_factor = jnp.where(leaves_some, jnp.log1p(-1 / at_risk), 0)
    before = jnp.exp(so_far(sets, log_factor) - log_factor)
    fall = sets.event * before / at_risk
    return Curves(
        sets=sets,
        time=jnp.abs(take(sample.follow_up, sets.subject)),
        member=take(sample.stratum, sets.subject) == strata[:, None],
        after=before - fall,
        fall=fall,
        greenwood=jnp.where(leaves_some, 1 / (at_risk * (at_risk - 1)), 0),
    )


def known_until(curves: Curves) -> Float[jax.Array, " A"]:
    """Compute each stratum's latest time, or infinity if its curve falls to zero there."""
    latest = jnp.argmax(curves.member, 1)
    return jnp.where(take(curves.sets.event, latest), jnp.inf, take(curves.time, latest))


def points(curves: Curves, times: Float[Array, " T"]) -> Points:
    """Compute S at these times, and Greenwood's variance: S^2 times the sum of 1 / (n (n - 1)) over the events
    so far."""
    variance = curves.after**2 * jnp.maximum(so_far(curves.sets, curves.greenwood), 0)
    has_fallen = so_far(curves.sets, curves.sets.event.astype(float)) > 0

    def of_stratum(member: Array) -> Points:
        # The rows of other strata count as later or earlier than any time.
        rising = jnp.where(member, -curves.time, jnp.where(jnp.cumsum(member) > 0, jnp.inf, -jnp.inf))
        row = jnp.searchsorted(rising, -times)
        fallen = take(member & has_fallen, row)
        return Points(
            survival=jnp.where(fallen, take(curves.after, row), 1), variance=jnp.where(fallen, take(variance, row), 0)
        )

    return jax.vmap(of_stratum)(curves.member)


def restricted_mean(curves: Curves, tau: Float[Array, ""]) -> tuple[Float[jax.Array, " A"], Float[jax.Array, " A"]]:
    """Compute the area under each stratum's curve up to tau, and its variance.

    The variance is the sum over events of A^2 / (n (n - 1)), where A is the area from the event to tau.
    """
    remaining = jnp.maximum(tau - curves.time, 0)
    lost = curves.fall * remaining
    lost_later = running(lost)
    area = curves.after * remaining - (lost_later - curves.sets.since_stratum_start(lost_later))
    variance = jnp.where(remaining > 0, area**2 * curves.greenwood, 0)
    return jnp.asarray(tau - jnp.sum(curves.member * lost, 1)), jnp.sum(curves.member * variance, 1)


def log_rank(sets: RiskSets, member: Float[Array, "A N"]) -> LogRank:
    """Compute the test among the arms of `member`, which is 1 where a row is in an arm. Rows in none are left out.

    With n at risk, a share p_a of them in arm a, and d tied events, each event is expected in arm a with probability
    p_a, and adds (diag(p) - p p') (n - d) / (n - 1) to the covariance.
    """
    sums = running(member)
    through_ties = at(sums, sets.tie_stop)
    at_risk = through_ties - sets.since_stratum_start(sums)
    everyone = jnp.maximum(at_risk.sum(0), 1)
    tied = jnp.sum(through_ties - at(sums, sets.tie_start), 0)
    share = at_risk / everyone
    event = sets.event * member.sum(0)
    weighted = share * event * (everyone - tied) / jnp.maximum(everyone - 1, 1)
    return LogRank(excess=(member - share) @ event, covariance=jnp.diag(weighted.sum(1)) - weighted @ share.T)
