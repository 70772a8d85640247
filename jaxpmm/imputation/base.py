"""What every method does: check, fit and impute."""

import functools
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NotRequired, Self, TypedDict

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from .. import names
from ..core.aliases import Labels
from ..data.trial import Trial
from ..errors import SpecificationError
from ..models import bootstrap
from ..models.bootstrap import Fits
from ..models.formula.parsing import Formula
from ..models.model import Model
from ..models.visits import VisitLike
from .draws import Draws, MethodTraits, Stored
from .handlings import StrategyLike
from .imputations import Imputations
from .listing import Listing, decide
from .model import ImputationModel, ModelDesign, ModelEstimate
from .normal.model import MultivariateNormal
from .outcomes import Outcome


def model_for(trial: Trial) -> ImputationModel:
    """Return the imputation model of this kind of trial."""
    if trial.imputed_by is None:
        return MultivariateNormal()
    return names.find(ImputationModel, trial.imputed_by, "imputation model")()


class Method(MethodTraits):
    """How the batch of parameters is made, and so how the analyses of it are pooled.

    A subclass writes `fit`. Unless it says otherwise, its draws are of the trial's usual imputation model.
    """

    has_model: ClassVar[bool] = True  # False for a rule that fills each missing outcome once, with nothing to pool
    gives_values: ClassVar[bool] = True  # False if a missing outcome becomes a failure, which has no value

    def for_visit(self, visit: VisitLike) -> Self:
        """Learn which visit will be analysed. `analyze` and plans call this before they fit.

        Args:
            visit: The analysis's `visit`.

        Returns:
            The method to fit with, which is this one unless it imputes a single visit and has not been told which.
        """
        return self

    def check_kind(self, trial: Trial) -> None:
        """Refuse a kind of trial that this method does not impute. The default takes outcomes at visits alone.

        Args:
            trial: The trial.
        """
        if trial.imputed_by is not None:
            raise SpecificationError(
                f"{type(self).__name__} does not impute {trial.kind}. Use Bayes or ApproxBayes, or BMLMI for a "
                "frequentist variance."
            )

    def formula(self, trial: Trial, model: Model) -> Formula:
        return model_for(trial).formula(trial, model)

    def outcome(self, trial: Trial) -> Outcome:
        return model_for(trial).outcome(trial)

    def check(self, trial: Trial, model: Model, strategy: StrategyLike) -> None:
        """Refuse whatever can be known to fail without fitting.

        Args:
            trial: The trial.
            model: The imputation model.
            strategy: The strategy, as `jaxpmm.fit` takes it.
        """

    @abstractmethod
    def fit(self, trial: Trial, model: Model, strategy: StrategyLike, seed: int) -> Draws:
        """Fit the imputation model. `jaxpmm.fit` calls this.

        Args:
            trial: The trial.
            model: The imputation model.
            strategy: The strategy, as `jaxpmm.fit` takes it.
            seed: The seed of the random numbers.

        Returns:
            The batch of parameters.
        """

    def impute(self, draws: Draws, strategy: StrategyLike, seed: int) -> Imputations:
        """Impute the missing outcomes. `jaxpmm.impute` calls this.

        Args:
            draws: Draws that this method made.
            strategy: The strategy, as `jaxpmm.impute` takes it.
            seed: The seed of the random numbers.

        Returns:
            The imputations.
        """
        return model_for(draws.trial).imputer(draws, decide(draws.trial, strategy), seed)

    def store(self, draws: Draws) -> Stored:
        return model_for(draws.trial).store(draws)

    def restore(self, trial: Trial, model: Model, strategy: StrategyLike, stored: Stored) -> tuple[object, object]:
        return model_for(trial).restore(decide(trial, strategy), model, stored)


class Batch(TypedDict):
    """The fields of `Draws` that a scheme makes."""

    parameters: PyTree
    weights: NotRequired[np.ndarray]
    diagnostics: NotRequired[pd.DataFrame | None]
    failed: NotRequired[int]


@dataclass(frozen=True)
class Scheme(Method):
    """A method that serves every imputation model. Subclass it as a frozen dataclass, and write `batch`.

    `fit` fits the trial's model to the observed data, and `batch` makes the parameters of the imputations from that
    estimate. `refit` and `bootstrap` give it the estimates from resamples of the subjects.
    """

    @abstractmethod
    def batch(self, estimate: ModelEstimate, seed: int) -> tuple[str, Batch]:
        """Make the batch of parameters.

        Args:
            estimate: The fit to all the observed data. Its `design.trial` is the trial.
            seed: The seed of the random numbers.

        Returns:
            What was done, as a `Note` or plain text, and a dict. It has the `parameters`, and may have the `weights`,
            `diagnostics` and `failed` of `Draws`.
        """

    def check_batch(self, design: ModelDesign, code: str) -> None:
        """Refuse a batch that can be known to fail before a fit. Both `check` and `fit` call it.

        Args:
            design: The model's arrays for this trial.
            code: The first of the model's covariance structures that the data allow, or "" if it has none.
        """

    def refit(self, estimate: ModelEstimate, weights: np.ndarray) -> tuple[PyTree, np.ndarray]:
        """Fit the model to resamples of the subjects.

        Args:
            estimate: The fit to all the observed data, where each search starts.
            weights: How often each subject is counted, as resamples by subjects. They are whole numbers below 256,
                and those of one resample add up to no more than the number of subjects.

        Returns:
            The parameters of each resample, and whether its fit is sound.
        """
        trial = estimate.design.trial
        return model_for(trial).refit(estimate, bootstrap.as_weights(trial, weights))

    def bootstrap(self, estimate: ModelEstimate, count: int, seed: int, strata: Labels = None) -> Fits:
        """Fit the model to bootstrap samples. One that cannot be fitted is counted and replaced.

        Args:
            estimate: The fit to all the observed data.
            count: The number of samples.
            seed: The seed of the random numbers.
            strata: The columns that stratify the samples, besides the arm.

        Returns:
            The `parameters` and `weights` of each sample, the number that `failed`, and the samples in `words`.
        """
        design = estimate.design
        fitted = model_for(design.trial)
        refit = functools.partial(fitted.refit, estimate)
        return bootstrap.fits(
            design.trial, refit, order=design.order, count=count, strata=strata, seed=seed, advice=fitted.advice
        )

    def check_kind(self, trial: Trial) -> None:
        if not (self.random or model_for(trial).has_conditional_means):
            super().check_kind(trial)

    def check(self, trial: Trial, model: Model, strategy: StrategyLike) -> None:
        self._design(decide(trial, strategy), model)

    def _design(self, listing: Listing, model: Model) -> ModelDesign:
        fitted = model_for(listing.trial)
        design = fitted.design(listing, model)
        self.check_batch(design, fitted.structure(design))
        return design

    def fit(self, trial: Trial, model: Model, strategy: StrategyLike, seed: int) -> Draws:
        fitted = model_for(trial)
        listing = decide(trial, strategy)
        estimate = fitted.estimate(self._design(listing, model))
        words, batch = self.batch(estimate, seed)
        if len(jax.tree.leaves(batch["parameters"])[0]) < 2:
            raise SpecificationError(f"{type(self).__name__} made one set of parameters, and a variance needs two.")
        return Draws(
            trial=trial,
            model=model,
            method=self,
            strategy=strategy,
            seed=seed,
            design=estimate.design,
            notes={"Method": words, "Model": fitted.describe(estimate, listing)},
            **batch,
        )
