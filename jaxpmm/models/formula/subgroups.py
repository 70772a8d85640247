"""Subgroups of the subjects, and one ANCOVA in which each has its own effects of treatment."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from ...core.aliases import Label
from ...data.labels import position
from ...data.read import find_column
from ...data.trial import Trial
from ...errors import DataError, SpecificationError, show
from ..model import role_factor
from .matrix import ModelMatrix, Part
from .naming import column_for
from .parsing import Factor, Formula, parse
from .variables import Variable, variable


@dataclass(frozen=True, eq=False, kw_only=True)
class Subgroups:
    """The levels of one column, which every subject has one of."""

    column: Label
    factor: Factor
    levels: list[Label]
    code: Int[np.ndarray, " subjects"]

    def chosen(self, subgroup: Label) -> list[int]:
        """Return the position of one level, or of them all for None."""
        return list(range(len(self.levels))) if subgroup is None else [position("subgroup", subgroup, self.levels)]

    def interaction(self, trial: Trial) -> tuple[Factor, ...]:
        return role_factor(trial.roles.arm), self.factor

    def added_to(self, trial: Trial, formula: Formula) -> Formula:
        """The formula with arm*subgroup. That spans the column's own main effect, so the main effect is removed."""

        def is_own(term: tuple[Factor, ...]) -> bool:
            return len(term) == 1 and isinstance(term[0].tree, str) and column_for(trial, term[0].tree) == self.column

        kept = [term for term in formula.terms if not is_own(term)]
        return formula._replace(terms=(*kept, (self.factor,), self.interaction(trial)))

    def check_sizes(self, trial: Trial, least: int, purpose: str) -> None:
        """Refuse a subgroup that has fewer than `least` subjects in some arm."""
        sizes = np.zeros((len(self.levels), len(trial.arms)), int)
        np.add.at(sizes, (self.code, trial.arm), 1)
        if sizes.min() < least:
            level, arm = np.argwhere(sizes < least)[0]
            count = f"only {sizes[level, arm]}" if sizes[level, arm] else "no"
            raise DataError(
                f"Subgroup {show(self.levels[level])} of {show(self.column)} has {count} subject in arm "
                f"{show(trial.arms[arm])}, and {purpose} needs at least {least} in every arm. Merge it with another "
                "subgroup, or leave its subjects out of the trial."
            )

    def lsmean_rows(
        self, matrix: ModelMatrix, visit: int, arms: int, weights: str
    ) -> tuple[Float[np.ndarray, "subjects means columns"], Float[np.ndarray, "subjects means"]]:
        """Return rows whose average over all subjects gives each subgroup's LS means in turn, and each subject's share
        in it.

        A share is N / n for the n subjects of the subgroup, and zero for the others.
        """
        subjects = len(self.code)
        rows = np.zeros((subjects, len(self.levels), arms, len(matrix.columns)))
        shares = np.zeros((subjects, len(self.levels), arms))
        for level in range(len(self.levels)):
            members = self.code == level
            own = self._within(matrix, members)
            share = subjects / members.sum()
            rows[members, level] = share * np.stack([own.lsmean_rows(visit, arm, weights) for arm in range(arms)], 1)
            shares[members, level] = share
        return rows.reshape(subjects, -1, len(matrix.columns)), shares.reshape(subjects, -1)

    def _within(self, matrix: ModelMatrix, members: Bool[np.ndarray, " subjects"]) -> ModelMatrix:
        """Return the members' rows.

        The subgroup takes a role, since LS means average over the factors that have none.
        """

        def restricted(covariate: Variable) -> Variable:
            values = covariate.values[members] if covariate.varies_by_subject else covariate.values
            role = "subgroup" if covariate.name == str(self.column) else covariate.role
            return dataclasses.replace(covariate, values=values, role=role)

        variables = {covariate: restricted(covariate) for covariate in matrix.variables}
        columns = [tuple(Part(variables[part.variable], part.level) for part in column) for column in matrix.columns]
        return ModelMatrix(columns=columns, variables=list(variables.values()), subjects=int(members.sum()))


def subgroups_of(trial: Trial, by: Label) -> Subgroups:
    """Return the subgroups that a column makes. Numbers are taken as labels."""
    column = find_column(trial.table, by)
    for role in ("subject", "visit", "arm", "outcome"):
        if column == getattr(trial.roles, role):
            raise SpecificationError(f"{show(column)} is the {role} column and cannot make subgroups. Change by=.")
    if trial.table[column].nunique() < 2:
        raise DataError(f"Column {show(column)} has fewer than two values, so it makes no subgroups. Change by=.")
    written = str(column) if str(column).isidentifier() else f"`{column}`"
    (factor,) = parse(f"C({written})").terms[-1]
    covariate = variable(trial, factor, joint_baseline=False)
    if covariate.varies_by_visit:
        raise DataError(
            f"Column {show(column)} changes between a subject's visits, so it cannot make subgroups. Use its value at "
            "baseline."
        )
    code = covariate.values[:, 0]
    if np.isnan(code).any():
        raise DataError(
            f"The subgroup {show(column)} is missing for subject {trial.named(np.isnan(code))}. Fill it in, give them "
            "a level of their own such as 'Unknown', or leave them out of the trial."
        )
    assert covariate.levels is not None
    present, code = np.unique(code.astype(int), return_inverse=True)
    subgroups = Subgroups(column=column, factor=factor, levels=[covariate.levels[k] for k in present], code=code)
    subgroups.check_sizes(trial, least=1, purpose="a comparison")
    return subgroups
