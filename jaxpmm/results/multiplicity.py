"""Adjusted p-values for a family of tests: the smallest familywise error rate at which each is rejected."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import stdtr, stdtrit

from ..core.aliases import Label
from ..data.labels import position
from ..errors import SpecificationError, show_all, unknown
from ..runtime.threads import one_import_at_a_time
from ..text import literature
from ..text.notes import Note
from .largest_t import beyond

HOLM = "holm"
HOCHBERG = "hochberg"
BONFERRONI = "bonferroni"
DUNNETT = "dunnett"
SEQUENCE = "fixed sequence"
# Each procedure's name in a result's notes, and in a report.
WORDS = {
    HOLM: Note(
        "Holm's step-down procedure", f"Holm's step-down procedure ({literature.HOLM})", cites=[literature.HOLM]
    ),
    HOCHBERG: Note(
        "Hochberg's step-up procedure",
        f"Hochberg's step-up procedure ({literature.HOCHBERG})",
        cites=[literature.HOCHBERG],
    ),
    BONFERRONI: Note("Bonferroni's inequality", "the Bonferroni method"),
    DUNNETT: Note(
        "Dunnett's single-step procedure, with simultaneous limits",
        f"Dunnett's single-step procedure ({literature.DUNNETT}), with simultaneous confidence intervals",
        cites=[literature.DUNNETT],
    ),
    SEQUENCE: Note("a fixed sequence of tests", "a fixed testing sequence"),
}
OTHER_NAMES = {"fixed": SEQUENCE, "sequence": SEQUENCE, "hierarchical": SEQUENCE}

SAME_P = 1e-6  # the relative difference within which a p-value is that of Student's t

PValues = Float[np.ndarray, " tests"]


def procedure_named(name: object) -> str:
    spelling = re.sub(r"[-_]", " ", str(name)).casefold()
    spelling = OTHER_NAMES.get(spelling, spelling)
    if spelling not in WORDS:
        raise SpecificationError(unknown("procedure for multiplicity:", name, WORDS))
    return spelling


def check_order(procedure: str, order: object) -> None:
    if procedure == SEQUENCE and (isinstance(order, str) or not isinstance(order, Sequence) or not order):
        raise SpecificationError("A fixed sequence needs the order of its tests, as in order=['High', 'Low'].")
    if procedure != SEQUENCE and order is not None:
        raise SpecificationError(f"Only a fixed sequence takes an order, and {procedure!r} finds its own. Remove it.")


def sequence_of(order: Sequence[Label], labels: Sequence[Label]) -> list[int]:
    """Return the positions of the labels, in the order that they are tested."""
    places = [position("test in the order", label, list(labels)) for label in order]
    if sorted(places) != list(range(len(labels))):
        raise SpecificationError(f"The order must name each of {show_all(labels)} once, and has {show_all(order)}.")
    return places


def bonferroni(p: PValues) -> PValues:
    return np.minimum(len(p) * p, 1)


def holm(p: PValues) -> PValues:
    """Adjust by Holm's procedure.

    The i-th smallest of k is multiplied by k - i + 1, and is at least the one before it.
    """
    ascending = np.argsort(p)
    adjusted = np.empty(len(p))
    adjusted[ascending] = np.maximum.accumulate(p[ascending] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)


def hochberg(p: PValues) -> PValues:
    """Adjust by Hochberg's procedure. The i-th largest is multiplied by i, and is at most the one before it."""
    descending = np.argsort(-p)
    adjusted = np.empty(len(p))
    adjusted[descending] = np.minimum.accumulate(p[descending] * np.arange(1, len(p) + 1))
    return adjusted


def fixed_sequence(p: PValues, sequence: Sequence[int]) -> PValues:
    """Adjust by a fixed sequence: each is the largest p-value so far."""
    adjusted = np.empty(len(p))
    adjusted[sequence] = np.maximum.accumulate(p[sequence])
    return adjusted


BY_P_ALONE: dict[str, Callable[[PValues], PValues]] = {HOLM: holm, HOCHBERG: hochberg, BONFERRONI: bonferroni}


class Dunnett(NamedTuple):
    p_adjusted: PValues
    lower_adjusted: Float[np.ndarray, " tests"]
    upper_adjusted: Float[np.ndarray, " tests"]


def _critical(alpha: float, df: float, correlation: np.ndarray, sides: int) -> float:
    with one_import_at_a_time:
        from scipy.optimize import brentq

    unadjusted = -stdtrit(df, alpha / sides)
    by_bonferroni = -stdtrit(df, alpha / sides / len(correlation))
    slack = 0.01  # so that the ends have opposite signs
    return brentq(
        lambda t: beyond(t, df, correlation, sides) - alpha, unadjusted - slack, by_bonferroni + slack, xtol=1e-5
    )


def dunnett(rows: pd.DataFrame, correlation: np.ndarray, ratio: bool) -> Dunnett:
    """Adjust by Dunnett's procedure. Each test is set against the multivariate t with its own degrees of freedom.

    The rows' limits tell the level and the sides, so a result that was loaded from a file serves too.
    """
    estimate, se, df, lower, upper, statistic, p = (
        rows[name].to_numpy(float) for name in ("estimate", "se", "df", "lower", "upper", "statistic", "p")
    )
    if ratio:
        se = se / estimate
        with np.errstate(divide="ignore"):
            estimate, lower, upper = np.log([estimate, lower, upper])
    sides = 2 if np.isfinite([lower, upper]).all() else 1
    if sides == 2:
        evidence = np.abs(statistic)
    else:
        evidence = np.where(np.isinf(lower), -statistic, statistic)
    if not np.allclose(p, sides * stdtr(df, -evidence), rtol=SAME_P, atol=0):
        raise SpecificationError("Dunnett's procedure needs t tests, and these p-values are not theirs. Use 'holm'.")
    if len(rows) == 1:
        return Dunnett(p_adjusted=p, lower_adjusted=rows["lower"].to_numpy(), upper_adjusted=rows["upper"].to_numpy())

    alpha = sides * stdtr(df, -np.minimum(estimate - lower, upper - estimate) / se)
    adjusted = np.array([beyond(t, own_df, correlation, sides) for t, own_df in zip(evidence, df)])
    half_width = se * np.array([_critical(own, own_df, correlation, sides) for own, own_df in zip(alpha, df)])
    lower = np.where(np.isinf(lower), lower, estimate - half_width)
    upper = np.where(np.isinf(upper), upper, estimate + half_width)
    if ratio:
        lower, upper = np.exp([lower, upper])
    return Dunnett(p_adjusted=adjusted, lower_adjusted=lower, upper_adjusted=upper)
