"""From the analyses of a batch to the columns of a result."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from ..errors import FitError, warn
from .chains import Chains, variance_of_mean
from .hypothesis import Hypothesis
from .rules import Pooling

STEP = 1e-4  # of the central differences in a Monte Carlo error, in standard errors
NOISY = ("estimate", "se", "p")  # the columns whose Monte Carlo errors are given

OfMoments = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def monte_carlo_error(
    units: np.ndarray, function: OfMoments, se: np.ndarray | float, chains: Chains | None = None
) -> np.ndarray:
    """Return the delta-method error of function(centre, within, between), whose arguments are the means of `units`.

    `units` is the three moments by the units of the batch, and by any terms. The units are independent, unless they
    came from `chains`. The function returns a stack of statistics, and the result has one error for each.
    """
    moments = units.mean(1)
    sizes = STEP * np.stack([se, se**2, se**2])
    # Each moment in turn steps up, and then each steps down.
    steps = np.einsum("mk,k...->mk...", np.c_[np.eye(3), -np.eye(3)], np.concatenate([sizes, sizes]))
    centre, within, between = moments[:, None] + steps
    up, down = np.split(function(centre, within, between), 2, 1)
    slopes = (up - down) / (2 * sizes)
    deviations = np.moveaxis(units, (0, 1), (-2, -1)) - np.moveaxis(moments, 0, -1)[..., None]
    influence = np.moveaxis(slopes, (0, 1), (-2, -1)) @ deviations  # terms by statistics by units
    return np.sqrt(np.moveaxis(variance_of_mean(influence, chains), -1, 0))


def check_finite(estimates: np.ndarray, variances: np.ndarray | None) -> None:
    failed = ~np.isfinite(estimates).all(1)
    if variances is not None:
        failed |= ~np.isfinite(variances).all(1)
    if failed.any():
        raise FitError(
            f"The analysis has no finite estimate and variance in {failed.sum():,} of {len(failed):,} data sets, first "
            f"in number {np.argmax(failed) + 1}. Use fewer covariates or merge small levels, and check any code of "
            "your own."
        )


def pooled_columns(
    rule: Pooling, estimates: np.ndarray, variances: np.ndarray | None, hypothesis: Hypothesis, null: np.ndarray
) -> dict[str, np.ndarray]:
    """Pool the estimates into a result's columns.

    `estimates` and `variances` are the batch by the terms, and `null` is what each term is tested against.
    """
    check_finite(estimates, variances)

    def test(centre: np.ndarray, within: np.ndarray, between: np.ndarray) -> dict[str, np.ndarray]:
        with np.errstate(divide="ignore", invalid="ignore"):
            variance, inverse_df = rule.combine(within, between)
            if not (variance > 0).all():
                raise FitError(
                    "An estimate has no variance: the analysis fits the outcome exactly. Check its covariates."
                )
            return hypothesis.test(centre, np.sqrt(variance), np.reciprocal(inverse_df), null)

    def noisy(centre: np.ndarray, within: np.ndarray, between: np.ndarray) -> np.ndarray:
        tested = test(centre, within, between)
        return np.stack([tested[name] for name in NOISY])

    units = rule.units(estimates, variances)
    centre, within, between = units.mean(1)
    columns = test(centre, within, between) | rule.columns(within, between)
    errors = np.zeros((len(NOISY), len(null)))
    if not rule.exact:
        errors = monte_carlo_error(units, noisy, columns["se"], rule.chains)
    columns |= {f"mc_{name}": error for name, error in zip(NOISY, errors)}
    if rule.percentile:
        columns |= _percentile_columns(estimates[1:], hypothesis, null)
    if doubt := rule.doubt(within, between):
        warn(doubt)
    return columns


def _percentile_columns(samples: np.ndarray, hypothesis: Hypothesis, null: np.ndarray) -> dict[str, np.ndarray]:
    hypothesis.check_resamples(len(samples))
    columns = {name: np.asarray(values) for name, values in hypothesis.percentiles(samples.T, null[:, None]).items()}
    # p is a proportion of the samples, doubled if the test is two-sided.
    columns["mc_p"] = np.sqrt(columns["p"] * (hypothesis.sides - columns["p"]) / len(samples))
    return columns


def table_of(parts: Sequence[Mapping[str, Iterable[object]]]) -> pd.DataFrame:
    """Return one table from parts that have the same columns. Labels keep their types."""
    return pd.DataFrame({name: _joined([part[name] for part in parts]) for name in parts[0]}, copy=False)


def _joined(pieces: list[Iterable[object]]) -> np.ndarray | list[object]:
    """Join the pieces of one column. pandas is slow to find the type of a list, so arrays of floats stay arrays."""
    arrays = [piece for piece in pieces if isinstance(piece, np.ndarray) and piece.dtype == float and piece.ndim == 1]
    return np.concatenate(arrays) if len(arrays) == len(pieces) else [value for piece in pieces for value in piece]
