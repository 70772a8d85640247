"""Logistic regression of whether an imputed score meets a threshold."""

from dataclasses import dataclass

from ..core.aliases import Labels
from ..core.keywords import guarded
from ..data.trial import Trial
from ..imputation.imputations import Imputations
from ..imputation.methods import Method
from ..imputation.moves import DeltaLike
from ..imputation.outcomes import Outcome
from ..models.formula.terms import Adjust, Contrasts
from ..names import register
from ..results.result import Result
from ..results.terms import Term
from ..text.notes import Note
from .choosing import run_verb, verb_of
from .odds import BinaryRegression
from .response import Response, Threshold


@register("responder")
@dataclass(frozen=True, kw_only=True)
class Responder(BinaryRegression):
    """`responder` describes the options."""

    at_most: float | None = None
    at_least: float | None = None
    of: str = "outcome"

    @property
    def threshold(self) -> Threshold:
        return Threshold(at_most=self.at_most, at_least=self.at_least, of=self.of)

    def better_side(self, trial: Trial, term: Term) -> str | None:
        return self.threshold.better(trial)

    def describe_endpoint(self, trial: Trial) -> Note:
        return self.threshold.describe(trial)

    def check(self, trial: Trial, outcome: Outcome) -> None:
        self.threshold.check(trial, outcome)
        super().check(trial, outcome)

    def check_method(self, method: Method) -> None:
        """Allow every method: under CondMean a missing response is its conditional probability."""

    def check_failures(self, trial: Trial, method: Method) -> None:
        self.threshold.check_failures(trial, method)

    def response(self, imputed: Imputations) -> Response:
        return self.threshold.response(imputed)


@verb_of(Responder)
@guarded
def responder(
    imputed: Imputations,
    adjust: Adjust = None,
    delta: DeltaLike = None,
    *,
    at_most: float | None = None,
    at_least: float | None = None,
    of: str = "outcome",
    visit: Labels = None,
    contrasts: Contrasts = None,
    effect: str | None = None,
    level: float = 0.95,
    alternative: str = "two-sided",
    margin: float = 0.0,
) -> Result:
    """Fit a logistic regression of being a responder, defined by a threshold on the imputed score, pooled.

    Args:
        imputed: The imputations, from `impute`.
        adjust: The covariates, as a formula or a list of columns. The default is the baseline, and "1" is none.
        delta: A `Delta` or `VaryingDelta`, or a list of them, to apply to the score first.
        at_most: The largest value that a responder has. Give this or `at_least`.
        at_least: The smallest value that a responder has.
        of: What the threshold is of: the "outcome", the "score", or its "change" or "percent change" from baseline.
        visit: The visit or visits to analyse. The default is all.
        contrasts: More comparisons, as in {"High - Low": {"High": 1, "Low": -1}}.
        effect: "log odds ratio" or "risk difference", to keep that comparison alone. A `margin` needs it.
        level: The confidence level.
        alternative: "two-sided", "less" or "greater".
        margin: What the comparison is tested against.

    Returns:
        A result with each arm's standardised "risk", and the "log odds ratio" and "risk difference".

    Example:
        A fall of half or more from baseline:

        >>> imputed = pmm.impute(pmm.fit(pmm.example_trial(), seed=1))
        >>> result = pmm.responder(imputed, at_most=-50, of="percent change", visit=8)
        >>> print(f"{result.contrast(term='risk difference').estimate:.1f}")
        0.1
    """
    return run_verb(Responder, **locals())
