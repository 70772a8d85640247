"""The analysis of the observed or completed data. An analysis that is not known here speaks through its notes."""

from collections.abc import Callable
from typing import Any

from ...counts.analysis import ImputedNegativeBinomial, ObservedNegativeBinomial
from ...data.labels import as_list
from ...inference.ancova import Ancova
from ...inference.cmh import CMH_TEST, Cmh
from ...inference.logistic import Logistic, ProportionalOdds
from ...inference.ranks import RANK_TEST, SHIFT, Ranks
from ...inference.responder import Responder
from ...likelihood.comparators import COMPLETERS, Comparator
from ...likelihood.imputed import ImputedMmrm
from ...likelihood.mixture import LsmeanMixture
from ...likelihood.mmrm import ObservedMmrm
from ...models.formula.terms import Adjust, analysis_formula
from ...models.model import as_model
from ...results.terms import LOG_ODDS_RATIO, RISK_DIFFERENCE, WIN_PROBABILITY
from ...survival.cox import Cox, ImputedCox, ObservedCox
from ...survival.logrank import ImputedLogRank, LogRank, ObservedLogRank
from ...survival.rmst import ImputedRmst, ObservedRmst, Rmst
from ...text.literature import Work
from ...text.phrases import joined, remaining, sentence, series
from .assumptions import AT_RANDOM
from .models import COVARIATES, model_remarks, normal_model
from .ran import Ran

WEIGHTS = {
    "subjects": "averaged over the covariates of all subjects",
    "equal": "with equal weights for the levels of each categorical covariate",
    "proportional": "with the levels of each categorical covariate weighted by their frequencies",
}
MMRM_VARIANCES = {
    "model": "Standard errors were model-based",
    "kenward-roger": f"Standard errors had the Kenward-Roger adjustment in its linear form ({Work.KENWARD})",
    "empirical": "Standard errors were empirical (sandwich), with no small-sample correction",
}
CARRYING = {"LOCF": "last observation carried forward (LOCF)", "BOCF": "baseline observation carried forward (BOCF)"}
REFERENCE = "reference "  # how a note names that arm


def _data(ran: Ran) -> str:
    return "The observed data were" if ran.imputed is None else "Each completed data set was"


def _resamples(ran: Ran) -> bool:
    """Whether resampling gives the variance, so that the analysis's own is not used."""
    return ran.imputed is not None and ran.imputed.draws.method.weighted


def _terms(ran: Ran, adjust: Adjust) -> str:
    return ran.terms(analysis_formula(ran.trial, adjust)[0])


def _stratified(ran: Ran, analysis: Cmh | Ranks | Cox | LogRank) -> str:
    strata = [] if analysis.strata is None else as_list(analysis.strata)
    return f", stratified by {ran.columns(strata)}" if strata else ""


def _rest(ran: Ran, *said: str) -> str:
    return remaining(ran.notes.get("Analysis", ""), REFERENCE, COVARIATES, *said)


def _ancova(ran: Ran, analysis: Ancova) -> str:
    response = " of the change from baseline" if analysis.change else ""
    sentences = [
        f"{_data(ran)} analysed by analysis of covariance (ANCOVA){response}, with terms for "
        f"{_terms(ran, analysis.adjust)}.",
        f"The arms were compared by differences in least-squares (LS) means, {WEIGHTS[analysis.weights]}.",
    ]
    if analysis.by is not None:
        column = ran.column(analysis.by)
        shown = "each subgroup" if analysis.subgroup is None else f"the subgroup {analysis.subgroup}"
        sentences[1] = (
            f"For the subgroup analysis, {column} and its interaction with treatment were added. The arms were "
            f"compared by differences in least-squares (LS) means in {shown}, {WEIGHTS[analysis.weights]} within it."
        )
    if analysis.vcov != "model" and not _resamples(ran):
        sentences.append(
            f"Standard errors were robust to unequal variances ({analysis.vcov.upper()}; {Work.MACKINNON})."
        )
    return joined(*sentences, _rest(ran, "ANCOVA of ", "LS means ", "a sum or average", "robust ("))


