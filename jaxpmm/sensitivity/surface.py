"""Building a surface: exact wherever the analysis is linear in the deltas."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.aliases import Label, Notes
from ..core.keywords import guarded
from ..data.followup import FollowUp
from ..data.labels import as_list, position
from ..data.trial import Trial
from ..errors import SpecificationError, check_choice, quiet, show_all, warn
from ..imputation.delta_notes import DeltaWords
from ..imputation.deltas import Delta, moved_cells
from ..imputation.draws import MethodTraits
from ..imputation.imputations import Imputations
from ..imputation.listing_notes import describe_counts
from ..imputation.methods import Method
from ..imputation.moves import DeltaLike, VaryingDelta, as_deltas, directions, labels, listed, resolve, warn_of_skipped
from ..inference.ancova import Ancova, ancova
from ..inference.base import Analysis, check_imputations
from ..inference.choosing import AnalysisLike, as_analysis
from ..inference.estimates import is_untouched, notes_of, rule_for
from ..inference.linear import LinearForm
from ..models.formula.terms import Adjust
from ..models.visits import Combination, VisitLike, timepoints
from ..results.hypothesis import Hypothesis
from ..results.result import Result
from ..results.rules import Rubin
from ..results.terms import CONTRAST, Term
from ..text.notes import full_notes
from . import staircase
from .base import SurfaceDescription
from .coefficients import coefficients, is_linear
from .exact import Surface
from .quadratic import Point
from .reimputed import ReimputedSurface
from .scales import Scales

RESERVED = {*Point._fields, "branch", "side", "strategy"}  # the other columns of grids, boundaries and sweeps
AXES_DESCRIBED = 4
POINTS_REMEMBERED = 100_000


@guarded
def surface(
    imputed: Imputations,
    deltas: Delta | Sequence[Delta],
    adjust: Adjust = None,
    *,
    arm: Label = None,
    visit: VisitLike = None,
    delta: DeltaLike = None,
    analysis: AnalysisLike = ancova,
    term: str | None = None,
    **options: object,
) -> Surface | ReimputedSurface:
    """Return the pooled result for one contrast, as a function of how much of each delta is applied.

    Args:
        imputed: The imputations, from `impute`.
        deltas: The surface's axes. A point multiplies each delta by a number.
        adjust: The analysis's covariates.
        arm: The arm that is compared with the reference. It can be left out if there is only one.
        visit: The visit to analyse, or an `Average` or `OverVisits`. The default is the last.
        delta: A delta that is applied throughout.
        analysis: A function such as `responder`, an `Analysis`, or the name of either. For counts and times to
            event the default stands for `negative_binomial` and `cox`.
        term: Which of the analysis's terms. The default is the first that compares arms.
        **options: The analysis's own, such as `margin`, or ANCOVA's `by` and `subgroup`.

    Returns:
        A `Surface`, which is exact and differentiable, for ANCOVA of unbounded normal imputations. Otherwise a
        `ReimputedSurface`, which imputes again at each point, and whose `smooth` is quick and differentiable. For
        `cmh` with shifts of different subjects it gives the same numbers from one pass over the imputations.

    Example:
        >>> imputed = pmm.impute(pmm.fit(pmm.example_trial(), seed=1))
        >>> surface = pmm.surface(imputed, [pmm.Delta(1, arm="Placebo"), pmm.Delta(1, arm="Active")])
        >>> surface.tipping_point(direction=[0, 1]).status
        'tips'
    """
    check_imputations(imputed)
    target = target_of(
        imputed.trial,
        analysis,
        arm=arm,
        visit=visit,
        term=term,
        options={"adjust": adjust, **options},
        method=imputed.draws.method,
    )
    return target.surface(imputed, as_deltas(deltas), delta)


def at_one_visit(
    trial: Trial,
    analysis: AnalysisLike,
    visit: VisitLike,
    options: Mapping[str, object],
    method: MethodTraits | None = None,
) -> Analysis:
    """Return the analysis at the visit given, or else at its own, or else at the last that the method imputes."""
    if analysis is ancova and isinstance(trial, FollowUp):  # the verbs' default
        analysis = trial.usual_analysis
    if visit is None and isinstance(analysis, Analysis):
        visit = analysis.visit
    if visit is None:
        only = None if method is None else method.only_visit(trial)
        visit = trial.visits[-1 if only is None else only]
    points = timepoints(trial, visit)
    if len(points) > 1:
        raise SpecificationError("A surface or a comparison is for one visit. Make one for each.")
    first = as_list(visit)[0]
    label = first if isinstance(first, Combination) else points[0].label
    chosen = as_analysis(analysis, **options, visit=None if isinstance(trial, FollowUp) else label)
    chosen.check_kind(trial)
    return chosen


@dataclass(frozen=True, kw_only=True)
class Target:
    """The one row of an analysis that a surface follows."""

    analysis: Analysis  # at one visit
    arm: Label
    term: str | None

    def __post_init__(self) -> None:
        if isinstance(self.analysis, Ancova) and self.analysis.by is not None and self.analysis.subgroup is None:
            raise SpecificationError(f"A surface is for one subgroup of {self.analysis.by}. Choose it with subgroup=.")

    def check(self, trial: Trial, method: Method, deltas: Sequence[Delta]) -> None:
        """Check what can be told without fitting, for a plan, besides the analysis's own checks."""
        _check_names(labels(deltas))
        terms = self.analysis.reported
        if self.term is not None:
            check_choice("term", self.term, terms)
        is_per_arm = self.term is not None and terms[self.term].per_arm
        self._choose(trial.arms if is_per_arm else self.analysis.compared(trial))
        if method.pooling(_ANY_RUBIN).percentile and not self.analysis.linear:
            raise SpecificationError(NEEDS_NORMAL)
        self._warn_of_idle(deltas)

    def _warn_of_idle(self, deltas: Sequence[Delta]) -> None:
        """Warn of an axis whose shift is zero, and of a margin that the term's p-value does not use."""
        for delta in deltas:
            if isinstance(delta.shift, int | float) and delta.shift == 0 and delta.scale == 1:
                warn(f"The axis {delta.label!r} has a shift of 0, so no multiple of it moves anything. Give it 1.")
        term = self.analysis.reported.get(self.term or "")
        if term is not None and term.per_arm and self.analysis.margin:
            warn(
                f"The p-value of {self.term!r} tests an arm's own value against zero, but its tipping point is where "
                "a limit meets the margin. Remove the margin, or read the limits."
            )

    def _choose(self, choices: list[Label]) -> int:
        if self.arm is not None:
            return position("contrast", self.arm, choices)
        if len(choices) != 1:
            raise SpecificationError(f"Choose the contrast with arm=. The choices are: {show_all(choices) or 'none'}.")
        return 0

    def exact_form(self, imputed: Imputations, deltas: Sequence[Delta]) -> LinearForm | None:
        """Return the analysis's linear form, or None if the surface must impute again at each point."""
        if self.term not in (None, CONTRAST) or not is_linear(imputed, deltas):
            return None
        self.analysis.check_imputed(imputed)
        return self.analysis.linear_form(imputed)

    def surface(self, imputed: Imputations, deltas: list[Delta], delta: DeltaLike) -> Surface | ReimputedSurface:
        self._warn_of_idle(deltas)
        form = self.exact_form(imputed, deltas)
        if form is None:
            return self._reimputed(imputed, deltas, delta)
        return self.exact(imputed, form, deltas, delta, others={})

    def exact(
        self,
        imputed: Imputations,
        form: LinearForm,
        deltas: list[Delta],
        delta: DeltaLike,
        others: Mapping[str, Imputations],
    ) -> Surface:
        """Build the exact surface. Each of the `others` adds an axis, which runs from `imputed` at 0 to it at 1."""
        trial = imputed.trial
        analysis = self.analysis
        names = [*labels(deltas), *others]
        _check_names(names)
        with quiet():
            moves = resolve(imputed, delta)
        warn_of_skipped(trial, [*moves.deltas, *deltas])
        contrasts = [k for k, term in enumerate(form.rows.term) if term == CONTRAST]
        row = contrasts[self._choose([form.rows.arm[k] for k in contrasts])]
        rule = rule_for(imputed, form.df, analysis.df_form, is_untouched(imputed, analysis.visits(trial)))
        quadratic, replicates = coefficients(
            imputed,
            moves,
            deltas=deltas,
            others=list(others.values()),
            form=form,
            row=row,
            rule=rule,
            hypothesis=analysis.hypothesis,
        )
        description = SurfaceDescription(
            names=names,
            deltas=deltas,
            target=self._words(trial, form.rows.arm[row], CONTRAST, analysis.terms[CONTRAST]),
            hypothesis=analysis.hypothesis,
            notes=_axes_note(imputed, deltas)
            | notes_of(imputed, moves, form.words, rule, analysis.describe_test(trial), deltas),
            source=replicates,
            arms=_arms(trial, form.rows.arm[row], analysis.terms[CONTRAST]),
            visit=self._visit(trial),
            among=self._among(),
            term=analysis.terms_in(trial)[CONTRAST],
        )
        return Surface(description, quadratic)

    def _reimputed(self, imputed: Imputations, deltas: list[Delta], delta: DeltaLike) -> ReimputedSurface:
        _check_names(labels(deltas))
        if imputed.draws.method.pooling(_ANY_RUBIN).percentile:
            raise SpecificationError(NEEDS_NORMAL)

        throughout: list[Delta | VaryingDelta] = listed(delta)

        def result_at(amounts: tuple[float, ...]) -> Result:
            scaled = [one.times(amount) for one, amount in zip(deltas, amounts)]
            return self.analysis.run(imputed, [*throughout, *scaled])

        unmoved = result_at((0.0,) * len(deltas))
        row = unmoved.contrast(self.arm, term=self.term)
        with quiet():
            moves = resolve(imputed, delta)
            form = self.analysis.step_form(imputed, moves, deltas, row.get("arm"), row["term"])

        @functools.lru_cache(maxsize=POINTS_REMEMBERED)
        def row_at(amounts: tuple[float, ...]) -> pd.Series:
            if not any(amounts):
                return row
            with quiet():  # building the surface gave the warnings
                counted = None if form is None else staircase.row_at(form, np.array(amounts))
                return result_at(amounts).contrast(self.arm, term=self.term) if counted is None else counted

        notes = {heading: text for heading, text in full_notes(unmoved).items() if heading != "Delta"} | moves.notes
        notes["Outcomes"] = describe_counts(imputed.decisions, moved_cells(imputed.trial, [*moves.deltas, *deltas]))
        description = SurfaceDescription(
            names=labels(deltas),
            deltas=deltas,
            target=self._words(imputed.trial, row.get("arm", ""), row["term"], unmoved.term(row["term"])),
            hypothesis=self._hypothesis(row["term"]),
            notes=_axes_note(imputed, deltas) | notes,
            source=row_at,
            arms=_arms(imputed.trial, row.get("arm", ""), unmoved.term(row["term"])),
            scales=Scales.of(row["term"], unmoved.term(row["term"]), imputed.outcome, deltas),
            term=unmoved.term(row["term"]),
            visit=self._visit(imputed.trial),
            among=self._among(),
            quick=self.analysis.quick_tipping or isinstance(imputed.trial, FollowUp),
        )
        largest_moves = np.abs(directions(imputed, deltas)).max((1, 2, 3))
        return ReimputedSurface(description, largest_moves, form)

    def _hypothesis(self, name: str) -> Hypothesis:
        """Return the hypothesis.

        Its margin is what the analysis tests this comparison against, as one half is for a win probability.
        """
        analysis = self.analysis
        if name not in analysis.terms or analysis.terms[name].per_arm:
            return analysis.hypothesis
        return dataclasses.replace(analysis.hypothesis, margin=float(analysis.null([name])[0]))

    def _words(self, trial: Trial, arm: Label, name: str, term: Term) -> str:
        against = f" vs {trial.reference}" if arm in trial.arms and not term.per_arm else ""
        scale = "" if name == CONTRAST else f", {name}"
        visit = self.analysis.visit
        when = f", {visit}" if isinstance(visit, Combination) else f" at {trial.roles.visit} {visit}"
        if isinstance(trial, FollowUp):
            when = ""
        return f"{arm}{against}{when}{self._among()}{scale}"

    def _visit(self, trial: Trial) -> Label:
        return None if isinstance(trial, FollowUp) else timepoints(trial, self.analysis.visit)[0].label

    def _among(self) -> str:
        if isinstance(self.analysis, Ancova) and self.analysis.by is not None:
            return f", where {self.analysis.by} is {self.analysis.subgroup}"
        return ""


