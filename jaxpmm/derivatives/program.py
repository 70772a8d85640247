"""Imputation, ANCOVA and pooling as one array function.

It loops over chunks of imputations and keeps only running sums. A backward pass makes each chunk again, so neither
direction holds anything for each imputation. The exception is a percentile interval, which needs every estimate.

Shapes: N subjects, C cells, A LS means, K deltas that vary by imputation, and B imputations in a chunk.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, PyTree, UInt32

from ..imputation.imputer import Imputer
from ..kernels import ancova as kernel
from ..kernels.arrays import Array
from ..results.hypothesis import Hypothesis
from ..results.rules import Bootstrap, BootstrapAnova, Jackknife, Pooling, Rubin, Sums
from ..sensitivity.quadratic import Point, Quadratic
from .deltas import CellDelta, joint_move
from .outcomes import Observed

RULES = (Rubin, Jackknife, Bootstrap, BootstrapAnova)  # those whose mean squares `Sums` gives


class Batch(NamedTuple):
    """What differs by imputation. Each set of parameters, with its weights, serves `repeats` of the keys."""

    parameters: PyTree
    bits: UInt32[Array, "imputations 2"]
    weights: Array | None  # sets by subjects


class Varying(NamedTuple):
    """The deltas that differ by imputation, as in `Moves`."""

    directions: Float[Array, "K stages 2 C"]
    amounts: Float[Array, "sets K"]


class Contrast(NamedTuple):
    """One contrast at one timepoint. Its estimate is `fixed` plus the imputer's scale times the kernel's."""

    design: kernel.Rows | kernel.Sandwich
    term: Float[Array, " A"]
    fixed: Float[Array, ""]
    visit_weights: Float[Array, " J"]
    per_square: Float[Array, ""] | None  # the model's variance over the residual sum of squares; None if it is robust

    def moved(self, change: Float[Array, "N J"]) -> "Contrast":
        """Return the arrays after a change to the observed outcomes, on the imputer's scale."""
        by_subject = jnp.matmul(change, self.visit_weights)
        known = self.design.known + jnp.pad(by_subject, (0, len(self.design.known) - len(by_subject)))
        return self._replace(design=self.design._replace(known=known))

    def fit(self, values: Float[Array, " C"], weights: Array | None) -> tuple[jax.Array, jax.Array]:
        """Return one data set's estimate and variance on the imputer's scale.

        A resample needs no variance, and has zero.
        """
        if isinstance(self.design, kernel.Rows):
            assert weights is not None
            padded = jnp.pad(weights.astype(values.dtype), (0, len(self.design.known) - len(weights)))
            estimate = jnp.dot(self.term, kernel.weighted_ancova(self.design, values, padded))
            return estimate, jnp.zeros_like(estimate)
        lsmeans, robust, squares = kernel.robust_ancova(self.design, self.term[None], values)
        variance = robust[0] if self.per_square is None else self.per_square * jnp.sum(squares)
        return jnp.dot(self.term, lsmeans), jnp.asarray(variance)


