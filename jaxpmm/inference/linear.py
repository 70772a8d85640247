"""Least squares on the completed data, factored once so that each imputation costs only its imputed cells."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..data.trial import Trial
from ..errors import SpecificationError
from ..imputation.imputations import Imputations
from ..imputation.moves import Moves
from ..kernels import ancova as kernel
from ..kernels.arrays import Array
from ..models.formula.terms import Regression
from ..models.visits import Timepoint
from ..results.lsmeans import LsmeanRows
from ..runtime.compiling import compiled
from ..runtime.padding import bucket, pad
from ..runtime.placement import gather

Design = kernel.Factored | kernel.Rows | kernel.Sandwich
MODEL = "model"
VCOVS = (MODEL, "hc0", "hc1", "hc2", "hc3")
FITTED_EXACTLY = 1e-9  # a leverage this near to one is taken as one


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearForm:
    """Some timepoints' regressions, stacked. An LS mean is `fixed` plus the imputer's scale times the kernel's."""

    design: Design  # Rows where the subjects are resampled, and else Sandwich for a robust variance
    fixed: Float[np.ndarray, "timepoints means"]
    spread: Float[np.ndarray, "timepoints means means"]  # the LS means' covariance, for a residual variance of one
    rows: LsmeanRows
    df: int
    words: str

    @property
    def workspace(self) -> int:
        """The working memory of one imputation."""
        by_cell = 4 * self.design.cells.number.size  # the values, less their offsets, and two products
        weighted_q = 3 * self.design.q.size if isinstance(self.design, kernel.Rows) else 0
        return by_cell + weighted_q


class Summed(NamedTuple):
    """The cells in each subject's weighted sum over visits, on the host."""

    number: Int[np.ndarray, "subjects visits"]
    weights: Float[np.ndarray, " visits"]
    cells: int  # the number that stands for no cell

    @property
    def imputed(self) -> np.ndarray:
        """For each subject, whether any of the sum is imputed."""
        return self.number.min(axis=1) < self.cells

    def padded(self, size: int, subjects: np.ndarray | slice = slice(None)) -> kernel.Cells:
        return kernel.Cells(number=pad(self.number[subjects], size, self.cells).T, weights=self.weights)


def _summed(imputed: Imputations, points: Sequence[Timepoint]) -> list[Summed]:
    """Lay out the visits that each timepoint sums.

    Each is as long as the longest, with visits of no weight, so that they can be stacked.
    """
    _, cell_numbers = imputed.grid()
    longest = max(len(point.visits) for point in points)
    return [
        Summed(
            number=pad(cell_numbers.T[point.visits], longest, imputed.cells).T,
            weights=pad(point.weights[point.visits], longest),
            cells=imputed.cells,
        )
        for point in points
    ]


def linear_form(
    imputed: Imputations,
    *,
    response: Float[np.ndarray, "subjects all_visits"],
    points: Sequence[Timepoint],
    regressions: Sequence[Regression],
    rows: LsmeanRows,
    words: str,
    vcov: str = MODEL,
) -> LinearForm:
    """Write an ANCOVA as least squares.

    `response` has each imputed cell at its centre, and there is a regression for each of the `points`.
    """
    sums = _summed(imputed, points)
    most_imputed = max(summed.imputed.sum() for summed in sums)
    designs: list[Design] = []
    fixed = []
    spread = []
    for point, regression, summed in zip(points, regressions, sums):
        y = response[:, point.visits] @ point.weights[point.visits]
        # The mean comes off first, which keeps the digits of an outcome far from zero.
        mean = y.mean()
        coef = regression.q.T @ (y - mean)
        residual = (y - mean - regression.q @ coef) / imputed.scale
        lsmeans = regression.lsmeans.mean(0)
        fixed.append(mean + lsmeans @ coef)
        spread.append(lsmeans @ lsmeans.T)
        if imputed.draws.weights is not None:
            centred = (regression.lsmeans - regression.shares[:, :, None] * lsmeans) @ coef / imputed.scale
            designs.append(_by_subject(regression, residual, summed, centred))
        elif vcov == MODEL:
            designs.append(_factored(regression, residual, summed, bucket(most_imputed)))
        else:
            designs.append(_sandwich(regression, residual, summed, inflation(imputed.trial, regression, vcov)))
    return LinearForm(
        design=jax.tree.map(lambda *leaves: np.stack(leaves), *designs),
        fixed=np.array(fixed),
        spread=np.array(spread),
        rows=rows,
        df=regression.df,
        words=words,
    )


