"""Padded shapes, so that similar trials and similar M share compiled code."""

from typing import TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

Tree = TypeVar("Tree")  # an array, or tuples and records of arrays

BUCKET_BITS = 3  # a size keeps this many binary digits, so padding adds less than a quarter
SMALLEST_BATCH = 256
BATCH_GROWTH = 4  # from one size of batch to the next, and so the most that padding multiplies a batch by
BIG_ENDIAN = np.dtype(">i4")  # whose bytes sort as non-negative numbers do


def bucket(size: int) -> int:
    """Return the next of a few sizes: four to each doubling."""
    size = int(size)
    step = 2 ** max(size.bit_length() - BUCKET_BITS, 0)
    rounded_up = (size + step - 1) // step * step
    return max(rounded_up, 1)


def batch_size(count: int) -> int:
    """Return the first of 256, 1,024, 4,096, ... that holds `count` items."""
    size = SMALLEST_BATCH
    while size < count:
        size *= BATCH_GROWTH
    return size


def pad(array: np.ndarray, size: int, value: ArrayLike = 0) -> np.ndarray:
    """Lengthen the first axis to `size`, filling with `value`."""
    padded = np.full((size, *array.shape[1:]), value, array.dtype)
    padded[: len(array)] = array
    return padded


def window(tree: Tree, start: int, size: int) -> Tree:
    """Return rows start to start + size of every array, with the last row repeated past the end."""
    stop = start + size

    def rows(array: np.ndarray) -> np.ndarray:
        if stop <= len(array):
            return array[start:stop]
        return array[np.minimum(np.arange(start, stop), len(array) - 1)]

    return jax.tree.map(rows, tree)


def classes(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row of each distinct row of these integer or boolean columns, and each row's class."""
    table = np.ascontiguousarray(np.column_stack(columns), BIG_ENDIAN)
    row_bytes = BIG_ENDIAN.itemsize * table.shape[1]
    rows = table.view(f"V{row_bytes}").ravel()  # each row as one value
    _, first, index = np.unique(rows, return_index=True, return_inverse=True)
    return first, index
