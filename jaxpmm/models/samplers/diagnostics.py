"""R-hat and effective sample size."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from ...errors import warn
from ...kernels.arrays import Array, namespace
from ...kernels.gibbs import Parameters
from ...runtime.compiling import compiled
from ...runtime.padding import pad
from ...runtime.placement import fetch, place
from ...runtime.resident import evaluate
from ...text.notes import Note
from ..normal.design import Design
from .chains import Run, by_family, check_sound

# The diagnostics look at no more than these, so that their time does not grow with M.
MOST_DRAWS = 4096
MOST_CHAINS = 64
MOST_FAMILIES = 128

WORST_RHAT = 1.05
LEAST_ESS = 0.1  # for each draw


class Moments(NamedTuple):
    """Of each parameter, over families of equal size."""

    mean: Float[Array, " parameters"]
    within: Float[Array, " parameters"]  # the mean of the families' variances
    between: Float[Array, " parameters"]  # the variance of the families' means
    total: Float[Array, ""]  # of every draw's coefficients, which is finite only if no chain failed


def diagnose(
    names: list[str], draws: Float[np.ndarray, "draws chains parameters"], m: int, settled: bool = True
) -> pd.DataFrame:
    """Return a row for each parameter, and a warning if they mixed poorly or the warm-up had not `settled`.

    ESS is scaled from the draws examined to the m that are used.
    """
    from numpyro import diagnostics  # slow; and the package, not a module of it, since threads may import it at once

    by_chain = np.ascontiguousarray(draws.swapaxes(0, 1))
    chains, length, _ = by_chain.shape
    mean = by_chain.mean((0, 1))
    sd = by_chain.std((0, 1), ddof=1)
    standardised = (by_chain - mean) / sd
    # An estimate of ESS above the number of draws is noise.
    ess_per_draw = np.minimum(np.abs(diagnostics.effective_sample_size(standardised)) / (chains * length), 1)
    rhat = diagnostics.split_gelman_rubin(standardised)
    table = pd.DataFrame({"parameter": names, "mean": mean, "sd": sd, "rhat": rhat, "ess": m * ess_per_draw})
    _warn_if_poor(table, m, settled)
    return table


def _warn_if_poor(table: pd.DataFrame, m: int, settled: bool) -> None:
    ess = table["ess"].to_numpy()
    mixed_well = settled and table["rhat"].to_numpy().max() <= WORST_RHAT and ess.min() >= LEAST_ESS * m
    if not mixed_well:
        worst = table["parameter"][np.argmin(ess)]
        warn(
            f"The sampler mixed poorly ({summary(table)}; worst for {worst}), so the imputations "
            "are correlated and their Monte Carlo errors may be too small. Use a simpler model or another sampler."
        )


def examined(draws: Float[Array, "draws chains *shape"]) -> Float[np.ndarray, "kept_draws kept_chains *shape"]:
    """Return the part of the draws that the diagnostics look at."""
    chains = min(draws.shape[1], MOST_CHAINS)
    return np.asarray(draws[: MOST_DRAWS // chains, :chains])


def diagnose_normal(design: Design, draws: Parameters, m: int, settled: bool = True) -> pd.DataFrame:
    """Diagnose long chains, by the formula's coefficients and every variance and covariance."""
    check_sound(*draws)
    values = _quantities(jax.tree.map(examined, draws), design.transform)
    return diagnose(_names(design), _in_units(design, np.moveaxis(np.asarray(values), 0, -1)), m, settled)