def _mmrm(ran: Ran, analysis: ObservedMmrm | ImputedMmrm | LsmeanMixture) -> str:
    model = analysis.model
    if isinstance(analysis, ImputedMmrm):
        model = model if analysis.analysis_model is None else analysis.analysis_model
    note = ran.notes["Analysis" if isinstance(analysis, ImputedMmrm) else "Model"]
    likelihood = "restricted maximum likelihood (REML)" if analysis.reml else "maximum likelihood"
    sentences = [
        f"{_data(ran)} analysed by a mixed model for repeated measures (MMRM), fitted by {likelihood}, with "
        f"{normal_model(ran, as_model(model), note)}",
        model_remarks(note, REFERENCE, "LS means ", "each data set's variance"),
    ]
    if isinstance(analysis, LsmeanMixture):
        return joined(
            *sentences,
            "Each arm's mean was a mixture of the model's least-squares (LS) means, weighted by the observed shares "
            f"of the patterns of missing data ({Work.LITTLE}): {ran.notes['Assumption']}.",
            f"The shares were: {ran.notes['Proportions']}.",
            f"{MMRM_VARIANCES[analysis.vcov]}, and the delta method allowed for the uncertainty of the shares; tests "
            "and limits were normal-based.",
        )
    sentences.append(f"The arms were compared by differences in least-squares (LS) means, {WEIGHTS[analysis.weights]}.")
    if not _resamples(ran):
        df = ", with Satterthwaite's degrees of freedom" if ran.imputed is None else ""
        sentences.append(f"{MMRM_VARIANCES[analysis.vcov]}{df}.")
    return joined(*sentences)


def _comparator(ran: Ran, analysis: Comparator) -> str:
    if analysis.model is None:
        model = (
            f"analysis of covariance (ANCOVA), with terms for {_terms(ran, analysis.adjust)}, and "
            f"{analysis.variances} variances."
        )
    else:
        terms = normal_model(ran, as_model(analysis.model), ran.notes["Model"])
        model = f"a mixed model for repeated measures, with {terms}"
    return joined(
        f"The resulting data were analysed by {model}",
        f"The arms were compared by differences in least-squares (LS) means, {WEIGHTS[analysis.weights]}.",
        sentence(f"the variance was {ran.notes['Variance'].removesuffix('; frequentist')}"),
    )


def response_words(ran: Ran, analysis: Responder | Cmh | Logistic) -> str:
    at_most = getattr(analysis, "at_most", None)
    at_least = getattr(analysis, "at_least", None)
    if at_most is None and at_least is None:
        event = getattr(analysis, "event", None)
        level = "the higher of its two levels" if event is None else series(as_list(event), "or")
        return f"A response was an outcome of {level}."
    of = getattr(analysis, "of", "outcome")
    measure = {"outcome": "an outcome", "score": "a score"}.get(of, f"a {of} from baseline")
    units = "%" if of == "percent change" else ""
    bound = f"{at_least:g}{units} or higher" if at_most is None else f"{at_most:g}{units} or lower"
    return f"A response was {measure} of {bound}, derived from the observed or imputed outcome."


def _logistic(ran: Ran, analysis: Responder | Logistic) -> str:
    return joined(
        response_words(ran, analysis),
        f"{_data(ran)} analysed by logistic regression, with terms for {_terms(ran, analysis.adjust)}.",
        "Each arm's probability of response was standardised over the covariates of all subjects, and the arms were "
        f"compared by the difference in these probabilities ({Work.GE}) and by the odds ratio.",
        _rest(ran, "logistic regression of ", "risks are standardised"),
    )


def _ordinal(ran: Ran, analysis: ProportionalOdds) -> str:
    return joined(
        f"{_data(ran)} analysed by proportional odds regression, with terms for {_terms(ran, analysis.adjust)}.",
        "The arms were compared by the odds ratio of a higher category.",
        _rest(ran, "proportional odds regression of ", "the odds are of"),
    )


def _cmh(ran: Ran, analysis: Cmh) -> str:
    own = not _resamples(ran)
    effects = {
        RISK_DIFFERENCE: "the common risk difference" + " (with Sato's variance)" * own,
        LOG_ODDS_RATIO: "the common odds ratio" + " (with the Robins-Breslow-Greenland variance)" * own,
        CMH_TEST: "the Cochran-Mantel-Haenszel test" * own,
    }
    return joined(
        response_words(ran, analysis),
        f"{_data(ran)} analysed by the Mantel-Haenszel method ({Work.MANTEL}){_stratified(ran, analysis)}.",
        f"The arms were compared by {series(filter(None, (effects[name] for name in analysis.effects)))}.",
        _rest(ran, "Haenszel analysis of", " strata of ", "no strata", "risks are each", "variances are Sato"),
    )


def _ranks(ran: Ran, analysis: Ranks) -> str:
    own = not _resamples(ran)
    note = ran.notes["Analysis"]
    wins = "lower" if "a win is a lower" in note else "higher"
    test = "van Elteren test" if "van Elteren" in note else "Wilcoxon rank-sum test"
    effects = {
        SHIFT: f"the Hodges-Lehmann shift ({Work.HODGES}{'; standard error from the Moses limits' * own})",
        WIN_PROBABILITY: f"the win probability (the chance of a {wins} outcome than on {ran.reference}, with ties "
        f"counted as half{f'; variance of {Work.DELONG}' * own})",
        RANK_TEST: f"the {test} (with midranks and no continuity correction)",
    }
    return joined(
        f"{_data(ran)} analysed by ranks{_stratified(ran, analysis)}.",
        f"The arms were compared by {series(effects[name] for name in analysis.effects)}.",
        _rest(
            ran,
            "ranks of ",
            " strata of ",
            "no strata",
            "the shift is",
            "a win is",
            "the rank test is",
            "a composite's",
        ),
    )


