"""One pass over the imputations, for the coefficients of an exact surface."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..core import limits
from ..errors import quiet
from ..imputation.deltas import Delta
from ..imputation.imputations import Imputations
from ..imputation.moves import Moves, directions, times_scaled
from ..inference.limit import limit_line
from ..inference.linear import Axes, LinearForm, LineSums
from ..kernels import ancova as kernel
from ..kernels.arrays import Array
from ..results.columns import check_finite
from ..results.hypothesis import Hypothesis
from ..results.rules import Pooling
from ..runtime.compiling import compiled
from ..runtime.placement import gather
from .quadratic import Quadratic

BYTES_EACH = 32.0  # four float64 copies of each coefficient are held at once
MARGINAL_SHIFT = (1, 1)  # in a `Move`: the stage after imputation, and the row of shifts


@dataclass(frozen=True, eq=False)
class Replicates:
    """Each imputation's coefficients, kept for Monte Carlo errors."""

    estimates: np.ndarray
    variances: np.ndarray | None  # the first row of each one's matrix; the rest is taken at its mean

    def units(self, form: Quadratic, d: np.ndarray) -> np.ndarray:
        variances = None
        if self.variances is not None:
            variances = self.variances @ np.r_[1, 2 * d] + d @ form.within[1:, 1:] @ d
        return form.rule.units(self.estimates @ np.r_[1, d], variances)


def is_linear(imputed: Imputations, deltas: Sequence[Delta]) -> bool:
    """Say whether the imputed values are linear in the deltas.

    A scale makes a product with another scale on the same value, and with whatever was carried into that value.
    """
    scaled = any(delta.scale != 1 for delta in deltas)
    carried = any(delta.sequential for delta in deltas)
    return imputed.imputer.linear and not (scaled and carried) and times_scaled(imputed.trial, deltas).max() <= 1


class Chunk(NamedTuple):
    weights: Float[Array, "chunk subjects"] | None
    counted: Float[Array, " chunk"]  # 0 for padding


@compiled
def coefficient_chunk(
    axes: Axes, values: jax.Array, moved: list[jax.Array], chunk: Chunk
) -> tuple[tuple[Array, Array | None], Array]:
    """Return each imputation's estimate and first row of residual products, and the chunk's total of the other rows."""
    at_visit = jnp.vectorize(lambda cells: kernel.summed(axes.design.cells, cells), signature="(c)->(n)")
    slopes = at_visit(axes.fixed)
    if moved:
        slopes = slopes + jnp.einsum("vk,vbn->bkn", axes.varying, at_visit(jnp.stack(moved) - values))
    batched = 0 if moved else None
    if isinstance(axes.design, kernel.Rows):
        assert chunk.weights is not None  # the design has a row for each subject only if they are resampled
        each_resample = jax.vmap(kernel.weighted_line, (None, None, 0, batched, 0))
        return (each_resample(axes.design, axes.term, values, slopes, chunk.weights), None), jnp.zeros(())
    line: Callable = kernel.robust_line if isinstance(axes.design, kernel.Sandwich) else kernel.line
    each_imputation = jax.vmap(line, (None, None, 0, batched), (0, 0, batched))
    estimates, first_row, rest = each_imputation(axes.design, axes.term, values, slopes)
    total = jnp.tensordot(chunk.counted, rest, 1) if moved else chunk.counted.sum() * rest
    return (estimates, first_row), total


