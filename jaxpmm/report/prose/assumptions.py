"""What was assumed of the missing outcomes, and the deltas that then moved them."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ...counts.trial import Counts
from ...data.followup import FollowUp
from ...data.labels import as_list
from ...imputation.assignment import assign
from ...imputation.deltas import Delta
from ...imputation.estimand import handle
from ...imputation.extent import moved_cells
from ...imputation.handlings import StrategyLike
from ...imputation.moves import VaryingDelta, as_deltas
from ...imputation.strategies import ALMCF, CIR, CR, J2R, LMCF, MAR, RTB, Causal, Strategy
from ...text.literature import Work
from ...text.phrases import Passage, counted, joined, series
from .ran import Ran

AT_RANDOM = "missing at random (MAR)"
NAMES: dict[type, str] = {
    J2R: "jump to reference",
    CR: "copy reference",
    CIR: "copy increments in reference",
    Causal: "the causal model",
    LMCF: "last mean carried forward",
    ALMCF: "average last mean carried forward",
    RTB: "return to baseline",
}
OWN_ARM = (MAR, LMCF, ALMCF, RTB)  # whose means borrow from no other arm
MEANINGS: dict[type, str] = {
    J2R: f"a subject's mean is that of their own arm before the event, and the reference arm's from then on "
    f"({Work.CARPENTER})",
    CR: f"a subject's mean is that of the reference arm both before and after the event ({Work.CARPENTER})",
    CIR: "a subject keeps the benefit reached by the visit before the event, and their mean then changes as the "
    f"reference arm's does ({Work.CARPENTER})",
    Causal: "a subject's mean after the event is the reference arm's, plus a share of the benefit reached by the "
    f"visit before it ({Work.WHITE})",
    LMCF: f"a subject's mean stays at its value at the visit before the event ({Work.CARPENTER})",
    ALMCF: "the arm's mean at the average of the covariates stays at its value at the visit before the event, while "
    "the effects of the covariates go on changing",
    RTB: "a subject's mean from the event on is that of no change from baseline",
}
RATE_MEANINGS: dict[type, str] = {
    J2R: "a subject has the event rate of their own arm on treatment, and the reference arm's afterwards",
    CR: "a subject has the event rate of the reference arm both on treatment and afterwards",
}
HAZARD_MEANINGS: dict[type, str] = {J2R: "a subject has the hazard of the reference arm from the time of leaving"}


def strategies_passage(ran: Ran, strategy: StrategyLike) -> Passage:
    trial = ran.trial
    assert ran.imputed is not None
    assignment = assign(trial, strategy)
    follows_up = isinstance(trial, FollowUp)
    affected = trial.imputable[:, 0] if follows_up else assignment.event < len(trial.visits)
    handled = handle(trial, strategy)
    counts: Counter[str] = Counter()
    reasons: dict[str, set[str]] = {}
    kinds: dict[type, None] = {}
    pairs = np.column_stack([assignment.which, assignment.reference])[affected]
    for (number, arm), size in zip(*np.unique(pairs, axis=0, return_counts=True)):
        chosen = assignment.strategies[number]
        if type(chosen) is MAR and chosen.covariance == "own":
            continue
        words = _strategy(ran, chosen, ran.labels.arm(trial.arms[arm]))
        counts[words] += int(size)
        reasons.setdefault(words, set()).update(map(str, handled.events.reason[handled.which == number]))
        kinds[type(chosen)] = None
    if not counts:
        if follows_up:
            return Passage(f"The unobserved follow-up was assumed to be {AT_RANDOM}.")
        return Passage(f"Missing outcomes were assumed to be {AT_RANDOM}.")

    is_uniform = list(counts.values()) == [affected.sum()]
    parts = []
    for words, size in counts.items():
        named = sorted(reasons[words] - {"None"})
        why = "" if is_uniform or not named else f" ({series(named, 'or')})"
        parts.append(f"under {words}, for {counted(size)}{why}")
    what = "The unobserved follow-up was" if follows_up else "Outcomes missing from the intercurrent event on were"
    sentences = [f"{what} imputed {'; and '.join(parts)}."]
    if trial.events.several is not None and not is_uniform:
        sentences.append("A subject with several events followed the first whose assumption was not MAR.")
    if not follows_up:
        sentences.append(f"All other missing outcomes were assumed to be {AT_RANDOM}.")
    elif counts.total() < affected.sum():
        sentences.append(f"That of the other subjects was assumed to be {AT_RANDOM}.")
    meanings = RATE_MEANINGS if isinstance(trial, Counts) else HAZARD_MEANINGS if follows_up else MEANINGS
    once = tuple(f"Under {NAMES[kind]}, {meanings[kind]}." for kind in kinds if kind in meanings)
    return Passage(joined(*sentences), once)


def _strategy(ran: Ran, strategy: Strategy, reference: str) -> str:
    assert ran.imputed is not None
    kind = type(strategy)
    details = [] if kind in OWN_ARM else [f"{reference} as the reference"]
    if isinstance(strategy, Causal):
        kept = f"{100 * strategy.k0:g}% of the benefit kept"
        if strategy.k1 != 1 and ran.trial.times is not None:
            times = series(f"{time:g}" for time in ran.trial.times)
            kept += f", multiplied by {strategy.k1:g} for each unit of time since that visit (visit times {times})"
        details.append(kept)
    if ran.imputed.draws.model.by_arm and not isinstance(ran.trial, FollowUp):  # else the arms share one covariance
        whose = "the subject's own arm" if strategy.covariance == "own" else reference
        details.append(f"the covariance of {whose}{'' if kind is CR else ' after the event'}")
    name = "MAR" if kind is MAR else NAMES.get(kind, f"the user-defined assumption {strategy.name}")
    return f"{name}, with {series(details)}" if details else name


def multiplied(ran: Ran) -> str | None:
    """What a delta multiplies, if its shift is a logarithm."""
    if isinstance(ran.trial, FollowUp):
        return "event rate" if isinstance(ran.trial, Counts) else "hazard"
    return None


def plain_shift(delta: Delta) -> float | None:
    """The shift, if it is one number for every cell and the delta does nothing else."""
    if isinstance(delta.shift, int | float) and delta.lag is None and delta.scale == 1:
        return float(delta.shift)
    return None


def shift_units(ran: Ran, delta: Delta) -> str:
    """What follows a shift's number. It is empty for the outcome's own units."""
    assert ran.imputed is not None
    if delta.units == "sd":
        return " within-arm standard deviations of the outcomes observed at the visit"
    if ran.imputed.outcome.shift_scale == "log odds":
        return " on the log odds scale" if delta.level is None else f" in the log odds of {delta.level}"
    if multiplied(ran):
        return f" on the scale of the log {multiplied(ran)}"
    return " on the log scale" if ran.trial.log else ""


def recipients(ran: Ran, delta: Delta) -> str:
    """Whom a delta reaches, as in "in the Active arm at Week 8"."""
    parts = ["in all arms" if delta.arm is None else f"in {ran.arms(delta.arm)}"]
    if delta.reason is not None:
        parts.append(f"after {series(as_list(delta.reason), 'or')}")
    if delta.visit is not None and not isinstance(ran.trial, FollowUp):
        parts.append(f"at {ran.visits(delta.visit)}")
    if delta.subjects is not None:
        parts.append(f"for {counted(len(as_list(delta.subjects)), 'named subject')}")
    return " ".join(parts)


def moved(ran: Ran, delta: Delta) -> str:
    """What a delta moves, with how many."""
    count = int(moved_cells(ran.trial, [delta]).sum())
    if multiplied(ran):
        return f"the {multiplied(ran)} after leaving {recipients(ran, delta)} ({counted(count)})"
    when = "" if delta.gaps or isinstance(delta.shift, pd.DataFrame) else " from the intercurrent event on"
    extent = f"{count:,} of {counted(int(ran.trial.imputable.sum()), 'imputed value')}"
    return f"the values imputed{when} {recipients(ran, delta)} ({extent})"


def change(ran: Ran, delta: Delta) -> str:
    """What a delta does, as in "shifted by +2"."""
    shift = delta.shift
    if isinstance(shift, pd.DataFrame):
        amount = "the amounts listed for each subject and visit"
    elif isinstance(shift, Mapping):
        amount = series(f"{value:+g} at {ran.visits(visit)}" for visit, value in shift.items())
    elif isinstance(shift, int | float):
        if multiplied(ran):
            return f"multiplied by {np.exp(shift):.3g}"
        amount = f"{shift:+g}"
    else:
        amount = series(f"{value:+g} at {ran.visits(visit)}" for visit, value in zip(ran.trial.visits, shift))
    words = f"shifted by {amount}{shift_units(ran, delta)}"
    if delta.lag is not None:
        weights = series(f"{weight:g}" for weight in np.atleast_1d(delta.lag))
        words += f", accumulating over the visits from the event on with the weights {weights}"
    if delta.scale != 1:
        only_scales = isinstance(shift, int | float) and shift == 0
        words = f"multiplied by {delta.scale:g}" + ("" if only_scales else f" and then {words}")
    return words


def carried(delta: Delta) -> str:
    return "Each shift carried into later visits through their regressions on earlier ones." if delta.sequential else ""


def deltas_passage(ran: Ran, deltas: list[Delta | VaryingDelta]) -> Passage:
    sentences = []
    for given in deltas:
        fixed = as_deltas(given.deltas if isinstance(given, VaryingDelta) else given)
        for delta in fixed:
            sentences += [
                f"As a delta adjustment, {moved(ran, delta)} {_was(ran)} {change(ran, delta)}.",
                carried(delta),
            ]
        if isinstance(given, VaryingDelta):
            sentences.append(f"In each imputation, this adjustment was scaled by {_varying(given)}.")
    return Passage(joined(*sentences))


def _was(ran: Ran) -> str:
    return "was" if multiplied(ran) else "were"


def _varying(delta: VaryingDelta) -> str:
    values = delta.values
    if not hasattr(values, "log_prob"):
        return "a value of its own, taken from a table"
    parameters = [
        f"{name} {series(f'{number:g}' for number in np.ravel(getattr(values, name)))}"
        for name in getattr(values, "arg_constraints", {})
    ]
    return f"a draw from a {type(values).__name__} distribution ({'; '.join(parameters)})"


def axes_passage(ran: Ran, axes: list[Delta], ranges: list[tuple[float, float]]) -> Passage:
    parts = []
    for delta, (low, high) in zip(axes, ranges):
        shift = plain_shift(delta)
        if shift is None:
            amount = f"{change(ran, delta)}, with this change scaled by {low:g} to {high:g}"
        elif multiplied(ran):
            least, most = np.sort(np.exp(shift * np.array([low, high])))
            amount = f"multiplied by factors from {least:.3g} to {most:.3g}"
        else:
            least, most = np.sort(shift * np.array([low, high]))
            amount = f"shifted by amounts from {least:g} to {most:g}{shift_units(ran, delta)}"
        parts.append(f"{moved(ran, delta)} {_was(ran)} {amount}")
    return Passage(
        joined(
            f"To test how far the conclusion depends on the missing data, {'; independently, '.join(parts)}.",
            *dict.fromkeys(map(carried, axes)),
            "The tipping point is the least departure at which statistical significance changes"
            + (", found for each departure with the other absent." if len(axes) > 1 else "."),
        )
    )
