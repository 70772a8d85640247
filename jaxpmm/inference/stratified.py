"""What the analyses that compare each arm with the reference, within strata, have in common."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..core.aliases import Label, Labels
from ..data.labels import as_list
from ..data.trial import Trial
from ..data.wording import column_words
from ..errors import DataError, SpecificationError, check_choice, show, show_all, warn
from ..imputation.imputations import Imputations
from ..imputation.outcomes import Outcome
from ..models.formula.parsing import Factor
from ..models.formula.variables import Variable, variable
from ..results.terms import Term
from ..text.notes import Note, combined, short_only
from .congenial import ModelTerm
from .estimates import Estimates, at_each_visit, is_untouched
from .usable_visits import VisitByVisit


class Strata(NamedTuple):
    """The combinations of some columns' levels that at least one subject has."""

    code: Int[np.ndarray, " subjects"]
    names: list[str]
    sizes: Int[np.ndarray, "arms strata"]
    columns: list[str]

    def lone(self, arm: int) -> np.ndarray:
        """Return which strata have this arm or the reference, but not both."""
        return (self.sizes[arm] > 0) != (self.sizes[0] > 0)


class ByArm(NamedTuple):
    """One term in every data set."""

    estimates: Float[np.ndarray, "data_sets visits arms"]
    variances: Float[np.ndarray, "data_sets visits arms"]


def _column(trial: Trial, name: Label) -> Variable:
    column = variable(trial, Factor(name=str(name), tree=str(name), categorical=True), joint_baseline=False)
    if column.role in ("arm", "visit"):
        raise SpecificationError(f"{show(column.name)} is the {column.role}, and cannot be in strata=. Remove it.")
    values = np.broadcast_to(column.values, trial.y.shape)
    if (missing := np.isnan(values).all(1)).any():
        raise DataError(
            f"The stratum {show(column.name)} is missing for subject {trial.named(missing)}. Fill it in, or give it a "
            "level of its own, such as 'Unknown'."
        )
    if (changes := np.nanmin(values, 1) < np.nanmax(values, 1)).any():
        raise DataError(
            f"The stratum {show(column.name)} changes between the visits of subject {trial.named(changes)}. Use its "
            "value at randomisation."
        )
    return column


def strata_of(trial: Trial, names: Labels) -> Strata:
    """Find the strata. With no column, everyone is in one stratum."""
    columns = [_column(trial, name) for name in ([] if names is None else as_list(names))]
    levels = np.zeros((len(trial.subjects), len(columns)), int)
    for k, column in enumerate(columns):
        levels[:, k] = np.nanmax(column.values, 1)
    combinations, code = np.unique(levels, axis=0, return_inverse=True)
    sizes = np.zeros((len(trial.arms), len(combinations)), int)
    np.add.at(sizes, (trial.arm, code.ravel()), 1)
    return Strata(
        code=code.ravel(),
        names=[" / ".join(str((one.levels or [])[k]) for one, k in zip(columns, row)) for row in combinations],
        sizes=sizes,
        columns=[column.name for column in columns],
    )


def stratified_by(trial: Trial, names: Labels) -> str:
    """Name the strata at the end of a sentence, with the comma that comes before them."""
    columns = strata_of(trial, names).columns
    return f", stratified by {column_words(trial, columns)}" if columns else ""


def _left_out(trial: Trial, strata: Strata) -> list[str]:
    """Return a sentence for each comparison to which some stratum adds nothing."""
    sentences = []
    for arm in range(1, len(trial.arms)):
        lone = strata.lone(arm)
        if lone.any():
            subjects = strata.sizes[[0, arm]][:, lone].sum()
            names = show_all(name for name, is_lone in zip(strata.names, lone) if is_lone)
            sentences.append(
                f"{trial.arms[arm]} vs {trial.reference} gives no weight to {subjects:,} of its subjects, whose "
                f"stratum has only one of the two arms: {names}"
            )
    return sentences


