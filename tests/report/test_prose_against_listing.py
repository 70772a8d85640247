"""The methods text of every analysis and method says what the listing shows, and no more."""

import re

import pandas as pd
import pytest

import jaxpmm as pmm
from jaxpmm import names
from jaxpmm.errors import collected
from jaxpmm.report.passages import passages_of
from tests.support import counts, trials

ESTIMAND = (
    "strategy.by_reason = {{ Stopped = '{}', Rescue = 'Hypothetical', Death = {{ name = 'Composite', value = 30 }} }}"
)
AT_VISITS = f"""
[data]
file = "data.csv"
events = "events.csv"
subject = "id"
visit = "week"
arm = "arm"
outcome = "y"
reference = "A"
baseline = "base"
day = "day"
outcome_is = "score"
better = "lower"
[primary]
visit = 12
method = {{ name = "Bayes", m = 20 }}
{ESTIMAND.format("J2R")}
"""
FOLLOW_UP = """
[data]
file = "data.csv"
subject = "id"
arm = "arm"
reference = "P"
time = "t"
planned = 1
reason = "why"
{}
[primary]
method = {{ name = "Bayes", m = 20 }}
strategy.by_reason = {{ AE = "J2R" }}
"""
MAR = ESTIMAND.format("MAR")
# Each section's keys, and what its text alone may say.
ANALYSES = {
    "ancova": ("", "analysis of covariance"),
    "mmrm": ("method = { name = 'Bayes', m = 20 }", "mixed model"),
    "responder": ("at_most = 14", "logistic regression"),
    "cmh": ("at_most = 14", "Mantel-Haenszel"),
    "ranks": ("", "by ranks"),
}
SCHEMES = {
    "Bayes": ("m = 20", "posterior distribution"),
    "ApproxBayes": ("m = 20", "approximate Bayesian"),
    "BMLMI": ("b = 20", "von Hippel"),
}
METHODS = {
    **SCHEMES,
    "CondMean": ("resample = 'jackknife'", "conditional mean"),
    "Sequential": ("m = 20", "regressions' parameters"),
    "Washout": ("m = 20", "Washout imputation"),
    "RetrievedDropout": ("m = 20", "retrieved drop-outs"),
    "NRI": ("", "non-responder imputation"),
}
OF_CATEGORIES = {
    "logistic": ("event = 2", "logistic regression"),
    "proportional_odds": ("", "analysed by proportional odds"),
}
OF_COUNTS = {"negative_binomial": ("", "negative binomial regression, with")}
OF_TIMES = {
    "cox": ("", "proportional hazards regression"),
    "logrank": ("", "log-rank"),
    "rmst": ("tau = 0.9", "restricted mean"),
}
WITH_SEED = "method = { name = 'Bayes', m = 20 }"


def sections(analyses, methods, more=""):
    for name, (keys, _) in analyses.items():
        yield f"[[sensitivity]]\nname = '{name}'\nanalysis = '{name}'\n{keys}\n{more}\n"
    for name, (keys, _) in methods.items():
        own = "" if name in (*SCHEMES, "CondMean") else MAR
        analysis = "analysis = 'cmh'\nat_most = 14" if name == "NRI" else ""
        method = ", ".join(filter(None, [f"name = '{name}'", keys]))
        yield f"[[sensitivity]]\nname = '{name}'\nmethod = {{ {method} }}\n{own}\n{analysis}\n"


def at_visits():
    return trials.with_events().table, AT_VISITS, ANALYSES, METHODS, ""


def of_categories():
    data = trials.with_events().table
    data = data.assign(y=pd.cut(data.y, [-99, 14, 17, 99], labels=False))
    plan = AT_VISITS.replace("J2R", "MAR").replace("30", "2").replace("[primary]", "levels = [0, 1, 2]\n[primary]")
    plan = plan.replace('"Bayes"', '"Sequential", family = "ordinal"') + "analysis = 'proportional_odds'\n"
    return data, plan, OF_CATEGORIES, {}, ""


def of_counts():
    return counts.table(), FOLLOW_UP.format("layout = 'counts'\ncount = 'y'"), OF_COUNTS, SCHEMES, WITH_SEED


def of_times():
    data = counts.table().assign(seen=lambda rows: (rows.id % 5 < 2) & (rows.id >= 40))
    data = data.assign(t=data.t.mask(data.seen, data.id / 125), seen=data.seen.astype(int))
    return data, FOLLOW_UP.format("layout = 'times'\nevent = 'seen'\nimpute = true"), OF_TIMES, SCHEMES, WITH_SEED


def test_every_built_in_analysis_and_method_is_here():
    def built_in(base):
        return {name for name, kind in names.choices(base).items() if names.is_built_in(kind)}

    assert built_in(pmm.Analysis) - {"custom"} == {*ANALYSES, *OF_CATEGORIES, *OF_COUNTS, *OF_TIMES}
    assert {name for name in built_in(pmm.Method) if name in pmm.__all__} == set(METHODS)


@pytest.mark.slow
@pytest.mark.parametrize("case", [at_visits, of_categories, of_counts, of_times])
def test_the_text_follows_the_listing(case, tmp_path):
    data, plan, analyses, methods, more = case()
    data.to_csv(tmp_path / "data.csv", index=False)
    trials.EVENTS.to_csv(tmp_path / "events.csv", index=False)
    (tmp_path / "plan.toml").write_text(plan + "".join(sections(analyses, methods, more)))
    with collected():
        study = pmm.run_plan(tmp_path / "plan.toml")

    for name in [*analyses, *methods]:
        text = " ".join(note.prose for note in passages_of(study, name).values())
        own = analyses if name in analyses else methods
        assert own[name][1] in text, name
        if name in analyses:
            assert [other for other, (_, words) in own.items() if words in text] == [name]
        listing = study.imputations[name].listing()
        under_j2r = listing[listing.strategy == "J2R"].id.nunique()
        claimed = re.findall(r"under jump to reference[^.]*?, for (\d+) subjects", text)
        assert claimed == [str(under_j2r)] * (under_j2r > 0), name
        assert ("set aside" in text) == listing.set_aside.any(), name
        assert ("composite strategy was used" in text) == (listing.source == "composite").any(), name
        assert "worst rank" not in text
        for arm, rows in listing.groupby("arm"):
            assert re.search(
                rf"{arm}: [^;]* {(rows.source == 'imputed').sum()} imputed", study.results[name].notes["Outcomes"]
            )
