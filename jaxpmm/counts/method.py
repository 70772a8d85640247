"""The imputation model of counts: Poisson events, at a rate that a gamma frailty multiplies for each subject."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from ..core import limits
from ..core.aliases import Label
from ..data.trial import Trial
from ..errors import SpecificationError, check_type, show, warn
from ..imputation.assignment import Assignment, StrategyLike
from ..imputation.draws import Draws, Stored, check_undamaged
from ..imputation.followup import FollowUpMethod, Intensity
from ..imputation.imputations import Imputations
from ..imputation.imputer import Imputer
from ..imputation.methods import BMLMI, Bayes
from ..imputation.moves import FLOAT_BYTES
from ..imputation.strategies import CR, J2R, MAR, Strategy
from ..kernels.imputation import Move
from ..kernels.negative_binomial import Fit, Parameters
from ..kernels.unseen_counts import Leavers, unseen_counts
from ..models import bootstrap
from ..models.formula.matrix import model_matrix
from ..models.model import Model
from ..models.normal.design import ORDER_DECIMALS, canonical_rotation
from ..models.samplers import diagnostics
from ..names import register
from ..runtime.padding import bucket, pad
from . import posterior
from .regression import Regression
from .trial import Counts

MODEL = "the imputation model"
TOO_FEW = "An arm or a covariate's level has too few subjects with events. Merge levels, or use Bayes."
WORKING_ARRAYS = 24  # of one number for each cell, in an imputation
LARGEST_WHOLE = 2.0**53


def as_counts(trial: Trial) -> Counts:
    check_type("The trial", trial, Counts, "a Counts, from Counts.from_table or Counts.from_periods")
    assert isinstance(trial, Counts)
    return trial


@dataclass(frozen=True, eq=False)
class Count(Intensity):
    """A subject's events over their whole planned follow-up."""

    @property
    def shift_scale(self) -> str:
        return "the log rate"

    def columns(self, trial: Trial, codes: np.ndarray, subject: np.ndarray) -> Mapping[Label, ArrayLike]:
        counts = as_counts(trial)
        are_integers = (codes < LARGEST_WHOLE).all()
        time = np.where(np.isnan(codes), counts.time[subject], counts.completed_time[subject])
        return {self.name: codes.astype(np.int64) if are_integers else codes, counts.time_column: time}


class CountImputer(Imputer):
    """A cell's centre is the count that was seen, and this makes the rest."""

    leavers: Leavers

    def __call__(self, parameters: Parameters, bits: jax.Array, move: Move) -> Float[jax.Array, "imputations cells"]:
        return unseen_counts(self.leavers, parameters, bits, move.sum((0, 1)).T)

    @property
    def linear(self) -> bool:
        return False


class CountDesign(NamedTuple):
    regression: Regression
    order: Int[np.ndarray, " N"]  # the subjects, in an order that no label or unit affects


def _left_out(assignment: Assignment) -> Bool[np.ndarray, " N"]:
    """The subjects whose time off treatment is not fitted."""
    return (as_counts(assignment.trial).time_off > 0) & ~assignment.having(MAR)


def _canonical(regression: Regression, estimate: Fit, by_arm: bool) -> CountDesign:
    """Order the subjects, coefficients and dispersions by the data, since they take random numbers in turn."""
    trial = regression.trial
    log_rates = [regression.rows(arm) @ estimate.parameters.coef for arm in (0, None)]
    measured = [rate - rate.mean() for rate in log_rates]
    measured += [time / trial.planned.max() for time in (trial.time_off, trial.planned, trial.time)]
    words = [np.asarray(labels, str) for labels in (trial.events.strategy, trial.events.reason)]
    # The last key sorts first.
    order = np.lexsort([trial.arm, *words, *np.round(measured, ORDER_DECIMALS), trial.count_off, trial.count])
    rotation = canonical_rotation(regression.rows()[order], np.eye(len(regression.transform))[:, None])
    _, first_appearance = np.unique(trial.arm[order], return_index=True)
    arm_group = np.argsort(np.argsort(first_appearance)) if by_arm else regression.arm_group
    rotated = dataclasses.replace(regression, transform=regression.transform @ rotation, arm_group=arm_group)
    return CountDesign(regression=rotated, order=order)


