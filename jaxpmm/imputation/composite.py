"""Putting a composite strategy's values in the completed data.

The cells that it replaces are missing to the imputation model, so nothing is fitted to them or drawn given them.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from ..data.trial import Trial
from ..errors import SpecificationError, show_all
from ..kernels.arrays import Array
from ..kernels.imputation import Move
from ..kernels.integrated import Spread
from ..runtime.padding import pad
from .imputations import Imputations
from .imputer import Imputer
from .outcomes import LEVELS_LISTED, Outcome


class CompositeImputer(Imputer):
    inner: Imputer
    replaced: Bool[Array, " cells"]
    values: Float[Array, " cells"]  # on the imputer's scale; a failure has a placeholder

    def __call__(self, parameters: PyTree, key_data: jax.Array, move: Move) -> jax.Array:
        return jnp.where(self.replaced, self.values, self.inner(parameters, key_data, move))

    def normal_cells(self, draws: PyTree, by_visit: Array, move: Move) -> tuple[jax.Array, Spread]:
        mean, spread = self.inner.normal_cells(draws, by_visit, move)
        replaced = self.replaced[:, None]
        return jnp.where(replaced, self.values[:, None], mean), Spread(
            *(jnp.where(replaced, 0, part) for part in spread)
        )

    @property
    def linear(self) -> bool:
        return self.inner.linear

    @property
    def foreign(self) -> bool:
        return self.inner.foreign


def coded_values(trial: Trial, outcome: Outcome) -> Float[np.ndarray, "subjects visits"]:
    """Return the composite's values as the outcome codes them, with NaN for a failure and in every other cell."""
    if trial.handling is None:
        return np.full(trial.y.shape, np.nan)
    values = trial.handling.values
    given = values[~np.isnan(values)]
    if outcome.scores is not None and not np.isin(given, outcome.scores).all():
        raise SpecificationError(
            f"A composite's value must be one of the outcome's levels, {show_all(outcome.categories, LEVELS_LISTED)}, "
            f"and not {given[~np.isin(given, outcome.scores)][0]:g}."
        )
    return outcome.encode(dataclasses.replace(trial, y=values))


def with_composites(imputed: Imputations) -> Imputations:
    trial = imputed.trial
    if not trial.replaced.any():
        return imputed
    codes = coded_values(trial, imputed.outcome)[imputed.rows, imputed.visits]
    imputer = CompositeImputer(
        inner=imputed.imputer,
        replaced=pad(trial.replaced[imputed.rows, imputed.visits], imputed.cells),
        values=pad(np.nan_to_num((codes - imputed.centre) / imputed.scale), imputed.cells),
    )
    return dataclasses.replace(imputed, imputer=imputer)
