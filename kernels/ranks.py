"""Rank statistics of an arm against the reference, from the pairs of subjects who share a stratum.

No array of pairs is made. Each arm is sorted once, and pairs are counted by binary search.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from .arrays import Array
from .linalg import take

MOSES_Z = 1.959963984540054  # the shift's standard error comes from its 95% limits
ULPS = 16  # the rounding that is allowed in a sum of weights


class Sample(NamedTuple):
    """An arm's subjects in order of stratum, and then of value. Padding has a stratum of its own and no weight."""

    value: Float[Array, " n"]
    weight: Float[Array, " n"]  # how many times each subject counts
    stratum: Int[Array, " n"]
    edges: Int[Array, " edges"]  # where each stratum starts, and where the last one ends

    def total(self, values: Array | float = 1.0) -> jax.Array:
        """Compute the weighted sum in each stratum."""
        return jax.ops.segment_sum(self.weight * values, self.stratum, len(self.edges) - 1, indices_are_sorted=True)


class Comparison(NamedTuple):
    higher: Float[Array, ""]  # the probability that the arm's subject has the higher value, with a tie as a half
    variance: Float[Array, ""]  # of that estimate
    null_variance: Float[Array, ""]  # the same, over the permutations of the arms within strata


def sample(
    value: Float[Array, " n"], weight: Float[Array, " n"], stratum: Int[Array, " n"], edges: Int[Array, " edges"]
) -> Sample:
    """Sort within strata. `stratum` is in order already."""
    _, value, weight = jax.lax.sort([jnp.asarray(leaf) for leaf in (stratum, value, weight)], num_keys=2)
    return Sample(value=value, weight=weight, stratum=stratum, edges=edges)


def _split(own: Sample, other: Sample, pivot: Array) -> jax.Array:
    """Find, for each own subject, the first position in their stratum of `other` at which own - other <= pivot."""
    stop = take(other.edges, own.stratum + 1)
    steps = len(other.value).bit_length()

    def halve(done: jax.Array, position: jax.Array) -> jax.Array:
        probe = position + (1 << (steps - 1 - done)).astype(position.dtype)
        difference = own.value - take(other.value, jnp.clip(probe - 1, 0, len(other.value) - 1))
        return jnp.where((probe <= stop) & (difference > pivot), probe, position)

    return jax.lax.fori_loop(0, steps, halve, take(other.edges, own.stratum))


def _cumulative(one: Sample) -> jax.Array:
    """Compute the weight before each position."""
    return jnp.pad(jnp.cumsum(one.weight), (1, 0))


def _below(own: Sample, other: Sample, tie: Array) -> jax.Array:
    """Count, for each own subject, how many of `other` in their stratum are lower.

    One within `tie` counts as a half.
    """
    tie = jnp.maximum(tie, jnp.finfo(own.value.dtype).tiny)  # equal values must lie strictly above -tie
    before = _cumulative(other)
    lower = take(before, _split(own, other, tie))
    not_higher = take(before, _split(own, other, -tie))
    return (lower + not_higher) / 2 - take(before, take(other.edges, own.stratum))


def _squares(one: Sample, values: jax.Array, centres: jax.Array) -> jax.Array:
    """Compute each stratum's sum of squares about its centre."""
    return one.total((values - take(centres, one.stratum)) ** 2)


