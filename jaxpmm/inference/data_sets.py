"""Analyses that serve both the observed and the completed data. The observed data are a batch of one data set."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, PyTree

from ..data.followup import FollowUp
from ..errors import FitError
from ..imputation.imputations import Imputations
from ..imputation.listing import Listing
from ..imputation.listing_notes import record
from ..imputation.moves import Moves
from ..results.columns import table_of
from ..results.result import Result
from ..runtime.padding import bucket, pad
from ..runtime.placement import Placement, fetch, place
from .base import AnyAnalysis
from .estimates import COMPLETED, OBSERVED, Estimates

Output = TypeVar("Output")
TrialT = TypeVar("TrialT", bound=FollowUp)


class DataSets(NamedTuple, Generic[TrialT]):
    """The completed data sets or, with no imputations, the observed data."""

    trial: TrialT
    imputed: Imputations | None = None
    moves: Moves | None = None

    @property
    def placement(self) -> Placement:
        return place(exact=True, single=True) if self.imputed is None else self.imputed.placement

    @property
    def resamples(self) -> np.ndarray | None:
        """The subjects' weights in each data set, under a method that resamples."""
        return None if self.imputed is None else self.imputed.draws.weights

    @property
    def were(self) -> str:
        """The start of a sentence that says how they were analysed."""
        return OBSERVED if self.imputed is None else COMPLETED

    def map(self, analysis: Callable[..., Output], shared: PyTree, workspace: float) -> Output:
        """Analyse every data set, as `Imputations.map` does."""
        if self.imputed is not None and self.moves is not None:
            return self.imputed.map(analysis, shared, self.moves, workspace)
        cells = self.trial.unimputed_cells()
        placement = self.placement
        return fetch(placement.run(analysis, *placement.share((shared, pad(cells, bucket(len(cells)))[None])), None))

    def refuse(self, failed: Bool[np.ndarray, " data_sets"], problem: str, advice: str) -> None:
        """Stop if any data set failed, since none is ever left out of a result."""
        if failed.any():
            count = f" in {failed.sum():,} of {len(failed):,} data sets, first in number {np.argmax(failed) + 1}"
            raise FitError(f"{problem}{'' if self.imputed is None else count}. {advice}")


def tested(analysis: AnyAnalysis, listing: Listing, one: Estimates, variance: str = "") -> Result:
    """Make the result of one data set, with Wald's tests and limits. `variance` is the note of that name."""
    assert one.variances is not None
    trial = listing.trial
    analysis.check_hypothesis(trial)
    se = np.sqrt(one.variances[0])
    df = np.full(len(se), one.complete_df)
    columns = analysis.hypothesis.test(one.estimates[0], se, df, analysis.null(one.labels["term"]))
    correlation = None
    if one.within_covariance is not None and len(analysis.compared(trial)) > 1:
        with np.errstate(invalid="ignore"):
            correlation = one.within_covariance / np.outer(se, se)
    notes = {
        **one.assumptions,
        "Analysis": one.words,
        **({"Variance": variance} if variance else {}),
        "Test": analysis.describe_test(trial),
        **record(listing, place(exact=True, single=True)),
    }
    return Result(
        title=one.title,
        table=table_of([{**one.labels, **columns, **one.columns}]),
        notes=notes,
        terms=analysis.terms_in(trial),
        correlation=correlation,
    )
