"""The index arrays with which kernels find the intermittent gaps."""

import numpy as np

from ..data.events import last_observed
from ..kernels.conditional import Gaps
from ..padding import bucket, classes, pad


def reached(observed: np.ndarray) -> np.ndarray:
    """The visits up to each subject's last observed one."""
    return np.arange(observed.shape[1]) <= last_observed(observed)[:, None]


def number_cells(cells: np.ndarray, size: int) -> np.ndarray:
    """0, 1, ... in the marked cells, row by row, and `size` elsewhere."""
    index = np.full(cells.shape, size)
    index[cells] = np.arange(cells.sum())
    return index


def index_gaps(observed: np.ndarray, source: np.ndarray, kind: np.ndarray) -> Gaps | None:
    """Subjects of one `kind` must share their `source`. The shapes depend on `kind` alone."""
    gap = reached(observed) & ~observed
    row, visit = np.nonzero(gap)
    if not row.size:
        return None
    first, pattern = classes(kind[row], observed[row])
    cells, patterns, width = bucket(row.size), bucket(first.size), int(gap.sum(1).max())
    number = (np.cumsum(gap, 1) - 1)[row, visit]
    select = np.zeros((patterns, gap.shape[1], width))
    select[pattern, visit, number] = 1
    siblings = np.minimum((np.arange(row.size) - number)[:, None] + np.arange(width), row.size - 1)
    return Gaps(
        pad(source[row[first]], patterns),
        pad(reached(observed[row[first]]), patterns),
        select,
        pad(row, cells),
        pad(pattern * width + number, cells),
        pad(siblings, cells),
        number_cells(gap, cells),
    )
