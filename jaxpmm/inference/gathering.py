"""Estimates and variances that were made elsewhere, checked and put in one shape."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..core.aliases import Label
from ..data.labels import as_list
from ..errors import DataError, SpecificationError, check_number, show_all


class Gathered(NamedTuple):
    names: list[Label]
    estimates: np.ndarray  # imputations by parameters
    variances: np.ndarray
    covariances: np.ndarray | None


def finite_numbers(name: str, values: object) -> np.ndarray:
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        raise DataError(f"`{name}` must hold numbers, as many for one imputation as for another.") from None
    if not np.isfinite(array).all():
        row = f" in row {np.argwhere(~np.isfinite(array))[0, 0] + 1}" if array.ndim else ""
        raise DataError(f"`{name}` has a missing or infinite value{row}. Every analysis must give a result.")
    return array


def _by_parameter(values: np.ndarray) -> np.ndarray:
    """Return an array by parameter. A vector holds one parameter."""
    return values[:, None] if values.ndim == 1 else values


def _labels(values: object) -> list[Label] | None:
    """Return the columns of a table, or the labels that a list of Series or tables share."""
    if hasattr(values, "columns"):
        return list(values.columns)
    if not isinstance(values, list | tuple) or not values or not hasattr(values[0], "keys"):
        return None
    first = list(values[0].keys())
    for number, one in enumerate(values, 1):
        if list(one.keys()) != first:
            raise DataError(f"Imputation {number} has the terms {show_all(one.keys())}, which are not the first one's.")
    return first


def _variances(se: object, shape: tuple[int, ...]) -> np.ndarray:
    """Square the standard errors. The sign of a negative one is kept, so that it is refused."""
    errors = finite_numbers("se", se)
    if _by_parameter(errors).shape != shape:
        raise DataError(f"`se` has the shape {errors.shape}, and needs the estimates' {shape}.")
    return _by_parameter(errors * np.abs(errors))


def _covariances(covariances: object, shape: tuple[int, ...]) -> np.ndarray:
    matrices = finite_numbers("covariances", covariances)
    imputations, parameters = shape
    if matrices.shape != (imputations, parameters, parameters):
        raise DataError(f"`covariances` needs {imputations} matrices, each {parameters} by {parameters}.")
    return matrices


def gather(estimates: object, se: object, covariances: object, names: Iterable[Label] | None) -> Gathered:
    """Check and stack each data set's estimates. One of `se` and `covariances` is None."""
    if (se is None) == (covariances is None):
        raise SpecificationError("Give either the standard errors, se=, or the covariance matrices, covariances=.")
    of_estimates = _labels(estimates)
    of_errors = _labels(covariances if se is None else se)
    values = _by_parameter(finite_numbers("estimates", estimates))
    if values.ndim != 2 or len(values) < 2 or not values.shape[1]:
        raise DataError("`estimates` needs a row for each of at least two imputations, and a column for each term.")
    if of_estimates and of_errors and of_estimates != of_errors and set(of_estimates) & set(of_errors):
        raise DataError(
            f"The estimates are of {show_all(of_estimates)} and their errors of {show_all(of_errors)}. Use one order."
        )
    matrices = None if covariances is None else _covariances(covariances, values.shape)
    variances = _variances(se, values.shape) if matrices is None else np.einsum("mii->mi", matrices)
    if (variances < 0).any():
        raise DataError(f"Imputation {np.argwhere(variances < 0)[0, 0] + 1} has a negative standard error or variance.")

    parameters = values.shape[1]
    numbered: list[Label] = [f"parameter {k + 1}" for k in range(parameters)]
    chosen = (of_estimates or numbered) if names is None else as_list(names)
    if len(chosen) != parameters:
        raise SpecificationError(f"There are {len(chosen)} names for {parameters} parameters.")
    return Gathered(names=chosen, estimates=values, variances=variances, covariances=matrices)


def check_complete_df(complete_df: float) -> None:
    if complete_df != np.inf:
        check_number("complete_df", complete_df, above=0)
