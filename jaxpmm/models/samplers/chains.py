"""Running any Gibbs sweep on thousands of short chains.

A few parent chains warm up from the REML estimate and show how fast the sampler forgets. Each then hands its state to a
family of short chains, which so start in the posterior and need no warm-up of their own. The layout depends on M and
the trial, and never on the device.
"""

import math
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, UInt32

from ...errors import FitError
from ...kernels.arrays import Array, namespace
from ...kernels.gibbs import Parameters
from ...kernels.random import Bits, following
from ...runtime.compiling import compiled
from ...runtime.padding import BATCH_GROWTH, bucket, window
from ...runtime.placement import place
from ...runtime.resident import can_hold, take_rows
from ...runtime.seeds import keys
from ..normal.design import Design
from ..normal.reml import LikelihoodFit

BLOCK = 4  # draws of each chain that the host takes at a time
SHORTEST = 3  # draws of a chain
CPU_CHUNK = 256  # chains in one compiled call on a CPU
MOST_RESIDENT_PARTS = 64  # arrays of draws that one compiled call joins on the device

FAMILIES = 64
MOST_FAMILIES = 4096
DRAWS_PER_FAMILY = 64  # there are more families only while each still gives this many
LEAST_PER_FAMILY = 32  # draws, for the diagnostics
VAST = 500_000  # outcomes
FAMILIES_IF_VAST = FAMILIES // 4

# The warm-up ends when the start's weight, which is the autocorrelation to the power of its length, is below this.
START_WEIGHT = 0.005
LONGEST_ROUND = 16  # draws at one thinning
LEAST_PAIRS = 180  # of successive draws, from which a round shorter than that may judge the autocorrelation
MOST_MEASURED = 256  # parents

# The most autocorrelation that thinning leaves at lag one. A third makes ESS half the draws. Families of fewer than
# DRAWS_PER_FAMILY get less, since R-hat would otherwise look poor by chance.
AUTOCORRELATION = 1 / 3
SHORT_AUTOCORRELATION = 0.25
AIM = 0.8  # thinning aims at this share of that limit, so that the next check is likely to pass
MOST_TRUSTED = 0.9  # a higher estimate of the autocorrelation would ask for thinning without bound
MOST_THINNING = 64
MOST_KINSHIP = 0.2  # what a common parent may add to the variance of a mean, where independent draws give 1


class Sweeping(Protocol):
    """The arrays of a posterior, as a pytree, and its Gibbs sweep."""

    @property
    def workspace_per_chain(self) -> int:
        """An estimate of one chain's working memory."""

    def sweep(self, key_data: Bits, state: Parameters) -> Parameters:
        """Return the next state of each chain, which depends on that chain's key and state alone."""


class WarmUp(NamedTuple):
    """What the parents showed."""

    sweeps: int
    thin: int
    autocorrelation: float  # the largest between thinned draws, less one standard error
    settled: bool  # False if the most thinning left the autocorrelation over its limit


class Run(NamedTuple):
    """At least M draws. They go through the families in turn, so the first M are spread evenly among them."""

    draws: list[list[Parameters]]  # by draw and then by chunk of chains; the last chunk is padded
    families: int
    chains: int
    warm_up: WarmUp

    def describe(self) -> str:
        """Return the layout in words, for a result's notes."""
        parents = f" from {self.families:,} parents" if self.chains > self.families else ""
        thinning = f" thinned by {self.warm_up.thin}" if self.warm_up.thin > 1 else ""
        return f"Gibbs sampler, {self.chains:,} chains{parents}{thinning}, {self.warm_up.sweeps:,} sweeps of warm-up"


class Block(NamedTuple):
    """The work of one call on a CPU. NumPy's numbers count as arrays, so one program serves all values."""

    draws: np.int32  # at most BLOCK
    thin: np.int32


@compiled
def advance(
    data: Sweeping, key_data: UInt32[jax.Array, "chains 2"], state: Parameters, block: Block | None
) -> tuple[UInt32[jax.Array, "chains 2"], Parameters, Parameters | None]:
    """Return each chain's key and parameters after one more sweep, or after a block, and then its draws too."""
    if block is None:
        return following(key_data), data.sweep(key_data, state), None

    def sweep(
        number: jax.Array, so_far: tuple[jax.Array, Parameters, Parameters]
    ) -> tuple[jax.Array, Parameters, Parameters]:
        bits, current, drawn = so_far
        current = data.sweep(bits, current)
        # The last of a draw's sweeps is the one that stays.
        drawn = jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_index_in_dim(whole, part, number // block.thin, 0),
            drawn,
            current,
        )
        return following(bits), current, drawn

    room = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (BLOCK, *leaf.shape)), state)
    return jax.lax.fori_loop(np.int32(0), block.draws * block.thin, sweep, (key_data, state, room))


def by_family(draws: list[list[Parameters]], chains: int, families: int) -> Parameters:
    """Return the draws of a run in one piece, as draws by families."""

    def joined(*leaves: Array) -> Array:
        shape = leaves[0].shape[1:]
        padded = namespace(leaves[0]).concatenate(leaves).reshape(len(draws), -1, *shape)
        return padded[:, :chains].reshape(-1, families, *shape)

    return jax.tree.map(joined, *(chunk for draw in draws for chunk in draw))


