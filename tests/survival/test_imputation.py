import numpy as np
import pandas as pd
import pytest

import jaxpmm as pmm
from tests.support import survival as plain

DATA = plain.table()
TRIAL = plain.trial(DATA)
LEFT = DATA.reason.isin(["lost", "toxicity"]).to_numpy()
MODEL = pmm.Hazards("arm + x", strata="site")
SLOW = pytest.mark.slow


def completed(draws, strategy="J2R", delta=None):
    """Times and events, as imputations by subjects."""
    frame = pmm.impute(draws, strategy).to_frame(delta)
    return [frame[name].to_numpy().reshape(-1, len(DATA)) for name in ("time", "event")]


@pytest.fixture(scope="module")
def draws():
    return pmm.fit(TRIAL, MODEL, method=pmm.Bayes(200))


def test_only_the_named_reasons_are_imputed_up_to_the_planned_end(draws):
    time, event = completed(draws)
    assert (time[:, ~LEFT] == DATA.time[~LEFT].to_numpy()).all()
    assert (event[:, ~LEFT] == DATA.event[~LEFT].to_numpy()).all()
    assert (time[:, LEFT] > DATA.time[LEFT].to_numpy()).all()
    assert (time[:, LEFT][event[:, LEFT] == 0] == plain.END).all()
    assert ((time[:, LEFT] == plain.END) & (event[:, LEFT] == 1)).any()


def test_a_delta_hastens_the_events_of_its_arm_and_reason_alone(draws):
    before, _ = completed(draws)
    after, _ = completed(draws, delta=pmm.Delta(1, arm="b", reason="lost"))
    assert (after <= before).all()
    assert ((after < before).any(0) == ((DATA.arm == "b") & (DATA.reason == "lost"))).all()


def test_extreme_deltas_give_the_next_event_or_none(draws):
    _, event = completed(draws, delta=pmm.Delta(-800))
    assert not event[:, LEFT].any()
    time, _ = completed(draws, delta=pmm.Delta(800))
    for subject in DATA[LEFT].itertuples():
        later = DATA[(DATA.site == subject.site) & (DATA.event == 1) & (DATA.time > subject.time)]
        assert (time[:, subject.Index] == later.time.min()).all()


@pytest.mark.parametrize(
    ("method", "pieces"),
    [
        (pmm.Bayes(200), None),
        pytest.param(pmm.ApproxBayes(200), None, marks=SLOW),
        pytest.param(pmm.Bayes(200), 2, marks=SLOW),
    ],
)
def test_row_order_units_labels_chunks_and_saving_change_nothing(method, pieces, tmp_path):
    model = pmm.Hazards("arm + x", strata="site", pieces=pieces)
    draws = pmm.fit(TRIAL, model, method=method)
    time, event = completed(draws)
    other = DATA.assign(
        time=DATA.time * 30.4, planned=DATA.planned * 30.4, x=5 - 3 * DATA.x, site=1 - DATA.site, id=-DATA.id
    ).sample(frac=1, random_state=0)
    with pmm.settings(memory=2**20):
        other_time, other_event = completed(pmm.fit(plain.trial(other), model, method=method))
    np.testing.assert_allclose(other_time[:, ::-1], time * 30.4, rtol=1e-7)
    assert (other_event[:, ::-1] == event).all()
    draws.save(tmp_path / "draws.npz")
    np.testing.assert_allclose(completed(pmm.load(tmp_path / "draws.npz"))[0], time, rtol=1e-12)


@SLOW
def test_an_exponential_model_gives_the_closed_form_chance_of_an_event():
    """Each arm's rate is Gamma(events, time at risk), so no event in t more has the chance (1 + k t / T)^-events."""
    m = 4000
    draws = pmm.fit(TRIAL, pmm.Hazards(by_arm=True, pieces=1), method=pmm.Bayes(m))
    _, event = completed(draws, "J2R", pmm.Delta(np.log(2)))
    reference = DATA[DATA.arm == "a"]
    chance = 1 - (1 + 2 * (plain.END - DATA.time[LEFT]) / reference.time.sum()) ** -reference.event.sum()
    assert (np.abs(event[:, LEFT].mean(0) - chance) < 4 * np.sqrt(chance * (1 - chance) / m)).all()


