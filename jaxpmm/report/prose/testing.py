"""The visits analysed, the tests, ratios and multiplicity."""

import pandas as pd

from ...data.followup import FollowUp
from ...data.labels import as_list
from ...models.visits import Average, Combination, timepoints
from ...plan.findings import Findings
from ...plan.showing import Family, Showing
from ...results import multiplicity
from ...results.terms import OUTCOME, WIN_PROBABILITY
from ...text.literature import Work
from ...text.phrases import joined, lowered, quoted, remaining, series
from .ran import Ran

PROCEDURES = {
    multiplicity.HOLM: f"Holm's step-down procedure ({Work.HOLM})",
    multiplicity.HOCHBERG: f"Hochberg's step-up procedure ({Work.HOCHBERG})",
    multiplicity.BONFERRONI: "the Bonferroni method",
    multiplicity.DUNNETT: f"Dunnett's single-step procedure ({Work.DUNNETT}), with simultaneous confidence intervals",
    multiplicity.SEQUENCE: "a fixed testing sequence",
}


def timing_words(ran: Ran, table: pd.DataFrame | None) -> str:
    """`table` is the result's, which shows the visits that an analysis chose by default."""
    trial = ran.trial
    if isinstance(trial, FollowUp):
        return ""
    given = [] if ran.analysis.visit is None else as_list(ran.analysis.visit)
    sums = [item for item in given if isinstance(item, Combination)]
    single = [item for item in given if not isinstance(item, Combination)]
    if not given and table is not None and "visit" in table:
        single = [visit for visit in dict.fromkeys(table["visit"]) if visit in trial.visits]
    parts = [f"at {ran.visits(single)}"] if single else []
    for item in sums:
        (point,) = timepoints(trial, item)
        visits = [trial.visits[j] for j in point.visits]
        if isinstance(item, Average):
            parts.append(f"for the average over {ran.visits(visits)}")
        else:
            weights = series(f"{point.weights[j]:g}" for j in point.visits)
            parts.append(f"for the sum of {ran.visits(visits)} with the weights {weights}")
    return f"The comparison was made {series(parts)}." if parts else ""


def hypothesis_words(ran: Ran) -> str:
    hypothesis = ran.analysis.hypothesis
    level = f"{100 * hypothesis.level:g}%"
    alpha = f"{100 * (1 - hypothesis.level):.6g}%"
    null = "no difference"
    if hypothesis.margin:
        null = f"a margin of {hypothesis.margin:g}{_margin_scale(ran)}"
    if hypothesis.sides == 2:
        return f"Tests against {null} were two-sided at the {alpha} level, with {level} confidence intervals."
    side = "below" if hypothesis.alternative == "less" else "above"
    return (
        f"Tests were one-sided at the {alpha} level, of the alternative that the comparison lies {side} "
        f"{null if hypothesis.margin else 'the value of no difference'}, with one-sided {level} confidence limits."
    )


def _margin_scale(ran: Ran) -> str:
    scales = {term.scale for term in ran.analysis.reported.values() if not term.per_arm}
    if scales == {WIN_PROBABILITY}:
        return " from a win probability of one half"
    if scales == {OUTCOME}:
        return " on the log scale" if ran.trial.log else ""
    return f" on the {scales.pop()} scale" if len(scales) == 1 else ""


def ratio_words(ran: Ran, showing: Showing) -> str:
    if not showing.ratios:
        return ""
    note = ran.notes["Ratios"]
    terms = ran.analysis.reported.values()
    of_outcome = any(term.scale == OUTCOME for term in terms) and (ran.trial.log or not any(t.is_log for t in terms))
    shown = "geometric means and ratios" if of_outcome else "ratios"
    return joined(
        f"Inference was on the log scale, and estimates and confidence limits were back-transformed to {shown}, with "
        "standard errors by the delta method.",
        remaining(note, " exponentiated, ", "are on the log scale"),
    )


def adjustment_words(ran: Ran, showing: Showing) -> str:
    if showing.procedure is None:
        return ""
    order = "" if showing.order is None else f", in the order {series(map(ran.labels.arm, showing.order))}"
    where = "" if isinstance(ran.trial, FollowUp) else " at each visit analysed"
    return (
        f"P-values were adjusted for the comparisons of several arms{where} by {PROCEDURES[showing.procedure]}{order}."
    )


def family_words(study: Findings, family: Family) -> str:
    procedure = multiplicity.procedure_named(family.method)
    result = study.multiplicity[family.name]
    tests = []
    for row in result.table.itertuples():
        name = str(row.endpoint)
        labels = study.plan.labels_of(name)
        trial = study.plan.trials[name]
        against = f" against {labels.arm(trial.reference)}" if row.arm in trial.arms else ""
        when = "" if pd.isna(row.visit) or isinstance(trial, FollowUp) else f" at {labels.visit(row.visit)}"
        term = study.results[name].term(str(row.term)).words
        tests.append(f"{labels.arm(row.arm)}{against} in {quoted(name)} ({lowered(term)}{when})")
    numbered = "; ".join(f"({number}) {test}" for number, test in enumerate(tests, 1))
    opening = f"The family-wise error rate over {len(tests)} tests was controlled by {PROCEDURES[procedure]}"
    if procedure == multiplicity.SEQUENCE:
        return (
            f"{opening}, in the order: {numbered}. A hypothesis could be rejected only if all before it had been, so "
            "each adjusted p-value is the largest unadjusted one up to that place."
        )
    return f"{opening}, applied to the unadjusted p-values of: {numbered}."
