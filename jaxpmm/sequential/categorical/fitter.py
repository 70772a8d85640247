"""Fitting logistic regressions, and drawing their parameters."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from ...kernels import sequential as kernel
from ...kernels.arrays import Array
from ...kernels.newton import Mode
from ...kernels.sequential import Outcomes, Prior, Regressions
from ..fitting import Coefficients, Fitter
from ..layout import Layout, donor_predictors, select

# The prior SD of a difference in log odds: between any groups, and for an earlier level that few donors had.
WIDE_SD = 5.0
NARROW_SD = 2.5
FEW_DONORS = 5

CONSTANT = 1e-8  # the SD below which a predictor does not vary
ABSENT_LEVEL_WEIGHT = 0.5  # of the pseudo-observations of a level that no donor has, whose log odds must be finite


class LogisticFitter(Fitter):
    regressions: Regressions
    outcomes: Outcomes
    prior: Prior
    start: Float[Array, "T D"]
    ordinal: bool
    at_mode: bool  # whether draws centre on the posterior mode, as in mice and PROC MI, and not on its mean

    @property
    def width(self) -> int:
        return self.start.shape[1]

    @property
    def rows(self) -> int:
        return self.regressions.x.shape[1] + self.prior.y.shape[1]

    def fit(self, gaps: jax.Array) -> Mode:
        return self.centred(gaps, self.mode(gaps, self.start))

    def mode(self, gaps: jax.Array, start: Array, last_step: float = kernel.LAST_STEP) -> Mode:
        """Return each regression's posterior mode, which is NaN if it was not found."""
        y = self.outcomes.filled(gaps)

        def fit_one(regression: Regressions, prior: Prior, start: Array) -> Mode:
            return kernel.fit_logistic(regression, prior, start, y, self.ordinal, last_step)

        mode = jax.vmap(fit_one)(self.regressions, self.prior, start)
        return mode._replace(theta=jnp.where(mode.converged[:, None], mode.theta, jnp.nan))

    def centred(self, gaps: jax.Array, mode: Mode) -> Mode:
        """Return the normal approximation that is drawn from."""
        if self.at_mode:
            return mode
        y = self.outcomes.filled(gaps)

        def mean_of_one(regression: Regressions, prior: Prior, mode: Mode) -> Array:
            return kernel.logistic_mean(regression, prior, mode, y, self.ordinal)

        return mode._replace(theta=jax.vmap(mean_of_one)(self.regressions, self.prior, mode))

    def draw(self, key_data: jax.Array, fitted: Mode) -> Coefficients:
        return Coefficients(coef=jax.vmap(kernel.draw_logistic)(key_data, fitted))


def logistic_fitter(layout: Layout, regressions: Regressions, augment: str, ordinal: bool) -> LogisticFitter:
    levels = layout.level_count
    covariates = regressions.x.shape[2]
    priors = []
    starts = []
    for task, visit in enumerate(regressions.visit.tolist()):
        donors = np.asarray(regressions.donor[task] > 0)
        counts = layout.level_counts(donors, visit)
        predictors = donor_predictors(layout, regressions, task, donors)
        points, outcomes, weights = _pseudo_observations(predictors, counts, augment)
        if augment == "none":
            of_slopes = _padding_precision(predictors)
        else:
            of_slopes = _slope_precision(predictors, covariates)
        precision = _prior_precision(of_slopes, levels, ordinal)
        priors.append(Prior(z=points, y=outcomes, weight=weights, precision=precision))
        starts.append(_start(len(precision), counts, ordinal))

    everyone = np.arange(len(layout.y))
    return LogisticFitter(
        regressions=select(regressions, everyone),
        outcomes=layout.outcomes(everyone),
        prior=jax.tree.map(lambda *leaves: np.stack(leaves), *priors),
        start=np.array(starts),
        ordinal=ordinal,
        at_mode=augment == "equal",
    )


def _start(size: int, counts: np.ndarray, ordinal: bool) -> np.ndarray:
    """Start at zero, except for an ordinal model's cuts: the cumulative log odds with one more donor at each level."""
    start = np.zeros(size)
    if ordinal:
        cumulative = np.cumsum(counts + 1.0)
        at_or_below = cumulative[:-1]
        start[: len(at_or_below)] = np.log(at_or_below / (cumulative[-1] - at_or_below))
    return start


def _pseudo_observations(
    predictors: np.ndarray, counts: np.ndarray, augment: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the predictors, outcomes and weights of White, Daniel and Royston's pseudo-observations.

    Each of the p predictors in turn stands half an SD to either side of its mean, with every level as the outcome, and
    these weigh p + 1 in all.
    """
    levels = len(counts)
    width = predictors.shape[1]
    sd = predictors.std(axis=0, ddof=1)
    either_side = np.vstack([np.diag(sd), -np.diag(sd)]) / 2
    points = (predictors.mean(axis=0) + either_side).repeat(levels, axis=0)
    outcomes = np.tile(np.arange(levels, dtype=float), len(either_side))

    varies = sd > CONSTANT
    by_level = _level_weights(int(varies.sum()) + 1, counts, augment)
    # If nothing varies, the constant's points carry the weight.
    weighted = np.tile(varies if varies.any() else np.arange(width) == 0, 2)
    weights = np.outer(weighted / weighted.sum(), by_level).ravel()
    return points, outcomes, weights


def _level_weights(total: int, counts: np.ndarray, augment: str) -> np.ndarray:
    """Return the pseudo-observations' weight at each level, given how many donors have it."""
    if augment == "none":
        return np.zeros(len(counts))
    if augment == "equal":
        return np.full(len(counts), total / len(counts))
    return np.where(counts > 0, total * counts / max(counts.sum(), 1), ABSENT_LEVEL_WEIGHT)


def _padding_precision(predictors: np.ndarray) -> np.ndarray:
    """Return a precision that is zero, except for the slopes of the columns that pad a regression."""
    is_padding = ~predictors[:, 1:].any(axis=0)
    return np.diag(is_padding.astype(float))


def _slope_precision(predictors: np.ndarray, covariates: int) -> np.ndarray:
    """Return a weak normal prior about zero, since the pseudo-observations say almost nothing of a rare group."""
    x = predictors[:, 1:covariates]
    leverage = np.sum(x**2, axis=1) / len(x)
    is_padding = ~x.any(axis=0)
    of_covariates = (x.T @ (x * leverage[:, None]) + np.diag(is_padding)) / WIDE_SD**2

    donors_with_level = predictors[:, covariates:].sum(axis=0)
    of_history = np.diag(np.where(donors_with_level < FEW_DONORS, NARROW_SD, WIDE_SD) ** -2.0)
    return block_diag(of_covariates, of_history)


def _prior_precision(of_slopes: np.ndarray, levels: int, ordinal: bool) -> np.ndarray:
    """Return the precision of all of a regression's parameters, from that of its slopes."""
    if ordinal:
        # The cuts are free. They do the constant's work, so the prior holds it at zero.
        of_cuts = np.zeros((levels - 1, levels - 1))
        return block_diag(of_cuts, [[1.0]], of_slopes)
    of_one_level = block_diag([[0.0]], of_slopes)
    return np.kron(np.eye(levels - 1), of_one_level)