@dataclass(frozen=True, kw_only=True)
class Stratified(VisitByVisit):
    """Each arm against the reference, on the subjects of those two arms. `effect` chooses among the comparisons."""

    takes_failures: ClassVar[bool] = True
    test: ClassVar[str]  # the term that is a test of no difference, and has no margin

    strata: Labels = None
    effect: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.effects:
            raise SpecificationError("effect= names no comparison. Leave it out to have them all.")
        for name in self.effects:
            check_choice("effect", name, self._comparisons)
        if self.margin and (len(self.effects) > 1 or self.test in self.effects):
            choices = " or ".join(f"effect={name!r}" for name in self._comparisons if name != self.test)
            raise SpecificationError(f"A margin is on one scale. Say which with {choices}.")

    @classmethod
    def inherited(cls, primary: Mapping[str, object], own: Mapping[str, object]) -> dict[str, object]:
        """Inherit every option, except an `effect` that only another analysis has."""
        options = super().inherited(primary, own)
        if not all(str(name) in cls.terms for name in as_list(options.get("effect", []))):
            del options["effect"]
        return options

    @property
    def _comparisons(self) -> list[str]:
        return [name for name, term in self.terms.items() if not term.per_arm]

    @property
    def effects(self) -> list[str]:
        """The comparisons that were asked for."""
        return self._comparisons if self.effect is None else [str(name) for name in as_list(self.effect)]

    @property
    def reported(self) -> Mapping[str, Term]:
        per_arm = [name for name, term in self.terms.items() if term.per_arm]
        return {name: self.terms[name] for name in [*per_arm, *self.effects]}

    @property
    def df_form(self) -> str:
        return "rubin"

    def adjustment(self, trial: Trial) -> Sequence[ModelTerm]:
        """Return each column as a factor. One of numbers is written C(column), lest the model take it as a slope."""
        factors = []
        for name in strata_of(trial, self.strata).columns:
            is_number = name in trial.table and trial.table[name].dtype.kind in "iuf"
            written = name if name.isidentifier() else f"`{name}`"
            factors.append(Factor(name=f"C({written})" if is_number else name, tree=name, categorical=True))
        return [(factor,) for factor in factors]

    def check(self, trial: Trial, outcome: Outcome) -> None:
        super().check(trial, outcome)
        if len(trial.arms) < 2:
            raise SpecificationError("This analysis compares arms, and the trial has only one.")
        strata = strata_of(trial, self.strata)
        for arm, sizes in zip(trial.arms[1:], strata.sizes[1:]):
            if not sizes @ strata.sizes[0]:
                raise DataError(
                    f"No stratum of {show_all(strata.columns)} has both {show(arm)} and {show(trial.reference)}. Use "
                    "fewer columns in strata=, or merge their levels."
                )
        for sentence in _left_out(trial, strata):
            warn(f"{sentence}. Merge small strata to keep them.")

    def describe_strata(self, trial: Trial) -> Note:
        """Count the strata, and say which of them add nothing to a comparison."""
        strata = strata_of(trial, self.strata)
        if not strata.columns:
            return short_only("no strata")
        return combined(
            short_only(f"{len(strata.names):,} strata of {' by '.join(strata.columns)}"), *_left_out(trial, strata)
        )

    def refuse(self, trial: Trial, term: str, failed: np.ndarray, problem: str) -> None:
        """Refuse the visits at which a comparison `failed`, by data set, visit and arm. `problem` says how, and why."""
        if term not in self.effects:
            return
        problems: dict[int, str] = {}
        for visit, arm in np.argwhere(failed.any(0)):
            count = f"{failed[:, visit, arm].sum():,} of {len(failed):,} data sets"
            problems.setdefault(visit, f", in {count}, the {term} of {show(trial.arms[arm + 1])} {problem}")
        others = [name for name in self.effects if name != term]
        self.refuse_visits(trial, problems, f"To do without the {term}, give effect={others}." if others else "")

    def gathered(self, imputed: Imputations, by_term: Mapping[str, ByArm], *, title: str, words: str) -> Estimates:
        """Return the rows of those terms that were both asked for and found."""
        trial = imputed.trial
        visits = self.visits(trial)
        shown = {name: term for name, term in self.reported.items() if name in by_term}
        rows = [(name, arm) for name, term in shown.items() for arm in (trial.arms if term.per_arm else trial.arms[1:])]
        terms, arms = zip(*rows)
        estimates = np.concatenate([by_term[name].estimates for name in shown], axis=2, dtype=float)
        variances = np.concatenate([by_term[name].variances for name in shown], axis=2, dtype=float)
        return Estimates(
            title=title,
            words=words,
            labels=at_each_visit(terms, arms, [trial.visits[j] for j in visits]),
            estimates=estimates.reshape(imputed.count, -1),
            variances=variances.reshape(imputed.count, -1),
            untouched=np.repeat([is_untouched(imputed, [j]) for j in visits], len(rows)),
            assumptions=imputed.assumptions,
        )


def without_variance(imputed: Imputations, term: ByArm) -> np.ndarray:
    """Say where pooling would leave the term with a variance of zero, by data set, visit and arm."""
    is_constant = np.ptp(term.estimates, axis=0) == 0
    if not imputed.draws.method.weighted:
        is_constant &= (term.variances <= 0).all(0)
    return np.broadcast_to(is_constant, term.estimates.shape)