@register("gamma_poisson")
@dataclass(frozen=True)
class GammaPoisson(FollowUpMethod):
    """The method of Keene, Roger, Hartley and Kenward (2014). docs/counts.md specifies it."""

    strategies: ClassVar[tuple[type[Strategy], ...]] = (MAR, J2R, CR)

    def outcome(self, trial: Trial) -> Count:
        return Count(trial.roles.outcome)

    def _regression(self, trial: Trial, model: Model, strategy: StrategyLike) -> Regression:
        counts = as_counts(trial)
        left_out = _left_out(self.assigned(counts, strategy))
        matrix = model_matrix(counts, self.formula(counts, model))
        count = counts.count - left_out * counts.count_off
        time = counts.time - left_out * counts.time_off
        return Regression.of(counts, matrix, count, time, MODEL)

    def _checked(self, trial: Trial, model: Model, strategy: StrategyLike) -> Regression:
        super().check(trial, model, strategy)
        regression = self._regression(trial, model, strategy)
        regression.check_estimable(MODEL)
        if not regression.matrix.uses("arm"):
            warn(
                f"The imputation model lacks {show(trial.roles.arm)}, so it imputes one rate in every arm under any "
                "strategy. Add it to the model that you fit."
            )
        size = FLOAT_BYTES * self.m * (len(regression.transform) + len(trial.arms))
        limits.check_held(size, f"{self.m:,} draws of this model", "Ask for fewer.")
        if not isinstance(self.asked, Bayes):
            bootstrap.check(trial, self.m, self.asked.strata)
        return regression

    def check(self, trial: Trial, model: Model, strategy: StrategyLike) -> None:
        self._checked(trial, model, strategy)

    def fit(self, trial: Trial, model: Model, strategy: StrategyLike, seed: int) -> Draws:
        regression = self._checked(trial, model, strategy)
        design = _canonical(regression, regression.estimate(MODEL), model.by_arm)
        regression = design.regression
        estimate = regression.estimate(MODEL)
        draws = Draws(
            trial=trial,
            model=model,
            method=self,
            strategy=strategy,
            seed=seed,
            design=design,
            parameters=estimate.parameters,
            notes={"Model": _model_words(regression, model, estimate)},
        )
        if isinstance(self.asked, Bayes):
            return self._from_posterior(draws, estimate)
        fits = bootstrap.fits(
            regression.trial,
            lambda weights: regression.refit(estimate.parameters, weights),
            order=design.order,
            count=self.m,
            strata=self.asked.strata,
            seed=seed,
            advice=TOO_FEW,
        )
        if isinstance(self.asked, BMLMI):
            words = f"bootstrapped maximum likelihood multiple imputation, {self.repeats} imputations of each of"
        else:
            words = f"approximate Bayesian multiple imputation, M = {self.m:,}, from maximum likelihood fits to"
        return dataclasses.replace(
            draws,
            parameters=fits.parameters,
            weights=fits.weights if self.weighted else None,
            failed=fits.failed,
            notes={"Method": f"{words} {fits.words}", **draws.notes},
        )

    def _from_posterior(self, draws: Draws, estimate: Fit) -> Draws:
        regression = draws.design.regression
        chains = posterior.sample(regression, estimate, self.m, draws.seed)
        dispersions = _dispersions(regression)
        values = np.hstack(
            [chains.draws.coef @ regression.transform.T, chains.draws.dispersion[:, list(dispersions.values())]]
        )
        by_chain = diagnostics.examined(values.reshape(-1, posterior.CHAINS, values.shape[1]))
        table = diagnostics.diagnose([*regression.matrix.names, *dispersions], by_chain, self.m)
        words = (
            f"Bayesian multiple imputation, M = {self.m:,}, with a flat prior on the coefficients and a uniform one on "
            f"k / (1 + k); {posterior.CHAINS} Metropolis-Hastings chains thinned by {chains.thinning}, "
            f"{chains.accepted:.0%} accepted, {diagnostics.summary(table)}"
        )
        parameters = jax.tree.map(lambda part: part[: self.m], chains.draws)
        return dataclasses.replace(
            draws, parameters=parameters, diagnostics=table, notes={"Method": words, **draws.notes}
        )

    def impute(self, draws: Draws, strategy: StrategyLike, seed: int) -> Imputations:
        trial = as_counts(draws.trial)
        assignment = self.assigned(trial, strategy)
        changed = _left_out(assignment) != _left_out(self.assigned(trial, draws.strategy))
        if changed.any():
            raise SpecificationError(
                f"This strategy changes whether the time off treatment of subject {trial.named(changed)} is fitted, "
                "which it is under MAR alone. Call fit() again with it."
            )
        regression, order = draws.design
        rows = order[trial.imputable[order, 0]]
        after = np.where(assignment.having(MAR), trial.arm, assignment.reference)[rows]
        before = np.where(assignment.having(CR), assignment.reference, trial.arm)[rows]
        in_arm = np.stack([regression.rows(arm) for arm in range(len(trial.arms))])
        leavers = Leavers(
            before=in_arm[before, rows],
            after=in_arm[after, rows],
            group=regression.arm_group[before],
            events=trial.count[rows],
            time_on=(trial.time - trial.time_off)[rows],
            time_off=trial.time_off[rows],
            time_left=(trial.planned - trial.time)[rows],
        )
        cells = bucket(len(rows))
        return Imputations(
            draws=draws,
            seed=seed,
            imputer=CountImputer(jax.tree.map(lambda part: pad(part, cells), leavers)),
            rows=rows,
            visits=np.zeros(len(rows), int),
            centre=trial.count[rows],
            scale=1.0,
            floats=WORKING_ARRAYS * cells,
            assumptions={"Assumption": self.assumed(assignment)},
        )

    def store(self, draws: Draws) -> Stored:
        regression, order = draws.design
        design = {"transform": regression.transform, "arm_group": regression.arm_group, "order": order}
        return Stored(method=self, design=design, parameters=draws.parameters._asdict())

    def restore(self, trial: Trial, model: Model, strategy: StrategyLike, stored: Stored) -> tuple[object, object]:
        parameters = Parameters(**stored.parameters)
        check_undamaged(*parameters, stored.design["transform"])
        regression = dataclasses.replace(
            self._regression(trial, model, strategy),
            transform=stored.design["transform"],
            arm_group=stored.design["arm_group"],
        )
        return CountDesign(regression=regression, order=stored.design["order"]), parameters


def _dispersions(regression: Regression) -> dict[str, int]:
    """From each dispersion's name to its position."""
    if regression.groups == 1:
        return {"dispersion": 0}
    return {f"dispersion in arm {show(arm)}": group for arm, group in zip(regression.trial.arms, regression.arm_group)}


def _model_words(regression: Regression, model: Model, estimate: Fit) -> str:
    trial = regression.trial
    k = estimate.parameters.dispersion
    dispersions = ", ".join(f"{name} {k[group]:.4g}" for name, group in _dispersions(regression).items())
    words = regression.matrix.described(
        f"negative binomial, log rate ~ {model.mean or trial.roles.arm}; by maximum likelihood, {dispersions} "
        "(k = 1 / theta)"
    )
    if left_out := int((regression.time < trial.time).sum()):
        words += f"; the time off treatment of {left_out:,} subjects is analysed but not fitted"
    return words
