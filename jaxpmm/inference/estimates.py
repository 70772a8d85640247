"""What an analysis finds in each data set, and the one function that pools it."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..core.aliases import Label, Notes
from ..errors import SpecificationError
from ..imputation.deltas import Delta
from ..imputation.extent import moved_cells
from ..imputation.imputations import Imputations
from ..imputation.moves import Moves
from ..results.account import Account
from ..results.columns import pooled_columns, table_of
from ..results.hypothesis import Hypothesis
from ..results.result import record
from ..results.rules import Pooling, Rubin


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimates:
    """The rows of a result before they are pooled.

    Args:
        title: The result's title, such as "ANCOVA of change".
        words: What was done to each data set, for the notes and the report's methods.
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
    """Whether nothing was imputed at these visits, or at any. A drawn baseline may reach any visit's analysis."""
    if imputed.drawn_baselines is not None:
        return False
    return not (len(imputed.rows) if visits is None else np.isin(imputed.visits, visits).any())


def rule_for(imputed: Imputations, complete_df: float, df_form: str, untouched: bool) -> Pooling:
    """The method's own pooling rule."""
    rubin = Rubin(m=imputed.count, complete_df=complete_df, form="complete" if untouched else df_form)
    return imputed.draws.method.pooling(rubin)


def pooled_table(
    found: Estimates, imputed: Imputations, hypothesis: Hypothesis, null: np.ndarray, df_form: str
) -> pd.DataFrame:
    """The result's table. `null` is what each row is tested against."""
    rows = len(null)
    if found.estimates.shape != (imputed.count, rows):
        raise SpecificationError(
            f"The analysis must give an estimate for each of {imputed.count:,} data sets and {rows} labelled rows, and "
            f"gave the shape {found.estimates.shape}."
        )
    if found.variances is None and not imputed.draws.method.weighted:
        raise SpecificationError("Rubin's rules need each data set's variances, and the analysis gave none.")
    complete_df = np.broadcast_to(found.complete_df, rows)
    untouched = np.broadcast_to(is_untouched(imputed) if found.untouched is None else found.untouched, rows)
    visits = found.labels.get("visit", [None] * rows)
    parts = []
    # Rows that share a rule are pooled together, a visit at a time so that the working arrays stay small.
    for _, group in itertools.groupby(range(rows), lambda k: (visits[k], complete_df[k], untouched[k])):
        members = list(group)
        these = slice(members[0], members[-1] + 1)
        rule = rule_for(imputed, complete_df[members[0]], df_form, untouched[members[0]])
        variances = None if found.variances is None else found.variances[:, these]
        columns = pooled_columns(rule, found.estimates[:, these], variances, hypothesis, null[these])
        parts.append({**{name: labels[these] for name, labels in found.labels.items()}, **columns})
    table = table_of(parts)
    return table.assign(**found.columns) if found.columns else table


def imputed_account(imputed: Imputations, deltas: Sequence[Delta]) -> Account:
    trial = imputed.trial
    return Account.of(trial, imputed=trial.imputable, shifted=moved_cells(trial, deltas))


def notes_of(
    imputed: Imputations, moves: Moves, analysis: str, rule: Pooling, hypothesis: Hypothesis, axes: Sequence[Delta] = ()
) -> Notes:
    """`axes` are a surface's deltas."""
    account = imputed_account(imputed, [*moves.deltas, *axes])
    return {
        **imputed.assumptions,
        **moves.notes,
        **imputed.draws.notes,
        "Analysis": analysis,
        "Variance": rule.describe(),
        "Test": hypothesis.describe(),
        **record(imputed.trial, imputed.where, seeds=(imputed.draws.seed, imputed.seed), account=account),
    }


def at_each_visit(terms: Sequence[str], arms: Sequence[Label], visits: Sequence[Label]) -> dict[str, list[Label]]:
    """The labels of a result that has the same rows at each visit."""
    return {
        "term": [*terms] * len(visits),
        "arm": [*arms] * len(visits),
        "visit": [visit for visit in visits for _ in terms],
    }
