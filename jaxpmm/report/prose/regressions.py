"""Imputation by regressions: sequential, washout and retrieved drop-outs."""

import re
from collections.abc import Mapping

from ...core.aliases import Label
from ...data.labels import as_list
from ...models.formula.terms import analysis_formula
from ...plan.step import Imputing
from ...sequential.donors import Donors
from ...sequential.method import Sequential
from ...sequential.one_visit.methods import OneVisitMethod, RetrievedDropout
from ...text.literature import Work
from ...text.phrases import Passage, Passages, counted, joined, remaining, series
from .assumptions import AT_RANDOM
from .models import COVARIATES
from .ran import Ran
from .topics import ASSUMPTION, IMPUTATION_METHOD, IMPUTATION_MODEL

FAMILIES = {
    "normal": "linear regression",
    "pmm": "predictive mean matching, with a linear regression",
    "binary": "logistic regression",
    "ordinal": "proportional odds logistic regression",
    "nominal": "multinomial logistic regression",
}
GROUPS = {
    "visit": "within each arm and last on-treatment visit",
    "arm": "within each arm",
    "pooled": "over all arms together",
    "washout": "by washout (from the completers of the reference arm, which was itself imputed under MAR)",
}
GAPS = re.compile(r"intermittent gaps \(([\d,]+)\)")


def _imputations(ran: Ran, count: int, seed: int) -> Passage:
    gaps = ""
    if found := GAPS.search(ran.notes["Method"]):
        source = "a Bayesian multivariate normal model"
        if "data augmentation" in ran.notes["Method"]:
            source = "the same regressions, by data augmentation"
        gaps = f"Intermittent missing values ({found[1]}) were first imputed under MAR from {source}."
    draws = f"Each of {count:,} imputations used its own draw of the regressions' parameters."
    return Passage(joined(gaps, draws, f"The random seed was {seed}."))


def _covariates(ran: Ran, method: Sequential | OneVisitMethod, without: tuple[str, ...]) -> str:
    assert ran.imputed is not None
    model = ran.imputed.draws.model
    predictors = getattr(method, "predictors", None)
    if predictors is not None:
        return ran.terms(analysis_formula(ran.trial, predictors)[0], without)
    formula, _ = model.formula(ran.trial)
    # Each visit has its own regression, so a term crossed with the visit is that term alone.
    terms = ran.terms(ran.at_one_visit(formula), without)
    return f"the baseline value, {terms}" if model.joint_baseline else terms


def sequential_passages(ran: Ran, imputing: Imputing) -> Passages:
    assert ran.imputed is not None
    method = ran.imputed.draws.method
    assert isinstance(method, Sequential)
    history = "all earlier outcomes" if method.history is None else f"the last {counted(method.history, 'outcome')}"
    model = joined(
        f"Missing outcomes were imputed one visit at a time, by {FAMILIES[method.family]} on {history} and on "
        f"{_covariates(ran, method, ())}.",
        remaining(ran.notes["Model"], " at each visit on ", COVARIATES),
    )
    return {
        IMPUTATION_MODEL: Passage(model),
        IMPUTATION_METHOD: _imputations(ran, method.m, imputing.seed),
        ASSUMPTION: _donors(ran, method),
    }


def _donors(ran: Ran, method: Sequential) -> Passage:
    given: Mapping[Label, str | Donors] = method.donors if isinstance(method.donors, Mapping) else {None: method.donors}
    parts = []
    for reason, donors in given.items():
        rule = donors if isinstance(donors, Donors) else _rule(str(donors), method.k)
        if rule != Donors():
            event = "the intercurrent event" if reason is None else series(as_list(reason), "or")
            parts.append(f"Outcomes missing after {event} were imputed from regressions fitted to {_pool(ran, rule)}.")
    everyone = f"assumed to be {AT_RANDOM}, and imputed from regressions fitted to all subjects observed at the visit."
    return Passage(joined(*parts, f"{'All other missing' if parts else 'Missing'} outcomes were {everyone}"))


def _rule(name: str, k: int | None) -> Donors:
    return Donors(name, k=k if k is not None and name.lower() in ("ccmv", "ncmv") else 1)


def _pool(ran: Ran, donors: Donors) -> str:
    arm = donors.copied_arm(ran.trial)
    who = "the subjects" if donors.subjects is None else f"those of {len(as_list(donors.subjects))} named subjects"
    if arm is not None:
        who += f" of {ran.arms(ran.trial.arms[arm])}"
    last = "the final visit" if donors.k == 1 else f"one of the final {donors.k} visits"
    near = "that visit" if donors.k == 1 else f"that visit or one of the next {donors.k - 1}"
    rules = {
        "available": "who were observed at the visit",
        "reference": f"who were observed at the visit (control-based imputation; {Work.RATITCH})",
        "ccmv": f"who were last observed at {last} (complete-case missing values; {Work.LITTLE})",
        "ncmv": f"who were last observed at {near} (neighbouring-case missing values)",
        "retrieved": "who were observed at the visit after their own intercurrent event (retrieved drop-outs)",
    }
    return f"{who} {rules[donors.rule]}" + ("" if arm is None else ", with no term for treatment")


def one_visit_passages(ran: Ran, imputing: Imputing) -> Passages:
    assert ran.imputed is not None
    method = ran.imputed.draws.method
    assert isinstance(method, OneVisitMethod)
    position = method.only_visit(ran.trial)
    assert position is not None
    visit = ran.visits(ran.trial.visits[position])
    covariates = _covariates(ran, method, ("arm",))
    if isinstance(method, RetrievedDropout):
        assumption = _retrieved(method, visit, covariates)
    else:
        assumption = (
            f"Washout imputation was used: subjects outside {ran.arms(ran.trial.reference)} who had no "
            f"outcome at {visit} were assumed to keep none of their treatment's effect. Their outcome was drawn from a "
            f"linear regression on {covariates}, with no intermediate outcome, fitted to the subjects on "
            f"{ran.reference} who were observed at {visit}."
        )
    at_random = (
        f"Any other outcome missing at {visit} was assumed to be {AT_RANDOM}, and imputed within the subject's arm by "
        "a regression at each visit in turn on the covariates and all earlier outcomes."
    )
    _, _, sources = ran.notes["Assumption"].partition(": ")
    return {
        ASSUMPTION: Passage(joined(assumption, at_random)),
        IMPUTATION_MODEL: Passage(
            joined(
                f"The numbers imputed from each source were: {_relabelled(ran, sources)}.",
                remaining(ran.notes["Model"], " on the terms of ", "under MAR, one in", COVARIATES),
            )
        ),
        IMPUTATION_METHOD: _imputations(ran, method.m, imputing.seed),
    }


def _relabelled(ran: Ran, note: str) -> str:
    """A note with the arms' display labels for their quoted names."""
    for arm in ran.trial.arms:
        note = note.replace(f"'{arm}'", ran.labels.arm(arm))
    return note


def _retrieved(method: RetrievedDropout, visit: str, covariates: str) -> str:
    first, *later = (GROUPS[str(name)] for name in as_list(method.groups))
    last = ", and on the last on-treatment outcome and its time," if method.last_value else ""
    least = f" (or fewer than {method.min_donors})" if method.min_donors else ""
    return joined(
        f"Subjects who had an event handled by treatment policy and no outcome at {visit} were imputed from retrieved "
        f"drop-outs, that is, subjects with such an event who were observed at {visit}.",
        f"A linear regression on {covariates}{last} was fitted {first}.",
        f"Where donors were too few{least}, imputation was instead {', or failing that '.join(later)}."
        if later
        else "",
    )
