"""The columns that a formula makes, in any arm and at any visit."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import limits
from ..data.trial import Trial
from ..errors import DataError, FitError, SpecificationError, show
from .formula import Factor, Formula
from .variables import Variable, column_for, variable

WEIGHTS = ("subjects", "equal", "proportional")
COLLINEAR = 1e-9


class Part(NamedTuple):
    """A numeric variable, or the indicator of one level."""

    variable: Variable
    level: int | None

    def values(self, arm: int | None) -> np.ndarray:
        """With `arm`, as if every subject were in that arm."""
        values = self.variable.values
        if arm is not None and self.variable.role == "arm":
            return np.full((1, 1), float(arm == self.level))
        return values if self.level is None else np.where(np.isnan(values), np.nan, values == self.level)

    def __str__(self) -> str:
        levels = self.variable.levels
        return self.variable.name + ("" if levels is None or self.level is None else f"[{levels[self.level]}]")


def product(parts: Iterable[Part], arm: int | None = None, visit: int | None = None) -> np.ndarray:
    arrays = [part.values(arm) for part in parts]
    if visit is not None:
        arrays = [array[:, [visit]] if array.shape[1] > 1 else array for array in arrays]
    return math.prod(arrays, start=np.ones((1, 1)))


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """Each column is a product of parts, in treatment coding with the reference arm and first level left out."""

    columns: list[tuple[Part, ...]]
    variables: list[Variable]
    subjects: int

    @property
    def names(self) -> list[str]:
        return [":".join(map(str, column)) or "Intercept" for column in self.columns]

    def uses(self, role: str) -> bool:
        return any(found.role == role for found in self.variables)

    def at(self, visit: int, arm: int | None = None) -> np.ndarray:
        """Subjects by columns."""
        return self._stack(product(column, arm, visit) for column in self.columns)

    def lsmean_rows(self, visit: int, arm: int, weights: str) -> np.ndarray:
        """Rows whose average over subjects gives the arm's LS mean. Resamples reweight that average."""
        if weights == "subjects":
            return self.at(visit, arm)
        rows = []
        for column in self.columns:
            classes = [part for part in column if part.level is not None and part.variable.role is None]
            rest = product((part for part in column if part not in classes), arm, visit)
            if weights == "equal":
                rows.append(rest / math.prod(len(part.variable.levels or ()) for part in classes))
            else:  # the product of two means, to first order in the subjects' weights
                share = product(classes, arm, visit)
                rows.append(share * np.nanmean(rest) + np.nanmean(share) * (rest - np.nanmean(rest)))
        return self._stack(rows)

    def _stack(self, columns: Iterable[np.ndarray]) -> np.ndarray:
        return np.hstack([np.broadcast_to(column, (self.subjects, 1)) for column in columns])

    def require(self, trial: Trial, needed: np.ndarray) -> None:
        """Refuse covariates that are missing in a needed cell."""
        for found in self.variables:
            missing = np.isnan(found.values) & needed
            if missing.any():
                where = f"subject {trial.named(missing.any(1))}"
                if found.values.shape[1] > 1:
                    where += f" (first at visit {show(trial.visits[np.argwhere(missing)[0, 1]])})"
                raise DataError(
                    f"Covariate {found.name!r} is missing or not finite for {where}. Covariates are not imputed: "
                    "fill it in, for missed visits too, or remove it from the formula. (If NA is a label in your file, "
                    "read it with read_table(path, missing=['.']).)"
                )

    def triangular(self, rows: np.ndarray, what: str) -> np.ndarray:
        """R of rows = Q R. A column that depends on the earlier ones is an error."""
        r = np.zeros((rows.shape[1], rows.shape[1]))
        r[: len(rows)] = np.linalg.qr(rows, mode="r")
        size = np.linalg.norm(r, axis=0)
        dependent = np.abs(np.diag(r)) <= COLLINEAR * size
        if dependent.any():
            k, names = int(np.argmax(dependent)), self.names
            share = np.abs(np.linalg.solve(r[:k, :k], r[:k, k])) * size[:k]
            partners = ", ".join(repr(names[i]) for i in np.flatnonzero(share > 1e-6 * size[k])[:6])
            cause = f"is collinear with {partners}" if partners else "has no data"
            raise FitError(
                f"In {what}, the term {names[k]!r} {cause}, so it cannot be estimated. "
                "Remove a term, or merge levels that have too few subjects."
            )
        return r


def model_matrix(trial: Trial, formula: Formula, joint_baseline: bool = False) -> ModelMatrix:
    if formula.response is not None and column_for(trial, formula.response) != trial.roles.outcome:
        raise SpecificationError(
            f"The formula's left side is {formula.response!r}, but the trial's outcome is "
            f"{show(trial.roles.outcome)}. Give the right side alone."
        )
    variables: dict[tuple[str, bool], Variable] = {}
    found: dict[Factor, Variable] = {}
    for factor in dict.fromkeys(itertools.chain(*formula.terms)):
        new = variable(trial, factor, joint_baseline)
        found[factor] = variables.setdefault((new.name, new.levels is None), new)

    columns: list[tuple[Part, ...]] = []
    seen = set()
    for term in formula.terms:
        members = list(dict.fromkeys(found[factor] for factor in term))
        categorical = [member for member in members if member.levels is not None]
        _check_size(math.prod(max(len(member.levels or ()), 2) for member in categorical), categorical)
        # A term spans all its cells, so it brings the lower-order terms of its categorical variables with it.
        for size in range(len(categorical) + 1):
            for subset in itertools.combinations(categorical, size):
                kept = [member for member in members if member.levels is None or member in subset]
                if frozenset(kept) not in seen:
                    seen.add(frozenset(kept))
                    columns += itertools.product(*map(_parts, kept))
        _check_size(len(columns), categorical)
    if not columns:
        raise SpecificationError("The formula has no terms. Give at least an intercept, '1'.")
    return ModelMatrix(columns, list(variables.values()), len(trial.subjects))


def _parts(member: Variable) -> list[Part]:
    return [Part(member, None)] if member.levels is None else [Part(member, k) for k in range(1, len(member.levels))]


def _check_size(columns: int, categorical: list[Variable]) -> None:
    if columns > limits.MODEL_COLUMNS:
        sizes = ", ".join(f"{member.name!r} has {len(member.levels or ()):,} levels" for member in categorical)
        raise SpecificationError(
            f"The formula makes {columns:,} columns or more, and the limit is {limits.MODEL_COLUMNS:,} ({sizes}). "
            "Check that no date, identifier or measurement is taken as categorical."
        )
