"""What must hold of a result for the trial's conclusion to stand."""

from typing import NamedTuple

import numpy as np

from ..results.hypothesis import Hypothesis
from ..text.labels import DisplayLabels
from .quadratic import Conclusion, Scalar, Values

QUANTITIES = ("p", "lower", "upper", "estimate")
# The side of the value on which a limit, or the effect of a one-sided test, must lie.
SIDES = {"lower": 1.0, "greater": 1.0, "upper": -1.0, "less": -1.0}


class Criterion(NamedTuple):
    """`on` is "p" (below `alpha`), or the "lower" or "upper" limit or the "estimate" (beyond `value`)."""

    on: str
    alpha: Scalar
    value: Scalar
    hypothesis: Hypothesis
    arms: tuple[str, str] | None = None  # the arm and its reference, if the estimate compares those two
    benefit: int = 0  # the side that favours the arm, or 0 if that is not known
    no_effect: float = 0.0  # the value at which the arms do not differ
    ratio: str | None = None  # what the exponential of the estimate is, if the estimate is a logarithm
    percent: bool = False  # whether the table beside the words shows the estimate as a percentage

    @property
    def value_words(self) -> str:
        """The value, on the scale on which the estimate is shown."""
        if self.ratio is not None:
            with np.errstate(over="ignore"):
                return f"{np.exp(self.value):.4g} ({self.ratio})"
        return f"{100 * self.value:g}%" if self.percent else f"{self.value:g}"

    @property
    def either_side(self) -> bool:
        """Whether an effect in either direction meets it."""
        return self.on == "p" and self.hypothesis.sides == 2

    def conclusion(self, estimate: Values) -> Conclusion:
        """Choose the side. Where the criterion fixes none, the estimate at the start does."""
        named = self.hypothesis.alternative if self.on == "p" else self.on
        side_of_estimate = 2.0 * (estimate > self.value) - 1  # arithmetic, because the estimate may be traced
        tail = None if self.on == "estimate" else self.alpha / self.hypothesis.sides
        return Conclusion(side=SIDES.get(named, side_of_estimate), value=self.value, tail=tail)

    def words(self, side: Scalar) -> str:
        if self.on == "p":
            return f"p < {self.alpha:g} with {self.favoured(side)}"
        quantity = "estimate" if self.on == "estimate" else f"{self.on} {100 * (1 - self.alpha):g}% limit"
        claim = f"{quantity} {side_words(side)} {self.value_words}"
        return claim if self.arms is None else f"{claim} for {self.favoured(side)}"

    def favoured(self, side: Scalar) -> str:
        """Return which arm this side favours or, if the trial has no `better`, which is the higher."""
        if self.arms is None:
            return f"the estimate {side_words(side)} {self.value_words}"
        arm, reference = self.arms
        if self.value != self.no_effect or (self.no_effect and not self.benefit):
            return f"{arm} vs {reference} {side_words(side)} {self.value_words}"
        if self.benefit:
            return f"the effect in favour of {arm if side * self.benefit > 0 else reference}"
        return f"{arm} {'higher' if side > 0 else 'lower'} than {reference}"


def main_side(criterion: Criterion, conclusion: Conclusion) -> float:
    """Return the side that takes the plain mark or colour: that of benefit or, if none is known, the conclusion's."""
    return float(criterion.benefit or conclusion.side)


def labelled(criterion: Criterion, labels: DisplayLabels | None) -> Criterion:
    """Give a criterion's arms their display labels."""
    if labels is None or criterion.arms is None:
        return criterion
    words = {str(arm): text for arm, text in labels.arms.items()}
    arm, reference = (words.get(name, name) for name in criterion.arms)
    return criterion._replace(arms=(arm, reference))


def side_words(side: Scalar) -> str:
    return "above" if side > 0 else "below"
