"""The pooled test that the differences between arms are the same in every subgroup."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc, fdtrc

from ..errors import FitError
from ..imputation.imputations import Imputations
from ..models.formula.subgroups import Subgroups
from ..results.columns import check_finite
from ..results.rules import Pooling, Rubin
from ..text.literature import LI
from ..text.notes import Citation, Note, combined
from .congenial import lacking
from .estimates import is_untouched
from .linear import Fits
from .pool import DEPENDENT, MOST_DF, d1_test

REITER = Citation(
    "Reiter 2007",
    "Reiter JP. Small-sample degrees of freedom for multi-component significance tests with multiple imputation for "
    "missing data. Biometrika 2007;94:502-508.",
)


class Interaction(NamedTuple):
    """An F test. An infinite `df2` makes it the chi-squared test of df1 times the statistic."""

    statistic: float
    df1: float
    df2: float
    p: float


def interaction_rows(subgroups: int, arms: int) -> Float[np.ndarray, "tested means"]:
    """Return each arm less the reference, in each subgroup less the first, as weights on each subgroup's LS means in
    turn."""

    def less_first(count: int) -> np.ndarray:
        return np.eye(count)[1:] - np.eye(count)[0]

    return np.kron(less_first(subgroups), less_first(arms))


def interaction_tests(rules: Sequence[Pooling], fits: Fits, subgroups: int) -> list[Interaction]:
    """Test each timepoint, which has a rule of its own."""
    rows = interaction_rows(subgroups, arms=fits.lsmeans.shape[2] // subgroups)
    tests = []
    for k, rule in enumerate(rules):
        within = None if fits.covariance is None else rows @ fits.covariance[k] @ rows.T
        tests.append(interaction_test(rule, fits.lsmeans[:, k] @ rows.T, within))
    return tests


def interaction_test(
    rule: Pooling, departures: Float[np.ndarray, "batch tested"], within: Float[np.ndarray, "tested tested"] | None
) -> Interaction:
    """Test the interaction.

    `within` is the mean covariance matrix of one data set's `departures`, which Rubin's rules alone need.
    """
    check_finite(departures, None)
    if not isinstance(rule, Rubin):
        return _wald(rule, departures)
    assert within is not None
    parts = rule.parts(departures)
    between = parts.outer.T @ parts.outer / len(parts.outer)
    test = d1_test(parts.centre.mean(0), within, between, float(rule.m), rule.small_sample_df)
    if rule.form == "complete":  # nothing was imputed, so this is one data set's own F test
        return _f_test(test.statistic, test.df1, float(rule.complete_df))
    return Interaction(statistic=test.statistic, df1=float(test.df1), df2=test.df2, p=test.p)


def _wald(rule: Pooling, departures: Float[np.ndarray, "batch tested"]) -> Interaction:
    """Compute F = d' V^-1 d / k, where V is the rule's variance with mean products in place of its mean squares.

    In the basis where the two matrices of mean products are both diagonal, V is the rule itself along each axis.
    1 / df2 is the mean of the axes' 1 / df, so that the test of one difference is the rule's own t test.
    """
    tested = departures.shape[1]
    parts = rule.parts(departures)
    between = parts.outer.T @ parts.outer / len(parts.outer)
    within = np.zeros_like(between)
    if parts.inner is not None:
        within = np.tensordot(parts.inner, parts.inner, ((0, 1), (0, 1))) / len(parts.inner)
    sizes, axes = np.linalg.eigh(between)
    if sizes[0] <= DEPENDENT * sizes[-1]:
        raise FitError(
            f"The resamples are too few for an interaction test of {tested} differences. Raise b, or merge subgroups."
        )
    whitening = axes / np.sqrt(sizes)
    within_squares, rotation = np.linalg.eigh(whitening.T @ within @ whitening)
    variances, inverse_df = rule.combine(within_squares, np.ones(tested))
    centre = parts.centre.mean(0) @ whitening @ rotation
    mean_inverse_df = float(np.mean(inverse_df))
    df2 = 1 / mean_inverse_df if mean_inverse_df else np.inf
    return _f_test(float(np.mean(centre**2 / variances)), tested, df2)


def _f_test(statistic: float, df1: int, df2: float) -> Interaction:
    p = chdtrc(df1, df1 * statistic) if df2 > MOST_DF else fdtrc(df1, df2, statistic)
    return Interaction(statistic=statistic, df1=float(df1), df2=df2, p=float(p))


def interaction_columns(tests: Sequence[Interaction], rows: int) -> dict[str, np.ndarray]:
    """Return each timepoint's test, repeated in each of its rows."""
    return {f"interaction_{name}": np.repeat(values, rows) for name, values in zip(Interaction._fields, zip(*tests))}


def describe_interaction(
    imputed: Imputations, subgroups: Subgroups, complete_df: float, small_sample: bool = False
) -> Note:
    trial = imputed.trial
    draws = imputed.draws
    test = Note("a Wald test with the resamples' covariance", "a Wald test")
    if draws.weights is None:
        adjusted = f", with small-sample degrees of freedom ({REITER})" if small_sample else ""
        test = Note(
            f"Li, Raghunathan and Rubin's D1, or the F test on {complete_df:g} df where nothing is imputed",
            f"an F test pooled over the imputations ({LI}){adjusted}",
            cites=[LI, REITER] if small_sample else [LI],
        )
    words = Note(
        f"interaction_p tests that the differences between all arms are the same in each subgroup, by {test}",
        f"The interaction of treatment and subgroup was tested by {test.prose}.",
        cites=test.cites,
    )
    if is_untouched(imputed) or not lacking(trial, draws.model, draws.method, [subgroups.interaction(trial)]):
        return words
    return combined(
        words,
        f"the imputation model lacks {trial.roles.arm}*{subgroups.column}, which draws the subgroups' contrasts "
        "together and biases the test towards no interaction",
    )
