"""R-hat and effective sample size."""

import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from ..errors import warn
from ..kernels.gibbs import Parameters
from .design import Design

MOST_DRAWS = 4096
MOST_CHAINS = 64
WORST_RHAT = 1.05
LEAST_ESS = 0.1  # for each draw


def diagnose(names: list[str], draws: np.ndarray, m: int) -> pd.DataFrame:
    """`draws` is draws by chains by parameters. ESS is scaled from the draws examined to the m that are used."""
    x = np.ascontiguousarray(draws.swapaxes(0, 1))
    mean, sd = x.mean((0, 1)), x.std((0, 1), ddof=1)
    x = (x - mean) / sd
    # An estimate of ESS above the number of draws is noise.
    share = np.minimum(np.abs(effective_sample_size(x)) / x[..., 0].size, 1)
    table = pd.DataFrame({"parameter": names, "mean": mean, "sd": sd, "rhat": split_gelman_rubin(x), "ess": m * share})
    if not (table["rhat"].max() <= WORST_RHAT and share.min() >= LEAST_ESS):
        warn(
            f"The sampler mixed poorly ({summary(table)}; worst for {names[np.argmin(share)]}), so the imputations "
            "are correlated and their Monte Carlo errors too small. Use a simpler model or another sampler."
        )
    return table


def examined(draws: np.ndarray) -> np.ndarray:
    """The part of draws by chains that the diagnostics look at."""
    return draws[: MOST_DRAWS // min(draws.shape[1], MOST_CHAINS), :MOST_CHAINS]


def diagnose_normal(design: Design, draws: Parameters, m: int) -> pd.DataFrame:
    """For the formula's coefficients and every variance and covariance."""
    lower = np.linalg.inv(examined(draws.root))
    rows, columns = np.tril_indices(lower.shape[-1])
    covariance = design.scale**2 * (lower @ lower.swapaxes(-1, -2))[..., rows, columns]
    names = [
        f"covariance[{design.visits[k]}, {design.visits[j]}]{design.within(g)}"
        for g in range(design.groups)
        for j, k in zip(rows, columns)
    ]
    values = [design.coefficients(examined(draws.coef)), covariance.reshape(*lower.shape[:2], -1)]
    return diagnose(design.matrix.names + names, np.concatenate(values, 2), m)


def summary(table: pd.DataFrame) -> str:
    return f"largest R-hat {table['rhat'].max():.3f}, smallest ESS {table['ess'].min():,.0f}"