def default_families(m: int, outcomes: int) -> int:
    """Choose the number of families: more for more draws, and fewer for a vast trial, whose warm-up is slow."""
    full_families = m // DRAWS_PER_FAMILY
    power_of_two = 2 ** full_families.bit_length() // 2  # the largest that is not above it
    fewest = FAMILIES if outcomes < VAST else FAMILIES_IF_VAST
    return int(np.clip(power_of_two, fewest, MOST_FAMILIES))


def family_layout(draws: int, autocorrelation: float) -> tuple[int, int]:
    """Return the number of chains in a family that must give this many draws, and their length: the least that kinship
    allows.

    Draws s and t of two chains with one parent have correlation r^(s + t). With c chains of n draws, that adds at most
    (c - 1) (r / (1 - r))^2 / n to the variance of their mean, where independent draws give 1.
    """
    r = float(np.clip(autocorrelation, 0, MOST_TRUSTED))
    for length in range(SHORTEST, draws):
        chains = math.ceil(draws / length)
        if (chains - 1) * (r / (1 - r)) ** 2 / length <= MOST_KINSHIP:
            return chains, length
    return 1, max(draws, SHORTEST)


def check_sound(*values: Array) -> None:
    """Refuse draws, or summaries of them, that are not all finite."""
    if not all(np.isfinite(part).all() for part in values):
        raise FitError(
            "The sampler reached a singular covariance, so the posterior is improper or nearly so: too few subjects "
            "are observed at every visit. Use prior='weak' if you chose another, one covariance for all arms, or a "
            "simpler covariance."
        )


def sample(data: Sweeping, estimate: LikelihoodFit, m: int, chains: int | None, seed: int) -> Run:
    """Make at least m draws. If `chains` is given, each of that many warms up by itself and is a family of one."""
    placement = place()
    families = chains or default_families(m, estimate.design.y.size)
    per_family = max(math.ceil(m / families), LEAST_PER_FAMILY)
    # On a CPU the parents' chunks are as large as their families', so that one program serves both.
    cpu_chunk = min(bucket(chains or families * BATCH_GROWTH), CPU_CHUNK)
    on_devices = placement.share(data)
    parents = _Chains(on_devices, keys(seed, "posterior", families), estimate.parameters, cpu_chunk)
    limit = AUTOCORRELATION if per_family >= DRAWS_PER_FAMILY else SHORT_AUTOCORRELATION
    warm_up, last = _warm_up(parents, estimate.design, limit)

    siblings, length = family_layout(per_family, warm_up.autocorrelation) if chains is None else (1, per_family)
    count = families * siblings
    children = _Chains(on_devices, keys(seed, "posterior", families + count)[families:], last, cpu_chunk)
    workspace = length * siblings * sum(leaf.size for leaf in last)
    if can_hold(placement, workspace) and length * len(children.states) <= MOST_RESIDENT_PARTS:
        draws = children.draw_on_device(length, warm_up.thin)
    else:
        draws = children.draw(length, warm_up.thin, "Posterior")
    return Run(draws=draws, families=families, chains=count, warm_up=warm_up)


