"""The Cochran-Mantel-Haenszel analysis of a binary response, in every completed data set."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..core.aliases import Label, Labels, Notes
from ..core.keywords import guarded
from ..data.labels import position
from ..data.trial import Trial
from ..errors import SpecificationError, show
from ..imputation.deltas import Delta
from ..imputation.imputations import Imputations
from ..imputation.methods import Method
from ..imputation.moves import DeltaLike, Moves
from ..imputation.outcomes import Categorical, Outcome
from ..kernels import cmh as kernel
from ..kernels.arrays import Array
from ..kernels.conditional import spread_cells
from ..models.formula.terms import describe_comparisons
from ..names import register
from ..results.result import Result
from ..results.terms import LOG_ODDS_RATIO, RISK, RISK_DIFFERENCE, TEST, Term, common
from ..runtime.compiling import compiled
from ..runtime.padding import bucket, pad
from ..text.literature import MANTEL
from ..text.notes import Note, combined, short_only
from ..text.phrases import series
from .chi_square import ChiSquareSteps, pooled_chi_square, transformed
from .choosing import run_verb, verb_of
from .estimates import COMPLETED, Estimates, rule_for
from .response import (
    Coding,
    Response,
    Threshold,
    better_event,
    describe_event,
    event_codes,
    event_response,
    levels_of,
    warn_of_unknown_failures,
)
from .steps import StepForm, steps_of
from .stratified import ByArm, Stratified, strata_of, stratified_by, without_variance

CMH_TEST = "cmh test"
TEST_NOTE = "CMH test"
HALF_A_RESPONDER = 0.5


class CmhInputs(NamedTuple):
    y: Float[Array, "visits N"]  # the observed responses, and zero elsewhere
    cell: Int[Array, "visits N"]
    present: Float[Array, " N"]  # 1, or 0 for padding
    arm: Int[Array, " N"]
    stratum: Int[Array, " N"]
    empty: Float[Array, "arms strata"]  # zeros, to which the subjects are added
    coding: Coding


Pair = tuple[Array, Array]  # estimates and their variances


@compiled
def cmh_chunk(shared: CmhInputs, values: jax.Array, weights: jax.Array | None) -> dict[str, Pair]:
    """Return each term, by imputation, visit and arm."""

    def count(each: Array) -> jax.Array:
        return jnp.asarray(shared.empty).at[shared.arm, shared.stratum].add(each)

    def one(y: Array, cell: Array, responses: jax.Array, resampled: jax.Array | None) -> dict[str, Pair]:
        weight = shared.present if resampled is None else resampled
        sizes = count(weight)
        responders = count(weight * (y + spread_cells(responses, cell)))
        risk = responders.sum(1) / sizes.sum(1)
        tables = kernel.Tables(*jnp.broadcast_arrays(responders[1:], sizes[1:], responders[0], sizes[0]))
        roots = jax.vmap(kernel.signed_root)(tables)
        return {
            RISK: (risk, risk * (1 - risk) / sizes.sum(1)),
            RISK_DIFFERENCE: jax.vmap(kernel.risk_difference)(tables),
            LOG_ODDS_RATIO: jax.vmap(kernel.log_odds_ratio)(tables),
            CMH_TEST: (roots, jnp.ones_like(roots)),
        }

    at_each_visit = jax.vmap(one, (0, 0, None, None))
    return jax.vmap(at_each_visit, (None, None, 0, 0))(shared.y, shared.cell, shared.coding.of(values), weights)


def _z_and_root(tables: kernel.Tables) -> Pair:
    roots = np.asarray(kernel.signed_root(tables))
    return transformed(roots), roots


STEP_FORMS = {
    RISK_DIFFERENCE: (StepForm, kernel.crossed_risk_difference),
    LOG_ODDS_RATIO: (StepForm, kernel.log_odds_ratio),
    CMH_TEST: (ChiSquareSteps, _z_and_root),
}


@register("cmh")
@dataclass(frozen=True, kw_only=True)
class Cmh(Stratified):
    """`cmh` describes the options."""

    terms: ClassVar[Mapping[str, Term]] = {
        **common(RISK, RISK_DIFFERENCE, LOG_ODDS_RATIO),
        CMH_TEST: Term("CMH test (z)", scale=TEST),
    }
    test: ClassVar[str] = CMH_TEST

    at_most: float | None = None
    at_least: float | None = None
    of: str = "outcome"
    event: Labels = None

    @classmethod
    def inherited(cls, primary: Mapping[str, object], own: Mapping[str, object]) -> dict[str, object]:
        """Inherit the options, except a definition of a responder where the section has the other kind."""
        options = super().inherited(primary, own)
        if "event" in own:
            return {name: value for name, value in options.items() if name not in ("at_most", "at_least", "of")}
        if "at_most" in own or "at_least" in own:
            options.pop("event", None)
        return options

    def _threshold(self, outcome: Outcome) -> Threshold | None:
        """Return the responder's threshold, or None if the response is a level of a categorical outcome."""
        has_threshold = self.at_most is not None or self.at_least is not None or self.of != "outcome"
        if has_threshold and self.event is not None:
            raise SpecificationError("Define a responder by a threshold or by event=, and not by both.")
        if not has_threshold and (self.event is not None or isinstance(outcome, Categorical)):
            return None
        return Threshold(at_most=self.at_most, at_least=self.at_least, of=self.of)

    @property
    def _own_threshold(self) -> Threshold | None:
        """The threshold that defines a responder, if the options give one."""
        if self.at_most is None and self.at_least is None:
            return None
        return Threshold(at_most=self.at_most, at_least=self.at_least, of=self.of)

    def better_side(self, trial: Trial, term: Term) -> str | None:
        threshold = self._own_threshold
        return better_event(trial, self.event) if threshold is None else threshold.better(trial)

    def describe_endpoint(self, trial: Trial) -> Note:
        threshold = self._own_threshold
        return describe_event(trial, self.event) if threshold is None else threshold.describe(trial)

    def check(self, trial: Trial, outcome: Outcome) -> None:
        threshold = self._threshold(outcome)
        if threshold is None:
            event_codes(levels_of(outcome, "event="), self.event)
        elif outcome.is_numeric:
            threshold.check(trial, outcome)
        else:
            raise SpecificationError(f"{show(outcome.name)} holds categories. Use event=[...] and no threshold.")
        super().check(trial, outcome)

    def check_method(self, method: Method) -> None:
        """Refuse the test alone under a method that resamples.

        Under CondMean a missing response is its conditional probability, so every method serves the estimates.
        """
        if method.weighted and self.effect is not None and CMH_TEST in self.effects:
            raise SpecificationError(
                "The CMH test is pooled by Rubin's rules, and this method resamples. Use Bayes, or test the "
                f"{RISK_DIFFERENCE}."
            )

    def check_failures(self, trial: Trial, method: Method) -> None:
        if self._own_threshold is None:
            warn_of_unknown_failures(trial, method)
        else:
            self._own_threshold.check_failures(trial, method)

    def _response(self, imputed: Imputations) -> Response:
        threshold = self._threshold(imputed.outcome)
        if threshold is None:
            return event_response(imputed, levels_of(imputed.outcome, "event="), self.event)
        return threshold.response(imputed)

    def _by_term(self, response: Response, moves: Moves) -> dict[str, ByArm]:
        trial = response.imputed.trial
        visits = self.visits(trial)
        strata = strata_of(trial, self.strata)
        size = bucket(len(trial.subjects))
        _, cell_numbers = response.imputed.grid()
        shared = CmhInputs(
            y=pad(np.where(trial.observed, response.observed, 0.0)[:, visits], size).T,
            cell=pad(cell_numbers[:, visits], size).T,
            present=pad(np.ones(len(trial.subjects)), size),
            arm=pad(trial.arm, size),
            stratum=pad(strata.code, size),
            empty=np.zeros((len(trial.arms), bucket(len(strata.names)))),
            coding=response.coding,
        )
        by_term = response.imputed.map(cmh_chunk, shared, moves, self._workspace(trial, len(strata.names)))
        return {name: ByArm(*map(np.asarray, pair)) for name, pair in by_term.items()}

    def _workspace(self, trial: Trial, strata: int) -> int:
        return len(self.visits(trial)) * (3 * bucket(len(trial.subjects)) + 8 * len(trial.arms) * bucket(strata))

    def step_form(
        self, imputed: Imputations, moves: Moves, deltas: Sequence[Delta], arm: Label, term: str
    ) -> StepForm | None:
        method = imputed.draws.method
        if term not in STEP_FORMS or method.weighted or not method.random or method.repeats > 1 or imputed.count < 2:
            return None
        trial = imputed.trial
        (visit,) = self.visits(trial)
        strata = strata_of(trial, self.strata)
        count = len(strata.names)
        in_arms = [trial.arm == position("arm", arm, trial.arms), trial.arm == 0]
        group = np.select(in_arms, [strata.code, count + strata.code], -1)
        steps = steps_of(self._response(imputed), moves, deltas, visit, group, 2 * count, self._workspace(trial, count))
        if steps is None:
            return None
        kind, statistic = STEP_FORMS[term]
        rule = rule_for(imputed, np.inf, self.df_form, untouched=False)
        return kind(steps=steps, statistic=statistic, rule=rule, hypothesis=self.hypothesis)

    def estimates(self, imputed: Imputations, moves: Moves) -> Estimates:
        """Analyse every data set. The test's estimate in a data set is the signed root of its chi-square."""
        response = self._response(imputed)
        by_term = self._by_term(response, moves)
        if imputed.draws.method.weighted:
            del by_term[CMH_TEST]
        self._check_terms(imputed, by_term)
        by_term[RISK] = self._risks(imputed, by_term[RISK])
        title = f"Cochran-Mantel-Haenszel analysis of {response.words}"
        return self.gathered(response.imputed, by_term, title=title, words=self._words(imputed, title))

    def _words(self, imputed: Imputations, title: str) -> Note:
        trial = imputed.trial
        has_own_variance = not imputed.draws.method.weighted
        effects = {RISK_DIFFERENCE: "the common risk difference", LOG_ODDS_RATIO: "the common odds ratio"}
        if has_own_variance:
            effects[RISK_DIFFERENCE] += " (with Sato's variance)"
            effects[LOG_ODDS_RATIO] += " (with the Robins-Breslow-Greenland variance)"
            effects[CMH_TEST] = "the Cochran-Mantel-Haenszel test"
        prose = (
            f"{COMPLETED} analysed by the Mantel-Haenszel method ({MANTEL}){stratified_by(trial, self.strata)}. The "
            f"arms were compared by {series(effects[name] for name in self.effects if name in effects)}."
        )
        return combined(
            Note(title, prose, cites=[MANTEL]),
            self.describe_strata(trial),
            describe_comparisons(trial),
            short_only("risks are each arm's proportion"),
            short_only("variances are Sato's and Robins, Breslow and Greenland's" if has_own_variance else ""),
        )

    def _check_terms(self, imputed: Imputations, by_term: Mapping[str, ByArm]) -> None:
        trial = imputed.trial
        all_alike = "in each stratum everyone has the same response"
        difference = by_term[RISK_DIFFERENCE]
        no_pair = "is undefined: no stratum of the resample has both arms"
        self.refuse(trial, RISK_DIFFERENCE, ~np.isfinite(difference.estimates), no_pair)
        no_variance = "has no variance: everyone in an arm has the same response. Check how a responder is defined"
        self.refuse(trial, RISK_DIFFERENCE, without_variance(imputed, difference), no_variance)
        infinite = "is not finite, as when an arm has no responder or only responders"
        self.refuse(trial, LOG_ODDS_RATIO, ~np.isfinite(by_term[LOG_ODDS_RATIO].estimates), infinite)
        if CMH_TEST in by_term:
            self.refuse(trial, CMH_TEST, ~np.isfinite(by_term[CMH_TEST].estimates), f"is undefined: {all_alike}")

    def _risks(self, imputed: Imputations, risks: ByArm) -> ByArm:
        """Give every risk a variance.

        A risk that is 0 or 1 in every data set takes the variance that it would have with half a responder.
        """
        trial = imputed.trial
        certain = without_variance(imputed, risks)
        if certain.any() and imputed.draws.method.weighted:
            why = "has the same response, so resampling gives its risk no variance"
            problems = {visit: f" everyone in {show(trial.arms[arm])} {why}" for visit, arm in np.argwhere(certain[0])}
            self.refuse_visits(trial, problems, "Use Bayes.")
        sizes = np.bincount(trial.arm)
        least = HALF_A_RESPONDER / sizes
        return risks._replace(variances=np.where(certain, least * (1 - least) / sizes, risks.variances))

    def _pooled(self, estimates: Estimates, imputed: Imputations, moves: Moves) -> Result:
        result = super()._pooled(estimates, imputed, moves)
        if CMH_TEST not in self.effects:
            return result
        if imputed.draws.method.weighted:
            note: Notes = {
                TEST_NOTE: short_only("left out, since it is pooled by Rubin's rules and this method resamples")
            }
            return dataclasses.replace(result, notes=_after_test(result.notes, note))

        trial = imputed.trial
        table = result.to_frame()
        tests = np.flatnonzero(table["term"] == CMH_TEST)
        # Where neither arm has an imputed value there is one chi-square, whose own p is in the table already.
        is_imputed = [
            imputed.count > 1 and trial.imputable[np.isin(trial.arm, (0, arm)), visit].any()
            for visit in self.visits(trial)
            for arm in range(1, len(trial.arms))
        ]
        rows = tests[np.array(is_imputed, bool)]
        if len(rows):
            rule = rule_for(imputed, np.inf, self.df_form, untouched=False)
            for name, column in pooled_chi_square(estimates.estimates[:, rows], rule, self.hypothesis).items():
                table.loc[rows, name] = column
        note = _test_note(estimates, rows, any_exact=len(rows) < len(tests))
        return dataclasses.replace(result, table=table, notes=_after_test(result.notes, note))


