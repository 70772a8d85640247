"""Other values of the observed outcomes, with the draws of the parameters held as they are.

Shapes: N subjects, of whom n have a missing outcome, J visits and A arms.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ..data.labels import loose
from ..errors import DataError, SpecificationError, show
from ..imputation.composite import CompositeImputer
from ..imputation.handlings import Composite, StrategyLike
from ..imputation.imputations import Imputations
from ..imputation.imputer import Imputer
from ..imputation.listing import decide
from ..imputation.normal.imputer import JointImputer
from ..kernels.arrays import Array
from ..runtime.padding import bucket, pad
from .strategies import joint_part


class Observed(NamedTuple):
    """The trial's observed outcomes, and any that take their place."""

    recorded: Float[Array, "N J"]  # zero where there is none
    seen: Bool[Array, "N J"]
    in_arm: Float[Array, "A N"]
    given: Array | None = None  # the user's, N by J
    start: Array | None = None  # `recorded` as the user's dtype rounds it, so that giving it changes exactly nothing
    incomplete: Int[Array, " n"] | None = None  # the subjects of the imputer, in its order

    @property
    def change(self) -> Float[jax.Array, "N J"]:
        if self.given is None or self.start is None:
            return jnp.zeros_like(self.recorded)
        return jnp.where(self.seen, self.given - self.start, 0)

    def within_arm_sds(self) -> Float[jax.Array, " J"]:
        """Return the SD of each visit's outcomes about their arm's mean, pooled over the arms."""
        y = self.recorded + self.change
        counts = jnp.matmul(self.in_arm, self.seen)
        means = jnp.matmul(self.in_arm, y) / jnp.maximum(counts, 1)
        residuals = jnp.where(self.seen, y - jnp.matmul(self.in_arm.T, means), 0)
        return jnp.sqrt(jnp.sum(residuals**2, axis=0) / (counts.sum(axis=0) - len(counts)))

    def conditioned(self, imputer: Imputer, scale: Float[Array, ""]) -> Imputer:
        """Return the imputer, drawing given these outcomes."""
        if self.incomplete is None:
            return imputer
        if isinstance(imputer, CompositeImputer):
            return dataclasses.replace(imputer, inner=self.conditioned(imputer.inner, scale))
        assert isinstance(imputer, JointImputer)
        change = self.change[self.incomplete].T / scale
        baselines = len(imputer.missing.residual) - len(change)  # a modelled baseline comes before the visits
        residual = imputer.missing.residual + jnp.pad(change, ((baselines, 0), (0, 0)))
        return dataclasses.replace(imputer, missing=imputer.missing._replace(residual=residual))


def observed_outcomes(imputed: Imputations, handling: StrategyLike, y: object) -> Observed:
    trial = imputed.trial
    recorded = np.where(trial.observed, trial.y, 0)
    observed = Observed(recorded=recorded, seen=trial.observed, in_arm=np.eye(len(trial.arms))[:, trial.arm])
    if y is None:
        return observed
    _check_can_vary(imputed, handling)
    given = _checked(imputed, y)
    design = imputed.draws.design
    incomplete = design.order[np.isnan(design.y).any(axis=1)[design.order]]
    return observed._replace(
        given=given,
        start=recorded.astype(given.dtype).astype(float) if given.dtype == np.float32 else recorded,
        incomplete=pad(incomplete, bucket(len(incomplete))),
    )


def _check_can_vary(imputed: Imputations, handling: StrategyLike) -> None:
    if joint_part(imputed.imputer) is None:
        raise SpecificationError(
            f"y= needs the multivariate normal model. The draws of {type(imputed.draws.method).__name__} hold values "
            "that were imputed from the outcomes as they stand. Use Bayes, ApproxBayes, CondMean or BMLMI."
        )
    for rule in decide(imputed.trial, handling).handlings:
        if isinstance(rule, Composite) and isinstance(rule.value, str) and loose(rule.value) == "worst":
            raise SpecificationError("Composite('worst') would change with y=. Give the composite a number.")


def _checked(imputed: Imputations, y: object) -> Array:
    trial = imputed.trial
    given = y if isinstance(y, jax.core.Tracer) else np.asarray(y)
    if given.shape != trial.y.shape or given.dtype.kind not in "iuf":
        raise SpecificationError(
            f"y must be numbers in the shape {trial.y.shape}, subjects by visits, and has the shape {given.shape} and "
            f"the type {given.dtype}. Start from analysis.y."
        )
    if isinstance(given, np.ndarray):
        lacking = np.argwhere(trial.observed & ~np.isfinite(given))
        if len(lacking):
            subject, visit = lacking[0]
            raise DataError(
                f"y has no number for subject {show(trial.subjects[subject])} at visit {show(trial.visits[visit])}, "
                "which was observed. To make it missing, change the trial and fit again."
            )
    return given
