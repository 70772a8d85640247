"""Each claim of the methods, the tipping text and the plots' sides follows what ran."""

import dataclasses
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpmm as pmm
from jaxpmm.inference.ancova import Ancova
from jaxpmm.inference.logistic import Logistic
from jaxpmm.inference.ranks import Ranks
from jaxpmm.inference.responder import Responder
from jaxpmm.report import passages as topics
from jaxpmm.report.figures import figures
from jaxpmm.report.methods import Writer, methods
from jaxpmm.report.tipping_words import tipping_paragraphs
from jaxpmm.results.terms import COMMON
from jaxpmm.survival.rmst import DIFFERENCE, ObservedRmst
from jaxpmm.text import literature
from jaxpmm.text.labels import DisplayLabels
from jaxpmm.text.notes import Note

PLAN = """
[data]
file = "trial.csv"
subject = "subject"
visit = "week"
arm = "arm"
outcome = "change"
reference = "Placebo"
baseline = "baseline"
reason = "reason"
better = "lower"

[primary]
method = { name = "Bayes", m = 200 }
visit = 8
seed = 7
delta = { shift = 0.25, arm = "Active" }

[[sensitivity]]
name = "Jump"
strategy.by_reason = { "Adverse event" = "J2R" }

[[sensitivity]]
name = "Jump, with no delta"
strategy = "J2R"
delta = []
level = 0.9

[[tipping]]
name = "Tipping"
delta = []
axes = [{ arm = "Placebo" }, { arm = "Active", shift = 2 }]
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prose")
    pmm.example_trial().table.to_csv(folder / "trial.csv", index=False)
    (folder / "plan.toml").write_text(PLAN)
    return pmm.run_plan(folder / "plan.toml")


@pytest.fixture(scope="module")
def sections(study):
    return {heading: " ".join(paragraphs) for heading, paragraphs in methods(study).sections}


def leavers():
    """The rows of the final visit that have no outcome."""
    table = pmm.example_trial().table
    seen = table[(table.week == 8) & table.change.notna()].subject
    return table[~table.subject.isin(seen)].drop_duplicates("subject")


def test_the_primary_analysis_is_told_in_full(sections):
    for claim in ["200 imputations", "seed was 7", "at Week 8", "shifted by +0.25", f"({len(leavers())} subjects)"]:
        assert claim in sections["Primary"]
    assert "information-anchored" not in sections["Primary"]


def test_others_say_only_how_they_differ(sections):
    assert f"for {(leavers().reason == 'Adverse event').sum()} subjects (Adverse event)" in sections["Jump"]
    assert "delta" not in sections["Jump"]
    assert "No delta adjustment" in sections["Jump, with no delta"]
    assert "10% level, with 90% confidence" in sections["Jump, with no delta"]
    whole = " ".join(sections.values())
    assert whole.count("ANCOVA") == whole.count("Under jump to reference") == 1
    assert not re.search(r"Delta\(|lsmean|True|False|None|Bayes\(|J2R|[*=]", whole)


def test_only_the_works_that_apply_are_listed(study):
    cited = [literature.BARNARD, literature.CARPENTER, literature.CRO, literature.RUBIN]
    assert methods(study).references == [work.reference for work in cited]


def test_the_shift_in_the_tipping_text_takes_p_to_its_level(study):
    start, placebo, active = tipping_paragraphs(study, "Tipping")
    assert "significant, in favour of Active" in start
    assert "lowered (better)" in placebo
    shift, in_sds, sd, in_effects = map(
        float, re.search(r"raised \(worse\) by (\S+)\. That is (\S+) .*\((\S+)\), and (\S+) times", active).groups()
    )
    imputed = study.imputations["Tipping"]
    point = study.tipping["Tipping"].points[1]
    assert abs(shift - 2 * point.delta[1]) <= point.mc_error[1]  # half the error of the shift, which is twice the delta
    shift = 2 * point.delta[1]
    there = pmm.ancova(imputed, visit=8, delta=pmm.Delta(shift, arm="Active")).contrast()
    assert there.p == pytest.approx(0.05, abs=5e-4)
    final = pmm.example_trial().table.query("week == 8").groupby("arm").change
    assert sd == pytest.approx(np.sqrt(np.average(final.var(), weights=final.count() - 1)), abs=0.005)
    for printed, whole in [(in_sds, sd), (in_effects, -pmm.ancova(imputed, visit=8).contrast().estimate)]:
        assert printed == pytest.approx(shift / whole, abs=max(0.01, point.mc_error[1] / whole))
    assert "more than once" in study.tipping["Tipping"].points[1].message
    assert "more than once" not in repr(study)


def benefit_side(analysis, trial, term):
    return {"lower": -1, "higher": 1, None: 0}[analysis.better_side(trial, term)]


@pytest.mark.parametrize(("better", "side"), [("lower", -1), ("higher", 1), (None, 0)])
def test_the_side_of_benefit_follows_the_term(better, side):
    trial = dataclasses.replace(pmm.example_trial(), better=better)
    risk = COMMON["risk difference"]
    assert benefit_side(Ancova(), trial, COMMON["contrast"]) == side
    assert benefit_side(Ancova(visit=pmm.OverVisits({8: -1})), trial, COMMON["contrast"]) == 0
    assert benefit_side(Responder(at_most=-8), trial, risk) == -side
    assert benefit_side(Responder(at_least=0), trial, risk) == side
    assert benefit_side(Ranks(), trial, Ranks.terms["win probability"]) == abs(side)
    assert benefit_side(ObservedRmst(tau=1), trial, ObservedRmst.terms[DIFFERENCE]) == -side
    graded = dataclasses.replace(trial, levels=["a", "b", "c"])
    assert [benefit_side(Logistic(event=level), graded, risk) for level in "abc"] == [-side, 0, side]


def sides_of(figure):
    return [text.get_text().strip("\u2190\u2192 ") for text in figure.axes[0].texts]


def test_a_forest_plot_says_which_side_favours_whom(study):
    found = figures(study)
    assert [one.kind for one in found] == ["forest", "profiles", "profiles", "tipping", "tipping"]
    assert sides_of(found[0].figure) == ["Favours Active", "Favours Placebo"]
    draws = study.imputations["Primary"].draws
    labels = DisplayLabels(outcome="HAMD", arms={"Active": "10 mg"})
    for better, expected in [
        ("higher", ["Favours Placebo", "Favours 10 mg"]),
        (None, ["Lower on 10 mg", "Higher on 10 mg"]),
    ]:
        told = dataclasses.replace(draws, trial=dataclasses.replace(draws.trial, better=better))
        assert sides_of(pmm.plots.forest(pmm.compare(told, ["MAR"]), labels=labels)) == expected
    assert sides_of(pmm.plots.forest(study.results)) == []


def test_profiles_tell_retrieved_dropouts_from_completers():
    table = pmm.example_trial().table
    completers = table[(table.week == 8) & table.change.notna() & (table.arm == "Active")]
    trial = pmm.Trial.from_long(
        table,
        **dict(subject="subject", visit="week", arm="arm", outcome="change", reference="Placebo", baseline="baseline"),
        events=completers[["subject", "week"]].head(5),
    )
    figure = pmm.plots.profiles(pmm.impute(pmm.fit(trial, method=pmm.Bayes(200))))
    legend = [text.get_text() for text in figure.axes[1].get_legend().get_texts()]
    assert legend[:2] == [f"Completed (n = {len(completers) - 5})", "Retrieved after an event (n = 5)"]


TOPICS = [topics.ANALYSIS, topics.POOLING, topics.ASSUMPTION, topics.RATIOS]
CHOICES = st.dictionaries(st.sampled_from(TOPICS), st.sampled_from(["a", "b"]), min_size=1)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(CHOICES, CHOICES)
def test_a_section_gives_every_difference_and_claims_no_false_likeness(first, second):
    writer = Writer()
    writer.section("First", {topic: Note(prose=f"<{topic} {text}>") for topic, text in first.items()}, None)
    (said,) = writer.section(
        "Second", {topic: Note(prose=f"<{topic} {text}>") for topic, text in second.items()}, "First"
    )
    for topic, text in second.items():
        assert (f"<{topic} {text}>" in said) == (first.get(topic) != text)
    assert "All else" not in said or set(first) <= set(second)
