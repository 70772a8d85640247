"""An independence Metropolis sampler, for any log density that takes a batch of points.

No proposal depends on where a chain is. So the densities of all steps of all chains, which are nearly all the work, are
one wide batch, and only the comparisons of their weights go in order. Random numbers are made on the host and densities
in float64, so no device or chunk size changes the answer.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .proposal import LogDensity, Points, Proposal, at_mode

PROSE = "obtained by Metropolis-Hastings sampling"
CHAINS = 16
WARMUP = 10  # thinned draws that each chain discards
LEAST_DRAWS = 64  # from each chain, for the diagnostics
LEAST_TOTAL = CHAINS * LEAST_DRAWS
BLOCK = 2**18  # proposals that are held at once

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

    def describe(self) -> str:
        return f"thinned by {self.thin}, {self.acceptance:.0%} accepted"


def chain_length(m: int, chains: int) -> int:
    """Choose the draws of each chain, so that there are at least m in all and enough for the diagnostics."""
    return max(math.ceil(max(m, LEAST_TOTAL) / chains), LEAST_DRAWS)


def run_chains(
    density: LogDensity, start: Proposal, length: int, chains: int, rng: np.random.Generator, insist: bool = False
) -> Run | None:
    """Make `length` draws from each chain, or return None if the weights show that they would mix too slowly.

    A model that has no other sampler can `insist`. It then gets a run at the most thinning, for its diagnostics to
    judge.
    """
    proposal, thin = _tune(density, at_mode(density, start), length, rng)
    while thin <= MOST_THINNING:
        run = _attempt(density, proposal, thin, length, chains, rng, LEEWAY * thin)
        if isinstance(run, Run):
            return run
        thin = run
    last = _attempt(density, proposal, MOST_THINNING, length, chains, rng, math.inf) if insist else None
    return last if isinstance(last, Run) and last.acceptance else None


def _attempt(
    density: LogDensity, proposal: Proposal, thin: int, length: int, chains: int, rng: np.random.Generator, most: float
) -> Run | int:
    """Run at this thinning. If the weights turn out to need more than the `most`, return what they need."""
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
        if needed > most:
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
    """Propose points, and the logs of their weights w = posterior density / proposal density."""
    points, log_proposal = proposal.draw(rng, count)
    return points, density(points) - log_proposal


def _walk(log_weights: Float[np.ndarray, "rows chains"], rng: np.random.Generator) -> Int[np.ndarray, "rows chains"]:
    """Return the row that each chain holds after each step.

    It moves from weight w to w' with probability min(1, w' / w).
    """
    bids = log_weights + rng.standard_exponential(log_weights.shape)  # log(w' / u), for a uniform u
    moved = np.zeros(log_weights.shape, bool)
    current = log_weights[0]
    for row in range(1, len(log_weights)):
        moved[row] = bids[row] > current
        current = np.where(moved[row], log_weights[row], current)
    return np.maximum.accumulate(moved * np.arange(len(moved))[:, None])


def _tune(density: LogDensity, proposal: Proposal, length: int, rng: np.random.Generator) -> tuple[Proposal, int]:
    """Return the proposal adapted to pilot samples, and the thinning that a fresh pilot calls for."""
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
    """Return the thinning that these proposals' weights call for in chains of `length` draws, or a number past any
    allowed.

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
