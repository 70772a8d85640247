"""A negative binomial regression of a trial's counts: its arrays, what can be known to fail, and its estimates."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ..errors import DataError, FitError, show, show_all
from ..kernels import negative_binomial as kernel
from ..kernels.negative_binomial import Fit, Parameters, Subjects
from ..models.formula.matrix import ModelMatrix
from ..models.formula.separation import Separable, separable
from ..runtime.compiling import compiled
from ..runtime.padding import bucket, pad
from ..runtime.placement import fetch, place
from ..runtime.threads import one_import_at_a_time
from .trial import Counts

ADVICE = "Merge covariate levels that have few events, or use fewer terms."
FIRST_DISPERSION = 0.5  # where a search starts
NEGLIGIBLE = 1e-7  # beside columns whose mean square is one
NO_RATE = -60.0  # stands for a log rate of minus infinity: no event is ever drawn at it
WORKING_ARRAYS = 16  # of one number for each subject, in a fit

fit_counts = compiled(kernel.fit)


@compiled
def refit_counts(
    shared: tuple[Subjects, Float[jax.Array, " N"], Parameters], weights: jax.Array
) -> tuple[Parameters, Bool[jax.Array, " B"]]:
    """Return each resample's estimate, searched for from the whole sample's, and whether it is sound."""
    subjects, y, start = shared
    fit = kernel.fit(subjects, jnp.broadcast_to(y, weights.shape), weights.astype(y.dtype), start, jnp.asarray(False))
    return fit.parameters, jnp.asarray(fit.sound)


@dataclass(frozen=True, eq=False, kw_only=True)
class Regression:
    """Subject i's log rate is rows()[i] @ coef. The formula's coefficients are transform @ coef.

    Attributes:
        trial: The trial.
        matrix: The formula's columns.
        transform: What makes those columns orthogonal, with a mean square of one.
        count: The events that are fitted, for each subject.
        time: The time in which they happened. A subject who has none is not fitted.
        arm_group: Which dispersion each arm has.
    """

    trial: Counts
    matrix: ModelMatrix
    transform: Float[np.ndarray, "P P"]
    count: Float[np.ndarray, " N"]
    time: Float[np.ndarray, " N"]
    arm_group: Int[np.ndarray, " A"]

    @classmethod
    def of(cls, trial: Counts, matrix: ModelMatrix, count: np.ndarray, time: np.ndarray, what: str) -> "Regression":
        """Build the regression with one dispersion. `what` names the model in a message."""
        matrix.require(trial, np.ones(trial.y.shape, bool))
        _check_arms(trial, count, time)
        rows = matrix.at(0)[time > 0]
        transform = np.linalg.inv(matrix.triangular(rows, what))
        # A second factorisation restores the orthogonality that covariates far from zero cost.
        transform = transform @ np.linalg.inv(np.linalg.qr(rows @ transform, mode="r")) * np.sqrt(len(rows))
        shared = np.zeros(len(trial.arms), int)
        return cls(trial=trial, matrix=matrix, transform=transform, count=count, time=time, arm_group=shared)

    @property
    def groups(self) -> int:
        return int(self.arm_group.max()) + 1

    @property
    def padded(self) -> int:
        return bucket(len(self.count))

    @property
    def workspace(self) -> int:
        """An estimate of one fit's working memory."""
        width = len(self.transform)
        weighted_rows = width if width > kernel.NARROW else 0
        return self.padded * (WORKING_ARRAYS + weighted_rows) + 8 * width**2

    def rows(self, arm: int | None = None) -> Float[np.ndarray, "N P"]:
        """Return the subjects' rows. With `arm`, every subject is taken to be in that arm."""
        return self.matrix.at(0, arm) @ self.transform

    def in_each_arm(self) -> Float[np.ndarray, "A N P"]:
        """Return the rows whose average over the subjects gives each arm's log rate."""
        return np.stack([self.rows(arm) for arm in range(len(self.trial.arms))])

    @functools.cached_property
    def separable(self) -> Separable:
        return separable(self.matrix, self.in_each_arm())

    @property
    def apart(self) -> Bool[np.ndarray, " C"]:
        """Which of the covariates' levels have no event."""
        return self.separable.without(self.count)

    def at_limit(self, parameters: Parameters, apart: Bool[np.ndarray, "*B C"]) -> Parameters:
        """Give the levels that are apart a rate of zero, which a fit leaves undetermined."""
        return parameters._replace(coef=parameters.coef + NO_RATE * apart @ self.separable.indicator)

    def subjects(self) -> Subjects:
        followed = self.time > 0
        member = np.eye(self.groups)[self.arm_group[self.trial.arm]]
        return Subjects(
            x=pad(self.rows() * followed[:, None], self.padded),
            log_time=pad(np.log(np.where(followed, self.time, 1)), self.padded),
            member=pad(member * followed[:, None], self.padded),
            levels=self.separable.levels(self.padded),
        )

    def crude(self) -> Parameters:
        """Return one rate for everyone."""
        log_rate = np.log(self.count.sum() / self.time.sum())
        coef = log_rate * self.rows()[self.time > 0].mean(0)
        return Parameters(coef=coef, dispersion=np.full(self.groups, FIRST_DISPERSION))

    def check_estimable(self, what: str) -> None:
        """Refuse a model that can take some subjects' rate to zero, unless they are a level that can be set apart.

        That is so if some change d in the coefficients has x'd = 0 wherever there are events, and x'd <= 0 elsewhere.
        """
        rows = self.rows()
        fitted = (self.time > 0) & ~self.separable.subjects(self.apart)
        sizes, directions = np.linalg.eigh(rows[fitted].T @ rows[fitted])
        between_arms = np.diff(self.in_each_arm(), axis=0)
        if np.abs(between_arms @ directions[:, sizes < NEGLIGIBLE]).max(initial=0) > np.sqrt(NEGLIGIBLE):
            fitted = self.time > 0  # the arms' effects depend on those levels, so they cannot be set apart
        with_events = rows[self.count > 0]
        sizes, directions = np.linalg.eigh(with_events.T @ with_events)
        free = directions[:, sizes < NEGLIGIBLE]
        if not free.size:
            return
        with one_import_at_a_time:
            from scipy.optimize import linprog

        eventless = (self.count == 0) & fitted
        if not eventless.any():
            return
        change = rows[eventless] @ free
        lowest = linprog(change.sum(0), A_ub=change, b_ub=np.full(len(change), NEGLIGIBLE), bounds=(-1, 1))
        falls = np.zeros(len(rows), bool)
        falls[eventless] = change @ lowest.x < -np.sqrt(NEGLIGIBLE)
        if falls.any():
            effect = np.abs(self.transform @ free @ lowest.x) * self.matrix.at(0).std(0)
            terms = [name for name, size in zip(self.matrix.names, effect) if size > np.sqrt(NEGLIGIBLE)]
            raise FitError(
                f"In {what}, {show_all(terms)} sets apart subject {self.trial.named(falls)}, who had no event, so "
                f"their log rate has no finite estimate. {ADVICE}"
            )

    def search(self, start: Parameters) -> Fit:
        """Return the fit to `count`, which may not be sound. It has no batch axis."""
        placement = place(exact=True, single=True)
        arguments = placement.share((self.subjects(), pad(self.count, self.padded)[None], None, start, np.array(False)))
        return jax.tree.map(lambda part: part[0], fetch(placement.run(fit_counts, *arguments)))

    def estimate(self, what: str) -> Fit:
        """Find the maximum likelihood fit."""
        fit = self.search(self.crude())
        if fit.sound:  # again from there, so that the information is that of the estimate itself
            fit = self.search(fit.parameters)
        if not fit.sound:
            raise FitError(f"The negative binomial fit of {what} did not converge. {ADVICE}")
        return fit

    def refit(self, start: Parameters, weights: np.ndarray) -> tuple[Parameters, Bool[np.ndarray, " B"]]:
        """Return the estimate from each resample, which is a weight for each subject, and whether it is sound."""
        placement = place(exact=True)
        size = placement.chunk(self.workspace, total=len(weights))
        padded = np.pad(weights, ((0, 0), (0, self.padded - len(self.count))))
        shared = (self.subjects(), pad(self.count, self.padded), start)
        parameters, sound = placement.map(refit_counts, shared, padded, size, "Refitting")
        apart = self.separable.without(weights * self.count)
        # A resample that has nobody at a level says nothing of its rate.
        absent = self.separable.without(weights * self.time) & ~self.apart
        return self.at_limit(parameters, apart), np.asarray(sound) & ~absent.any(1)


def _check_arms(trial: Counts, count: np.ndarray, time: np.ndarray) -> None:
    for position, arm in enumerate(trial.arms):
        own = trial.arm == position
        when = " on treatment" if trial.time[own].sum() > time[own].sum() else ""
        if not time[own].any():
            raise DataError(f"Arm {show(arm)} has no follow-up{when}, so its rate cannot be estimated. Remove the arm.")
        if not count[own].any():
            raise DataError(
                f"Arm {show(arm)} has no event{when}, so its log rate has no finite estimate. Remove the arm with "
                "where=, or compare the arms by an exact method."
            )
