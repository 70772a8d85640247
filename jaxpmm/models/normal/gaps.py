"""The index arrays with which kernels find the intermittent gaps."""

import numpy as np
from jaxtyping import Bool, Int

from ...data.events import last_observed
from ...kernels.conditional import GapGroup, Gaps
from ...kernels.linalg import SMALL_MATRIX
from ...runtime.padding import bucket, classes, pad

# Most subjects have few gaps, and should not pay for those who have many. So they are put in groups that have at
# most these numbers of gaps, and one more group for the rest.
GROUP_LIMITS = (1, 2, SMALL_MATRIX)
UNUSED = -1  # the visit of a slot that holds no gap


def reached(observed: Bool[np.ndarray, "N J"]) -> Bool[np.ndarray, "N J"]:
    """Return the visits up to each subject's last observed one."""
    return np.arange(observed.shape[1]) <= last_observed(observed)[:, None]


def number_cells(cells: Bool[np.ndarray, "*shape"], size: int | np.integer) -> Int[np.ndarray, "*shape"]:
    """Number the marked cells from 0, row by row, and give the others `size`."""
    index = np.full(cells.shape, size)
    index[cells] = np.arange(cells.sum())
    return index


def index_gaps(observed: Bool[np.ndarray, "N J"], source: Int[np.ndarray, " N"]) -> Gaps | None:
    """Return a slot for each gap, or None if there is no gap. `source` numbers each subject's U."""
    reach = reached(observed)
    is_gap = reach & ~observed
    gap_counts = is_gap.sum(1)
    subjects = np.flatnonzero(gap_counts)
    if not subjects.size:
        return None

    first_of_kind, their_kinds = classes(source[subjects], reach[subjects])
    kind = np.zeros(len(observed), int)
    kind[subjects] = their_kinds

    groups = []
    slot = np.full(is_gap.shape, UNUSED)
    slots = 0
    group_of = np.searchsorted(GROUP_LIMITS, gap_counts[subjects])
    for group in np.unique(group_of):
        members = subjects[group_of == group]
        size = bucket(len(members))
        member, visit = np.nonzero(is_gap[members])
        earlier_gaps = np.cumsum(is_gap[members], 1)[member, visit] - 1
        visits = np.full((earlier_gaps.max() + 1, size), UNUSED)
        visits[earlier_gaps, member] = visit
        slot[members[member], visit] = slots + earlier_gaps * size + member
        groups.append(GapGroup(row=pad(members, size), kind=pad(kind[members], size), visit=visits))
        slots += visits.size

    one_of_each_kind = pad(subjects[first_of_kind], bucket(len(first_of_kind)))
    return Gaps(
        source=source[one_of_each_kind],
        reached=reach[one_of_each_kind].T,
        groups=tuple(groups),
        slot=np.where(is_gap, slot, slots).T,
    )