def _rates(ran: Ran, analysis: ImputedNegativeBinomial | ObservedNegativeBinomial) -> str:
    information = {
        "expected": "the expected information, with the dispersion held fixed",
        "observed": "the observed information of the coefficients and the dispersion together",
    }
    return joined(
        f"{_data(ran)} analysed by negative binomial regression, with terms for {_terms(ran, analysis.adjust)}, and "
        "the logarithm of the follow-up time as an offset.",
        "The arms were compared by the ratio of their event rates, with log rates averaged over the covariates of all "
        "subjects.",
        "" if _resamples(ran) else f"Standard errors came from {information[analysis.information]}.",
        _rest(ran, "binomial regression of ", "log rates are per", "standard errors from", "mean dispersion"),
    )


def _cox(ran: Ran, analysis: Cox) -> str:
    return joined(
        f"{_data(ran)} analysed by proportional hazards regression ({Work.COX}), with terms for "
        f"{_terms(ran, analysis.adjust)}{_stratified(ran, analysis)}.",
        f"Ties were handled by {analysis.ties.capitalize()}'s method, and the arms were compared by the hazard ratio.",
        _rest(ran, " ties", "stratified"),
    )


def _log_rank(ran: Ran, analysis: LogRank) -> str:
    return joined(
        f"{_data(ran)} analysed by the log-rank test of each arm against {ran.reference}{_stratified(ran, analysis)}.",
        "A negative statistic means fewer events than expected in that arm.",
    )


def _restricted_mean(ran: Ran, analysis: Rmst) -> str:
    return joined(
        f"{_data(ran)} summarised by the restricted mean event-free time up to time {analysis.tau:g}, which is the "
        f"area under each arm's Kaplan-Meier curve ({Work.ROYSTON}).",
        "The arms were compared by its difference, with no adjustment for covariates.",
        _rest(ran, "area under each"),
    )


# By exact class, since a user's subclass may do anything. Each takes the class that it is listed under.
DESCRIPTIONS: dict[type, Callable[[Ran, Any], str]] = {
    Ancova: _ancova,
    ObservedMmrm: _mmrm,
    ImputedMmrm: _mmrm,
    LsmeanMixture: _mmrm,
    Comparator: _comparator,
    Responder: _logistic,
    Logistic: _logistic,
    ProportionalOdds: _ordinal,
    Cmh: _cmh,
    Ranks: _ranks,
    ImputedNegativeBinomial: _rates,
    ObservedNegativeBinomial: _rates,
    ImputedCox: _cox,
    ObservedCox: _cox,
    ImputedLogRank: _log_rank,
    ObservedLogRank: _log_rank,
    ImputedRmst: _restricted_mean,
    ObservedRmst: _restricted_mean,
}


def analysis_words(ran: Ran) -> str:
    describe = DESCRIPTIONS.get(type(ran.analysis))
    if describe is None:
        return f"{_data(ran)} analysed by a user-defined method: {ran.notes.get('Analysis', ran.step.name)}."
    contrasts = getattr(ran.analysis, "contrasts", None) or {}
    own = [
        f"{name} (weights {series(f'{weight:g} for {ran.labels.arm(arm)}' for arm, weight in weights.items())})"
        for name, weights in contrasts.items()
    ]
    return joined(describe(ran, ran.analysis), f"Further contrasts were {series(own)}." if own else "")


def unimputed_words(ran: Ran) -> str:
    """What a built-in analysis of the observed data assumes of the rest."""
    analysis = ran.analysis
    if isinstance(analysis, Cox | LogRank | Rmst):
        return "Nothing was imputed: subjects who left early were censored then, which assumes censoring at random."
    if isinstance(analysis, LsmeanMixture):
        return "No individual outcome was imputed."
    if not isinstance(analysis, Comparator):
        return f"Nothing was imputed; the analysis is valid if the unobserved data are {AT_RANDOM}."
    rule = analysis.rule
    if isinstance(rule, str) and rule.casefold() == COMPLETERS:
        return "For comparison only, the analysis was limited to subjects observed at the visit, which may bias it."
    if isinstance(rule, str):
        how = CARRYING[rule.upper()]
    else:
        by_reason = [f"{CARRYING[name.upper()]} after {reason}" for reason, name in rule.items()]
        how = f"{series(by_reason)}, and otherwise by {CARRYING['LOCF']}"
    return (
        f"For comparison only, missing outcomes were filled by {how}. The filled values were treated as observed, so "
        "the estimate may be biased and its standard error too small."
    )
