"""The seam for analyses. Surfaces, sweeps, plans, the command line and the report know an analysis by this alone."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from ..core.aliases import Label
from ..data.grid import AT_VISITS
from ..data.trial import Trial
from ..data.wording import labels_of
from ..errors import SpecificationError, check_type, show, unknown
from ..imputation.deltas import Delta
from ..imputation.draws import needs_completed_data
from ..imputation.estimand import refuse_failures
from ..imputation.imputations import Imputations
from ..imputation.listing import Listing
from ..imputation.methods import Method
from ..imputation.moves import DeltaLike, Moves, resolve
from ..imputation.outcomes import Outcome
from ..imputation.reconciling import reconcile_deltas
from ..models.model import Model
from ..models.visits import VisitLike, chosen_visits, timepoints
from ..results.hypothesis import Hypothesis, as_margin
from ..results.result import Result
from ..results.terms import OUTCOME, WIN_PROBABILITY, Term
from ..text.notes import Note
from .congenial import ModelTerm, warn_of_lacking
from .estimates import Estimates, is_untouched, notes_of, pooled_correlation, pooled_table, rule_for
from .linear import LinearForm
from .margins import are_logarithms, check_hypothesis
from .steps import StepForm


def check_trial(trial: object) -> None:
    check_type("The first argument", trial, Trial, "a Trial, from Trial.from_long or Trial.from_wide")


def check_imputations(imputed: object) -> None:
    check_type("The first argument", imputed, Imputations, "the imputations that impute() returns")


@dataclass(frozen=True, kw_only=True)
class AnyAnalysis(ABC):
    """The options that every analysis has. Its fields are its keys in a plan."""

    terms: ClassVar[Mapping[str, Term]]
    takes_sums: ClassVar[bool] = False  # whether `visit` can hold an Average or OverVisits
    rises_with_outcome: ClassVar[bool] = False  # whether a comparison grows as the arm's outcomes do
    trial_kind: ClassVar[str | None] = AT_VISITS  # the `kind` of trial that it analyses, or None for any

    visit: VisitLike = None
    level: float = 0.95
    alternative: str = "two-sided"
    margin: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "margin", as_margin(self.margin))
        Hypothesis(level=self.level, alternative=self.alternative, margin=self.margin)

    @classmethod
    def option_names(cls) -> list[str]:
        """List the options.

        Returns:
            The names of the class's fields.
        """
        return [field.name for field in dataclasses.fields(cls)]

    @classmethod
    def inherited(cls, primary: Mapping[str, object], own: Mapping[str, object]) -> dict[str, object]:
        """Say what a plan's section takes from [primary].

        Args:
            primary: The keys of [primary].
            own: The keys that the section gives itself.

        Returns:
            The options that it inherits. The default is all that it has.
        """
        return {name: primary[name] for name in cls.option_names() if name in primary}

    @property
    def hypothesis(self) -> Hypothesis:
        return Hypothesis(level=self.level, alternative=self.alternative, margin=self.margin)

    @property
    def reported(self) -> Mapping[str, Term]:
        """Those of the `terms` that the result has under these options."""
        return self.terms

    def better_side(self, trial: Trial, term: Term) -> str | None:
        """Say which side of a comparison favours the arm over its reference.

        Args:
            trial: The trial, whose `better` says which outcomes are good.
            term: The comparison.

        Returns:
            "lower", "higher", or None if that is not known. The default is the trial's `better` if the class sets
            `rises_with_outcome`, and else the term's own.
        """
        if not self.rises_with_outcome:
            return term.better
        if self.takes_sums and any((point.weights < 0).any() for point in timepoints(trial, self.visit)):
            return None
        return trial.better

    def terms_in(self, trial: Trial) -> dict[str, Term]:
        """Describe the terms of this trial's result.

        Args:
            trial: The trial.

        Returns:
            Those that are `reported`, with each comparison's direction of benefit.
        """
        return {
            name: term if term.per_arm else dataclasses.replace(term, better=self.better_side(trial, term))
            for name, term in self.reported.items()
        }

    def describe_endpoint(self, trial: Trial) -> Note:
        """Describe what is analysed, for the report's methods.

        Args:
            trial: The trial.

        Returns:
            A note with prose alone. The default describes the trial's outcome.
        """
        return trial.describe(labels_of(trial))

    def describe_test(self, trial: Trial) -> Note:
        """Describe the tests and the confidence limits.

        Args:
            trial: The trial.

        Returns:
            The note "Test", whose prose gives the scale of a margin.
        """
        comparisons = self._comparisons_in(trial)
        scales = {term.scale for term in comparisons}
        is_log = are_logarithms(trial, comparisons)
        if scales == {WIN_PROBABILITY}:
            return self.hypothesis.describe(" from a win probability of one half")
        if scales == {OUTCOME}:
            return self.hypothesis.describe(" on the log scale" if is_log else "", is_log)
        return self.hypothesis.describe(f" on the {scales.pop()} scale" if len(scales) == 1 else "", is_log)

    def _comparisons_in(self, trial: Trial) -> list[Term]:
        return [term for term in self.terms_in(trial).values() if not term.per_arm]

    def check_hypothesis(self, trial: Trial) -> None:
        """Refuse or warn of a margin on the wrong scale, and warn of a one-sided test of harm.

        Args:
            trial: The trial.
        """
        check_hypothesis(self.hypothesis, trial, self._comparisons_in(trial))

    def check_kind(self, trial: Trial) -> None:
        """Refuse a kind of trial that this analysis is not for.

        Args:
            trial: The trial.
        """
        if self.trial_kind not in (None, trial.kind):
            raise SpecificationError(
                f"This analysis is for {self.trial_kind}, and the trial has {trial.kind}. Use one such as "
                f"{trial.usual_analysis}."
            )

    def compared(self, trial: Trial) -> list[Label]:
        """List the comparisons of arms, among which a tipping analysis chooses.

        Args:
            trial: The trial.

        Returns:
            What the column `arm` holds in those rows. The default is each arm but the reference.
        """
        return trial.arms[1:]

    def visits(self, trial: Trial) -> list[int]:
        """Find the visits to analyse.

        Args:
            trial: The trial.

        Returns:
            Their positions in `trial.visits`, with those that an average or a sum takes in.
        """
        if self.takes_sums:
            return sorted({visit for point in timepoints(trial, self.visit) for visit in point.visits})
        return chosen_visits(trial, self.visit)

    def null(self, terms: Sequence[Label]) -> np.ndarray:
        """Say what some rows are tested against.

        Args:
            terms: Each row's term.

        Returns:
            Zero for an arm's own value, and else the margin.
        """
        for name in terms:
            if name not in self.terms:
                raise SpecificationError(
                    unknown(f"term, which {type(self).__name__} does not declare:", name, self.terms)
                )
        return np.array([0.0 if self.terms[str(name)].per_arm else self.margin for name in terms])


class DataSet(NamedTuple):
    """One completed data set. Under a method that resamples, a subject has as many rows as they were drawn.

    Attributes:
        y: The outcomes, as subjects by visits. Categories that are not numbers are their positions among the levels.
        arm: Each row's position in `trial.arms`, where the reference is 0.
        subject: Each row's position in `trial.subjects`, with which to index a covariate.
    """

    y: np.ndarray
    arm: np.ndarray
    subject: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Analysis(AnyAnalysis):
    """An analysis of completed data. Subclass it as a frozen dataclass, whose fields are its options.

    A subclass declares its `terms`, a dict from each value of the result's column `term` to a `Term`, and writes
    `estimates`. It sets `linear = True` if its estimates are linear in the outcomes, which makes CondMean valid. It
    sets `takes_failures = True` if it knows what to do with `trial.failures`, the outcomes of `Composite()`.
    It sets `reads_every_visit = True` if it uses visits that it does not report, as an MMRM does. It sets
    `rises_with_outcome = True` if its comparisons grow with the arm's outcomes, so that the trial's `better` is theirs.

    Args:
        visit: The visit or visits to analyse. The default is all.
        level: The confidence level.
        alternative: "two-sided", "less" or "greater".
        margin: What the comparisons of arms are tested against.
    """

    linear: ClassVar[bool] = False
    takes_failures: ClassVar[bool] = False
    reads_every_visit: ClassVar[bool] = False
    integrates: ClassVar[bool] = False  # whether it has a limit at M = infinity, which needs no completed data
    quick_tipping: ClassVar[bool] = False  # whether its surfaces search with as few analyses as they can

    @property
    def df_form(self) -> str:
        """The degrees of freedom under Rubin's rules: "barnard-rubin" or "rubin"."""
        return "barnard-rubin"

    def check(self, trial: Trial, outcome: Outcome) -> None:
        """Refuse whatever can be known to fail before a fit. Both `jaxpmm check` and `run` call it.

        Args:
            trial: The trial to be analysed.
            outcome: The kind of outcome that will be imputed.
        """
        self.visits(trial)

    def check_method(self, method: Method) -> None:
        """Refuse a method of imputation under which this analysis is not valid.

        Args:
            method: The method.
        """
        if not (method.random or self.linear):
            raise SpecificationError(
                f"CondMean is valid only for estimates that are linear in the outcomes, and {type(self).__name__}'s "
                "are not. Use BMLMI for a frequentist variance."
            )

    def adjustment(self, trial: Trial) -> Sequence[ModelTerm]:
        """Say what the analysis adjusts or stratifies for, which the imputation model must then hold too.

        Args:
            trial: The trial.

        Returns:
            The terms of a parsed formula. The default is none.
        """
        return ()

    def check_with(self, trial: Trial, model: Model, method: Method) -> None:
        """Make every check that needs no fit, and warn if the imputation model lacks a covariate of the analysis.

        Args:
            trial: The trial, as the estimand leaves it.
            model: The imputation model.
            method: The method of imputation.
        """
        self.check_kind(trial)
        if method.integrates and not self.integrates:
            raise needs_completed_data("This analysis")
        chosen = at_imputed_visit(self, trial, method)
        check_imputed_visit(chosen, trial, method)
        chosen.check(trial, method.outcome(trial))
        self.check_method(method)
        self.check_failures(trial, method)
        chosen.check_hypothesis(trial)
        warn_of_lacking(trial, model, method, self.adjustment(trial))

    def check_failures(self, trial: Trial, method: Method) -> None:
        """Refuse failures, which have no value, unless this analysis takes them.

        Args:
            trial: The trial, as the estimand leaves it.
            method: The method of imputation.
        """
        if self.takes_failures:
            return
        if not method.gives_values:
            raise SpecificationError(
                f"{type(method).__name__} makes non-responders, and this analysis needs a value for every subject. Use "
                "responder, cmh, logistic or ranks."
            )
        refuse_failures(trial, "this analysis")

    def check_deltas(self, trial: Trial, method: Method, deltas: Sequence[Delta]) -> None:
        """Refuse deltas that the method cannot take, and warn of one that has no effect on this analysis.

        Args:
            trial: The trial, as the estimand leaves it.
            method: The method of imputation.
            deltas: The deltas, with any axes of a surface.
        """
        if deltas and not method.gives_values:
            raise SpecificationError(f"{type(method).__name__} imputes no value for a delta to move. Use Bayes.")
        reconcile_deltas(trial, deltas, range(len(trial.visits)) if self.reads_every_visit else self.visits(trial))

    def check_imputed(self, imputed: Imputations) -> None:
        """Make those checks of imputations.

        Args:
            imputed: The imputations to be analysed.
        """
        check_imputations(imputed)
        draws = imputed.draws
        check_imputed_visit(self, imputed.trial, draws.method)
        self.check_with(imputed.trial, draws.model, draws.method)

    @abstractmethod
    def estimates(self, imputed: Imputations, moves: Moves) -> Estimates:
        """Analyse every completed data set.

        Args:
            imputed: The imputations.
            moves: The deltas, resolved to the cells that they move. Pass them to `data_sets`.

        Returns:
            Each data set's estimates and variances.
        """

    def linear_form(self, imputed: Imputations) -> LinearForm | None:
        """Return the analysis as least squares, where it is that. A surface of it is then exact and differentiable.

        Args:
            imputed: The imputations.

        Returns:
            The form, or None.
        """
        return None

    def step_form(
        self, imputed: Imputations, moves: Moves, deltas: Sequence[Delta], arm: Label, term: str
    ) -> StepForm | None:
        """Return one row as a function of counts of responders, where it is that. A surface then imputes only once.

        Args:
            imputed: The imputations.
            moves: The deltas that are applied throughout.
            deltas: The surface's axes.
            arm: The row's arm.
            term: The row's term.

        Returns:
            The form, or None.
        """
        return None

    def data_sets(self, imputed: Imputations, moves: Moves) -> Iterator[DataSet]:
        """Return the completed data sets one at a time, for an analysis that is written in NumPy.

        Args:
            imputed: The imputations.
            moves: The deltas, as `estimates` receives them.

        Returns:
            An iterator over the data sets, resamples included.
        """
        trial = imputed.trial
        weights = imputed.draws.weights
        everyone = np.arange(len(trial.subjects))
        for number, y in imputed.completed(moves, imputed.count):
            drawn = everyone if weights is None else everyone.repeat(weights[number // imputed.draws.method.repeats])
            values = imputed.outcome.numbers(y)
            yield DataSet(y=values[drawn], arm=trial.arm[drawn], subject=drawn)

    def run(self, imputed: Imputations, delta: DeltaLike = None) -> Result:
        """Analyse every completed data set, and pool by the method's own rule.

        Args:
            imputed: The imputations, from `impute`.
            delta: A `Delta` or `VaryingDelta`, or a list of them, to apply first.

        Returns:
            The pooled result.
        """
        check_imputations(imputed)
        chosen = at_imputed_visit(self, imputed.trial, imputed.draws.method)
        chosen.check_imputed(imputed)
        moves = resolve(imputed, delta)
        chosen.check_deltas(imputed.trial, imputed.draws.method, moves.deltas)
        return chosen._pooled(chosen.estimates(imputed, moves), imputed, moves)

    def _pooled(self, estimates: Estimates, imputed: Imputations, moves: Moves) -> Result:
        table = pooled_table(estimates, imputed, self.hypothesis, self.null(estimates.labels["term"]), self.df_form)
        rule = rule_for(imputed, np.min(estimates.complete_df), self.df_form, is_untouched(imputed))
        notes = notes_of(imputed, moves, estimates.words, rule, self.describe_test(imputed.trial))
        return Result(
            title=estimates.title,
            table=table,
            notes={**imputed.assumptions, **estimates.assumptions, **notes},
            delta_values=moves.values,
            terms=self.terms_in(imputed.trial),
            correlation=pooled_correlation(estimates, imputed.trial, rule, self.terms),
        )


@dataclass(frozen=True, kw_only=True)
class DirectAnalysis(AnyAnalysis):
    """An analysis of the observed data, with no imputation. Subclass it as a frozen dataclass, as `Analysis` is.

    Args:
        visit: The visit or visits to analyse.
        level: The confidence level.
        alternative: "two-sided", "less" or "greater".
        margin: What the comparisons of arms are tested against.
    """

    def check(self, trial: Trial) -> None:
        """Refuse whatever can be known to fail before a fit. `jaxpmm check` calls it.

        Args:
            trial: The trial to be analysed.
        """
        self.visits(trial)

    def account(self, trial: Trial) -> Listing | None:
        """Say which outcomes are set aside or filled in, for the report's table of them.

        Args:
            trial: The trial.

        Returns:
            The listing. The default is None, which leaves this analysis out of that table.
        """
        return None

    @abstractmethod
    def run(self, trial: Trial) -> Result:
        """Fit the model and test its contrasts.

        Args:
            trial: The trial.

        Returns:
            The result.
        """


AnalysisT = TypeVar("AnalysisT", bound=Analysis)


def at_imputed_visit(analysis: AnalysisT, trial: Trial, method: Method) -> AnalysisT:
    """Give an analysis that names no visit the one that is imputed, if there is only one."""
    only = method.only_visit(trial)
    if only is None or analysis.visit is not None:
        return analysis
    return dataclasses.replace(analysis, visit=trial.visits[only])


def check_imputed_visit(analysis: Analysis, trial: Trial, method: Method) -> None:
    """Refuse an analysis that would read a visit which the method does not impute."""
    only = method.only_visit(trial)
    if only is None:
        return
    name = type(method).__name__
    label = show(trial.visits[only])
    if analysis.reads_every_visit:
        raise SpecificationError(
            f"{name} imputes visit {label} alone, and this analysis needs every visit. Use one such as ancova."
        )
    if analysis.visits(trial) != [only]:
        raise SpecificationError(
            f"{name} imputes visit {label} alone, so give the analysis visit={label}. For another visit, fit again "
            f"with {name}(visit=...)."
        )
