"""What an analysis at one visit adjusts for, and which combinations of the arms it reports."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ...core.aliases import Label
from ...data.column_cache import remembered
from ...data.labels import as_list, locate
from ...data.trial import Trial
from ...data.wording import arm_name
from ...errors import FitError, SpecificationError, check_choice, check_number, check_type, show
from ...text.notes import Note
from ...text.phrases import series
from ..model import Model, role_factor
from .matrix import WEIGHTS, ModelMatrix, model_matrix
from .parsing import Formula, parse
from .subgroups import Subgroups

Adjust: TypeAlias = str | Sequence[Label] | None
Contrasts: TypeAlias = Mapping[str, Mapping[Label, float]] | None


class Comparisons(NamedTuple):
    """Each arm less the reference, and then the user's own contrasts."""

    labels: list[Label]  # the arm compared, or the contrast's name
    weights: Float[np.ndarray, "comparisons arms"]


def comparisons_of(trial: Trial, contrasts: Contrasts = None) -> Comparisons:
    example = "a dict such as {'High - Low': {'High': 1, 'Low': -1}}"
    own = {} if contrasts is None else contrasts
    check_type("contrasts", own, Mapping, example)
    arms = np.eye(len(trial.arms))
    rows = list(arms[1:] - arms[0])
    for name, weights in own.items():
        check_type("contrasts", weights, Mapping, example)
        for weight in weights.values():
            check_number(f"A weight in the contrast {name!r}", weight)
        if name in trial.arms or not any(weights.values()):
            raise SpecificationError(f"The contrast {name!r} needs a name that no arm has, and a weight that is not 0.")
        rows.append(np.array(list(weights.values()), float) @ arms[locate("arm", weights, trial.arms)])
    return Comparisons(labels=[*trial.arms[1:], *own], weights=np.reshape(rows, (-1, len(arms))))


class Regression(NamedTuple):
    """A design Z = Q R, and the rows whose average over subjects gives the LS means from the coefficients of Q."""

    q: Float[np.ndarray, "subjects columns"]
    lsmeans: Float[np.ndarray, "subjects means columns"]  # each arm's, in each subgroup in turn
    shares: Float[np.ndarray, "subjects means"]  # how much each subject counts in that average; their mean is one

    @property
    def df(self) -> int:
        subjects, columns = self.q.shape
        return subjects - columns


@dataclass(frozen=True, eq=False)
class Covariates:
    """The arm and the terms of `adjust`."""

    trial: Trial
    matrix: ModelMatrix
    words: str
    subgroups: Subgroups | None = None

    @property
    def by_visit(self) -> bool:
        """Whether a covariate changes with the visit."""
        return any(variable.values.shape[1] > 1 for variable in self.matrix.variables)

    def regressions(self, visits: list[int], weights: str = "subjects") -> list[Regression]:
        """Return a regression for each visit. `weights` says how LS means average over the covariates."""
        check_choice("weights", weights, WEIGHTS)
        analysed = np.isin(np.arange(len(self.trial.visits)), visits)
        self.matrix.require(self.trial, analysed[None])
        if self.by_visit:
            return [self._regression(visit, weights) for visit in visits]
        return [self._regression(visits[0], weights)] * len(visits)

    @remembered
    def _regression(self, visit: int, weights: str) -> Regression:
        z = self.matrix.at(visit)
        subjects, columns = z.shape
        if subjects <= columns:
            raise FitError(f"The analysis has {columns} terms and only {subjects} subjects. Adjust for fewer.")
        where = f" at visit {show(self.trial.visits[visit])}" if self.by_visit else ""
        inverse = np.linalg.inv(self.matrix.triangular(z, f"the analysis{where}"))
        # A second factorisation restores the orthogonality that covariates far from zero cost.
        q, r = np.linalg.qr(z @ inverse)
        arms = len(self.trial.arms)
        if self.subgroups is None:
            rows = np.stack([self.matrix.lsmean_rows(visit, arm, weights) for arm in range(arms)], 1)
            shares = np.ones((subjects, arms))
        else:
            rows, shares = self.subgroups.lsmean_rows(self.matrix, visit, arms, weights)
        lsmeans = rows.reshape(-1, columns) @ inverse @ np.linalg.inv(r)  # as one product, not one for each subject
        return Regression(q=q, lsmeans=lsmeans.reshape(rows.shape), shares=shares)


def _adjustment(trial: Trial, adjust: Adjust) -> tuple[Formula, str]:
    """Return `adjust`, parsed and as text. The default is the baseline, if the trial has one."""
    if isinstance(adjust, str):
        return parse(adjust.strip() or "1"), adjust.strip()
    if adjust is not None:
        names = as_list(adjust)
    else:
        names = [] if trial.roles.baseline is None else [trial.roles.baseline]
    terms = tuple((role_factor(name),) for name in names)
    return Formula(terms), " + ".join(map(str, names))


def analysis_formula(trial: Trial, adjust: Adjust) -> tuple[Formula, str]:
    """Return an intercept, the arm and `adjust`, parsed and as text."""
    formula, words = _adjustment(trial, adjust)
    arm = trial.roles.arm
    terms = ((), (role_factor(arm),), *formula.terms)
    return formula._replace(terms=terms), str(arm) if words in ("", "1") else f"{arm} + {words}"


@dataclass(frozen=True)
class AdjustedModel(Model):
    """The model whose mean is the arm and `adjust`, with coefficients of their own in each level of `within`."""

    adjust: Adjust = None
    within: tuple[Label, ...] = ()

    def formula(self, trial: Trial) -> tuple[Formula, str]:
        formula, words = analysis_formula(trial, self.adjust)
        for name in self.within:
            factor = role_factor(name)
            crossed = [term if factor in term else (*term, factor) for term in formula.terms]
            formula = formula._replace(terms=(*formula.terms, *crossed))
            words = f"({words})*{name}"
        return formula, words


def covariates(trial: Trial, adjust: Adjust, subgroups: Subgroups | None = None) -> Covariates:
    return _covariates(trial, *analysis_formula(trial, adjust), subgroups)


@remembered
def _covariates(trial: Trial, formula: Formula, words: str, subgroups: Subgroups | None) -> Covariates:
    if subgroups is not None:
        formula = subgroups.added_to(trial, formula)
        words = f"{words} + {trial.roles.arm}*{subgroups.column}"
    matrix = model_matrix(trial, formula)
    if matrix.uses("visit"):
        raise SpecificationError(f"Each visit is analysed by itself. Remove {show(trial.roles.visit)} from adjust=.")
    return Covariates(trial=trial, matrix=matrix, words=words, subgroups=subgroups)


def describe_comparisons(trial: Trial, contrasts: Contrasts = None) -> Note:
    """Name the reference arm, and in prose the user's own contrasts."""
    own = []
    for name, weights in (contrasts or {}).items():
        parts = [f"{weight:g} for {arm_name(trial, trial.arm_position(arm))}" for arm, weight in weights.items()]
        own.append(f"{name} (weights {series(parts)})")
    return Note(f"reference {show(trial.reference)}", f"Further contrasts were {series(own)}." if own else "")
