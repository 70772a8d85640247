"""The posterior of a negative binomial regression.

The prior is flat on the coefficients, and uniform on k / (1 + k) for each dispersion k. A point is the coefficients
and then the cube roots of the dispersions, whose posterior is nearly normal even beside the Poisson.
"""

import functools

import numpy as np
from jaxtyping import Float

from ..errors import FitError
from ..kernels import negative_binomial as kernel
from ..kernels.negative_binomial import Fit, Parameters
from ..models.samplers import metropolis
from ..models.samplers.proposal import Points, Proposal
from ..runtime.compiling import compiled
from ..runtime.padding import pad
from ..runtime.placement import place
from ..runtime.seeds import generator
from .regression import ADVICE, Regression

BATCH = 1024  # points; every batch is padded to one size, so that one program serves

log_likelihood = compiled(kernel.log_likelihood)


def parameters_at(regression: Regression, points: Points) -> Parameters:
    coef, roots = np.split(points, [len(regression.transform)], axis=1)
    return Parameters(coef=coef, dispersion=np.abs(roots) ** 3)


def log_density(regression: Regression, points: Points) -> Float[np.ndarray, " n"]:
    """Evaluate the log posterior, less a constant."""
    placement = place(exact=True)
    shared = (regression.subjects(), pad(regression.count, regression.padded))
    size = placement.chunk(regression.workspace, total=BATCH)
    loglik = placement.map(log_likelihood, shared, parameters_at(regression, points), size, "Sampling")
    roots = points[:, -regression.groups :]
    # The prior 1 / (1 + k)^2, times dk / d root.
    log_prior = 2 * np.log(np.abs(roots) / (1 + np.abs(roots) ** 3)).sum(1)
    return np.where((roots > 0).all(1) & np.isfinite(loglik), loglik + log_prior, -np.inf)


def _first_proposal(regression: Regression, estimate: Fit) -> Proposal:
    """Centre a proposal on the estimate, with each dispersion kept a standard error away from zero."""
    k = np.asarray(estimate.parameters.dispersion)
    subjects = regression.subjects()
    mu = np.exp(subjects.x @ estimate.parameters.coef + subjects.log_time)
    mu[np.flatnonzero(regression.separable.subjects(regression.apart))] = 0
    # The expected information at k = 0 is sum mu^2 / 2, and this form serves roughly beyond it.
    error = np.sqrt(2 / ((mu[:, None] / (1 + k * mu[:, None])) ** 2 * subjects.member).sum(0))
    root = np.cbrt(np.maximum(k, error))
    spread = np.diag(np.r_[np.zeros(len(regression.transform)), (error / (3 * root**2)) ** 2])
    spread[: -len(k), : -len(k)] = estimate.covariance
    return Proposal(centre=np.r_[estimate.parameters.coef, root], root=np.linalg.cholesky(spread))


def sample(regression: Regression, estimate: Fit, m: int, seed: int) -> metropolis.Run:
    """Draw at least m points."""
    run = metropolis.run_chains(
        functools.partial(log_density, regression),
        _first_proposal(regression, estimate),
        metropolis.chain_length(m, metropolis.CHAINS),
        metropolis.CHAINS,
        generator(seed, "posterior"),
        insist=True,
    )
    if run is None:
        raise FitError(f"The posterior of the imputation model could not be sampled. {ADVICE}")
    return run
