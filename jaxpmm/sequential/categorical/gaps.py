"""Filling a categorical outcome's intermittent gaps under MAR, by data augmentation."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import FitError
from ...kernels.arrays import Array
from ...kernels.random import as_key
from ...kernels.sequential import Outcomes, Regressions, draw_logistic, redraw_gaps
from ...models.samplers import diagnostics
from ...results.chains import Chains
from ...runtime.compiling import compiled
from ...runtime.placement import fetch, place
from ...runtime.progress import steps
from ...runtime.seeds import keys
from ..donors import DonorAssignment
from ..family import Filled
from ..layout import Layout, Task, select
from .fitter import LogisticFitter

CHAINS = 8
BLOCK = 25  # the iterations of one compiled call
WARM_UP = 50  # iterations, a whole number of blocks
FEWEST_BLOCKS = 4  # after the warm-up, so that the diagnostics have enough to go on
LAST_STEP = 0.03  # Newton's method leaves an error of about its square, which is far below a draw's noise

# The most autocorrelation r that thinning leaves. Monte Carlo errors are then too small by a factor of at most
# sqrt((1 + r) / (1 - r)), which is 1.07.
AUTOCORRELATION = 0.07
MOST_TRUSTED = 0.9  # a higher estimate would ask for thinning without bound; the diagnostics warn of what is left
CHANCE = 3  # the standard errors of a measured autocorrelation that are put down to chance


class State(NamedTuple):
    """Where a chain is."""

    scores: Array  # gaps by levels: a gap takes the level with the highest
    theta: Array  # regressions by parameters


class Kept(NamedTuple):
    """What a chain keeps of an iteration."""

    scores: Array
    theta: Array  # the drawn parameters
    centre: Array  # their mean, given the gaps


@compiled
def augment_block(
    fitter: LogisticFitter, regressions: Regressions, outcomes: Outcomes, state: State, key_data: jax.Array, thin: Array
) -> tuple[State, Kept]:
    """Draw the regressions given the gaps, and the gaps given the regressions, keeping every `thin`th iteration.

    `regressions` and `outcomes` are of the subjects with gaps. It returns the last state, whose parameters are the mode
    that starts the next fit, and a block of draws. Chains come first.
    """

    def iterate(state: State, key: jax.Array) -> tuple[State, Kept]:
        regression_key, gap_key = jax.random.split(key)
        levels = jnp.argmax(state.scores, axis=1).astype(state.scores.dtype)
        mode = fitter.mode(levels, state.theta, LAST_STEP)
        centred = fitter.centred(levels, mode)
        theta = draw_logistic(jax.random.key_data(regression_key), centred)
        scores = redraw_gaps(gap_key, regressions, theta, outcomes, jnp.asarray(state.scores), fitter.ordinal)
        return State(scores=scores, theta=mode.theta), Kept(scores=scores, theta=theta, centre=centred.theta)

    def keep_one(state: State, key: jax.Array) -> tuple[State, Kept]:
        def step(number: jax.Array, last: tuple[State, Kept]) -> tuple[State, Kept]:
            state, _ = last
            return iterate(state, jax.random.fold_in(key, number))

        unset = Kept(scores=state.scores, theta=state.theta, centre=state.theta)
        return jax.lax.fori_loop(0, thin, step, (state, unset))

    def run_chain(state: State, chain_keys: jax.Array) -> tuple[State, Kept]:
        return jax.lax.scan(keep_one, state, chain_keys)

    return jax.vmap(run_chain)(state, as_key(key_data))


def gap_tasks(layout: Layout) -> list[Task]:
    """Return the regressions under MAR in which some gap is the outcome or a predictor."""
    before_dropout = layout.tasks(DonorAssignment.mar(layout.trial), wanted=~layout.tail)
    return [task for task in before_dropout if layout.gaps[task.donors, : task.visit + 1].any()]


def augment(
    layout: Layout, tasks: list[Task], regressions: Regressions, fitter: LogisticFitter, m: int, seed: int
) -> Filled:
    """Return the scores of each gap's levels in `m` imputations, from the regressions of `gap_tasks`."""
    draws, thin = _run_chains(layout, regressions, fitter, m, seed)
    words = "by data augmentation with the same family"
    if thin > 1:
        words += f", thinned by {thin}"
    iterations, chains, _, parameters = draws.theta.shape
    names = [_parameter_name(layout, task, number) for task in tasks for number in range(1, parameters + 1)]
    examined = diagnostics.examined(np.reshape(draws.theta, (iterations, chains, -1)))
    return Filled(
        gaps=np.reshape(draws.scores, (iterations * chains, layout.gap_count, layout.level_count))[:m],
        words=words,
        diagnostics=diagnostics.diagnose(names, examined, m),
        chains=Chains(number=chains, families=chains),
    )


