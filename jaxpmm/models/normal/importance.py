"""Weighted draws of an unstructured covariance from its marginal posterior, and the coefficients given each.

A point is the lower triangle of U = chol(S)^-1 for each covariance. The posterior is nearly normal in it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...errors import FitError
from ...kernels.arrays import Array
from ...kernels.likelihood import Sample, profile, totals
from ...kernels.linalg import cholesky, covariance_of
from ...runtime.compiling import compiled
from ...runtime.padding import classes, pad
from ...runtime.placement import place
from ...runtime.seeds import generator
from ...text.notes import Note
from .design import Design
from .gibbs import inverse_wishart
from .reml import LikelihoodFit

PAIRS = 128  # of antithetic draws
LEAST_EFFECTIVE_SHARE = 0.7  # of the draws; below it the weights are too uneven to trust
# With fewer degrees of freedom at some visit, the samples whose weights are even are those that missed the large
# variances. To keep only those would make the standard error too small.
FEWEST_DF = 20
MOST_PARAMETERS = 300  # of all the covariances; the weights are uneven long before this
NEWTON_STEPS = 4


class Integrated(NamedTuple):
    """Draws of the covariance, and the normal distribution of the coefficients given each."""

    coef: Float[Array, "draws P"]  # its mean
    root: Float[Array, "draws G J J"]  # U
    spread: Float[Array, "draws P P"]  # L, where L L' is its covariance
    weight: Float[Array, " draws"]  # with a mean of one

    @property
    def effective_share(self) -> float:
        """The effective sample size, as a share of the draws."""
        return float(1 / np.mean(np.square(self.weight)))


@compiled
def regress_given(
    shared: tuple[Sample, Float[jax.Array, " N"]], roots: Float[jax.Array, "B G J J"]
) -> tuple[Array, Array, Array]:
    """Compute the coefficients' mean and spread given each covariance, and REML's deviance there."""
    sample, present = shared
    sums = totals(sample, present)

    def one(root: jax.Array) -> tuple[Array, Array, Array]:
        fit = profile(sample, sums, covariance_of(root), jnp.ones((), root.dtype))
        return fit.coef, cholesky(fit.vcov), fit.deviance

    return jax.vmap(one)(roots)


def _regress(design: Design, roots: Float[np.ndarray, "B G J J"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    sample = design.sample()
    features, visits, terms = sample.basis.shape
    placement = place(exact=True)
    floats = (
        4 * len(sample.observed) * visits**2 + 2 * (features * visits) ** 2 + 4 * terms * (terms + features * visits)
    )
    size = placement.chunk(floats, most=2 * PAIRS, total=len(roots))
    shared = (sample, pad(np.ones(len(design.rows)), len(sample.rows)))
    coef, spread, deviance = placement.map(regress_given, shared, roots, size, "Integrating")
    return np.asarray(coef), np.asarray(spread), np.asarray(deviance)


def given(design: Design, roots: Float[np.ndarray, "B G J J"], weight: Float[np.ndarray, " B"]) -> Integrated:
    """Complete some draws of the covariance with the distribution of the coefficients."""
    coef, spread, _ = _regress(design, roots)
    if not (np.isfinite(coef).all() and np.isfinite(spread).all()):
        raise FitError("A draw of the covariance is singular. Use a simpler covariance, or prior='weak'.")
    return Integrated(coef=coef, root=roots, spread=spread, weight=weight)


def _curvature(estimate: LikelihoodFit, group: int) -> Float[np.ndarray, "q q"]:
    """Approximate the negative Hessian of the restricted log-likelihood in one U, at the estimate.

    It is half the sum over patterns of tr((2 V R V - n V) S_a V S_b), for the pattern's precision V and residual
    cross-product R. Each count n is reduced by the share of the outcomes that the coefficients use up.
    """
    design = estimate.design
    covariance = np.asarray(estimate.fit.covariance[group])
    visits = len(covariance)
    members = design.group == group
    fitted = design.fitted[members]
    residual = fitted * (
        design.rows[members, -visits:] - design.own_features[members] @ (design.basis @ estimate.fit.coef)
    )
    first, pattern = classes(np.zeros(len(fitted), int), fitted)
    seen = fitted[first, :, None] & fitted[first, None, :]
    precision = seen * np.linalg.inv(np.where(seen, covariance, np.eye(visits)))
    whitened = np.einsum("nab,nb->na", precision[pattern], residual)
    scatter = np.zeros(precision.shape)
    np.add.at(scatter, pattern, whitened[:, :, None] * whitened[:, None, :])
    counts = np.bincount(pattern) * (1 - len(design.ols) / design.fitted.sum())
    pairs = np.tensordot(2 * scatter - counts[:, None, None] * precision, precision, (0, 0))

    # A change in U[r, c] changes S by -(L[:, r] S[c, :] + its transpose), where L = chol(S).
    rows, columns = np.tril_indices(visits)
    half = np.linalg.cholesky(covariance)[:, None, rows] * covariance[:, columns]
    slopes = half + half.swapaxes(0, 1)
    return np.tensordot(np.tensordot(pairs, slopes, ((1, 2), (0, 1))), slopes, ((1, 0), (0, 1))) / 2


class Prior(NamedTuple):
    """The inverse Wishart prior, as a density of U: prod_j U_jj^power_j exp(-tr(U scale U') / 2)."""

    power: Float[np.ndarray, " J"]
    scale: Float[np.ndarray, "G J J"]

    @classmethod
    def of(cls, estimate: LikelihoodFit, name: str) -> "Prior":
        df, scale = inverse_wishart(estimate, name)
        visits = scale.shape[1]
        return cls(power=df - visits + np.arange(visits, dtype=float), scale=scale)

    def log_density(self, roots: Float[np.ndarray, "B G J J"]) -> Float[np.ndarray, " B"]:
        of_diagonal = np.log(np.diagonal(roots, axis1=2, axis2=3)) @ self.power
        return of_diagonal.sum(1) - np.sum((roots @ self.scale) * roots, (1, 2, 3)) / 2


def _laplace(estimate: LikelihoodFit, prior: Prior, group: int) -> tuple[np.ndarray, np.ndarray]:
    """Find one U's posterior mode and the Cholesky factor of its precision, with the likelihood taken as quadratic."""
    rows, columns = np.tril_indices(len(prior.power))
    at_reml = np.asarray(estimate.parameters.root)[0, group][rows, columns]
    likelihood = _curvature(estimate, group)
    of_scale = (rows[:, None] == rows) * prior.scale[group][np.ix_(columns, columns)]
    power = np.where(rows == columns, prior.power[rows], 0)
    mode = at_reml
    for _ in range(NEWTON_STEPS):
        diagonal = np.where(rows == columns, mode, 1)
        precision = likelihood + of_scale + np.diag(power / diagonal**2)
        mode = mode + np.linalg.solve(precision, likelihood @ (at_reml - mode) - of_scale @ mode + power / diagonal)
    return mode, np.linalg.cholesky(precision)


def _fewest_df(design: Design) -> float:
    """Count the residual degrees of freedom of each visit's regression on those before it, and return the fewest."""
    visits = len(design.visits)
    seen = np.array([design.fitted[design.group == group].sum(0) for group in range(design.groups)])
    return float(np.min(seen - np.arange(visits)) - len(design.ols) / visits)


def sample(estimate: LikelihoodFit, prior_name: str, seed: int) -> Integrated | None:
    """Draw from the Laplace approximation, and weight by the posterior. It is None where the weights are too uneven.

    Draw i and draw i + PAIRS are an antithetic pair.
    """
    design = estimate.design
    rows, columns = np.tril_indices(len(design.visits))
    if design.groups * len(rows) > MOST_PARAMETERS or _fewest_df(design) < FEWEST_DF:
        return None
    prior = Prior.of(estimate, prior_name)
    noise = generator(seed, "posterior").standard_normal((PAIRS, design.groups, len(rows)))
    noise = np.concatenate([noise, -noise])
    roots = np.zeros((len(noise), *prior.scale.shape))
    for group in range(design.groups):
        try:
            mode, lower = _laplace(estimate, prior, group)
        except np.linalg.LinAlgError:  # the posterior is far from normal
            return None
        roots[:, group, rows, columns] = mode + noise[:, group] @ np.linalg.inv(lower)

    is_valid = (np.diagonal(roots, axis1=2, axis2=3) > 0).all((1, 2))
    roots[~is_valid] = estimate.parameters.root  # which stands in, with no weight
    coef, spread, deviance = _regress(design, roots)
    log_weight = prior.log_density(roots) - deviance / 2 + np.sum(noise**2, (1, 2)) / 2
    if not (is_valid.any() and np.isfinite(log_weight).all() and np.isfinite(spread).all()):
        return None
    weight = np.exp(np.where(is_valid, log_weight - log_weight[is_valid].max(), -np.inf))
    drawn = Integrated(coef=coef, root=roots, spread=spread, weight=weight / weight.mean())
    return drawn if drawn.effective_share >= LEAST_EFFECTIVE_SHARE else None


def describe(drawn: Integrated) -> Note:
    count = len(drawn.weight)
    share = f"{100 * drawn.effective_share:.0f}%"
    return Note(
        f"{count} covariances by importance sampling, with an effective sample size of {share}",
        f"obtained by importance sampling ({count} draws in antithetic pairs)",
        remarks=[f"The effective size of the importance sample was {share} of its draws."],
    )
