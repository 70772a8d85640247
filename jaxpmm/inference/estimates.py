"""What an analysis finds in each data set, and the one function that pools it."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..core.aliases import Label, Notes
from ..data.trial import Trial
from ..errors import SpecificationError
from ..imputation.deltas import Delta, moved_cells
from ..imputation.imputations import Imputations
from ..imputation.listing_notes import record
from ..imputation.moves import Moves
from ..results.columns import pooled_columns, table_of
from ..results.families import families
from ..results.hypothesis import Hypothesis
from ..results.limit import Limit
from ..results.rules import Pooling, Rubin
from ..results.terms import Term
from ..text.notes import full_notes

# How the prose of an analysis starts.
OBSERVED = "The observed data were"
COMPLETED = "Each completed data set was"


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimates:
    """The rows of a result before they are pooled.

    Args:
        title: The result's title, such as "ANCOVA of change".
        words: What was done to each data set. A `Note` has the prose for the report's methods too.
        labels: The columns that name the rows: `term`, `arm` and `visit`, and any of the analysis's own.
        estimates: An array with a row for each data set and a column for each row of the result.
        variances: Their variances, in the same shape. A method that resamples does not use them.
        complete_df: The degrees of freedom of one data set's analysis: a number, or one for each row.
        untouched: For each row, whether it depends on no imputed value. Such a row keeps `complete_df`.
        assumptions: Notes on anything more that the analysis assumed about the missing values, by heading.
        within_covariance: The covariance matrix of one data set's estimates, rows by rows, averaged over the data sets.
            It is NaN for a pair of rows whose covariance is not known, and None if none is.
        columns: More columns for the end of the result, such as a joint test's, with a number for each row.
    """

    title: str
    words: str
    labels: Mapping[str, Sequence[Label]]
    estimates: np.ndarray
    variances: np.ndarray | None
    complete_df: float | np.ndarray = np.inf
    untouched: Sequence[bool] | np.ndarray | None = None
    assumptions: Notes = field(default_factory=dict)
    within_covariance: np.ndarray | None = None
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def from_rows(
        cls, data_sets: Iterable[Iterable[Mapping[str, object]]], *, title: str, words: str, complete_df: float = np.inf
    ) -> "Estimates":
        """Gather the rows that an analysis gives one data set at a time.

        Args:
            data_sets: For each data set, its rows. A row is a dict with `estimate`, `variance`, `term`, `arm` and
                `visit`, and any other labels. Every data set must give the same labels in the same order.
            title: The result's title.
            words: What was done to each data set.
            complete_df: The degrees of freedom of one data set's analysis.

        Returns:
            The estimates, ready to be pooled.
        """
        labels: list[dict] = []
        numbers = []
        for number, rows in enumerate(data_sets, 1):
            own = [dict(row) for row in rows]
            if not own or not all(row.keys() >= {"term", "estimate", "variance"} for row in own):
                raise SpecificationError(
                    "An analysis must give rows that each have a term, an estimate and a variance."
                )
            numbers.append([(row.pop("estimate"), row.pop("variance")) for row in own])
            labels = labels or own
            if own != labels:
                raise SpecificationError(f"The analysis labels the rows of data set {number} unlike the first one's.")
        estimates, variances = np.moveaxis(np.array(numbers, float), 2, 0)
        return cls(
            title=title,
            words=words,
            labels=pd.DataFrame(labels, dtype=object).to_dict("list"),
            estimates=estimates,
            variances=variances,
            complete_df=complete_df,
        )


def is_untouched(imputed: Imputations, visits: Sequence[int] | None = None) -> bool:
    """Say whether nothing was imputed at these visits, or at any. A drawn baseline may reach any visit's analysis."""
    if imputed.drawn_baselines is not None:
        return False
    return not (len(imputed.rows) if visits is None else np.isin(imputed.visits, visits).any())


def rule_for(imputed: Imputations, complete_df: float, df_form: str, untouched: bool) -> Pooling:
    """Return the method's own pooling rule."""
    form = "complete" if untouched else df_form
    rubin = Rubin(m=imputed.count, complete_df=complete_df, form=form, chains=imputed.draws.chains)
    if imputed.draws.method.integrates:
        return Limit(rubin, imputed.draws.parameters.weight)
    return imputed.draws.method.pooling(rubin)