def diagnose_run(design: Design, run: Run, m: int) -> tuple[Parameters, pd.DataFrame]:
    """Return the first m draws of a run, left where they are, and their diagnostics.

    Short chains are judged by family, since families are independent. With n draws in each, B the variance of their
    means and W the mean of their variances, nested R-hat is sqrt((n - 1) / n + B / W) and ESS is m (variance) / (n B).
    """
    if run.chains == run.families:
        draws = by_family(fetch(run.draws), run.chains, run.families)
        return first_draws(draws, m), diagnose_normal(design, draws, m, run.warm_up.settled)
    parameters, moments = evaluate(place(), reduce_run, run.draws, run.chains, run.families, m, design.transform)
    mean, within, between, total = fetch(moments)
    check_sound(mean, within, between, total)
    n = len(run.draws) * run.chains // run.families
    variance = (n - 1) / n * within + between
    columns = {
        "parameter": _names(design),
        "mean": _in_units(design, np.asarray(mean)),
        "sd": _units(design) * np.sqrt(variance),
        "rhat": np.sqrt(variance / within),
        "ess": m * np.minimum(variance / (n * between), 1),
    }
    table = pd.DataFrame(columns)
    _warn_if_poor(table, m, run.warm_up.settled)
    return parameters, table


@compiled
def reduce_run(
    parts: list[list[Parameters]], chains: int, families: int, m: int, transform: Float[Array, "P P"]
) -> tuple[Parameters, Moments]:
    """Return the first m draws, and the moments of the first families."""
    draws = by_family(parts, chains, families)
    values = _quantities(jax.tree.map(lambda leaf: leaf[:, :MOST_FAMILIES], draws), transform)
    means = values.mean(1)
    moments = Moments(
        mean=means.mean(1),
        within=values.var(1, ddof=1).mean(1),
        between=means.var(1, ddof=1),
        total=namespace(draws.coef).asarray(draws.coef.sum()),
    )
    return first_draws(draws, m), moments


def first_draws(draws: Parameters, m: int) -> Parameters:
    """Reshape iterations by chains to one batch of m draws."""
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:m], draws)


def _quantities(draws: Parameters, transform: Float[Array, "P P"]) -> Float[Array, "parameters draws chains"]:
    """Return the formula's coefficients less their least-squares values, and the covariances, on the design's scale."""
    xp = namespace(draws.coef)
    length, chains, groups, visits, _ = draws.root.shape
    # The draws go last, so that each step below works along a long row of them.
    root = draws.root.reshape(-1, groups, visits, visits).transpose(2, 3, 1, 0).copy()
    lower: dict[tuple[int, int], Array] = {}  # U^-1, by forward substitution
    covariances = []
    for i in range(visits):
        for j in range(i):
            lower[i, j] = -sum(root[i, k] * lower[k, j] for k in range(j, i)) / root[i, i]
        lower[i, i] = 1 / root[i, i]
        covariances += [sum(lower[i, k] * lower[j, k] for k in range(j + 1)) for j in range(i + 1)]
    coefficients = transform @ draws.coef.reshape(length * chains, -1).T
    values = xp.concatenate([coefficients, xp.stack(covariances, 1).reshape(-1, length * chains)])
    return values.reshape(-1, length, chains)


def _units(design: Design) -> Float[np.ndarray, " parameters"]:
    """Return what takes each of `_quantities` to the outcome's units."""
    visits = len(design.visits)
    covariances = design.groups * visits * (visits + 1) // 2
    return np.repeat([design.scale, design.scale**2], [len(design.ols), covariances])


def _in_units(design: Design, values: Float[np.ndarray, "*draws parameters"]) -> Float[np.ndarray, "*draws parameters"]:
    least_squares = pad(design.transform @ design.ols, values.shape[-1])
    return _units(design) * (least_squares + values)


def _names(design: Design) -> list[str]:
    visits = design.visits
    covariance_names = [
        f"covariance[{visits[earlier]}, {visits[later]}]{design.within(group)}"
        for group in range(design.groups)
        for later, earlier in zip(*np.tril_indices(len(visits)))
    ]
    return design.matrix.names + covariance_names


def summary(table: pd.DataFrame) -> Note:
    """Describe the worst of a table of diagnostics."""
    rhat = f"{table['rhat'].max():.3f}"
    ess = f"{table['ess'].min():,.0f}"
    remark = f"In the Markov chains, the largest R-hat was {rhat} and the smallest effective sample size {ess}."
    return Note(f"largest R-hat {rhat}, smallest ESS {ess}", prose="", remarks=[remark])
