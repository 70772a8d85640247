"""The mixed model, fitted to every completed data set a chunk at a time."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..data.trial import Trial
from ..errors import FitError, SpecificationError, show_all, warn
from ..imputation.imputations import Imputations
from ..imputation.moves import Moves
from ..kernels.balanced import Balanced, Fitted, fit_completed
from ..kernels.covariance import Structure
from ..models.model import STRUCTURES, Model
from ..models.normal.design import Design, build
from ..models.normal.reml import LikelihoodFit, estimate
from ..runtime.compiling import compiled
from ..runtime.padding import pad
from ..runtime.placement import fetch, place

COPIES = 4  # about how many copies of its largest arrays a fit holds at once


def completed_design(trial: Trial, model: Model, y: Float[np.ndarray, "subjects visits"]) -> Design:
    if model.joint_baseline:  # each data set must be complete, and a drawn baseline is not carried here
        trial.complete_baseline("an MMRM of each data set with joint_baseline")
    return build(dataclasses.replace(trial, y=y, levels=None), model)


class Fits(NamedTuple):
    """On the design's standardised scale. A method that resamples has only the coefficients."""

    first: LikelihoodFit  # the first data set's, which names the covariance structure of all
    coef: Float[np.ndarray, "M P"]
    variances: Float[np.ndarray, "M R"] | None = None
    covariance: Float[np.ndarray, "R R"] | None = None  # the mean over the data sets
    df: Float[np.ndarray, " R"] | None = None  # likewise


@compiled
def fit_chunk(
    structure: Structure, shared: Balanced, kind: str, changes: jax.Array, weights: jax.Array | None
) -> Fitted:
    return jax.vmap(functools.partial(fit_completed, structure, shared, kind))(changes, weights)


@dataclass(frozen=True, eq=False)
class Batch:
    """The completed data sets, as changes to the first one."""

    imputed: Imputations
    design: Design  # the first data set's
    size: int  # of a chunk
    cells: Callable[[int], Float[np.ndarray, "size cells"]]  # from a chunk's start to its imputed outcomes

    @classmethod
    def of(cls, imputed: Imputations, moves: Moves, blank: Design) -> "Batch":
        """Prepare the batch. `blank` is the design of any completed data set."""
        visits = len(blank.visits)
        slopes = blank.groups * visits * (visits + 1) // 2 * len(blank.ols) ** 2
        size = imputed.chunk(COPIES * (blank.groups * blank.rows.size + slopes))
        values = imputed.stream(moves, size)

        def cells(start: int) -> np.ndarray:
            chunk = fetch(values(start))[:, : len(imputed.rows)]
            if not np.isfinite(chunk).all():
                raise FitError("An imputed value is not finite. Check the deltas, and any strategy of your own.")
            return imputed.outcome.numbers(imputed.centre + imputed.scale * chunk)

        trial = imputed.trial
        coded, _ = imputed.grid()
        lacking = np.flatnonzero(np.isnan(coded).any(0))
        if lacking.size:
            raise SpecificationError(
                f"An MMRM of imputed data needs every visit complete, and visit "
                f"{show_all(trial.visits[j] for j in lacking)} was not imputed. Use ancova."
            )
        y = np.array(imputed.outcome.numbers(coded))
        y[imputed.rows, imputed.visits] = cells(0)[0]
        return cls(imputed=imputed, design=completed_design(trial, blank.model, y), size=size, cells=cells)

    def fit(self, rows: Float[np.ndarray, "R P"], reml: bool, vcov: str) -> Fits:
        """Fit every data set.

        All data sets get one covariance structure: the model's first that can be fitted to every one.
        """
        model = self.design.model
        failures: dict[str, str] = {}
        for code in model.structures:
            alone = dataclasses.replace(self.design, model=dataclasses.replace(model, covariance=code))
            try:
                fits = self._fit_from(estimate(alone, reml), rows, reml, vcov)
            except FitError as error:
                failures[code] = str(error)
                continue
            if failures:
                warn(f"{' '.join(failures.values())} The {STRUCTURES[code]} covariance is used instead.")
            return fits._replace(first=dataclasses.replace(fits.first, skipped=tuple(failures)))
        raise FitError(f"The MMRM of the completed data failed. {' '.join(failures.values())}")

    def _shared(self, first: LikelihoodFit, rows: Float[np.ndarray, "R P"], reml: bool) -> Balanced:
        design = self.design
        imputed = self.imputed
        sample = design.sample()
        subjects = len(sample.rows)
        _, cell = imputed.grid()
        cell = np.pad(cell, ((0, 0), (design.lead, 0)), constant_values=imputed.cells)
        member = np.eye(len(sample.observed))[sample.pattern[: len(cell)]]
        return Balanced(
            sample=sample,
            member=pad(member, subjects),
            cell=pad(cell, subjects, imputed.cells),
            start=first.fit.theta,
            reml=np.asarray(reml, float),
            rows=rows,
        )

    def _fit_from(self, first: LikelihoodFit, rows: Float[np.ndarray, "R P"], reml: bool, vcov: str) -> Fits:
        imputed = self.imputed
        placement = imputed.placement
        if placement.precision != "float64":  # Newton's method needs the digits
            placement = place(exact=True, single=True).at_most(placement.threads)
        shared = placement.share(self._shared(first, rows, reml))
        first_cells = self.design.trial.y[imputed.rows, imputed.visits]

        def fit_from(start: int) -> Fitted:
            changes = np.zeros((self.size, imputed.cells + 1))  # the last is for the observed outcomes
            changes[:, : len(first_cells)] = (self.cells(start) - first_cells) / self.design.scale
            own = placement.split((changes, imputed.weights(start, self.size)))
            return placement.run(fit_chunk, first.structure, shared, vcov, *own)

        coef, variances, df = [], [], []
        total_vcov = np.zeros((rows.shape[1], rows.shape[1]))
        for start, padded in placement.results(fit_from, imputed.count, self.size, "Imputing and analysing"):
            chunk = jax.tree.map(lambda leaf, start=start: leaf[: imputed.count - start], padded)
            if not chunk.sound.all():
                raise self._failure(first.code, start + int(np.argmin(chunk.sound)))
            coef.append(chunk.coef)
            if chunk.vcov is not None:
                variances.append(np.sum(rows @ chunk.vcov * rows, 2))
                total_vcov += chunk.vcov.sum(0)
                df.append(chunk.df)
        if not variances:
            return Fits(first=first, coef=np.concatenate(coef))
        return Fits(
            first=first,
            coef=np.concatenate(coef),
            variances=np.concatenate(variances),
            covariance=rows @ total_vcov @ rows.T / imputed.count,
            df=np.concatenate(df).mean(0),
        )

    def _failure(self, code: str, number: int) -> FitError:
        reason = "the likelihood has no clear maximum"
        if self.imputed.draws.weights is not None:
            reason += ", or the resample lacks a level of a covariate"
        return FitError(
            f"The {STRUCTURES[code]} covariance cannot be fitted to data set {number + 1:,} of "
            f"{self.imputed.count:,}: {reason}. Try fewer terms, or a simpler structure."
        )