def _factored(regression: Regression, residual: np.ndarray, summed: Summed, width: int) -> kernel.Factored:
    observed = ~summed.imputed
    return kernel.Factored(
        cells=summed.padded(width, ~observed),
        offset=pad(-residual[~observed], width),
        q=pad(regression.q[~observed], width),
        observed_projection=residual[observed] @ regression.q[observed],
        observed_square=np.asarray(residual[observed] @ residual[observed]),
        lsmeans=regression.lsmeans.mean(0),
    )


def _sandwich(regression: Regression, residual: np.ndarray, summed: Summed, inflated: np.ndarray) -> kernel.Sandwich:
    size = bucket(len(residual))
    return kernel.Sandwich(
        cells=summed.padded(size),
        known=pad(residual, size),
        q=pad(regression.q, size),
        lsmeans=regression.lsmeans.mean(0),
        inflation=pad(inflated, size),
    )


def _by_subject(regression: Regression, residual: np.ndarray, summed: Summed, fixed: np.ndarray) -> kernel.Rows:
    size = bucket(len(residual))
    return kernel.Rows(
        cells=summed.padded(size),
        known=pad(residual, size),
        q=pad(regression.q, size),
        lsmeans=pad(regression.lsmeans, size),
        fixed=pad(fixed, size),
        shares=pad(regression.shares, size),
    )


def _scored(values: jax.Array, scores: jax.Array | None) -> jax.Array:
    return values if scores is None else scores[values.astype(int)]


@compiled
def analyse_chunk(
    shared: tuple[kernel.Factored | kernel.Rows, jax.Array | None], values: jax.Array, weights: jax.Array | None
) -> tuple[Array, Array | None]:
    """Return the LS means and residual sums of squares, by imputation and timepoint."""
    design, scores = shared
    values = _scored(values, scores)
    if isinstance(design, kernel.Factored):
        each_visit = jax.vmap(kernel.ancova, (0, None))
        return jax.vmap(each_visit, (None, 0))(design, values)
    assert weights is not None  # the design has a row for each subject only if they are resampled
    each_weighted_visit = jax.vmap(kernel.weighted_ancova, (0, None, None))
    return jax.vmap(each_weighted_visit, (None, 0, 0))(design, values, weights), None


@compiled
def sandwich_chunk(
    shared: tuple[kernel.Sandwich, jax.Array, jax.Array | None], values: jax.Array, counted: jax.Array
) -> tuple[tuple[Array, Array], Array]:
    """Return the LS means and the rows' variances by imputation and timepoint, and the chunk's total of squared
    residuals."""
    design, terms, scores = shared
    each_visit = jax.vmap(kernel.robust_ancova, (0, None, None))
    lsmeans, variances, squares = jax.vmap(each_visit, (None, None, 0))(design, terms, _scored(values, scores))
    return (lsmeans, variances), jnp.tensordot(counted, squares, 1)


class Fits(NamedTuple):
    """Every data set's ANCOVA, in the outcome's units. A method that resamples has no variances."""

    lsmeans: Float[np.ndarray, "batch timepoints means"]
    estimates: Float[np.ndarray, "batch rows"]  # the rows of each timepoint in turn
    variances: Float[np.ndarray, "batch rows"] | None
    covariance: Float[np.ndarray, "timepoints means means"] | None  # of the LS means, averaged over the batch

    def between_rows(self, rows: LsmeanRows) -> Float[np.ndarray, "rows rows"] | None:
        """Return the mean covariance of the rows. That between timepoints is NaN, since each is fitted by itself."""
        if self.covariance is None:
            return None
        size = len(rows.term)
        whole = np.full((size * len(self.covariance),) * 2, np.nan)
        for k, covariance in enumerate(self.covariance):
            own = slice(k * size, (k + 1) * size)
            whole[own, own] = rows.weights @ covariance @ rows.weights.T
        return whole


