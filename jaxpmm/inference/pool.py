"""Rubin's rules on estimates made anywhere, and the joint test of several."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import fdtrc

from ..core.aliases import Label, Labels
from ..core.keywords import guarded
from ..data.labels import as_list, locate
from ..errors import SpecificationError, check_choice
from ..results.columns import pooled_columns, table_of
from ..results.hypothesis import Hypothesis
from ..results.result import Result, versions
from ..results.rules import DF_FORMS, Rubin
from .gathering import check_complete_df, finite_numbers, gather

DEPENDENT = 1e-12  # the smallest eigenvalue of a correlation matrix that counts as singular
LEAST_RIV = 1e-9  # keeps the degrees of freedom finite where the imputations agree
MOST_DF = 1e10  # SciPy's F distribution loses its digits beyond


class JointTest(NamedTuple):
    """Li, Raghunathan and Rubin's (1991) test of several parameters.

    Attributes:
        statistic: F.
        df1: Its numerator's degrees of freedom: the number of parameters.
        df2: Its denominator's.
        p: The p-value.
        riv: The average relative increase in variance that the missing data cause.
    """

    statistic: float
    df1: int
    df2: float
    p: float
    riv: float


def joint_test(departures: np.ndarray, within: np.ndarray) -> JointTest:
    """`departures` from the null are imputations by parameters, and `within` is their mean covariance matrix."""
    m, k = departures.shape
    sd = np.sqrt(np.abs(np.diag(within)))
    if not k or not sd.all() or np.linalg.eigvalsh(within / np.outer(sd, sd))[0] < DEPENDENT:
        raise SpecificationError("The terms tested are not linearly independent. Remove one.")
    between = np.atleast_2d(np.cov(departures.T))
    riv = (1 + 1 / m) * np.trace(np.linalg.solve(within, between)) / k
    mean = departures.mean(0)
    statistic = mean @ np.linalg.solve(within, mean) / (k * (1 + riv))
    t = k * (m - 1)
    r = max(riv, LEAST_RIV)
    if t > 4:
        df = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    else:
        df = t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
    p = fdtrc(k, min(df, MOST_DF), statistic)
    return JointTest(statistic=float(statistic), df1=k, df2=float(df), p=float(p), riv=float(riv))


@dataclass(frozen=True, eq=False, repr=False)
class Pooled(Result):
    """The result of `pool` or `custom`, with a row for each parameter.

    Attributes:
        title: What was analysed, and how.
        table: The estimates.
        notes: The assumptions, method, data and versions, by heading.
        delta_values: As in any `Result`.
        terms: What each value in the column `term` means.
        correlation: As in any `Result`.
        estimates: Each data set's estimates, as imputations by parameters.
        covariances: Their covariance matrices, if those were given and Rubin's rules apply.
    """

    estimates: np.ndarray | None = None
    covariances: np.ndarray | None = None

    def joint_test(self, terms: Labels | np.ndarray = None, null: ArrayLike = 0.0) -> JointTest:
        """Li, Raghunathan and Rubin's (1991) F test that several terms equal their null values.

        Args:
            terms: A list of names, or a matrix with a row for each linear combination. The default is all the terms.
            null: One value, or one for each term or row.

        Returns:
            The test.
        """
        if self.estimates is None or self.covariances is None:
            raise SpecificationError("A joint test needs Rubin's rules and each data set's covariance matrix.")
        parameters = self.estimates.shape[1]
        rows = np.eye(parameters)
        if np.asarray(terms).ndim == 2:
            rows = finite_numbers("terms", terms)
        elif terms is not None:
            rows = rows[locate("term", as_list(terms), list(self.table["term"]))]
        null = finite_numbers("null", null)
        if rows.shape[1] != parameters or null.shape not in ((), (len(rows),)):
            raise SpecificationError(
                f"The test needs {parameters} columns in `terms`, and one `null` or one for each row."
            )
        return joint_test(self.estimates @ rows.T - null, rows @ self.covariances.mean(0) @ rows.T)


@guarded
def pool(
    estimates: ArrayLike,
    se: ArrayLike | None = None,
    *,
    covariances: ArrayLike | None = None,
    complete_df: float = np.inf,
    names: Sequence[Label] | None = None,
    level: float = 0.95,
    alternative: str = "two-sided",
    margin: float = 0.0,
    df: str = "barnard-rubin",
) -> Pooled:
    """Rubin's rules on estimates from any software, as PROC MIANALYZE applies them.

    Args:
        estimates: An array or table with a row for each imputation and a column for each parameter.
        se: Their standard errors, in the same shape.
        covariances: In place of `se`, each imputation's covariance matrix. The result then has a `joint_test`.
        complete_df: One analysis's degrees of freedom. Left infinite, it gives Rubin's 1987 form.
        names: The parameters' names. The default is the table's columns.
        level: The confidence level.
        alternative: "two-sided", "less" or "greater".
        margin: What each parameter is tested against.
        df: The pooled degrees of freedom: "barnard-rubin" or "rubin".

    Returns:
        A result with a row for each parameter.

    Example:
        >>> row = pmm.pool([1.0, 2.0, 3.0], se=[1.0, 1.0, 1.0]).contrast()
        >>> print(row.estimate, round(row.se**2, 3))
        2.0 2.333
    """
    check_choice("df", df, DF_FORMS)
    check_complete_df(complete_df)
    given = gather(estimates, se, covariances, names)
    hypothesis = Hypothesis(level=level, alternative=alternative, margin=margin)
    rule = Rubin(m=len(given.estimates), complete_df=complete_df, form=df)
    null = np.full(len(given.names), float(margin))
    columns = pooled_columns(rule, given.estimates, given.variances, hypothesis, null)
    return Pooled(
        title=f"Estimates pooled over {len(given.estimates):,} imputations",
        table=table_of([{"term": given.names, **columns}]),
        notes={"Variance": rule.describe(), "Test": hypothesis.describe(), "Run": versions()},
        estimates=given.estimates,
        covariances=given.covariances,
    )
