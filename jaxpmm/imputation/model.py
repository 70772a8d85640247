"""The seam for imputation models: how one kind of trial is fitted and imputed, under any scheme."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, PyTree, UInt8

from ..data.trial import Trial
from ..errors import SpecificationError, show_all
from ..models.formula.parsing import INTERCEPT, Formula
from ..models.model import Model, role_factor
from ..results.chains import Chains
from ..text.notes import Note
from .draws import Draws, Stored, needs_completed_data
from .imputations import Imputations
from .listing import Listing
from .outcomes import Outcome
from .strategies import Strategy


class ModelDesign(Protocol):
    """A model's arrays for one trial."""

    @property
    def trial(self) -> Trial: ...

    @property
    def order(self) -> Int[np.ndarray, " subjects"]:
        """The subjects, in the order in which they take random numbers. No label or unit affects it."""


class ModelEstimate(Protocol):
    """A model's fit to all the observed data."""

    @property
    def design(self) -> ModelDesign: ...


DesignT = TypeVar("DesignT", bound=ModelDesign)
EstimateT = TypeVar("EstimateT", bound=ModelEstimate)


class Sampling(NamedTuple):
    """The options of `Bayes`, which describes them."""

    m: int
    prior: str | Mapping[str, object] = "weak"
    sampler: str = "auto"
    chains: int | None = None


class Posterior(NamedTuple):
    """Draws from a posterior. The prose of `sampler` and `prior` are phrases that say how they were obtained."""

    parameters: PyTree
    sampler: Note
    prior: Note = Note()
    diagnostics: pd.DataFrame | None = None
    chains: Chains | None = None  # None if the draws are independent


class ImputationModel(ABC, Generic[DesignT, EstimateT]):
    """A model of the outcomes, which every scheme can use. It is registered under its trial's `imputed_by`.

    It holds no state. Parameters are any tree of arrays, with the batch as their first axis.
    """

    fits: ClassVar[Note]  # what `estimate` and `refit` make, with the method of estimation as its prose
    advice: ClassVar[str]  # for a user whose resamples cannot be fitted
    has_conditional_means: ClassVar[bool] = False

    @abstractmethod
    def outcome(self, trial: Trial) -> Outcome:
        """Say what kind of outcome is imputed."""

    def formula(self, trial: Trial, model: Model) -> Formula:
        """Say what the imputations are conditional on, besides the other outcomes."""
        formula, _ = model.formula(trial)
        return formula

    @abstractmethod
    def design(self, listing: Listing, model: Model) -> DesignT:
        """Build the arrays, and refuse a model or a strategy that can be known to fail."""

    def structure(self, design: DesignT) -> str:
        """Name the first covariance structure that the data allow, if the model has one."""
        return ""

    @abstractmethod
    def size(self, design: DesignT) -> int:
        """Count the numbers in one set of parameters."""

    def check_posterior(self, design: DesignT, sampling: Sampling, structure: str) -> None:
        """Refuse a prior or a sampler that does not suit the model. The default allows no choice of either."""
        if sampling != Sampling(sampling.m):
            raise SpecificationError(
                f"For {design.trial.kind}, Bayes takes m alone. Remove its prior, sampler and chains."
            )

    def indispensable(self, design: DesignT) -> Bool[np.ndarray, " subjects"]:
        """Mark the subjects without whom a resample is sure to fail, as far as that is known before a fit."""
        return np.zeros(len(design.trial.subjects), bool)

    @abstractmethod
    def estimate(self, design: DesignT) -> EstimateT:
        """Fit the model to the observed data."""

    @abstractmethod
    def describe(self, estimate: EstimateT, listing: Listing) -> Note:
        """Describe the model as it was fitted."""

    @abstractmethod
    def refit(
        self, estimate: EstimateT, weights: UInt8[np.ndarray, "resamples subjects"]
    ) -> tuple[PyTree, Bool[np.ndarray, " resamples"]]:
        """Fit each resample, which is a weight for each subject, and say which of the fits are sound."""

    def parameters(self, estimate: EstimateT) -> PyTree:
        """Return the estimate as a batch of one."""
        parameters, _ = self.refit(estimate, np.ones((1, len(estimate.design.trial.subjects)), np.uint8))
        return parameters

    @abstractmethod
    def posterior(self, estimate: EstimateT, sampling: Sampling, seed: int) -> Posterior:
        """Draw `sampling.m` sets of parameters from the posterior."""

    def check_limit(self, design: DesignT, sampling: Sampling) -> None:
        """Refuse M = infinity, unless the model has that limit in closed form."""
        raise needs_completed_data(f"An analysis of {design.trial.kind}")

    def limit(self, estimate: EstimateT, sampling: Sampling, seed: int) -> Posterior:
        """Draw what cannot be integrated out at M = infinity. `sampling.m` is the number to take from a sampler."""
        raise NotImplementedError

    @abstractmethod
    def imputer(self, draws: Draws, listing: Listing, seed: int) -> Imputations:
        """Prepare to impute from the draws, under each subject's strategy in the listing."""

    @abstractmethod
    def store(self, draws: Draws) -> Stored:
        """Say what a file holds of the design and the parameters."""

    @abstractmethod
    def restore(self, listing: Listing, model: Model, stored: Stored) -> tuple[DesignT, PyTree]:
        """Undo `store`."""


class FollowUpModel(ImputationModel[DesignT, EstimateT]):
    """A model of one outcome for each subject's follow-up, such as a count or a time to event."""

    strategies: ClassVar[Mapping[type[Strategy], str]]  # those that are defined here, with a sentence on each

    def formula(self, trial: Trial, model: Model) -> Formula:
        if model.mean is None:
            return Formula((INTERCEPT, (role_factor(trial.roles.arm),)))
        return super().formula(trial, model)

    def check(self, listing: Listing, model: Model) -> None:
        """Refuse the options and the strategies that only the multivariate normal model has."""
        kind = listing.trial.kind
        if model.joint_baseline or model.structures != ["us"]:
            raise SpecificationError(f"A model of {kind} has no covariance and no joint baseline. Remove them.")
        for chosen in listing.strategies:
            if type(chosen) not in self.strategies:
                defined = show_all(strategy.__name__ for strategy in self.strategies)
                raise SpecificationError(f"{chosen.name} is not defined for {kind}. Use one of {defined}.")
            if chosen.covariance != type(chosen)().covariance:
                raise SpecificationError(f"A model of {kind} has no covariance. Remove it from {chosen.name}.")
