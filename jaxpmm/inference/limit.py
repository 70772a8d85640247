"""ANCOVA at M = infinity: each draw of the covariance gives the mean and covariance of a fit, with nothing imputed."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from ..imputation.imputations import Imputations
from ..imputation.imputer import Imputer
from ..imputation.moves import Moves
from ..kernels import ancova as kernel
from ..kernels.arrays import Array
from ..kernels.integrated import Spread, covariances
from ..models.normal.importance import Integrated
from ..results.limit import sigma_points
from ..runtime.compiling import compiled
from ..runtime.padding import pad, window
from ..runtime.placement import gather, place
from .linear import Axes, Fits, LinearForm, LineSums

Output = TypeVar("Output")

DRAWS_AT_ONCE = 256
ALONG_DRAWS = Spread(shared=-1, own=-1)  # type: ignore[arg-type]  # the axes that vmap takes


class Source(NamedTuple):
    """An imputer with its deltas."""

    imputer: Imputer
    move: Array
    by_visit: Float[Array, "J C"]  # the noise that is one at a visit

    @classmethod
    def of(cls, imputed: Imputations, moves: Moves) -> "Source":
        visits = len(imputed.trial.visits) + (imputed.drawn_baselines is not None)  # whose noise comes last
        by_visit = pad(np.eye(visits)[imputed.cell_visits], imputed.cells).T
        return cls(imputer=imputed.imputer, move=moves.directions[0][..., None], by_visit=by_visit)

    def cells(self, draws: Integrated) -> tuple[Float[jax.Array, "C B"], Spread]:
        return self.imputer.normal_cells(draws, self.by_visit, self.move)


def _over_draws(
    function: Callable[..., tuple[Output, Array]], shared: PyTree, imputed: Imputations, rows: int
) -> tuple[Output, np.ndarray]:
    """Run a compiled function on the draws, a chunk at a time. `rows` counts the subjects' rows that it works on.

    The function gives arrays by draw, and a weighted sum over the chunk, which becomes a mean over all the draws.
    """
    draws: Integrated = imputed.draws.parameters
    count = len(draws.coef)
    normals = draws.coef.shape[1] + len(imputed.trial.visits)
    placement = place(exact=True)
    size = placement.chunk(normals * (imputed.floats + 3 * rows) / 2, DRAWS_AT_ONCE, total=count)
    on_devices = placement.share(shared)
    sums = []

    def one(start: int) -> tuple[Output, Array]:
        chunk = window(draws, start, size)._replace(weight=pad(np.asarray(draws.weight[start : start + size]), size))
        return placement.run(function, on_devices, placement.split(chunk))

    def by_draw() -> Iterator[tuple[int, Output]]:
        for start, (part, total) in placement.results(one, count, size, "Integrating"):
            sums.append(total)
            yield start, part

    return gather(by_draw(), count), np.sum(sums, axis=0) / count


@compiled
def fits_given(
    shared: tuple[Source, kernel.Factored | kernel.Sandwich], draws: Integrated
) -> tuple[tuple[Array, ...], Array]:
    """Compute the LS means' mean and covariance by draw and timepoint, and the expected size of the residuals.

    That size is their sum of squares for a `Factored` design, and the robust covariance itself for a `Sandwich`.
    """
    source, designs = shared

    def one(design: kernel.Factored | kernel.Sandwich, mean: jax.Array, spread: Spread) -> tuple[Array, ...]:
        between, added = covariances(design, spread, spread)
        if isinstance(design, kernel.Factored):
            lsmeans, rss = kernel.ancova(design, mean)
            return lsmeans, between, rss + added
        lsmeans, _, squares = kernel.robust_ancova(design, jnp.eye(len(design.lsmeans)), mean)
        influence = design.lsmeans @ design.q.T
        products = influence[:, None] * influence * design.inflation
        return lsmeans, between, products @ (squares + added)

    each_timepoint = jax.vmap(one, (0, None, None))
    lsmeans, between, expected = jax.vmap(each_timepoint, (None, -1, ALONG_DRAWS))(designs, *source.cells(draws))
    return (lsmeans, between, expected), jnp.tensordot(draws.weight, expected, 1)


def limit_fits(form: LinearForm, imputed: Imputations, moves: Moves) -> Fits:
    """Fit the ANCOVA in the limit. The batch is the sigma points of the LS means."""
    shared = (Source.of(imputed, moves), form.design)
    by_draw, mean_expected = _over_draws(fits_given, shared, imputed, form.design.cells.number.size)
    means, between, expected = map(np.asarray, by_draw)

    def covariance(expected: np.ndarray) -> np.ndarray:
        is_robust = isinstance(form.design, kernel.Sandwich)
        return imputed.scale**2 * (expected if is_robust else expected[..., None, None] / form.df * form.spread)

    lsmeans = form.fixed + imputed.scale * sigma_points(means, between)
    weights = form.rows.weights
    variances = np.sum(weights @ covariance(expected) * weights, -1).reshape(len(means), -1)
    return Fits(
        lsmeans=lsmeans,
        estimates=(lsmeans @ weights.T).reshape(len(lsmeans), -1),
        variances=np.tile(variances, (len(lsmeans) // len(means), 1)),
        covariance=covariance(mean_expected),
    )


@compiled
def line_given(shared: tuple[Sequence[Source], Axes], draws: Integrated) -> tuple[tuple[Array, ...], Array]:
    """Compute the coefficients in (1, d) of an estimate, and of its expected residual sum of squares, given each draw.

    A varying axis moves the cells by the difference between its own source and the first. So the constant and those
    axes' coefficients of the estimate are random, and have a covariance as well as a mean.
    """
    sources, axes = shared
    design = axes.design
    assert not isinstance(design, kernel.Rows)
    line: Callable = kernel.robust_line if isinstance(design, kernel.Sandwich) else kernel.line
    first, *others = (source.cells(draws) for source in sources)
    changes = [jax.tree.map(jnp.subtract, other, first) for other in others]
    means, spreads = jax.tree.map(lambda *parts: jnp.stack(parts), first, *changes)

    def products(a: Spread, b: Spread) -> tuple[Array, Array]:
        between, residual = covariances(design, a, b)
        within = kernel.loadings(design, axes.term) @ residual if isinstance(design, kernel.Sandwich) else residual
        return axes.term @ between @ axes.term, within

    def one(mean: jax.Array, spread: Spread) -> tuple[tuple[Array, ...], Array]:
        moved = axes.fixed + axes.varying.T @ mean[1:] if others else axes.fixed
        slopes = jax.vmap(kernel.summed, (None, 0))(design.cells, moved)
        estimates, first_row, rest = line(design, axes.term, mean[0], slopes)
        covariance, added = jax.vmap(jax.vmap(products, (None, 0)), (0, None))(spread, spread)
        first_row += jnp.append(added[0, 0], added[0, 1:] @ axes.varying)
        if others:
            rest += axes.varying.T @ added[1:, 1:] @ axes.varying
        return (estimates, covariance, first_row), rest

    by_draw, rest = jax.vmap(one, (-1, ALONG_DRAWS), (0, 0 if others else None))(means, spreads)
    return by_draw, jnp.tensordot(draws.weight, rest, 1) if others else draws.weight.sum() * rest


def limit_line(sources: Sequence[tuple[Imputations, Moves]], axes: Axes) -> LineSums:
    """Compute an exact surface's coefficients in the limit. The first source is at zero, and the others are the ends
    of the varying axes."""
    shared = ([Source.of(*source) for source in sources], axes)
    rows = len(sources) ** 2 * axes.design.cells.number.size + len(axes.fixed)
    by_draw, rest = _over_draws(line_given, shared, sources[0][0], rows)
    means, covariance, first_rows = map(np.asarray, by_draw)
    spread = sigma_points(np.zeros(covariance.shape[:2]), covariance)
    copies = (len(spread) // len(means), 1)
    estimates = np.tile(means, copies) + np.column_stack([spread[:, 0], spread[:, 1:] @ axes.varying])
    return LineSums(estimates=estimates, first_rows=np.tile(first_rows, copies), rest=rest)
