"""The posterior of a patterned covariance under a named prior, with the coefficients integrated out."""

import functools

import jax
import numpy as np
from jaxtyping import Float

from ...kernels.arrays import Array
from ...kernels.covariance import Patterned
from ...kernels.gibbs import Parameters
from ...kernels.likelihood import Sample, Totals, totals
from ...kernels.marginal import Marginal, draw_given, log_density
from ...runtime.compiling import compiled
from ...runtime.padding import pad
from ...runtime.placement import place
from ...runtime.seeds import generator
from ...text.notes import Note
from ..samplers import metropolis
from ..samplers.proposal import Points, Proposal
from .absorbed import absorb
from .design import Design
from .reml import LikelihoodFit

# Where no prior is given for the SDs, their logs are normal about the REML estimate with these SDs.
WEAK_LOG_SD = 2.0
FLAT_LOG_SD = 100.0  # stands in for Jeffreys' prior, which is flat in the log
CPU_CHUNK = 256  # the smallest batch, so that a CPU compiles one size


@compiled
def log_densities(marginal: Marginal, points: Float[jax.Array, "B G q"]) -> Float[Array, " B"]:
    return jax.vmap(functools.partial(log_density, marginal))(points)


@compiled
def draws_given(marginal: Marginal, batch: tuple[Float[jax.Array, "B G q"], Float[jax.Array, "B P"]]) -> Parameters:
    points, noise = batch
    return jax.vmap(functools.partial(draw_given, marginal))(points, noise)


pattern_totals = compiled(totals)


def sd_of_log_sd(prior: object) -> float:
    return FLAT_LOG_SD if prior == "jeffreys" else WEAK_LOG_SD


def sample(estimate: LikelihoodFit, prior: str, m: int, chains: int, seed: int) -> tuple[Parameters, Note] | None:
    """Make at least m draws, as draws by chains, and describe the sampler. It is None if it would mix too slowly."""
    placement = place(exact=True, single=True)
    marginal = marginal_of(estimate, prior)
    shape = estimate.fit.theta.shape

    def chunk(total: int) -> int:
        return placement.chunk(_floats_per_point(marginal), most=CPU_CHUNK if placement.on_cpu else None, total=total)

    def density(points: Points) -> Float[np.ndarray, " n"]:
        batch = points.reshape(-1, *shape)
        return np.asarray(placement.map(log_densities, marginal, batch, chunk(len(batch)), "Posterior"))

    rng = generator(seed, "posterior")
    length = metropolis.chain_length(m, chains)
    run = metropolis.run_chains(density, _at_reml(estimate, marginal.structure), length, chains, rng)
    if run is None:
        return None
    points = run.points.reshape(-1, *shape)
    noise = rng.standard_normal((len(points), len(estimate.fit.coef)))
    drawn = placement.map(draws_given, marginal, (points, noise), chunk(len(points)), "Coefficients")
    by_chain = jax.tree.map(lambda leaf: leaf.reshape(length, chains, *leaf.shape[1:]), drawn)
    return by_chain, Note(f"Metropolis sampler, {chains} chains {run.describe()}", metropolis.PROSE)


def sufficient(design: Design) -> tuple[Sample, Totals]:
    """Return the design's patterns and their cross-products, which are summed once and not for every density."""
    data = design.sample()
    weight = pad(np.ones(len(design.rows)), len(data.rows))
    placement = place(exact=True, single=True)
    return data, placement.run(pattern_totals, *placement.share((data, weight)))


def marginal_of(estimate: LikelihoodFit, prior: str) -> Marginal:
    """Return what the posterior's kernels need."""
    structure = estimate.structure
    assert isinstance(structure, Patterned)
    absorption = absorb(estimate.design)
    data, sums = sufficient(estimate.design if absorption is None else absorption.rest)
    return Marginal(
        structure=structure,
        sample=data,
        sums=sums,
        absorbed=None if absorption is None else absorption.sample(),
        prior_mean=estimate.fit.theta[:, : structure.sds],
        prior_sd=np.array(sd_of_log_sd(prior)),
    )


def _floats_per_point(marginal: Marginal) -> int:
    """Return an estimate of one density's working memory."""
    features, visits, terms = marginal.sample.basis.shape
    patterns = len(marginal.sample.observed)
    levels = 0 if marginal.absorbed is None else marginal.absorbed.counts.shape[1]
    return 4 * patterns * visits**2 + 2 * (features * visits) ** 2 + 2 * terms * (terms + levels)


def _at_reml(estimate: LikelihoodFit, structure: Patterned) -> Proposal:
    """Return the REML estimate as a point, with a rough standard error."""
    log_sd, atanh_rho = np.split(np.asarray(estimate.fit.theta), [structure.sds], axis=1)
    rho = np.tanh(atanh_rho)
    logit = np.log(rho - structure.lowest) - np.log(1 - rho)
    centre = np.hstack([log_sd, logit]).ravel()
    return Proposal(centre=centre, root=np.eye(len(centre)) / np.sqrt(len(estimate.design.rows)))
