"""Deltas whose shifts, lags and scales may be traced. Shapes: C cells, J visits and V values that the user gave."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..data.labels import locate
from ..data.trial import Trial
from ..errors import holds_tracer
from ..imputation.deltas import Delta
from ..imputation.imputations import Imputations
from ..imputation.moves import ADDED, CARRIED, STAGES
from ..imputation.traced import Given
from ..kernels.arrays import Array
from ..kernels.deltas import accumulated, affine_move
from ..runtime.compiling import is_traced

Numbers: TypeAlias = Array | list[Array]  # a number or a vector, or a list of numbers of which some are traced

SOME_SCALE = 2.0  # stands for a traced scale, which may be other than one


def stand_in(delta: Delta) -> Delta:
    """Return a delta that reaches the same cells, with a number in the place of each tracer.

    The host's checks are of this.
    """

    def concrete(given: Given) -> Given:
        if isinstance(given, Mapping):
            return cast(Given, {visit: concrete(value) for visit, value in given.items()})
        if isinstance(given, list | tuple):
            return cast(Given, [concrete(value) for value in given])
        return cast(Given, np.ones(given.shape).tolist()) if isinstance(given, jax.core.Tracer) else given

    scale = SOME_SCALE if is_traced(delta.scale) else delta.scale
    return dataclasses.replace(delta, shift=concrete(delta.shift), lag=concrete(delta.lag), scale=scale)


class CellDelta(eqx.Module):
    """One delta, as the numbers that the user gave and the cells that they reach."""

    shift: Numbers
    lag: Numbers | None
    scale: Array
    placing: Float[Array, "J V"]  # from the values of `shift` to the visits
    reached: Bool[Array, " C"]
    event: Int[Array, " C"]  # the visit from which the lag counts
    visit: Int[Array, " C"]
    unit: Float[Array, " C"]  # one where the cell is reached, or its shift if a table gives it; else zero
    in_sds: bool = eqx.field(static=True)
    sequential: bool = eqx.field(static=True)

    def shifts(self, sds: Float[Array, " J"]) -> Float[jax.Array, " C"]:
        """Compute each cell's shift, given each visit's within-arm SD."""
        by_visit = jnp.matmul(self.placing, jnp.atleast_1d(jnp.asarray(self.shift)))
        shift = by_visit[self.visit]
        if self.lag is not None:
            lag = jnp.broadcast_to(jnp.asarray(self.lag), by_visit.shape)
            shift = jnp.asarray(accumulated(by_visit, lag, jnp))[self.event, self.visit]
        if self.in_sds:
            shift = shift * jnp.asarray(sds)[self.visit]
        return jnp.multiply(self.unit, shift)


def on_cells(imputed: Imputations, delta: Delta) -> CellDelta:
    """Lay a delta out on the cells. Its stand-in must have passed the checks."""
    trial = imputed.trial
    unit = _of_unit_size(delta)
    reached = unit.reach(trial)
    _, cell_number = imputed.grid()
    cells = cell_number[reached.rows, reached.visits]

    def by_cell(values: np.ndarray) -> np.ndarray:
        whole = np.zeros(imputed.cells, values.dtype)
        whole[cells] = values
        return whole

    shift, placing = _placed(delta, trial)
    event = unit.acts_from(trial).visit
    return CellDelta(
        shift=shift,
        lag=None if delta.lag is None else _as_arrays(delta.lag),
        scale=cast(Array, _as_arrays(delta.scale)),
        placing=placing,
        reached=by_cell(np.ones(len(cells), bool)),
        event=by_cell(np.minimum(event[reached.rows], reached.visits)),
        visit=by_cell(reached.visits),
        unit=by_cell(reached.shift),
        in_sds=delta.units == "sd",
        sequential=bool(delta.sequential),
    )


def _of_unit_size(delta: Delta) -> Delta:
    """Return the delta that shifts the same cells by one. A table keeps its own shifts."""
    shift: float | dict | pd.DataFrame = 1.0
    if isinstance(delta.shift, pd.DataFrame):
        shift = delta.shift
    elif isinstance(delta.shift, Mapping) and delta.lag is None:
        shift = dict.fromkeys(delta.shift, 1.0)
    return dataclasses.replace(delta, shift=shift, lag=None, scale=1.0, units="outcome")


def _placed(delta: Delta, trial: Trial) -> tuple[Numbers, Float[np.ndarray, "J V"]]:
    each_visit = np.eye(len(trial.visits))
    every_visit = np.ones((len(trial.visits), 1))
    if isinstance(delta.shift, pd.DataFrame):
        return np.ones(()), every_visit
    if isinstance(delta.shift, Mapping):
        return _as_arrays(list(delta.shift.values())), each_visit[:, locate("visit", delta.shift, trial.visits)]
    shift = _as_arrays(delta.shift)
    return shift, each_visit if isinstance(shift, list) or shift.ndim else every_visit


def _as_arrays(given: object) -> Numbers:
    """Turn plain numbers into arrays, so that other values compile nothing."""
    if isinstance(given, list | tuple) and holds_tracer(given):
        return [value if is_traced(value) else np.asarray(value, float) for value in given]
    return given if isinstance(given, jax.core.Tracer) else np.asarray(given, float)


def joint_move(
    deltas: Sequence[CellDelta], centre: Float[Array, " C"], scale: Float[Array, ""], sds: Float[Array, " J"]
) -> Float[jax.Array, "stages 2 C"]:
    """Combine the deltas as `Continuous.combine` does: each stage multiplies by every scale, and adds every shift."""
    factors = [jnp.ones_like(centre)] * STAGES
    shifts = [jnp.zeros_like(centre)] * STAGES
    for delta in deltas:
        stage = CARRIED if delta.sequential else ADDED
        factors[stage] = factors[stage] * jnp.where(delta.reached, delta.scale, 1)
        shifts[stage] = shifts[stage] + delta.shifts(sds)
    return jnp.asarray(affine_move(jnp.stack(factors), jnp.stack(shifts), centre, scale, jnp))