def _test_note(estimates: Estimates, rows: np.ndarray, any_exact: bool) -> Notes:
    """Describe the test. `rows` are those that were pooled by Wilson and Hilferty's transformation."""
    parts = ["the chi-square has no continuity correction, and the estimate is the signed normal deviate of its p"]
    if len(rows):
        parts.append("it is pooled after the Wilson-Hilferty transformation")
    if any_exact:
        parts.append(
            f"where nothing was {'pooled' if len(estimates.estimates) == 1 else 'imputed'}, p is the chi-square's own"
        )
    split = []
    for row in rows:
        higher = np.sum(estimates.estimates[:, row] > 0)
        lower = np.sum(estimates.estimates[:, row] < 0)
        if higher and lower:
            where = f"{estimates.labels['arm'][row]} at visit {estimates.labels['visit'][row]}"
            split.append(f"{where} ({higher:,} higher, {lower:,} lower)")
    if split:
        parts.append(
            f"the imputations disagree on the direction for {', '.join(split)}, and a chi-square counts both "
            "directions as evidence, so rely there on the risk difference"
        )
    words = "; ".join(parts)
    return {TEST_NOTE: Note(words, f"In the Cochran-Mantel-Haenszel test, {words}.")}


def _after_test(notes: Notes, added: Notes) -> Notes:
    """Return the notes, with more after the heading "Test"."""
    items = list(notes.items())
    place = list(notes).index("Test") + 1
    return dict([*items[:place], *added.items(), *items[place:]])


