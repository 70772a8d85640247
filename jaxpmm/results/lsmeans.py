"""The rows of every analysis that reports LS means."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..core.aliases import Label
from ..text.notes import Note
from .terms import CONTRAST, LSMEAN, common

TERMS = common(LSMEAN, CONTRAST)

# How an LS mean averages over the covariates, in words.
AVERAGING = {
    "subjects": Note("averaged over the subjects", "averaged over the covariates of all subjects"),
    "equal": Note("with equal weights", "with equal weights for the levels of each categorical covariate"),
    "proportional": Note(
        "with proportional weights", "with the levels of each categorical covariate weighted by their frequencies"
    ),
}
COMPARED = "The arms were compared by differences in least-squares (LS) means"


class LsmeanRows(NamedTuple):
    """Each arm's LS mean and then the contrasts, as weights on the LS means."""

    term: list[str]
    arm: list[Label]
    weights: Float[np.ndarray, "rows means"]

    def labels(self, visit: Label) -> dict[str, list[Label]]:
        return {"term": list(self.term), "arm": self.arm, "visit": [visit] * len(self.term)}

    def in_subgroups(self, chosen: list[int], count: int) -> "LsmeanRows":
        """Return these rows in each of some subgroups, as weights on the LS means of all `count` subgroups in turn."""
        return LsmeanRows(
            term=self.term * len(chosen),
            arm=self.arm * len(chosen),
            weights=np.kron(np.eye(count)[chosen], self.weights),
        )


def lsmean_rows(arms: list[Label], compared: list[Label], weights: Float[np.ndarray, "compared arms"]) -> LsmeanRows:
    return LsmeanRows(
        term=[LSMEAN] * len(arms) + [CONTRAST] * len(compared),
        arm=[*arms, *compared],
        weights=np.vstack([np.eye(len(arms)), weights]),
    )