def pooled_table(
    estimates: Estimates, imputed: Imputations, hypothesis: Hypothesis, null: np.ndarray, df_form: str
) -> pd.DataFrame:
    """Return the result's table. `null` is what each row is tested against."""
    rows = len(null)
    batch = len(estimates.estimates) if imputed.draws.method.integrates else imputed.count
    if estimates.estimates.shape != (batch, rows):
        raise SpecificationError(
            f"The analysis must give an estimate for each of {imputed.count:,} data sets and {rows} labelled rows, and "
            f"gave the shape {estimates.estimates.shape}."
        )
    if estimates.variances is None and not imputed.draws.method.weighted:
        raise SpecificationError("Rubin's rules need each data set's variances, and the analysis gave none.")
    complete_df = np.broadcast_to(estimates.complete_df, rows)
    untouched = np.broadcast_to(is_untouched(imputed) if estimates.untouched is None else estimates.untouched, rows)
    visits = estimates.labels.get("visit", [None] * rows)
    parts = []
    # Rows that share a rule are pooled together, a visit at a time so that the working arrays stay small.
    for _, group in itertools.groupby(range(rows), lambda k: (visits[k], complete_df[k], untouched[k])):
        members = list(group)
        these = slice(members[0], members[-1] + 1)
        rule = rule_for(imputed, complete_df[members[0]], df_form, untouched[members[0]])
        variances = None if estimates.variances is None else estimates.variances[:, these]
        columns = pooled_columns(rule, estimates.estimates[:, these], variances, hypothesis, null[these])
        parts.append({**{name: labels[these] for name, labels in estimates.labels.items()}, **columns})
    table = table_of(parts)
    return table.assign(**estimates.columns) if estimates.columns else table


def notes_of(
    imputed: Imputations, moves: Moves, analysis: str, rule: Pooling, test: str, axes: Sequence[Delta] = ()
) -> Notes:
    """Gather the notes of an analysis of imputations. `axes` are a surface's deltas."""
    shifted = moved_cells(imputed.trial, [*moves.deltas, *axes])
    return {
        **imputed.assumptions,
        **moves.notes,
        **full_notes(imputed.draws),
        "Analysis": analysis,
        "Variance": rule.describe(),
        "Test": test,
        **record(imputed.decisions, imputed.placement, (imputed.draws.seed, imputed.seed), shifted),
    }


def at_each_visit(terms: Sequence[str], arms: Sequence[Label], visits: Sequence[Label]) -> dict[str, list[Label]]:
    """Return the labels of a result that has the same rows at each visit."""
    return {
        "term": [*terms] * len(visits),
        "arm": [*arms] * len(visits),
        "visit": [visit for visit in visits for _ in terms],
    }


def pooled_correlation(
    estimates: Estimates, trial: Trial, rule: Pooling, terms: Mapping[str, Term]
) -> np.ndarray | None:
    """Pool the correlations between rows, which are NaN except within a family.

    The method's own rule pools the covariances as it does variances.
    """
    grouped = families(estimates.labels, lambda name: terms.get(name, Term(name)))
    several = [members for members in grouped if len(members) > 1 and "arm" in estimates.labels]
    if not several:
        return None
    rows = estimates.estimates.shape[1]
    correlation = np.full((rows, rows), np.nan)
    for members in several:
        parts = rule.parts(estimates.estimates[:, members])
        between = parts.outer.T @ parts.outer / len(parts.outer)
        if parts.inner is None:
            within = _within(estimates, trial, members)
        else:
            within = np.einsum("udi,udj->ij", parts.inner, parts.inner) / len(parts.inner)
        with np.errstate(divide="ignore", invalid="ignore"):
            variance, _ = rule.combine(np.diag(within), np.diag(between))
            of_sums, _ = rule.combine(_of_sums(within), _of_sums(between))
            covariance = (of_sums - np.add.outer(variance, variance)) / 2
            correlation[np.ix_(members, members)] = np.clip(covariance / np.sqrt(np.outer(variance, variance)), -1, 1)
    return correlation


def _of_sums(covariance: np.ndarray) -> np.ndarray:
    """Return the variance of the sum of each pair.

    A rule pools variances, and those of the sums give the covariances.
    """
    return np.add.outer(np.diag(covariance), np.diag(covariance)) + 2 * covariance


def _within(estimates: Estimates, trial: Trial, members: list[int]) -> np.ndarray:
    """Return the analysis's own covariance.

    Without one, Dunnett's, which holds when no arm differs from the reference.
    """
    if estimates.within_covariance is not None:
        return estimates.within_covariance[np.ix_(members, members)]
    compared = [estimates.labels["arm"][row] for row in members]
    if estimates.variances is None or not all(arm in trial.arms[1:] for arm in compared):
        return np.full((len(members), len(members)), np.nan)
    sizes = np.bincount(trial.arm)
    own = sizes[[trial.arms.index(arm) for arm in compared]]
    variance = estimates.variances[:, members].mean(0)
    shared = np.sqrt(variance * own / (own + sizes[0]))
    within = np.outer(shared, shared)
    np.fill_diagonal(within, variance)
    return within
