"""An independence Metropolis sampler for a patterned covariance under a named prior.

No proposal depends on where a chain is. So the densities of all steps of all chains, which are nearly all the work, are
one wide batch, and only the comparisons of their weights go in order. Random numbers are made on the host and densities
in float64, so no device or chunk size changes the answer.
"""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ...kernels.arrays import Array
from ...kernels.covariance import Patterned
from ...kernels.gibbs import Parameters
from ...kernels.likelihood import Sample, Totals, totals
from ...kernels.marginal import Marginal, draw_given, log_density
from ...runtime.compiling import compiled
from ...runtime.padding import pad
from ...runtime.placement import place
from ...runtime.seeds import generator
from ..normal.absorbed import absorb
from ..normal.design import Design
from ..normal.reml import LikelihoodFit
from .proposal import LogDensity, Points, Proposal, at_mode

# Where no prior is given for the SDs, their logs are normal about the REML estimate with these SDs.
WEAK_LOG_SD = 2.0
FLAT_LOG_SD = 100.0  # stands in for Jeffreys' prior, which is flat in the log

CHAINS = 16
WARMUP = 10  # thinned draws that each chain discards
LEAST_DRAWS = 64  # from each chain, for the diagnostics
LEAST_TOTAL = CHAINS * LEAST_DRAWS
BLOCK = 2**18  # proposals that are held at once
CPU_CHUNK = 256  # the smallest batch, so that a CPU compiles one size

PILOT = 2048  # proposals
MOST_ADAPTATIONS = 3
GOOD_THINNING = 12  # a proposal that needs no more is not adapted again

# Thinning is the least at which a chain has at most these chances of staying where it is.
STAY_BETWEEN_DRAWS = 0.05
STAY_THROUGH_WARMUP = 1e-4
STAY_THROUGH_STRETCH = 1e-5
STRETCHES = 8  # to a chain; staying through one at an extreme point would sway the chain's mean
MOST_THINNING = 64  # past this NUTS is about as quick, and the weights are too uneven to trust
LEEWAY = 1.5  # a run starts again if its own weights call for more than this many times its thinning


class Run(NamedTuple):
    points: Float[np.ndarray, "draws chains d"]
    thin: int
    acceptance: float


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


def sample(estimate: LikelihoodFit, prior: str, m: int, chains: int, seed: int) -> tuple[Parameters, str] | None:
    """At least m draws, as draws by chains, and the sampler in words. None if it would mix too slowly."""
    where = place(exact=True, single=True)
    marginal = marginal_of(estimate, prior)
    shape = estimate.fit.theta.shape

    def chunk(total: int) -> int:
        return where.chunk(_floats_per_point(marginal), most=CPU_CHUNK if where.on_cpu else None, total=total)

    def density(points: Points) -> Float[np.ndarray, " n"]:
        batch = points.reshape(-1, *shape)
        return np.asarray(where.map(log_densities, marginal, batch, chunk(len(batch)), "Posterior"))

    rng = generator(seed, "posterior")
    length = max(math.ceil(max(m, LEAST_TOTAL) / chains), LEAST_DRAWS)
    run = run_chains(density, _at_reml(estimate, marginal.structure), length, chains, rng)
    if run is None:
        return None
    points = run.points.reshape(-1, *shape)
    noise = rng.standard_normal((len(points), len(estimate.fit.coef)))
    drawn = where.map(draws_given, marginal, (points, noise), chunk(len(points)), "Coefficients")
    by_chain = jax.tree.map(lambda leaf: leaf.reshape(length, chains, *leaf.shape[1:]), drawn)
    return by_chain, f"Metropolis sampler, {chains} chains thinned by {run.thin}, {run.acceptance:.0%} accepted"


def sufficient(design: Design) -> tuple[Sample, Totals]:
    """The design's patterns and their cross-products, which are summed once and not for every density."""
    data = design.sample()
    weight = pad(np.ones(len(design.rows)), len(data.rows))
    where = place(exact=True, single=True)
    return data, where.run(pattern_totals, *where.share((data, weight)))


def marginal_of(estimate: LikelihoodFit, prior: str) -> Marginal:
    """What the posterior's kernels need."""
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
    """An estimate of one density's working memory."""
    features, visits, terms = marginal.sample.basis.shape
    patterns = len(marginal.sample.observed)
    levels = 0 if marginal.absorbed is None else marginal.absorbed.counts.shape[1]
    return 4 * patterns * visits**2 + 2 * (features * visits) ** 2 + 2 * terms * (terms + levels)


def _at_reml(estimate: LikelihoodFit, structure: Patterned) -> Proposal:
    """The REML estimate as a point, with a rough standard error."""
    log_sd, atanh_rho = np.split(np.asarray(estimate.fit.theta), [structure.sds], axis=1)
    rho = np.tanh(atanh_rho)
    logit = np.log(rho - structure.lowest) - np.log(1 - rho)
    centre = np.hstack([log_sd, logit]).ravel()
    return Proposal(centre=centre, root=np.eye(len(centre)) / np.sqrt(len(estimate.design.rows)))


