"""What an analysis is at: a visit, an average over visits, or a contrast between them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ..core.aliases import Label, Labels
from ..data.labels import as_list, locate
from ..data.trial import Trial
from ..data.wording import visit_words
from ..errors import SpecificationError, check_number, check_type
from ..text.notes import Note
from ..text.phrases import series


class Combination(ABC):
    """A weighted sum of the visits. As text, it is its label in the column `visit`."""

    @abstractmethod
    def _weights(self, trial: Trial) -> Float[np.ndarray, " visits"]: ...


@dataclass(frozen=True)
class Average(Combination):
    """The mean over several visits, to give as an analysis's `visit`.

    Args:
        visits: The visits, which weigh alike. The default is all.
        name: Its label in the result. The default lists the visits.

    Example:
        >>> print(pmm.Average([4, 6, 8]))
        average of 4, 6, 8
    """

    visits: Sequence[Label] | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if self.visits is not None:
            object.__setattr__(self, "visits", tuple(as_list(self.visits)))

    def _weights(self, trial: Trial) -> Float[np.ndarray, " visits"]:
        chosen = locate("visit", trial.visits if self.visits is None else self.visits, trial.visits)
        if not len(chosen) or len(set(chosen)) < len(chosen):
            raise SpecificationError("An average needs at least one visit, and names each once.")
        return np.bincount(chosen, minlength=len(trial.visits)) / len(chosen)

    def __str__(self) -> str:
        return self.name or f"average of {'all visits' if self.visits is None else ', '.join(map(str, self.visits))}"


@dataclass(frozen=True, eq=False)
class OverVisits(Combination):
    """A weighted sum of the visits, such as a difference between two or an area, to give as an analysis's `visit`.

    Args:
        weights: A dict from visit to its weight. They are used as they are, and not scaled to sum to one.
        name: Its label in the result. The default spells out the sum.

    Example:
        >>> print(pmm.OverVisits({8: 1, 4: -1}))
        1 x 8 - 1 x 4
    """

    weights: Mapping[Label, float]
    name: str | None = None

    def __post_init__(self) -> None:
        check_type("weights", self.weights, Mapping, "a dict from visit, such as {52: 1, 26: -1}")
        for weight in self.weights.values():
            check_number("A visit's weight", weight)
        if not any(self.weights.values()):
            raise SpecificationError("A sum over visits needs a weight that is not 0.")

    def _weights(self, trial: Trial) -> Float[np.ndarray, " visits"]:
        chosen = locate("visit", self.weights, trial.visits)
        return np.bincount(chosen, list(self.weights.values()), len(trial.visits))

    def __str__(self) -> str:
        terms = " + ".join(f"{weight:g} x {visit}" for visit, weight in self.weights.items())
        return self.name or terms.replace("+ -", "- ")


VisitLike: TypeAlias = Labels | Combination | Sequence[Label | Combination]


class Timepoint(NamedTuple):
    """One value of a result's column `visit`."""

    label: Label
    weights: Float[np.ndarray, " visits"]

    @property
    def visits(self) -> list[int]:
        """The positions of those that count."""
        return np.flatnonzero(self.weights).tolist()


def chosen_visits(trial: Trial, visit: VisitLike) -> list[int]:
    """Return the positions of the visits named, in time order. None names them all."""
    if visit is None:
        return list(range(len(trial.visits)))
    given = as_list(visit)
    if not given:
        raise SpecificationError("visit= names no visit. Leave it out to analyse them all.")
    if any(isinstance(item, Combination) for item in given):
        raise SpecificationError("This analysis is of one visit at a time. For a sum over visits use ancova or mmrm.")
    return sorted(set(locate("visit", given, trial.visits).tolist()))


def timepoints(trial: Trial, visit: VisitLike) -> list[Timepoint]:
    """Return the single visits named, in time order, and then the combinations."""
    given = [] if visit is None else as_list(visit)
    sums = [item for item in given if isinstance(item, Combination)]
    single = [item for item in given if not isinstance(item, Combination)]
    positions = chosen_visits(trial, None if visit is None else single) if single or not sums else []
    alone = np.eye(len(trial.visits))
    points = [Timepoint(label=trial.visits[j], weights=alone[j]) for j in positions]
    points += [Timepoint(label=str(item), weights=item._weights(trial)) for item in sums]
    if len({point.label for point in points}) < len(points):
        raise SpecificationError("Two sums over visits have one label. Give each a name= of its own.")
    return points


def describe_timing(trial: Trial, visit: VisitLike) -> Note:
    """Say in prose at which visits, or over which, the arms were compared."""
    given = [] if visit is None else as_list(visit)
    single = [item for item in given if not isinstance(item, Combination)]
    parts = [f"at {visit_words(trial, single)}"] if single else []
    for item in given:
        if isinstance(item, Combination):
            (point,) = timepoints(trial, item)
            visits = visit_words(trial, [trial.visits[j] for j in point.visits])
            weights = series(f"{point.weights[j]:g}" for j in point.visits)
            is_average = isinstance(item, Average)
            parts.append(
                f"for the average over {visits}"
                if is_average
                else f"for the sum of {visits} with the weights {weights}"
            )
    return Note(prose=f"The comparison was made {series(parts)}." if parts else "")
