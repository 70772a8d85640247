"""Single imputation: a rule fills each missing outcome once, and the analysis's own limits and tests stand."""

import dataclasses
from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from ..data.trial import Trial
from ..errors import SpecificationError
from ..kernels.arrays import Array
from ..kernels.imputation import Move
from ..models.formula.parsing import INTERCEPT, Formula
from ..models.model import Model
from ..names import register
from ..results import rules
from ..runtime.padding import bucket
from ..text.notes import Note, short_only
from .base import Method
from .draws import Draws, Stored
from .estimand import with_missing_as_failures
from .handlings import StrategyLike
from .imputations import Imputations
from .imputer import Imputer
from .listing import decide
from .outcomes import Categorical, Continuous, Outcome
from .strategies import MAR

NO_PARAMETERS = {"none": np.zeros((1, 1))}  # a batch of one


class Unpooled(rules.Pooling):
    """One data set, whose own variance and degrees of freedom stand."""

    exact: ClassVar[bool] = True
    complete_df: Array

    def inflation(self, units: int) -> float:
        return 0.0

    def units(self, estimates: np.ndarray, variances: np.ndarray | None) -> np.ndarray:
        assert variances is not None
        return np.stack([estimates, variances, np.zeros_like(estimates)])

    def combine(self, within: Array, between: Array, xp: ModuleType = np) -> tuple[Array, Array]:
        return within, xp.zeros_like(within) + 1 / self.complete_df

    def describe(self) -> Note:
        return Note(
            "that of the one completed data set, with nothing pooled",
            "There was one completed data set, so nothing was pooled.",
        )


class Constants(Imputer):
    """An imputer whose values are known beforehand."""

    values: Float[Array, " cells"]

    def __call__(self, parameters: PyTree, key_data: jax.Array, move: Move) -> jax.Array:
        return jnp.broadcast_to(self.values, (len(key_data), len(self.values)))


@register("NRI")
@dataclass(frozen=True)
class NRI(Method):
    """Non-responder imputation: whoever has no outcome at a visit is a treatment failure there, whatever the reason.

    A failure has the bad outcome, and the worst rank. It has no value, so an analysis of means is refused.

    Example:
        >>> result = pmm.analyze(pmm.example_trial(), method=pmm.NRI(), analysis=pmm.cmh, at_most=-8, visit=8)
        >>> float(result.contrast().mc_estimate)
        0.0
    """

    has_model: ClassVar[bool] = False
    gives_values: ClassVar[bool] = False

    @property
    def unrestricted(self) -> bool:
        return False

    def formula(self, trial: Trial, model: Model) -> Formula:
        return Formula((INTERCEPT,))

    def outcome(self, trial: Trial) -> Outcome:
        is_categorical = trial.levels is not None or len(np.unique(trial.y[trial.observed])) == 2
        return Categorical.of(trial) if is_categorical else Continuous(trial.roles.outcome)

    def pooling(self, rubin: rules.Rubin) -> Unpooled:
        return Unpooled(rubin.complete_df)

    def check(self, trial: Trial, model: Model, strategy: StrategyLike) -> None:
        if not decide(trial, strategy).following(MAR).all():
            raise SpecificationError(
                "NRI is itself the assumption about missing outcomes, and takes no other. Set the strategy to MAR, or "
                "use method=Bayes()."
            )

    def fit(self, trial: Trial, model: Model, strategy: StrategyLike, seed: int) -> Draws:
        self.check(trial, model, strategy)
        notes = {"Method": short_only("single imputation by a rule, with no model and no random numbers")}
        return Draws(trial, model, self, strategy, seed, design=None, parameters=NO_PARAMETERS, notes=dict(notes))

    def impute(self, draws: Draws, strategy: StrategyLike, seed: int) -> Imputations:
        self.check(draws.trial, draws.model, strategy)
        trial = with_missing_as_failures(draws.trial)
        rows, visits = np.nonzero(~trial.observed)
        assumption = Note(
            "non-responder imputation (NRI): any missing outcome is a treatment failure",
            "Subjects with no outcome at a visit were counted as treatment failures there, whatever the reason "
            "(non-responder imputation).",
        )
        return Imputations(
            draws=dataclasses.replace(draws, trial=trial),
            seed=seed,
            imputer=Constants(np.zeros(bucket(len(rows)))),  # a failure has a placeholder
            rows=rows,
            visits=visits,
            centre=np.zeros(len(rows)),
            scale=1.0,
            floats=len(rows) + 1,
            assumptions={"Assumption": assumption},
            decided=dataclasses.replace(decide(trial, strategy), assumed=np.array("NRI", object)),
        )

    def normal_model(self, draws: Draws) -> NoReturn:
        raise SpecificationError("NRI has no model, and so no mean or covariance. Use Bayes.")

    def store(self, draws: Draws) -> Stored:
        return Stored(method=self, design={}, parameters={})

    def restore(self, trial: Trial, model: Model, strategy: StrategyLike, stored: Stored) -> tuple[None, PyTree]:
        return None, NO_PARAMETERS
