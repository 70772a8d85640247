"""The columns that a formula makes, in any arm and at any visit."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...core import limits
from ...data.column_cache import remembered
from ...data.trial import Trial
from ...data.wording import column_words
from ...errors import DataError, FitError, SpecificationError, show, warn
from ...text.notes import Note, combined, short_only
from ...text.phrases import series
from .naming import column_for
from .parsing import Factor, Formula
from .variables import Variable, variable

WEIGHTS = ("subjects", "equal", "proportional")
COLLINEAR = 1e-9  # a column depends on the earlier ones if they leave no more than this share of its length
ROLE_WORDS: dict[str | None, str] = {"arm": "treatment", "visit": "visit", "baseline": "baseline value"}
LEAST_PARTNER_SHARE = 1e-6  # a message names the columns that make up more than this share of it
MOST_PARTNERS = 6


class Part(NamedTuple):
    """A numeric variable, or the indicator of one level."""

    variable: Variable
    level: int | None

    def values(self, arm: int | None) -> Float[np.ndarray, "#N #J"]:
        """Return the values. With `arm`, every subject is taken to be in that arm."""
        values = self.variable.values
        if arm is not None and self.variable.role == "arm":
            return np.full((1, 1), float(arm == self.level))
        if self.level is None:
            return values
        return np.where(np.isnan(values), np.nan, values == self.level)

    def __str__(self) -> str:
        levels = self.variable.levels
        if levels is None or self.level is None:
            return self.variable.name
        return f"{self.variable.name}[{levels[self.level]}]"


def product(parts: Iterable[Part], arm: int | None = None, visit: int | None = None) -> Float[np.ndarray, "#N #J"]:
    """Return the parts multiplied together: as if in `arm`, and at `visit` alone, where those are given."""
    arrays = [part.values(arm) for part in parts]
    if visit is not None:
        arrays = [array[:, visit, None] if array.shape[1] > 1 else array for array in arrays]
    return math.prod(arrays, start=np.ones((1, 1)))


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """Each column is a product of parts, in treatment coding with the reference arm and first level left out."""

    columns: list[tuple[Part, ...]]
    variables: list[Variable]
    subjects: int

    @property
    def names(self) -> list[str]:
        """The coefficients' names."""
        return [":".join(map(str, column)) or "Intercept" for column in self.columns]

    def describe(self) -> Note:
        """Say which covariates were taken as numbers and which as factors, and how they were read."""
        kinds = []
        for covariate in self.variables:
            if covariate.levels is None:
                kinds.append(f"{covariate.name} as a number")
            elif covariate.role is None:
                kinds.append(f"{covariate.name} as a factor of {covariate.level_count:,} levels")
        remarks = dict.fromkeys(remark for covariate in self.variables for remark in covariate.remarks)
        return combined(short_only(f"covariates: {', '.join(kinds)}" if kinds else ""), *remarks)

    def term_words(self, trial: Trial, *, within_visit: bool = False, without_arm: bool = False) -> str:
        """List the terms for prose, as in "treatment, visit and the interaction treatment by visit".

        `within_visit` gives what is left of each term at one visit, and `without_arm` leaves out those with the arm.
        """
        names = {one.name: ROLE_WORDS.get(one.role) or column_words(trial, one.name) for one in self.variables}
        factors = {names[one.name] for one in self.variables if one.levels is not None and one.role is None}
        terms = [
            tuple(names[part.variable.name] for part in column if not (within_visit and part.variable.role == "visit"))
            for column in self.columns
            if not (without_arm and any(part.variable.role == "arm" for part in column))
        ]
        terms.sort(key=lambda term: (term != (ROLE_WORDS["arm"],), term != (ROLE_WORDS["visit"],)))
        main_effects = dict.fromkeys(term[0] for term in terms if len(term) == 1)
        words = [f"{name} (categorical)" if name in factors else name for name in main_effects]
        crossed = list({frozenset(term): " by ".join(term) for term in terms if len(term) > 1}.values())
        if crossed:
            words.append(f"the {'interaction' if len(crossed) == 1 else 'interactions'} {series(crossed)}")
        return series(words) or "an intercept alone"

    def described(self, *clauses: str) -> Note:
        """Join a model's clauses into one note, and add what `describe` says."""
        return combined(*clauses, self.describe())

    def uses(self, role: str) -> bool:
        """Say whether the trial's "baseline", "visit" or "arm" is a factor of some term."""
        return any(covariate.role == role for covariate in self.variables)

    def at(self, visit: int, arm: int | None = None) -> Float[np.ndarray, "N P"]:
        """Return the rows of one visit. With `arm`, as if every subject were in that arm."""
        return self._stack(product(column, arm, visit) for column in self.columns)

    def lsmean_rows(self, visit: int, arm: int, weights: str) -> Float[np.ndarray, "N P"]:
        """Return rows whose average over subjects gives the arm's LS mean. Resamples reweight that average."""
        if weights == "subjects":
            return self.at(visit, arm)
        return self._stack(_lsmean_column(column, visit, arm, weights) for column in self.columns)

    def row_at_means(
        self, visit: int, arm: int, weights: str, fitted: Bool[np.ndarray, "N J"]
    ) -> Float[np.ndarray, " P"]:
        """Return an LS mean's row with the covariates at their means over the rows fitted, as SAS and emmeans
        have it."""
        return np.array([_column_at_means(column, visit, arm, weights, fitted) for column in self.columns])

    def _stack(self, columns: Iterable[np.ndarray]) -> Float[np.ndarray, "N P"]:
        # Filling rows and then transposing is quicker than filling many columns.
        transposed = np.empty((len(self.columns), self.subjects))
        for row, column in zip(transposed, columns, strict=True):
            row[:] = column[:, 0]
        return np.ascontiguousarray(transposed.T)

    def require(self, trial: Trial, needed: Bool[np.ndarray, "N J"]) -> None:
        """Refuse covariates that are missing in a needed cell."""
        for covariate in self.variables:
            missing = np.isnan(covariate.values) & needed
            if missing.any():
                where = f"subject {trial.named(missing.any(1))}"
                if covariate.varies_by_visit:
                    _, visit = np.argwhere(missing)[0]
                    where += f" (first at visit {show(trial.visits[visit])})"
                raise DataError(
                    f"Covariate {covariate.name!r} is missing or not finite for {where}. "
                    f"{_remedies(trial, covariate)} (If NA is a label in your file, read it with read_table(path, "
                    "missing=['.']).)"
                )

    def triangular(self, rows: Float[np.ndarray, "n P"], what: str) -> Float[np.ndarray, "P P"]:
        """Return R of rows = Q R. A column that depends on the earlier ones is an error, which names the model as
        `what`."""
        r, first = first_dependent(rows)
        if first is not None:
            lengths = np.linalg.norm(r, axis=0)
            names = self.names
            slopes = np.linalg.solve(r[:first, :first], r[:first, first])
            is_partner = np.abs(slopes) * lengths[:first] > LEAST_PARTNER_SHARE * lengths[first]
            partners = ", ".join(repr(names[i]) for i in np.flatnonzero(is_partner)[:MOST_PARTNERS])
            cause = f"is collinear with {partners}" if partners else "has no data"
            raise FitError(
                f"In {what}, the term {names[first]!r} {cause}, so it cannot be estimated. "
                "Remove a term, or merge levels that have too few subjects."
            )
        return r


