"""A fitted imputation model, and its file."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd

from ..core.aliases import FilePath, Label, Notes
from ..data.trial import Trial
from ..errors import DataError, SpecificationError, quiet
from ..files.archive import Format, Section, fields_of, read_archive, write_archive
from ..files.values import check_savable
from ..kernels.arrays import Array
from ..kernels.gibbs import Parameters
from ..models.formula.parsing import Formula
from ..models.model import Model
from ..models.normal.design import Design
from ..results import rules
from ..results.chains import Chains
from ..runtime.placement import fetch
from ..text.display import Printable
from ..text.notes import Note, separate
from .handlings import StrategyLike
from .listing import decide
from .outcomes import Outcome
from .stored import as_fitted, restore_trial, store_reading, store_trial

DesignT = TypeVar("DesignT")
ParametersT = TypeVar("ParametersT")
MethodT = TypeVar("MethodT", bound="MethodTraits")

FORMAT = Format(name="jaxpmm-draws", version=3)
STORED_FIELDS = ("model", "method", "strategy", "seed", "notes", "weights", "diagnostics", "failed")


class Stored(NamedTuple):
    """What a file holds of one kind of imputation model."""

    method: "MethodTraits"
    design: Section
    parameters: Section


class MethodTraits(ABC):
    """What draws, imputations and analyses ask of the method that made them. `Method` adds the steps themselves."""

    random: ClassVar[bool] = True  # False if it imputes conditional means

    @property
    def repeats(self) -> int:
        """The imputations made from each of the batch."""
        return 1

    @property
    def weighted(self) -> bool:
        """Whether each of the batch is analysed on a resample of the subjects."""
        return False

    @property
    def unrestricted(self) -> bool:
        """Whether a continuous outcome may be imputed as any number, and not only as values like those observed."""
        return True

    @property
    def integrates(self) -> bool:
        """Whether it gives the limit at M = infinity, and so has no completed data sets."""
        return False

    def only_visit(self, trial: Trial) -> int | None:
        """Say which visit is imputed, if only one is.

        Args:
            trial: The trial.

        Returns:
            Its position in `trial.visits`, or None if every visit is imputed.
        """
        return None

    @abstractmethod
    def formula(self, trial: Trial, model: Model) -> Formula:
        """Say what the imputations are conditional on, besides the other outcomes.

        Args:
            trial: The trial.
            model: The imputation model.

        Returns:
            The terms, which are the model's unless a method has its own.
        """

    @abstractmethod
    def outcome(self, trial: Trial) -> Outcome:
        """Say what kind of outcome this method imputes.

        Args:
            trial: The trial.

        Returns:
            The kind of outcome, which is that of the trial's usual model unless a method has its own.
        """

    def pooling(self, rubin: rules.Rubin) -> rules.Pooling:
        """Say how the analyses of this method's imputations are pooled.

        Args:
            rubin: The rule that plain multiple imputation would use.

        Returns:
            The rule.
        """
        return rubin

    def normal_model(self, draws: "Draws") -> tuple[Design, Parameters]:
        """Give the multivariate normal model behind some draws. A method that has none refuses.

        Args:
            draws: Draws that this method made.

        Returns:
            The design, and the batch of parameters on its scale, on the host.
        """
        if not isinstance(draws.design, Design):
            raise SpecificationError(f"These draws are of {draws.trial.kind}, and not of a multivariate normal model.")
        return draws.design, fetch(draws.parameters)

    @abstractmethod
    def store(self, draws: "Draws") -> Stored:
        """Say what `Draws.save` writes of the imputation model.

        Args:
            draws: Draws that this method made.

        Returns:
            The method's options, and the arrays of the design and of the parameters by name.
        """

    @abstractmethod
    def restore(self, trial: Trial, model: Model, strategy: StrategyLike, stored: Stored) -> tuple[object, object]:
        """Undo `store`, for `load`.

        Args:
            trial: The saved trial.
            model: The saved model.
            strategy: The strategy of the saved fit.
            stored: What `store` gave.

        Returns:
            The `design` and the `parameters` of the draws.
        """


@dataclass(frozen=True, eq=False, repr=False)
class Draws(Printable, Generic[MethodT, DesignT, ParametersT]):
    """A batch of parameters from `fit`: posterior draws, or the estimates from resamples of the subjects.

    Attributes:
        trial: The trial that was fitted.
        model: The imputation model.
        method: The method that made the batch.
        strategy: The strategy that was given to `fit`.
        seed: The seed that was given to `fit`.
        design: The method's own arrays for this trial and model.
        parameters: Arrays on the design's scale, with the batch as their first axis. A Gibbs sampler's may stay on an
            accelerator; `numpy.asarray` fetches one.
        notes: What was done, in words, by heading.
        weights: How often the analysis counts each subject, for each of the batch; None if always once.
        diagnostics: The R-hat and effective sample sizes of a sampler; None if there was none.
        failed: The number of resamples that could not be fitted, and were replaced.
        descriptions: The notes that were given as a `Note`, with their prose for a report.
        chains: Which Markov chain each draw came from, for Monte Carlo errors; None if the draws are independent.
    """

    trial: Trial
    model: Model
    method: MethodT
    strategy: StrategyLike
    seed: int
    design: DesignT
    parameters: ParametersT
    notes: Notes = field(default_factory=dict)
    weights: np.ndarray | None = None
    diagnostics: pd.DataFrame | None = None
    failed: int = 0
    descriptions: Mapping[str, Note] = field(default_factory=dict, kw_only=True)
    chains: Chains | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        separate(self)

    @property
    def size(self) -> int:
        """The number of sets of parameters in the batch."""
        return len(jax.tree.leaves(self.parameters)[0])

    def coefficients(self) -> pd.DataFrame:
        """Give the coefficients of the normal model's mean, in the outcome's units.

        Returns:
            A row for each draw, and a column for each coefficient of the formula.
        """
        design, parameters = self.method.normal_model(self)
        return pd.DataFrame(design.coefficients(np.asarray(parameters.coef)), columns=design.matrix.names)

    def covariance(self, arm: Label | None = None) -> np.ndarray:
        """Give the normal model's covariance, in the outcome's units.

        Args:
            arm: The arm. The default is the reference.

        Returns:
            An array of draws by visits by visits.
        """
        design, parameters = self.method.normal_model(self)
        group = design.arm_group[self.trial.arm_position(arm)]
        cholesky = design.scale * np.linalg.inv(parameters.root[:, group])
        return cholesky @ cholesky.swapaxes(1, 2)

    def save(self, path: FilePath, overwrite: bool = False) -> None:
        """Write the draws and their trial to one file, which `load` reads. It holds data and no code.

        Args:
            path: The file, which by custom ends in .npz.
            overwrite: Whether to replace a file that exists.
        """
        # A user's strategy that was given by its registered name is still their code.
        for strategy in decide(self.trial, self.strategy).strategies:
            check_savable(type(strategy))
        stored = self.method.store(self)
        sections = {
            **store_trial(self.trial),
            **store_reading(),
            "draws": fields_of(self, STORED_FIELDS) | {"method": stored.method},
            "parameters": stored.parameters,
            "design": stored.design,
        }
        if self.chains is not None:
            sections["chains"] = self.chains._asdict()
        write_archive(path, FORMAT, sections, overwrite)

    def layout(self) -> tuple[str, pd.DataFrame, Notes]:
        table = pd.DataFrame() if self.diagnostics is None else self.diagnostics
        return f"Imputation model of {self.trial.roles.outcome}", table, {**self.notes, "Seed": str(self.seed)}


def read_draws(path: Path) -> Draws:
    """Return the draws that `Draws.save` wrote."""
    sections = read_archive(path, FORMAT)
    trial = restore_trial(sections)
    fields = as_fitted(trial, sections)
    stored = Stored(method=fields["method"], design=sections["design"], parameters=sections["parameters"])
    with quiet():  # any doubt about a covariate was the fit's to raise
        design, parameters = stored.method.restore(trial, fields["model"], fields["strategy"], stored)
    chains = Chains(**sections["chains"]) if "chains" in sections else None
    return Draws(trial=trial, design=design, parameters=parameters, chains=chains, **fields)


def needs_completed_data(what: str) -> SpecificationError:
    """Make the error for something that the limit at M = infinity cannot give."""
    return SpecificationError(
        f"{what} needs completed data sets, and Bayes(m=inf) makes none. Give a finite m, as in Bayes(m=1000)."
    )


def check_undamaged(*arrays: Array | None) -> None:
    """Refuse parameters from a file that are not all finite."""
    if not all(np.isfinite(array).all() for array in arrays if array is not None):
        raise DataError("it is damaged: some draws are not numbers. Fit again.")
