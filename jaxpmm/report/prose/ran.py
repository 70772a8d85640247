"""One analysis of a finished study, with the names that prose gives to its arms, visits and terms."""

from dataclasses import dataclass

from ...core.aliases import Label, Labels, Notes
from ...data.labels import as_list, locate
from ...data.trial import Trial
from ...data.wording import Labels as DisplayLabels
from ...data.wording import column_words
from ...errors import quiet
from ...imputation.imputations import Imputations
from ...inference.base import AnyAnalysis
from ...models.formula.matrix import model_matrix
from ...models.formula.parsing import AS_WRITTEN, Factor, Formula
from ...plan.findings import Findings
from ...plan.step import Step, TippingStep
from ...text.phrases import series

ROLE_WORDS = {"arm": "treatment", "visit": "visit", "baseline": "baseline value"}


@dataclass(frozen=True, eq=False, kw_only=True)
class Ran:
    """A step, as it ran. Its `trial` is the one that the estimand left, if it imputed."""

    step: Step
    analysis: AnyAnalysis
    trial: Trial
    imputed: Imputations | None
    notes: Notes
    labels: DisplayLabels

    @classmethod
    def of(cls, study: Findings, name: str) -> "Ran":
        step = next(step for step in study.plan.steps if step.name == name)
        imputed = study.imputations.get(name)
        return cls(
            step=step,
            analysis=step.target.analysis if isinstance(step, TippingStep) else step.analysis,
            trial=study.plan.trials[name] if imputed is None else imputed.trial,
            imputed=imputed,
            notes=study.tipping[name].surface.notes if isinstance(step, TippingStep) else study.results[name].notes,
            labels=study.plan.labels_of(name),
        )

    @property
    def reference(self) -> str:
        return self.labels.arm(self.trial.reference)

    def arms(self, given: Labels) -> str:
        """As in "the Low and High arms"."""
        arms = [self.labels.arm(self.trial.arms[k]) for k in locate("arm", as_list(given), self.trial.arms)]
        return f"the {series(arms)} {'arm' if len(arms) == 1 else 'arms'}"

    def visits(self, given: Labels) -> str:
        trial = self.trial
        return series(self.labels.visit(trial.visits[j]) for j in locate("visit", as_list(given), trial.visits))

    def column(self, name: Label) -> str:
        return column_words(self.trial, name)

    def columns(self, given: Labels) -> str:
        return series(self.column(name) for name in as_list(given))

    def _role(self, name: str) -> str | None:
        for role in ROLE_WORDS:
            column = getattr(self.trial.roles, role)
            if column is not None and name.removesuffix(AS_WRITTEN).casefold() == str(column).casefold():
                return role
        return name if name in ROLE_WORDS else None

    def _factor(self, factor: Factor) -> str:
        name = factor.tree if isinstance(factor.tree, str) else factor.name
        role = self._role(name)
        return self.column(name.replace(AS_WRITTEN, "")) if role is None else ROLE_WORDS[role]

    def at_one_visit(self, formula: Formula) -> Formula:
        """What is left of a formula within a visit."""
        terms = [
            tuple(factor for factor in term if self._factor(factor) != ROLE_WORDS["visit"]) for term in formula.terms
        ]
        return formula._replace(terms=tuple(dict.fromkeys(terms)))

    def terms(self, formula: Formula, without: tuple[str, ...] = ()) -> str:
        """A formula as a list, without the terms that have the roles `without`."""
        with quiet():  # the fit has given any warnings
            variables = model_matrix(self.trial, formula).variables
        factors = {self.column(one.name) for one in variables if one.levels is not None and one.role is None}
        left_out = {ROLE_WORDS[role] for role in without}
        terms = [[self._factor(factor) for factor in term] for term in formula.terms if term]
        terms = [term for term in terms if left_out.isdisjoint(term)]
        terms.sort(key=lambda term: (term != [ROLE_WORDS["arm"]], term != [ROLE_WORDS["visit"]]))
        main = dict.fromkeys(term[0] for term in terms if len(term) == 1)
        words = [f"{name} (categorical)" if name in factors else name for name in main]
        crossed = list({frozenset(term): " by ".join(term) for term in terms if len(term) > 1}.values())
        if crossed:
            words.append(f"the {'interaction' if len(crossed) == 1 else 'interactions'} {series(crossed)}")
        return series(words) or "an intercept alone"
