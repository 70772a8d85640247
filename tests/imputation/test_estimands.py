"""Several events a subject, and their handlings, against the same done to the data by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpmm as pmm
from jaxpmm import Composite, Delta, Hypothetical
from tests.support import adam, plain, trials

RNG = np.random.default_rng(7)
DATA = trials.frame().assign(day=lambda d: (7 * d.week + RNG.integers(-3, 4, len(d))).where(d.y.notna()))
DAYS = DATA.day.fillna(DATA.groupby("week").day.transform("median"))
LAST_SEEN = DATA.groupby("id").day.max()
LEFT = LAST_SEEN[LAST_SEEN < 70]
EVENTS = pd.concat(
    [
        pd.DataFrame({"id": LEFT.index, "day": LEFT.to_numpy(), "reason": "Stopped"}),
        pd.DataFrame({"id": range(101, 181, 7), "day": 20, "reason": "Stopped"}),
        pd.DataFrame({"id": range(101, 181, 5), "day": 40, "reason": "Rescue"}).query("id not in @LEFT.index"),
        pd.DataFrame({"id": LEFT.index[::4], "day": LEFT.to_numpy()[::4] + 20, "reason": "Death"}).query("day > 40"),
    ],
    ignore_index=True,
)
ESTIMAND = {"Rescue": Hypothetical(), "Stopped": "J2R", "Death": Composite(30)}
METHOD = pmm.Bayes(20)


def dated(data=DATA, events=EVENTS, **options):
    return trials.trial(data, **{"events": events, "reason": None, "day": "day", "better": "lower"} | options)


def after(reason):
    """Subjects by visits."""
    first = EVENTS[EVENTS.reason == reason].groupby("id").day.min()
    return (DATA.id.map(first) < DAYS).to_numpy().reshape(-1, 4)


def by_hand(blank, reason="Stopped"):
    """The trial with some outcomes blanked, and one kind of event by visit."""
    has = after(reason).any(1)
    events = pd.DataFrame({"id": np.arange(101, 181), "week": np.array(trials.WEEKS)[after(reason).argmax(1)]})[has]
    return trials.trial(DATA.assign(y=DATA.y.mask(blank.ravel())), events=events, reason=None)


def same_events(found, wanted):
    assert [list(field) for field in found.events.every] == [list(field) for field in wanted.events.every]


def test_an_event_acts_from_the_first_visit_after_its_day():
    every = dated().events.every
    for reason in ESTIMAND:
        first = np.full(80, 4)
        np.minimum.at(first, every.subject[every.reason == reason], every.visit[every.reason == reason])
        np.testing.assert_array_equal(np.arange(4) >= first[:, None], after(reason))
        assert after(reason).any()


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_the_order_of_the_events_changes_nothing(seed):
    same_events(dated(events=EVENTS.sample(frac=1, random_state=seed)), dated())


def test_dates_serve_as_days_do():
    def date(rows):
        return pd.Timestamp("2024-01-01") + pd.to_timedelta(3 * rows.id + rows.day - 1, "D")

    data = DATA.assign(date=date(DATA), first=date(DATA.assign(day=1)).dt.strftime("%Y-%m-%d"))
    events = EVENTS.assign(date=date(EVENTS).dt.strftime("%d%b%Y")).drop(columns="day")
    same_events(dated(data, events, start="first"), dated())
    same_events(dated(data, events, day="date", start="first"), dated())
    rescued = dated(data, events.query("reason == 'Rescue'"), day="date")
    np.testing.assert_array_equal(rescued.has_event, after("Rescue").any(1))
    with pytest.raises(pmm.PmmError, match="start="):
        dated(data, events)


def test_events_come_from_adsls_dates():
    bds, adsl = adam.data_sets(DATA)
    start = pd.Timestamp("2024-01-01")
    bds = bds.assign(ADY=7 * bds.AVISITN, ADT=start + pd.to_timedelta((7 * bds.AVISITN).round() - 1, "D")).round(
        {"ADY": 0}
    )
    stopped = np.arange(80) % 4 == 0
    adsl = adsl.assign(
        TRTSDT=start, TRTEDT=start + pd.to_timedelta(np.where(stopped, 27, 80), "D"), STOPFL=np.where(stopped, "Y", "")
    )
    options = dict(adsl=adsl, param="SCORE", reference="A")
    trial = pmm.Trial.from_adam(bds, **options, events={"Stopped": {"column": "TRTEDT", "where": {"STOPFL": "Y"}}})
    # The last dose is on day 28, the day of the second visit, which is so still on treatment if it was made.
    first = np.where(trial.observed[:, 1], 2, 1)
    assert trial.events.visit.tolist() == np.where(np.delete(stopped, 1), first, 4).tolist()
    with pytest.warns(pmm.PmmWarning, match="If completers have it too"):
        pmm.Trial.from_adam(bds, **options, events={"Stopped": "TRTEDT"})


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"day": 10, "reason": "Death"}, "101 has the event 'Stopped' after 'Death'"),
        ({"day": np.nan, "reason": "Rescue"}, "subject 101 has no visit, day or date"),
        ({"day": 10, "reason": None}, "101 more than once"),
    ],
)
def test_impossible_events_are_refused(row, message):
    with pytest.raises(pmm.PmmError, match=message):
        dated(events=pd.concat([EVENTS, pd.DataFrame([{"id": 101, **row}])], ignore_index=True))


def test_an_estimand_is_blanking_and_replacing_by_hand(tmp_path):
    draws = pmm.fit(dated(), strategy=ESTIMAND, method=METHOD)
    blanked = pmm.impute(pmm.fit(by_hand(after("Rescue") | after("Death")), strategy="J2R", method=METHOD))
    wanted = np.where(after("Death"), 30, trials.completed(blanked) + 2 * (after("Stopped") & ~blanked.trial.observed))
    imputed, delta = pmm.impute(draws), Delta(2, reason="Stopped")
    np.testing.assert_allclose(trials.completed(imputed, delta), wanted, rtol=1e-9)

    result, row = pmm.ancova(imputed, delta=delta), plain.pooled_contrast(blanked.trial, wanted[:, :, -1])
    point = pmm.surface(imputed, delta)([1])
    assert (point.estimate, point.se) == pytest.approx((row["estimate"], row["se"]))
    assert result.contrast().p == pytest.approx(row["p"])
    for words in (f"Rescue ({after('Rescue').any(1).sum()} subjects): hypothetical", "composite", "treatment policy"):
        assert words in result.notes["Estimand"]
    assert f"{after('Death')[::2].sum()} replaced" in result.notes["Outcomes"]
    draws.save(tmp_path / "d.npz")
    loaded = pmm.ancova(pmm.impute(pmm.load(tmp_path / "d.npz")), delta=delta)
    pd.testing.assert_frame_equal(loaded.table, result.table)
    assert loaded.notes == result.notes


def test_another_assumption_keeps_the_estimand():
    draws = pmm.fit(dated(), strategy=ESTIMAND, method=METHOD)
    wanted = pmm.analyze(dated(), ESTIMAND | {"Rescue": Hypothetical("CR"), "Stopped": "CR"}, method=METHOD)
    assert pmm.compare(draws, ["CR"]).contrast().estimate == wanted.contrast().estimate
    with pytest.raises(pmm.PmmError, match="set aside or replaced"):
        pmm.impute(draws, {"Stopped": "J2R"})


def test_the_order_decides_where_events_overlap():
    usual, own = (pmm.Estimand(ESTIMAND, order=order) for order in ([], ["Stopped"]))
    kept = [pmm.fit(dated(), strategy=estimand, method=METHOD).trial.observed for estimand in (usual, own)]
    observed, unused = dated().observed, after("Rescue") | after("Death")
    np.testing.assert_array_equal(kept, [observed & ~unused, observed & ~(unused & ~after("Stopped"))])
    assert (kept[0] != kept[1]).any()


@trials.IMPUTES_THE_DEAD
def test_a_kind_of_event_with_no_handling_is_named():
    with pytest.warns(pmm.PmmWarning, match="No handling is given for the events .*'Death'"):
        result = pmm.analyze(dated(), {"Rescue": "Hypothetical"}, method=METHOD)
    assert "under MAR since no handling is given" in result.notes["Estimand"]


@pytest.mark.parametrize("value", ["baseline", "worst"])
def test_a_composites_value(value):
    trial = dated()
    y = pmm.impute(pmm.fit(trial, strategy=ESTIMAND | {"Death": Composite(value)}, method=METHOD)).means()
    wanted = np.broadcast_to(trial.baseline[:, None] if value == "baseline" else np.nanmax(trial.y, 0), y.shape)
    np.testing.assert_allclose(y[after("Death")], wanted[after("Death")])


@pytest.mark.parametrize("method", [METHOD, pmm.CondMean()])
def test_non_responder_imputation(method):
    trial = trials.trial()
    imputed = pmm.impute(pmm.fit(trial, strategy=Composite(), method=method))
    last = DATA.query("week == 12").assign(responds=lambda d: (d.y <= 16).astype(int))
    wanted = smf.logit("responds ~ arm + base", last).fit(disp=0).params["arm[T.B]"]
    assert pmm.responder(imputed, at_most=16, visit=12).contrast().estimate == pytest.approx(wanted)
    assert imputed.to_frame().query("composite").y.isna().all()
    with pytest.raises(pmm.PmmError, match="needs a value"):
        pmm.ancova(imputed)


def test_a_plan_passes_its_estimand_to_every_section(tmp_path):
    DATA.to_csv(tmp_path / "t.csv", index=False)
    EVENTS.to_csv(tmp_path / "e.csv", index=False)
    roles = "".join(f"{key} = '{value}'\n" for key, value in trials.ROLES.items())
    (tmp_path / "p.toml").write_text(
        f"[data]\nfile = 't.csv'\nevents = 'e.csv'\nday = 'day'\n{roles}"
        "[primary]\nmethod = { name = 'Bayes', m = 20 }\n[primary.strategy.by_reason]\n"
        "Rescue = 'Hypothetical'\nStopped = 'J2R'\nDeath = { name = 'Composite', value = 30 }\n"
        "[[sensitivity]]\nname = 'MMRM'\nanalysis = 'mmrm'\n[[sensitivity]]\nname = 'MAR'\nstrategy = 'MAR'\n"
    )
    results = pmm.run_plan(tmp_path / "p.toml").results
    pd.testing.assert_frame_equal(results["Primary"].table, pmm.analyze(dated(), ESTIMAND, method=METHOD).table)
    under_mar = pmm.analyze(dated(), ESTIMAND | {"Stopped": "MAR"}, method=METHOD)
    pd.testing.assert_frame_equal(results["MAR"].table, under_mar.table)
    y = np.where(after("Death"), 30, np.where(after("Rescue"), np.nan, dated().y))
    pd.testing.assert_frame_equal(results["MMRM"].table, pmm.mmrm(trials.trial(DATA.assign(y=y.ravel()))).table)
