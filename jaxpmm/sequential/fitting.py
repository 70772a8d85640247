"""Drawing the parameters of the regressions, given each imputation's gaps.

Shapes: M imputations, T regressions, D parameters of each, G gaps and L levels.
"""

from abc import abstractmethod
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from ..core import limits
from ..errors import FitError
from ..imputation.moves import FLOAT_BYTES
from ..kernels.arrays import Array
from ..kernels.linalg import take
from ..runtime.compiling import compiled
from ..runtime.padding import window
from ..runtime.placement import place
from ..runtime.seeds import keys
from .layout import Layout, Task, advice

WORKING_COPIES = 4  # how many arrays of a fit's or a draw's size are alive at once
CHUNK_OF_FEW_FITS = 8
CHUNK_OF_MANY_FITS = 1000


class Drawn(NamedTuple):
    """The parameters of sequential regression. Saved draws hold them under these names."""

    gaps: Float[Array, "*M G"] | Float[Array, "*M G L"]  # their values or, if they are categorical, their scores
    coef: Float[Array, "*M T D"] | None = None  # None if nobody drops out
    sd: Float[Array, "*M T"] | None = None  # of a linear regression's residuals
    estimate: Float[Array, "*M T D"] | None = None  # the least-squares coefficients, for matching


class Coefficients(NamedTuple):
    """One draw of every regression: the fields of `Drawn` other than the gaps."""

    coef: Array
    sd: Array | None = None
    estimate: Array | None = None


class DistinctFits(NamedTuple):
    """Imputations whose gaps are alike share one fit."""

    gaps: Float[np.ndarray, "fits G"]  # the coded values of the gaps in each fit
    fit_of: Int[np.ndarray, " M"]


class Fitter(eqx.Module):
    """The compiled code that fits all the regressions of one family, and draws their parameters."""

    @abstractmethod
    def fit(self, gaps: Float[jax.Array, " G"]) -> PyTree:
        """Fit the regressions, given one imputation's gaps."""

    @abstractmethod
    def draw(self, key_data: jax.Array, fitted: PyTree) -> Coefficients:
        """Return a draw from the posterior for each key and its fit. It is not finite where a fit failed."""

    @property
    @abstractmethod
    def width(self) -> int:
        """The side of one regression's matrix of cross-products or information."""

    @property
    @abstractmethod
    def rows(self) -> int:
        """The number of rows that one fit of one regression works on."""


@compiled
def fit_chunk(fitter: Fitter, gaps: jax.Array) -> PyTree:
    return jax.vmap(fitter.fit)(gaps)


@compiled
def draw_chunk(fitter: Fitter, fits: PyTree, which: jax.Array, key_data: jax.Array) -> Coefficients:
    return fitter.draw(key_data, jax.tree.map(lambda leaf: take(leaf, which), fits))


def check_room(fitter: Fitter, regressions: int, m: int) -> None:
    held = 2 * FLOAT_BYTES * m * regressions * fitter.width  # the coefficients, and their estimates
    limits.check_held(held, f"{m:,} draws of the regressions", "Ask for fewer.")


def draw_coefficients(layout: Layout, tasks: list[Task], fitter: Fitter, fits: DistinctFits, seed: int) -> Coefficients:
    """Return a draw of every regression for each imputation."""
    m = len(fits.fit_of)
    check_room(fitter, len(tasks), m)
    drawn = _fit_and_draw(fitter, len(tasks), fits, keys(seed, "regression", m))
    failed = ~np.isfinite(drawn.coef).all(axis=(0, 2))
    if failed.any():
        task = tasks[np.argmax(failed)]
        raise FitError(f"{layout.describe(task)}, and their regression could not be fitted. {advice(layout, task)}")
    return drawn


def _fit_and_draw(fitter: Fitter, regressions: int, fits: DistinctFits, key_data: np.ndarray) -> Coefficients:
    """Fit the regressions and draw from them.

    Each chunk of fits stays on the device while the imputations that share them are drawn.
    """
    placement = place()
    floats_of_fit = WORKING_COPIES * regressions * fitter.width * (fitter.rows + fitter.width)
    floats_of_draw = WORKING_COPIES * regressions * fitter.width**2
    fits_at_once = placement.chunk(floats_of_fit, most=_most_fits_at_once(len(fits.gaps)), total=len(fits.gaps))
    draws_at_once = placement.chunk(floats_of_draw, total=len(key_data))
    by_fit = np.argsort(fits.fit_of, kind="stable")
    sorted_fit_of = fits.fit_of[by_fit]
    on_device = placement.share(fitter)

    def chunk(start: int) -> list[tuple[int, Coefficients]]:
        """Yield parts of the draws from these fits, each with the number of draws that were left to make."""
        fitted = placement.run(fit_chunk, on_device, placement.split(window(fits.gaps, start, fits_at_once)))
        low, high = np.searchsorted(sorted_fit_of, [start, start + fits_at_once])
        parts = []
        for first in range(low, high, draws_at_once):
            members = window(by_fit[:high], first, draws_at_once)
            which, their_bits = placement.split((fits.fit_of[members] - start, key_data[members]))
            parts.append((high - first, placement.run(draw_chunk, on_device, fitted, which, their_bits)))
        return parts

    chunks = placement.results(chunk, len(fits.gaps), fits_at_once, "Fitting the regressions")
    unpadded = [_first(count, part) for _, parts in chunks for count, part in parts]
    by_imputation = np.argsort(by_fit)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[by_imputation], *unpadded)


def _most_fits_at_once(fits: int) -> int:
    """Return one of three sizes, so that few fits are not padded to many and few programs are compiled."""
    if fits == 1:
        return 1
    return CHUNK_OF_FEW_FITS if fits <= CHUNK_OF_FEW_FITS else CHUNK_OF_MANY_FITS


def _first(count: int, part: Coefficients) -> Coefficients:
    return jax.tree.map(lambda leaf: leaf[:count], part)
