"""The whole analysis of one simulated trial as a pure function: the default model and ANCOVA, by any method.

Simulated trials have no intermittent gaps, so REML and the posterior have closed forms, a regression for each visit.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..imputation.strategies import MAR, Strategy
from ..kernels import factored
from ..kernels.conditional import draw_tails
from ..kernels.linalg import cholesky, covariance_of, inverse_root, solve
from ..kernels.random import as_key, chi_square, normal
from ..runtime.compiling import compiled
from .scenario import Values, subjects_of

RESAMPLES = ("jackknife", "bootstrap")
CONTRASTS = slice(1, -1)  # the design's columns are the intercept, the arms after the reference, and the baseline


class TrialData(NamedTuple):
    """One trial on a standard scale, or several along a first axis."""

    bits: Values  # of its random key
    baseline: Values
    y: Values  # by subject and visit; zero where unseen
    event: Values  # the index of the first visit affected
    seen: Values


class BatchedAnalysis(eqx.Module):
    """`kind` is "weak", "jeffreys" or "sequential" for a posterior, and "jackknife" or "bootstrap" for resamples."""

    strategy: Strategy
    arm: Values  # by subject, in the order of the arms
    reference: np.int32 | Array  # the arm that the strategy borrows from
    donor: Values  # by subject: 1 if the imputation model is fitted to them
    times: Values  # the baseline's first
    carried_shifts: Values  # by arm, event and visit: deltas that later visits regress on
    added_shifts: Values  # likewise: those added after imputation
    kind: str
    arms: int
    size: int  # of the batch of parameters
    repeats: int  # imputations from each set of parameters
    random: bool  # False for conditional means
    weighted: bool  # whether the ANCOVA is of the resample

    def __call__(self, trial: TrialData) -> tuple[Array, Array]:
        """Return each arm's contrast and its variance, in every completed data set of one trial."""
        resample_key, parameter_key, noise_key = jax.random.split(as_key(jnp.asarray(trial.bits)), 3)
        x = self.design(self.arm, trial)
        before_event = jnp.arange(trial.y.shape[1]) < trial.event[:, None]
        usable = trial.seen if type(self.strategy) is MAR else before_event
        fitted = jnp.asarray(usable * self.donor[:, None])
        weights = self.weights(resample_key) if self.kind in RESAMPLES else None
        regressions = self.regressions(parameter_key, jnp.hstack([x, trial.y]), fitted, weights)
        last = self.last_visit(noise_key, trial, x, regressions)
        if self.weighted:
            assert weights is not None
            return _weighted_ancova(x, last, jnp.repeat(weights, self.repeats, axis=0))
        return _ancova(x, last)

    def design(self, arm: Values, trial: TrialData) -> Array:
        treated = jax.nn.one_hot(arm, self.arms)[:, 1:]
        return jnp.column_stack([jnp.ones(len(arm)), treated, trial.baseline])

    def weights(self, key: Array) -> Array:
        """Return how often each subject is in each resample. For conditional means, the first is the trial itself."""
        count = len(self.arm)
        if self.kind == "jackknife":
            return 1 - jnp.eye(count + 1, count, k=-1)
        sizes = jnp.bincount(self.arm, length=self.arms)
        first_of_arm = jnp.cumsum(sizes) - sizes
        within_arm = jax.random.randint(key, (self.size, count), 0, sizes[self.arm], "int32")
        picked = first_of_arm[self.arm] + within_arm
        weights = jax.vmap(lambda row: jnp.zeros(count).at[row].add(1))(picked)
        return weights if self.random else weights.at[0].set(1)

    def regressions(self, key: Array, rows: Array, fitted: Array, weights: Array | None) -> Array:
        """Return each visit's regression, by REML in each resample or from the posterior. NaN with too few subjects.

        `rows` holds the design and then the outcomes, and `fitted` says which visits of each subject are used.
        """
        count, width = rows.shape
        visits = fitted.shape[1]
        counted = jnp.ones((1, count)) if weights is None else weights
        # An arm with no donors has no coefficient.
        estimable = jnp.abs(rows[:, :-visits]).T @ self.donor > 0
        residual_df = counted @ fitted - estimable.sum()
        lower = factored.factors(rows, fitted, counted, jnp.zeros(()))
        fits = jax.vmap(factored.regressions, (0, None, 0))(lower, jnp.zeros((visits, width)), residual_df)
        if weights is None:
            if self.kind == "weak":  # its scale matrix is the REML estimate
                scale = jnp.pad(covariance_of(fits[0, :, -visits:]), (width - visits, 0))
                lower = factored.factors(rows, fitted, counted, scale)
            fits = jnp.asarray(self.posterior(key, lower[0], residual_df[0], estimable))

        # Every visit needs more subjects than its regression has terms, and some in each arm.
        terms = width - visits + jnp.arange(visits)
        in_arm = jnp.einsum("bn,nj,na->bja", counted, fitted, jax.nn.one_hot(self.arm, self.arms))
        enough = jnp.all((counted > 0) @ fitted > terms, axis=1)
        enough &= jnp.all((in_arm > 0) | ~estimable[: self.arms], axis=(1, 2))
        return jnp.where(enough[:, None, None], fits, jnp.nan)

    def posterior(self, key: Array, lower: Array, residual_df: Array, estimable: Array) -> Values:
        """Draw the regressions, from the Cholesky factors of each visit's cross-products."""
        visits = len(residual_df)
        drawn = jnp.concatenate([estimable, jnp.ones(visits, bool)])
        key_data = jax.random.key_data(key)
        noise = normal(key_data, self.size * visits * len(drawn), lower.dtype).reshape(self.size, visits, len(drawn))
        df = factored.posterior_df(self.kind, residual_df, visits)
        chi2 = chi_square(key_data, jnp.broadcast_to(df, (self.size, visits)))
        return jax.vmap(factored.regressions, (None, 0, 0))(lower, noise * drawn, chi2)

    def means(self, trial: TrialData, x: Array, coefficients: Values) -> Array:
        """Return the strategy's mean, by visit, subject and imputation."""
        as_reference = self.design(jnp.full(len(x), self.reference), trial)

        def mean_at(coef: Values) -> Array:
            subjects = subjects_of(x @ coef, as_reference @ coef, trial.event, trial.baseline, self.times)
            return jnp.asarray(self.strategy.mean(subjects)).T

        # A built-in strategy is linear in the coefficients, so its mean comes from its mean at each unit vector.
        constant = mean_at(0 * coefficients[0])[..., None]
        units = jnp.eye(coefficients[0].size).reshape(-1, *coefficients.shape[1:])
        slopes = jax.vmap(mean_at, in_axes=0, out_axes=2)(units) - constant
        return constant + slopes @ coefficients.reshape(len(coefficients), -1).T

    def last_visit(self, key: Array, trial: TrialData, x: Array, regressions: Array) -> Array:
        """Return the completed outcomes at the last visit, by imputation and subject."""
        y = trial.y
        seen = jnp.asarray(trial.seen)
        coefficients, roots = jax.vmap(factored.marginal)(regressions.repeat(self.repeats, axis=0))
        mean = self.means(trial, x, coefficients)
        noise: Values = jnp.zeros((y.shape[1], 1, 1))
        if self.random:
            key_data = jax.random.key_data(jax.random.split(key, len(coefficients)))
            noise = normal(key_data, y.size, y.dtype).reshape(mean.shape)
        carried = self.carried_shifts[self.arm, trial.event].T[..., None]
        added = self.added_shifts[self.arm, trial.event].T[..., None]

        def impute(visit: int | Array, centre: Values, sd: Values) -> Values:
            return centre + sd * noise[visit] + carried[visit]

        residual = seen.T[..., None] * (y.T[..., None] - mean)
        draws_last = roots.transpose(1, 2, 0)[:, :, None]
        completed = draw_tails(draws_last, None, ~seen.T, residual, impute)
        return jnp.where(seen[:, -1], y[:, -1], (mean + completed + added)[-1].T)


def _ancova(x: Array, y: Array) -> tuple[Array, Array]:
    """Compute b = (X'X)^-1 X'y for each row of y, and the diagonal of s^2 (X'X)^-1."""
    count, terms = x.shape
    root = inverse_root(x.T @ x)
    coefficients = y @ x @ root.T @ root
    residual_variance = jnp.sum((y - coefficients @ x.T) ** 2, axis=1) / (count - terms)
    return coefficients[:, CONTRASTS], residual_variance[:, None] * jnp.sum(root**2, axis=0)[CONTRASTS]


def _weighted_ancova(x: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """Compute b = (X'WX)^-1 X'Wy for each row of y and the weights.

    Resampling gives the variance, so this one is zero.
    """
    products = jnp.tensordot(weights, x[:, :, None] * x[:, None], axes=1)
    contrasts = solve(cholesky(products), (weights * y) @ x)[:, CONTRASTS]
    return jnp.asarray(contrasts), jnp.zeros_like(contrasts)


@compiled
def simulate_chunk(analysis: BatchedAnalysis, trials: TrialData) -> tuple[Array, Array]:
    return jax.vmap(analysis)(trials)