def _remedies(trial: Trial, covariate: Variable) -> str:
    """Return what can be done about a covariate that is missing."""
    if covariate.varies_by_visit:
        return "Covariates are not imputed: fill it in, for missed visits too, or remove it from the formula."
    if covariate.name == trial.roles.baseline:
        return (
            f"Give the trial fill=[{covariate.name!r}] for the mean over all arms, or drop_missing_baseline=True. For "
            "an ANCOVA it can also be drawn, under a Model(joint_baseline=True) whose formula leaves it out."
        )
    column = repr(covariate.name) if covariate.name in trial.table.columns else "its column"
    return f"Covariates are not imputed unasked: give the trial fill=[{column}], or remove it from the formula."


def first_dependent(rows: Float[np.ndarray, "n P"]) -> tuple[Float[np.ndarray, "P P"], int | None]:
    """Return R of rows = Q R, and the first column that depends on the earlier ones, if any does."""
    count, width = rows.shape
    r = np.zeros((width, width))
    r[:count] = np.linalg.qr(rows, mode="r")
    dependent = np.abs(np.diag(r)) <= COLLINEAR * np.linalg.norm(r, axis=0)
    return r, int(np.argmax(dependent)) if dependent.any() else None


def _column_at_means(
    column: tuple[Part, ...], visit: int, arm: int, weights: str, fitted: Bool[np.ndarray, "N J"]
) -> float:
    """Return what the arm and visit fix, times the mean of the numeric covariates, times the weight of the factors'
    cell."""

    def mean(values: np.ndarray) -> float:
        return float(np.broadcast_to(values, fitted.shape)[fitted].mean())

    fixed = [part for part in column if part.variable.role == "arm" or not part.variable.varies_by_subject]
    indicators = [part for part in column if part not in fixed and part.level is not None]
    numbers = [part for part in column if part not in fixed and part.level is None]
    # An expression in the time, such as I(base * week), is read at this visit.
    at_visit = product((part for part in numbers if part.variable.timed), visit=visit)
    at_any = product(part for part in numbers if not part.variable.timed)
    if weights == "equal":
        share = 1 / math.prod(part.variable.level_count for part in indicators)
    else:
        share = mean(product(indicators))
    return product(fixed, arm, visit).item() * mean(at_visit * at_any) * share


