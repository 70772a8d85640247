"""The levels of a model's covariates whose coefficients can be infinite, and what is said when one is.

kernels/separation.py explains the fit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from ...errors import show, warn
from ...kernels.separation import Levels
from ...text.notes import Note
from ...text.phrases import counted, series
from .matrix import ModelMatrix
from .variables import Variable

ROUNDING = 1e-10  # as a share of a sum of squares
MOST_NAMED = 20
NO_EVENT = "there is no event"


@dataclass(frozen=True, eq=False, kw_only=True)
class Separable:
    """The levels that a model can set apart from the other subjects, with no change in any comparison of arms.

    Attributes:
        names: Each level, as in "site 'C'".
        member: Who is at each level.
        indicator: The change in the coefficients that adds one to a level's linear predictor, and nothing to others'.
        flat: For each level, all the changes that move it alone, as rows.
    """

    names: list[str]
    member: Bool[np.ndarray, "C N"]
    indicator: Float[np.ndarray, "C P"]
    flat: list[Float[np.ndarray, "_ P"]]

    def levels(self, rows: int, order: np.ndarray | slice = slice(None)) -> Levels | None:
        """Return the kernels' arrays, with the subjects in `order` and padded to `rows`, if there is a level."""
        if not self.names:
            return None
        owner = np.repeat(np.eye(len(self.names)), [len(own) for own in self.flat], axis=1)
        member = np.pad(self.member[:, order].astype(float), ((0, 0), (0, rows - self.member.shape[1])))
        return Levels(member=member, flat=np.vstack(self.flat), owner=owner)

    def without(self, events: np.ndarray) -> Bool[np.ndarray, "*B C"]:
        """Find the levels at which the subjects' events add up to zero."""
        return np.asarray(events @ self.member.T.astype(float) <= 0)

    def subjects(self, apart: Bool[np.ndarray, "*B C"]) -> Bool[np.ndarray, " N"]:
        """Find the subjects whose level is apart in any data set."""
        return np.asarray(self.member[np.atleast_2d(apart).any(0)].any(0))

    def determined(self, rows: Float[np.ndarray, "R P"], apart: Bool[np.ndarray, " C"]) -> Bool[np.ndarray, " R"]:
        """Say which combinations of the coefficients have a finite limit."""
        flat = np.vstack([np.zeros(rows.shape[1]), *(self.flat[level] for level in np.flatnonzero(apart))])
        return np.asarray(((rows @ flat.T) ** 2).sum(1) <= ROUNDING * (rows**2).sum(1) * (flat**2).sum())

    def _where(self, apart: Bool[np.ndarray, "*B C"]) -> str:
        by_data_set = np.atleast_2d(apart)
        names = [self.names[level] for level in np.flatnonzero(by_data_set.any(0))]
        if len(names) > MOST_NAMED:
            names[MOST_NAMED:] = [f"{len(names) - MOST_NAMED:,} more"]
        in_some = "" if (by_data_set == by_data_set[0]).all() else ", in some or all of the data sets"
        return f"at {series(names)} ({counted(int(self.subjects(apart).sum()), 'subject')}){in_some}"

    def describe(self, apart: Bool[np.ndarray, "*B C"], cause: str = NO_EVENT, effect: str = "") -> Note:
        """Name the levels that are apart. `effect` is a clause on what that means for the result."""
        if not apart.any():
            return Note()
        return Note(
            f"{cause} {self._where(apart)}; such a level has an infinite coefficient, and the fit is the limit, which "
            f"is the fit to the other subjects{'; ' if effect else ''}{effect}"
        )

    def warn(self, what: str, apart: Bool[np.ndarray, "*B C"], cause: str = NO_EVENT, effect: str = "") -> None:
        """Warn of the levels that are apart in the model called `what`."""
        if apart.any():
            warn(f"In {what}, {self.describe(apart, cause, effect)}. To use every subject, merge small levels.")


def _groups(matrix: ModelMatrix, visit: int) -> Iterator[tuple[str, np.ndarray]]:
    """Name each cell of each term of factors, and say who is in it. A number with two values counts as a factor."""

    def values(covariate: Variable) -> np.ndarray:
        return np.broadcast_to(covariate.values[:, visit if covariate.varies_by_visit else 0], matrix.subjects)

    def name(covariate: Variable, value: float) -> str:
        return f"{covariate.name} {f'{value:g}' if covariate.levels is None else show(covariate.levels[int(value)])}"

    for term in dict.fromkeys(tuple(part.variable for part in column) for column in matrix.columns if column):
        if all(one.role != "arm" and (one.levels is not None or len(np.unique(values(one))) == 2) for one in term):
            cells, code = np.unique(np.column_stack([values(one) for one in term]), axis=0, return_inverse=True)
            for number, cell in enumerate(cells if len(cells) > 1 else ()):
                yield " with ".join(map(name, term, cell)), code.ravel() == number


def separable(
    matrix: ModelMatrix, in_each_arm: Float[np.ndarray, "A N P"], visit: int = 0, *, baseline_hazard: bool = False
) -> Separable:
    """Find the levels that have a coefficient of their own.

    `in_each_arm` is the model's rows with everyone in each arm, in columns whose mean square is one. With
    `baseline_hazard` they have no intercept, and a change that is the same for everyone is no change.
    """
    _, subjects, width = in_each_arm.shape
    names, members, indicators, flats = [], [], [], []
    if groups := list(_groups(matrix, visit)):
        # Only those changes in the coefficients are used that no comparison of arms can see.
        between_arms = (in_each_arm[1:] - in_each_arm[0]).reshape(-1, width)
        sizes, directions = np.linalg.eigh(between_arms.T @ between_arms)
        unseen = directions[:, sizes < ROUNDING * subjects]
        q, r = np.linalg.qr(np.hstack([in_each_arm[0] @ unseen, np.ones((subjects, int(baseline_hazard)))]))
        to_coefficients = unseen @ np.linalg.inv(r)[: unseen.shape[1]]
    for name, member in groups:
        projection = q[member].sum(0)
        if projection @ projection < (1 - ROUNDING) * member.sum():
            continue  # the model cannot move this level alone
        # A direction moves this level alone if all of its sum of squares is there.
        _, shares, within = np.linalg.svd(q[member], full_matrices=False)
        flat = within[shares**2 > 1 - ROUNDING] @ to_coefficients.T
        names.append(name)
        members.append(member)
        indicators.append(to_coefficients @ projection)
        flats.append(flat * np.sqrt(subjects) / np.linalg.norm(flat, axis=1, keepdims=True))  # as the information is
    return Separable(
        names=names,
        member=np.array(members, bool).reshape(len(names), subjects),
        indicator=np.array(indicators, float).reshape(len(names), width),
        flat=flats,
    )


def by_visit(each: Sequence[Separable], rows: int) -> Levels | None:
    """Stack the levels of several visits. Padding is a level with no subject and no direction."""
    count = max(len(one.names) for one in each)
    if not count:
        return None
    directions = max(sum(map(len, one.flat)) for one in each)
    shapes = [(count, rows), (directions, each[0].indicator.shape[1]), (count, directions)]
    member, flat, owner = (np.zeros((len(each), *shape)) for shape in shapes)
    for visit, one in enumerate(each):
        for whole, part in zip((member, flat, owner), one.levels(rows) or ()):
            whole[visit, : part.shape[0], : part.shape[1]] = part
    return Levels(member=member, flat=flat, owner=owner)