def _sums(
    imputed: Imputations,
    moves: Moves,
    deltas: Sequence[Delta],
    others: Sequence[Imputations],
    form: LinearForm,
    term: np.ndarray,
) -> LineSums:
    count = imputed.count
    width = len(deltas) + len(others)
    each = directions(imputed, deltas)
    # A shift that is added after imputation is the same in every imputation. All else is found by imputing again.
    reimputed = [k for k, delta in enumerate(deltas) if delta.sequential or delta.scale != 1]
    fixed = np.zeros((width, imputed.cells))
    fixed[: len(deltas)] = each[:, *MARGINAL_SHIFT]
    fixed[reimputed] = 0
    for k, other in enumerate(others, len(deltas)):
        fixed[k, : len(other.centre)] = (other.centre - imputed.centre) / imputed.scale
    with quiet():  # the surface has warned of these deltas
        sources = [(imputed, moves.plus(imputed, deltas[k])) for k in reimputed]
        sources += [(other, moves.of(other)) for other in others]

    axes = Axes(
        design=jax.tree.map(lambda leaf: np.asarray(leaf[0]), form.design),
        term=term,
        fixed=fixed,
        varying=np.eye(width)[[*reimputed, *range(len(deltas), width)]],
    )
    if imputed.draws.method.integrates:
        return limit_line([(imputed, moves), *sources], axes)

    by_axis = 4 * width  # the estimate's coefficients and the first row, each with a copy
    slope_size = max(imputed.cells, form.design.cells.number.size)
    own_slopes = 3 * width * (slope_size + width) if sources else 0  # and their products
    size = imputed.chunk(form.workspace + by_axis + own_slopes)
    unmoved = imputed.stream(moves, size)
    streams = [source.stream(moved, size) for source, moved in sources]
    placement = imputed.placement.at_most(
        min((other.where.threads for other in others), default=imputed.placement.threads)
    )
    axes = placement.share(axes)
    rest = np.zeros((width, width))

    def one(start: int) -> tuple[tuple[Array, Array | None], Array]:
        counted = (np.arange(start, start + size) < count).astype(float)
        chunk = placement.split(Chunk(weights=imputed.weights(start, size), counted=counted))
        return placement.run(coefficient_chunk, axes, unmoved(start), [stream(start) for stream in streams], chunk)

    def by_imputation() -> Iterator[tuple[int, tuple]]:
        for start, (part, total) in placement.results(one, count, size, "Imputing and analysing"):
            rest[:] += total
            yield start, part

    estimates, first_rows = gather(by_imputation(), count)
    check_finite(estimates, first_rows)
    return LineSums(estimates=estimates, first_rows=first_rows, rest=rest / count)


def coefficients(
    imputed: Imputations,
    moves: Moves,
    *,
    deltas: Sequence[Delta],
    others: Sequence[Imputations],
    form: LinearForm,
    row: int,
    rule: Pooling,
    hypothesis: Hypothesis,
) -> tuple[Quadratic, Replicates]:
    """Compute a surface's coefficients for one row of the form.

    The axes are the deltas, and then the way from `imputed` to each of the `others`.
    """
    count = imputed.count
    width = len(deltas) + len(others)
    limits.check_held(
        BYTES_EACH * (count + width) * width, f"A surface of {width:,} deltas", "Use fewer, or a smaller M."
    )
    if rule.percentile:
        hypothesis.check_resamples(count - 1)
    term = form.rows.weights[row]
    sums = _sums(imputed, moves, deltas, others, form, term)
    estimates = imputed.scale * sums.estimates
    estimates[:, 0] += term @ form.fixed[0]

    parts = rule.parts(estimates)
    within = np.zeros((width + 1, width + 1))
    variances = None
    if parts.inner is not None:
        within = np.tensordot(parts.inner, parts.inner, ((0, 1), (0, 1))) / len(parts.inner)
    elif sums.first_rows is not None:
        per_square = imputed.scale**2
        if not isinstance(form.design, kernel.Sandwich):  # whose squares have their weights already
            per_square = per_square * (term @ form.spread[0] @ term) / form.df
        variances = per_square * sums.first_rows
        within[0] = within[:, 0] = rule.mean(variances)
        within[1:, 1:] = per_square * sums.rest
    quadratic = Quadratic(
        centre=parts.centre.mean(0),
        within=within,
        between=parts.outer.T @ parts.outer / len(parts.outer),
        samples=estimates[1:] if rule.percentile else None,
        rule=rule,
        hypothesis=hypothesis,
    )
    return quadratic, Replicates(estimates=estimates, variances=variances)
