"""The kinds of row in a result."""

from dataclasses import dataclass, field

OUTCOME = "outcome"  # the scale of a term that is in the outcome's own units
WIN_PROBABILITY = "win probability"
TEST = "standard normal"  # the scale of a term that is a test's statistic
SIDES = {"lower": -1, "higher": 1, None: 0}  # the sign of a change for the better
OPPOSITE = {"lower": "higher", "higher": "lower", None: None}
EVEN_CHANCE = 0.5  # the win probability of arms that do not differ


@dataclass(frozen=True)
class Term:
    """What the rows of a result that share a `term` estimate.

    Args:
        words: Its name in a table, such as "LS mean".
        per_arm: True for an arm's own value, which is tested against zero. False for a comparison of arms, which is
            tested against the margin.
        scale: Its units, such as "outcome", "probability" or "log odds". A margin means something on one scale alone.
            `Result.ratios` exponentiates a scale whose name starts with "log ".
        ratio: True if it has been exponentiated, so that no difference is 1.
        better: Whether a "lower" or a "higher" value of a comparison favours the arm, or None if that is not known.
            A result has it from its analysis's `better_side`.
    """

    words: str
    per_arm: bool = False
    scale: str = OUTCOME
    ratio: bool = False
    better: str | None = field(default=None, compare=False)

    @property
    def no_effect(self) -> float:
        """Its value when the arms do not differ, before any exponentiation."""
        return EVEN_CHANCE if self.scale == WIN_PROBABILITY else 0.0

    @property
    def is_log(self) -> bool:
        """Whether its scale is a logarithm."""
        return self.scale.startswith("log ")

    @property
    def is_test(self) -> bool:
        """Whether it is a test of no difference, such as the CMH test, and no estimate of an effect."""
        return self.scale == TEST

    @property
    def benefit(self) -> int:
        """1 if a higher value favours the arm, -1 if a lower one does, and 0 if that is not known."""
        return SIDES[self.better]


LSMEAN = "lsmean"
CONTRAST = "contrast"
RISK = "risk"
RISK_DIFFERENCE = "risk difference"
LOG_ODDS_RATIO = "log odds ratio"

# Several analyses share these, and a saved result that does not describe its terms has no others.
COMMON = {
    LSMEAN: Term("LS mean", per_arm=True),
    CONTRAST: Term("Difference"),
    RISK: Term("Risk", per_arm=True, scale="probability"),
    RISK_DIFFERENCE: Term("Risk difference", scale="probability"),
    LOG_ODDS_RATIO: Term("Log odds ratio", scale="log odds"),
}


def common(*names: str) -> dict[str, Term]:
    return {name: COMMON[name] for name in names}
