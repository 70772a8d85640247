"""Imputations under many strategies, from as few fits as will serve."""

import dataclasses
from collections.abc import Callable, Mapping

from ..analysis import FitCache, as_method, check_draws
from ..imputation.draws import Draws
from ..imputation.handlings import Estimand, Hypothetical, StrategyLike, TableHandlings, as_handling, restated
from ..imputation.imputations import Imputations
from ..imputation.strategies import Strategy


def imputer_of(draws: Draws) -> Callable[[StrategyLike], Imputations]:
    """Make a function that imputes under a strategy.

    It uses the draws given, or fits again with their seed if a strategy changes which outcomes are fitted.
    """
    check_draws(draws)
    fits = FitCache(draws.trial, draws)

    def impute(strategy: StrategyLike) -> Imputations:
        return fits.impute(
            draws.model, as_method(draws.method), draws.seed, restated(draws.trial, draws.strategy, strategy)
        )

    return impute


def label_of(strategy: StrategyLike) -> str:
    """Return a strategy's name in a table, with any option that is not its default."""
    if strategy is None:
        return "Events table"
    if isinstance(strategy, TableHandlings):
        return f"Events table ({label_of(strategy.assumption)})"
    if isinstance(strategy, Estimand):
        others = "" if strategy.others is None else f", others: {label_of(strategy.others)}"
        return label_of(strategy.events) + others
    if isinstance(strategy, Mapping):
        return ", ".join(f"{reason}: {label_of(chosen)}" for reason, chosen in strategy.items())
    chosen = as_handling(strategy)
    if isinstance(chosen, Hypothetical):
        return f"Hypothetical ({label_of(chosen.strategy)})"
    if not isinstance(chosen, Strategy):
        return repr(chosen)
    defaults = {field.name: field.default for field in dataclasses.fields(chosen)}
    details = []
    if chosen.reference is not None:
        details.append(f"reference {chosen.reference}")
    if chosen.covariance != defaults["covariance"]:
        details.append(f"{chosen.covariance} covariance")
    return f"{chosen.name} ({', '.join(details)})" if details else chosen.name
