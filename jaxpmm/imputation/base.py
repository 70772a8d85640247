"""What every method does: check, fit and impute."""

from abc import abstractmethod
from typing import NotRequired, Self, TypedDict

import numpy as np
import pandas as pd

from ..data.trial import Trial
from ..kernels.gibbs import Parameters
from ..models.model import Model
from ..models.normal import reml
from ..models.normal.design import Design, build
from ..models.visits import VisitLike
from .assignment import StrategyLike, assign
from .draws import Draws, MethodTraits, Stored
from .imputations import Imputations
from .normal import model as joint


class Method(MethodTraits):
    """How the batch of parameters is made, and so how the analyses of it are pooled.

    A subclass writes `fit`. Unless it says otherwise, its draws are of the multivariate normal model.
    """

    def for_visit(self, visit: VisitLike) -> Self:
        """Learn which visit will be analysed. `analyze` and plans call this before they fit.

        Args:
            visit: The analysis's `visit`.

        Returns:
            The method to fit with, which is this one unless it imputes a single visit and has not been told which.
        """
        return self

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
        return joint.imputations(draws, assign(draws.trial, strategy), seed)

    def store(self, draws: Draws) -> Stored:
        """Say what `Draws.save` writes of the imputation model.

        Args:
            draws: Draws that this method made.

        Returns:
            The method's options, the design's scale, and the parameters on that scale.
        """
        design, parameters = self.normal_model(draws)
        return Stored(method=self, design=joint.stored_scale(design), parameters=parameters._asdict())

    def restore(self, trial: Trial, model: Model, strategy: StrategyLike, stored: Stored) -> tuple[object, object]:
        """Undo `store`, for `load`.

        Args:
            trial: The saved trial.
            model: The saved model.
            strategy: The strategy of the saved fit.
            stored: What `store` gave.

        Returns:
            The design, built again, and the parameters on its scale.
        """
        design = build(trial, model, assign(trial, strategy).left_out)
        return design, joint.rescale(Parameters(**stored.parameters), stored.design, design)


class Batch(TypedDict):
    """The fields of `Draws` that hold a batch of the normal model's parameters."""

    parameters: Parameters
    weights: NotRequired[np.ndarray]
    diagnostics: NotRequired[pd.DataFrame]
    failed: NotRequired[int]


class NormalMethod(Method):
    """A method for the multivariate normal model, which starts from its REML estimate."""

    @abstractmethod
    def batch(self, estimate: reml.LikelihoodFit, seed: int) -> tuple[str, Batch]:
        """Make the batch of parameters.

        Args:
            estimate: The REML fit to the full data.
            seed: The seed of the random numbers.

        Returns:
            What was done, in words, and the batch.
        """

    def check(self, trial: Trial, model: Model, strategy: StrategyLike) -> None:
        """Refuse a model that cannot be built, or a strategy that the trial and model leave undefined.

        Args:
            trial: The trial.
            model: The imputation model.
            strategy: The strategy, as `jaxpmm.fit` takes it.
        """
        assignment = assign(trial, strategy)
        design = build(trial, model, assignment.left_out)
        joint.check(design, assignment)
        self.check_batch(design, reml.first_estimable(design))

    def check_batch(self, design: Design, code: str) -> None:
        """Refuse a batch that can be known to fail before the REML fit. Both `check` and `fit` call it.

        Args:
            design: The model's arrays for this trial.
            code: The first of the model's covariance structures that the counts allow.
        """

    def fit(self, trial: Trial, model: Model, strategy: StrategyLike, seed: int) -> Draws[Method, Design, Parameters]:
        """Fit the model by REML, and make the batch from that estimate. `jaxpmm.fit` calls this.

        Args:
            trial: The trial.
            model: The imputation model.
            strategy: The strategy, which says whether outcomes observed after an event are fitted.
            seed: The seed of the random numbers.

        Returns:
            The batch of parameters.
        """
        assignment = assign(trial, strategy)
        left_out = assignment.left_out
        design = build(trial, model, left_out)
        joint.check(design, assignment)
        self.check_batch(design, reml.first_estimable(design))
        estimate = reml.estimate(design)
        method_words, batch = self.batch(estimate, seed)
        model_words = estimate.describe()
        if left_out.any():
            model_words += f"; {left_out.sum()} outcomes observed after an event are analysed but not fitted"
        return Draws(
            trial=trial,
            model=model,
            method=self,
            strategy=strategy,
            seed=seed,
            design=design,
            notes={"Method": method_words, "Model": model_words},
            **batch,
        )