NEEDS_NORMAL = "This surface is not linear, so it needs interval='normal', not 'percentile'."
_ANY_RUBIN = Rubin(m=2, complete_df=np.inf, form="rubin")  # for asking a method what kind of rule it has


def target_of(
    trial: Trial,
    analysis: AnalysisLike,
    *,
    arm: Label,
    visit: VisitLike,
    term: str | None,
    options: Mapping[str, object],
    method: MethodTraits | None = None,
) -> Target:
    return Target(analysis=at_one_visit(trial, analysis, visit, options, method), arm=arm, term=term)


def _arms(trial: Trial, arm: Label, term: Term) -> tuple[str, str] | None:
    return (str(arm), str(trial.reference)) if arm in trial.arms and not term.per_arm else None


def _check_names(names: list[str]) -> None:
    if RESERVED.intersection(names):
        raise SpecificationError("A delta has the name of a column of the result. Give it another name=.")


def _axes_note(imputed: Imputations, deltas: list[Delta]) -> Notes:
    described = zip(labels(deltas)[:AXES_DESCRIBED], deltas)
    parts = [
        f"{name} multiplies {one}, {DeltaWords(imputed.trial, imputed.outcome, one).extent()}"
        for name, one in described
    ]
    if len(deltas) > AXES_DESCRIBED:
        parts.append(f"and {len(deltas) - AXES_DESCRIBED} more")
    return {"Axes": "; ".join(parts)} if parts else {}
