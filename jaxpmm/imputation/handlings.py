"""How an estimand handles each kind of intercurrent event, as the user states it (ICH E9(R1))."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TypeAlias

from .. import names
from ..core.aliases import Label
from ..data.labels import as_list
from ..data.trial import Trial
from ..errors import SpecificationError, check_number, check_type, traced_error
from ..names import register
from ..runtime.compiling import is_traced
from .strategies import Strategy, as_strategy


class EventRule:
    """A handling that changes which outcomes are analysed. A plain strategy, which does not, is treatment policy."""


@register()
@dataclass(frozen=True)
class Hypothetical(EventRule):
    """Outcomes from the event on are set aside, and imputed as if it had not happened.

    Args:
        strategy: What they are imputed under.

    Example:
        >>> pmm.Hypothetical("J2R")
        Hypothetical(strategy='J2R')
    """

    strategy: str | Strategy = "MAR"

    def __post_init__(self) -> None:
        as_strategy(self.strategy)


@register()
@dataclass(frozen=True)
class Composite(EventRule):
    """The event is itself the outcome: every value from it on is replaced, whether it was observed or not.

    The values that are replaced are not fitted, and no delta moves them.

    Args:
        value: A number, or a level of a categorical outcome; "baseline" for no change from it; or "worst" for the worst
            outcome that anyone had at the visit. With none the event is a treatment failure: the subject has the bad
            response, or the worst rank, and an analysis of means is refused. Gaps before the event are still imputed;
            `NRI` makes them failures too.

    Example:
        >>> trial = pmm.example_trial()
        >>> result = pmm.analyze(trial, pmm.Composite(), analysis=pmm.responder, at_most=-8, visit=8)
        >>> float(result.contrast()["between"])  # this trial has no gaps, so nothing is left to impute
        0.0
    """

    value: float | str | None = None

    def __post_init__(self) -> None:
        if self.value is not None and not isinstance(self.value, str):
            check_number("A composite's value", self.value)


HandlingLike: TypeAlias = str | Strategy | EventRule


@register()
@dataclass(frozen=True)
class Estimand:
    """The handling of each kind of event, with an order of your own. A plain dict serves where the usual order does.

    Args:
        events: A dict from reason to a strategy (which is treatment policy), `Hypothetical` or `Composite`.
        order: The reasons that prevail where events overlap, from the strongest. Among the rest, a composite event
            comes before a hypothetical one, and that before treatment policy.
        others: The handling of any kind of event that `events` does not name. The default is treatment policy under
            MAR.
    """

    events: Mapping[Label, HandlingLike]
    _: KW_ONLY
    order: Sequence[Label] = ()
    others: HandlingLike | None = None

    def __post_init__(self) -> None:
        check_type("events", self.events, Mapping, "a dict from reason, such as {'Rescue': Hypothetical()}")
        if isinstance(self.order, set | frozenset):
            raise SpecificationError("order is a set, which has no order. Give a list, from the strongest.")
        object.__setattr__(self, "order", tuple(as_list(self.order)))


@register()
@dataclass(frozen=True)
class TableHandlings:
    """The handlings in the events table's column `strategy`, with every imputed outcome under one `assumption`."""

    assumption: str | Strategy


StrategyLike: TypeAlias = HandlingLike | Mapping[Label, HandlingLike] | Estimand | TableHandlings | None


def as_handling(given: object, where: str = "") -> Strategy | EventRule:
    """Return a handling, given itself or its registered name. `where` tells an error where the name was found."""
    strategy = given.strategy if isinstance(given, Hypothetical) else given
    if isinstance(strategy, Strategy) and is_traced(strategy):
        raise traced_error("The strategy")
    if isinstance(given, EventRule):
        return given
    if isinstance(given, type) and issubclass(given, EventRule):
        raise SpecificationError(f"Give a handling, not its class: write {given.__name__}() with the brackets.")
    if isinstance(given, str) and not names.matches(Strategy, given.strip()):
        for kind in names.matches(EventRule, given.strip()):
            return kind()
    return as_strategy(given, where)


def imputed_under(handling: Strategy | EventRule) -> Strategy | None:
    """Return the strategy that a handling imputes under, or None for a composite."""
    if isinstance(handling, Hypothetical):
        return as_strategy(handling.strategy)
    return handling if isinstance(handling, Strategy) else None


def has_rules(strategy: StrategyLike, trial: Trial | None = None) -> bool:
    """Say whether a strategy sets aside or replaces the outcomes after some kind of event.

    Given the trial, None stands for the handlings in its events table.
    """
    if strategy is None and trial is not None:
        return any(names.matches(EventRule, str(name).strip()) for name in set(trial.events.every.strategy) - {None})
    if isinstance(strategy, TableHandlings):
        return True
    if isinstance(strategy, Estimand):
        return has_rules(strategy.events) or has_rules(strategy.others)
    if isinstance(strategy, Mapping):
        return any(map(has_rules, strategy.values()))
    return strategy is not None and isinstance(as_handling(strategy), EventRule)


def under(assumption: str | Strategy, given: HandlingLike | None) -> HandlingLike:
    """Return the same handling of an event, with whatever it imputes under another assumption."""
    handling = None if given is None else as_handling(given)
    if isinstance(handling, Hypothetical):
        return Hypothetical(assumption)
    return handling if isinstance(handling, Composite) else assumption


def restated(trial: Trial, old: StrategyLike, new: StrategyLike) -> StrategyLike:
    """Combine the strategy of a sensitivity analysis with that of the analysis which it follows.

    A sensitivity analysis changes the assumption and keeps the estimand. So one plain strategy, given after `old`, is
    imputed under `old`'s handlings. Anything else stands by itself.
    """
    if not isinstance(new, str | Strategy) or has_rules(new) or not has_rules(old, trial):
        return new
    if old is None or isinstance(old, TableHandlings):
        return TableHandlings(new)
    if isinstance(old, Mapping):
        old = Estimand(old)
    if isinstance(old, Estimand):
        events = {reason: under(new, handling) for reason, handling in old.events.items()}
        return replace(old, events=events, others=under(new, old.others))
    # A composite for every event leaves nothing to impute, so a strategy can only be meant in its place.
    return new if isinstance(as_handling(old), Composite) else under(new, old)