def run_chains(density: LogDensity, start: Proposal, length: int, chains: int, rng: np.random.Generator) -> Run | None:
    """`length` draws from each chain, or None if the pilot or the run itself shows that they would mix too slowly."""
    proposal, thin = _tune(density, at_mode(density, start), length, rng)
    while thin <= MOST_THINNING:
        run = _attempt(density, proposal, thin, length, chains, rng)
        if isinstance(run, Run):
            return run
        thin = run
    return None


def _attempt(
    density: LogDensity, proposal: Proposal, thin: int, length: int, chains: int, rng: np.random.Generator
) -> Run | int:
    """A run at this thinning or, if it meets weights far heavier than the pilot did, the thinning that they need."""
    total = WARMUP + length
    draws_per_block = max(BLOCK // (thin * chains), 1)
    # A chain starts with no weight, so it takes its first proposal.
    point = np.tile(proposal.centre, (chains, 1))
    log_weight = np.full(chains, -np.inf)
    kept = []
    accepted = 0
    for first in range(0, total, draws_per_block):
        steps = thin * min(draws_per_block, total - first)
        proposed, log_weights = _propose(density, proposal, steps * chains, rng)
        needed = thinning(log_weights, length) if len(log_weights) >= PILOT else thin
        if needed > LEEWAY * thin:
            return needed
        # Row 0 is where the chains were.
        points = np.concatenate([point[None], proposed.reshape(steps, chains, -1)])
        log_weights = np.vstack([log_weight, log_weights.reshape(steps, chains)])
        held = _walk(log_weights, rng)
        accepted += int(np.count_nonzero(np.diff(held, axis=0)))
        kept.append(points[held[thin::thin], np.arange(chains)])
        point = kept[-1][-1]
        log_weight = log_weights[held[-1], np.arange(chains)]
    return Run(points=np.concatenate(kept)[WARMUP:], thin=thin, acceptance=accepted / (total * thin * chains))


def _propose(
    density: LogDensity, proposal: Proposal, count: int, rng: np.random.Generator
) -> tuple[Points, Float[np.ndarray, " n"]]:
    """Points, and the logs of their weights w = posterior density / proposal density."""
    points, log_proposal = proposal.draw(rng, count)
    return points, density(points) - log_proposal


def _walk(log_weights: Float[np.ndarray, "rows chains"], rng: np.random.Generator) -> Int[np.ndarray, "rows chains"]:
    """The row that each chain holds after each step. It moves from weight w to w' with probability min(1, w' / w)."""
    bids = log_weights + rng.standard_exponential(log_weights.shape)  # log(w' / u), for a uniform u
    moved = np.zeros(log_weights.shape, bool)
    current = log_weights[0]
    for row in range(1, len(log_weights)):
        moved[row] = bids[row] > current
        current = np.where(moved[row], log_weights[row], current)
    return np.maximum.accumulate(moved * np.arange(len(moved))[:, None])


def _tune(density: LogDensity, proposal: Proposal, length: int, rng: np.random.Generator) -> tuple[Proposal, int]:
    """The proposal adapted to pilot samples, and the thinning that a fresh pilot calls for."""
    points, log_weights = _propose(density, proposal, PILOT, rng)
    thin = MOST_THINNING + 1
    for _ in range(MOST_ADAPTATIONS):
        if not np.isfinite(log_weights).any():
            break
        proposal = proposal.matched(points, _normalised(log_weights))
        points, log_weights = _propose(density, proposal, PILOT, rng)
        thin = thinning(log_weights, length)
        if thin <= GOOD_THINNING:
            break
    return proposal, thin


def _normalised(log_weights: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    weight = np.exp(log_weights - log_weights.max())
    return weight / weight.sum()


def thinning(log_weights: Float[np.ndarray, " n"], length: int) -> int:
    """The thinning that these proposals' weights call for in chains of `length` draws, or a number past any allowed.

    A chain at weight w rejects with probability r(w) = 1 - mean(min(1, w' / w)), over proposals w'. The chance that a
    stationary chain stays for k steps is then sum(w r(w)^k) / sum(w).
    """
    too_many = math.floor(LEEWAY * MOST_THINNING) + 1
    if not np.isfinite(log_weights).any():
        return too_many
    weight = np.sort(_normalised(log_weights))
    weight = weight[weight > 0]
    heavier = np.arange(len(weight))[::-1]  # how many proposals outweigh each
    rejection = 1 - (np.cumsum(weight) / weight + heavier) / len(log_weights)
    limits = [(1, STAY_BETWEEN_DRAWS), (WARMUP, STAY_THROUGH_WARMUP), (length // STRETCHES, STAY_THROUGH_STRETCH)]
    for thin in range(1, too_many):
        if all(weight @ rejection ** (thin * draws) <= chance for draws, chance in limits):
            return thin
    return too_many
