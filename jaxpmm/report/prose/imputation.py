"""How the missing outcomes were imputed, and how the analyses of the completed data were pooled."""

import re

from ...counts.method import GammaPoisson
from ...imputation.base import Method
from ...imputation.followup import FollowUpMethod
from ...imputation.methods import BMLMI, DEFAULT_BOOTSTRAP_SAMPLES, ApproxBayes, Bayes, CondMean
from ...inference.ancova import Ancova
from ...plan.step import Imputing
from ...sequential.method import Sequential
from ...sequential.one_visit.methods import RetrievedDropout, Washout
from ...survival.method import HazardImputation
from ...survival.model import Hazards
from ...text.literature import Work
from ...text.phrases import Passage, Passages, counted, joined, remaining, sentence, series
from .assumptions import strategies_passage
from .models import COVARIATES, model_remarks, normal_model
from .ran import Ran
from .regressions import one_visit_passages, sequential_passages
from .topics import ASSUMPTION, FIT, IMPUTATION_METHOD, IMPUTATION_MODEL

NORMAL_METHODS = (Bayes, ApproxBayes, CondMean, BMLMI)
SAMPLERS = {"NUTS": "the No-U-Turn sampler", "Gibbs": "Gibbs sampling", "Metropolis": "Metropolis-Hastings sampling"}
DIAGNOSTICS = re.compile(r"largest R-hat ([\d.]+), smallest ESS ([\d,]*\d)")
NOT_FITTED = re.compile(r"(\d+) outcomes observed after an event are analysed but not fitted")
ANCHORED = re.compile(r"\b(J2R|CR|CIR) \(reference")  # the strategies for which Rubin's variance is known to be so


def imputation_passages(ran: Ran, imputing: Imputing) -> Passages:
    assert ran.imputed is not None
    method = ran.imputed.draws.method
    kind = type(method)  # a user's subclass may do anything, so it speaks through its notes
    if kind is Sequential:
        passages = sequential_passages(ran, imputing)
    elif kind in (Washout, RetrievedDropout):
        passages = one_visit_passages(ran, imputing)
    elif kind in (*NORMAL_METHODS, GammaPoisson, HazardImputation):
        assert isinstance(method, Method)
        passages = {
            IMPUTATION_MODEL: Passage(_model(ran, method)),
            IMPUTATION_METHOD: Passage(f"{_method(ran, method)} {_seed(method, imputing.seed)}".strip()),
            ASSUMPTION: strategies_passage(ran, imputing.strategy),
        }
    else:
        headings = {IMPUTATION_MODEL: "Model", IMPUTATION_METHOD: "Method", ASSUMPTION: "Assumption"}
        passages = {
            topic: Passage(f"The {topic} was as follows: {ran.notes[heading]}.")
            for topic, heading in headings.items()
            if heading in ran.notes
        }
    return passages | {FIT: Passage(_fit(ran))}


def _seed(method: Method, seed: int) -> str:
    is_deterministic = isinstance(method, CondMean) and method.resample == "jackknife"
    return "" if is_deterministic else f"The random seed was {seed}."


def _model(ran: Ran, method: Method) -> str:
    assert ran.imputed is not None
    model = ran.imputed.draws.model
    note = ran.notes["Model"]
    if isinstance(method, GammaPoisson):
        terms = ran.terms(method.formula(ran.trial, model))
        dispersion = "a dispersion for each arm" if model.by_arm else "a dispersion common to all arms"
        return joined(
            "The number of events in the unobserved part of the planned follow-up was imputed, given the subject's "
            f"observed events, from a negative binomial model ({Work.KEENE}) with terms for {terms}, and {dispersion}.",
            remaining(note, "negative binomial, log rate", "by maximum likelihood", COVARIATES),
        )
    if isinstance(method, HazardImputation):
        return _hazards(ran, note)
    return joined(
        f"The imputation model was multivariate normal over the visits, with {normal_model(ran, model, note)}",
        model_remarks(note, "analysed but not fitted"),
    )


def _hazards(ran: Ran, note: str) -> str:
    assert ran.imputed is not None
    draws = ran.imputed.draws
    model = draws.design.model
    assert isinstance(model, Hazards)
    formula, _ = model.formula(ran.trial)
    kind = "a Cox proportional hazards model"
    if draws.design.edges is not None:
        cuts = series(f"{cut:g}" for cut in draws.design.edges[1:-1])
        kind = f"a piecewise exponential model, cut at times {cuts}," if cuts else "an exponential model"
    strata = ["arm"] * model.by_arm + ([] if model.strata is None else [f"level of {ran.columns(model.strata)}"])
    own = f", and a separate baseline hazard for each {series(strata)}" if strata else ""
    return joined(
        "For subjects who left early, the time of the event was imputed, given that it had not occurred by then, "
        f"from {kind} with terms for {ran.terms(formula)}{own}.",
        "A time imputed beyond the planned end of follow-up was censored there.",
        remaining(note, "regression on ", "a baseline hazard for each", COVARIATES),
    )


