"""A fitted imputation model."""

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..data.trial import Trial
from ..display import Printable
from ..models.model import Model
from .assignment import StrategyLike

if TYPE_CHECKING:
    from .methods import Method


@dataclass(frozen=True, eq=False, repr=False)
class Draws(Printable):
    """A batch of parameters from `fit`: posterior draws, or the estimates from resamples of the subjects.

    `diagnostics` has the R-hat and ESS of a sampler. `failed` counts the resamples that could not be fitted and were
    replaced.
    """

    trial: Trial
    model: Model
    method: "Method"
    strategy: StrategyLike
    seed: int
    design: Any
    parameters: Any  # a pytree of arrays on the design's scale, with the batch first
    notes: dict[str, str] = field(default_factory=dict)
    weights: np.ndarray | None = None  # how often the analysis counts each subject, for each of the batch
    diagnostics: pd.DataFrame | None = None
    failed: int = 0

    def coefficients(self) -> pd.DataFrame:
        """The coefficients of the normal model's mean, with a row for each draw."""
        design, parameters = self.method.normal_model(self)
        return pd.DataFrame(design.coefficients(parameters.coef), columns=design.matrix.names)

    def covariance(self, arm: Any = None) -> np.ndarray:
        """The normal model's covariance, as draws by visits by visits. The default arm is the reference."""
        design, parameters = self.method.normal_model(self)
        lower = design.scale * np.linalg.inv(parameters.root[:, design.arm_group[self.trial.arm_position(arm)]])
        return lower @ lower.swapaxes(1, 2)

    def save(self, path: str | os.PathLike, overwrite: bool = False) -> None:
        """Write the draws and their trial to one file, which `load` reads."""
        from ..storage.draws import save

        save(self, path, overwrite)

    def layout(self) -> tuple[str, pd.DataFrame, dict[str, str]]:
        table = pd.DataFrame() if self.diagnostics is None else self.diagnostics
        return f"Imputation model of {self.trial.roles.outcome}", table, {**self.notes, "Seed": str(self.seed)}
