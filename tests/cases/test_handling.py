"""Events, directions, margins and exports: the right result, or a message that names the cause."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxpmm as pmm
from jaxpmm.errors import collected
from jaxpmm.imputation.estimand import analysed
from tests.support import trials
from tests.support.cases import FOLDER
from tests.support.outside import shared_file

ROLES = dict(subject="id", visit="visit", arm="arm", outcome="y", reference="P", baseline="base")
FEW = pmm.Bayes(200)


def read(name, **options):
    return pmm.Trial.from_long(FOLDER / name, **ROLES | options)


def overlapping():
    ids = pd.read_csv(FOLDER / "overlap.csv").id.unique()[::3]
    kinds = [("Rescue", 2), ("Discontinuation", 3)]
    events = pd.concat([pd.DataFrame({"id": ids, "visit": visit, "reason": reason}) for reason, visit in kinds])
    return read("overlap.csv", events=events)


def test_an_order_decides_the_strategy_and_without_one_the_note_says_what_was_done():
    handlings = {"Rescue": pmm.Hypothetical(), "Discontinuation": "J2R"}
    ordered = pmm.analyze(overlapping(), pmm.Estimand(handlings, order=["Rescue"]), method=pmm.CondMean())
    assert ordered.contrast().estimate == pytest.approx(-5.49, abs=0.005)
    assert not {"Overlap", "No effect"} & set(ordered.notes)
    usual = pmm.analyze(overlapping(), handlings, method=pmm.CondMean())
    assert usual.contrast().estimate == pytest.approx(-3.61, abs=0.005)
    assert (
        "34 subjects who had both, Rescue sets the outcomes aside, and from Discontinuation on"
        in usual.notes["Overlap"]
    )


def with_events(*kinds, **options):
    data = trials.frame().assign(day=lambda rows: 7 * rows.week)
    events = pd.concat([pd.DataFrame({"id": ids, "day": day, "reason": reason}) for reason, ids, day in kinds])
    return trials.trial(data, **{"events": events, "day": "day", "reason": None, "better": "lower", **options})


COMPLETERS = trials.frame().query("week == 12 and y.notna()").id.tolist()
LEAVERS = trials.frame().query("week == 12 and y.isna()").id.tolist()


def test_events_and_orders_that_act_on_nothing_are_counted():
    trial = with_events(("Rescue", COMPLETERS[:5], 40), ("Rescue", COMPLETERS[5:8], 85), ("Late", COMPLETERS[8:10], 86))
    result = pmm.mmrm(trial, estimand=pmm.Estimand({"Rescue": pmm.Hypothetical()}, order=["Rescue"]))
    assert "2 events of 'Late', 3 events of 'Rescue'; the order 'Rescue' changes" in result.notes["No effect"]
    with pytest.warns(pmm.PmmWarning, match="No event 'Late' affects a visit"):
        pmm.mmrm(trial, estimand={"Rescue": pmm.Hypothetical(), "Late": pmm.Composite(0)})


@pytest.mark.parametrize(
    ("strategy", "is_said"),
    [(None, True), ("J2R", True), ({"Stop": "J2R"}, True), ({"Death": "MAR"}, False), (pmm.Composite(30), False)],
)
def test_a_value_after_death_is_said_unless_death_is_named(strategy, is_said):
    trial = with_events(("Death", LEAVERS[:3], 70), ("Stop", LEAVERS[3:], 70))
    with collected() as messages:
        pmm.impute(pmm.fit(trial, strategy=strategy, method=FEW))
    assert [message[:48] for message in messages] == ["Outcomes after death are imputed for 3 subjects "] * is_said


def test_a_strategy_that_replaces_the_tables_handlings_is_said():
    events = pd.DataFrame({"id": COMPLETERS[:5], "week": 8, "strategy": "Hypothetical"})
    trial = trials.trial(events=events, reason=None)
    with pytest.warns(pmm.PmmWarning, match="after 5 events, but the strategy takes its place"):
        pmm.fit(trial, strategy="J2R", method=FEW)
    assert pmm.impute(pmm.fit(trial, method=FEW), "J2R").listing().set_aside.sum() == 10


def test_a_delta_that_cannot_reach_the_analysis_is_said(example_imputed):
    with pytest.warns(pmm.PmmWarning, match="moves no value at visit 8"):
        pmm.ancova(example_imputed, visit=8, delta=pmm.Delta(2, visit=4))
    carried = pmm.ancova(example_imputed, visit=8, delta=pmm.Delta(2, visit=4, arm="Active", sequential=True))
    assert carried.contrast().estimate > pmm.ancova(example_imputed).contrast().estimate
    completer = example_imputed.trial.subjects[np.argmax(example_imputed.trial.observed[:, -1])]
    leaver = example_imputed.trial.subjects[np.argmin(example_imputed.trial.observed[:, -1])]
    note = pmm.ancova(example_imputed, delta=pmm.Delta(2, subjects=[completer, leaver])).notes["Delta"]
    assert f"(none of {completer!r})" in note


def test_a_scale_on_logarithms_is_said():
    imputed = pmm.impute(pmm.fit(trials.trial(trials.frame().eval("y = y + 20"), log=True), method=FEW))
    with pytest.warns(pmm.PmmWarning, match="multiplies the logarithm"):
        pmm.ancova(imputed, delta=pmm.Delta(scale=1.1))


@given(
    st.lists(st.sampled_from(["arm", "reason", "visit", "subject"]), min_size=1, max_size=2, unique=True),
    st.sampled_from([None, "Rescue", ("Rescue", "Stopped")]),
    st.sampled_from([None, (1, 0.5, 0.25, 0)]),
)
def test_the_parts_of_a_delta_make_the_whole(by, reason, lag):
    recorded = trials.with_events()
    trial = analysed(recorded, trials.ESTIMAND)
    whole = pmm.Delta([1, 2, 3, 4], lag, reason=reason)

    def total(deltas):
        grid = np.zeros(trial.y.shape)
        for delta in deltas:
            cells = delta.reach(trial)
            grid[cells.rows, cells.visits] += cells.shift
        return grid

    np.testing.assert_allclose(total(whole.each(recorded, by)), total([whole]))


def hazards():
    roles = dict(subject="id", arm="arm", reference="P", time="time", event="event")
    return pmm.TimeToEvent.from_table(FOLDER / "ratio_margin.csv", **roles)


def test_a_margin_can_be_a_ratio_and_one_that_looks_like_it_is_said():
    test = dict(alternative="less", level=0.975)
    for margin in (pmm.Ratio(1.3), {"ratio": 1.3}, np.log(1.3), pickle.loads(pickle.dumps(pmm.Ratio(1.3)))):
        result = pmm.cox(hazards(), **test, margin=margin).ratios()
        assert result.contrast().p == pytest.approx(0.99, abs=0.005)
        assert "is below a ratio of 1.3 " in result.notes["Test"]
    with pytest.warns(pmm.PmmWarning, match=r"tested against 3\.67\. For a ratio of 1\.3"):
        pmm.cox(hazards(), **test, margin=1.3)


def test_a_margin_or_a_side_that_cannot_be_meant_is_said(example_imputed):
    with pytest.raises(pmm.SpecificationError, match="estimates a difference"):
        pmm.ancova(example_imputed, margin=pmm.Ratio(1.3))
    with pytest.raises(pmm.SpecificationError, match=r"For -10 percentage points, give -0\.1"):
        pmm.responder(example_imputed, at_most=-8, effect="risk difference", margin=-10)
    with pytest.warns(pmm.PmmWarning, match="tests that the arm is worse"):
        pmm.analyze(trials.trial(better="lower"), method=FEW, alternative="greater")


def harmed(better="lower"):
    data = pd.read_csv(FOLDER / "composite_harm.csv")
    events = data.loc[data.dead == 1, ["id"]].assign(visit=1, reason="Death")
    y = data.y if better != "higher" else 1 - data.y
    trial = pmm.Trial.from_long(data.assign(y=y), **ROLES, events=events, better=better)
    return pmm.impute(pmm.fit(trial, strategy=pmm.Composite(), method=pmm.Sequential(20, family="binary")))


@pytest.mark.parametrize(("better", "sign"), [("lower", 1), ("higher", -1)])
def test_a_failure_has_the_bad_outcome(better, sign):
    data = pd.read_csv(FOLDER / "composite_harm.csv")
    risks = data.y.mask(data.dead == 1, 1).groupby(data.arm == "P").mean()
    wanted = risks[False] - risks[True]
    assert wanted == pytest.approx(0.15, abs=0.005)
    imputed = harmed(better)
    for result, side in [
        (pmm.logistic(imputed, "1"), 1),
        (pmm.cmh(imputed), 1),
        (pmm.cmh(imputed, event=0), -1),
        (pmm.responder(imputed, "1", at_least=1), 1),
        (pmm.cmh(imputed, at_most=0), -1),
    ]:
        assert result.contrast(term="risk difference").estimate == pytest.approx(sign * side * wanted)


def test_a_failure_with_no_direction_is_said():
    with pytest.warns(pmm.PmmWarning, match="wrong if the event is a harm"):
        pmm.logistic(harmed(None))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_harm_stops_a_fixed_sequence(sign):
    data = pd.read_csv(FOLDER / "sequence_harm.csv")
    data[["y", "y2", "base"]] *= sign
    better = "lower" if sign > 0 else "higher"
    results = {
        name: pmm.mmrm(pmm.Trial.from_long(data, **ROLES | {"outcome": name}, better=better)) for name in ("y2", "y")
    }
    assert all(result.contrast().p < 0.01 for result in results.values())
    with pytest.warns(pmm.PmmWarning, match="stops at .* in 'y2', which is significantly worse"):
        assert pmm.multiplicity(results, "fixed sequence").table.p_adjusted.tolist() == [1, 1]
    with pytest.warns(pmm.PmmWarning, match="stops at"):
        first, second = pmm.multiplicity(results, "fixed sequence", ["y", "y2"]).table.p_adjusted
    assert (first, second) == (results["y"].contrast().p, 1)


def test_a_family_takes_the_cmh_test_with_or_without_ratios(example_imputed):
    result = pmm.cmh(example_imputed, at_most=-8, visit=8)
    for shown in (result, result.ratios()):
        assert pmm.multiplicity({"R": shown}, "holm").table.p.item() == result.contrast(term="cmh test").p


def pilot(**options):
    files = dict(adsl=shared_file("data/cdisc_pilot/adsl.xpt"))
    data = shared_file("data/cdisc_pilot/adqsadas.xpt")
    return pmm.Trial.from_adam(data, param="ACTOT", reference="Placebo", population="EFFFL", **files, **options)


def test_the_pilots_non_responder_imputation():
    result = pmm.analyze(pilot(), method=pmm.NRI(), analysis="cmh", at_most=0, visit="Week 16")
    high = "Xanomeline High Dose"
    assert result.contrast(high, term="risk").estimate == pytest.approx(15 / 74)
    assert result.contrast("Placebo", term="risk").estimate == pytest.approx(28 / 79)
    assert result.contrast(high, term="cmh test").p == pytest.approx(0.0376, abs=5e-5)


def test_non_responder_imputation_is_the_analysis_of_one_data_set(tmp_path):
    data = trials.frame(gaps=0.2)
    pmm.fit(trials.trial(data, better="lower"), method=pmm.NRI()).save(tmp_path / "nri.npz")
    imputed = pmm.impute(pmm.load(tmp_path / "nri.npz"))
    rows = data[data.week == 8].assign(responds=lambda rows: (rows.y <= 16).astype(int))
    fit = smf.logit("responds ~ arm + base", rows).fit(disp=0)
    ours = pmm.responder(imputed, at_most=16, visit=8).contrast()
    assert [ours.estimate, ours.se, ours.p] == pytest.approx(
        [part["arm[T.B]"] for part in (fit.params, fit.bse, fit.pvalues)]
    )
    ranked = [rows.y.fillna(99)[rows.arm == arm] for arm in "AB"]
    ours = pmm.ranks(imputed, visit=8, effect="rank test").contrast()
    assert ours.p == pytest.approx(stats.mannwhitneyu(*ranked, use_continuity=False).pvalue)
    assert (imputed.listing().strategy == "NRI").tolist() == data.y.isna().tolist()
    with pytest.raises(pmm.SpecificationError, match="NRI makes non-responders"):
        pmm.ancova(imputed)
    with pytest.raises(pmm.SpecificationError, match="no value for a delta"):
        pmm.cmh(imputed, at_most=16, delta=pmm.Delta(1))


@pytest.mark.parametrize("outcome", ["CHG", "AVAL"])
def test_completed_adam_data_are_whole_and_valid(outcome, tmp_path):
    with collected():  # some of its subjects died
        imputed = pmm.impute(pmm.fit(pilot(outcome=outcome), strategy="J2R", method=pmm.Bayes(20)))
    imputed.write(tmp_path / "done.xpt")
    for frame in (imputed.to_frame(), pmm.read_table(tmp_path / "done.xpt")):
        is_imputed = imputed.to_frame().imputed.to_numpy()
        np.testing.assert_allclose(frame.AVAL, frame.BASE + frame.CHG, atol=1e-9)
        np.testing.assert_allclose(frame.PCHG, 100 * frame.CHG / frame.BASE, atol=1e-9)
        assert frame.ABLFL.isna().all()
        assert ((frame.DTYPE == "MI").to_numpy() == is_imputed).all()
        assert frame[["PARAMCD", "AVISITN", "ANL01FL"]].notna().all(axis=None)


def test_any_other_form_of_the_outcome_is_filled_and_an_empty_column_is_said():
    data = trials.frame().eval("change = y - base\nsquare = y ** 2").round(2)
    events = pd.DataFrame({"id": COMPLETERS[:5], "week": 8})
    imputed = pmm.impute(
        pmm.fit(trials.trial(data, events=events, reason=None), method=pmm.Bayes(20), after_event=False)
    )
    frame = imputed.to_frame()
    np.testing.assert_allclose(frame.change, frame.y - frame.base, atol=0.011)
    with pytest.warns(pmm.PmmWarning, match="uses 'square', which is empty"):
        pmm.custom(imputed, lambda rows: smf.ols("square ~ arm", rows).fit(), visit=12)


def test_a_users_class_may_have_fields_with_everyday_names(example_draws):
    class Half(pmm.Strategy):
        description = "half of the effect is kept"

        def mean(self, subject):
            return subject.switch((subject.own + subject.reference) / 2)

    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Mean(pmm.Analysis):
        terms = {"mean": pmm.Term("Mean")}  # noqa: RUF012
        better: str = "lower"

        def estimates(self, imputed, moves):
            rows = (
                [{"term": "mean", "estimate": one.y.mean(), "variance": 1}] for one in self.data_sets(imputed, moves)
            )
            return pmm.Estimates.from_rows(rows, title="Mean", words="the mean")

    imputed = pmm.impute(example_draws, Half())
    assert Mean().run(imputed).contrast().estimate == pytest.approx(imputed.means().mean())


def test_a_percent_change_gives_the_responders_and_the_return_to_baseline_of_its_score():
    data = trials.frame().eval("percent = 100 * (y - base) / base")
    as_percent = trials.trial(data, outcome="percent", outcome_is="percent change", better="lower")
    for of, value in [("score", 16), ("change", -4), ("percent change", -20)]:
        results = [
            pmm.analyze(trial, method=pmm.NRI(), analysis="cmh", of=of, at_most=value, visit=12).table
            for trial in (as_percent, trials.trial(data, better="lower"))
        ]
        pd.testing.assert_frame_equal(*results)
    as_change = trials.trial(data, outcome="percent", outcome_is="change")
    pd.testing.assert_frame_equal(*(pmm.analyze(trial, "RTB", method=FEW).table for trial in (as_percent, as_change)))


def test_a_significance_level_given_as_the_confidence_level_is_said(example):
    with pytest.warns(pmm.PmmWarning, match=r"give level=0\.95"):
        pmm.mmrm(example, level=0.05)


@pytest.mark.parametrize("analysis", ["cmh", "responder"])
def test_a_threshold_on_two_values_needs_a_direction_for_its_failures(analysis):
    data = trials.frame()
    trial = trials.trial(data.assign(y=(data.y > data.y.median()).where(data.y.notna()).astype(float)))
    with pytest.warns(pmm.PmmWarning, match="wrong if the event is a harm"):
        pmm.analyze(trial, method=pmm.NRI(), analysis=analysis, at_least=1, visit=12)


def test_completed_data_mark_a_non_responder_as_imputed():
    data = trials.frame()
    completed = pmm.impute(pmm.fit(trials.trial(data, better="lower"), method=pmm.NRI())).to_frame()
    assert completed.imputed.tolist() == data.y.isna().tolist()


def test_a_function_of_a_column_that_was_not_imputed_is_warned_of():
    data = trials.frame(160, seed=2).assign(day=lambda rows: 7 * rows.week)
    data["high"] = (data.y > 0).astype(float).where(data.y.notna() & (data.index > 0))
    trial = trials.trial(data, events=trials.EVENTS.query("reason == 'Rescue'"), day="day", reason=None)
    complete = trials.trial(data.assign(high=data.high.fillna(0)), events=trials.EVENTS.iloc[:9], day="day")
    for own, message in [(trial, "is empty in"), (complete, "keeps its recorded value")]:
        imputed = pmm.impute(pmm.fit(own, method=pmm.Bayes(20), after_event=False))
        with pytest.warns(pmm.PmmWarning, match=f"'high', which {message}"):
            pmm.custom(imputed, lambda rows: (rows.y.mean() + rows.high.mean(), 1.0))
