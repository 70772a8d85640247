"""Imputations under strategies whose parameters are traced.

Which cells are imputed, and from which regressions, does not depend on a strategy's parameters. So the host lays them
out and checks them with stand-ins, and the traced strategies then run on every draw, as a user's own always do.
"""

import dataclasses
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..analysis import Default, impute
from ..core.aliases import Label
from ..errors import SpecificationError
from ..imputation.composite import CompositeImputer, with_composites
from ..imputation.draws import Draws
from ..imputation.handlings import Estimand, HandlingLike, Hypothetical, StrategyLike, TableHandlings, restated
from ..imputation.imputations import Imputations
from ..imputation.imputer import Imputer
from ..imputation.listing import decide
from ..imputation.normal.arrays import build_imputer
from ..imputation.normal.imputer import JointImputer, UserStrategy, user_mean
from ..imputation.strategies import Causal, Strategy, Subject, as_strategy
from ..kernels.arrays import Array
from ..runtime.compiling import is_traced

SOME_VALUE = 0.5  # stands for a traced parameter. As k1 it is a decay, which needs the visits' times


class StandIn(Strategy):
    """Takes a traced strategy's place on the host. Any finite mean serves, since it only centres the cells."""

    traced: Callable[[], Strategy]  # behind a function, where no search for tracers finds it

    @classmethod
    def of(cls, strategy: Strategy) -> "StandIn":
        return cls(lambda: strategy, reference=strategy.reference, covariance=strategy.covariance)

    @property
    def from_average(self) -> bool:  # type: ignore[override]
        return self.traced().from_average

    def mean(self, subject: Subject) -> Array:
        return subject.own

    def own_rows(self, event: np.ndarray, visits: int) -> np.ndarray | int:
        return self.traced().own_rows(event, visits)


def _each_replaced(given: StrategyLike, replace: Callable[[Strategy], Strategy]) -> StrategyLike:
    """Return the same handling of events, with another strategy in the place of each traced one."""

    def one(handling: HandlingLike) -> HandlingLike:
        if isinstance(handling, Hypothetical) and is_traced(handling.strategy):
            return Hypothetical(replace(as_strategy(handling.strategy)))
        return replace(handling) if isinstance(handling, Strategy) and is_traced(handling) else handling

    def by_reason(events: Mapping[Label, HandlingLike]) -> dict[Label, HandlingLike]:
        return {reason: one(handling) for reason, handling in events.items()}

    if isinstance(given, Estimand):
        others = None if given.others is None else one(given.others)
        return dataclasses.replace(given, events=by_reason(given.events), others=others)
    if isinstance(given, Mapping):
        return by_reason(given)
    if isinstance(given, TableHandlings):
        return TableHandlings(as_strategy(one(given.assumption)))
    return None if given is None else one(given)


def _at_some_value(strategy: Strategy) -> Strategy:
    def concrete(leaf: Array) -> Array:
        return np.full(leaf.shape, SOME_VALUE, leaf.dtype) if is_traced(leaf) else leaf

    return jax.tree.map(concrete, strategy)


def _for_checks(strategy: Strategy) -> Strategy:
    """Return the strategy that the host's checks see. Causal stays itself, because it has checks of its own."""
    if type(strategy) is not Causal:
        return StandIn.of(strategy)
    k1 = SOME_VALUE if is_traced(strategy.k1) else strategy.k1
    return Causal(SOME_VALUE, k1, reference=strategy.reference, covariance=strategy.covariance)


def laid_out(draws: Draws, strategy: StrategyLike | Default, seed: int | None) -> tuple[Imputations, StrategyLike]:
    """Return the imputations, whose imputer holds any traced strategies, and the handling of events with stand-ins."""
    if isinstance(strategy, Default):
        return impute(draws, strategy, seed), draws.strategy
    imputed = impute(draws, _each_replaced(strategy, _for_checks), seed)
    handling = restated(draws.trial, draws.strategy, _each_replaced(strategy, StandIn.of))
    listing = decide(imputed.trial, handling)
    if joint_part(imputed.imputer) is None or not listing.following(StandIn).any():
        return imputed, handling
    cells = build_imputer(draws.design, listing, draws.method.random)
    users = tuple(_with_traced(user) for user in cells.imputer.user_strategies)
    imputer = dataclasses.replace(cells.imputer, user_strategies=users)
    imputed = dataclasses.replace(imputed, imputer=imputer, centre=cells.centre, floats=imputer.workspace)
    return with_composites(imputed), handling


def _with_traced(user: UserStrategy) -> UserStrategy:
    if not isinstance(user.strategy, StandIn):
        return user
    strategy = user.strategy.traced()
    if type(strategy) is not Causal:
        _check_reads_only_what_is_known(strategy, user)
    return user._replace(strategy=strategy)


def _check_reads_only_what_is_known(strategy: Strategy, user: UserStrategy) -> None:
    """Refuse a strategy that reads what the trial lacks.

    The times or the baseline are NaN where the trial lacks them, and a traced result could not be refused.
    """
    centre = user.centre
    if np.isfinite(centre.elapsed).all() and np.isfinite(centre.baseline).all():
        return
    filled = centre._replace(
        elapsed=np.nan_to_num(centre.elapsed, nan=1.0), baseline=np.nan_to_num(centre.baseline, nan=1.0)
    )

    def is_finite(subjects: Subject) -> bool:
        with jax.enable_x64(True):
            mean = eqx.filter_jit(user_mean)(_at_some_value(strategy), jax.tree.map(jnp.asarray, subjects))
        return bool(np.isfinite(np.asarray(mean)[user.subjects]).all())

    if not is_finite(centre) and is_finite(filled):
        raise SpecificationError(
            f"{type(strategy).__name__} uses the elapsed time or the baseline, which this trial does not give. Give "
            "the trial times=, or baseline= and outcome_is=."
        )


def joint_part(imputer: Imputer) -> JointImputer | None:
    """Return the imputer of the multivariate normal model, if that is what this one is or wraps."""
    inner = imputer.inner if isinstance(imputer, CompositeImputer) else imputer
    return inner if isinstance(inner, JointImputer) else None
