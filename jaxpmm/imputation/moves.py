"""From deltas to the arrays that move the imputed cells."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..core import limits
from ..core.aliases import Notes
from ..errors import SpecificationError
from ..runtime.padding import pad
from ..runtime.seeds import keys
from .deltas import Delta
from .draws import Draws
from .extent import check_varying_scales, extent, warn_of_skipped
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
        """The same deltas on other imputations."""
        return resolve(imputed, self.given)

    def plus(self, imputed: Movable, delta: Delta) -> "Moves":
        """These moves with one more fixed delta."""
        given: list[Delta | VaryingDelta] = listed(self.given)
        return resolve(imputed, [*given, delta])


def labels(deltas: Sequence[Delta]) -> list[str]:
    """Distinct names for the deltas."""
    names = [delta.label for delta in deltas]
    if len(set(names)) == len(names):
        return names
    return [f"{name} ({number})" for number, name in enumerate(names, 1)]


def directions(imputed: Movable, deltas: Sequence[Delta]) -> Float[np.ndarray, "deltas stages move_size cells"]:
    """A `Move` for each delta, on the imputer's scale."""
    outcome = imputed.outcome
    _, cell_number = imputed.grid()
    shape = (len(deltas), STAGES, outcome.move_size, imputed.cells)
    limits.check_held(FLOAT_BYTES * math.prod(shape), f"{len(deltas):,} deltas", "Use fewer.")
    moves = np.zeros(shape)
    for move, delta in zip(moves, deltas):
        reached = delta.reach(imputed.draws.trial)
        outcome.check_delta_options(delta)
        cells = cell_number[reached.rows, reached.visits]
        stage = CARRIED if delta.sequential else ADDED
        move[stage][:, cells] = outcome.move(delta, reached.shift, imputed.centre[cells], imputed.scale)
    return moves


def resolve(imputed: Movable, delta: DeltaLike) -> Moves:
    """The moves that the user's `delta=` makes in these imputations."""
    given: list[Delta | VaryingDelta] = listed(delta)
    varying = [item for item in given if isinstance(item, VaryingDelta)]
    fixed = [as_deltas(item)[0] for item in given if not isinstance(item, VaryingDelta)]
    trial = imputed.draws.trial
    centre = pad(imputed.centre, imputed.cells)
    total = imputed.outcome.combine(directions(imputed, fixed), centre, imputed.scale)[None]
    words = [f"{item}, {extent(trial, imputed.outcome, item)}" for item in fixed]
    if not varying:
        warn_of_skipped(trial, fixed)
        notes = {"Delta": "; ".join(words)} if words else {}
        return Moves(directions=total, amounts=None, deltas=fixed, values=None, notes=notes, given=delta)

    multipliers = _multipliers(imputed, varying)
    deltas = [one for item in varying for one in as_deltas(item.deltas)]
    check_varying_scales(trial, fixed, deltas)
    warn_of_skipped(trial, [*fixed, *deltas])
    values = pd.DataFrame(multipliers.repeat(imputed.draws.method.repeats, axis=0), columns=labels(deltas))
    values.insert(0, "imputation", np.arange(1, len(values) + 1))
    for one, column in zip(deltas, multipliers.T):
        spread = f"mean {column.mean():.4g}, SD {column.std(ddof=1):.4g}"
        words.append(f"{one} times a value for each imputation ({spread}), {extent(trial, imputed.outcome, one)}")
    return Moves(
        directions=np.concatenate([total, directions(imputed, deltas)]),
        amounts=np.column_stack([np.ones(len(multipliers)), multipliers]),
        deltas=fixed + deltas,
        values=values,
        notes={"Delta": "; ".join(words)},
        given=delta,
    )


def _multipliers(imputed: Movable, varying: list[VaryingDelta]) -> Float[np.ndarray, "draws deltas"]:
    """The imputations that are made from one draw of the parameters share its row."""
    draws = imputed.draws
    if not draws.method.random:
        raise SpecificationError("CondMean makes one imputation, so deltas cannot differ by imputation. Use Bayes.")
    bits = keys(imputed.seed, "delta", len(varying))
    return np.hstack([item.amounts(draws.size, key) for item, key in zip(varying, bits)])
