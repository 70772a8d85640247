"""From deltas to the arrays that move the imputed cells."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..core import limits
from ..core.aliases import Notes
from ..data.trial import Trial
from ..errors import SpecificationError, warn
from ..models.normal.gaps import reached
from ..runtime.padding import pad
from ..runtime.seeds import keys
from ..text.notes import combined
from .delta_notes import DeltaWords
from .deltas import Delta, moved_cells
from .draws import Draws, needs_completed_data
from .outcomes import Outcome
from .varying import VaryingDelta, as_deltas, draw, listed

__all__ = ["DeltaLike", "Moves", "VaryingDelta", "as_deltas", "directions", "draw", "labels", "listed", "resolve"]

DeltaLike: TypeAlias = Delta | VaryingDelta | Sequence[Delta | VaryingDelta] | None

# The stages of a move: a sequential delta acts before later visits are imputed, and any other after.
CARRIED = 0
ADDED = 1
STAGES = 2

FLOAT_BYTES = 8.0


@runtime_checkable
class Movable(Protocol):
    """What deltas need to know of `Imputations`, where each is described."""

    @property
    def draws(self) -> Draws: ...
    @property
    def outcome(self) -> Outcome: ...
    @property
    def seed(self) -> int: ...
    @property
    def cells(self) -> int: ...
    @property
    def centre(self) -> np.ndarray: ...
    @property
    def scale(self) -> float: ...
    def grid(self) -> tuple[np.ndarray, np.ndarray]: ...


class Moves(NamedTuple):
    """Imputation m moves by amounts[m] @ directions. The first direction joins the fixed deltas."""

    directions: Float[np.ndarray, "directions stages move_size cells"]
    amounts: Float[np.ndarray, "draws directions"] | None  # None if every delta is fixed
    deltas: list[Delta]
    values: pd.DataFrame | None  # of the deltas that vary
    notes: Notes
    given: DeltaLike

    def of(self, imputed: Movable) -> "Moves":
        """Return the same deltas on other imputations."""
        return resolve(imputed, self.given)

    def plus(self, imputed: Movable, delta: Delta) -> "Moves":
        """Return these moves with one more fixed delta."""
        given: list[Delta | VaryingDelta] = listed(self.given)
        return resolve(imputed, [*given, delta])


def labels(deltas: Sequence[Delta]) -> list[str]:
    """Return distinct names for the deltas."""
    names = [delta.label for delta in deltas]
    if len(set(names)) == len(names):
        return names
    return [f"{name} ({number})" for number, name in enumerate(names, 1)]


def directions(imputed: Movable, deltas: Sequence[Delta]) -> Float[np.ndarray, "deltas stages move_size cells"]:
    """Return a `Move` for each delta, on the imputer's scale."""
    outcome = imputed.outcome
    _, cell_number = imputed.grid()
    shape = (len(deltas), STAGES, outcome.move_size, imputed.cells)
    limits.check_held(FLOAT_BYTES * math.prod(shape), f"{len(deltas):,} deltas", "Use fewer.")
    moves = np.zeros(shape)
    for move, delta in zip(moves, deltas):
        moved = delta.reach(imputed.draws.trial)
        outcome.check_delta_options(delta)
        cells = cell_number[moved.rows, moved.visits]
        stage = CARRIED if delta.sequential else ADDED
        move[stage][:, cells] = outcome.move(delta, moved.shift, imputed.centre[cells], imputed.scale)
    return moves


def resolve(imputed: Movable, delta: DeltaLike) -> Moves:
    """Return the moves that the user's `delta=` makes in these imputations."""
    given: list[Delta | VaryingDelta] = listed(delta)
    varying = [item for item in given if isinstance(item, VaryingDelta)]
    fixed = [as_deltas(item)[0] for item in given if not isinstance(item, VaryingDelta)]
    trial = imputed.draws.trial
    centre = pad(imputed.centre, imputed.cells)
    total = imputed.outcome.combine(directions(imputed, fixed), centre, imputed.scale)[None]
    words = [DeltaWords(trial, imputed.outcome, item).describe() for item in fixed]
    if not varying:
        warn_of_skipped(trial, fixed)
        notes: Notes = {"Delta": combined(*words)} if words else {}
        return Moves(directions=total, amounts=None, deltas=fixed, values=None, notes=notes, given=delta)

    multipliers = _multipliers(imputed, varying)
    deltas = [one for item in varying for one in as_deltas(item.deltas)]
    check_varying_scales(trial, fixed, deltas)
    warn_of_skipped(trial, [*fixed, *deltas])
    values = pd.DataFrame(multipliers.repeat(imputed.draws.method.repeats, axis=0), columns=labels(deltas))
    values.insert(0, "imputation", np.arange(1, len(values) + 1))
    sources = [item for item in varying for _ in as_deltas(item.deltas)]
    for one, source, column in zip(deltas, sources, multipliers.T):
        words.append(DeltaWords(trial, imputed.outcome, one).describe(source, column))
    return Moves(
        directions=np.concatenate([total, directions(imputed, deltas)]),
        amounts=np.column_stack([np.ones(len(multipliers)), multipliers]),
        deltas=fixed + deltas,
        values=values,
        notes={"Delta": combined(*words)},
        given=delta,
    )


def _multipliers(imputed: Movable, varying: list[VaryingDelta]) -> Float[np.ndarray, "draws deltas"]:
    """Draw the size of each varying delta. The imputations from one draw of the parameters share a row."""
    draws = imputed.draws
    if draws.method.integrates:
        raise needs_completed_data("A delta that differs by imputation")
    if not draws.method.random:
        raise SpecificationError("CondMean makes one imputation, so deltas cannot differ by imputation. Use Bayes.")
    key_data = keys(imputed.seed, "delta", len(varying))
    return np.hstack([item.amounts(draws.size, key) for item, key in zip(varying, key_data)])


def times_scaled(trial: Trial, deltas: Sequence[Delta]) -> np.ndarray:
    """Return how many of the deltas multiply each outcome, as subjects by visits."""
    return sum((moved_cells(trial, [delta]) for delta in deltas if delta.scale != 1), np.zeros(trial.y.shape, int))


def check_varying_scales(trial: Trial, fixed: Sequence[Delta], varying: Sequence[Delta]) -> None:
    by_imputation = times_scaled(trial, varying)
    if ((by_imputation > 0) & (by_imputation + times_scaled(trial, fixed) > 1)).any():
        raise SpecificationError(
            "A scale that varies by imputation meets another scale on the same values. Give each value one scale."
        )


def warn_of_skipped(trial: Trial, deltas: Sequence[Delta]) -> None:
    """Warn of drop-outs whom the deltas skip.

    A delta starts at a subject's event, so it passes over drop-outs whom the events table does not list.
    """
    unlisted = ~reached(trial.observed) & ~trial.has_event[:, None]
    if not unlisted.any():
        return
    skipped = np.zeros(trial.y.shape, bool)
    for delta in deltas:
        if not (delta.gaps or delta.subjects is not None or isinstance(delta.shift, pd.DataFrame)):
            cells = dataclasses.replace(delta, gaps=True, lag=None).reach(trial)
            skipped[cells.rows, cells.visits] = True
    subjects = (skipped & unlisted & ~moved_cells(trial, deltas)).any(axis=1)
    if subjects.any():
        warn(
            f"The deltas skip {subjects.sum()} drop-outs who have no event in the events table (subject "
            f"{trial.named(subjects)}), so a tipping point lies farther out than if they moved too. List them as "
            "events, or move every missing value with gaps=True."
        )
