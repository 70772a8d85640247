"""Logistic and proportional odds regression of a categorical outcome."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from ..core.aliases import Labels
from ..core.keywords import guarded
from ..data.trial import Trial
from ..errors import show_all
from ..imputation.imputations import Imputations
from ..imputation.methods import Method
from ..imputation.moves import DeltaLike
from ..imputation.outcomes import Outcome
from ..models.formula.terms import Adjust, Contrasts
from ..names import register
from ..results.result import Result
from ..results.terms import LOG_ODDS_RATIO, Term, common
from ..text.notes import Note
from .choosing import run_verb, verb_of
from .odds import BinaryRegression, OddsRegression
from .response import (
    LEVELS_SHOWN,
    Response,
    better_event,
    describe_event,
    event_codes,
    event_response,
    levels_of,
    warn_of_unknown_failures,
)


@register("logistic")
@dataclass(frozen=True, kw_only=True)
class Logistic(BinaryRegression):
    """`logistic` describes the options."""

    event: Labels = None

    def better_side(self, trial: Trial, term: Term) -> str | None:
        return better_event(trial, self.event)

    def describe_endpoint(self, trial: Trial) -> Note:
        return describe_event(trial, self.event)

    def check(self, trial: Trial, outcome: Outcome) -> None:
        event_codes(levels_of(outcome, "logistic()"), self.event)
        super().check(trial, outcome)

    def check_failures(self, trial: Trial, method: Method) -> None:
        warn_of_unknown_failures(trial, method)

    def response(self, imputed: Imputations) -> Response:
        return event_response(imputed, levels_of(imputed.outcome, "logistic()"), self.event)


@register("proportional_odds")
@dataclass(frozen=True, kw_only=True)
class ProportionalOdds(OddsRegression):
    """`proportional_odds` describes the options."""

    terms: ClassVar[Mapping[str, Term]] = common(LOG_ODDS_RATIO)
    name: ClassVar[str] = "proportional odds"
    remark: ClassVar[Note] = Note(
        "the odds are of a higher level", "The arms were compared by the odds ratio of a higher category."
    )
    rises_with_outcome: ClassVar[bool] = True

    def check(self, trial: Trial, outcome: Outcome) -> None:
        levels_of(outcome, "proportional_odds()")
        super().check(trial, outcome)

    def response(self, imputed: Imputations) -> Response:
        levels = levels_of(imputed.outcome, "proportional_odds()")
        codes, _ = imputed.grid()
        words = f"{imputed.outcome.name} (levels {show_all(levels, LEVELS_SHOWN)})"
        return Response(imputed=imputed, observed=codes, words=words, levels=len(levels))


@verb_of(Logistic)
@guarded
def logistic(
    imputed: Imputations,
    adjust: Adjust = None,
    delta: DeltaLike = None,
    *,
    event: Labels = None,
    visit: Labels = None,
    contrasts: Contrasts = None,
    effect: str | None = None,
    level: float = 0.95,
    alternative: str = "two-sided",
    margin: float = 0.0,
) -> Result:
    """Fit a logistic regression of an outcome that was imputed as categories, at each visit, pooled.

    Args:
        imputed: The imputations, from `Sequential` with a categorical family.
        adjust: The covariates, as a formula or a list of columns. The default is the baseline, and "1" is none.
        delta: A `Delta` or `VaryingDelta`, or a list of them, to apply first. A shift is in log odds.
        event: The level, or list of levels, whose risk is modelled. The default is the higher of two.
        visit: The visit or visits to analyse. The default is all.
        contrasts: More comparisons, as in {"High - Low": {"High": 1, "Low": -1}}.
        effect: "log odds ratio" or "risk difference", to keep that comparison alone. A `margin` needs it.
        level: The confidence level.
        alternative: "two-sided", "less" or "greater".
        margin: What the comparison is tested against.

    Returns:
        A result with each arm's standardised "risk", and the "log odds ratio" and "risk difference".

    Example:
        >>> data = pmm.example_trial().table
        >>> data = data.assign(better=(data.change <= -5).where(data.change.notna()))
        >>> roles = dict(subject="subject", visit="week", arm="arm", outcome="better", reference="Placebo")
        >>> draws = pmm.fit(pmm.Trial.from_long(data, **roles), method=pmm.Sequential(200, family="binary"))
        >>> print(f"{pmm.logistic(pmm.impute(draws), visit=8).contrast(term='risk difference').estimate:.1f}")
        0.2
    """
    return run_verb(Logistic, **locals())


@verb_of(ProportionalOdds)
@guarded
def proportional_odds(
    imputed: Imputations,
    adjust: Adjust = None,
    delta: DeltaLike = None,
    *,
    visit: Labels = None,
    contrasts: Contrasts = None,
    level: float = 0.95,
    alternative: str = "two-sided",
    margin: float = 0.0,
) -> Result:
    """Fit a proportional odds regression of an outcome that was imputed as ordered categories, at each visit, pooled.

    Args:
        imputed: The imputations, from `Sequential` with a categorical family.
        adjust: The covariates, as a formula or a list of columns. The default is the baseline, and "1" is none.
        delta: A `Delta` or `VaryingDelta`, or a list of them, to apply first. A shift is in log odds.
        visit: The visit or visits to analyse. The default is all.
        contrasts: More comparisons, as in {"High - Low": {"High": 1, "Low": -1}}.
        level: The confidence level.
        alternative: "two-sided", "less" or "greater".
        margin: What the log odds ratio is tested against.

    Returns:
        A result with the "log odds ratio" of a higher level, for each arm against the reference.

    Example:
        >>> data = pmm.example_trial().table
        >>> data = data.assign(grade=(data.change / 5).round().clip(-2, 0))
        >>> roles = dict(subject="subject", visit="week", arm="arm", outcome="grade", reference="Placebo")
        >>> draws = pmm.fit(pmm.Trial.from_long(data, **roles), method=pmm.Sequential(50, family="ordinal"))
        >>> bool(pmm.proportional_odds(pmm.impute(draws), visit=8).contrast().estimate < 0)
        True
    """
    return run_verb(ProportionalOdds, **locals())