class _Chains:
    """Chains that carry on from where they stopped. They are run in chunks that fit a device's memory.

    There is a chain for each key, and they take the `starts` in turn.
    """

    def __init__(self, data: Sweeping, key_data: np.ndarray, starts: Parameters, cpu_chunk: int) -> None:
        placement = place()
        self.data = data
        self.count = len(key_data)
        most = cpu_chunk if placement.on_cpu else bucket(self.count)
        self.chunk_size = placement.chunk(data.workspace_per_chain, most=math.ceil(most / len(placement.devices)))
        firsts = range(0, self.count, self.chunk_size)
        cycle = len(starts.coef)
        # Chunks that begin at the same place in the cycle have the same starts, which are sent once.
        rows = {first % cycle: (first + np.arange(self.chunk_size)) % cycle for first in firsts}
        chunk_keys, chunk_starts = placement.split(
            (
                [window(key_data, first, self.chunk_size) for first in firsts],
                {offset: take_rows.function(starts, own) for offset, own in rows.items()},
            )
        )
        self.states: list[tuple[Array, Parameters]] = [
            (bits, chunk_starts[first % cycle]) for bits, first in zip(chunk_keys, firsts)
        ]
        # With no more threads than chunks, a chunk's block never starts before its last one has.
        self.placement = placement.at_most(len(self.states) if self.chunk_size > 1 else 1)

    def draw(self, length: int, thin: int, label: str) -> list[list[Parameters]]:
        """Return the next draws of every chain on the host, by draw and chunk. `label` heads the progress bar."""
        chunks = len(self.states)
        per_block = BLOCK * self.chunk_size

        sizes = [min(BLOCK, length - first) for first in range(0, length, BLOCK)]
        make = self._next_in_one_call if self.placement.on_cpu else self._next

        def next_block(draws_before: int) -> Parameters | list[Parameters]:
            block, chunk = divmod(draws_before // per_block, chunks)
            return make(chunk, sizes[block], thin)

        by_chunk: list[list[Parameters]] = [[] for _ in self.states]
        total = len(sizes) * chunks * per_block
        for draws_before, drawn in self.placement.results(next_block, total, per_block, label):
            block, chunk = divmod(draws_before // per_block, chunks)
            one_by_one = [Parameters(*draw) for draw in zip(*drawn)] if isinstance(drawn, Parameters) else drawn
            by_chunk[chunk] += one_by_one[: sizes[block]]
        return [list(draw) for draw in zip(*by_chunk)]

    def draw_on_device(self, length: int, thin: int) -> list[list[Parameters]]:
        """Return the same draws, left on the device."""
        by_chunk = [self._next(chunk, length, thin) for chunk in range(len(self.states))]
        return [list(draw) for draw in zip(*by_chunk)]

    def _next(self, chunk: int, length: int, thin: int) -> list[Parameters]:
        """Return one chunk's next draws.

        The host counts the sweeps, so it never waits to learn whether a loop is over.
        """
        key_data, state = self.states[chunk]
        drawn = []
        with self.placement.active():
            for _ in range(length):
                for _ in range(thin):
                    key_data, state, _ = advance(self.data, key_data, state, None)
                drawn.append(state)
        self.states[chunk] = (key_data, state)
        return drawn

    def _next_in_one_call(self, chunk: int, length: int, thin: int) -> Parameters:
        """Return the same draws as the first of BLOCK rows.

        On a CPU a loop costs no wait, and a call from the host costs a good part of a sweep.
        """
        block = Block(draws=np.int32(length), thin=np.int32(thin))
        key_data, state, drawn = self.placement.run(advance, self.data, *self.states[chunk], block)
        assert drawn is not None
        self.states[chunk] = (key_data, state)
        return drawn


def _warm_up(parents: _Chains, design: Design, limit: float) -> tuple[WarmUp, Parameters]:
    """Run until the start is forgotten, with ever more thinning until the autocorrelation is within the limit.

    Returns what was found, and the parents' last state. A round has at most LONGEST_ROUND draws, and each new round
    has more thinning than the last, which bounds the blocks.
    """
    sweeps = 0
    thin = 1
    this_round: list[np.ndarray] = []
    for _ in range(MOST_THINNING * LONGEST_ROUND // BLOCK):
        block = by_family(parents.draw(BLOCK, thin, "Warming up"), parents.count, parents.count)
        check_sound(*block)
        sweeps += BLOCK * thin
        this_round.extend(_measured(design, block))
        length = len(this_round)
        pairs = (length - 1) * (len(this_round[0]) - 1)
        if pairs < LEAST_PAIRS and length < LONGEST_ROUND:
            continue
        # The largest of many estimates errs upward, which is the warm-up's margin. Thinning would pay for that error
        # at every draw, so it goes by two standard errors less.
        largest = _autocorrelation(np.array(this_round))
        check_sound(np.asarray(largest))
        error = 1 / math.sqrt(pairs)
        likely = largest - 2 * error
        forgotten = abs(largest) ** length <= START_WEIGHT
        if likely > limit and thin < MOST_THINNING:
            if length > BLOCK:  # one block is too little to go by
                # Thinning k times as much takes the autocorrelation to about its k-th power.
                needed = thin * math.log(AIM * limit) / math.log(min(likely, MOST_TRUSTED))
                thin = min(math.ceil(needed), MOST_THINNING)
                this_round = []
        elif forgotten or length >= LONGEST_ROUND:
            warm_up = WarmUp(sweeps=sweeps, thin=thin, autocorrelation=largest - error, settled=likely <= limit)
            return warm_up, jax.tree.map(lambda leaf: leaf[-1], block)
    raise FitError(f"The sampler did not settle in {sweeps:,} sweeps. Use a simpler model or another sampler.")


def _measured(design: Design, block: Parameters) -> Float[np.ndarray, "draws chains parameters"]:
    """Return the formula's coefficients, and the elements of U, whose variances are finite where a covariance's may not
    be."""
    coef = np.asarray(design.coefficients(block.coef[:, :MOST_MEASURED]))
    rows, columns = np.tril_indices(block.root.shape[-1])
    roots = np.asarray(block.root)[:, :MOST_MEASURED, :, rows, columns]
    return np.concatenate([coef, roots.reshape(*coef.shape[:2], -1)], 2)


def _autocorrelation(draws: Float[np.ndarray, "draws chains parameters"]) -> float:
    """Return the largest correlation, over the chains, between one draw and the next.

    Each draw is taken about the mean of all chains at that time, so chains that disagree raise it.
    """
    with np.errstate(all="ignore"):  # the caller refuses a result that is not finite
        centred = draws - draws.mean(1, keepdims=True)
        squares = np.sum(centred**2, 1)
        products = np.sum(centred[1:] * centred[:-1], (0, 1))
        return float(np.max(products / np.sqrt(squares[1:].sum(0) * squares[:-1].sum(0))))