def _lsmean_column(column: tuple[Part, ...], visit: int, arm: int, weights: str) -> Float[np.ndarray, "#N 1"]:
    """Return one column, with the levels of its categorical covariates weighted equally or in proportion to their
    subjects."""
    indicators = [part for part in column if part.level is not None and part.variable.role is None]
    rest = product((part for part in column if part not in indicators), arm, visit)
    if weights == "equal":
        cells = math.prod(part.variable.level_count for part in indicators)
        return rest / cells
    # The product of two means, to first order in the subjects' weights.
    in_cell = product(indicators, arm, visit)
    mean_rest = np.nanmean(rest)
    return in_cell * mean_rest + np.nanmean(in_cell) * (rest - mean_rest)


@remembered
def model_matrix(trial: Trial, formula: Formula, joint_baseline: bool = False) -> ModelMatrix:
    """Return the formula's columns for one trial.

    With `joint_baseline` the grid has the baseline as a visit in front.
    """
    if formula.response is not None and column_for(trial, formula.response) != trial.roles.outcome:
        raise SpecificationError(
            f"The formula's left side is {formula.response!r}, but the trial's outcome is "
            f"{show(trial.roles.outcome)}. Give the right side alone."
        )
    variables = _variables(trial, formula, joint_baseline)
    _warn_of_self_crossing(formula, variables)
    columns: list[tuple[Part, ...]] = []
    included: set[frozenset[Variable]] = set()
    for term in formula.terms:
        members = list(dict.fromkeys(variables[factor] for factor in term))
        categorical = [member for member in members if member.levels is not None]
        # A variable of one level counts as two, since it still doubles the lower-order terms.
        cells = math.prod(max(member.level_count, 2) for member in categorical)
        _check_size(cells, categorical)
        for implied in _implied_terms(members, categorical):
            if frozenset(implied) not in included:
                included.add(frozenset(implied))
                columns += itertools.product(*map(_parts, implied))
        _check_size(len(columns), categorical)
    if not columns:
        raise SpecificationError("The formula has no terms. Give at least an intercept, '1'.")
    distinct = list(dict.fromkeys(variables.values()))
    return ModelMatrix(columns=columns, variables=distinct, subjects=len(trial.subjects))


def _variables(trial: Trial, formula: Formula, joint_baseline: bool) -> dict[Factor, Variable]:
    """Return each factor's variable.

    Factors that mean the same, as `visit` and that column's own name do, share one.
    """
    by_meaning: dict[tuple[str, bool], Variable] = {}
    by_factor = {}
    for factor in dict.fromkeys(itertools.chain.from_iterable(formula.terms)):
        covariate = variable(trial, factor, joint_baseline)
        is_numeric = covariate.levels is None
        by_factor[factor] = by_meaning.setdefault((covariate.name, is_numeric), covariate)
    return by_factor


def _warn_of_self_crossing(formula: Formula, variables: dict[Factor, Variable]) -> None:
    """Warn of a variable that is crossed with itself, which in SAS is its square."""
    for factor, covariate in variables.items():
        if factor.name in formula.self_crossed and covariate.levels is None:
            warn(
                f"In a formula, {covariate.name!r} crossed with itself is just {covariate.name!r}. "
                f"Write I({covariate.name}^2) for its square."
            )


def _implied_terms(members: list[Variable], categorical: list[Variable]) -> Iterator[list[Variable]]:
    """Return a term spans all its cells, so it brings the lower-order terms of its categorical variables with it."""
    for size in range(len(categorical) + 1):
        for subset in itertools.combinations(categorical, size):
            yield [member for member in members if member.levels is None or member in subset]


def _parts(member: Variable) -> list[Part]:
    """Return a numeric variable itself, or an indicator for each level but the first."""
    if member.levels is None:
        return [Part(member, level=None)]
    return [Part(member, level=level) for level in range(1, member.level_count)]


def _check_size(columns: int, categorical: list[Variable]) -> None:
    if columns > limits.MODEL_COLUMNS:
        sizes = ", ".join(f"{member.name!r} has {member.level_count:,} levels" for member in categorical)
        raise SpecificationError(
            f"The formula makes {columns:,} columns or more, and the limit is {limits.MODEL_COLUMNS:,} ({sizes}). "
            "Check that no date, identifier or measurement is taken as categorical."
        )
