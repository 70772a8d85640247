"""Whether a test's margin and side can be what the user meant."""

import math
from collections.abc import Collection

from ..data.trial import Trial
from ..errors import SpecificationError, warn
from ..results.hypothesis import Hypothesis, Ratio
from ..results.terms import OUTCOME, Term

LEAST_LIKE_A_RATIO = 0.5  # as a logarithm this is a ratio of 1.65, which few margins reach
RATIO_DECIMALS = 2
SAME = 1e-6
LEAST_LEVEL = 0.5  # a lower confidence level is likely meant as the significance level


def are_logarithms(trial: Trial, comparisons: Collection[Term]) -> bool:
    """Say whether every comparison is the logarithm of a ratio."""
    return bool(comparisons) and all(term.is_log or (trial.log and term.scale == OUTCOME) for term in comparisons)


def check_hypothesis(hypothesis: Hypothesis, trial: Trial, comparisons: Collection[Term]) -> None:
    """Refuse or warn of a margin on the wrong scale, and warn of a one-sided test of harm."""
    if hypothesis.level < LEAST_LEVEL:
        warn(
            f"level={hypothesis.level:g} gives {100 * hypothesis.level:g}% confidence limits. For tests at that "
            f"significance level, give level={1 - hypothesis.level:g}."
        )
    margin = hypothesis.margin
    if are_logarithms(trial, comparisons):
        _warn_if_ratio(margin)
    elif comparisons and isinstance(margin, Ratio):
        raise SpecificationError(
            f"The margin is {margin!r}, and this analysis estimates a difference. Give the margin as a number, or read "
            "the trial with log=True."
        )
    elif comparisons and all(term.scale == "probability" for term in comparisons) and abs(margin) >= 1:
        raise SpecificationError(
            f"A margin for a difference in probabilities lies between -1 and 1. For {margin:g} percentage points, give "
            f"{margin / 100:g}."
        )

    side = {"less": -1, "greater": 1}.get(hypothesis.alternative, 0)
    if comparisons and all(term.benefit * side < 0 for term in comparisons):
        better = next(iter(comparisons)).better
        warn(
            f"alternative={hypothesis.alternative!r} tests that the arm is worse than the reference, since a {better} "
            f"value is the better. To test for a benefit, give {'less' if side > 0 else 'greater'!r}."
        )


def _warn_if_ratio(margin: float) -> None:
    """Warn of a margin such as 1.3 or 0.8, unless it is plainly the logarithm of a round number."""
    if isinstance(margin, Ratio) or margin < LEAST_LIKE_A_RATIO:
        return
    ratio = math.exp(min(margin, 100))
    if ratio > 100 or abs(round(ratio, RATIO_DECIMALS) - ratio) > SAME:
        warn(
            f"margin={margin:g} is a logarithm, so the ratio is tested against {ratio:.3g}. For a ratio of {margin:g}, "
            f"give margin=Ratio({margin:g}), or in a plan margin = {{ ratio = {margin:g} }}."
        )