def _method(ran: Ran, method: Method) -> str:
    asked = method.asked if isinstance(method, FollowUpMethod) else method
    if isinstance(asked, Bayes):
        return f"Each of {asked.m:,} imputations used its own draw of the model's parameters {_posterior(ran, method)}."
    assert isinstance(asked, ApproxBayes | CondMean | BMLMI)
    likelihood = "maximum likelihood" if asked is not method else "restricted maximum likelihood (REML)"
    within = "arm" if asked.strata is None else f"arm and {ran.columns(asked.strata)}"
    if isinstance(asked, ApproxBayes):
        return (
            f"Each of {asked.m:,} imputations used the {likelihood} estimates from its own bootstrap sample of the "
            f"subjects, stratified by {within} (approximate Bayesian multiple imputation)."
        )
    if isinstance(asked, BMLMI):
        return (
            f"The model was fitted by {likelihood} to each of {asked.b:,} bootstrap samples of the subjects, "
            f"stratified by {within}, and each sample was imputed {asked.d} times ({Work.VON_HIPPEL})."
        )
    resamples = "with each subject left out in turn (the jackknife)"
    if asked.resample == "bootstrap":
        resamples = f"in {asked.b or DEFAULT_BOOTSTRAP_SAMPLES:,} bootstrap samples, stratified by {within}"
    return (
        f"The model was fitted by {likelihood}, and each missing outcome was replaced by its conditional mean "
        f"({Work.WOLBERS}). The fit, the imputation and the analysis were repeated {resamples}."
    )


def _posterior(ran: Ran, method: Method) -> str:
    if isinstance(method, HazardImputation):
        return (
            "from their posterior distribution: the coefficients from its large-sample normal approximation, and the "
            "baseline hazard from its gamma posterior given them"
        )
    if isinstance(method, GammaPoisson):
        prior = "a flat prior for the coefficients and a uniform prior for k/(1 + k), where k is the dispersion"
    else:
        assert isinstance(method, Bayes)
        prior = _prior(method, is_unstructured="; unstructured covariance, " in ran.notes["Model"])
    sampler = next((words for name, words in SAMPLERS.items() if name in ran.notes["Method"]), "Markov chain sampling")
    return f"from their posterior distribution, obtained by {sampler} with {prior}"


def _prior(method: Bayes, is_unstructured: bool) -> str:
    if not isinstance(method.prior, str):
        parts = {"coef": "coefficients", "sd": "standard deviations", "correlation": "correlations"}
        return f"the priors that the plan states for the {series(parts[name] for name in method.prior)}"
    if is_unstructured:
        covariance = "a weakly informative inverse Wishart prior" if method.prior == "weak" else "Jeffreys' prior"
        return f"a flat prior for the coefficients and {covariance} for the covariance"
    strength = "weakly informative" if method.prior == "weak" else "vague"
    return (
        f"a flat prior for the coefficients, {strength} log-normal priors for the standard deviations and uniform "
        "priors for the correlations"
    )


def _fit(ran: Ran) -> str:
    """What happened in this fit, as against what was planned."""
    assert ran.imputed is not None
    sentences = []
    if found := NOT_FITTED.search(ran.notes.get("Model", "")):
        sentences.append(
            f"Outcomes observed after an event for which MAR was not assumed ({int(found[1]):,}) were left out of the "
            "fit of the imputation model, but were analysed."
        )
    if found := DIAGNOSTICS.search(ran.notes.get("Method", "")):
        sentences.append(
            f"In the Markov chains, the largest R-hat was {found[1]} and the smallest effective sample size {found[2]}."
        )
    if failed := ran.imputed.draws.failed:
        sentences.append(f"The fit failed in {counted(failed, 'resample')}, which others replaced.")
    return joined(*sentences)


def pooling_passage(ran: Ran) -> Passage:
    """From the note of the rule that was used."""
    assert ran.imputed is not None
    note = ran.notes.get("Variance", "")
    method = ran.imputed.draws.method
    frequentist = ("This estimates the repeated-sampling (frequentist) variance of the estimator.",)
    if note.startswith("Rubin's rules"):
        df = f", with small-sample degrees of freedom ({Work.BARNARD})" if "Barnard-Rubin" in note else ""
        return Passage(f"The results were combined by Rubin's rules ({Work.RUBIN}){df}.")
    if note.startswith("jackknife"):
        return Passage("Standard errors came from the jackknife, and tests and limits were normal-based.", frequentist)
    if note.startswith("bootstrap"):
        limits = "came from its percentiles" if "percentile" in note else "were normal-based"
        return Passage(f"Standard errors came from the bootstrap, and tests and limits {limits}.", frequentist)
    if note.startswith("one-way ANOVA") and method.weighted:
        return Passage(
            "The estimates were averaged, and their variance came from a one-way analysis of variance between and "
            f"within the bootstrap samples ({Work.VON_HIPPEL}).",
            frequentist,
        )
    return Passage(sentence(note and f"the variance was as follows: {note}"))


def anchoring(ran: Ran) -> tuple[str, ...]:
    """Only where the theory covers it: reference-based imputation from the normal model, ANCOVA and Rubin's rules."""
    assert ran.imputed is not None
    applies = type(ran.imputed.draws.method) in (Bayes, ApproxBayes) and type(ran.analysis) is Ancova
    if not applies or not ANCHORED.search(ran.notes["Assumption"]):
        return ()
    return (
        "With reference-based imputation, the variance from Rubin's rules is approximately information-anchored: the "
        f"share of information lost to missing data is about the same as under MAR ({Work.CRO}).",
    )