class Program(eqx.Module):
    """All that one call needs. Any number in its strategies, deltas and outcomes may be traced."""

    imputer: Imputer
    centre: Float[Array, " C"]
    scale: Float[Array, ""]
    deltas: tuple[CellDelta, ...]
    varying: Varying | None
    observed: Observed
    contrast: Contrast
    batch: Batch
    rule: Pooling
    hypothesis: Hypothesis = eqx.field(static=True)
    repeats: int = eqx.field(static=True)
    chunk_sets: int = eqx.field(static=True)

    @property
    def sets(self) -> int:
        return len(self.batch.bits) // self.repeats

    def point(self) -> Point:
        """Return the pooled result."""
        sums, pivot, estimates = self._sum_chunks()
        centre, within, between = self.rule.moments(sums, self.sets - self.rule.leading)
        samples = None
        if estimates is not None:
            samples = self.contrast.fixed + self.scale * estimates.ravel()[self.rule.leading : self.sets, None]
        # A surface with no axes has these three numbers as its coefficients, and the same limits and p.
        surface = Quadratic(
            centre=jnp.reshape(self.contrast.fixed + self.scale * (pivot + centre), 1),
            within=jnp.reshape(self.scale**2 * within, (1, 1)),
            between=jnp.reshape(self.scale**2 * between, (1, 1)),
            samples=samples,
            rule=self.rule,
            hypothesis=self.hypothesis,
        )
        return surface.point(jnp.zeros(0))

    def _sum_chunks(self) -> tuple[Sums, jax.Array, jax.Array | None]:
        """Return the sums, their pivot, and each set's estimate if the limits are percentiles."""
        imputer = self.observed.conditioned(self.imputer, self.scale)
        contrast = self.contrast.moved(self.observed.change / self.scale)
        move = joint_move(self.deltas, self.centre, self.scale, self.observed.within_arm_sds())

        @jax.checkpoint
        def chunk(start: jax.Array, pivot: jax.Array) -> tuple[Sums, jax.Array, jax.Array]:
            numbers = start + jnp.arange(self.chunk_sets)
            estimates, variances = self._analyse(imputer, contrast, move, jnp.minimum(numbers, self.sets - 1))
            means = estimates.mean(axis=1)
            # Squares about the first estimate lose no digits. No moment depends on the pivot, so it has no derivative.
            pivot = jax.lax.stop_gradient(jnp.where(start == 0, means[0], pivot))
            counted = (numbers >= self.rule.leading) & (numbers < self.sets)
            sums = Sums(
                first=_total(means - pivot, numbers == 0),
                linear=_total(means - pivot, counted),
                square=_total((means - pivot) ** 2, counted),
                inner=_total(jnp.sum((estimates - means[:, None]) ** 2, axis=1), counted),
                variance=_total(variances.mean(axis=1), counted),
            )
            return sums, pivot, means

        def add(so_far: tuple[Sums, jax.Array], start: jax.Array) -> tuple[tuple[Sums, jax.Array], jax.Array | None]:
            totals, pivot = so_far
            sums, pivot, means = chunk(start, pivot)
            return (jax.tree.map(jnp.add, totals, sums), pivot), means if self.rule.percentile else None

        zero = jnp.zeros((), move.dtype)
        nothing = Sums(first=zero, linear=zero, square=zero, inner=zero, variance=zero)
        starts = self.chunk_sets * jnp.arange(math.ceil(self.sets / self.chunk_sets))
        (sums, pivot), estimates = jax.lax.scan(add, (nothing, zero), starts)
        return sums, pivot, estimates

    def _analyse(
        self, imputer: Imputer, contrast: Contrast, move: Float[Array, "stages 2 C"], sets: Int[Array, " sets"]
    ) -> tuple[Float[jax.Array, "sets repeats"], Float[jax.Array, "sets repeats"]]:
        """Return the estimates and variances of the imputations that these sets of parameters make."""
        members = (self.repeats * sets[:, None] + jnp.arange(self.repeats)).ravel()
        own_set = members // self.repeats
        parameters, weights = jax.tree.map(lambda leaf: leaf[own_set], (self.batch.parameters, self.batch.weights))
        moves = move[..., None]
        if self.varying is not None:
            moves = moves + jnp.tensordot(self.varying.directions, self.varying.amounts[own_set], axes=(0, 1))
        values = imputer(parameters, jnp.asarray(self.batch.bits[members]), moves)
        estimates, variances = jax.vmap(contrast.fit)(values, weights)
        return estimates.reshape(-1, self.repeats), variances.reshape(-1, self.repeats)


def _total(values: Float[Array, " sets"], counted: Bool[Array, " sets"]) -> Float[jax.Array, ""]:
    return jnp.sum(jnp.where(counted, values, 0))