class Axes(NamedTuple):
    """One term of one timepoint, along a surface's axes.

    Along axis k the cells move by fixed[k], plus the change that imputing again makes if k is a varying one.
    """

    design: Design
    term: Float[Array, " arms"]
    fixed: Float[Array, "axes cells"]
    varying: Float[Array, "varying axes"]  # one-hot


class LineSums(NamedTuple):
    """The coefficients of (1, d) along those axes, on the imputer's scale."""

    estimates: Float[np.ndarray, "batch coefficients"]
    first_rows: Float[np.ndarray, "batch coefficients"] | None  # of the residual products
    rest: Float[np.ndarray, "axes axes"]  # averaged over the batch


def evaluate(form: LinearForm, imputed: Imputations, moves: Moves) -> Fits:
    weights = form.rows.weights
    variances = None
    covariance = None
    if isinstance(form.design, kernel.Sandwich):
        lsmeans, variances, covariance = _robust(form, form.design, imputed, moves)
    else:
        means, squares = imputed.map(analyse_chunk, (form.design, imputed.outcome.scores), moves, form.workspace)
        lsmeans = np.asarray(means)
        if squares is not None:
            rss = np.asarray(squares)
            per_square = imputed.scale**2 * np.sum(weights @ form.spread * weights, 2) / form.df
            variances = np.concatenate([np.outer(factors, own) for factors, own in zip(per_square, rss.T)]).T
            covariance = imputed.scale**2 * rss.mean(0, dtype=float)[:, None, None] / form.df * form.spread
    # They are made as rows by imputations and transposed, so that sums over the batch run along memory.
    estimates = [
        imputed.scale * weights @ lsmeans[:, k].T + (weights @ fixed)[:, None] for k, fixed in enumerate(form.fixed)
    ]
    return Fits(
        lsmeans=form.fixed + imputed.scale * lsmeans,
        estimates=np.concatenate(estimates).T,
        variances=variances,
        covariance=covariance,
    )


def _robust(
    form: LinearForm, design: kernel.Sandwich, imputed: Imputations, moves: Moves
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the kernel's LS means, and the variances and the covariance of `Fits`."""
    placement = imputed.placement
    count = imputed.count
    size = imputed.chunk(form.workspace)
    values = imputed.stream(moves, size)
    shared = placement.share((design, form.rows.weights, imputed.outcome.scores))
    squares = np.zeros(design.known.shape)

    def one(start: int) -> tuple[tuple[Array, Array], Array]:
        counted = (np.arange(start, start + size) < count).astype(float)
        return placement.run(sandwich_chunk, shared, values(start), placement.split(counted))

    def by_imputation() -> Iterator[tuple[int, tuple]]:
        for start, (part, total) in placement.results(one, count, size, "Imputing and analysing"):
            squares[:] += total
            yield start, part

    lsmeans, variances = gather(by_imputation(), count)
    influence = np.einsum("taq,tnq->tan", design.lsmeans, design.q)
    covariance = influence * (design.inflation * squares / count)[:, None] @ influence.transpose(0, 2, 1)
    return lsmeans, imputed.scale**2 * variances.reshape(count, -1), imputed.scale**2 * covariance


def inflation(trial: Trial, regression: Regression, vcov: str) -> Float[np.ndarray, " subjects"]:
    """Return each w_i. With the leverage h_i, HC0 to HC3 have 1, N / (N - p), 1 / (1 - h_i) and 1 / (1 - h_i)^2."""
    subjects = len(regression.q)
    if vcov == "hc0":
        return np.ones(subjects)
    if vcov == "hc1":
        return np.full(subjects, subjects / regression.df)
    unexplained = 1 - np.sum(regression.q**2, axis=1)
    alone = unexplained < FITTED_EXACTLY
    if alone.any():
        raise SpecificationError(
            f"The ANCOVA fits subject {trial.named(alone)} exactly, as it does anyone who is alone in a level of a "
            f"covariate, so vcov={vcov!r} would divide by zero. Merge that level with another, or use vcov='hc1'."
        )
    return 1 / unexplained if vcov == "hc2" else 1 / unexplained**2
