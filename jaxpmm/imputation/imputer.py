"""The compiled part of imputation."""

from abc import abstractmethod
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from ..data.trial import Trial
from ..kernels.arrays import Array
from ..kernels.imputation import Move
from ..kernels.integrated import Spread
from ..runtime.compiling import compiled
from ..text.notes import Note


class Imputer(eqx.Module):
    """Makes the missing cells of a batch of imputations, as (value - centre) / scale."""

    @abstractmethod
    def __call__(self, parameters: PyTree, key_data: jax.Array, move: Move) -> Float[jax.Array, "imputations cells"]:
        """Make the cells. `parameters` and `key_data`, the random keys, have a row for each imputation."""

    def normal_cells(
        self, draws: PyTree, by_visit: Float[Array, "J cells"], move: Move
    ) -> tuple[Float[jax.Array, "cells draws"], Spread]:
        """Give the cells' mean and spread given each covariance, for M = infinity. `by_visit` marks their visits."""
        raise NotImplementedError

    @property
    def linear(self) -> bool:
        """Whether the values are linear in the deltas' shifts."""
        return True

    @property
    def foreign(self) -> bool:
        """Whether it runs a user's code."""
        return False


@compiled
def impute_chunk(
    imputer: Imputer, directions: jax.Array, parameters: PyTree, key_data: jax.Array, amounts: jax.Array
) -> jax.Array:
    """Impute one chunk.

    `amounts` multiply the directions. Without a batch axis they are the same in every imputation.
    """
    move = jnp.tensordot(directions, jnp.atleast_2d(amounts), axes=(0, 1))
    return imputer(parameters, key_data, move)


class DrawnBaselines(NamedTuple):
    """The imputer makes each as (value - centre) / scale, after the outcomes' cells. No delta reaches them."""

    rows: Int[np.ndarray, " drawn"]  # the subjects' positions
    cells: Int[np.ndarray, " drawn"]  # their places among the imputer's values
    centre: Float[np.ndarray, " drawn"]

    def among_observed(self, trial: Trial, values: Float[np.ndarray, "*sets drawn"]) -> Float[np.ndarray, "*sets N"]:
        """Return every subject's baseline, with these values for the missing."""
        baselines = np.tile(np.asarray(trial.baseline), (*values.shape[:-1], 1))
        baselines[..., self.rows] = values
        return baselines

    def describe(self, trial: Trial) -> Note:
        missing = f"missing for {len(self.rows):,} of {len(trial.subjects):,} subjects"
        who = trial.named(np.isnan(np.asarray(trial.baseline)))
        return Note(
            f"{trial.roles.baseline} is {missing} ({who}), and is imputed in each data set given their outcomes",
            f"The baseline value was {missing}, and was imputed in each data set given their outcomes.",
        )
