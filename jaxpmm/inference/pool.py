"""Rubin's rules on estimates made anywhere, and the joint test of several."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import fdtrc

from ..core.aliases import Label, Labels
from ..core.keywords import guarded
from ..data.labels import as_list, locate
from ..errors import SpecificationError, check_choice, show_all
from ..results.columns import pooled_columns, table_of
from ..results.hypothesis import Hypothesis
from ..results.result import Result, versions
from ..results.rules import DF_FORMS, Rubin
from .gathering import check_complete_df, finite_numbers, gather

DEPENDENT = 1e-12  # the smallest eigenvalue of a correlation matrix that counts as singular
LEAST_RIV = 1e-9  # keeps the degrees of freedom finite where the imputations agree
MOST_DF = 1e10  # SciPy's F distribution loses its digits beyond

# One part of a coefficient's name, such as "base" or "C(arm)[T.Low]": the factor, "T." for a contrast, and the level.
PART = re.compile(r"((?:[^:\[(]|\(.*?\)(?=[\[:]|$))+)(?:\[(T\.)?(.*?)\](?=:|$))?")
COLUMN = re.compile(r"""(?:[CQ]\(\s*)*["']?([^,"'()]*)""")  # the column in a factor such as "C(arm, Treatment)"

Levels = Mapping[str, Sequence[str]]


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


def joint_test(departures: np.ndarray, within: np.ndarray, complete_df: float = np.inf) -> JointTest:
    """Test several parameters together.

    `departures` from the null are imputations by parameters, and `within` is their mean covariance matrix. A finite
    `complete_df` gives small-sample degrees of freedom.
    """
    between = np.atleast_2d(np.cov(departures.T)) if departures.size else within
    return d1_test(departures.mean(0), within, between, len(departures), complete_df)


def d1_test(mean: np.ndarray, within: np.ndarray, between: np.ndarray, m: float, complete_df: float) -> JointTest:
    """Compute Li, Raghunathan and Rubin's D1 from the pooled moments. `m` may be infinite."""
    k = len(mean)
    sd = np.sqrt(np.abs(np.diag(within)))
    if not k or not sd.all() or np.linalg.eigvalsh(within / np.outer(sd, sd))[0] < DEPENDENT:
        raise SpecificationError("The terms tested are not linearly independent. Remove one.")
    riv = (1 + 1 / m) * np.trace(np.linalg.solve(within, between)) / k
    statistic = mean @ np.linalg.solve(within, mean) / (k * (1 + riv))
    df = _denominator_df(t=min(k * (m - 1), MOST_DF), k=k, r=max(riv, LEAST_RIV), complete_df=complete_df)
    p = fdtrc(k, min(df, MOST_DF), statistic)
    if np.isinf(m) and df > MOST_DF:
        df = np.inf
    return JointTest(statistic=float(statistic), df1=k, df2=float(df), p=float(p), riv=float(riv))


def _denominator_df(t: float, k: int, r: float, complete_df: float) -> float:
    """Compute Li, Raghunathan and Rubin's degrees of freedom or, if the complete data's are finite, Reiter's (2007).

    t is k (M - 1), and r the relative increase in variance. Reiter matches a variance of F, which needs t > 4 and
    v > 4 (1 + a). Elsewhere the large-sample value is combined with the observed data's, as Barnard and Rubin do.
    """
    if t > 4:
        large_sample = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    else:
        large_sample = t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
    if complete_df > MOST_DF:
        return large_sample
    v = complete_df * (complete_df + 1) / (complete_df + 3)
    if t <= 4 or v <= 4 * (1 + r * t / (t - 2)):
        return 1 / (1 / large_sample + (1 + r) / v)
    a = r * t / (t - 2)
    less_2 = v - 2 * (1 + a)
    less_4 = v - 4 * (1 + a)
    from_imputations = (
        less_2 / ((1 + a) ** 2 * less_4)
        + 8 * less_2 / ((1 + a) * less_4**2)
        + 4 / ((1 + a) * less_4)
        + 4 / (less_4 * less_2)
        + 16 * less_2 / less_4**3
        + 8 / less_4**2
    )
    return 4 + 1 / (1 / less_4 + a**2 * from_imputations / (t - 4))


def factor_levels(names: Sequence[Label], data: pd.DataFrame) -> Levels:
    """Find the levels of each factor that the coefficients' names hold, with the reference first."""
    parts = [part for name in names for part in PART.findall(str(name))]
    levels_of = {}
    for factor in {factor for factor, _, level in parts if level}:
        column = COLUMN.findall(factor)[0].strip()
        if column in data.columns:
            levels = [str(level) for level in pd.Categorical(data[column]).categories]
            contrasted = {level for other, contrast, level in parts if other == factor and contrast}
            if not contrasted or (contrasted < set(levels) and len(contrasted) == len(levels) - 1):
                levels_of[factor] = sorted(levels, key=contrasted.__contains__)
    return levels_of


def _expanded(name: str, levels: Levels) -> dict[frozenset[tuple[str, str]], int]:
    """Write a coefficient's column as a sum of products, in which a reference level is one less the other levels."""
    products: dict[frozenset[tuple[str, str]], int] = {frozenset(): 1}
    for factor, _, level in [] if name == "Intercept" else PART.findall(name):
        terms = {frozenset([(factor, level)]): 1}
        if factor in levels and level == levels[factor][0]:
            terms = {frozenset(): 1} | {frozenset([(factor, other)]): -1 for other in levels[factor][1:]}
        products = {left | right: a * b for left, a in products.items() for right, b in terms.items()}
    return products


def _under_other_references(wanted: list[Label], names: list[Label], levels: Levels) -> tuple[list[Label], np.ndarray]:
    """Give the coefficients' names under the reference levels that `wanted` implies, and the matrix that makes them.

    To name a contrast of the reference level implies that the one level which is never named was the reference.
    """
    named = {(factor, level) for name in wanted for factor, contrast, level in PART.findall(str(name)) if contrast}
    swaps = {}
    for factor, (reference, *others) in levels.items():
        if (factor, reference) in named:
            unnamed = [level for level in others if (factor, level) not in named]
            if len(unnamed) != 1:
                raise _depends_on_reference(names)
            swaps[f"{factor}[T.{unnamed[0]}]"] = f"{factor}[T.{reference}]"
    if not swaps:
        return names, np.eye(len(names))
    renamed: list[Label] = [PART.sub(lambda part: swaps.get(part[0], part[0]), str(name)) for name in names]
    expanded = [_expanded(str(name), levels) for name in [*names, *renamed]]
    products = list({product for column in expanded for product in column})
    ours, theirs = np.hsplit(np.array([[column.get(product, 0) for column in expanded] for product in products]), 2)
    change = np.linalg.lstsq(theirs, ours)[0]
    if not np.allclose(theirs @ change, ours):  # the model itself depends on the reference
        raise _depends_on_reference(names)
    return renamed, change


def _depends_on_reference(names: list[Label]) -> SpecificationError:
    return SpecificationError(
        "The terms name a factor's reference level, which has no coefficient, and this test depends on which level is "
        f"the reference. Choose among {show_all(names)}, or set the reference in the formula."
    )


@dataclass(frozen=True, eq=False, repr=False)
class Pooled(Result):
    """The result of `pool` or `custom`, with a row for each parameter.

    Attributes:
        estimates: Each data set's estimates, as imputations by parameters.
        covariances: Their covariance matrices, if those were given and Rubin's rules apply.
        levels: The levels of each factor in the terms' names, with the reference first, where `custom` could tell.
        complete_df: One analysis's degrees of freedom, for the joint test. Infinity gives its large-sample form.
    """

    estimates: np.ndarray | None = None
    covariances: np.ndarray | None = None
    levels: Levels = field(default_factory=dict, kw_only=True)
    complete_df: float = field(default=np.inf, kw_only=True)

    def joint_test(self, terms: Labels | np.ndarray = None, null: ArrayLike = 0.0) -> JointTest:
        """Make Li, Raghunathan and Rubin's (1991) F test that several terms equal their null values.

        With a finite `complete_df` it has Reiter's (2007) small-sample degrees of freedom, unless `df` was "rubin".

        Args:
            terms: A list of names, or a matrix with a row for each linear combination. The default is all the terms.
                After `custom`, the names may be those under another reference level, if the hypothesis is the same.
            null: One value, or one for each term or row.

        Returns:
            The test.
        """
        if self.estimates is None or self.covariances is None:
            raise SpecificationError("A joint test needs Rubin's rules and each data set's covariance matrix.")
        parameters = self.estimates.shape[1]
        rows = as_named = np.eye(parameters)
        names = list(self.table["term"])
        if np.asarray(terms).ndim == 2:
            rows = as_named = finite_numbers("terms", terms)
        elif terms is not None:
            renamed, change = _under_other_references(as_list(terms), names, self.levels)
            chosen = locate("term", as_list(terms), renamed)
            rows, as_named = rows[chosen], change[chosen]
        null = finite_numbers("null", null)
        if rows.shape[1] != parameters or null.shape not in ((), (len(rows),)):
            raise SpecificationError(
                f"The test needs {parameters} columns in `terms`, and one `null` or one for each row."
            )
        if not np.array_equal(as_named, rows):
            mixing, values = as_named @ rows.T, np.broadcast_to(null, len(rows))
            if not (np.allclose(mixing @ rows, as_named) and np.allclose(mixing.round() @ values, values, atol=0)):
                raise _depends_on_reference(names)
        return joint_test(self.estimates @ rows.T - null, rows @ self.covariances.mean(0) @ rows.T, self.complete_df)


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
    """Apply Rubin's rules on estimates from any software, as PROC MIANALYZE applies them.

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
        complete_df=rule.small_sample_df,
    )
