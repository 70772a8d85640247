"""Deltas that differ by imputation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar, cast

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..data.columns import numeric, require_complete
from ..data.labels import loose
from ..data.read import Source, read_table
from ..errors import DataError, SpecificationError, check_type, show_all
from ..kernels.random import as_key
from ..runtime.placement import fetch, place
from .deltas import Delta, refuse_traced

Item = TypeVar("Item")


class Distribution(Protocol):
    """What is used of a NumPyro distribution. NumPyro itself is slow to import."""

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.typing.ArrayLike: ...


@dataclass(frozen=True, eq=False)
class VaryingDelta:
    """Deltas whose size differs by imputation: in imputation m, values[m, k] multiplies the k-th of `deltas`.

    Args:
        deltas: A delta or a list of them.
        values: A NumPyro distribution, or an array, table or file with a row for each imputation and a column for each
            delta. A table's column `imputation` (or `_Imputation_`), if it has one, numbers the rows from 1.
    """

    deltas: Delta | Sequence[Delta]
    values: Distribution | ArrayLike | Source

    def __post_init__(self) -> None:
        as_deltas(self.deltas)

    def amounts(self, count: int, bits: np.ndarray) -> np.ndarray:
        """Draw or read the multipliers.

        Args:
            count: The number of imputations.
            bits: The random key, for a distribution.

        Returns:
            A row for each imputation and a column for each delta.
        """
        width = len(as_deltas(self.deltas))
        if hasattr(self.values, "log_prob"):
            return draw(cast(Distribution, self.values), count, width, bits)
        table = _in_order(_as_table(self.values))
        if table.shape != (count, width):
            raise DataError(
                f"The deltas' values have {len(table):,} rows and the columns {show_all(table.columns)}. They need "
                f"{count:,} rows, one for each imputation, and {width} columns, one for each delta."
            )
        return np.column_stack([numeric(table[name]) for name in table.columns])


def _as_table(values: object) -> pd.DataFrame:
    is_array = isinstance(values, list | tuple) or hasattr(values, "ndim")
    if is_array and not hasattr(values, "columns"):
        return read_table(pd.DataFrame(np.asarray(values)))
    return read_table(cast(Source, values))


def _in_order(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table sorted by its column of imputation numbers, if it has one, and without that column."""
    for name in table.columns:
        require_complete(table[name])
        if str(loose(name)).strip("_") == "imputation":
            numbers = numeric(table[name])
            if not np.array_equal(np.sort(numbers), np.arange(1, len(table) + 1)):
                raise DataError(f"Column {name!r} of the deltas must hold each number from 1 to {len(table)} once.")
            table = table.drop(columns=name).iloc[np.argsort(numbers)]
    return table


def draw(distribution: Distribution, count: int, width: int, key_data: np.ndarray) -> Float[np.ndarray, "count width"]:
    """Make `count` draws of `width` deltas from a NumPyro distribution."""
    shapes = [(width,), ()] if width == 1 else [(width,)]
    if _shape_of(distribution) not in shapes:
        raise SpecificationError(
            f"Give a NumPyro distribution of {width} values, one for each delta. For independent deltas write, say, "
            f"Normal(0, 1).expand([{width}])."
        )
    placement = place(exact=True, single=True)
    values = np.asarray(fetch(placement.run(lambda: distribution.sample(as_key(placement.share(key_data)), (count,)))))
    if not np.isfinite(values).all():
        raise SpecificationError("The deltas' distribution gives values that are not finite. Check its parameters.")
    return values.reshape(count, width).astype(float)


def _shape_of(distribution: object) -> tuple[int, ...] | None:
    """Return the shape of one draw, or None for what is no distribution."""
    if not hasattr(distribution, "batch_shape"):
        return None
    return (*distribution.batch_shape, *getattr(distribution, "event_shape", ()))


def listed(delta: Item | Sequence[Item] | None) -> list[Item]:
    """Return no delta, one or several as a list."""
    if delta is None:
        return []
    if isinstance(delta, list | tuple):
        return list(delta)
    return [cast(Item, delta)]


def as_deltas(deltas: object) -> list[Delta]:
    """Return one or more fixed deltas, as a checked list."""
    given: list[object] = listed(deltas)
    if not given:
        raise SpecificationError("Give at least one Delta.")
    for delta in given:
        check_type("A delta", delta, Delta, "a Delta, such as Delta(2.0, arm='DRUG')")
        refuse_traced(delta)
    return cast(list[Delta], given)
