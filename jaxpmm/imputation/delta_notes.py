"""Deltas in words: what each one moves, and by how much."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..data.followup import FollowUp
from ..data.labels import as_list, locate, position
from ..data.trial import Trial
from ..data.wording import arm_words, visit_words
from ..errors import show_all
from ..text.notes import Note
from ..text.phrases import counted, joined, series
from .deltas import Delta, moved_cells
from .outcomes import Outcome
from .reconciling import idle_labels
from .varying import VaryingDelta

CARRIED = "Each shift carried into later visits through their regressions on earlier ones."


@dataclass(frozen=True, eq=False)
class DeltaWords:
    """The phrases that describe one delta in one trial."""

    trial: Trial
    outcome: Outcome
    delta: Delta

    @property
    def count(self) -> int:
        """The number of values that it moves."""
        return int(moved_cells(self.trial, [self.delta]).sum())

    @property
    def plain_shift(self) -> float | None:
        """The shift, if it is one number for every cell and the delta does nothing else."""
        delta = self.delta
        is_plain = delta.lag is None and delta.scale == 1
        return float(delta.shift) if isinstance(delta.shift, int | float) and is_plain else None

    @property
    def units(self) -> str:
        return self.outcome.shift_words(self.trial, self.delta)

    @property
    def was(self) -> str:
        return "was" if self.outcome.multiplied else "were"

    def extent(self) -> str:
        """Say how many values it moves, and on what scale, for a short note."""
        in_sds = self.delta.units == "sd"
        units = "within-arm SDs of the visit's observed outcomes" if in_sds else self.outcome.shift_scale
        if self.trial.log:
            units += ", as natural logarithms" if in_sds else ", on the scale of its natural logarithm"
        idle = idle_labels(self.trial, self.delta)
        none = f" (none of {show_all(idle)})" if idle else ""
        return f"which moves {self.count} of the {self.trial.imputable.sum()} imputed values{none}, in {units}"

    def recipients(self) -> str:
        """Say whom it reaches, as in "in the Active arm at Week 8"."""
        delta = self.delta
        parts = ["in all arms" if delta.arm is None else f"in {arm_words(self.trial, delta.arm)}"]
        if delta.reason is not None:
            parts.append(f"after {series(as_list(delta.reason), 'or')}")
        if delta.visit is not None and not isinstance(self.trial, FollowUp):
            parts.append(f"at {visit_words(self.trial, delta.visit)}")
        if delta.subjects is not None:
            parts.append(f"for {counted(len(as_list(delta.subjects)), 'named subject')}")
        return " ".join(parts)

    def moved(self) -> str:
        """Say what it moves, and how many of the values imputed in its arms that is."""
        trial = self.trial
        delta = self.delta
        if self.outcome.multiplied:
            return f"the {self.outcome.multiplied} after leaving {self.recipients()} ({counted(self.count)})"
        when = "" if delta.gaps or isinstance(delta.shift, pd.DataFrame) else " from the intercurrent event on"
        arms = locate("arm", trial.arms if delta.arm is None else as_list(delta.arm), trial.arms)
        imputed = counted(int(trial.imputable[np.isin(trial.arm, arms)].sum()), "imputed value")
        whose = "" if delta.arm is None else f" in {'that arm' if len(arms) == 1 else 'those arms'}"
        return f"the values imputed{when} {self.recipients()} ({self.count:,} of {imputed}{whose})"

    def change(self) -> str:
        """Say what it does, as in "shifted by +2"."""
        delta = self.delta
        shift = delta.shift
        if isinstance(shift, pd.DataFrame):
            amount = "the amounts listed for each subject and visit"
        elif isinstance(shift, Mapping) or np.ndim(shift):
            by_visit = list(shift.items() if isinstance(shift, Mapping) else zip(self.trial.visits, np.asarray(shift)))
            if delta.visit is not None and delta.lag is None:
                named = set(locate("visit", as_list(delta.visit), self.trial.visits))
                by_visit = [pair for pair in by_visit if position("visit", pair[0], self.trial.visits) in named]
            amount = series(f"{value:+g} at {visit_words(self.trial, visit)}" for visit, value in by_visit)
        elif self.outcome.multiplied:
            with np.errstate(over="ignore"):
                return f"multiplied by {np.exp(shift):.3g}"
        else:
            amount = f"{shift:+g}"
        words = f"shifted by {amount}{self.units}"
        if delta.lag is not None:
            weights = series(f"{weight:g}" for weight in np.atleast_1d(delta.lag))
            words += f", accumulating over the visits from the event on with the weights {weights}"
        if delta.scale != 1:
            only_scales = isinstance(shift, int | float) and shift == 0
            words = f"multiplied by {delta.scale:g}" + ("" if only_scales else f" and then {words}")
        return words

    def describe(self, varying: VaryingDelta | None = None, multipliers: np.ndarray | None = None) -> Note:
        """Describe the delta. One that is part of a `varying` delta has a multiplier for each imputation."""
        short = str(self.delta)
        sentences = [
            f"As a delta adjustment, {self.moved()} {self.was} {self.change()}.",
            CARRIED * self.delta.sequential,
        ]
        if varying is not None and multipliers is not None:
            spread = f"mean {multipliers.mean():.4g}, SD {multipliers.std(ddof=1):.4g}"
            short += f" times a value for each imputation ({spread})"
            how = "factor was raised to the power of" if self.outcome.multiplied else "adjustment was scaled by"
            sentences.append(f"In each imputation, this {how} {_source(varying)}; the values had {spread}.")
        return Note(f"{short}, {self.extent()}", joined(*sentences))

    def over_range(self, low: float, high: float) -> str:
        """Say what happens as the delta is multiplied by numbers from `low` to `high`."""
        shift = self.plain_shift
        if shift is None:
            amount = f"{self.change()}, with this change scaled by {low:g} to {high:g}"
        elif self.outcome.multiplied:
            least, most = np.sort(np.exp(shift * np.array([low, high])))
            amount = f"multiplied by factors from {least:.3g} to {most:.3g}"
        else:
            least, most = np.sort(shift * np.array([low, high]))
            amount = f"shifted by amounts from {least:g} to {most:g}{self.units}"
        return f"{self.moved()} {self.was} {amount}"


def _source(varying: VaryingDelta) -> str:
    values = varying.values
    if not hasattr(values, "log_prob"):
        return "a value of its own, taken from a table"
    declared = getattr(values, "arg_constraints", {})
    if not declared or hasattr(values, "base_dist") or hasattr(values, "mixing_distribution"):
        return "a draw from a given distribution"  # which is built from others, and has no short name
    parameters = [f"{name} {series(f'{number:g}' for number in np.ravel(getattr(values, name)))}" for name in declared]
    return f"a draw from a {type(values).__name__} distribution ({'; '.join(parameters)})"


def describe_axes(trial: Trial, outcome: Outcome, axes: list[Delta], ranges: list[tuple[float, float]]) -> Note:
    """Describe a tipping analysis in prose: what each axis moves, and over what range."""
    parts = [DeltaWords(trial, outcome, delta).over_range(*ends) for delta, ends in zip(axes, ranges)]
    each = ", found for each departure with the other absent" if len(axes) > 1 else ""
    return Note(
        prose=joined(
            f"To test how far the conclusion depends on the missing data, {'; independently, '.join(parts)}.",
            CARRIED * any(delta.sequential for delta in axes),
            f"The tipping point is the least departure at which statistical significance changes{each}.",
        )
    )