def compare(arm: Sample, reference: Sample, tie: Float[Array, ""]) -> Comparison:
    """Compute sum U / (n + 1) over sum n1 n0 / (n + 1), where U is a stratum's Mann-Whitney count and n = n1 + n0.

    The variance of U is n1 s1^2 + n0 s0^2, where s^2 is the sample variance, over an arm's subjects, of how many of
    the other arm are below each (DeLong et al. 1988; Brunner and Munzel 2000). Under the null it is
    n1 n0 sum (R - (n + 1) / 2)^2 / (n (n - 1)) for midranks R, which also serves where an arm has one subject.
    """
    n1 = arm.total()
    n0 = reference.total()
    n = n1 + n0
    below_arm = _below(arm, reference, tie)
    below_reference = _below(reference, arm, tie)
    u = arm.total(below_arm)

    # These are the midranks less a half, so their mean is n / 2.
    rank_squares = _squares(arm, below_arm + _below(arm, arm, tie), n / 2)
    rank_squares += _squares(reference, below_reference + _below(reference, reference, tie), n / 2)
    null_variance = n1 * n0 * rank_squares / jnp.maximum(n * (n - 1), 1)

    of_arm = _squares(arm, below_arm, u / jnp.maximum(n1, 1)) / jnp.maximum(n1 - 1, 1)
    of_reference = _squares(reference, below_reference, (n1 * n0 - u) / jnp.maximum(n0, 1)) / jnp.maximum(n0 - 1, 1)
    variance = jnp.where((n1 > 1) & (n0 > 1), n1 * of_arm + n0 * of_reference, null_variance)

    share = 1 / (n + 1) / jnp.sum(n1 * n0 / (n + 1))
    return Comparison(higher=share @ u, variance=share**2 @ variance, null_variance=share**2 @ null_variance)


def _select(arm: Sample, reference: Sample, weight: Array, count: jax.Array) -> jax.Array:
    """Compute the least difference d such that the pairs with arm - reference <= d weigh `count` or more.

    A pair weighs its arm subject's `weight` times its reference subject's own. Each step halves an interval and then
    shrinks it to the nearest differences, so the answer is exact, after about log2(pairs) steps.
    """
    before = _cumulative(reference)
    start = take(reference.edges, arm.stratum)
    stop = take(reference.edges, arm.stratum + 1)
    before_stop = take(before, stop)

    def difference(position: jax.Array) -> jax.Array:
        return jnp.subtract(arm.value, take(reference.value, jnp.clip(position, 0, len(reference.value) - 1)))

    def narrow(interval: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = interval
        middle = (low + high) / 2
        pivot = jnp.where(middle < high, middle, low)  # the middle of neighbouring floats may round up
        split = _split(arm, reference, pivot)
        enough = jnp.sum(weight * (before_stop - take(before, split))) >= count
        next_down = jnp.max(jnp.where(split < stop, difference(split), -jnp.inf))
        next_up = jnp.min(jnp.where(split > start, difference(split - 1), jnp.inf))
        return jnp.where(enough, low, next_up), jnp.where(enough, next_down, high)

    widest = (arm.value.min() - reference.value.max(), arm.value.max() - reference.value.min())
    low, _ = jax.lax.while_loop(lambda interval: interval[0] < interval[1], narrow, widest)
    return low


def shift_points(
    arm: Sample, reference: Sample, null_variance: Float[Array, ""], z: Array | float = MOSES_Z
) -> Float[jax.Array, " 4"]:
    """Select from the ordered differences Moses's lower limit, the two whose mean is the median, and his upper limit.

    Of T differences the limits are the C-th from each end, where C = floor(T / 2 - z T sqrt(null_variance)); they are
    infinite if C < 1. A pair weighs 1 / (n + 1) as in `compare`, scaled to be 1 in the largest stratum.
    """
    n1 = arm.total()
    n0 = reference.total()
    n = n1 + n0
    by_stratum = (jnp.max(jnp.where(n1 * n0 > 0, n, 0)) + 1) / (n + 1)
    pairs = by_stratum @ (n1 * n0)
    outside = jnp.floor(pairs / 2 - z * pairs * jnp.sqrt(null_variance))
    slack = ULPS * jnp.finfo(pairs.dtype).eps * pairs
    counts = jnp.stack([outside - slack, pairs / 2 - slack, pairs / 2 + slack, pairs - outside + slack])
    weight = arm.weight * take(by_stratum, arm.stratum)
    points = jax.lax.map(lambda count: _select(arm, reference, weight, count), counts)
    return jnp.where(counts <= 0, -jnp.inf, jnp.where(counts > pairs, jnp.inf, points))
