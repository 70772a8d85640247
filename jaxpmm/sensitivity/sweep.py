"""Many assumptions from one posterior and the same random numbers."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..core import limits
from ..core.aliases import Label, Notes
from ..core.keywords import guarded
from ..errors import SpecificationError, check_type, warn
from ..imputation.deltas import Delta
from ..imputation.draws import Draws
from ..imputation.handlings import StrategyLike, restated
from ..imputation.imputations import Imputations
from ..imputation.listing import decide
from ..imputation.listing_notes import describe_estimand, describe_strategies
from ..imputation.moves import DeltaLike, as_deltas, labels
from ..imputation.strategies import Causal
from ..inference.ancova import ancova
from ..inference.choosing import AnalysisLike
from ..models.formula.terms import Adjust
from ..models.visits import VisitLike
from . import grid
from .assumptions import imputer_of, label_of
from .surface import Target, target_of
from .tipping import TippingPoint

FIRST_COLUMNS = ("strategy", "k0", "k1")
LIKE_A_PERCENTAGE = 10  # a share of this size or more
RESULT_COLUMNS = 10  # those and a point's seven
BYTES_EACH = 16.0  # a float64 in the parts, and again in the whole


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """The grid of deltas, which is run under one strategy after another."""

    impute: Callable[[StrategyLike], Imputations]
    target: Target
    deltas: list[Delta]
    axes: list[np.ndarray]
    throughout: DeltaLike

    def _grid(self, strategy: StrategyLike) -> pd.DataFrame:
        return self.target.surface(self.impute(strategy), self.deltas, self.throughout).grid(*self.axes).to_frame()

    def under(self, strategy: StrategyLike) -> pd.DataFrame:
        table = self._grid(strategy).assign(strategy=label_of(strategy))
        return table.assign(k0=strategy.k0, k1=strategy.k1) if isinstance(strategy, Causal) else table

    def causal(self, shares: np.ndarray, decay: float) -> pd.DataFrame:
        """Evaluate the surface at each k0 in `shares`, with k1 = `decay`."""
        none_kept = self.impute(Causal(0.0, decay))
        form = self.target.exact_form(none_kept, self.deltas)
        if form is not None and all(delta.scale == 1 for delta in self.deltas):
            # The imputations are linear in k0, so it is one more axis of the surface.
            others = {"k0": self.impute(Causal(1.0, decay))}
            surface = self.target.exact(none_kept, form, self.deltas, self.throughout, others)
            table = surface.grid(*self.axes, shares).to_frame()
        else:
            table = pd.concat(self._grid(Causal(k0, decay)).assign(k0=k0) for k0 in shares.tolist())
        return table.sort_values("k0", kind="stable").assign(strategy="Causal", k1=decay)


@guarded
def sweep(
    draws: Draws,
    strategies: Sequence[StrategyLike] = (),
    deltas: Mapping[Delta, ArrayLike] | None = None,
    *,
    k0: ArrayLike | None = None,
    k1: ArrayLike | None = None,
    adjust: Adjust = None,
    arm: Label = None,
    visit: VisitLike = None,
    delta: DeltaLike = None,
    analysis: AnalysisLike = ancova,
    term: str | None = None,
    **options: object,
) -> pd.DataFrame:
    """Return one contrast under each strategy and each combination of deltas.

    Args:
        draws: The draws, from `fit`.
        strategies: The strategies. With none, and no `k0` or `k1`, the fit's is used.
        deltas: A dict from each `Delta` to the values that multiply it.
        k0: Values of the share of the benefit that is kept. They add the causal strategy at each pair of k0 and k1.
        k1: Values of that share's decay in a unit of time.
        adjust: The analysis's covariates.
        arm: The arm that is compared with the reference. It can be left out if there is only one.
        visit: The visit to analyse, or an `Average` or `OverVisits`. The default is the last.
        delta: A delta that is applied throughout.
        analysis: A function such as `responder`, an `Analysis`, or the name of either. For counts and times to
            event the default stands for `negative_binomial` and `cox`.
        term: Which of the analysis's terms. The default is the first that compares arms.
        **options: The analysis's own, such as `margin`.

    Returns:
        A row for each strategy and combination, with the estimate, its SE, limits and p-value.

    Example:
        >>> draws = pmm.fit(pmm.example_trial(), seed=1)
        >>> table = pmm.sweep(draws, ["MAR", "J2R"], {pmm.Delta(1, arm="Active"): [0, 2, 4]}, k0=[0.5])
        >>> table.strategy.value_counts(sort=False).to_dict()
        {'MAR': 3, 'J2R': 3, 'Causal': 3}
    """
    impute = imputer_of(draws)
    values = {} if deltas is None else deltas
    check_type("deltas", values, Mapping, "a dict from each Delta to its values")
    varied = as_deltas(list(values)) if values else []
    axes = grid.as_axes(list(values.values()), labels(varied))
    shares, decays = grid.as_axes([1 if k0 is None else k0, 1 if k1 is None else k1], ["k0", "k1"])
    for name, given in (("k0", shares), ("k1", decays)):
        if given.max() >= LIKE_A_PERCENTAGE:
            warn(f"{name} is a share, where 1 keeps the whole benefit, and reaches {given.max():g}. For 50% give 0.5.")
    if k0 is None and k1 is None:
        decays = decays[:0]
    chosen: list = list(strategies) if isinstance(strategies, list | tuple) else [strategies]
    if not chosen and not decays.size:
        chosen = [draws.strategy]

    rows = grid.size_of(axes) * (len(chosen) + len(decays) * len(shares))
    size = BYTES_EACH * rows * (len(axes) + RESULT_COLUMNS)
    limits.check_held(size, f"A sweep of {rows:,} rows", "Use surface() and its stream().")
    target = target_of(
        draws.trial,
        analysis,
        arm=arm,
        visit=visit,
        term=term,
        options={"adjust": adjust, **options},
        method=draws.method,
    )
    job = Sweep(impute=impute, target=target, deltas=varied, axes=axes, throughout=delta)
    tables = [job.under(strategy) for strategy in chosen] + [job.causal(shares, decay) for decay in decays.tolist()]
    table = pd.concat(tables, ignore_index=True)
    first = [name for name in FIRST_COLUMNS if name in table.columns]
    return table[[*first, *table.columns.drop(first)]]


class _AnyShare(Causal):
    """The causal strategy as the notes name it when k0 is an axis."""

    @property
    def name(self) -> str:
        return f"Causal(k0 varied, k1={self.k1:g})"


@guarded
def tipping_k0(
    draws: Draws,
    strategy: Causal | None = None,
    alpha: float | None = None,
    *,
    on: str = "p",
    value: float | None = None,
    adjust: Adjust = None,
    arm: Label = None,
    visit: VisitLike = None,
    delta: DeltaLike = None,
    **options: object,
) -> TippingPoint:
    """Find the share of the benefit, k0, below which the ANCOVA's conclusion stops holding.

    Args:
        draws: The draws, from `fit`.
        strategy: The search goes down from its k0, and keeps its k1, reference and covariance. The default is
            `Causal(1, 1)`, which is CIR.
        alpha: The significance level. The default is one less the confidence level.
        on: What must hold: that "p" is below `alpha`, or that the "lower" or "upper" limit or the "estimate" stays on
            its side of `value`.
        value: The default is the margin.
        adjust: The ANCOVA's covariates.
        arm: The arm that is compared with the reference. It can be left out if there is only one.
        visit: The visit to analyse, or an `Average` or `OverVisits`. The default is the last.
        delta: A delta that is applied throughout.
        **options: Those of `ancova`, such as `margin`.

    Returns:
        The tipping point, whose `delta[0]` is k0. Zero is J2R, so below zero the conclusion survives J2R.

    Example:
        >>> tipping = pmm.tipping_k0(pmm.fit(pmm.example_trial(), seed=1), alpha=0.01)
        >>> tipping.status
        'tips'
    """
    impute = imputer_of(draws)
    start = Causal() if strategy is None else strategy
    check_type("causal", start, Causal, "a Causal strategy")

    def keeping(k0: float, kind: type[Causal] = Causal) -> Causal:
        return kind(k0, start.k1, reference=start.reference, covariance=start.covariance)

    none_kept = impute(keeping(0.0))
    varied = restated(draws.trial, draws.strategy, keeping(0.0, _AnyShare))
    listing = decide(none_kept.trial, varied)
    assumptions: Notes = {
        "Estimand": describe_estimand(listing),
        "Assumption": describe_strategies(listing, draws.model.by_arm),
    }
    none_kept = dataclasses.replace(none_kept, assumptions=assumptions)
    target = target_of(
        draws.trial, ancova, arm=arm, visit=visit, term=None, options={"adjust": adjust, **options}, method=draws.method
    )
    form = target.exact_form(none_kept, [])
    if form is None:
        raise SpecificationError("k0 belongs to the multivariate normal model. Use another method than Sequential.")
    line = target.exact(none_kept, form, [], delta, others={"k0": impute(keeping(1.0))})
    point = line.tipping_point([-1.0], alpha, on=on, value=value, start=[start.k0])
    assert isinstance(point, TippingPoint)  # nothing here is traced
    return point
