"""The imputation model of counts: Poisson events, at a rate that a gamma frailty multiplies for each subject."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from ..core.aliases import Label
from ..data.trial import Trial
from ..errors import SpecificationError, check_type, show, warn
from ..imputation.draws import Draws, Stored, check_undamaged
from ..imputation.imputations import Imputations
from ..imputation.imputer import Imputer
from ..imputation.listing import Listing, decide
from ..imputation.listing_notes import describe_follow_up
from ..imputation.model import FollowUpModel, Posterior, Sampling
from ..imputation.outcomes import Intensity
from ..imputation.strategies import CR, J2R, MAR, Strategy
from ..kernels.imputation import Move
from ..kernels.negative_binomial import Fit, Parameters
from ..kernels.unseen_counts import Leavers, unseen_counts
from ..models.formula.matrix import model_matrix
from ..models.model import Model
from ..models.normal.design import ORDER_DECIMALS, canonical_rotation
from ..models.samplers import diagnostics, metropolis
from ..names import register
from ..results.chains import Chains
from ..runtime.padding import bucket, pad
from ..text.literature import KEENE
from ..text.notes import Note, combined
from . import posterior
from .regression import Regression
from .trial import Counts

MODEL = "the imputation model"
NONE_IMPUTED = "no event is imputed at such a level, under any delta"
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

    def __call__(
        self, parameters: Parameters, key_data: jax.Array, move: Move
    ) -> Float[jax.Array, "imputations cells"]:
        return unseen_counts(self.leavers, parameters, key_data, move.sum((0, 1)).T)

    @property
    def linear(self) -> bool:
        return False


class CountDesign(NamedTuple):
    regression: Regression
    model: Model
    order: Int[np.ndarray, " N"]

    @property
    def trial(self) -> Counts:
        return self.regression.trial


class CountEstimate(NamedTuple):
    design: CountDesign
    fit: Fit


def _left_out(listing: Listing) -> Bool[np.ndarray, " N"]:
    """Return the subjects whose time off treatment is not fitted."""
    return (as_counts(listing.trial).time_off > 0) & ~listing.following(MAR)


def _canonical(regression: Regression, estimate: Fit, model: Model) -> CountDesign:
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
    arm_group = np.argsort(np.argsort(first_appearance)) if model.by_arm else regression.arm_group
    rotated = dataclasses.replace(regression, transform=regression.transform @ rotation, arm_group=arm_group)
    return CountDesign(regression=rotated, model=model, order=order)


@register("gamma_poisson")
class GammaPoisson(FollowUpModel[CountDesign, CountEstimate]):
    """The model of Keene, Roger, Hartley and Kenward (2014). docs/counts.md specifies it."""

    fits: ClassVar[Note] = Note("maximum likelihood fits", "maximum likelihood")
    advice: ClassVar[str] = (
        "An arm or a covariate's level has too few subjects with events. Merge levels, or use Bayes."
    )
    strategies: ClassVar[Mapping[type[Strategy], str]] = {
        MAR: "",
        J2R: "Under J2R, a subject has their own arm's event rate on treatment, and the reference arm's afterwards.",
        CR: "Under CR, a subject has the event rate of the reference arm both on treatment and afterwards.",
    }

    def outcome(self, trial: Trial) -> Count:
        return Count(trial.roles.outcome)

    def _regression(self, listing: Listing, model: Model) -> Regression:
        trial = as_counts(listing.trial)
        self.check(listing, model)
        left_out = _left_out(listing)
        count = trial.count - left_out * trial.count_off
        time = trial.time - left_out * trial.time_off
        return Regression.of(trial, model_matrix(trial, self.formula(trial, model)), count, time, MODEL)

    def design(self, listing: Listing, model: Model) -> CountDesign:
        regression = self._regression(listing, model)
        regression.check_estimable(MODEL)
        regression.separable.warn(MODEL, regression.apart, effect=NONE_IMPUTED)
        if not regression.matrix.uses("arm"):
            warn(
                f"The imputation model lacks {show(listing.trial.roles.arm)}, so it imputes one rate in every arm "
                "under any strategy. Add it to the model that you fit."
            )
        # The order needs the estimate, which sets it.
        return CountDesign(regression=regression, model=model, order=np.arange(len(regression.count)))

    def size(self, design: CountDesign) -> int:
        return len(design.regression.transform) + len(design.trial.arms)

    def estimate(self, design: CountDesign) -> CountEstimate:
        design = _canonical(design.regression, design.regression.estimate(MODEL), design.model)
        return CountEstimate(design, design.regression.estimate(MODEL))

    def describe(self, estimate: CountEstimate, listing: Listing) -> Note:
        regression, model, _ = estimate.design
        trial = regression.trial
        k = estimate.fit.parameters.dispersion
        dispersions = ", ".join(f"{name} {k[group]:.4g}" for name, group in _dispersions(regression).items())
        note = Note(
            f"negative binomial, log rate ~ {model.mean or trial.roles.arm}; by maximum likelihood, {dispersions} "
            "(k = 1 / theta)",
            "The number of events in the unobserved part of the planned follow-up was imputed, given the subject's "
            f"observed events, from a negative binomial model ({KEENE}) with terms for "
            f"{regression.matrix.term_words(trial)}, and a dispersion "
            f"{'for each arm' if model.by_arm else 'common to all arms'}.",
            cites=[KEENE],
        )
        left_out = _left_out(listing).sum()
        unfitted = f"the time off treatment of {left_out:,} subjects is analysed but not fitted" if left_out else ""
        apart = regression.separable.describe(regression.apart, effect=NONE_IMPUTED)
        return combined(regression.matrix.described(note), unfitted, apart)

    def refit(self, estimate: CountEstimate, weights: np.ndarray) -> tuple[Parameters, np.ndarray]:
        return estimate.design.regression.refit(estimate.fit.parameters, weights)

    def posterior(self, estimate: CountEstimate, sampling: Sampling, seed: int) -> Posterior:
        regression = estimate.design.regression
        run = posterior.sample(regression, estimate.fit, sampling.m, seed)
        length, chains, width = run.points.shape
        drawn = posterior.parameters_at(regression, run.points.reshape(-1, width))
        drawn = regression.at_limit(drawn, regression.apart)
        dispersions = _dispersions(regression)
        values = np.hstack([drawn.coef @ regression.transform.T, drawn.dispersion[:, list(dispersions.values())]])
        by_chain = diagnostics.examined(values.reshape(length, chains, -1))
        return Posterior(
            parameters=jax.tree.map(lambda part: part[: sampling.m], drawn),
            chains=Chains(number=chains, families=chains),
            sampler=Note(f"{chains} Metropolis-Hastings chains {run.describe()}", metropolis.PROSE),
            prior=Note(
                "with a flat prior on the coefficients and a uniform one on k / (1 + k)",
                "with a flat prior for the coefficients and a uniform prior for k/(1 + k), where k is the dispersion",
            ),
            diagnostics=diagnostics.diagnose([*regression.matrix.names, *dispersions], by_chain, sampling.m),
        )

    def imputer(self, draws: Draws, listing: Listing, seed: int) -> Imputations:
        trial = as_counts(draws.trial)
        self.check(listing, draws.model)
        changed = _left_out(listing) != _left_out(decide(trial, draws.strategy))
        if changed.any():
            raise SpecificationError(
                f"This strategy changes whether the time off treatment of subject {trial.named(changed)} is fitted, "
                "which it is under MAR alone. Call fit() again with it."
            )
        regression, _, order = draws.design
        rows = order[trial.imputable[order, 0]]
        after = np.where(listing.following(MAR), trial.arm, listing.reference)[rows]
        before = np.where(listing.following(CR), listing.reference, trial.arm)[rows]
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
            assumptions={"Assumption": describe_follow_up(listing, self.strategies)},
            decided=listing,
        )

    def store(self, draws: Draws) -> Stored:
        regression, _, order = draws.design
        design = {"transform": regression.transform, "arm_group": regression.arm_group, "order": order}
        return Stored(method=draws.method, design=design, parameters=draws.parameters._asdict())

    def restore(self, listing: Listing, model: Model, stored: Stored) -> tuple[CountDesign, Parameters]:
        parameters = Parameters(**stored.parameters)
        check_undamaged(*parameters, stored.design["transform"])
        regression = dataclasses.replace(
            self._regression(listing, model), transform=stored.design["transform"], arm_group=stored.design["arm_group"]
        )
        return CountDesign(regression=regression, model=model, order=stored.design["order"]), parameters


def _dispersions(regression: Regression) -> dict[str, int]:
    """Map each dispersion's name to its position."""
    if regression.groups == 1:
        return {"dispersion": 0}
    return {f"dispersion in arm {show(arm)}": group for arm, group in zip(regression.trial.arms, regression.arm_group)}
