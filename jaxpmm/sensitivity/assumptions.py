"""Imputations under many strategies, from as few fits as will serve."""

from collections.abc import Mapping
from typing import Any

from ..analysis import fit, impute
from ..errors import check_type
from ..imputation.assignment import StrategyLike, assign
from ..imputation.draws import Draws
from ..imputation.imputations import Imputations
from ..imputation.strategies import Causal, as_strategy


class Fits:
    """The draws given, and new ones with the same seed for a strategy that changes which outcomes are fitted."""

    def __init__(self, draws: Draws) -> None:
        check_type("The first argument", draws, Draws, "the draws that fit() returns")
        self.first = draws
        self.fits = {self._key(draws.strategy): draws}

    def _key(self, strategy: StrategyLike) -> bytes:
        return assign(self.first.trial, strategy).left_out.tobytes()

    def impute(self, strategy: StrategyLike) -> Imputations:
        key, first = self._key(strategy), self.first
        if key not in self.fits:
            self.fits[key] = fit(first.trial, first.model, strategy, first.method, first.seed)
        return impute(self.fits[key], strategy)


def label_of(strategy: Any) -> str:
    if strategy is None:
        return "Events table"
    if isinstance(strategy, Mapping):
        return ", ".join(f"{reason}: {label_of(chosen)}" for reason, chosen in strategy.items())
    chosen = as_strategy(strategy)
    usual = type(chosen).__dataclass_fields__["covariance"].default
    details = [] if chosen.reference is None else [f"reference {chosen.reference}"]
    details += [] if chosen.covariance == usual else [f"{chosen.covariance} covariance"]
    return chosen.name + (f" ({', '.join(details)})" if details else "")


def causal(template: Causal | None, k0: float, k1: float) -> Causal:
    template = Causal() if template is None else template
    check_type("causal", template, Causal, "a Causal strategy")
    return Causal(k0, k1, reference=template.reference, covariance=template.covariance)