@SLOW
@pytest.mark.parametrize("pieces", [None, 4])
@pytest.mark.parametrize("method", [pmm.Bayes(1000), pmm.ApproxBayes(1000), pmm.BMLMI(1000)])
def test_censoring_at_random_agrees_with_the_direct_fit(method, pieces):
    trial = plain.trial(plain.table(subjects=600, step=0.01 if pieces else 1.0))
    direct = pmm.cox(trial, "x").contrast("c")
    pooled = pmm.cox(pmm.impute(pmm.fit(trial, pmm.Hazards("arm + x", pieces=pieces), method=method)), "x").contrast(
        "c"
    )
    assert pooled.estimate == pytest.approx(direct.estimate, abs=0.1 * direct.se + 4 * pooled.mc_estimate)
    assert pooled.se == pytest.approx(direct.se, rel=0.1)


def test_follow_up_past_the_planned_end_is_kept_and_noted():
    with pytest.warns(pmm.PmmWarning, match="one unit"):  # four times too short, as months are beside weeks
        trial = plain.trial(DATA, planned=3)
    assert (trial.imputable[:, 0] == (LEFT & (DATA.time < 3))).all()
    assert trial.follow_up()["time at risk"].sum() == DATA.time.sum()
    assert "followed past their planned end" in repr(trial)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"event": DATA.event + 1}, {}, "holds 2"),
        ({"time": DATA.time - 1}, {}, "negative for subject 0"),
        ({"time": DATA.time.where(DATA.id != 3)}, {}, "empty for subject 3"),
        ({"planned": DATA.planned.where(DATA.id != 0)}, {}, "Subject 0 is to be imputed"),
        ({}, {"impute": ["lots"]}, "lost"),
        ({}, {"reason": None}, "reason="),
        ({"CNSR": 1 - DATA.event}, {"event": "CNSR"}, "from_adam"),
    ],
)
def test_faulty_tables_are_refused(change, options, words):
    with pytest.raises(pmm.PmmError, match=words):
        plain.trial(DATA.assign(**change), **options)


def test_adtte_gives_the_same_imputations_and_keeps_its_coding(draws):
    rows = pd.DataFrame({"USUBJID": DATA.id, "PARAMCD": "PFS", "AVAL": DATA.time, "CNSDTDSC": DATA.reason})
    rows = rows.assign(CNSR=(1 - DATA.event) * (1 + LEFT), EVNTDESC=np.where(DATA.event, "Died", "Alive"))
    adtte = pd.concat([rows, rows.assign(PARAMCD="OS", AVAL=1.0)])
    adsl = pd.DataFrame({"USUBJID": DATA.id, "TRT01P": DATA.arm, "X": DATA.x, "SITE": DATA.site, "ITTFL": "Y"})
    adsl.loc[len(adsl)] = [999, "a", 0.0, 0, "N"]
    options = dict(reference="a", param="PFS", impute=["lost", "toxicity"], planned=plain.END)
    trial = pmm.TimeToEvent.from_adam(adtte, adsl=adsl, **options)
    frame = pmm.impute(pmm.fit(trial, MODEL, method=pmm.Bayes(200)), "J2R").to_frame()
    time, event = completed(draws)
    assert (time.ravel() == frame.AVAL).all()
    assert (((1 - event) * (1 + LEFT)).ravel() == frame.CNSR).all()
    with pytest.raises(pmm.DataError, match="Subject 999 is in ADSL and has no row"):
        pmm.TimeToEvent.from_adam(adtte, adsl=adsl, population=False, **options)


@SLOW
def test_a_curve_that_only_imputed_events_have_lowered_has_narrow_limits():
    data = plain.table(step=0.001)
    first = data[(data.event == 1) & (data.site == 0)].time.min()
    data.loc[(data.arm == "a") & (data.time <= first) & (data.event == 1), "time"] = 1.0
    curves = pmm.kaplan_meier(pmm.impute(pmm.fit(plain.trial(data), MODEL, method=pmm.Bayes(200)))).to_frame()
    early = curves[(curves.arm == "a") & curves.survival.between(0.99, 1, inclusive="neither")]
    assert len(early)
    assert (early.lower > 0.9).all()