@verb_of(Cmh)
@guarded
def cmh(
    imputed: Imputations,
    strata: Labels = None,
    delta: DeltaLike = None,
    *,
    at_most: float | None = None,
    at_least: float | None = None,
    of: str = "outcome",
    event: Labels = None,
    visit: Labels = None,
    effect: str | Sequence[str] | None = None,
    level: float = 0.95,
    alternative: str = "two-sided",
    margin: float = 0.0,
) -> Result:
    """Return the Cochran-Mantel-Haenszel analysis of being a responder, for each arm against the reference, pooled.

    Args:
        imputed: The imputations, from `impute`.
        strata: The column or columns whose combinations of levels are the strata. The default is one stratum.
        delta: A `Delta` or `VaryingDelta`, or a list of them, to apply first.
        at_most: The largest value that a responder has. Give this or `at_least`, unless the outcome is categorical.
        at_least: The smallest value that a responder has.
        of: What the threshold is of: the "outcome", the "score", or its "change" or "percent change" from baseline.
        event: The level or levels of a categorical outcome that are a response. The default is the higher of two.
        visit: The visit or visits to analyse. The default is all.
        effect: The comparison or comparisons to keep. The default is all three. A `margin` needs one alone.
        level: The confidence level.
        alternative: "two-sided", "less" or "greater".
        margin: What the comparison is tested against.

    Returns:
        A result with each arm's "risk", and the "risk difference", "log odds ratio" and "cmh test".

    Example:
        >>> imputed = pmm.impute(pmm.fit(pmm.example_trial(), "sex + baseline*week + arm*week", seed=1))
        >>> result = pmm.cmh(imputed, strata=["sex"], at_most=-50, of="percent change", visit=8)
        >>> print(f"{result.contrast(term='risk difference').estimate:.1f}")
        0.1
    """
    return run_verb(Cmh, **locals())