def _run_chains(
    layout: Layout, regressions: Regressions, fitter: LogisticFitter, m: int, seed: int
) -> tuple[Kept, int]:
    """Return the draws after the warm-up, as iterations by chains, and the thinning that the warm-up's last block asks
    for."""
    placement = place(single=True)
    warm_up_blocks = WARM_UP // BLOCK
    blocks = warm_up_blocks + max(math.ceil(m / (CHAINS * BLOCK)), FEWEST_BLOCKS)
    key_data = keys(seed, "gaps", blocks * CHAINS * BLOCK).reshape(blocks, CHAINS, BLOCK, -1)
    rows = np.flatnonzero(layout.gaps.any(axis=1))
    state = placement.share(_start(layout, fitter))
    fitter, regressions, outcomes = placement.share((fitter, select(regressions, rows), layout.outcomes(rows)))
    thin = 1
    kept: list[Kept] = []
    for block in steps(blocks, 1, "Filling gaps"):
        if block == warm_up_blocks:
            _check_fitted(kept[-1])
            thin = _thinning(kept[-1], gaps=int(layout.gaps.sum()))
        their_bits = placement.share(key_data[block])
        state, draws = placement.run(augment_block, fitter, regressions, outcomes, state, their_bits, np.int32(thin))
        kept.append(fetch(draws))
    draws = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1).swapaxes(0, 1), *kept[warm_up_blocks:])
    _check_fitted(draws)
    return draws, thin


def _check_fitted(draws: Kept) -> None:
    if not np.isfinite(draws.theta).all():
        raise FitError("The regressions that fill the gaps could not be fitted. Use fewer predictors or levels.")


def _thinning(block: Kept, gaps: int) -> int:
    """Return how many iterations bring the autocorrelation down to AUTOCORRELATION, from a block of chains by
    iterations."""
    levels = np.argmax(block.scores, axis=-1)[..., :gaps]
    measured = max(_parameter_autocorrelation(block), _gap_autocorrelation(levels))
    if measured <= AUTOCORRELATION:
        return 1
    return math.ceil(math.log(AUTOCORRELATION) / math.log(min(measured, MOST_TRUSTED)))


def _parameter_autocorrelation(block: Kept) -> float:
    """Return the parameters' largest autocorrelation at lag one.

    In data augmentation it is the share of a parameter's variance that is due to the gaps.

    That share is measured with far less noise than the correlation itself.
    """
    between = np.var(np.asarray(block.centre), axis=(0, 1))
    within = np.var(np.asarray(block.theta - block.centre), axis=(0, 1))
    return float(np.max(between / (between + within)))


def _gap_autocorrelation(levels: np.ndarray) -> float:
    """Measure how far beyond chance gaps keep their levels (Cohen's kappa), as one subject's gaps do by holding each
    other."""
    same_in_chain = levels[:, 1:] == levels[:, :-1]
    same_across_chains = np.mean(levels == np.roll(levels, 1, axis=0))
    if same_across_chains == 1:
        return 0.0
    changing = 1 - same_across_chains
    kappa = (same_in_chain.mean() - same_across_chains) / changing
    standard_error = np.sqrt(same_across_chains / (changing * same_in_chain.size))
    return float(kappa - CHANCE * standard_error)


def _start(layout: Layout, fitter: LogisticFitter) -> State:
    """Start the chains apart: each fills every gap with one level."""
    level_of_chain = np.arange(CHAINS) % layout.level_count
    scores = np.eye(layout.level_count)[level_of_chain, None].repeat(layout.gap_count, axis=1)
    return State(scores=scores, theta=np.broadcast_to(fitter.start, (CHAINS, *fitter.start.shape)))


def _parameter_name(layout: Layout, task: Task, number: int) -> str:
    name = f"parameter {number} at visit {layout.trial.visits[task.visit]}"
    return name if task.arm is None else f"{name} in arm {layout.trial.arms[task.arm]}"
